"""Walking jaxprs. Whatever reads a jaxpr does so with these tools."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeAlias, TypeVar, cast

from jax.typing import ArrayLike
from jaxtyping import Array

from ..unstable import (
    AbstractValue,
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    ShapedArray,
    Tracer,
    Var,
    jaxpr_as_fun,
)
from .flat import Flat, merged, selected, unselected

AnyJaxpr: TypeAlias = Jaxpr | ClosedJaxpr
Atom: TypeAlias = Var | Literal

Value = TypeVar("Value")

CALLS = frozenset(
    """checkpoint closed_call composite core_call custom_jvp_call custom_vjp_call
    custom_vmap_call jit linear_call remat remat2""".split()
)
"""JAX's primitives whose results are those of one jaxpr, called with their operands."""
_CALLEE_PARAMETERS = ("jaxpr", "call_jaxpr", "call", "callee")

IDENTITIES = frozenset(
    """copy copy_p device_put name optimization_barrier reshard
    sharding_constraint""".split()
)
"""Primitives whose results are their operands, for derivatives too."""


def opened(program: AnyJaxpr) -> Jaxpr:
    return getattr(program, "jaxpr", program)


def as_array_type(aval: AbstractValue) -> ShapedArray:
    """JAX declares a wider type, for the sake of tokens and references."""
    return cast(ShapedArray, aval)


def type_of(atom: Atom) -> ShapedArray:
    return as_array_type(atom.aval)


def types_of(atoms: Iterable[Atom]) -> list[ShapedArray]:
    return [type_of(atom) for atom in atoms]


def callee_of(equation: JaxprEqn) -> AnyJaxpr | None:
    """The jaxpr that the equation calls, if its primitive is one of the `CALLS`."""
    if equation.primitive.name not in CALLS:
        return None
    parameters = equation.params
    return next(parameters[key] for key in _CALLEE_PARAMETERS if key in parameters)


def scan_carry(equation: JaxprEqn) -> slice:
    """The operands that a `scan` carries. Constants come before them, and stacks after.

    Versions of JAX record that in different ways. But in each, what is not stacked has one
    shape inside the body and outside.
    """
    body = opened(equation.params["jaxpr"])
    stop = _count_unstacked(equation.invars, body.invars)
    carried = _count_unstacked(equation.outvars, body.outvars)
    return slice(stop - carried, stop)


def _count_unstacked(outside: Sequence[Atom], inside: Sequence[Atom]) -> int:
    pairs = zip(types_of(outside), types_of(inside), strict=True)
    return sum(outer.shape == inner.shape for outer, inner in pairs)


def live_equations(program: AnyJaxpr) -> list[JaxprEqn]:
    """The equations that a result or an effect depends on."""
    jaxpr = opened(program)
    live = set(variables_among(jaxpr.outvars))
    equations = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not live.isdisjoint(equation.outvars):
            live.update(variables_among(equation.invars))
            equations.append(equation)
    return equations[::-1]


def variables_among(atoms: Iterable[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


class Environment(Generic[Value]):
    """A value for each variable of a jaxpr, in the terms of some interpreter."""

    def __init__(
        self,
        program: AnyJaxpr,
        operands: Sequence[Value],
        constant: Callable[[ArrayLike, ShapedArray], Value],
    ):
        """`constant` gives the value of a literal, or of what the jaxpr closes over."""
        self._jaxpr = opened(program)
        self._constant = constant
        self._values = dict(zip(self._jaxpr.invars, operands, strict=True))
        closure = zip(
            self._jaxpr.constvars, getattr(program, "consts", ()), strict=True
        )
        for variable, value in closure:
            self._values[variable] = constant(value, type_of(variable))

    def __getitem__(self, atom: Atom) -> Value:
        if isinstance(atom, Literal):
            return self._constant(atom.val, type_of(atom))
        return self._values[atom]

    def read(self, atoms: Iterable[Atom]) -> list[Value]:
        return [self[atom] for atom in atoms]

    def write(self, variables: Iterable[Var], values: Iterable[Value]) -> None:
        self._values.update(zip(variables, values, strict=True))

    def run(
        self, apply: Callable[[JaxprEqn, list[Value]], Sequence[Value]]
    ) -> list[Value]:
        """The jaxpr's results, where `apply` gives each equation's from its operands."""
        for equation in self._jaxpr.eqns:
            self.write(equation.outvars, apply(equation, self.read(equation.invars)))
        return self.read(self._jaxpr.outvars)


Sources: TypeAlias = int
"""A set of whatever a value may depend on, with a bit for each member."""


def dependence(program: AnyJaxpr, operands: Sequence[Sources]) -> Environment[Sources]:
    """An environment that traces dependence on these sources. Constants have none."""
    return Environment(program, operands, lambda _value, _type: 0)


def on_every_operand(equation: JaxprEqn, operands: Sequence[Sources]) -> list[Sources]:
    """The rule of dependence that holds for any equation."""
    return [functools.reduce(operator.or_, operands, 0)] * len(equation.outvars)


def is_captured(program: ClosedJaxpr) -> list[bool]:
    """Which constants are tracers, of a transform around the function that was traced."""
    return [isinstance(value, Tracer) for value in program.consts]


def closure_converted(program: ClosedJaxpr) -> tuple[Flat, list[Array]]:
    """The jaxpr as a function that first takes the tracers it captured; and those."""
    mask = is_captured(program)
    count = sum(mask)
    constants = unselected(program.consts, mask)

    def function(*operands: Array) -> Sequence[Array]:
        closed = ClosedJaxpr(program.jaxpr, merged(operands[:count], constants, mask))
        return jaxpr_as_fun(closed)(*operands[count:])

    return function, selected(program.consts, mask)
