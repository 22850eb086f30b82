"""Run a traced program with each stretch of plain operations as one CPU kernel.

XLA compiles and launches a kernel for every few operations. On small arrays both cost
more than the arithmetic. A call that is marked `xla_cpu_small_call` becomes a single
function, loops and all; XLA marks its own smallest loops in the same way.
"""

import enum
import functools
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun
from jaxtyping import Array

from . import rules

_LEAST_STRETCH = 8
"""XLA fuses fewer operations than this by itself."""
_LONG_LOOP = 1000
"""A loop of this many operations is a kernel of its own, as kernels compile in parallel."""
_BUSY_ENTRIES = 2**10
"""A scan over arrays this large pays for its launch, so a third of that length will do."""


class _Step(NamedTuple):
    """An equation, with its operands and results as places in a list of values."""

    equation: JaxprEqn
    reads: list[int]
    writes: list[int]


class _Kernels(enum.Enum):
    WANTED = enum.auto()
    OPEN = enum.auto()
    """The caller has opened one."""
    NONE = enum.auto()


def on_cpu(program: Any, *arguments: Array) -> list[Array]:
    """Evaluate a jaxpr, in kernels if it is small enough to gain from them."""
    if _survey_all(program).large:
        return without_kernels(program, *arguments)
    return _run(program, _Kernels.WANTED, *arguments)


def without_kernels(program: Any, *arguments: Array) -> list[Array]:
    """Evaluate a jaxpr as it is, but for the stacks on which LAPACK could hang."""
    if _survey_all(program).may_hang:
        return _run(program, _Kernels.NONE, *arguments)
    return _function(program)(*arguments)


def _run(program: Any, kernels: _Kernels, *arguments: Array) -> list[Array]:
    values: list[Any] = list(arguments)
    steps: list[_Step] = []
    results = _unfold(program, range(len(arguments)), values, steps)
    steps = _needed(steps, results)
    if kernels is not _Kernels.WANTED:
        _evaluate(steps, values, kernels)
        return [values[k] for k in results]
    stretches = list(_stretches(steps))
    for index, (fits, stretch) in enumerate(stretches):
        if fits and sum(_weight(step.equation) for step in stretch) >= _LEAST_STRETCH:
            later = {
                k for _, own in stretches[index + 1 :] for s in own for k in s.reads
            }
            _kernel(stretch, values, later.union(results))
        else:
            _evaluate(stretch, values, kernels)
    return [values[k] for k in results]


def _unfold(
    program: Any, places: Sequence[int], values: list, steps: list[_Step]
) -> list[int]:
    """Append the program's steps, opening each call that cannot stay as it is."""

    def new(value: Any = None) -> int:
        values.append(value)
        return len(values) - 1

    def place(variable: Any) -> int:
        return new(variable.val) if isinstance(variable, Literal) else known[variable]

    jaxpr = _open(program)
    known = dict(zip(jaxpr.invars, places, strict=True))
    constants = getattr(program, "consts", ())
    known.update(zip(jaxpr.constvars, map(new, constants), strict=True))
    for equation in jaxpr.eqns:
        reads = [place(variable) for variable in equation.invars]
        callee = rules.callee(equation, reads)
        if callee is not None and not _survey(equation).untouched:
            writes = _unfold(*callee, values, steps)
        else:
            writes = [new() for _ in equation.outvars]
            steps.append(_Step(equation, reads, writes))
        known.update(zip(equation.outvars, writes, strict=True))
    return [place(variable) for variable in jaxpr.outvars]


def _needed(steps: list[_Step], results: list[int]) -> list[_Step]:
    live, kept = set(results), []
    for step in reversed(steps):
        if step.equation.effects or live.intersection(step.writes):
            live.update(step.reads)
            kept.append(step)
    return kept[::-1]


def _stretches(steps: list[_Step]) -> Iterator[tuple[bool, list[_Step]]]:
    """Alternate stretches that fit a kernel with others, each as long as it can be."""
    level: dict[int, int] = {}
    stretches: dict[int, list[_Step]] = {}
    for step in steps:
        survey = _survey(step.equation)
        ready = max((level.get(k, 0) for k in step.reads), default=0)
        own = ready + (ready % 2 == (survey.fits and survey.long_loops <= 1))
        level.update(dict.fromkeys(step.writes, own))
        stretches.setdefault(own, []).append(step)
    for own in sorted(stretches):
        pieces = itertools.groupby(
            stretches[own], lambda step: _survey(step.equation).long_loops
        )
        yield from ((own % 2 == 0, list(piece)) for _, piece in pieces)


def _kernel(steps: list[_Step], values: list, wanted: set[int]) -> None:
    writes = [k for step in steps for k in step.writes if k in wanted]
    reads = dict.fromkeys(k for step in steps for k in step.reads)
    reads = [k for k in reads if isinstance(values[k], Tracer)]
    empty = {k: values[k] for k in reads if values[k].size == 0}
    reads = [k for k in reads if k not in empty]

    def kernel(*operands: Array) -> Any:
        own = list(values)
        for k, value in zip(reads, operands, strict=True):
            own[k] = value
        for k, value in empty.items():
            own[k] = jnp.zeros(value.shape, value.dtype)
        _evaluate(steps, own, _Kernels.OPEN)
        # XLA aborts on a kernel with an unused operand, so all are returned. The barrier
        # keeps JAX from passing them around the call.
        return jax.lax.optimization_barrier(([own[k] for k in writes], operands))

    # XLA would copy a constant operand into the kernel, and so leave it unused.
    operands = jax.lax.optimization_barrier([values[k] for k in reads])
    results, operands = jax.jit(kernel)(*operands)
    results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    results, _ = jax.lax.optimization_barrier((results, operands))
    for k, value in zip(writes, results, strict=True):
        values[k] = value


def _evaluate(steps: list[_Step], values: list, kernels: _Kernels) -> None:
    inside = kernels is _Kernels.OPEN
    for equation, reads, writes in steps:
        operands, primitive = [values[k] for k in reads], equation.primitive
        stand_in, params = rules.stand_in(equation), equation.params
        if inside and stand_in is not None:
            results = [stand_in(*operands)]
        elif inside and rules.stands_apart(equation):
            results = _apart(equation, operands)
        elif most := rules.safe_stack(equation):
            results = _in_pieces(equation, operands, most)
        elif primitive.name in rules.CALLS:
            results = _function(next(rules.bodies(equation)))(*operands)
        else:
            if primitive.name in rules.CONTROL and not _survey(equation).untouched:
                params = {k: _rewritten(v, kernels) for k, v in params.items()}
            with equation.ctx.manager:
                results = primitive.bind(*operands, **params)
            results = results if primitive.multiple_results else [results]
        for k, value in zip(writes, results, strict=True):
            values[k] = value


def _apart(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """The operation as a call, which nothing is fused with."""
    result = jax.jit(lambda *own: equation.primitive.bind(*own, **equation.params))(
        *operands
    )
    return [set_xla_metadata(result, inlineable="false")]  # pyright: ignore


def _in_pieces(equation: JaxprEqn, operands: list[Array], most: int) -> list[Array]:
    """An operation on a stack of matrices, for `most` of them at a time."""
    stack = operands[0].shape[:-2]
    results = jax.lax.map(
        lambda own: equation.primitive.bind(*own, **equation.params),
        [operand.reshape(-1, *operand.shape[-2:]) for operand in operands],
        batch_size=most,
    )
    return [v.reshape(*stack, *v.shape[1:]) for v in jax.tree.leaves(results)]


def _rewritten(parameter: Any, kernels: _Kernels) -> Any:
    if type(parameter) is tuple:
        return tuple(_rewritten(item, kernels) for item in parameter)
    if not isinstance(parameter, ClosedJaxpr):
        return parameter
    run = functools.partial(_run, parameter, kernels)
    return jax.make_jaxpr(run)(*parameter.in_avals)


class _Survey(NamedTuple):
    fits: bool
    """Whether all of an equation may be inside a kernel."""
    untouched: bool
    """Whether it does so with no stand-in."""
    large: bool
    """Whether some of its linear algebra is better left to libraries and threads."""
    weight: int
    may_hang: bool
    long_loops: int = 0
    """How deep they are nested."""


def _survey(equation: JaxprEqn) -> _Survey:
    name = equation.primitive.name
    if name not in rules.CALLS and (callee := rules.callee(equation, [])):
        return _survey_all(callee[0])._replace(untouched=False)
    if name not in rules.CALLS | rules.CONTROL:
        plain = rules.is_plain(equation)
        replaced = rules.stand_in(equation) is not None
        fits = plain or replaced
        large = not fits and rules.calls_library(equation)
        untouched = plain and not replaced and not rules.stands_apart(equation)
        weight, may_hang = 1 if plain else _LEAST_STRETCH, rules.safe_stack(equation)
        return _Survey(fits, untouched, large, weight, bool(may_hang))
    own = _joint([_survey_all(body) for body in rules.bodies(equation)])
    busy = name == "scan" and rules.largest(equation) >= _BUSY_ENTRIES
    long = name in rules.CONTROL and own.weight >= _LONG_LOOP / (3 if busy else 1)
    return own._replace(long_loops=own.long_loops + long)


_surveys: weakref.WeakKeyDictionary[Jaxpr, _Survey] = weakref.WeakKeyDictionary()


def _survey_all(program: Any) -> _Survey:
    jaxpr = _open(program)
    if jaxpr not in _surveys:
        _surveys[jaxpr] = _joint([_survey(equation) for equation in jaxpr.eqns])
    return _surveys[jaxpr]


def _joint(parts: list[_Survey]) -> _Survey:
    return _Survey(
        fits=all(part.fits for part in parts),
        untouched=all(part.untouched for part in parts),
        large=any(part.large for part in parts),
        weight=sum(part.weight for part in parts),
        may_hang=any(part.may_hang for part in parts),
        long_loops=max((part.long_loops for part in parts), default=0),
    )


def _weight(equation: JaxprEqn) -> int:
    return _survey(equation).weight


def _open(program: Any) -> Jaxpr:
    return getattr(program, "jaxpr", program)


def _function(program: Any) -> Callable[..., list[Array]]:
    return jaxpr_as_fun(
        program if hasattr(program, "consts") else ClosedJaxpr(program, ())
    )
