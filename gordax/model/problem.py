"""The problem as a user states it."""

import dataclasses
from collections.abc import Iterable
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..backend.precision import cast
from ..cones import Cone, ConvexSet, Nonnegative, Product
from ..linalg import matrices
from ..linalg.matrices import NegatedIdentity, Stored
from ..trees import with_fields
from .arrays import (
    DenseLike,
    MatrixLike,
    Shape,
    as_arrays,
    batch_of,
    check_shapes,
    dense,
)
from .squares import Squares
from .structure import Structure

INFINITY = 1e20
"""Bounds of this magnitude or more are absent."""

RANKS = dict(
    c=1, P=2, A=2, b=1, G=2, h=1, lb=1, ub=1, offset=0, C=2, l=1, u=1, penalty=1
)
"""The number of axes of each field of a problem that is not batched."""
_SIDES = (("A", "b"), ("G", "h"), ("C", "l"), ("C", "u"), ("C", "penalty"))


@dataclasses.dataclass(frozen=True, repr=False)
class Names:
    """What a file or a model calls the problem, its variables and its constraints."""

    problem: str = ""
    objective: str = ""
    columns: tuple[str, ...] = ()
    equalities: tuple[str, ...] = ()
    inequalities: tuple[str, ...] = ()
    ranges: tuple[str, ...] = ()
    """The names of the rows of `C`."""
    lower: tuple[str, ...] = ()
    """The name of each variable's lower bound, or `""`."""
    upper: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Names(problem={self.problem!r}, ...)"


class Problem(eqx.Module):
    """Minimise `½xᵀPx + cᵀx + offset` subject to `Ax = b`, `h − Gx ∈ K`, `lb ≤ x ≤ ub`
    and `l ≤ Cx ≤ u`.

    Matrices may be JAX or NumPy arrays, nested lists, SciPy sparse matrices, BCOO or
    lineax operators. Any block may be absent or have no rows. For `solve_batch`, any
    field may have one more leading axis.

    Args:
        c: The linear cost.
        P: The quadratic cost. Only its symmetric part counts. A scalar or a vector is a
            diagonal; two axes are always a matrix.
        A: The equalities' matrix.
        b: Their right-hand side, or one number for all rows.
        G: The cone constraints' matrix.
        h: Their right-hand side, or one number for all rows. An entry of 1e20 or more
            switches its inequality off, unless the row is in a curved cone.
        cones: The blocks of `K`, which cover the rows of `G` in order. `None` means
            `Gx ≤ h`.
        lb: Lower bounds, or one for all variables. An entry of −1e20 or less is no bound.
        ub: Upper bounds, or one for all variables. An entry of 1e20 or more is no bound.
            Equal bounds make a fixed variable.
        C: The matrix of two-sided rows.
        l: Their lower limits, or one for all rows. An entry of −1e20 or less is no limit.
        u: Their upper limits. A row whose limits are equal is an equality.
        penalty: Makes the rows of `C` soft: each unit by which one leaves its limits
            adds this to the objective. It is one number or one for each row, and
            infinite for a row that stays hard.
        offset: The objective's constant.
        sense: −1 if the data are those of a negated maximisation, so that the
            solution's `objective` is the maximum.
        names: Names of rows and columns, for files.
    """

    c: Float[Array, "*#batch n"]
    P: Stored | None
    A: Stored | None
    b: Float[Array, "*#batch p"] | None
    G: Stored | None
    h: Float[Array, "*#batch m"] | None
    cones: Product
    lb: Float[Array, "*#batch n"] | None
    ub: Float[Array, "*#batch n"] | None
    offset: Float[Array, "*#batch"]
    # Saved files hold leaves by position, and these are none unless they are used.
    C: Stored | None
    l: Float[Array, "*#batch k"] | None
    u: Float[Array, "*#batch k"] | None
    penalty: Float[Array, "*#batch k"] | None
    sense: int = eqx.field(static=True)
    names: Names | None = eqx.field(static=True)
    _rounding: float = eqx.field(static=True, repr=False)
    """How coarsely `P` was rounded, if it came in a float of 16 bits or fewer."""
    _soft_cones: tuple[int, ...] = eqx.field(static=True, repr=False)
    """The cones that the last variables soften, one each. `minimize` alone promises that,
    since a user could change `G`."""
    _decisions: int | None = eqx.field(static=True, repr=False)
    """If only so many leading variables are the user's, and others bound convex terms."""
    _structure: Structure = eqx.field(static=True, repr=False)
    """Only a problem on its way to a solver has any, since a user could change a leaf."""
    _squares: Squares | None = eqx.field(repr=False)
    """A further part of the cost. Only a problem on its way to a solver has one."""

    def __init__(
        self,
        c: DenseLike,
        *,
        P: MatrixLike | None = None,
        A: MatrixLike | None = None,
        b: DenseLike | None = None,
        G: MatrixLike | None = None,
        h: DenseLike | None = None,
        cones: Iterable[Cone] | Cone | None = None,
        lb: DenseLike | None = None,
        ub: DenseLike | None = None,
        C: MatrixLike | None = None,
        l: DenseLike | None = None,
        u: DenseLike | None = None,
        penalty: DenseLike | None = None,
        offset: DenseLike | None = 0.0,
        sense: int = 1,
        names: Names | None = None,
    ):
        arguments = dict(
            c=c,
            P=P,
            A=A,
            b=b,
            G=G,
            h=h,
            lb=lb,
            ub=ub,
            offset=offset,
            C=C,
            l=l,
            u=u,
            penalty=penalty,
        )
        data, dtype = as_arrays(arguments)
        if "c" not in data:
            raise ValueError("c is required; pass zeros for a feasibility problem.")
        _complete(data, dtype)
        check_shapes(data, RANKS, _SIDES)
        if sense not in (1, -1):
            raise ValueError(f"sense must be 1 or -1, but is {sense!r}.")
        data.setdefault("offset", jnp.zeros((), dtype))
        for name in RANKS:
            setattr(self, name, data.get(name))
        self.cones = _product(cones, data.get("G"), dtype)
        self.sense = sense
        self.names = names
        self._rounding = _half_rounding(P)
        self._soft_cones = ()
        self._decisions = None
        self._structure = Structure()
        self._squares = None

    @classmethod
    def standard(
        cls,
        c: DenseLike,
        A: MatrixLike | None,
        b: DenseLike | None,
        cones: Iterable[Cone] | Cone | None = None,
    ) -> "Problem":
        """Minimise `cᵀx` subject to `Ax = b` and `x ∈ K`; by default `x ≥ 0`."""
        data, _ = as_arrays(dict(c=c))
        shape = data["c"].shape
        n = shape[-1] if shape else 0
        return cls(c, A=A, b=b, G=NegatedIdentity(n), h=np.zeros(n, int), cones=cones)

    def replace(
        self, **fields: MatrixLike | Iterable[Cone] | Cone | Names | None
    ) -> "Problem":
        """A copy with these arguments of the constructor changed. `None` removes one."""
        kept = {key: getattr(self, key) for key in (*RANKS, "cones", "sense", "names")}
        unknown = sorted(fields.keys() - kept.keys())
        if unknown:
            known = ", ".join(kept)
            raise ValueError(f"A problem has no field {unknown[0]}. It has {known}.")
        if "G" in fields and not self.cones.stacks:
            kept["cones"] = None
        kept.update(fields)
        problem = Problem(**kept)
        if "P" in fields:
            return problem
        return with_fields(problem, _rounding=self._rounding)

    def _sizes(self) -> dict[str, int]:
        """The length of each vector of a solution."""
        n = self.c.shape[-1]
        m = self.cones.dim
        p = 0 if self.b is None else self.b.shape[-1]
        sizes = dict(x=n, s=m, y=p, z=m, z_lb=n, z_ub=n)
        if self.C is not None:
            sizes["z_l"] = self.C.shape[-2]
            sizes["z_u"] = self.C.shape[-2]
        return sizes

    def _dense_cost(self) -> Float[Array, "*#batch n n"]:
        """`P` as an array."""
        if self.P is None:
            n = self.c.shape[-1]
            return jnp.zeros((n, n), self.c.dtype)
        if isinstance(self.P, jax.Array):
            return self.P
        return matrices.to_triplets(self.P).dense()

    def _formed(self) -> "Problem":
        """With the `_squares` added to `P`, `c` and `offset`, in the type that they have."""
        if self._squares is None:
            return self
        with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
            cost = self._squares.formed(self.c.shape[-1])
            return with_fields(
                self,
                P=self._dense_cost() + cost.P,
                c=self.c + cost.c,
                offset=self.offset + cost.offset,
                _squares=None,
            )

    def _batch(self) -> Shape:
        return batch_of(self, RANKS, self.cones)


class SetProblem(Protocol):
    """What this folder uses of a `DomainProblem`, which it cannot import."""

    @property
    def c(self) -> Float[Array, "*#batch n"]: ...

    @property
    def sets(self) -> list[ConvexSet]: ...

    def _sizes(self) -> dict[str, int]: ...

    def _batch(self) -> Shape: ...


def _half_rounding(matrix: MatrixLike | None) -> float:
    """The `eps` of a matrix that came in 16 bits or fewer, and zero for any other."""
    types = [getattr(leaf, "dtype", np.dtype(int)) for leaf in jax.tree.leaves(matrix)]
    short = [t for t in types if jnp.issubdtype(t, jnp.floating) and t.itemsize < 4]
    return max((float(jnp.finfo(dtype).eps) for dtype in short), default=0.0)


def _complete(data: dict[str, Stored], dtype: np.dtype) -> None:
    """Give scalars, a diagonal `P` and empty matrices their full shapes."""
    shape = data["c"].shape
    if not shape or shape[-1] == 0:
        raise ValueError(f"c needs an entry for each variable, but has shape {shape}.")
    n = shape[-1]
    for name in ("A", "G", "C"):
        if name in data and data[name].shape == (0,):
            data[name] = jnp.zeros((0, n), dtype)

    lengths = dict(P=n, lb=n, ub=n)
    for matrix, side in _SIDES:
        has_rows = matrix in data and len(data[matrix].shape) >= 2
        lengths[side] = data[matrix].shape[-2] if has_rows else 1
    with jax.ensure_compile_time_eval():
        for name, length in lengths.items():
            if name in data and data[name].shape == ():
                data[name] = jnp.broadcast_to(dense(name, data[name]), (length,))

    if "P" in data and len(data["P"].shape) == 1:
        diagonal = dense("P", data["P"])
        if diagonal.size != n:
            raise ValueError(f"P has {diagonal.size} entries, but c has {n}.")
        data["P"] = matrices.with_diagonal(diagonal)


def _product(
    cones: Iterable[Cone] | Cone | None, G: Stored | None, dtype: np.dtype
) -> Product:
    rows = 0 if G is None else G.shape[-2]
    if isinstance(cones, Product) and cones.dim == rows:
        return cast(cones, dtype)
    if cones is None:
        cones = [Nonnegative(rows)] if rows else []
    cones = [cones] if isinstance(cones, Cone | type) else list(cones)
    for index, cone in enumerate(cones):
        if not isinstance(cone, Cone):
            raise ValueError(
                f"cones[{index}] must be a cone such as gordax.Exponential(), "
                f"but is {cone!r}."
            )
    product = Product.of(cones, dtype)
    if product.dim != rows:
        is_standard = isinstance(G, NegatedIdentity)
        holder = f"c has {rows} entries" if is_standard else f"G has {rows} rows"
        raise ValueError(f"cones cover {product.dim} rows, but {holder}.")
    return product


def soft_limits(problem: Problem) -> list[tuple[int, Float[Array, " ranges"]]]:
    """The limits that have a slack, each with the sign of that slack beside `Cx`."""
    if problem.penalty is None:
        return []
    limits = [(-1, problem.u), (1, problem.l)]
    return [(sign, limit) for sign, limit in limits if limit is not None]
