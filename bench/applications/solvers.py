"""Each solver's answers and gradients for a family, at its default settings."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, DTypeLike, Float, Int

import gordax as gx
from gordax.backend.precision import enable_x64

from .families import Data, Family

Traced = dict[str, Array]
Value = TypeVar("Value")

QPAX_CHUNK = 32
"""On CPU, jaxlib can hang on a larger batch of qpax's factorisations."""


class Run(NamedTuple):
    x: Float[np.ndarray, "members n"]
    optimal: Bool[np.ndarray, " members"]
    refuted: Bool[np.ndarray, " members"]
    """Whether the solver called the member infeasible or unbounded."""
    steps: Int[np.ndarray, " members"]
    gradient: Data


def run_gordax(
    family: Family, dtype: DTypeLike, gap: float | None = None, **options: str | float
) -> Run:
    """`options` go to `gx.solve`."""

    def solve(data: Traced) -> tuple[Array, ...]:
        problem = gx.Problem(**data, cones=family.cones)
        solution = gx.solve(problem, gap=gap, throw=False, **options)
        status = solution.status
        refuted = (status == gx.Status.infeasible) | (status == gx.Status.unbounded)
        return solution.x, status == gx.Status.optimal, refuted, solution.steps

    return _run(family, dtype, solve, family.members)


def run_qpax(family: Family, dtype: DTypeLike, backend: str = "e") -> Run:
    """For LPs and QPs. By default qpax smooths its gradient, at `target_kappa=1e-3`."""
    import qpax

    first = family.member(0)
    n = first["c"].size

    def solve(data: Traced) -> tuple[Array, ...]:
        none = jnp.zeros((0, n))
        empty = jnp.zeros(0)
        G = [data.get("G", none)]
        h = [data.get("h", empty)]
        for name, sign in (("lb", -1), ("ub", 1)):
            if name in data:
                finite = np.isfinite(first[name])
                G.append(sign * jnp.eye(n)[finite])
                h.append(sign * data[name][finite])
        arguments = [
            data.get("P", jnp.zeros((n, n))),
            data["c"],
            data.get("A", none),
            data.get("b", empty),
            jnp.vstack(G),
            jnp.hstack(h),
        ]
        *_, done, steps = qpax.solve_qp(
            *jax.lax.stop_gradient(arguments), backend=backend
        )
        x = qpax.solve_qp_primal(*arguments, backend=backend)
        return x, done == 1, jnp.array(False), steps

    return _run(family, dtype, solve, QPAX_CHUNK)


def _run(
    family: Family,
    dtype: DTypeLike,
    solve: Callable[[Traced], tuple[Array, ...]],
    chunk: int,
) -> Run:
    """Only float64 runs with `jax_enable_x64`."""

    def loss(learned: Traced, rest: Traced) -> tuple[Array, tuple[Array, ...]]:
        answer = solve(learned | rest)
        return answer[0] @ family.w.astype(dtype), answer

    def parted(fields: dict[str, Value]) -> tuple[dict[str, Value], dict[str, Value]]:
        rest = {k: v for k, v in fields.items() if k not in family.learned}
        return {k: fields[k] for k in family.learned}, rest

    def share(start: int) -> dict[str, np.ndarray]:
        # The last chunk wraps round, so that one compilation serves all.
        members = np.arange(start, start + chunk) % family.members
        return {
            k: (v[members] if family.varies(k) else v).astype(dtype)
            for k, v in family.data.items()
        }

    axes = parted({k: 0 if family.varies(k) else None for k in family.data})
    batch = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), axes))
    with enable_x64(np.dtype(dtype) == np.float64):
        starts = range(0, family.members, chunk)
        parts = [jax.device_get(batch(*parted(share(start)))) for start in starts]
    gradient, answer = jax.tree.map(
        lambda *leaves: np.concatenate(leaves)[: family.members], *parts
    )
    return Run(*answer, gradient)


PEERS: dict[str, Callable[[Family, DTypeLike], Run]] = {
    "qpax": run_qpax,
    "qpax-implicit": partial(run_qpax, backend="i"),
}
"""They have neither cones nor a gap."""
