"""A compiler from a jaxpr to CPU code, in which each scalar is a vector of members.

`graph` turns the jaxpr into operations on strided views, `emit` writes those in LLVM's
language, and `runtime` compiles that and hands it to XLA. It knows nothing of optimisation.
"""

from .call import Axis as Axis
from .call import Batch as Batch
from .graph.views import Unsupported as Unsupported
from .runtime.ffi import interface as interface
