"""Find the residual that both factors of a product were computed from.

In `r @ Q @ r` that is `r`. The product is expanded in columns that stand for `r`, so that
`r`'s own matrix is not multiplied by itself.
"""

from collections.abc import Callable, Iterator

from ...unstable import JaxprEqn
from .columns import Columns
from .terms import Term

Apply = Callable[[JaxprEqn, list[Term]], list[Term]]


def in_residuals(
    apply: Apply, columns: Columns, left: Term, right: Term
) -> tuple[Term, Term]:
    """The factors in terms of their residual, or as they are if they have none."""
    if not all(v.varies and columns.is_affine(v.coefficients) for v in (left, right)):
        return left, right
    earlier = {id(term) for term in _lineage(left)}
    residual = next((term for term in _lineage(right) if id(term) in earlier), None)
    if residual is None or not columns.is_affine(residual.coefficients):
        return left, right
    is_shifted = bool(residual.nonzero.any())
    if not (residual.is_mixed or is_shifted):
        return left, right
    is_shift = not (residual.is_mixed or left.is_mixed or right.is_mixed)
    lifted = columns.defined(residual, is_residual=True, is_shift=is_shift)

    def replayed(term: Term) -> Term:
        if term is residual:
            return lifted
        assert term.origin is not None
        parent, equation, operands, position = term.origin
        new = replayed(parent)
        return apply(equation, [new if v is parent else v for v in operands])[position]

    return replayed(left), replayed(right)


def _lineage(term: Term) -> Iterator[Term]:
    """The term, and those that it was computed from with the help of data alone."""
    yield term
    while term.origin is not None:
        term = term.origin.parent
        yield term
