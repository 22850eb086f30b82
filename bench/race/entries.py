"""What the race needs of a solver, and the entries that are written in JAX."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, PyTree

import gordax as gx

from .families import Data, Family

Inputs = PyTree
"""The data, as a solver takes them."""
Answer = tuple[ArrayLike | list[np.ndarray], ArrayLike | list[int] | None]
"""`x`, and the steps if they are known."""
Solve = Callable[[Inputs, float], Answer]
"""From the inputs and a tolerance."""
Gradient = Callable[[Inputs, float], Inputs]
Result = TypeVar("Result")


class Entry(NamedTuple):
    """One way to call a solver. In a family of single solves, it gets one member."""

    label: str
    pack: Callable[[Data], Inputs]
    """A linear map from the data to the solver's own inputs. It is not timed."""
    solve: Solve
    gradient: Gradient | None
    """That of `‖x‖²`, in the structure of the inputs."""
    members: int | None = None
    """A solver that takes the members one by one is timed on this many."""


def gordax_entries(family: Family) -> Iterator[Entry]:
    """Plain `vmap` on one device, and `solve_batch` on several."""
    is_spread = family.mode == "batch" and jax.device_count() > 1

    def solve(
        data: Data, tolerance: float, init: gx.Solution | None = None
    ) -> gx.Solution:
        method = gx.solve_batch if is_spread else gx.solve
        problem = gx.Problem(**data, cones=family.cones)
        return method(problem, rtol=tolerance, throw=False, init=init)

    def loop(data: Data, tolerance: float) -> gx.Solution:
        def tick(last: gx.Solution, varied: Data) -> tuple[gx.Solution, gx.Solution]:
            now = solve(data | varied, tolerance, init=last)
            return now, now

        blank = gx.Solution.blank(gx.Problem(**family.members(data, 0)))
        return jax.lax.scan(tick, blank, varying(family, data))[1]

    def answer(data: Data, tolerance: float) -> Answer:
        whole = solve if is_spread else spread(family, solve, None)
        solution = (loop if family.mode == "loop" else whole)(data, tolerance)
        return solution.x, solution.steps

    gradient = gradient_of(family, lambda *arguments: answer(*arguments)[0])
    yield Entry("", on_device(family), jax.jit(answer), gradient)


def qpax_entries(family: Family) -> Iterator[Entry]:
    """On several devices, qpax gets the chunks and the sharding of `solve_batch`."""
    if not family.polyhedral:
        return
    chunks: list[int | None] = [None]
    if jax.device_count() > 1 and family.mode == "batch":
        chunks = [cache_chunk(family), None, 4 * cache_chunk(family)]
    for chunk in chunks:
        # On several CPU devices the implicit backend hangs (jax 0.10.2).
        backends = "e" if jax.device_count() > 1 else "ei"
        yield from (_qpax_entry(family, backend, chunk) for backend in backends)


def _qpax_entry(family: Family, backend: str, chunk: int | None) -> Entry:
    import qpax

    def call(method: Callable[..., Result], data: Data, tolerance: float) -> Result:
        P = data.get("P", jnp.zeros((family.n, family.n), family.dtype))
        rest = (data[name] for name in "cAbGh")
        return method(P, *rest, backend=backend, solver_tol=tolerance)

    def solve(data: Data, tolerance: float) -> Answer:
        x, *_, steps = call(qpax.solve_qp, data, tolerance)
        return x, steps

    primal = spread(
        family, lambda *arguments: call(qpax.solve_qp_primal, *arguments), chunk
    )
    return Entry(
        f"backend {backend}" + (f", chunks of {chunk}" if chunk else ""),
        on_device(family),
        jax.jit(spread(family, solve, chunk)),
        gradient_of(family, primal),
    )


def spread(
    family: Family, one: Callable[[Data, float], Result], chunk: int | None
) -> Callable[[Data, float], Result]:
    """`one(member, tolerance)` for every member, on all devices."""
    if family.mode == "single":
        return one

    def share(data: Data, tolerance: float) -> Result:
        def member(varied: Data) -> Result:
            return one(data | varied, tolerance)

        varied = varying(family, data)
        if family.mode == "loop" or chunk:
            return jax.lax.map(
                member, varied, batch_size=chunk if family.mode == "batch" else None
            )
        return jax.vmap(member)(varied)

    devices = math.gcd(jax.device_count(), family.batch)
    if family.mode == "loop" or devices == 1:
        return share

    def sharded(data: Data, tolerance: float) -> Result:
        split = PartitionSpec("batch")
        whole = PartitionSpec()
        return jax.shard_map(
            share,
            mesh=Mesh(np.array(jax.devices()[:devices]), ("batch",)),
            in_specs=({k: split if family.varies(k) else whole for k in data}, whole),
            out_specs=split,
            check_vma=False,
        )(data, tolerance)

    return sharded


def cache_chunk(family: Family) -> int:
    """A power of two that falls with the size: 64, 16 and 1 for n = 10, 30 and 100."""
    # With several CPU devices, jaxlib hangs on a larger batch of products.
    return 2 ** int(math.log2(max(min(640 / family.n, 2**19 / family.n**3), 1)))


def gradient_of(
    family: Family, point: Callable[[Data, float], Array]
) -> Gradient | None:
    if family.mode == "loop":
        return None
    return jax.jit(jax.grad(lambda *arguments: jnp.sum(point(*arguments) ** 2)))


def on_device(family: Family) -> Callable[[Data], Inputs]:
    """A batch is shared out among the devices before the clock starts."""
    devices = math.gcd(
        jax.device_count(), family.batch if family.mode == "batch" else 1
    )
    mesh = Mesh(np.array(jax.devices()[:devices]), ("batch",))

    def placed(name: str, value: np.ndarray) -> Array:
        parts = PartitionSpec("batch") if family.varies(name) else PartitionSpec()
        sharding = NamedSharding(mesh, parts) if devices > 1 else None
        return jax.device_put(np.asarray(value, family.dtype), sharding)

    return lambda data: {k: placed(k, v) for k, v in data.items()}


def varying(family: Family, data: Data) -> Data:
    return {k: v for k, v in data.items() if family.varies(k)}
