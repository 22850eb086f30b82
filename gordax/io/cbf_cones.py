"""The cones of CBF (Friberg 2016) and of its extension in QICS, beside ours."""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .. import cones
from ..cones import PSD, Cone, Exponential, Nonnegative, Power, SecondOrder
from ..shapes import Indices
from .errors import Refusal, quote
from .model import Vector, entries, sparse, starts

QICS_ONLY = {"CE", "CRE", "HVECPSD", "SVECQE", "HVECQE", "SVECQRE", "HVECQRE"}
"""A file with one of these follows QICS, where that departs from the standard."""

VERSION_4 = {"INFNORM", "ONENORM", "GMEAN", "GMEAN*", *QICS_ONLY}
"""What is written, and is in no earlier version."""

LINEAR = {"F", "L=", "L+", "L-"}
_LEAST_ROWS = {
    "QR": 2,
    "CE": 3,
    "CRE": 3,
    "GMEAN": 2,
    "GMEAN*": 2,
    "GMEANABS": 2,
    "GMEANABS*": 2,
}
_DUALS = {
    "L+": "L+",
    "Q": "Q",
    "QR": "QR",
    "PSD": "PSD",
    "HVECPSD": "HVECPSD",
    "EXP": "EXP*",
    "EXP*": "EXP",
    "POW": "POW*",
    "POW*": "POW",
    "GMEAN": "GMEAN*",
    "GMEAN*": "GMEAN",
    "INFNORM": "ONENORM",
    "ONENORM": "INFNORM",
}
_KINDS: dict[type[Cone], str] = {
    Nonnegative: "L+",
    SecondOrder: "Q",
    cones.RotatedSecondOrder: "QR",
    Exponential: "EXP",
    cones.RelativeEntropy: "CRE",
    cones.GeometricMean: "GMEAN",
    PSD: "PSD",
    cones.HermitianPSD: "HVECPSD",
    cones.InfinityNorm: "INFNORM",
}
"""The cones whose kind says all but their size."""


class Domain(NamedTuple):
    """A block of rows or variables, as CBF declares it."""

    kind: str
    dim: int
    alpha: tuple[float, ...] = ()

    @property
    def nameable(self) -> int:
        """Its rows, or about the order of a matrix, whose diagonal may be all it has."""
        is_matrix = "PSD" in self.kind or "VEC" in self.kind
        return math.isqrt(2 * self.dim) if is_matrix else self.dim


class Image(NamedTuple):
    """A block `v` lies in its domain if `Mv` lies in `cone`, for a sparse `M`."""

    cone: Cone
    rows: Indices
    columns: Indices
    values: Vector


def image(domain: Domain, literal: bool, qics: bool) -> Image:
    """Our cone for a domain.

    Unless `literal`, a rotated or dual cone is mapped onto the basic cone that it is
    a linear image of, whose oracles have closed forms.
    """
    kind, dim, _ = domain
    if dim < _LEAST_ROWS.get(kind, 1) or (kind == "CRE" and dim % 2 == 0):
        raise _wrong_size(domain)
    match kind:
        case "L+" | "L-":
            return _scaled(Nonnegative(dim), 1.0 if kind == "L+" else -1.0)
        case "Q":
            return _scaled(SecondOrder(dim))
        case "QR" if literal:
            return _scaled(cones.RotatedSecondOrder(dim))
        case "QR":
            return _rotated(dim)
        case "EXP" | "EXP*" if dim != 3:
            raise _wrong_size(domain)
        case "EXP":
            return _picked(Exponential(), np.array([2, 1, 0]))
        case "EXP*" if literal:
            return _picked(cones.Dual(Exponential()), np.array([2, 1, 0]))
        case "EXP*":  # (t, s, r) is in the dual cone when (r − s, −r, t) is in ours.
            matrix = csr_array(np.array([[0, -1, 1], [0, 0, -1], [1, 0, 0]], float))
            return Image(Exponential(), *entries(matrix))
        case "POW" | "POW*":
            return _power(domain, literal)
        case "INFNORM" | "ONENORM" if dim == 1:
            return _scaled(Nonnegative(1))
        case "INFNORM" | "ONENORM":
            cone = cones.InfinityNorm(dim - 1)
            return _scaled(cone if kind == "INFNORM" else cones.Dual(cone))
        case "GMEAN" | "GMEAN*":  # As in a power cone, the bases come first.
            cone = cones.GeometricMean(dim - 1)
            picks = np.roll(np.arange(dim), 1)
            return _picked(cone if kind == "GMEAN" else cones.Dual(cone), picks)
        case "GMEANABS" | "GMEANABS*":
            power = Domain(kind.replace("GMEANABS", "POW"), dim, (1.0,) * (dim - 1))
            return _power(power, literal)
        case "CE":  # The relative entropy of x to a vector whose entries are all u.
            picks = np.r_[0, 2:dim, np.ones(dim - 2, int)]
            return _picked(cones.RelativeEntropy(dim - 2), picks)
        case "CRE":
            return _scaled(cones.RelativeEntropy(dim // 2))
        case "PSD" | "SVECPSD" if kind == "PSD" or qics:
            return _scaled(PSD(_order(domain, dim)))
        case "SVECPSD":  # The standard lists the lower triangle by columns.
            order = _order(domain, dim)
            j, i = np.tril_indices(order)
            return _picked(PSD(order), i * order - i * (i + 1) // 2 + j)
        case "HVECPSD":
            return _scaled(cones.HermitianPSD(_order(domain, dim)))
        case "SVECQE" | "HVECQE":
            order = _order(domain, dim - 2)
            return _scaled(cones.QuantumEntropy(order, complex=kind[0] == "H"))
        case "SVECQRE" | "HVECQRE":
            order = _order(domain, (dim - 1) / 2)
            return _scaled(cones.QuantumRelativeEntropy(order, complex=kind[0] == "H"))
    raise Refusal(f"the cone {quote(kind)} is unknown or not supported")


def _rotated(dim: int) -> Image:
    """A rotated second-order cone as a plain one."""
    rows = np.r_[0, 0, 1, 1, 2:dim]
    columns = np.r_[0, 1, 0, 1, 2:dim]
    values = np.r_[math.sqrt(0.5) * np.array([1, 1, 1, -1]), np.ones(dim - 2)]
    return Image(SecondOrder(dim), rows, columns, values)


def _power(domain: Domain, literal: bool) -> Image:
    alpha = np.array(domain.alpha) / max(domain.alpha)
    alpha /= alpha.sum()
    if abs(math.fsum(domain.alpha) - 1) < 1e-15:
        alpha = np.array(domain.alpha)
    others = domain.dim - len(alpha)
    if others < 0:
        raise _wrong_size(domain)
    if others == 0:
        return _scaled(Nonnegative(domain.dim))
    if len(alpha) == 1:
        return _scaled(SecondOrder(domain.dim))
    if not (1e-300 < alpha.min() and alpha.max() < 1):
        raise Refusal("the parameters of this power cone differ too much in size")
    is_plain = (len(alpha), others) == (2, 1)
    cone = Power(alpha[0]) if is_plain else cones.GeneralisedPower(alpha, others)
    if domain.kind == "POW":
        return _scaled(cone)
    if literal:
        return _scaled(cones.Dual(cone))
    return _scaled(cone, np.r_[1 / alpha, np.ones(others)])


def _scaled(cone: Cone, factors: float | Vector = 1.0) -> Image:
    rows = np.arange(cone.dim)
    return Image(cone, rows, rows, np.ones(cone.dim) * factors)


def _picked(cone: Cone, picks: Indices) -> Image:
    return Image(cone, np.arange(cone.dim), picks, np.ones(cone.dim))


def _order(domain: Domain, rows: float) -> int:
    """The order of the matrix that has so many rows in this kind of domain."""
    hermitian = domain.kind[0] == "H"
    order = math.isqrt(int(max(rows, 1) * (1 if hermitian else 2)))
    if rows != (order**2 if hermitian else order * (order + 1) // 2):
        raise _wrong_size(domain)
    return order


def _wrong_size(domain: Domain) -> Refusal:
    return Refusal(f"the cone {quote(domain.kind)} cannot have {domain.dim} rows")


def stack(images: list[Image], offsets: list[int], width: int) -> csr_array:
    """The maps of many blocks as one matrix; each block starts at its offset."""
    if not images:
        return csr_array((0, width))
    ends = starts([image.cone.dim for image in images])
    counts = [len(image.values) for image in images]
    rows = np.concatenate([image.rows for image in images])
    columns = np.concatenate([image.columns for image in images])
    values = np.concatenate([image.values for image in images])
    rows += np.repeat(ends[:-1], counts)
    columns += np.repeat(offsets, counts)
    return sparse(values, rows, columns, (ends[-1], width))


def domain_of(cone: Cone) -> Domain:
    """The domain whose literal image is `cone`. A subclass may be another set."""
    name = type(cone).__name__
    if type(cone) in _KINDS:
        return Domain(_KINDS[type(cone)], cone.dim)
    if type(cone) is cones.QuantumEntropy:
        return Domain("HVECQE" if cone.complex else "SVECQE", cone.dim)
    if type(cone) is cones.QuantumRelativeEntropy:
        return Domain("HVECQRE" if cone.complex else "SVECQRE", cone.dim)
    if type(cone) is Power:
        alpha = np.asarray(cone.alpha, float)
        return _power_domain(cone.dim, np.array([alpha, 1 - alpha]))
    if type(cone) is cones.GeneralisedPower:
        return _power_domain(cone.dim, np.asarray(cone.alpha, float))
    if type(cone) is cones.Dual:
        primal = domain_of(cone.cone)
        if primal.kind in _DUALS:
            return primal._replace(kind=_DUALS[primal.kind])
        name = f"Dual({type(cone.cone).__name__})"
    raise Refusal(f"CBF cannot hold the cone {name}")


def _power_domain(dim: int, alpha: Vector) -> Domain:
    if alpha.ndim != 1:
        raise Refusal("a file holds one problem, but alpha is a batch")
    return Domain("POW", dim, tuple(alpha.tolist()))
