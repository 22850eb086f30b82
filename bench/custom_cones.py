"""Bare barriers beside the built-in cones, and compile time against the number of cones.

Run `python -m bench.custom_cones [bare] [compile]`.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import gordax as gx

from .timing import machine, measure, table


def exponential(s):
    x, y, z = s
    return -jnp.log(y * jnp.log(z / y) - x) - jnp.log(y) - jnp.log(z)


def power(s, alpha=0.3):
    x, y, z = s
    room = x ** (2 * alpha) * y ** (2 - 2 * alpha) - z**2
    return -jnp.log(room) - (1 - alpha) * jnp.log(x) - alpha * jnp.log(y)


def feasible(cones, n, batch):
    """Random data that are strictly feasible on both sides."""
    rng = np.random.default_rng(0)
    centre = np.concatenate([cone.interior_point() for cone in cones])
    s, z = centre + rng.uniform(-0.2, 0.2, (2, batch, len(centre)))
    G = rng.normal(size=(len(centre), n))
    x = rng.normal(size=(batch, n))
    return dict(c=-z @ G, G=G, h=x @ G.T + s)


def bare():
    pairs = {
        "exponential": (gx.Exponential(), gx.BarrierCone(exponential, [-1, 1, 1])),
        "power": (gx.Power(0.3), gx.BarrierCone(power, [1, 1, 0])),
    }
    rows = []
    for name, pair in pairs.items():
        data = feasible([pair[0]] * 10, 10, 256)
        figures = []
        for cone in pair:
            problem = gx.Problem(**data, cones=[cone] * 10)
            timing = measure(lambda problem=problem: gx.solve_batch(problem))
            figures.append([np.mean(timing.result.steps), 1e3 * timing.median])
        built_in, custom = np.array(figures)
        cells = np.stack([built_in, custom, custom / built_in], axis=1).ravel()
        rows.append([name, *(f"{cell:.3g}" for cell in cells)])
    print(table(["cone", "steps", "bare", "ratio", "ms", "bare", "ratio"], rows))


def compile_time():
    rows = []
    for count in (3, 6, 900):
        cones = [gx.Exponential(), gx.Power(0.3), gx.SecondOrder(3)] * (count // 3)
        data = feasible(cones, 10, 1)
        start = time.perf_counter()
        problem = gx.Problem(data["c"][0], G=data["G"], h=data["h"][0], cones=cones)
        jax.jit(lambda problem: gx.solve(problem, throw=False)).lower(problem).compile()
        rows.append([count, f"{time.perf_counter() - start:.1f}"])
    # The first pays for what JAX does once in a process.
    print(table(["cones", "seconds to build, trace and compile"], rows[1:]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine())
    for name in sys.argv[1:] or ("bare", "compile"):
        {"bare": bare, "compile": compile_time}[name]()
