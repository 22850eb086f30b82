"""The names that JAX does not promise to keep. No other file imports them.

Where a feature can do without one, its loss costs that feature and no more.
"""

import contextlib
import importlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.experimental
import numpy as np
from jax.core import AbstractValue as AbstractValue
from jax.core import ShapedArray as ShapedArray
from jax.core import Tracer as Tracer
from jax.core import eval_context as eval_context
from jax.core import eval_jaxpr as eval_jaxpr
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import stablehlo


class _Absent:
    """In place of a class that is gone. No value of JAX's is an instance of it."""


def _optional(module: str, name: str, default: type | None = _Absent):
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return default


if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO as BCOO
    from jax.experimental.sparse import BCSR as BCSR
    from jax.extend.core import Jaxpr as Jaxpr
    from jax.extend.core import JaxprEqn as JaxprEqn
    from jax.extend.core import Literal as Literal
    from jax.extend.core import Primitive as Primitive
    from jax.extend.core import Var as Var
    from jax.extend.core import jaxpr_as_fun as jaxpr_as_fun

    # Later versions of JAX have one class under both names.
    ClosedJaxpr: TypeAlias = Jaxpr
else:
    BCOO = _optional("jax.experimental.sparse", "BCOO")
    BCSR = _optional("jax.experimental.sparse", "BCSR")
    ClosedJaxpr = _optional("jax.extend.core", "ClosedJaxpr")
    Jaxpr = _optional("jax.extend.core", "Jaxpr")
    JaxprEqn = _optional("jax.extend.core", "JaxprEqn")
    Literal = _optional("jax.extend.core", "Literal")
    Primitive = _optional("jax.extend.core", "Primitive")
    Var = _optional("jax.extend.core", "Var")
    jaxpr_as_fun = _optional("jax.extend.core", "jaxpr_as_fun")

HAS_SPARSE = BCOO is not _Absent
"""Without it, sparse input is stored dense."""

buffer_callback = _optional("jax.experimental.buffer_callback", "buffer_callback", None)
"""Without it, the host's factorisation goes through `pure_callback`."""

_user_context = _optional("jax.extend.source_info_util", "user_context", None)

# Before JAX 0.8 the context manager was experimental.
enable_x64: Callable[..., contextlib.AbstractContextManager[None]] = (
    jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64  # pyright: ignore
)

Zero = ad.Zero
"""A tangent or a cotangent that is known to be zero."""
UndefinedPrimal = ad.UndefinedPrimal
"""An operand of a transposed function in which that is linear."""

LoweringContext = mlir.LoweringRuleContext
IrValue: TypeAlias = ir.Value
lower_fun = mlir.lower_fun

Rule: TypeAlias = Callable[..., object]
"""What JAX calls to transform a primitive. Each transform has its own signature."""


def has_primitives() -> bool:
    """Without them, a solve runs as plain XLA, in the type of its data."""
    return Primitive is not _Absent


def define_primitive(
    name: str,
    *,
    impl: Rule,
    abstract_eval: Rule,
    lowerings: Mapping[str | None, Rule],
    batch: Rule | None = None,
    jvp: Rule | None = None,
    transpose: Rule | None = None,
    dce: Rule | None = None,
) -> Primitive:
    """A primitive with several results, which may be bound only if `has_primitives()`.

    `abstract_eval` returns their types and the effects. `lowerings` has a rule for each
    platform, and under `None` one for all others.
    """
    if not has_primitives():
        return _Absent()  # pyright: ignore
    primitive = Primitive(name)
    primitive.multiple_results = True
    # The lowering opens any of JAX's high-level primitives in a jaxpr that it holds.
    primitive.is_high = lambda *_, **__: False  # pyright: ignore
    primitive.def_impl(impl)
    primitive.def_effectful_abstract_eval(abstract_eval)
    for platform, lowering in lowerings.items():
        mlir.register_lowering(primitive, lowering, platform=platform)  # pyright: ignore
    for table, rule in (
        (batching.primitive_batchers, batch),
        (ad.primitive_jvps, jvp),
        (ad.primitive_transposes, transpose),
        (partial_eval.dce_rules, dce),
    ):
        if rule is not None:
            table[primitive] = rule  # pyright: ignore
    return primitive


def bind_equation(equation: JaxprEqn, operands: Sequence[object]) -> list[jax.Array]:
    """The equation's results for these operands."""
    primitive = equation.primitive
    functions = ()
    parameters = primitive.get_bind_params(equation.params)
    # Before JAX 0.10, the functions among the parameters came apart.
    if isinstance(parameters, tuple):
        functions, parameters = parameters
    with equation.ctx.manager:
        results = primitive.bind(*functions, *operands, **parameters)
    return results if primitive.multiple_results else [results]


def with_int64_dimensions(context: LoweringContext) -> LoweringContext:
    """The context for a function that is traced with `jax_enable_x64` on.

    An export passes symbolic sizes and the platform to every function, as the default
    integer, which is then wider.
    """
    int64 = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
    sizes = [stablehlo.convert(int64, size) for size in context.dim_var_values]
    return context.replace(dim_var_values=sizes)


def is_on_one_device(context: LoweringContext) -> bool:
    """Whether each device runs its own copy of what is being lowered, whole."""
    axes = context.module_context.axis_context
    if isinstance(axes, mlir.SPMDAxisContext):
        return set(axes.manual_axes) >= set(axes.mesh.axis_names)
    return getattr(axes, "num_devices", 0) == 1


def source_of(equation: JaxprEqn) -> contextlib.AbstractContextManager[None]:
    """A context in which new equations have this one's place in the user's code."""
    if _user_context is None:
        return contextlib.nullcontext()
    return _user_context(equation.source_info.traceback)


def constant_of(array: object) -> np.ndarray | None:
    """The value of an array, or of a NumPy constant that a trace has wrapped."""
    # JAX 0.7 records `asarray` as a transfer.
    producer = getattr(array, "parent", None)
    if str(getattr(producer, "primitive", "")) == "device_put":
        sources = getattr(producer, "in_tracers", ())
        return constant_of(sources[0]) if len(sources) == 1 else None
    if type(array).__name__ == "DynamicJaxprTracer" and hasattr(array, "get_const"):
        array = array.get_const()  # pyright: ignore
    if array is None or isinstance(array, Tracer):
        return None
    # Other processes hold some of a global array.
    return np.asarray(array) if getattr(array, "is_fully_addressable", True) else None
