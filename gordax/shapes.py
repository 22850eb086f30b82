"""The types of the arrays that most folders pass around."""

import numpy as np
from jaxtyping import Array, Bool, Float, Int

Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Rows = Float[Array, " rows"]
"""An entry for each row of the cones."""
Indices = Int[np.ndarray, " _"]
