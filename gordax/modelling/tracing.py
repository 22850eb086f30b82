"""Call a model, and check the form of what it takes and returns."""

import inspect
from collections.abc import Callable, Hashable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .constraints import Constraint, deferring_faults, is_constraint

Model: TypeAlias = Callable[..., PyTree]
"""From the variables and any arguments, to a cost and any constraints."""


def named(
    tree: PyTree,
    root: str = "constraint",
    is_leaf: Callable[[object], bool] = is_constraint,
) -> list[tuple[str, PyTree]]:
    """Each leaf or constraint, with a name from its path, such as `plant.limits[0]`."""
    leaves, _ = jax.tree_util.tree_flatten_with_path(tree, is_leaf=is_leaf)
    pairs = []
    for keys, leaf in leaves:
        path = "".join(map(_path_step, keys))
        pairs.append((path[1:] if path.startswith(".") else root + path, leaf))
    return pairs


def _path_step(key: Hashable) -> str:
    """JAX has a class of key for dictionaries, for attributes and for sequences."""
    fields = (name for name in ("key", "name", "idx") if hasattr(key, name))
    label = next((getattr(key, name) for name in fields), key)
    return f".{label}" if isinstance(label, str) else f"[{label}]".replace(" ", "")


def called(fn: Model, variables: PyTree, args: PyTree) -> tuple[Array, PyTree]:
    """The cost and the constraints, for these values of the variables."""
    rest = () if args is None and not _takes_args(fn) else (args,)
    with deferring_faults():
        returned = fn(variables, *rest)
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    cost, constraints = returned if is_pair else (returned, None)
    return _checked_cost(cost), _checked_constraints(constraints)


def _takes_args(fn: Model) -> bool:
    try:
        inspect.signature(fn).bind(None)
    except (TypeError, ValueError):
        return True
    return False


def _checked_cost(cost: object) -> Array:
    if not isinstance(cost, jax.Array | np.ndarray | np.number | float | int):
        raise ValueError(
            "The model must return a cost and its constraints, as in "
            f"`return cost, {{...}}`, but the cost is a {type(cost).__name__}."
        )
    if jnp.shape(cost) != () or jnp.iscomplexobj(cost):
        raise ValueError(
            f"The cost must be one real number, but has shape {jnp.shape(cost)} and type "
            f"{jnp.result_type(cost)}. Sum it with jnp.sum."
        )
    return jnp.asarray(cost) * 1.0


def _checked_constraints(constraints: PyTree) -> PyTree:
    for name, leaf in named(constraints):
        if not isinstance(leaf, Constraint):
            raise ValueError(
                f"Constraint {name!r} is not one: it is {_described(leaf)}. Write "
                "gordax.at_most(a, b) for a <= b, and gordax.equal(a, b) for a == b."
            )
        if leaf.fault:
            raise fault(name, leaf, leaf.fault)
    return constraints


def _described(leaf: PyTree) -> str:
    return f"an array of {leaf.dtype}" if hasattr(leaf, "dtype") else repr(leaf)


def fault(name: str, constraint: Constraint, text: str) -> ValueError:
    return ValueError(
        f"Constraint {name!r} {text}\nIt is the gordax.{constraint.kind} at {constraint.line}"
    )
