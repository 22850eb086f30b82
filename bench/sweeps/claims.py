"""What a solver claimed of each problem of a batch, beside the truth."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped


class Claims(NamedTuple):
    label: Shaped[np.ndarray, " members"]
    """What sets each member apart: its variant, or its number in a far family."""
    status: Shaped[np.ndarray, " members"]
    expected: Shaped[np.ndarray, " members"]
    steps: Int[np.ndarray, " members"]
    errors: dict[str, Float[np.ndarray, " members"]]
    """Each as a multiple of what is allowed."""

    @property
    def right(self) -> Bool[np.ndarray, " members"]:
        is_accurate = np.all([error <= 1 for error in self.errors.values()], axis=0)
        return (self.status == self.expected) & is_accurate

    @property
    def undecided(self) -> Bool[np.ndarray, " members"]:
        return np.isin(self.status, ("inaccurate", "max_steps"))

    @property
    def wrong(self) -> Bool[np.ndarray, " members"]:
        return ~self.right & ~self.undecided
