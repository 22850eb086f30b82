"""A primitive that puts off batching until the platform is known.

On CPU, the members of a `vmap` then run in turn, each in its own number of steps and
within the cache. Everywhere else the function is batched and compiled as it stands.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray, Tracer
from jax.export import is_symbolic_dim
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from .kernels import on_cpu, without_kernels
from .tpu import for_tpu

Flat = Callable[..., Sequence[Array]]


def as_primitive(function: Callable[..., Any], fixed: Any, linear: Any) -> Any:
    """What `fused` does where fusion is enabled."""
    arrays, rest = eqx.partition((fixed, linear), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    if _is_spread(leaves):
        return function(fixed, linear)
    others = []

    def flat(*leaves: Array) -> Any:
        result = function(*eqx.combine(structure.unflatten(leaves), rest))
        result, other = eqx.partition(result, eqx.is_array)
        others.append(other)
        return result

    program, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
    # A barrier may close over tracers, which the primitive must see as operands.
    traced = [isinstance(v, Tracer) for v in program.consts]
    captured, constants = _split(program.consts, traced)

    def member(*operands: Array) -> Sequence[Array]:
        consts = _merge(operands[: len(captured)], constants, traced)
        return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, consts))(
            *operands[len(captured) :]
        )

    if program.effects and jax.default_backend() == "cpu":
        results = without_kernels(program, *leaves)
    elif program.effects:
        results = member(*captured, *leaves)
    else:
        count = len(jax.tree.leaves(arrays[1]))
        variables = _split(program.jaxpr.constvars, traced)[0] + program.jaxpr.invars
        sources = _sources(program.jaxpr, variables)
        routine = _Routine(member, member, (), count, tuple(program.out_avals), sources)
        results = _fused_p.bind(*captured, *leaves, routine=routine)
    return eqx.combine(jax.tree.structure(shapes).unflatten(results), others[0])


def _sources(program: Any, operands: Sequence[Any]) -> list[int]:
    """For each result, a bit for each operand that it may depend on."""
    bits = {id(variable): 1 << k for k, variable in enumerate(operands)}
    for equation in program.eqns:
        read = (bits.get(id(variable), 0) for variable in equation.invars)
        bits |= dict.fromkeys(map(id, equation.outvars), reduce(operator.or_, read, 0))
    return [bits.get(id(variable), 0) for variable in program.outvars]


class _Loop(NamedTuple):
    """One `vmap`. Operands that are not mapped are shared, and such results are summed."""

    size: int
    operands: Sequence[bool]
    results: Sequence[bool]


@dataclasses.dataclass(frozen=True, eq=False)
class _Routine:
    member: Flat
    whole: Flat
    """`member` under all the `loops`, in lock-step."""
    loops: tuple[_Loop, ...]
    """The outermost comes first."""
    linear: int
    """It is linear in this many of its last operands."""
    results: tuple[Any, ...]
    sources: list[int] | None = None
    """What `_sources` says of the results. A derivative's are not known."""

    def __repr__(self) -> str:
        return f"loops{[loop.size for loop in self.loops]}"

    def in_turn(self, *operands: Array, depth: int = 0) -> Sequence[Array]:
        if depth == len(self.loops):
            return self.member(*operands)
        loop = self.loops[depth]
        mapped, shared = _split(operands, loop.operands)

        def turn(totals: list[Array], own: list[Array]) -> Any:
            results = self.in_turn(*_merge(own, shared, loop.operands), depth=depth + 1)
            stacked, summed = _split(results, loop.results)
            return [a + b for a, b in zip(totals, summed, strict=True)], stacked

        start = [
            jnp.zeros(
                v.shape[sum(own.results[k] for own in self.loops[:depth]) :], v.dtype
            )
            for k, v in enumerate(self.results)
            if not loop.results[k]
        ]
        totals, stacked = jax.lax.scan(turn, start, mapped, length=loop.size)
        return _merge(stacked, totals, loop.results)


def _batch(operands: Any, axes: Any, *, routine: _Routine) -> Any:
    mapped = [axis is not None for axis in axes]
    operands = [
        v if axis is None else jnp.moveaxis(v, axis, 0)
        for v, axis in zip(operands, axes, strict=True)
    ]
    size, count = operands[mapped.index(True)].shape[0], len(routine.results)
    whole = jax.vmap(routine.whole, in_axes=tuple(0 if m else None for m in mapped))
    if _is_spread(operands) or is_symbolic_dim(size):
        return whole(*operands), [0] * count
    results = tuple(
        ShapedArray((size, *v.shape), v.dtype, v.weak_type) for v in routine.results
    )
    loops = (_Loop(size, mapped, [True] * count), *routine.loops)
    member = routine.member
    if not any(mapped[: len(mapped) - routine.linear]):
        # The columns of a Jacobian share one factorisation.
        member, loops = whole, ()
    routine = _Routine(member, whole, loops, routine.linear, results, routine.sources)
    stacked = _fused_p.bind(*operands, routine=routine)
    if routine.sources is None or size == 0:
        return stacked, [0] * count
    # What comes of shared operands alone, as the scaling of a matrix does, stays shared.
    own = sum(1 << k for k, flag in enumerate(mapped) if flag)
    axes = [0 if bits & own else None for bits in routine.sources]
    return [v[0] if k is None else v for v, k in zip(stacked, axes, strict=True)], axes


def _transpose(cotangents: Any, *operands: Any, routine: _Routine) -> list[Any]:
    unknown = [ad.is_undefined_primal(v) for v in operands]
    given = [type(v) is not ad.Zero for v in cotangents]
    if not any(given):
        return [None] * len(operands)
    known, cotangents = _split(operands, unknown)[1], _split(cotangents, given)[0]
    avals = tuple(v.aval for v in _split(operands, unknown)[0])
    loops = tuple(
        _Loop(
            loop.size,
            _split(loop.operands, unknown)[1] + _split(loop.results, given)[0],
            _split(loop.operands, unknown)[0],
        )
        for loop in routine.loops
    )

    def transposed(function: Flat, loops: Sequence[_Loop]) -> Flat:
        shapes = [
            jax.ShapeDtypeStruct(
                v.shape[sum(own.results[k] for own in loops) :], v.dtype
            )
            for k, v in enumerate(avals)
        ]

        def pull(*operands: Array) -> Sequence[Array]:
            def push(*linear: Array) -> list[Array]:
                results = function(*_merge(linear, operands[: len(known)], unknown))
                return _split(results, given)[0]

            return jax.linear_transpose(push, *shapes)(list(operands[len(known) :]))

        return pull

    member, whole = transposed(routine.member, loops), transposed(routine.whole, ())
    routine = _Routine(member, whole, loops, len(cotangents), avals)
    results = _fused_p.bind(*known, *cotangents, routine=routine)
    return _merge(results, [None] * len(known), unknown)


def _jvp(operands: Any, tangents: Any, *, routine: _Routine) -> Any:
    moving, count = [type(v) is not ad.Zero for v in tangents], len(operands)
    real = [jnp.issubdtype(v.dtype, jnp.inexact) for v in routine.results]

    def pushed(function: Flat) -> Flat:
        def push(*operands: Array) -> Sequence[Array]:
            varied, still = _split(operands[:count], moving)

            def near(*varied: Array) -> list[Array]:
                return _split(function(*_merge(varied, still, moving)), real)[0]

            return jax.jvp(near, varied, list(operands[count:]))[1]

        return push

    loops = tuple(
        _Loop(size, [*mapped, *_split(mapped, moving)[0]], _split(stacked, real)[0])
        for size, mapped, stacked in routine.loops
    )
    avals, others = _split(routine.results, real)
    tangents = _split(tangents, moving)[0]
    functions = pushed(routine.member), pushed(routine.whole)
    tangent = _Routine(*functions, loops, len(tangents), tuple(avals))
    tangents = _fused_p.bind(*operands, *tangents, routine=tangent)
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in others]
    return _fused_p.bind(*operands, routine=routine), _merge(tangents, zeros, real)


def _prune(used: list[bool], *rest: Any) -> Any:
    """Drop the results that nothing reads, since XLA cannot see into a kernel."""
    equation = rest[-1]  # JAX 0.12 passes another list before it.
    if not any(used):
        return [False] * len(equation.invars), None
    routine = equation.params["routine"]

    def pruned(function: Flat) -> Flat:
        return lambda *operands: _split(function(*operands), used)[0]

    if not all(used):
        loops = (v._replace(results=_split(v.results, used)[0]) for v in routine.loops)
        functions = pruned(routine.member), pruned(routine.whole)
        results = tuple(_split(routine.results, used)[0])
        sources = routine.sources and _split(routine.sources, used)[0]
        routine = _Routine(*functions, tuple(loops), routine.linear, results, sources)
        outvars = _split(equation.outvars, used)[0]
        equation = equation.replace(outvars=outvars, params=dict(routine=routine))
    return [True] * len(equation.invars), equation


def _plain(*operands: Array, routine: _Routine) -> Sequence[Array]:
    return routine.whole(*operands)


def _on_cpu(*operands: Array, routine: _Routine) -> Sequence[Array]:
    return on_cpu(jax.make_jaxpr(routine.in_turn)(*operands), *operands)


def _on_tpu(*operands: Array, routine: _Routine) -> Sequence[Array]:
    return jaxpr_as_fun(for_tpu(jax.make_jaxpr(routine.whole)(*operands)))(*operands)


def _lower_for_cpu(context: Any, *operands: Any, routine: _Routine) -> Any:
    """A loop would undo a sharding that is left to the compiler."""
    axes = context.module_context.axis_context
    if hasattr(axes, "manual_axes"):
        alone = set(axes.manual_axes) >= set(axes.mesh.axis_names)
    else:
        alone = getattr(axes, "num_devices", 0) == 1
    return mlir.lower_fun(_on_cpu if alone else _plain)(
        context, *operands, routine=routine
    )


def _is_spread(arrays: Sequence[Any]) -> bool:
    """Whether any array's type says how it is spread over devices."""
    types: list[Any] = [jax.typeof(array) for array in arrays]
    return any(t.sharding.mesh.explicit_axes or "{" in t.str_short() for t in types)


def _split(items: Sequence[Any], flags: Sequence[bool]) -> tuple[list, list]:
    pairs = list(zip(items, flags, strict=True))
    return [v for v, flag in pairs if flag], [v for v, flag in pairs if not flag]


def _merge(
    flagged: Sequence[Any], others: Sequence[Any], flags: Sequence[bool]
) -> list:
    sources = iter(others), iter(flagged)
    return [next(sources[flag]) for flag in flags]


_fused_p = Primitive("gordax_fused")
_fused_p.multiple_results = True
_fused_p.def_impl(_plain)
_fused_p.def_abstract_eval(lambda *_, routine: routine.results)
batching.primitive_batchers[_fused_p] = _batch
ad.primitive_jvps[_fused_p] = _jvp
ad.primitive_transposes[_fused_p] = _transpose
partial_eval.dce_rules[_fused_p] = _prune
mlir.register_lowering(_fused_p, mlir.lower_fun(_plain))
mlir.register_lowering(_fused_p, mlir.lower_fun(_on_tpu), platform="tpu")
mlir.register_lowering(_fused_p, _lower_for_cpu, platform="cpu")
