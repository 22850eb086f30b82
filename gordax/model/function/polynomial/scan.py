"""A scan, expanded once for all its steps.

Each step's carry gets columns of its own, so that the body can be vmapped over the steps.
Those columns then satisfy `C = MC + N`, where `M` leads from each step to the one before.
So `C = (I + M)(I + M²)(I + M⁴)⋯N`, which takes a number of products that is logarithmic
in the length. They are formed only for the rows that something reads.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ....backend.sharding import typed_like
from ....trees import at_once_if
from ....unstable import JaxprEqn, Literal
from .coefficients import Coefficients
from .constants import callee_of
from .terms import Columns, Term
from .values import is_constant

Run = Callable[[Any, Sequence[Term]], list[Term]]


def scanned(
    run: Run, columns: Columns, equation: JaxprEqn, terms: Sequence[Term]
) -> list[Term]:
    body, length = equation.params["jaxpr"], equation.params["length"]
    order = np.arange(length)[:: -1 if equation.params["reverse"] else 1]
    first = _carry(equation)
    fixed, rows, carried = (
        slice(first.start),
        terms[first.stop :],
        first.stop - first.start,
    )
    history, last = _carries(equation, terms, first)

    varying = _spread(body.jaxpr, [term.varies for term in terms], first)[first]
    start, known = columns.count, len(columns.nonlinear)
    carries = [
        term._replace(linear=columns.fresh(term.size)) if varies else term
        for term, varies in zip(history, varying, strict=True)
    ]
    stop, given = columns.count, [*terms[fixed], *carries, *rows]
    axes = (None,) * fixed.stop + (0,) * (len(terms) - fixed.stop)
    steps = jax.vmap(functools.partial(_step, body), axes, axis_size=length)
    types = (jax.ShapeDtypeStruct(v.shape, v.constant.dtype) for v in given)
    results = run(jax.make_jaxpr(steps)(*types), given)

    definitions = []
    for k in np.flatnonzero(varying).tolist():
        initial, later = terms[first][k], results[k]
        both = Coefficients.stacked([initial.coefficients, later.coefficients])
        places = np.arange(both.height).reshape(length + 1, initial.size)
        chain = places[np.r_[0, order + 1]]
        definitions.append(both.take(chain[:-1][order]))
        last[k] = last[k]._replace(linear=both.take(chain[-1]))
    results = last + results[carried:]
    if not definitions:
        return results

    substituted = _substitution(Coefficients.stacked(definitions), start, stop)
    for k, made in enumerate(columns.nonlinear[known:], known):
        if made.factors is not None:
            columns.nonlinear[k] = made._replace(
                factors=tuple(map(substituted, made.factors))
            )
    return [
        Term(v.constant, v.linear and substituted(v.linear), v.support) for v in results
    ]


def _carry(equation: JaxprEqn) -> slice:
    """Which operands are carried. What is not stacked has one shape inside and outside."""
    body = equation.params["jaxpr"].jaxpr
    count = _unstacked(equation.invars, body.invars)
    return slice(count - _unstacked(equation.outvars, body.outvars), count)


def _unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))


def _step(body: Any, *operands: Any) -> list[Any]:
    # The types of a `shard_map` would differ from those that the body was traced with.
    operands = tuple(map(typed_like, operands, body.in_avals))
    return jax.core.eval_jaxpr(body.jaxpr, body.consts, *operands)  # pyright: ignore


def _carries(
    equation: JaxprEqn, terms: Sequence[Term], first: slice
) -> tuple[list[Term], list[Term]]:
    """The carry before each step, and after the last, where the variables are zero.

    What depends on constants alone, such as a counter, stays a constant.
    """
    body, carried = equation.params["jaxpr"], first.stop - first.start
    options = {name: equation.params[name] for name in ("length", "reverse")}

    def scan(values: list[Any]) -> Any:
        def step(carry: Any, row: Any) -> Any:
            return _step(body, *values[: first.start], *carry, *row)[:carried], carry

        last, history = jax.lax.scan(
            step, values[first], values[first.stop :], **options
        )
        return list(zip(history, last, strict=True))

    values, types = [v.constant for v in terms], [v.aval for v in equation.invars]
    traced = _spread(body.jaxpr, [not is_constant(v) for v in values], first)[first]
    found: Any = [None] * carried
    if any(traced):
        found = scan(list(map(typed_like, values, types)))
    if not all(traced):
        with at_once_if(True):
            values = [
                v if is_constant(v) else jnp.zeros(v.shape, v.dtype) for v in values
            ]
            pairs = zip(found, scan(values), traced, strict=True)
        found = [own if is_traced else known for own, known, is_traced in pairs]
    history, last = ([Term.of(v[k], v[k]) for v in found] for k in (0, 1))
    return history, last


def _spread(body: Any, flags: list[bool], carry: slice) -> list[bool]:
    """The flags of the operands, and of each carry that a flagged one ever reaches."""
    while True:
        reached = _reached(body, flags)
        new = [a or b for a, b in zip(flags[carry], reached, strict=False)]
        if new == flags[carry]:
            return flags
        flags = [*flags[: carry.start], *new, *flags[carry.stop :]]


def _reached(jaxpr: Any, flags: Sequence[bool]) -> list[bool]:
    """Which results may depend on a flagged input."""
    flagged = {v for v, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def read(variables: Sequence[Any]) -> list[bool]:
        return [not isinstance(v, Literal) and v in flagged for v in variables]

    for equation in jaxpr.eqns:
        found = _reached_by(equation, read(equation.invars))
        flagged.update(
            v for v, flag in zip(equation.outvars, found, strict=True) if flag
        )
    return read(jaxpr.outvars)


def _reached_by(equation: JaxprEqn, flags: list[bool]) -> list[bool]:
    name, given = equation.primitive.name, equation.params
    if (callee := callee_of(equation)) is not None:
        return _reached(getattr(callee, "jaxpr", callee), flags)
    if name == "cond" and not flags[0]:
        cases = (_reached(branch.jaxpr, flags[1:]) for branch in given["branches"])
        return list(map(any, zip(*cases, strict=True)))
    if name == "scan":
        body, carry = given["jaxpr"].jaxpr, _carry(equation)
        flags = _spread(body, flags, carry)
        return flags[carry] + _reached(body, flags)[carry.stop - carry.start :]
    return [any(flags)] * len(equation.outvars)


def _substitution(
    definitions: Coefficients, start: int, stop: int
) -> Callable[[Coefficients], Coefficients]:
    """Replaces the columns from `start` to `stop` by their definitions, in the end."""

    def parted(matrix: Coefficients) -> tuple[Coefficients, Coefficients]:
        inside = (start <= matrix.columns) & (matrix.columns < stop)
        own = matrix.where(inside)
        own = Coefficients(own.rows, own.columns - start, own.values, own.height)
        return own, matrix.where(~inside)

    M, N = parted(definitions)

    @functools.cache
    def powers() -> list[Coefficients]:
        found = [M]
        while found[-1].size:
            found.append(found[-1] @ found[-1])
        return found[:-1]

    def substituted(matrix: Coefficients) -> Coefficients:
        weights, rest = parted(matrix)
        if not weights.size:
            return matrix
        for power in powers():
            weights += weights @ power
        return rest + weights @ N

    return substituted
