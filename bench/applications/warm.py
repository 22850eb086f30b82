"""Warm steps over cold steps, after all data move: `python -m bench.applications.warm`."""

import jax
import numpy as np

import gordax as gx
from gordax.backend.precision import enable_x64

from ..timing import table
from .catalogue import FAMILIES
from .families import Data

MEMBERS = 64
CHANGE = 0.01
"""Each entry moves by a uniform random share, up to this."""


def share(name: str, double: bool) -> str:
    family = FAMILIES[name](MEMBERS)
    rng = np.random.default_rng(0)
    members = map(family.member, range(MEMBERS))
    old = jax.tree.map(lambda *each: np.stack(each), *members)
    new = {k: v * (1 + CHANGE * rng.uniform(-1, 1, v.shape)) for k, v in old.items()}
    # Scaling its rows and columns alike keeps P convex.
    root = 1 + CHANGE / 2 * rng.uniform(-1, 1, old["c"].shape)
    new["P"] = old["P"] * root[:, None] * root[:, :, None]

    def solve(data: Data, init: gx.Solution) -> gx.Solution:
        return gx.solve(gx.Problem(**data, cones=family.cones), init=init, throw=False)

    with enable_x64(double):
        run = jax.jit(jax.vmap(solve))
        blank = gx.Solution.blank(gx.Problem(**old, cones=family.cones))
        warm = run(new, run(old, blank))
        cold = run(new, blank)
        return f"{warm.steps.mean() / cold.steps.mean():.2f}"


if __name__ == "__main__":
    names = ("portfolio", "mpc", "safety-quadratic")
    rows = ([name, share(name, False), share(name, True)] for name in names)
    print(table(["Family", "float32", "float64"], rows))
