"""Walk a jaxpr, and give each of its values a term."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ....unstable import JaxprEqn, Literal
from . import rules
from .constants import callee_of, constants
from .moves import MOVES
from .products import elementwise
from .scan import scanned
from .terms import Columns, Term, pooled
from .values import is_constant, module_of

_SMALL = 24
"""A jitted function of data with at most this many equations, such as `jnp.diag`, is opened
to find the zeros of its result."""


class Interpreter:
    def __init__(self, variables: int):
        self.columns = Columns(variables)
        self.marks_stop_gradient = False
        """Whether `stop_gradient` counts as nonlinear, since a Taylor expansion heeds it."""

    def run(self, program: Any, arguments: Sequence[Term]) -> list[Term]:
        jaxpr = getattr(program, "jaxpr", program)
        terms = dict(zip(jaxpr.invars, arguments, strict=True))
        consts = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True)
        terms |= {name: Term.of(value, name.aval) for name, value in consts}

        def read(name: Any) -> Term:
            is_literal = isinstance(name, Literal)
            return Term.of(name.val, name.aval) if is_literal else terms[name]

        for equation in _needed(jaxpr):
            self.columns.calls.append(equation)
            with np.errstate(all="ignore"):
                results = self._applied(equation, list(map(read, equation.invars)))
            self.columns.calls.pop()
            terms.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _applied(self, equation: JaxprEqn, terms: list[Term]) -> list[Term]:
        name, given = equation.primitive.name, equation.params
        varies = any(term.linear is not None for term in terms)
        if name == "pvary":  # Each equation gives its operands their types again.
            return terms
        if (callee := callee_of(equation)) is not None:
            if varies or (name == "jit" and len(callee.eqns) <= _SMALL):
                return self.run(callee, terms)
        if name in MOVES and (moved := _moved(equation, terms)) is not None:
            return moved
        if name == "bcoo_transpose" and len(terms[1].shape) == terms[1].shape[1] == 2:
            # Its indices stay constants, whatever the values are.
            indices = terms[1].constant[:, np.array(given["permutation"])]
            return [terms[0], Term(indices)]
        if not varies:
            return constants(equation, terms)
        if name == "stop_gradient" and self.marks_stop_gradient:
            linear = self.columns.unknown(terms[0].varying)
            return [Term(terms[0].constant, linear)]
        if name == "scan":
            return scanned(self.run, self.columns, equation, terms)
        if name == "cond" and not terms[0].varies:
            return self._branched(given["branches"], *terms)
        if terms[0].squared is not None and rules.exponent(equation, terms) == 2:
            return [terms[0].squared()]
        linear = rules.coefficients(self.columns, equation, terms)
        squared = dict(sqrt=lambda: terms[0], abs=lambda: self._magnitude(terms[0]))
        return [
            term._replace(linear=own, squared=squared.get(name))
            for term, own in zip(constants(equation, terms), linear, strict=True)
        ]

    def _branched(self, branches: Any, which: Term, *terms: Term) -> list[Term]:
        if is_constant(which.constant):
            return self.run(
                branches[np.clip(which.constant, 0, len(branches) - 1)], terms
            )
        results = []
        for cases in zip(
            *(self.run(branch, terms) for branch in branches), strict=True
        ):
            constant = jax.lax.select_n(which.constant, *(v.constant for v in cases))
            varies = any(case.linear is not None for case in cases)
            results.append(
                Term(constant, rules.selected(which, *cases) if varies else None)
            )
        return results

    def _magnitude(self, x: Term) -> Term:
        """`|x|²`."""
        conj = module_of(x.constant).conj(x.constant)
        other = x._replace(
            constant=conj, linear=x.coefficients.mapped(lambda v: v.conj())
        )
        linear = elementwise(self.columns, x, other).mapped(lambda v: v.real)
        return Term(module_of(conj).asarray((x.constant * conj).real), linear)


def _needed(jaxpr: Any) -> list[JaxprEqn]:
    """The equations that a result or an effect depends on."""
    needed, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def _moved(equation: JaxprEqn, terms: Sequence[Term]) -> list[Term] | None:
    """The results of a move, unless its indices are traced or there is nothing to track."""
    move = MOVES[equation.primitive.name]
    indices = range(len(terms))[move.indices]
    data = [term for k, term in enumerate(terms) if k not in indices]
    if any(terms[k].varies or not is_constant(terms[k].constant) for k in indices):
        return None
    if all(term.is_plain or not term.size for term in data):
        return constants(equation, terms)
    pool, places = pooled(data)
    own = iter(places)
    operands = (v.constant if k in indices else next(own) for k, v in enumerate(terms))
    if (sources := move.function(*operands, **equation.params)) is None:
        return None
    sources = list(map(np.asarray, sources if isinstance(sources, list) else [sources]))

    @functools.cache
    def flat(name: str) -> np.ndarray:
        return np.concatenate([np.ravel(getattr(term, name)) for term in data])

    if is_constant(*(v.constant for v in data)) and all(
        (v >= 0).all() for v in sources
    ):
        pairs = zip(sources, equation.outvars, strict=True)
        results = [Term.of(flat("constant")[source], v.aval) for source, v in pairs]
    else:
        nonzero = np.append(flat("nonzero"), True)  # A gather may fill with NaN.
        results = constants(equation, terms, [np.asarray(nonzero[v]) for v in sources])
    if all(term.linear is None for term in data):
        return results
    pairs = zip(results, sources, strict=True)
    return [term._replace(linear=pool.take(source)) for term, source in pairs]
