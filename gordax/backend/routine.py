"""A primitive that puts off batching until the platform is known.

A CPU then compiles one member's program, and runs the batch through that. Everywhere else
the function is batched and compiled as it stands.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray, Tracer
from jax.export import is_symbolic_dim
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from ..unstable import ClosedJaxpr
from . import lowering, sharding
from .flags import merge, split
from .platforms import default_platform
from .stacks import with_safe_stacks
from .switch import warn_of_xla

Flat = Callable[..., Sequence[Array]]


def as_primitive(function: Callable[..., Any], fixed: Any, linear: Any) -> Any:
    """What `staged_call` does."""
    arrays, rest = eqx.partition((fixed, linear), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    if sharding.is_explicit(leaves):
        return sharding.with_auto_axes(partial(as_primitive, function), fixed, linear)
    others = []

    def flat(*leaves: Array) -> Any:
        result = function(*eqx.combine(structure.unflatten(leaves), rest))
        result, other = eqx.partition(result, eqx.is_array)
        others.append(other)
        return result

    types = (sharding.local(jax.typeof(leaf)) for leaf in leaves)
    program, shapes = jax.make_jaxpr(flat, return_shape=True)(*types)
    # A barrier may close over tracers, which the primitive must see as operands.
    traced = [isinstance(v, Tracer) for v in program.consts]
    captured, constants = split(program.consts, traced)
    varying = sharding.varying_axes(leaves)
    if sharding.varying_axes(captured) or (varying and program.effects):
        warn_of_xla("a barrier or a solver that depends on a `shard_map` around it")
        return function(fixed, linear)

    def whole(*operands: Array) -> Sequence[Array]:
        consts = merge(operands[: len(captured)], constants, traced)
        return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, consts))(
            *operands[len(captured) :]
        )

    if program.effects:
        warn_of_xla("a callback or another effect")
        is_cpu = default_platform() == "cpu"
        results = jaxpr_as_fun(with_safe_stacks(program) if is_cpu else program)(
            *leaves
        )
    else:
        count = len(jax.tree.leaves(arrays[1]))
        variables = split(program.jaxpr.constvars, traced)[0] + program.jaxpr.invars
        sources = _sources(program.jaxpr, variables)
        avals = tuple(program.out_avals)
        member = Member(whole, None if captured else program)
        routine = Routine(member, whole, (), count, avals, sources)
        operands = (sharding.made_to_vary(v, varying) for v in (*captured, *leaves))
        results = _fused_p.bind(*operands, routine=routine)
    return eqx.combine(jax.tree.structure(shapes).unflatten(results), others[0])


def _sources(program: Any, operands: Sequence[Any], given: Any = None) -> list[int]:
    """For each result, a bit for each operand that it may depend on."""
    given = [1 << k for k in range(len(operands))] if given is None else given
    bits = dict(zip(map(id, operands), given, strict=True))
    for equation in program.eqns:
        read = [bits.get(id(variable), 0) for variable in equation.invars]
        written = [reduce(operator.or_, read, 0)] * len(equation.outvars)
        if equation.primitive.name == "gordax_with_x64":
            inner = equation.params["program"].jaxpr
            written = _sources(inner, inner.invars, read)
        bits |= zip(map(id, equation.outvars), written, strict=True)
    return [bits.get(id(variable), 0) for variable in program.outvars]


class Member:
    """The function of one member. It is traced at most once, whatever the batch."""

    def __init__(self, function: Flat, program: Any = None):
        self.function = function
        self._program = program

    def traced(self, types: Sequence[Any]) -> tuple[Any, tuple[int, ...]]:
        """A jaxpr, and the places of the member's results among its own."""
        if self._program is None:
            self._program = jax.make_jaxpr(self.function)(*types)
        return self._program, tuple(range(len(self._program.out_avals)))


class _Pruned(Member):
    def __init__(self, whole: Member, used: Sequence[bool]):
        super().__init__(_pruned(whole.function, used))
        self._whole = whole
        self._used = used

    def traced(self, types: Sequence[Any]) -> tuple[Any, tuple[int, ...]]:
        program, places = self._whole.traced(types)
        return program, tuple(split(places, self._used)[0])


def _pruned(function: Flat, used: Sequence[bool]) -> Flat:
    return lambda *operands: split(function(*operands), used)[0]


class _Axis(NamedTuple):
    """One `vmap`. Operands that are not mapped are shared, and such results are summed."""

    size: int
    operands: Sequence[bool]
    results: Sequence[bool]


@dataclasses.dataclass(frozen=True, eq=False)
class Routine:
    member: Member
    whole: Flat
    """`member` under all the `axes`, in lock-step."""
    axes: tuple[_Axis, ...]
    """The outermost comes first."""
    linear: int
    """It is linear in this many of its last operands."""
    results: tuple[Any, ...]
    sources: list[int] | None = None
    """What `_sources` says of the results. A derivative's are not known."""

    def __repr__(self) -> str:
        return f"axes{[axis.size for axis in self.axes]}"


def _batch(operands: Any, dims: Any, *, routine: Routine) -> Any:
    mapped = [dim is not None for dim in dims]
    count = len(routine.results)
    size = operands[first := mapped.index(True)].shape[dims[first]]
    if is_explicit := sharding.is_explicit(operands):
        warn_of_xla("a batch with explicit sharding")
    if is_explicit or is_symbolic_dim(size):
        return jax.vmap(routine.whole, tuple(dims))(*operands), [0] * count
    # The columns of a Jacobian share one factorisation, so they become part of a member.
    is_inner = not any(mapped[: len(mapped) - routine.linear])
    before = routine.axes if is_inner else ()
    places = [sum(axis.results[k] for axis in before) for k in range(count)]
    sources = tuple(
        sum(axis.operands[k] for axis in before) if flag else None
        for k, flag in enumerate(mapped)
    )
    operands = [
        v if source is None else jnp.moveaxis(v, dim, source)
        for v, dim, source in zip(operands, dims, sources, strict=True)
    ]
    results = tuple(
        ShapedArray((*v.shape[:k], size, *v.shape[k:]), v.dtype, v.weak_type)
        for v, k in zip(routine.results, places, strict=True)
    )
    member = routine.member
    axes = (_Axis(size, mapped, [True] * count), *routine.axes)
    if is_inner:
        firsts = tuple(0 if flag else None for flag in mapped)
        member = Member(jax.vmap(member.function, firsts))
        axes = routine.axes
    whole = jax.vmap(routine.whole, sources, places)
    routine = Routine(member, whole, axes, routine.linear, results, routine.sources)
    stacked = _fused_p.bind(*operands, routine=routine)
    if routine.sources is None or size == 0:
        return stacked, places
    # What comes of shared operands alone, as the scaling of a matrix does, stays shared.
    own = sum(1 << k for k, flag in enumerate(mapped) if flag)
    varies = [bits & own for bits in routine.sources]
    triples = list(zip(stacked, places, varies, strict=True))
    results = [
        v if flag else jax.lax.index_in_dim(v, 0, k, False) for v, k, flag in triples
    ]
    return results, [k if flag else None for _, k, flag in triples]


def _transpose(cotangents: Any, *operands: Any, routine: Routine) -> list[Any]:
    unknown = [ad.is_undefined_primal(v) for v in operands]
    given = [type(v) is not ad.Zero for v in cotangents]
    if not any(given):
        return [None] * len(operands)
    known = split(operands, unknown)[1]
    cotangents = split(cotangents, given)[0]
    avals = tuple(sharding.local(v.aval) for v in split(operands, unknown)[0])
    count = len(known)
    axes = tuple(
        _Axis(
            axis.size,
            split(axis.operands, unknown)[1] + split(axis.results, given)[0],
            split(axis.operands, unknown)[0],
        )
        for axis in routine.axes
    )

    def transposed(function: Flat, axes: Sequence[_Axis]) -> Flat:
        shapes = [
            sharding.local(v, sum(own.results[k] for own in axes))
            for k, v in enumerate(avals)
        ]

        def pull(*operands: Array) -> Sequence[Array]:
            def push(*linear: Array) -> list[Array]:
                return split(
                    function(*merge(linear, operands[:count], unknown)), given
                )[0]

            return list(jax.linear_transpose(push, *shapes)(list(operands[count:])))

        return pull

    member = transposed(routine.member.function, axes)
    whole = transposed(routine.whole, ())
    routine = Routine(Member(member), whole, axes, len(cotangents), avals)
    results = _fused_p.bind(*known, *cotangents, routine=routine)
    return merge(results, [None] * count, unknown)


def _jvp(operands: Any, tangents: Any, *, routine: Routine) -> Any:
    moving = [type(v) is not ad.Zero for v in tangents]
    count = len(operands)
    real = [jnp.issubdtype(v.dtype, jnp.inexact) for v in routine.results]

    def pushed(function: Flat) -> Flat:
        def push(*operands: Array) -> Sequence[Array]:
            varied, still = split(operands[:count], moving)

            def near(*varied: Array) -> list[Array]:
                return split(function(*merge(varied, still, moving)), real)[0]

            return jax.jvp(near, varied, list(operands[count:]))[1]

        return push

    axes = tuple(
        _Axis(size, [*mapped, *split(mapped, moving)[0]], split(stacked, real)[0])
        for size, mapped, stacked in routine.axes
    )
    avals = split(routine.results, real)[0]
    tangents = split(tangents, moving)[0]
    functions = Member(pushed(routine.member.function)), pushed(routine.whole)
    tangent = Routine(*functions, axes, len(tangents), tuple(avals))
    tangents = _fused_p.bind(*operands, *tangents, routine=tangent)
    results = _fused_p.bind(*operands, routine=routine)
    zeros = [ad.Zero(jax.typeof(v).to_tangent_aval()) for v in split(results, real)[1]]
    return results, merge(tangents, zeros, real)


def _prune(used: list[bool], *rest: Any) -> Any:
    """Drop the results that nothing reads, which would each take memory for the batch."""
    equation = rest[-1]  # JAX 0.12 passes another list before it.
    if not any(used):
        return [False] * len(equation.invars), None
    routine = equation.params["routine"]
    if not all(used):
        axes = (v._replace(results=split(v.results, used)[0]) for v in routine.axes)
        functions = _Pruned(routine.member, used), _pruned(routine.whole, used)
        results = tuple(split(routine.results, used)[0])
        sources = routine.sources and split(routine.sources, used)[0]
        routine = Routine(*functions, tuple(axes), routine.linear, results, sources)
        outvars = split(equation.outvars, used)[0]
        equation = equation.replace(outvars=outvars, params=dict(routine=routine))
    return [True] * len(equation.invars), equation


def _types(*operands: Any, routine: Routine) -> Sequence[Any]:
    """Under `shard_map`, all operands have been made to vary alike."""
    return [
        sharding.varying_like(v, operands[0]) if operands else v
        for v in routine.results
    ]


_fused_p = Primitive("gordax_fused")
_fused_p.multiple_results = True
_fused_p.def_impl(lambda *operands, routine: routine.whole(*operands))
_fused_p.def_abstract_eval(_types)
batching.primitive_batchers[_fused_p] = _batch
ad.primitive_jvps[_fused_p] = _jvp
ad.primitive_transposes[_fused_p] = _transpose
partial_eval.dce_rules[_fused_p] = _prune
mlir.register_lowering(_fused_p, lowering.in_lock_step)
mlir.register_lowering(_fused_p, lowering.on_tpu, platform="tpu")
mlir.register_lowering(_fused_p, lowering.on_cpu, platform="cpu")
