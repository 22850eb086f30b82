"""Float32 arithmetic against float64: `python -m bench.float32`."""

import argparse
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike, Float

import gordax as gx

from .timing import machine, table

VARIABLES = 30
EQUALITIES = 5
GAP = 1e-2
FAMILIES: dict[str, list[gx.Cone]] = {
    "LP": [gx.Nonnegative(60)],
    "QP": [gx.Nonnegative(60)],
    "second-order": [gx.SecondOrder(6)] * 10,
    "exponential": [gx.Exponential()] * 20,
    "PSD": [gx.PSD(7)] * 2,
}


class Run(NamedTuple):
    exact: gx.Solution
    smooth: gx.Solution
    """At the gap."""
    gradient: Float[np.ndarray, "members data"]
    """There too."""


def inside(rng: np.random.Generator, cone: gx.Cone, size: int) -> np.ndarray:
    """Random interior points: steps within Dikin's ellipsoid, at random scales."""
    centre = np.asarray(cone.interior_point(), float)
    lower = np.linalg.cholesky(jax.jit(jax.hessian(cone.barrier))(centre))
    steps = rng.normal(size=(size, cone.dim))
    steps *= 0.9 / np.linalg.norm(steps @ lower, axis=1, keepdims=True)
    return (centre + steps) * rng.uniform(0.3, 2, (size, 1))


def random_batch(family: str, size: int) -> dict[str, np.ndarray]:
    """Problems that are strictly feasible on both sides, with float32 data."""
    rng = np.random.default_rng(0)
    cones = FAMILIES[family]
    n = VARIABLES
    s, dual = inside(rng, cones[0], 2 * size * len(cones)).reshape(2, size, -1)
    z = -jax.jit(jax.vmap(cones[0].gradient))(dual.reshape(-1, cones[0].dim))
    x = rng.normal(size=(size, n))
    y = rng.normal(size=(size, EQUALITIES))
    A = rng.normal(size=(size, EQUALITIES, n))
    G = rng.normal(size=(size, s.shape[1], n))
    c = -np.einsum("bpn,bp->bn", A, y) - np.einsum("bmn,bm->bn", G, z.reshape(size, -1))
    b = np.einsum("bpn,bn->bp", A, x)
    h = np.einsum("bmn,bn->bm", G, x) + s
    data = dict(c=c, A=A, b=b, G=G, h=h)
    if family == "QP":
        root = rng.normal(size=(size, n, n))
        data["P"] = root @ root.mT / n
    return {name: value.astype(np.float32) for name, value in data.items()}


def run(family: str, data: dict[str, np.ndarray], dtype: DTypeLike) -> Run:
    data = {name: value.astype(dtype) for name, value in data.items()}

    def solve(data: dict[str, np.ndarray], gap: float | None) -> gx.Solution:
        problem = gx.Problem(**data, cones=FAMILIES[family])
        return gx.solve_batch(problem, gap=gap, throw=False, precision=dtype)

    def loss(data: dict[str, np.ndarray]) -> tuple[Array, gx.Solution]:
        solution = solve(data, GAP)
        return jnp.sum(
            solution.x @ jnp.cos(jnp.arange(VARIABLES, dtype=dtype))
        ), solution

    gradient, smooth = jax.jit(jax.grad(loss, has_aux=True))(data)
    flat = np.hstack([np.reshape(v, (len(v), -1)) for v in gradient.values()])
    return Run(solve(data, None), smooth, flat)


def row(family: str, size: int) -> list[str]:
    data = random_batch(family, size)
    single = run(family, data, np.float32)
    exact, smooth, gradient = single
    true, _, true_gradient = run(family, data, np.float64)
    objective = np.abs(exact.objective - true.objective)
    objective /= np.maximum(np.abs(true.objective), 1)
    error = np.linalg.norm(gradient - true_gradient, axis=1)
    error /= np.linalg.norm(true_gradient, axis=1)
    return [
        family,
        *(f"{np.mean(s.status == gx.Status.optimal):.1%}" for s in (exact, smooth)),
        f"{np.max(objective):.1e}",
        f"{np.median(error):.2%}",
        f"{np.max(error):.2%}",
        f"{np.mean(error <= 0.02):.1%}",
        str(sum(int(np.isnan(leaf).sum()) for leaf in jax.tree.leaves(single))),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000, help="members of a batch")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header = [
        "Family",
        "Optimal",
        f"Optimal at gap {GAP}",
        "Worst objective error",
        "Median gradient error",
        "Worst",
        "Within 2%",
        "NaNs",
    ]
    print(table(header, [row(name, arguments.size) for name in arguments.families]))
    print(f"\n{arguments.size} members each; {machine()}")


if __name__ == "__main__":
    main()
