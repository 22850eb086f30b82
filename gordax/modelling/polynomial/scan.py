"""A scan, expanded once for all its steps.

Each step's carry gets columns of its own, so that the body can be vmapped over the steps. The
columns of a *state* become variables, which the body's results define. Those of other
carries, such as a running cost, are substituted.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ...backend.jaxprs import AnyJaxpr, Environment, scan_carry, types_of
from ...backend.sharding import typed_like
from ...shapes import Indices
from ...tracing import at_once_if
from ...unstable import ClosedJaxpr, JaxprEqn, source_of
from .coefficients import Coefficients
from .columns import Columns, Kind, Operation
from .constants import evaluated
from .dependence import dependent_carries
from .lifting import only_adds, only_copies
from .recurrence import Recurrence
from .terms import Term
from .values import Value, is_constant, joined, minus, taken

Run: TypeAlias = Callable[[AnyJaxpr, Sequence[Term]], list[Term]]

_LONGEST_SUBSTITUTED_SCAN = 4
"""Up to this many steps, no carry becomes a variable."""


class _Scan(NamedTuple):
    equation: JaxprEqn
    fixed: Sequence[Term]
    initial: Sequence[Term]
    stacks: Sequence[Term]
    varying: list[int]
    """The carries that the variables reach."""

    @property
    def body(self) -> ClosedJaxpr:
        return self.equation.params["jaxpr"]

    @property
    def length(self) -> int:
        return self.equation.params["length"]

    @property
    def reverse(self) -> bool:
        return self.equation.params["reverse"]

    def chain(self, size: int) -> tuple[Indices, Indices]:
        """Among an initial carry and then the results of all steps, the entries that each
        step starts from, and those of the end."""
        order = np.arange(self.length)
        if self.reverse:
            order = order[::-1]
        places = np.arange((self.length + 1) * size).reshape(self.length + 1, size)
        chain = places[np.r_[0, order + 1]]
        return chain[:-1][order], chain[-1]


class _Steps(NamedTuple):
    """The body, expanded for all steps. Each carry has a leading axis of steps."""

    states: dict[int, Term]
    """For the carries that are variables, their values after each step."""
    before: list[Term]
    after: list[Term]
    outputs: list[Term]
    last: list[Term]
    """The carries at the end, where the variables are zero."""
    first_column: int
    """Those of the substituted carries come first."""
    substituted_end: int


def scanned(
    run: Run, columns: Columns, equation: JaxprEqn, terms: Sequence[Term]
) -> list[Term]:
    carry = scan_carry(equation)
    is_varying = dependent_carries(equation, [term.varies for term in terms])
    scan = _Scan(
        equation,
        fixed=terms[: carry.start],
        initial=terms[carry],
        stacks=terms[carry.stop :],
        varying=np.flatnonzero(is_varying).tolist(),
    )
    candidates = []
    if columns.lifts and scan.length > _LONGEST_SUBSTITUTED_SCAN:
        candidates = [k for k in scan.varying if _is_real(scan.initial[k])]
    steps = _expanded(run, columns, scan, candidates, beyond_quadratic=[])
    beyond_quadratic = _beyond_quadratic(columns, scan, steps)
    states = [k for k in _worth_keeping(columns, steps) if k not in beyond_quadratic]
    if states != candidates or beyond_quadratic:
        steps = _expanded(run, columns, scan, states, beyond_quadratic)
    return _results(columns, scan, steps)


def _is_real(term: Term) -> bool:
    return term.size > 0 and term.constant.dtype.kind == "f"


def _expanded(
    run: Run,
    columns: Columns,
    scan: _Scan,
    states: list[int],
    beyond_quadratic: list[int],
) -> _Steps:
    """A carry that is `beyond_quadratic` is not simulated, since an atom may have no value
    where the variables are zero. Its columns stand for all of it."""
    before, last = _simulated_carries(scan, states + beyond_quadratic)
    substituted = [k for k in scan.varying if k not in states]
    first_column = columns.count
    for k in substituted:
        initial = scan.initial[k]
        linear = columns.fresh(scan.length * initial.size)
        if k in beyond_quadratic:
            before[k] = Term(np.zeros((scan.length, *initial.shape), initial.dtype))
            first = columns.count - linear.size
            columns.mark(
                Operation(Kind.OPAQUE, first, linear.size, tuple(columns.calls))
            )
        before[k] = before[k]._replace(linear=linear)
    substituted_end = columns.count

    variables = {}
    for k in states:
        initial = scan.initial[k]
        zeros = np.zeros((scan.length, *initial.shape), initial.constant.dtype)
        variables[k] = Term(zeros, columns.fresh(zeros.size))
        before[k] = _shifted(scan, initial, variables[k])

    mapped = [*before, *scan.stacks, *variables.values()]
    program = _vmapped_body(scan, states, mapped)
    # The constants of a substituted carry know of no variables that the body adds.
    lifts = columns.lifts
    columns.lifts = lifts and not substituted
    results = run(program, [*scan.fixed, *mapped])
    columns.lifts = lifts
    return _Steps(
        states=variables,
        before=before,
        after=results[: len(before)],
        outputs=results[len(before) :],
        last=last,
        first_column=first_column,
        substituted_end=substituted_end,
    )


def _vmapped_body(
    scan: _Scan, states: list[int], mapped: Sequence[Term]
) -> ClosedJaxpr:
    axes = (None,) * len(scan.fixed) + (0,) * len(mapped)
    step = functools.partial(_step, scan.body, states)
    terms = (*scan.fixed, *mapped)
    types = (jax.ShapeDtypeStruct(term.shape, term.constant.dtype) for term in terms)
    return jax.make_jaxpr(jax.vmap(step, axes, axis_size=scan.length))(*types)


def _shifted(scan: _Scan, initial: Term, after: Term) -> Term:
    """What each step starts from, for a carry that is zero but for its columns."""
    places, _ = scan.chain(initial.size)
    both = Coefficients.stacked([initial.coefficients, after.coefficients])
    support = np.append(initial.nonzero, after.nonzero)[places].reshape(after.shape)
    constant = taken(joined([initial.constant, after.constant]), places)
    return Term(constant.reshape(after.shape), both.take(places), support)


def _worth_keeping(columns: Columns, steps: _Steps) -> list[int]:
    """The states that are affine, and are more than a copy or a total."""
    readers = [term.coefficients for term in steps.outputs]
    readers += [v.rows for v in columns.definitions if v.first >= steps.first_column]
    for operation in columns.operations:
        if operation.first >= steps.first_column:
            readers += operation.factors or ()
            readers += [term.coefficients for term in operation.arguments]
    updates = {k: steps.after[k].coefficients for k in steps.states}

    def reads(matrix: Coefficients, k: int) -> bool:
        state = steps.states[k].coefficients.columns
        return bool(
            ((state[0] <= matrix.columns) & (matrix.columns <= state[-1])).any()
        )

    def is_total(k: int) -> bool:
        others = (term.coefficients for j, term in enumerate(steps.after) if j != k)
        is_read = any(reads(matrix, k) for matrix in (*readers, *others))
        return not is_read and only_adds(updates[k], steps.before[k].coefficients)

    nonlinear = {k for k in updates if not columns.is_affine(updates[k])}
    # Each round finds the states that read one found before.
    for _ in range(len(updates)):
        nonlinear |= {k for k in updates for j in nonlinear if reads(updates[k], j)}
    return [
        k
        for k in updates
        if not (k in nonlinear or only_copies(updates[k]) or is_total(k))
    ]


def _beyond_quadratic(columns: Columns, scan: _Scan, steps: _Steps) -> list[int]:
    """The carries that an atom or an opaque operation reaches."""

    def is_source(term: Term) -> bool:
        return bool((columns.kinds(term.coefficients.columns) >= Kind.ATOM).any())

    pairs = zip(scan.initial, steps.after, strict=True)
    is_carried = [is_source(initial) or is_source(after) for initial, after in pairs]
    if not any(is_carried):
        return []
    no_fixed = [False] * len(scan.fixed)
    no_stacks = [False] * len(scan.stacks)
    is_reached = dependent_carries(scan.equation, [*no_fixed, *is_carried, *no_stacks])
    return np.flatnonzero(is_reached).tolist()


def _results(columns: Columns, scan: _Scan, steps: _Steps) -> list[Term]:
    """The last carries and the outputs, with the states defined and the rest substituted."""
    for k, state in steps.states.items():
        after = steps.after[k]
        columns.define(
            state.coefficients,
            after.coefficients,
            after.constant,
            family=steps.first_column,
        )
    last = list(steps.last)
    definitions = []
    drifts = []
    for k in scan.varying:
        initial = scan.initial[k]
        after = steps.states.get(k, steps.after[k])
        starts, end = scan.chain(initial.size)
        linear = Coefficients.stacked([initial.coefficients, after.coefficients])
        constants = joined([initial.constant, after.constant])
        dtype = initial.constant.dtype
        if k in steps.states:
            last[k] = Term(np.zeros(initial.shape, dtype), linear.take(end))
            continue
        constant = taken(constants, end).reshape(initial.shape).astype(dtype)
        last[k] = Term(constant, linear.take(end))
        definitions.append(linear.take(starts))
        simulated = steps.before[k].constant
        drifts.append(minus(taken(constants, starts.ravel()), simulated.ravel()))
    results = last + steps.outputs
    if not definitions:
        return results
    return _substituted(columns, steps, results, definitions, drifts)


def _substituted(
    columns: Columns,
    steps: _Steps,
    terms: Sequence[Term],
    definitions: Sequence[Coefficients],
    drifts: Sequence[Value],
) -> list[Term]:
    """Take the columns of the carries that are no states out of all that reads them."""
    recurrence = Recurrence(
        Coefficients.stacked(definitions), steps.first_column, steps.substituted_end
    )
    has_residuals = any(
        v.is_residual and v.first >= steps.first_column for v in columns.definitions
    )
    carried = np.arange(steps.first_column, steps.substituted_end)
    # A running cost was simulated with its residuals' values, for which columns now stand.
    # One with atoms was not simulated at all.
    has_drift = has_residuals or columns.is_nonlinear(carried).any()
    in_term = functools.partial(
        recurrence.substituted_term, drift=joined(drifts) if has_drift else None
    )
    columns.substitute(
        recurrence.substituted, in_term, steps.first_column, steps.substituted_end
    )
    return list(map(in_term, terms))


def _step(
    body: ClosedJaxpr, states: list[int], *operands: ArrayLike
) -> list[ArrayLike]:
    """The body's results. The last operands are the new values of the `states`, which stand
    in for the body's own wherever it reads them."""
    outputs = body.jaxpr.outvars
    types = types_of(body.jaxpr.invars)
    new_states = zip(states, operands[len(types) :], strict=True)
    stand_ins = {id(outputs[k]): value for k, value in new_states}
    computed: dict[int, Array] = {}

    def apply(equation: JaxprEqn, operands: list[ArrayLike]) -> list[ArrayLike]:
        with source_of(equation):
            results = evaluated(equation, operands)
        keys = [id(variable) for variable in equation.outvars]
        computed.update(zip(keys, results, strict=True))
        return [stand_ins.get(key, computed[key]) for key in keys]

    # The types of a `shard_map` would differ from those that the body was traced with.
    typed = list(map(typed_like, operands, types))
    results = Environment[ArrayLike](body, typed, lambda value, _type: value).run(apply)
    for k in states:
        results[k] = computed.get(id(outputs[k]), results[k])
    return results


def _simulated_carries(scan: _Scan, states: list[int]) -> tuple[list[Term], list[Term]]:
    """The carry before each step, and after the last, where the variables and the `states`
    are zero. What depends on constants alone, such as a counter, stays a constant."""
    if len(states) == len(scan.initial):
        return list(scan.initial), list(scan.initial)
    values = [term.constant for term in (*scan.fixed, *scan.initial, *scan.stacks)]
    is_traced = dependent_carries(scan.equation, [not is_constant(v) for v in values])
    traced = None
    known = None
    if any(is_traced):
        typed = list(map(typed_like, values, types_of(scan.equation.invars)))
        traced = _simulate(scan, states, typed)
    if not all(is_traced):
        with at_once_if(True):
            zeroed = [
                v if is_constant(v) else jnp.zeros(v.shape, v.dtype) for v in values
            ]
            known = _simulate(scan, states, zeroed)
    histories = []
    lasts = []
    for k, flag in enumerate(is_traced):
        simulation = traced if flag else known
        assert simulation is not None
        histories.append(Term.of_value(simulation.histories[k]))
        lasts.append(Term.of_value(simulation.lasts[k]))
    return histories, lasts


class _Simulation(NamedTuple):
    lasts: list[Value]
    histories: list[Value]


def _simulate(scan: _Scan, states: list[int], operands: list[Value]) -> _Simulation:
    """Run the scan with its `states` held at zero, and record each carry."""
    carry = scan_carry(scan.equation)
    fixed = operands[: carry.start]

    def step(carried: PyTree, rows: list[Value]) -> tuple[PyTree, list[Value]]:
        zeros = {k: jnp.zeros_like(carried[k]) for k in states}
        results = _step(scan.body, states, *fixed, *carried, *rows, *zeros.values())
        return [zeros.get(k, results[k]) for k in range(len(carried))], carried

    stacks = operands[carry.stop :]
    lasts, histories = jax.lax.scan(
        step, operands[carry], stacks, scan.length, scan.reverse
    )
    return _Simulation(lasts, histories)
