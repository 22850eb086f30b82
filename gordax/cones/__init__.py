"""Cones: a file for each, holding its barrier and any faster closed forms."""

from .asymmetric import AsymmetricExponential, AsymmetricPower
from .barrier_contact import least_room
from .base import Cone, Dual
from .check import check_cone
from .convex import ConvexSet, checked_size
from .custom import BarrierCone
from .exponential import Exponential
from .factored import ArrowMetric, ImplicitMetric, InverseMetric, prepend
from .generalised_power import GeneralisedPower
from .geometric_mean import GeometricMean
from .hyperbolic import Hyperbolic
from .infinity_norm import InfinityNorm
from .log_determinant import LogDeterminant
from .logarithm import logm
from .metric import DenseMetric, Metric, Vector, columns, dot
from .nonnegative import DiagonalMetric, Nonnegative
from .power import Power
from .product import Product, ProductMetric, Stack
from .psd import PSD, CongruenceMetric, HermitianPSD, as_congruence
from .quantum_entropy import QuantumEntropy
from .quantum_relative_entropy import QuantumRelativeEntropy
from .relative_entropy import RelativeEntropy
from .rotated import RotatedSecondOrder
from .scaling import Scaling
from .second_order import BoostMetric, SecondOrder
from .spectral_norm import SpectralNorm
from .triangle import hmat, hvec, pack, smat, svec

__all__ = [
    "AsymmetricExponential",
    "AsymmetricPower",
    "BarrierCone",
    "Cone",
    "Dual",
    "Exponential",
    "GeneralisedPower",
    "GeometricMean",
    "HermitianPSD",
    "Hyperbolic",
    "InfinityNorm",
    "LogDeterminant",
    "Nonnegative",
    "PSD",
    "Power",
    "QuantumEntropy",
    "QuantumRelativeEntropy",
    "RelativeEntropy",
    "RotatedSecondOrder",
    "SecondOrder",
    "SpectralNorm",
    "check_cone",
    "hmat",
    "hvec",
    "logm",
    "smat",
    "svec",
]
