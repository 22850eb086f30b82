"""Sums and maxima of many arrays, in few passes."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree


def largest(*trees: PyTree) -> Float[Array, ""]:
    """The largest magnitude of any entry; zero if there is none."""
    leaves = [jnp.abs(leaf) for leaf in jax.tree.leaves(trees)]
    return functools.reduce(jnp.maximum, reduce_together([], leaves)[1])


def reduce_together(
    sums: Sequence[Array], tops: Sequence[Array] = ()
) -> tuple[list[Array], list[Array]]:
    """The sum of each of `sums`, and the maximum of zero and each of `tops`.

    Arrays of one size share a single pass. Separate reductions of short vectors would
    each cost XLA up to three kernels, to compile and to launch.
    """
    arrays = [jnp.ravel(array) for array in (*sums, *tops)]
    results = list(arrays)
    for size in dict.fromkeys(array.size for array in arrays):
        places = [k for k, array in enumerate(arrays) if array.size == size]
        rules = [jnp.add if k < len(sums) else jnp.maximum for k in places]
        operands = [arrays[k] for k in places]
        zeros = [np.zeros((), array.dtype) for array in operands]

        def combine(left: list, right: list, rules: list = rules) -> list:
            return [rule(a, b) for rule, a, b in zip(rules, left, right, strict=True)]

        if size > 1:
            totals = jax.lax.reduce(operands, zeros, combine, (0,))
        else:
            totals = combine(zeros, [v[0] for v in operands] if size else zeros)
        for k, total in zip(places, totals, strict=True):
            results[k] = total
    return results[: len(sums)], results[len(sums) :]


def reduce_by_name(sums: dict[str, Array], tops: dict[str, Array]) -> dict[str, Array]:
    """`reduce_together`, for named arrays."""
    totals, largest = reduce_together(list(sums.values()), list(tops.values()))
    return dict(zip([*sums, *tops], totals + largest, strict=True))


def all_finite(*trees: PyTree) -> Bool[Array, ""]:
    # A product with zero is NaN exactly where the entry is not finite.
    sums, _ = reduce_together([leaf * 0 for leaf in jax.tree.leaves(trees)])
    return jnp.asarray(sum(sums) == 0)
