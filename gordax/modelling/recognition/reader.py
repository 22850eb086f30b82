"""The interpreter that knows the atoms."""

from collections.abc import Callable

from ...backend.jaxprs import callee_of, types_of
from ...unstable import JaxprEqn
from ..messages import library_name
from ..polynomial import Interpreter, Term
from ..polynomial.rules import ELEMENTWISE
from . import exponentials, idioms, piecewise, powers, spectra

_Rule = Callable[[Interpreter, JaxprEqn, list[Term]], Term | list[Term] | None]

_RULES: dict[str, _Rule] = {
    "abs": piecewise.absolute,
    "clamp": piecewise.clamp,
    "max": piecewise.maximum,
    "min": piecewise.minimum,
    "reduce_max": piecewise.reduce_max,
    "reduce_min": piecewise.reduce_min,
    "sort": piecewise.sort,
    "top_k": piecewise.top_k,
    "div": powers.quotient,
    "integer_pow": powers.power,
    "pow": powers.power,
    "rsqrt": powers.power,
    "sqrt": powers.power,
    "square": powers.power,
    "dot_general": exponentials.inner_product,
    "exp": exponentials.exp,
    "log": exponentials.log,
    "mul": exponentials.product,
    "eigh": spectra.eigh,
    "svd": spectra.svd,
}
"""By the primitive. A rule returns `None` for a case that it does not know."""
_CALLS = {
    "slogdet": spectra.slogdet,
    "log_det": spectra.log_det,
    "matrix_frac": spectra.matrix_frac,
}
"""By the name of a library's function."""


class Reader(Interpreter):
    def __init__(self, variables: int, lifts: bool):
        super().__init__(variables, lifts)
        self._idioms = idioms.Idioms(self)

    def recognise(self, equation: JaxprEqn, operands: list[Term]) -> list[Term] | None:
        if (callee := callee_of(equation)) is not None:
            rule = _CALLS.get(library_name(equation))
            return None if rule is None else rule(self, callee, operands)
        name = equation.primitive.name
        if name in ELEMENTWISE:
            if (idiom := self._idioms.match(equation, operands)) is not None:
                return [idiom]
        if name not in _RULES:
            return None
        results = _RULES[name](self, equation, operands)
        if not isinstance(results, Term):
            return results
        (aval,) = types_of(equation.outvars)
        return [results.reshape(aval.shape)]
