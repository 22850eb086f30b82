"""Call a model, and check the form of what it takes and returns."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .constraints import Constraint, deferring_faults, is_constraint

Function = Callable[..., Any]


def named(tree: Any, root: str = "constraint") -> list[tuple[str, Any]]:
    """Each leaf or constraint, with a name from its path, such as `plant.limits[0]`."""
    pairs = jax.tree_util.tree_flatten_with_path(tree, is_leaf=is_constraint)[0]

    def step(key: Any) -> str:
        label = getattr(key, "key", getattr(key, "name", getattr(key, "idx", key)))
        return f".{label}" if isinstance(label, str) else f"[{label}]".replace(" ", "")

    paths = (("".join(map(step, path)), leaf) for path, leaf in pairs)
    return [(v[1:] if v.startswith(".") else root + v, leaf) for v, leaf in paths]


def variable_types(variables: Any) -> list[jax.ShapeDtypeStruct]:
    """Those of the leaves, in single precision at least."""
    types = []
    for name, leaf in named(variables, "x"):
        leaf = np.asarray(leaf) if isinstance(leaf, float) else leaf
        dtype = getattr(leaf, "dtype", None)
        if dtype is None or not jnp.issubdtype(dtype, jnp.floating):
            raise ValueError(
                f"Variable {name!r} must be an array of real floats, such as "
                f"jnp.zeros(3), but is of type {dtype or type(leaf).__name__}."
            )
        dtype = jax.dtypes.canonicalize_dtype(jnp.promote_types(dtype, jnp.float32))
        types.append(jax.ShapeDtypeStruct(leaf.shape, dtype))
    if not sum(leaf.size for leaf in types):
        raise ValueError("variables must hold at least one number.")
    return types


def called(
    fn: Function, structure: Any, args: Any, *leaves: Array
) -> tuple[Array, Any]:
    """The cost and the constraints, for these leaves of the variables."""
    rest = () if args is None and not _takes_args(fn) else (args,)
    with deferring_faults():
        found = fn(structure.unflatten(leaves), *rest)
    is_pair = isinstance(found, tuple | list) and len(found) == 2
    cost, constraints = found if is_pair else (found, None)
    return _checked_cost(cost), _checked_constraints(constraints)


def _takes_args(fn: Function) -> bool:
    try:
        inspect.signature(fn).bind(None)
    except (TypeError, ValueError):
        return True
    return False


def _checked_cost(cost: Any) -> Array:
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


def _checked_constraints(constraints: Any) -> Any:
    for name, leaf in named(constraints):
        if not isinstance(leaf, Constraint):
            raise ValueError(
                f"Constraint {name!r} is not one: it is {_described(leaf)}. Write "
                "gordax.at_most(a, b) for a <= b, and gordax.equal(a, b) for a == b."
            )
        if leaf.fault:
            raise fault(name, leaf, leaf.fault)
    return constraints


def _described(leaf: Any) -> str:
    return f"an array of {leaf.dtype}" if hasattr(leaf, "dtype") else repr(leaf)


def fault(name: str, constraint: Constraint, text: str) -> ValueError:
    return ValueError(
        f"Constraint {name!r} {text}\nIt is the gordax.{constraint.kind} at {constraint.line}"
    )
