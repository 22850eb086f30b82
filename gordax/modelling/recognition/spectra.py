"""Eigenvalues, singular values and determinants."""

import itertools

import numpy as np

from ...backend.jaxprs import AnyJaxpr, opened, types_of
from ...tracing import at_once_if
from ...unstable import JaxprEqn, eval_jaxpr
from .. import atoms
from ..polynomial import Interpreter, Term
from .groups import applied
from .piecewise import differences, opaque

_TRIAL_ERROR = 1e-2
"""Float32 gets the logarithm of a random determinant far more exactly than this."""


def eigh(
    reader: Interpreter, equation: JaxprEqn, operands: list[Term]
) -> list[Term] | None:
    if equation.params.get("subset_by_index") is not None:
        return None
    vectors, values = types_of(equation.outvars)
    X = _stacked(operands[0])
    order = X.shape[1]

    def partial_sum(k: int) -> Term:
        if k == order:
            diagonals = X.take(np.diagonal(X.places, axis1=1, axis2=2))
            return reader.expand(lambda v: v.real.sum(axis=1), diagonals)
        return reader.columns.applied(atoms.SumLargestEigenvalues(k), [X])

    descending = differences(partial_sum, order)
    ascending = descending.take(descending.places[:, ::-1])
    return [opaque(reader, vectors), ascending.reshape(values.shape)]


def svd(
    reader: Interpreter, equation: JaxprEqn, operands: list[Term]
) -> list[Term] | None:
    if equation.params.get("subset_by_index") is not None:
        return None
    values, *vectors = types_of(equation.outvars)
    W = _stacked(operands[0])

    def partial_sum(k: int) -> Term:
        return reader.columns.applied(atoms.SumLargestSingularValues(k), [W])

    descending = differences(partial_sum, values.shape[-1])
    return [
        descending.reshape(values.shape),
        *(opaque(reader, aval) for aval in vectors),
    ]


def slogdet(
    reader: Interpreter, callee: AnyJaxpr, operands: list[Term]
) -> list[Term] | None:
    """A call of `jnp.linalg.slogdet`, whose steps depend on the order of the matrices."""
    (X,) = operands
    sign, logarithm = types_of(opened(callee).outvars)
    axes = (0, 1) if len(X.shape) == 2 else _batch_axes_first(callee, X)
    if axes is None:
        return None
    matrices = _stacked(X.take(X.places.transpose(axes)))
    values = applied(reader, atoms.LogDet(), matrices)
    return [opaque(reader, sign), values.reshape(logarithm.shape)]


def log_det(reader: Interpreter, callee: AnyJaxpr, operands: list[Term]) -> list[Term]:
    result, steps = _run(reader, callee, operands)
    (X,) = steps["cholesky"]
    return [applied(reader, atoms.LogDet(), _stacked(X)).reshape(result.shape)]


def matrix_frac(
    reader: Interpreter, callee: AnyJaxpr, operands: list[Term]
) -> list[Term]:
    result, steps = _run(reader, callee, operands)
    P = _stacked(*steps["cholesky"])
    _, x = steps["triangular_solve"]
    values = applied(reader, atoms.MatrixFrac(), x.reshape(P.shape[:2]), P)
    return [values.reshape(result.shape)]


def _run(
    reader: Interpreter, callee: AnyJaxpr, operands: list[Term]
) -> tuple[Term, dict[str, list[Term]]]:
    """The result of one of gordax's own functions, and the operands of its primitives by
    their names. A factorisation has its batch axes in front under any `vmap`."""
    known = len(reader.sources)
    (result,) = reader.run(callee, operands)
    steps = itertools.islice(reader.sources.values(), known, None)
    return result, {source.name: source.operands for source in steps}


def _batch_axes_first(callee: AnyJaxpr, X: Term) -> tuple[int, ...] | None:
    """The order of the axes that puts the matrices last. A `vmap` leaves its axis where it
    finds it, so this tries the call on random numbers."""
    trial = np.random.default_rng(0).normal(size=X.shape).astype(X.dtype)
    with at_once_if(True):
        _, expected = eval_jaxpr(opened(callee), getattr(callee, "consts", ()), trial)
        expected = np.asarray(expected)
    for axes in itertools.permutations(range(trial.ndim)):
        matrices = trial.transpose(axes)
        *batch, rows, columns = matrices.shape
        if (tuple(batch), rows) == (expected.shape, columns):
            _, logarithms = np.linalg.slogdet(matrices)
            if np.allclose(logarithms, expected, atol=_TRIAL_ERROR):
                return axes
    return None


def _stacked(matrices: Term) -> Term:
    return matrices.reshape((-1, *matrices.shape[-2:]))
