"""Walk a jaxpr, and give each of its values a term."""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ...backend import jaxprs
from ...backend.flat import merged, selected, unselected
from ...backend.jaxprs import AnyJaxpr, Atom, Environment, callee_of
from ...shapes import Indices
from ...unstable import JaxprEqn, Literal, source_of
from . import composites, lifting, rules
from .columns import Columns
from .constants import constants
from .moves import MOVES
from .products import PRODUCTS
from .residuals import in_residuals
from .scan import scanned
from .terms import Origin, Term, pooled
from .values import is_constant

_MAX_OPENED_EQUATIONS = 24
"""A jitted function of data with at most this many equations, such as `jnp.diag`, is opened
to find the zeros of its result."""


class Source(NamedTuple):
    """The equation that computed a term. A call is one only if it was not opened."""

    equation: JaxprEqn
    operands: list[Term]
    results: list[Term]

    @property
    def name(self) -> str:
        return self.equation.primitive.name


class Interpreter:
    """It knows polynomials. A subclass may `recognise` other functions."""

    def __init__(self, variables: int, lifts: bool):
        self.columns = Columns(variables, lifts)
        self.marks_stop_gradient = False
        """Whether `stop_gradient` counts as nonlinear, since a Taylor expansion heeds it."""
        self.sources: dict[int, Source] = {}
        """By the `id` of each term, which its source keeps alive."""

    def run(self, program: AnyJaxpr, arguments: Sequence[Term]) -> list[Term]:
        return self.environment(program, arguments).read(jaxprs.opened(program).outvars)

    def environment(
        self, program: AnyJaxpr, arguments: Sequence[Term]
    ) -> Environment[Term]:
        """The term of each value that the program's results depend on."""
        terms = Environment(program, arguments, Term.of)
        outputs = jaxprs.opened(program).outvars
        equations = jaxprs.live_equations(program)
        atoms_read = [*(v for equation in equations for v in equation.invars), *outputs]
        read_counts = collections.Counter(jaxprs.variables_among(atoms_read))
        # What is written twice must be one term, if a square is to be recognised.
        applications: dict[Hashable, Source] = {}
        for equation in equations:
            self.columns.calls.append(equation)
            self._lift_filling_operands(equation, terms)
            operands = terms.read(equation.invars)
            key = _key(equation, operands)
            if key not in applications:
                counts = [read_counts[variable] for variable in equation.outvars]
                with np.errstate(all="ignore"):
                    results = self._expanded(equation, operands, counts)
                source = Source(equation, operands, results)
                applications[key] = source
                for term in results:
                    if not any(term is operand for operand in operands):
                        self.sources.setdefault(id(term), source)
            self.columns.calls.pop()
            terms.write(equation.outvars, applications[key].results)
        return terms

    def expand(self, function: Callable[..., Array], *arguments: Term) -> Term:
        """A JAX function of terms."""
        types = [jax.ShapeDtypeStruct(term.shape, term.dtype) for term in arguments]
        with source_of(self.columns.calls[-1]):
            program = jax.make_jaxpr(function)(*types)
        (result,) = self.run(program, arguments)
        return result

    def source(self, term: Term) -> Source | None:
        return self.sources.get(id(term))

    def recognise(self, equation: JaxprEqn, operands: list[Term]) -> list[Term] | None:
        """The results of an equation that reads the variables, if it has a rule of its
        own."""
        return None

    def _lift_filling_operands(
        self, equation: JaxprEqn, terms: Environment[Term]
    ) -> None:
        """An operand that the equation would copy many times becomes a variable, for good."""
        for k, atom in enumerate(equation.invars):
            if not isinstance(atom, Literal) and lifting.would_fill(
                equation, k, terms[atom]
            ):
                terms.write([atom], [self._lifted(terms[atom])])

    def _expanded(
        self, equation: JaxprEqn, operands: list[Term], read_counts: list[int]
    ) -> list[Term]:
        """The results, which remember where they came from. Deep ones become variables."""
        if not any(term.varies for term in operands) or _has_body(equation):
            results = self.apply(equation, operands)
        elif lifting.is_recurrence(equation, operands[0]) and self._may_lift(
            operands[0]
        ):
            results = [
                lifting.running_sum(self.columns, operands[0], **equation.params)
            ]
        else:
            results = _with_origins(self.apply(equation, operands), equation, operands)
        return [
            self._lifted(term) if lifting.is_deep(term, count) else term
            for term, count in zip(results, read_counts, strict=True)
        ]

    def _may_lift(self, term: Term) -> bool:
        return self.columns.lifts and self.columns.is_affine(term.coefficients)

    def _lifted(self, term: Term) -> Term:
        return self.columns.defined(term) if self._may_lift(term) else term

    def apply(self, equation: JaxprEqn, terms: list[Term]) -> list[Term]:
        name = equation.primitive.name
        has_variables = any(term.linear is not None for term in terms)
        if name == "pvary":  # Each equation gives its operands their types again.
            return terms
        varies = any(term.varies for term in terms)
        if varies and (recognised := self.recognise(equation, terms)) is not None:
            return recognised
        callee = callee_of(equation)
        if callee is not None:
            is_small = name == "jit" and len(callee.eqns) <= _MAX_OPENED_EQUATIONS
            if has_variables or is_small:
                return self.run(callee, terms)
        if has_variables and name in composites.DEFINITIONS:
            return self.run(composites.written_out(equation), terms)
        if name in MOVES and (moved := _moved(equation, terms)) is not None:
            return moved
        if name == "bcoo_transpose" and terms[1].shape[1:] == (2,):
            # Its indices stay constants, whatever the values are.
            indices = terms[1].constant[:, np.array(equation.params["permutation"])]
            return [terms[0], Term(indices)]
        if not has_variables:
            return constants(equation, terms)
        return self._applied_to_variables(equation, terms)

    def _applied_to_variables(
        self, equation: JaxprEqn, terms: list[Term]
    ) -> list[Term]:
        name = equation.primitive.name
        first = terms[0]
        if name == "stop_gradient" and self.marks_stop_gradient:
            return [Term(first.constant, self.columns.opaque(first.varying))]
        if name == "scan":
            return scanned(self.run, self.columns, equation, terms)
        if name == "cond" and not first.varies:
            return self._branched(equation.params["branches"], first, terms[1:])

        terms = self._in_residuals(equation, terms)
        linear_parts = rules.coefficients(self.columns, equation, terms)
        pairs = zip(constants(equation, terms), linear_parts, strict=True)
        return [term._replace(linear=linear) for term, linear in pairs]

    def _in_residuals(self, equation: JaxprEqn, terms: list[Term]) -> list[Term]:
        """The operands, with the two factors of a product in terms of their residual."""
        factors = functools.partial(in_residuals, self.apply, self.columns)
        if rules.exponent(equation, terms) == 2:
            base, _ = factors(terms[0], terms[0])
            return [base, *terms[1:]]
        if equation.primitive.name == "mul" or equation.primitive.name in PRODUCTS:
            left, right = factors(terms[0], terms[-1])
            return [left, *terms[1:-1], right]
        return terms

    def _branched(
        self, branches: Sequence[AnyJaxpr], index: Term, operands: Sequence[Term]
    ) -> list[Term]:
        if is_constant(index.constant):
            taken = int(np.clip(index.constant, 0, len(branches) - 1))
            return self.run(branches[taken], operands)
        outcomes = [self.run(branch, operands) for branch in branches]
        results = []
        for cases in zip(*outcomes, strict=True):
            constant = jax.lax.select_n(index.constant, *(v.constant for v in cases))
            has_variables = any(case.linear is not None for case in cases)
            linear = rules.selected(index, *cases) if has_variables else None
            results.append(Term(constant, linear))
        return results


def _with_origins(
    results: Sequence[Term], equation: JaxprEqn, operands: Sequence[Term]
) -> list[Term]:
    """The results with their depth; and their origin, if one term alone varies."""
    parent, *others = (term for term in operands if term.varies)
    has_one_parent = all(term is parent for term in others)
    depth = lifting.depth_after(equation, operands)
    return [
        term._replace(
            origin=Origin(parent, equation, operands, k) if has_one_parent else None,
            depth=depth,
        )
        for k, term in enumerate(results)
    ]


def _has_body(equation: JaxprEqn) -> bool:
    """Whether the equation's results are those of other equations, or its own operands."""
    name = equation.primitive.name
    return callee_of(equation) is not None or name in ("scan", "cond", "pvary")


def _key(equation: JaxprEqn, operands: Sequence[Term]) -> Hashable:
    """Equations with the same key have the same results."""
    if equation.effects:
        return id(equation)

    def identity(atom: Atom, term: Term) -> Hashable:
        if isinstance(atom, Literal) and is_constant(term.constant):
            return atom.aval, np.asarray(term.constant).tobytes()
        return id(term)

    identities = tuple(map(identity, equation.invars, operands))
    return equation.primitive, identities, tuple(equation.params.items())


def _moved(equation: JaxprEqn, terms: Sequence[Term]) -> list[Term] | None:
    """The results of a move, unless its indices are traced or there is nothing to track."""
    move = MOVES[equation.primitive.name]
    index_operands = range(len(terms))[move.index_operands]
    is_index = [k in index_operands for k in range(len(terms))]
    indices = selected(terms, is_index)
    data = unselected(terms, is_index)
    if any(term.varies or not is_constant(term.constant) for term in indices):
        return None
    if all(term.is_plain or not term.size for term in data):
        return constants(equation, terms)

    pool, places = pooled(data)
    operands = merged([term.constant for term in indices], places, is_index)
    moved = move.function(*operands, **equation.params)
    if moved is None:
        return None
    sources = [np.asarray(v) for v in (moved if isinstance(moved, list) else [moved])]
    results = _moved_constants(equation, terms, data, sources)
    if all(term.linear is None for term in data):
        return results
    pairs = zip(results, sources, strict=True)
    return [term._replace(linear=pool.take(source)) for term, source in pairs]


def _moved_constants(
    equation: JaxprEqn,
    terms: Sequence[Term],
    data: Sequence[Term],
    sources: Sequence[Indices],
) -> list[Term]:
    """A move's results without their linear parts. `sources` number the entries of `data`."""
    has_fill = any((source < 0).any() for source in sources)
    if is_constant(*(term.constant for term in data)) and not has_fill:
        entries = np.concatenate([np.ravel(term.constant) for term in data])
        pairs = zip(sources, jaxprs.types_of(equation.outvars), strict=True)
        return [Term.of(entries[source], aval) for source, aval in pairs]
    # The last entry is for the source −1, which a gather may fill with NaN.
    nonzero = np.concatenate([*(np.ravel(term.nonzero) for term in data), [True]])
    return constants(
        equation, terms, [np.asarray(nonzero[source]) for source in sources]
    )
