"""What a user is told of a mistake in a model: where it is, and what to do."""

import functools
import linecache
import os
from collections.abc import Iterable, Sequence
from importlib.util import find_spec

from ..backend.jaxprs import opened
from ..unstable import JaxprEqn

_LIBRARIES = ("gordax", "jax", "jaxlib", "equinox", "lineax", "jaxtyping", "numpy")
_LINEARIZE = "pass linearize=True, which expands the model at `variables`"
_STANDARD_WRAPPERS = tuple(
    os.path.join(os.path.dirname(os.__file__), name)
    for name in ("contextlib.py", "functools.py")
)
_PRODUCTS = "mul dot_general square integer_pow pow conv_general_dilated".split()
_ADVICE = {
    "abs": "Add a variable t with gordax.between(-t, a, t), and use t for |a|",
    **dict.fromkeys(
        ["max", "reduce_max", "min", "reduce_min", "select_n", "clamp"],
        "For a maximum, add a variable t with gordax.at_most(a, t) for each of its "
        "arguments a, and use t in its place; a minimum goes the other way",
    ),
    **dict.fromkeys(
        ["sqrt", "rsqrt", *_PRODUCTS],
        "For a norm or a convex quadratic, put (t, a) gordax.inside a SecondOrder cone, "
        "which says that ‖a‖ ≤ t",
    ),
    **dict.fromkeys(
        ["exp", "exp2", "expm1", "log", "log1p", "logistic"],
        "Put (a, 1, t) gordax.inside an Exponential cone, which says that exp(a) ≤ t",
    ),
    "div": "Multiply through by the denominator",
    "while": "Use lax.scan, or a lax.fori_loop with constant limits",
}
"""By the primitive at fault."""


def location(frames: Iterable[tuple[str, int]]) -> str:
    """The innermost of these frames that is the user's own, with its text."""
    for path, number in frames:
        if not _is_library(path):
            text = linecache.getline(path, number).strip()
            return f"{path}:{number}" + (f"\n    {text}" if text else "")
    return "an unknown line"


def not_polynomial(
    subject: str, degree: str, calls: Iterable[JaxprEqn], is_linearised: bool
) -> ValueError:
    """`calls` lead to the operation at fault, which comes last."""
    calls = list(calls)
    name = calls[-1].primitive.name
    called = _users_call(calls)
    line = location(_frames(called))
    operation = f"`{name}`"
    outer = _library_name(called)
    if outer and outer != name:
        operation = f"`{outer}` (through `{name}`)"
    if name in _PRODUCTS:
        operation += ", a product or a power,"
    return ValueError(
        f"{subject} is not {degree} in the variables: it applies {operation} to them "
        f"at {line}\n{_advice(name, degree, is_linearised)}"
    )


def _advice(primitive: str, degree: str, is_linearised: bool) -> str:
    advice = _ADVICE.get(primitive, "")
    if is_linearised:
        return f"linearize=True cannot expand that operation. {advice}"
    if degree == "quadratic" and primitive in _PRODUCTS:
        advice = "For a higher power, put a new variable gordax.inside a Power cone"
    return (
        f"{advice}. Or {_LINEARIZE}." if advice else f"To approximate it, {_LINEARIZE}."
    )


def short_name(calls: Sequence[JaxprEqn]) -> str:
    """Such as `scan@plant.py:12`, for the operation that comes last."""
    path = location(_frames(_users_call(calls))).partition("\n")[0]
    return f"{calls[-1].primitive.name}@{os.path.basename(path)}".replace(" ", "_")


def _users_call(calls: Sequence[JaxprEqn]) -> JaxprEqn:
    # JAX traces its own functions once, so the lines inside them may be another call's.
    return next((call for call in calls if _library_name(call)), calls[-1])


def _frames(call: JaxprEqn) -> Iterable[tuple[str, int]]:
    frames = getattr(call.source_info.traceback, "frames", ())
    return ((frame.file_name, frame.line_num) for frame in frames)


def _library_name(call: JaxprEqn) -> str:
    """The name of the library's function that the equation calls, if it is one."""
    callee = call.params.get("call_jaxpr", call.params.get("jaxpr"))
    if callee is None or call.primitive.name == "scan":
        return ""
    source = opened(callee).debug_info.func_src_info or ""
    name, _, path = source.partition(" at ")
    return name.lstrip("_") if path.startswith(_folders("jax")) else ""


def _is_library(path: str) -> bool:
    return path.startswith((*_folders(*_LIBRARIES), "<frozen", *_STANDARD_WRAPPERS))


@functools.cache
def _folders(*packages: str) -> tuple[str, ...]:
    specs = filter(None, map(find_spec, packages))
    return tuple(os.path.dirname(spec.origin or "") + os.sep for spec in specs)
