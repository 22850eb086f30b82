"""Time and memory of a large batch with its gradient: `python -m bench.devices`.

It uses every device of whatever backend JAX finds.
"""

import argparse
import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import gordax as gx

from .timing import machine, measure, table


def random_qps(size: int, n: int, dtype: str) -> dict[str, Array]:
    """QPs with `2n` inequalities. Each has its own matrices."""
    rng = np.random.default_rng(0)
    root = rng.standard_normal((size, n, n), dtype)
    G = rng.standard_normal((size, 2 * n, n), dtype)
    c = rng.standard_normal((size, n), dtype)
    h = np.ones((size, 2 * n), dtype)
    data = dict(P=root @ root.mT / n + np.eye(n, dtype=dtype) / 10, c=c, G=G, h=h)
    return jax.device_put(data)


def loss(data: dict[str, Array]) -> tuple[Array, Array]:
    solution = gx.solve_batch(gx.Problem(**data), gap=1e-2, throw=False)
    return jnp.sum(solution.x**2), jnp.mean(solution.status == gx.Status.optimal)


def peak_bytes() -> int:
    """The peak of the first accelerator, or else of this process."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and statistics.get("peak_bytes_in_use"):
        return statistics["peak_bytes_in_use"]
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--size", type=int, default=100_000, help="members of the batch"
    )
    parser.add_argument("--variables", type=int, default=10)
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float32")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.dtype == "float64")
    data = random_qps(arguments.size, arguments.variables, arguments.dtype)
    gradient = jax.jit(jax.grad(loss, has_aux=True))
    timing = measure(lambda: jax.block_until_ready(gradient(data))[1])
    header = ["QPs", "Type", "Optimal", "Seconds", "µs a member", "Peak memory, GB"]
    row = [
        f"{arguments.size:,}",
        arguments.dtype,
        f"{float(timing.result):.3%}",
        f"{timing.median:.1f}",
        f"{1e6 * timing.median / arguments.size:.0f}",
        f"{peak_bytes() / 1e9:.2f}",
    ]
    print(table(header, [row]), f"\n\n{arguments.variables} variables; {machine()}")


if __name__ == "__main__":
    main()
