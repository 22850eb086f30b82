"""A compiler from a jaxpr to CPU code, in which each scalar is a vector of members.

`compiler.py` shows its stages. It knows nothing of optimisation.
"""

from .call import KernelCall as KernelCall
from .errors import Unsupported as Unsupported
from .runtime.ffi import interface as interface
