"""The atoms: convex and concave functions whose graphs gordax can write with cones."""

from .base import Atom, Curvature, Monotonicity, Penalised
from .exponentials import Exp, Log, LogSumExp, RelativeEntropy
from .piecewise import Abs, Maximum, SumLargest
from .powers import GeometricMean, Norm, PNorm, Power, PowerOfMagnitude, QuadOverLin
from .spectra import LogDet, MatrixFrac, SumLargestEigenvalues, SumLargestSingularValues
