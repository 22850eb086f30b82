"""A solver's run against the reference."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .families import Family
from .reference import NUDGE, Reference, gradient_error, point_error
from .solvers import Run

PROMISES = {
    ("float64", "float64"): (1e-7, 1e-5),
    ("float32", "float64"): (1e-4, 1e-3),
    ("float32", "float32"): (1e-2, 5e-2),
}
"""The relative errors of `x` and of its gradient that `optimal` allows, for each type of
data and precision. Near a kink, no gradient is judged, and nor is `x` in float32."""
CLOSE = 0.02
"""A relative error of the gradient that training does not notice."""

HEADER = [
    "Optimal",
    "Steps",
    "Wrong claims",
    "NaNs",
    "Near a kink",
    f"Gradients within {CLOSE:.0%}",
    "Median error",
    "Worst",
    "Worst x",
]


class Score(NamedTuple):
    """Each member's marks."""

    optimal: Bool[np.ndarray, " members"]
    steps: Float[np.ndarray, " members"]
    wrong: Bool[np.ndarray, " members"]
    """Called optimal but not as promised, or called infeasible or unbounded."""
    nan: Bool[np.ndarray, " members"]
    kink: Bool[np.ndarray, " members"]
    error: Float[np.ndarray, " members"]
    """Of the gradient, whatever the status. It is infinite in place of NaN."""
    x_error: Float[np.ndarray, " members"]

    def cells(self) -> list[str]:
        """The summary under `HEADER`. Its gradient figures leave out the kinks."""
        error = self.error[~self.kink]
        figures = ["–"] * 4
        if error.size:
            figures = [f"{np.mean(error <= CLOSE):.1%}"]
            figures += [f"{np.median(error):.1e}", f"{np.max(error):.1e}"]
            figures += [f"{np.max(self.x_error[self.optimal], initial=0):.1e}"]
        return [
            f"{np.mean(self.optimal):.1%}",
            f"{np.mean(self.steps):.1f}",
            str(np.sum(self.wrong)),
            str(np.sum(self.nan)),
            f"{np.mean(self.kink):.1%}",
            *figures,
        ]


@np.errstate(invalid="ignore", over="ignore")
def score(
    family: Family, true: Reference, run: Run, promise: tuple[float, float]
) -> Score:
    """The objective is judged at the returned `x`, in float64."""
    x = run.x.astype(float)
    data = family.data
    Px = (data["P"] @ x[..., None])[..., 0] if "P" in data else 0
    objective = np.sum(x * (Px / 2 + data["c"]), axis=1)
    scale = np.maximum(np.abs(true.objective), np.median(np.abs(true.objective)))
    right = np.abs(objective - true.objective) <= promise[0] * scale
    x_error = point_error(family, x, true.x)
    leaves = [np.reshape(v, (len(x), -1)) for v in (x, *run.gradient.values())]
    nan = ~np.all(np.isfinite(np.hstack(leaves)), axis=1)
    error = gradient_error(family, data, true.x, run.gradient, true.gradient)
    right &= true.kink | (error <= promise[1])
    right &= (x_error <= promise[0]) | (true.kink & (promise[0] > NUDGE))
    wrong = run.refuted | (run.optimal & ~right)
    error = np.where(nan, np.inf, error)
    return Score(run.optimal, run.steps, wrong, nan, true.kink, error, x_error)
