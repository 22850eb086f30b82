"""A scan, expanded once for all its steps.

Each step's carry gets columns of its own, so that the body can be vmapped over the steps. The
columns of a state become variables, which the body's results define.

Other carries, such as a running cost, are substituted. Their columns satisfy `C = MC + N`,
where `M` leads from each step to the one before. So `C = (I + M)(I + M²)(I + M⁴)⋯N`, which
takes a number of products that is logarithmic in the length. They are formed only for the
rows that something reads.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...backend.sharding import typed_like
from ...trees import Indices, at_once_if
from ...unstable import JaxprEqn, Literal, source_of
from .coefficients import Coefficients
from .constants import bound, callee_of
from .lifting import LONGEST_CHAIN, only_adds, only_copies
from .terms import Columns, Term
from .values import Value, alike, is_constant, joined, module_of, taken

Run = Callable[[Any, Sequence[Term]], list[Term]]


class _Scan(NamedTuple):
    body: Any
    length: int
    reverse: bool
    fixed: Sequence[Term]
    initial: Sequence[Term]
    rows: Sequence[Term]
    varying: list[int]
    """The carries that the variables reach."""

    @property
    def order(self) -> Indices:
        return np.arange(self.length)[:: -1 if self.reverse else 1]

    def chain(self, size: int) -> tuple[Indices, Indices]:
        """Among an initial carry and then the results of all steps, the entries that each
        step starts from, and those of the end."""
        places = np.arange((self.length + 1) * size).reshape(self.length + 1, size)
        chain = places[np.r_[0, self.order + 1]]
        return chain[:-1][self.order], chain[-1]


class _Pass(NamedTuple):
    """The body, expanded for all steps. Each carry has a leading axis of steps."""

    states: dict[int, Term]
    """For the carries that are variables, their values after each step."""
    before: list[Term]
    after: list[Term]
    outputs: list[Term]
    last: list[Term]
    """The carries at the end, where the variables are zero."""
    start: int
    """The first of its columns. Those of the substituted carries come first."""
    stop: int


def scanned(
    run: Run, columns: Columns, equation: JaxprEqn, terms: Sequence[Term]
) -> list[Term]:
    given = equation.params
    carry = _carry(equation)
    flags = _spread(given["jaxpr"].jaxpr, [term.varies for term in terms], carry)[carry]
    scan = _Scan(
        body=given["jaxpr"],
        length=given["length"],
        reverse=given["reverse"],
        fixed=terms[: carry.start],
        initial=terms[carry],
        rows=terms[carry.stop :],
        varying=np.flatnonzero(flags).tolist(),
    )
    states = []
    if columns.lifts and scan.length > LONGEST_CHAIN:
        states = [k for k in scan.varying if _is_real(scan.initial[k])]
    found = _expanded(run, columns, equation, scan, states)
    if (kept := _worth_keeping(columns, found)) != states:
        found = _expanded(run, columns, equation, scan, kept)
    return _results(columns, scan, found)


def _is_real(term: Term) -> bool:
    return term.size > 0 and term.constant.dtype.kind == "f"


def _expanded(
    run: Run, columns: Columns, equation: JaxprEqn, scan: _Scan, states: list[int]
) -> _Pass:
    before, last = _carries(equation, scan, states)
    substituted = [k for k in scan.varying if k not in states]
    start = columns.count
    for k in substituted:
        before[k] = before[k]._replace(linear=columns.fresh(before[k].size))
    stop = columns.count

    variables = {}
    for k in states:
        initial = scan.initial[k]
        zeros = np.zeros((scan.length, *initial.shape), initial.constant.dtype)
        variables[k] = Term(zeros, columns.fresh(zeros.size))
        before[k] = _shifted(scan, initial, variables[k])

    given = [*scan.fixed, *before, *scan.rows, *variables.values()]
    axes = (None,) * len(scan.fixed) + (0,) * (len(given) - len(scan.fixed))
    step = functools.partial(_step, scan.body, states)
    steps = jax.vmap(step, axes, axis_size=scan.length)
    types = (jax.ShapeDtypeStruct(v.shape, v.constant.dtype) for v in given)
    # The constants of a substituted carry know of no variables that the body adds.
    lifts = columns.lifts
    columns.lifts = lifts and not substituted
    results = run(jax.make_jaxpr(steps)(*types), given)
    columns.lifts = lifts
    carried = len(before)
    return _Pass(
        variables, before, results[:carried], results[carried:], last, start, stop
    )


def _shifted(scan: _Scan, initial: Term, after: Term) -> Term:
    """What each step starts from, for a carry that is zero but for its columns."""
    places, _ = scan.chain(initial.size)
    both = Coefficients.stacked([initial.coefficients, after.coefficients])
    support = np.append(initial.nonzero, after.nonzero)[places].reshape(after.shape)
    constant = taken(joined([initial.constant, after.constant]), places)
    return Term(constant.reshape(after.shape), both.take(places), support)


def _worth_keeping(columns: Columns, found: _Pass) -> list[int]:
    """The states that are affine, and are more than a copy or a total."""
    readers = [v.coefficients for v in found.outputs]
    readers += [v.rows for v in columns.definitions if v.first >= found.start]
    for made in columns.nonlinear:
        readers += made.factors if made.first >= found.start and made.factors else ()

    def reads(matrix: Coefficients, k: int) -> bool:
        own = found.states[k].coefficients.columns
        return bool(((own[0] <= matrix.columns) & (matrix.columns <= own[-1])).any())

    def is_total(k: int) -> bool:
        others = (v.coefficients for j, v in enumerate(found.after) if j != k)
        return not any(reads(v, k) for v in (*readers, *others)) and only_adds(
            found.after[k].coefficients, found.before[k].coefficients
        )

    rows = {k: found.after[k].coefficients for k in found.states}
    nonlinear = {k for k in rows if not columns.is_affine(rows[k])}
    for _ in rows:
        nonlinear |= {k for k in rows for j in nonlinear if reads(rows[k], j)}
    return [
        k for k in rows if not (k in nonlinear or only_copies(rows[k]) or is_total(k))
    ]


def _results(columns: Columns, scan: _Scan, found: _Pass) -> list[Term]:
    """The last carries and the outputs, with the states defined and the rest substituted."""
    last = list(found.last)
    for k, state in found.states.items():
        rows = found.after[k].coefficients
        constant = found.after[k].constant
        columns.define(state.coefficients, rows, constant, family=found.start)
    definitions = []
    drifts = []
    for k in scan.varying:
        initial = scan.initial[k]
        after = found.states.get(k, found.after[k])
        before, end = scan.chain(initial.size)
        both = Coefficients.stacked([initial.coefficients, after.coefficients])
        constants = joined([initial.constant, after.constant])
        constant = taken(constants, end).reshape(initial.shape)
        if k in found.states:
            constant = np.zeros(initial.shape, initial.constant.dtype)
        last[k] = Term(constant.astype(initial.constant.dtype), both.take(end))
        if k not in found.states:
            definitions.append(both.take(before))
            starts = alike(taken(constants, before.ravel()), found.before[k].constant)
            drifts.append(starts[0] - starts[1].ravel())
    results = last + found.outputs
    if not definitions:
        return results

    chain = _Chain(Coefficients.stacked(definitions), found.start, found.stop)
    has_residuals = any(
        v.is_residual and v.first >= found.start for v in columns.definitions
    )
    columns.substitute(chain.substituted, found.start)
    # A running cost was simulated with its residuals' values, for which columns now stand.
    drift = joined(drifts) if has_residuals else None
    return [chain.term(term, drift) for term in results]


def _carry(equation: JaxprEqn) -> slice:
    """Which operands are carried. What is not stacked has one shape inside and outside."""
    body = equation.params["jaxpr"].jaxpr
    count = _unstacked(equation.invars, body.invars)
    return slice(count - _unstacked(equation.outvars, body.outvars), count)


def _unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))


def _step(body: Any, states: list[int], *operands: Any) -> list[Any]:
    """The body's results. The last operands are the new values of the `states`, which stand
    in for the body's own wherever it reads them."""
    jaxpr = body.jaxpr
    count = len(jaxpr.invars)
    # The types of a `shard_map` would differ from those that the body was traced with.
    values = dict(
        zip(jaxpr.invars, map(typed_like, operands, body.in_avals), strict=True)
    )
    values |= zip(jaxpr.constvars, body.consts, strict=True)
    stand_ins = {
        id(jaxpr.outvars[k]): v for k, v in zip(states, operands[count:], strict=True)
    }
    computed = {}

    def read(name: Any) -> Any:
        return name.val if isinstance(name, Literal) else values[name]

    for equation in jaxpr.eqns:
        with source_of(equation):
            results = bound(equation, list(map(read, equation.invars)))
        for name, result in zip(equation.outvars, results, strict=True):
            computed[id(name)] = result
            values[name] = stand_ins.get(id(name), result)
    return [
        computed.get(id(name), read(name)) if k in states else read(name)
        for k, name in enumerate(jaxpr.outvars)
    ]


def _carries(
    equation: JaxprEqn, scan: _Scan, states: list[int]
) -> tuple[list[Term], list[Term]]:
    """The carry before each step, and after the last, where the variables and the `states`
    are zero. What depends on constants alone, such as a counter, stays a constant."""
    carried = len(scan.initial)
    if len(states) == carried:
        return list(scan.initial), list(scan.initial)
    first = _carry(equation)

    def simulated(values: list[Any]) -> Any:
        def step(carry: Any, row: Any) -> Any:
            zeros = {k: jnp.zeros_like(carry[k]) for k in states}
            operands = *values[: first.start], *carry, *row, *zeros.values()
            results = _step(scan.body, states, *operands)[:carried]
            return [zeros.get(k, result) for k, result in enumerate(results)], carry

        rows = values[first.stop :]
        last, history = jax.lax.scan(
            step, values[first], rows, scan.length, scan.reverse
        )
        return list(zip(history, last, strict=True))

    values = [v.constant for v in (*scan.fixed, *scan.initial, *scan.rows)]
    types = [v.aval for v in equation.invars]
    traced = _spread(scan.body.jaxpr, [not is_constant(v) for v in values], first)[
        first
    ]
    found: Any = [None] * carried
    if any(traced):
        found = simulated(list(map(typed_like, values, types)))
    if not all(traced):
        with at_once_if(True):
            values = [
                v if is_constant(v) else jnp.zeros(v.shape, v.dtype) for v in values
            ]
            pairs = zip(found, simulated(values), traced, strict=True)
        found = [own if is_traced else known for own, known, is_traced in pairs]
    history, last = ([Term.of(v[k], v[k]) for v in found] for k in (0, 1))
    return history, last


def _spread(body: Any, flags: list[bool], carry: slice) -> list[bool]:
    """The flags of the operands, and of each carry that a flagged one ever reaches."""
    while True:
        reached = _reached(body, flags)
        new = [a or b for a, b in zip(flags[carry], reached, strict=False)]
        if new == flags[carry]:
            return flags
        flags = [*flags[: carry.start], *new, *flags[carry.stop :]]


def _reached(jaxpr: Any, flags: Sequence[bool]) -> list[bool]:
    """Which results may depend on a flagged input."""
    flagged = {v for v, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def read(variables: Sequence[Any]) -> list[bool]:
        return [not isinstance(v, Literal) and v in flagged for v in variables]

    for equation in jaxpr.eqns:
        found = _reached_by(equation, read(equation.invars))
        flagged.update(
            v for v, flag in zip(equation.outvars, found, strict=True) if flag
        )
    return read(jaxpr.outvars)


def _reached_by(equation: JaxprEqn, flags: list[bool]) -> list[bool]:
    name = equation.primitive.name
    given = equation.params
    if (callee := callee_of(equation)) is not None:
        return _reached(getattr(callee, "jaxpr", callee), flags)
    if name == "cond" and not flags[0]:
        cases = (_reached(branch.jaxpr, flags[1:]) for branch in given["branches"])
        return list(map(any, zip(*cases, strict=True)))
    if name == "scan":
        body = given["jaxpr"].jaxpr
        carry = _carry(equation)
        flags = _spread(body, flags, carry)
        return flags[carry] + _reached(body, flags)[carry.stop - carry.start :]
    return [any(flags)] * len(equation.outvars)


class _Chain:
    """Replaces the columns from `start` to `stop` by their definitions, in the end."""

    def __init__(self, definitions: Coefficients, start: int, stop: int):
        self.start = start
        self.stop = stop
        self.M, self.N = self._parted(definitions)

    def substituted(self, matrix: Coefficients) -> Coefficients:
        weights, rest = self._weights(matrix)
        return rest + weights @ self.N if weights.size else matrix

    def term(self, term: Term, drift: Value | None) -> Term:
        """`drift` is a constant part of each definition."""
        if term.linear is None:
            return term
        weights, rest = self._weights(term.linear)
        if not weights.size:
            return Term(term.constant, term.linear, term.support)
        linear = rest + weights @ self.N
        if drift is None:
            return Term(term.constant, linear, term.support)
        constant, more = alike(
            term.constant, weights.applied(drift).reshape(term.shape)
        )
        total = module_of(constant, more).asarray(constant + more)
        return Term(total.astype(term.constant.dtype), linear)

    def _parted(self, matrix: Coefficients) -> tuple[Coefficients, Coefficients]:
        inside = (self.start <= matrix.columns) & (matrix.columns < self.stop)
        own = matrix.where(inside)
        own = Coefficients(own.rows, own.columns - self.start, own.values, own.height)
        return own, matrix.where(~inside)

    def _weights(self, matrix: Coefficients) -> tuple[Coefficients, Coefficients]:
        """What multiplies `N`, and the entries in other columns."""
        weights, rest = self._parted(matrix)
        for power in self._powers if weights.size else ():
            weights += weights @ power
        return weights, rest

    @functools.cached_property
    def _powers(self) -> list[Coefficients]:
        found = [self.M]
        while found[-1].size:
            found.append(found[-1] @ found[-1])
        return found[:-1]
