"""Which carries of a scan depend on some of its operands."""

import functools
import operator
from collections.abc import Sequence

from ...backend import jaxprs
from ...backend.jaxprs import AnyJaxpr, Environment, Sources
from ...unstable import JaxprEqn


def dependent_carries(scan: JaxprEqn, is_source: Sequence[bool]) -> list[bool]:
    """For each carry, whether a flagged operand reaches it in any number of steps."""
    return [
        bool(sources) for sources in _settled(scan, is_source)[jaxprs.scan_carry(scan)]
    ]


def sources_in(program: AnyJaxpr, is_source: Sequence[bool]) -> Environment[Sources]:
    """For each value, whether a flagged operand reaches it."""
    sources = jaxprs.dependence(program, is_source)
    sources.run(_through_equation)
    return sources


def _settled(scan: JaxprEqn, operands: Sequence[Sources]) -> list[Sources]:
    """The sources of the body's operands, over all steps."""
    carry = jaxprs.scan_carry(scan)
    operands = list(operands)
    while True:
        results = _through(scan.params["jaxpr"], operands)
        carried = [a | b for a, b in zip(operands[carry], results, strict=False)]
        if carried == operands[carry]:
            return operands
        operands[carry] = carried


def _through(program: AnyJaxpr, operands: Sequence[Sources]) -> list[Sources]:
    return jaxprs.dependence(program, operands).run(_through_equation)


def _through_equation(equation: JaxprEqn, operands: list[Sources]) -> list[Sources]:
    name = equation.primitive.name
    callee = jaxprs.callee_of(equation)
    if callee is not None:
        return _through(callee, operands)
    if name == "cond" and not operands[0]:
        cases = (
            _through(branch, operands[1:]) for branch in equation.params["branches"]
        )
        return [functools.reduce(operator.or_, v) for v in zip(*cases, strict=True)]
    if name == "scan":
        operands = _settled(equation, operands)
        carried = operands[jaxprs.scan_carry(equation)]
        return carried + _through(equation.params["jaxpr"], operands)[len(carried) :]
    return jaxprs.on_every_operand(equation, operands)
