"""How hard XLA should work on a program that runs once."""

from importlib.metadata import version
from typing import Any

import jax

import gordax as gx

_SMALL = 500_000
"""Up to this many stored numbers, optimising the code takes longer than it saves."""


def compiler_options(problem: gx.Problem) -> dict[str, Any]:
    size = sum(leaf.size for leaf in jax.tree.leaves(problem))
    size += sum(s.count * s.dim**2 for s in problem.cones.stacks if not s.exact_step)
    if size > _SMALL or jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = dict(xla_backend_optimization_level=0)
    if version("jaxlib").startswith("0.10."):
        options["xla_cpu_use_fusion_emitters"] = False
    return options
