"""Cones: a file for each, holding its barrier and any faster closed forms."""

from .asymmetric import AsymmetricExponential, AsymmetricPower
from .base import Cone, Dual, Scaling
from .check import check_cone
from .convex import ConvexSet, checked_size, columns
from .custom import BarrierCone
from .exponential import Exponential
from .factored import ArrowMetric, ImplicitMetric, InverseMetric, prepend
from .generalised_power import GeneralisedPower
from .geometric_mean import GeometricMean
from .hyperbolic import Hyperbolic
from .infinity_norm import InfinityNorm
from .log_determinant import LogDeterminant
from .logarithm import logm
from .metric import DenseMetric, Metric, Vector, dot
from .nonnegative import DiagonalMetric, Nonnegative
from .power import Power
from .product import Product, ProductMetric, Stack
from .psd import PSD, CongruenceMetric, HermitianPSD, as_congruence
from .quantum_entropy import QuantumEntropy
from .quantum_relative_entropy import QuantumRelativeEntropy
from .relative_entropy import RelativeEntropy
from .rotated import RotatedSecondOrder
from .second_order import BoostMetric, SecondOrder
from .spectral_norm import SpectralNorm
from .triangle import hmat, hvec, pack, smat, svec

__all__ = ["BarrierCone", "Cone", "Dual", "Hyperbolic", "check_cone"]
__all__ += ["HermitianPSD", "Nonnegative", "PSD", "RotatedSecondOrder", "SecondOrder"]
__all__ += ["AsymmetricExponential", "Exponential", "RelativeEntropy"]
__all__ += ["AsymmetricPower", "GeneralisedPower", "GeometricMean", "Power"]
__all__ += ["InfinityNorm", "SpectralNorm"]
__all__ += ["LogDeterminant", "QuantumEntropy", "QuantumRelativeEntropy"]
__all__ += ["hmat", "hvec", "logm", "smat", "svec"]
