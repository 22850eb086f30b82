"""The share of member-steps that lock-step wastes: `python -m bench.stragglers`.

These are counts from each member's steps, in float32, and not times.
"""

import numpy as np

from gordax.backend.stragglers import MEMBERS_PER_STRAGGLER

from .applications.catalogue import FAMILIES
from .applications.solvers import run_gordax
from .timing import table


def row(name: str, members: int = 1024) -> list[str]:
    steps = np.sort(run_gordax(FAMILIES[name](members), "float32").steps)
    few = members // MEMBERS_PER_STRAGGLER
    spared = members * steps[-few - 1] + few * (steps[-1] - steps[-few - 1])
    wasted = (f"{1 - steps.sum() / run:.0%}" for run in (members * steps[-1], spared))
    return [name, f"{steps.mean():.1f}", str(steps[-1]), *wasted]


if __name__ == "__main__":
    header = ["Family", "Mean steps", "Most", "Wasted by vmap", "By solve_batch"]
    print(table(header, map(row, ("safety-quadratic", "mpc", "svm"))))
