"""What a user is told of a mistake in a model: where it is, and what to do."""

import functools
import linecache
import os
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from typing import NamedTuple

from ..backend.jaxprs import opened
from ..unstable import JaxprEqn

_LIBRARIES = (
    "gordax",
    "jax",
    "jaxlib",
    "equinox",
    "lineax",
    "optax",
    "jaxtyping",
    "numpy",
)
_LINEARIZE = "pass linearize=True, which expands the model at `variables`"
_STANDARD_WRAPPERS = tuple(
    os.path.join(os.path.dirname(os.__file__), name)
    for name in ("contextlib.py", "functools.py")
)
_HINTS = {
    **dict.fromkeys(
        ["select_n", "gt", "ge", "lt", "le", "eq", "ne", "cond"],
        "A choice cannot depend on the variables. Write it with abs, maximum or minimum, or "
        "with optax.huber_loss",
    ),
    **dict.fromkeys(
        ["argmax", "argmin", "gather", "dynamic_slice"],
        "An index cannot depend on the variables. For the largest entries use max or top_k",
    ),
    **dict.fromkeys(
        ["lu", "cholesky", "custom_linear_solve", "triangular_solve"],
        "For a determinant use jnp.linalg.slogdet, and for xᵀP⁻¹x gordax.atoms.matrix_frac",
    ),
    "div": "A numerator must be data or a sum of squares. Or multiply by the denominator",
    "logistic": "For a cross-entropy use jax.nn.log_sigmoid or optax's losses",
    "pow": "An exponent must be one number that is not traced",
    "reduce_prod": "For the root of a product use gordax.atoms.geo_mean",
    "while": "Use lax.scan, or a lax.fori_loop with constant limits",
}
"""By the primitive at fault."""
_NEEDS_AFFINE = {
    "equal": "An equality must be affine. If a bound on one side will do, use gordax.at_most",
    "between": "gordax.between takes affine arguments. For one side, use gordax.at_most",
}


class Place(NamedTuple):
    """Where a term stands in a model."""

    subject: str
    goal: str
    """What that must be."""
    rule: str
    """What it demands of the term."""
    is_linearised: bool
    calls: Sequence[JaxprEqn] = ()
    """Those of the atom whose argument the term is, if any."""

    @staticmethod
    def of_cost(sense: int, is_linearised: bool) -> "Place":
        if sense > 0:
            rule = "A cost may add convex terms, and subtract concave ones"
            return Place("The cost", "convex", rule, is_linearised)
        rule = "What is maximised may add concave terms, and subtract convex ones"
        return Place("The objective", "concave", rule, is_linearised)

    @staticmethod
    def of_constraint(name: str, kind: str, is_linearised: bool) -> "Place":
        subject = f"Constraint {name!r}"
        if kind in ("at_most", "at_least"):
            rule = "The smaller side must be convex, and the larger side concave"
            return Place(subject, "convex", rule, is_linearised)
        rule = _NEEDS_AFFINE.get(kind, f"gordax.{kind} takes an affine argument")
        return Place(subject, "affine", rule, is_linearised)

    def inside(self, calls: Sequence[JaxprEqn]) -> "Place":
        return self._replace(calls=calls)


def location(frames: Iterable[tuple[str, int]]) -> str:
    """The innermost of these frames that is the user's own, with its text."""
    for path, number in frames:
        if not _is_library(path):
            text = linecache.getline(path, number).strip()
            return f"{path}:{number}" + (f"\n    {text}" if text else "")
    return "an unknown line"


def no_atom(place: Place, calls: Sequence[JaxprEqn]) -> str:
    """`calls` lead to the operation at fault, which comes last."""
    hint = _HINTS.get(calls[-1].primitive.name)
    if place.is_linearised:
        return _refusal(
            place, calls, "linearize=True cannot expand that operation", hint
        )
    if hint is None:
        return _refusal(place, calls, f"To approximate it, {_LINEARIZE}")
    return _refusal(place, calls, hint)


def not_affine(place: Place, calls: Sequence[JaxprEqn]) -> str:
    if place.calls:
        return _refusal(place, calls, f"{_outer(place)} needs an affine argument there")
    return _refusal(place, calls, place.rule, f"Or {_LINEARIZE}")


def wrong_sign(place: Place, calls: Sequence[JaxprEqn]) -> str:
    return _refusal(place, calls, f"That term curves the wrong way. {_rule(place)}")


def wrong_quadratic(place: Place, calls: Sequence[JaxprEqn]) -> str:
    hint = "For the root of a product use gordax.atoms.geo_mean"
    rule = f"That product is indefinite, or curves the wrong way. {_rule(place)}"
    return _refusal(place, calls, rule, hint if place.calls else None)


def wrong_product(place: Place, calls: Sequence[JaxprEqn]) -> str:
    return _refusal(
        place,
        calls,
        "Its result is multiplied by a term in the variables",
        "Only affine terms may be multiplied, but for x * log(x), and the square of a convex "
        "term that is never negative",
    )


def unknown_sign(place: Place, calls: Sequence[JaxprEqn]) -> str:
    rule = f"{_outer(place)} needs an affine argument, or a convex one that is never negative"
    return _refusal(
        place, calls, rule, "For the positive part, apply jax.nn.relu first"
    )


def negative_weight(place: Place, calls: Sequence[JaxprEqn]) -> str:
    return _for_these_data(
        place, f"a weight of {_operation(calls)} has the wrong sign", calls
    )


def not_semidefinite(place: Place) -> str:
    cause = "has a negative weight, or a matrix that is not positive semidefinite"
    return _for_these_data(place, f"{_operation(place.calls)} {cause}", place.calls)


def odd_power(place: Place) -> str:
    return _refusal(
        place,
        place.calls,
        "An odd power is concave below zero",
        "Apply it to abs or relu, or give its variables a constant lower bound of zero",
    )


def not_symmetric(place: Place) -> str:
    hint = "For a symmetric variable use gordax.Symmetric, or else pass (M + M.T) / 2"
    return _refusal(place, place.calls, "Its matrix is not symmetric", hint)


def short_name(calls: Sequence[JaxprEqn], is_atom: bool) -> str:
    """Such as `scan@plant.py:12`. An atom is named for the function that the user called."""
    path, _, _ = _line(calls).partition("\n")
    name = (is_atom and library_name(_users_call(calls))) or calls[-1].primitive.name
    return f"{name}@{os.path.basename(path)}".replace(" ", "_")


def _refusal(place: Place, calls: Sequence[JaxprEqn], *sentences: str | None) -> str:
    advice = " ".join(f"{sentence}." for sentence in sentences if sentence)
    return (
        f"{place.subject} is not {place.goal} in the variables: it applies "
        f"{_operation(calls)} to them at {_line(calls)}\n{advice}"
    )


def _for_these_data(place: Place, cause: str, calls: Sequence[JaxprEqn]) -> str:
    return f"{place.subject} is not {place.goal} for these data: {cause}, at {_line(calls)}\n"


def _rule(place: Place) -> str:
    if not place.calls:
        return place.rule
    return (
        f"It is inside {_outer(place)}. A convex function may increase in convex terms and "
        "decrease in concave ones, and a concave function the other way round"
    )


def _outer(place: Place) -> str:
    path, _, _ = _line(place.calls).partition("\n")
    return f"{_operation(place.calls)} ({os.path.basename(path)})"


def _operation(calls: Sequence[JaxprEqn]) -> str:
    name = calls[-1].primitive.name
    outer = library_name(_users_call(calls))
    return f"`{outer}` (through `{name}`)" if outer and outer != name else f"`{name}`"


def _line(calls: Sequence[JaxprEqn]) -> str:
    return location(_frames(_users_call(calls)))


def _users_call(calls: Sequence[JaxprEqn]) -> JaxprEqn:
    # JAX traces its own functions once, so the lines inside them may be another call's.
    return next((call for call in calls if library_name(call)), calls[-1])


def _frames(call: JaxprEqn) -> Iterable[tuple[str, int]]:
    frames = getattr(call.source_info.traceback, "frames", ())
    return ((frame.file_name, frame.line_num) for frame in frames)


def library_name(call: JaxprEqn) -> str:
    """The name of the library's function that the equation calls, if it is one."""
    callee = call.params.get("call_jaxpr", call.params.get("jaxpr"))
    if callee is None or call.primitive.name == "scan":
        return ""
    source = opened(callee).debug_info.func_src_info or ""
    name, _, path = source.partition(" at ")
    return name.lstrip("_") if path.startswith(_folders("jax", "gordax")) else ""


def _is_library(path: str) -> bool:
    return path.startswith((*_folders(*_LIBRARIES), "<frozen", *_STANDARD_WRAPPERS))


@functools.cache
def _folders(*packages: str) -> tuple[str, ...]:
    specs = filter(None, map(find_spec, packages))
    return tuple(os.path.dirname(spec.origin or "") + os.sep for spec in specs)
