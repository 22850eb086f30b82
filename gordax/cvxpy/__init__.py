"""gordax for CVXPY models: a solver, and a differentiable layer. They need CVXPY 1.9."""

try:
    from cvxpy.constraints.psd import SvecPSD  # noqa: F401
except ImportError as error:
    raise ImportError(
        "gordax.cvxpy needs CVXPY 1.9 or later: pip install 'cvxpy>=1.9'"
    ) from error

from .layer import CvxpyLayer, LayerSolution
from .solver import Gordax

__all__ = ["CvxpyLayer", "Gordax", "LayerSolution"]
