"""Walk a jaxpr, and give each of its values a term."""

import collections
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from ...unstable import JaxprEqn, Literal
from . import composites, lifting, rules
from .constants import callee_of, constants
from .moves import MOVES
from .products import PRODUCTS, elementwise
from .residuals import in_residuals
from .scan import scanned
from .terms import Columns, Origin, Term, pooled
from .values import is_constant, module_of

_SMALL = 24
"""A jitted function of data with at most this many equations, such as `jnp.diag`, is opened
to find the zeros of its result."""


class Interpreter:
    def __init__(self, variables: int, lifts: bool):
        self.columns = Columns(variables, lifts)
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

        equations = _needed(jaxpr)
        reads = collections.Counter(id(v) for e in equations for v in e.invars)
        reads.update(map(id, jaxpr.outvars))
        # What is written twice must be one term, if a square is to be recognised.
        known: dict[Hashable, tuple[list[Term], list[Term]]] = {}
        for equation in equations:
            self.columns.calls.append(equation)
            for k, name in enumerate(equation.invars):
                if not isinstance(name, Literal) and lifting.would_fill(
                    equation, k, terms[name]
                ):
                    terms[name] = self._lifted(terms[name])
            operands = list(map(read, equation.invars))
            key = _key(equation, operands)
            if key not in known:
                counts = [reads[id(name)] for name in equation.outvars]
                with np.errstate(all="ignore"):
                    known[key] = operands, self._expanded(equation, operands, counts)
            self.columns.calls.pop()
            terms.update(zip(equation.outvars, known[key][1], strict=True))
        return list(map(read, jaxpr.outvars))

    def _expanded(
        self, equation: JaxprEqn, operands: list[Term], reads: list[int]
    ) -> list[Term]:
        """The results, which remember where they came from. Deep ones become variables."""
        varying = list({id(term): term for term in operands if term.varies}.values())
        if not varying or _has_body(equation):
            results = self._applied(equation, operands)
        elif lifting.is_recurrence(equation, operands[0]) and self._may_lift(
            operands[0]
        ):
            results = [
                lifting.running_sum(self.columns, operands[0], **equation.params)
            ]
        else:
            depth = lifting.depth_after(equation, operands)
            results = [
                term._replace(
                    origin=None
                    if varying[1:]
                    else Origin(varying[0], equation, operands, k),
                    depth=depth,
                )
                for k, term in enumerate(self._applied(equation, operands))
            ]
        return [
            self._lifted(term) if lifting.is_deep(term, count) else term
            for term, count in zip(results, reads, strict=True)
        ]

    def _may_lift(self, term: Term) -> bool:
        return self.columns.lifts and self.columns.is_affine(term.coefficients)

    def _lifted(self, term: Term) -> Term:
        return self.columns.defined(term) if self._may_lift(term) else term

    def _applied(self, equation: JaxprEqn, terms: list[Term]) -> list[Term]:
        name = equation.primitive.name
        given = equation.params
        varies = any(term.linear is not None for term in terms)
        if name == "pvary":  # Each equation gives its operands their types again.
            return terms
        if (callee := callee_of(equation)) is not None:
            if varies or (name == "jit" and len(callee.eqns) <= _SMALL):
                return self.run(callee, terms)
        if varies and name in composites.DEFINITIONS:
            return self.run(composites.written_out(equation), terms)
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
        terms = self._in_residuals(equation, terms)
        linear = rules.coefficients(self.columns, equation, terms)
        squared = dict(sqrt=lambda: terms[0], abs=lambda: self._magnitude(terms[0]))
        return [
            term._replace(linear=own, squared=squared.get(name))
            for term, own in zip(constants(equation, terms), linear, strict=True)
        ]

    def _in_residuals(self, equation: JaxprEqn, terms: list[Term]) -> list[Term]:
        """The operands, with the two factors of a product in terms of their residual."""
        factors = functools.partial(in_residuals, self._applied, self.columns)
        if rules.exponent(equation, terms) == 2:
            return [factors(terms[0], terms[0])[0], *terms[1:]]
        if equation.primitive.name == "mul" or equation.primitive.name in PRODUCTS:
            left, right = factors(terms[0], terms[-1])
            return [left, *terms[1:-1], right]
        return terms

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
        x, _ = in_residuals(self._applied, self.columns, x, x)
        conj = module_of(x.constant).conj(x.constant)
        other = x._replace(
            constant=conj, linear=x.coefficients.mapped(lambda v: v.conj())
        )
        linear = elementwise(self.columns, x, other).mapped(lambda v: v.real)
        return Term(module_of(conj).asarray((x.constant * conj).real), linear)


def _needed(jaxpr: Any) -> list[JaxprEqn]:
    """The equations that a result or an effect depends on."""
    needed = set(map(id, jaxpr.outvars))
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def _has_body(equation: JaxprEqn) -> bool:
    """Whether the equation's results are those of other equations, or its own operands."""
    name = equation.primitive.name
    return callee_of(equation) is not None or name in ("scan", "cond", "pvary")


def _key(equation: JaxprEqn, operands: Sequence[Term]) -> Hashable:
    """Equations with the same key have the same results."""
    if equation.effects:
        return id(equation)

    def identity(name: Any, term: Term) -> Hashable:
        if isinstance(name, Literal) and is_constant(term.constant):
            return name.aval, term.constant.tobytes()
        return id(term)

    identities = tuple(map(identity, equation.invars, operands))
    return equation.primitive, identities, tuple(equation.params.items())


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
