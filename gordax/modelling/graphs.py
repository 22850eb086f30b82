"""An atom's graph, as constraints whose arrays are terms."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..backend.flat import TreeStructure
from ..unstable import ClosedJaxpr
from .atoms import Atom
from .constraints import Constraint
from .polynomial import Interpreter, Term
from .polynomial.values import Shape


class Graph(NamedTuple):
    cost: Term | None
    """What a penalised form adds to the cost."""
    constraints: list[Constraint[Term]]


class _Traced(NamedTuple):
    program: ClosedJaxpr
    outputs: TreeStructure
    new_variables: list[jax.ShapeDtypeStruct]


class Graphs:
    """Each form is traced once for each size, since a Python loop may apply an atom often."""

    def __init__(self, interpreter: Interpreter):
        self._interpreter = interpreter
        self._traced = functools.cache(_traced)

    def of(
        self,
        atom: Atom,
        is_penalised: bool,
        operands: Sequence[Term],
        is_on: Term | None,
    ) -> Graph | None:
        """The first of the `operands` is `t`, or the weights of a penalised form. The
        result is `None` if the atom has no such form.

        A value that is not `is_on` has a weight of zero. Its constraints are switched off,
        since nothing would hold `t` to them, and so there would be no central path.
        """
        types = tuple(jax.ShapeDtypeStruct(term.shape, term.dtype) for term in operands)
        traced = self._traced(atom, is_penalised, types, is_on is not None)
        if traced is None:
            return None
        columns = self._interpreter.columns
        new = [
            Term(np.zeros(aval.shape, aval.dtype), columns.auxiliary(aval.size))
            for aval in traced.new_variables
        ]
        flags = [] if is_on is None else [is_on]
        results = self._interpreter.run(traced.program, [*operands, *new, *flags])
        return Graph(*traced.outputs.unflatten(results))


def _traced(
    atom: Atom,
    is_penalised: bool,
    types: tuple[jax.ShapeDtypeStruct, ...],
    has_switch: bool,
) -> _Traced | None:
    (count,) = types[0].shape
    dtype = types[0].dtype
    requests: list[jax.ShapeDtypeStruct] = []

    def form(
        operands: Sequence[Array],
        supplied: Sequence[Array],
        is_on: Bool[Array, " count"] | None,
    ) -> tuple[Array | None, list[Constraint]]:
        remaining = iter(supplied)

        def new(shape: Shape) -> Float[Array, "count *shape"]:
            if supplied:
                return next(remaining)
            requests.append(jax.ShapeDtypeStruct((count, *shape), dtype))
            return jnp.zeros((count, *shape), dtype)

        cost = None
        if not is_penalised:
            constraints = atom.graph(*operands, new=new)
        elif (penalised := atom.penalised(*operands, new=new)) is None:
            constraints = []
        else:
            cost = penalised.cost
            constraints = [penalised.constraint]
        if is_on is not None:
            constraints = [_switched(constraint, is_on) for constraint in constraints]
        return cost, constraints

    switch = jax.ShapeDtypeStruct((count,), bool) if has_switch else None
    trace = jax.make_jaxpr(form, return_shape=True)
    program, outputs = trace(types, [], switch)
    if requests:
        # The first trace has only shown which variables the form adds.
        program, outputs = trace(types, list(requests), switch)
    _, constraints = outputs
    return (
        _Traced(program, jax.tree.structure(outputs), requests) if constraints else None
    )


def _switched(constraint: Constraint, is_on: Bool[Array, " count"]) -> Constraint:
    """An inequality gets an infinite limit, and a cone a constant slack in its interior."""
    value = constraint.value
    assert value is not None
    is_on = jnp.expand_dims(is_on, range(1, value.ndim))
    if constraint.cone is not None:
        interior = constraint.cone.with_arrays(constraint.parameters).interior_point()
        interior = jnp.broadcast_to(jnp.asarray(interior, value.dtype), value.shape)
        return dataclasses.replace(constraint, value=jnp.where(is_on, value, interior))
    room = jnp.where(is_on, 0, jnp.full_like(value, jnp.inf))
    if constraint.lower is not None and constraint.upper is not None:
        lower = constraint.lower - room
        return dataclasses.replace(
            constraint, lower=lower, upper=constraint.upper + room
        )
    return dataclasses.replace(constraint, value=value - room)
