"""Whether a term was computed by a given elementwise function, and of what.

The function is traced, so its pattern is that of the libraries' present versions. Calls,
broadcasts and transposes are seen through on both sides, since `vmap` adds its own.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from ...backend.jaxprs import AnyJaxpr, Environment, callee_of, types_of
from ...shapes import Indices
from ...unstable import JaxprEqn
from ..messages import library_name
from ..polynomial import Interpreter, Term
from ..polynomial.moves import MOVES
from ..polynomial.values import is_constant

_REARRANGEMENTS = ("broadcast_in_dim", "transpose")
_COPIES = ("convert_element_type", "copy", "pvary")


class Argument(NamedTuple):
    position: int


class Number(NamedTuple):
    value: ArrayLike


class Step(NamedTuple):
    name: str
    """Of a primitive, or of a library's function."""
    operands: "Sequence[Pattern]"
    exponent: int | None = None
    body: "Pattern | None" = None
    """What that function computes. A call of data is not opened, and matches by its name."""


Pattern = Argument | Number | Step


def pattern_of(
    function: Callable[..., jax.Array], arguments: int, dtype: np.dtype
) -> Step:
    vector = jax.ShapeDtypeStruct((2,), dtype)
    program = jax.make_jaxpr(function)(*[vector] * arguments)
    (pattern,) = _patterns(program, list(map(Argument, range(arguments))))
    assert isinstance(pattern, Step)
    while isinstance(pattern.body, Step):
        pattern = pattern.body
    return pattern


def _patterns(program: AnyJaxpr, operands: Sequence[Pattern]) -> list[Pattern]:
    def apply(equation: JaxprEqn, operands: list[Pattern]) -> list[Pattern]:
        name = equation.primitive.name
        if (callee := callee_of(equation)) is not None:
            bodies = _patterns(callee, operands)
            if len(bodies) > 1:
                return bodies
            return [Step(library_name(equation), operands, body=bodies[0])]
        if name in (*_REARRANGEMENTS, *_COPIES):
            return operands
        return [Step(name, operands, equation.params.get("y"))]

    return Environment[Pattern](program, operands, lambda value, _: Number(value)).run(
        apply
    )


class _View(NamedTuple):
    """The entries of a term that each entry of the result was computed from."""

    term: Term
    places: Indices


def arguments_if_matched(
    reader: Interpreter, pattern: Step, equation: JaxprEqn, operands: Sequence[Term]
) -> list[Term] | None:
    """The arguments for which the pattern's function gives the equation's result. Each has
    that result's shape, and equal ones are one term."""
    (aval,) = types_of(equation.outvars)
    match = _Match(reader)
    places = np.arange(aval.size).reshape(aval.shape)
    if not match.of_equation(pattern, equation, operands, places):
        return None
    views = [match.arguments[k] for k in range(len(match.arguments))]
    terms: list[Term] = []
    for view in views:
        earlier = (t for t, v in zip(terms, views, strict=False) if _is_same(v, view))
        terms.append(next(earlier, None) or _viewed(view))
    return terms


class _Match:
    def __init__(self, reader: Interpreter):
        self._reader = reader
        self.arguments: dict[int, _View] = {}

    def of_equation(
        self, step: Step, equation: JaxprEqn, operands: Sequence[Term], places: Indices
    ) -> bool:
        is_call = callee_of(equation) is not None
        name = library_name(equation) if is_call else equation.primitive.name
        if name != step.name or is_call != (step.body is not None):
            return False
        if (
            len(operands) != len(step.operands)
            or equation.params.get("y") != step.exponent
        ):
            return False
        shape = types_of(equation.outvars)[0].shape
        for pattern, operand in zip(step.operands, operands, strict=True):
            if operand.shape and len(operand.shape) != len(shape):
                return False
            read = np.broadcast_to(operand.places, shape).ravel()[places]
            if not self._of_term(pattern, _View(operand, np.asarray(read))):
                return False
        return True

    def _of_term(self, pattern: Pattern, view: _View) -> bool:
        if isinstance(pattern, Number):
            return _is_number(view.term, pattern.value)
        if isinstance(pattern, Argument):
            view = self._underlying(view)
            return _is_same(self.arguments.setdefault(pattern.position, view), view)
        term, places = self._underlying(view)
        source = self._reader.source(term)
        is_unopened = source is not None and callee_of(source.equation) is not None
        if pattern.body is not None and not is_unopened:
            return self._of_term(pattern.body, view)
        return source is not None and self.of_equation(
            pattern, source.equation, source.operands, places
        )

    def _underlying(self, view: _View) -> _View:
        """The same entries, in the term that they were only copied from."""
        while (source := self._reader.source(view.term)) is not None:
            if source.name not in (*_REARRANGEMENTS, *_COPIES):
                break
            (operand,) = source.operands
            if operand.dtype.kind != view.term.dtype.kind:
                break
            places = view.places
            if source.name in _REARRANGEMENTS:
                moved = MOVES[source.name].function(
                    operand.places, **source.equation.params
                )
                places = np.asarray(np.asarray(moved).ravel()[places])
            view = _View(operand, places)
        return view


def _is_number(term: Term, value: ArrayLike) -> bool:
    if term.varies or not is_constant(term.constant):
        return False
    expected = np.full(term.shape, value, term.dtype)
    return np.array_equal(term.constant, expected, equal_nan=True)


def _is_same(a: _View, b: _View) -> bool:
    if a.term is b.term:
        return np.array_equal(a.places, b.places)
    # Each use of a literal is a term of its own.
    is_literal = a.term.size == 1 and is_constant(a.term.constant) and not a.term.varies
    return is_literal and _is_number(b.term, a.term.constant.ravel()[0])


def _viewed(view: _View) -> Term:
    is_whole = np.array_equal(view.places, view.term.places)
    return view.term if is_whole else view.term.take(view.places)
