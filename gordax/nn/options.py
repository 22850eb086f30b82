"""The options of a layer's solves."""

import inspect
from collections.abc import Hashable

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from .. import Solver, solve
from ..request import Init, Options
from ..unstable import Tracer

FixedOptions = tuple[tuple[str, Hashable], ...]


class SolveOptions(Options, total=False):
    """All keywords of `solve` but `gap`."""

    solver: Solver | None
    init: Init
    throw: bool


class CallOptions(SolveOptions, total=False):
    gap: Float[ArrayLike, ""] | None


_OPTIONS = tuple(inspect.signature(solve).parameters)[1:]


def fixed_options(gap: float | None, options: SolveOptions) -> FixedOptions:
    """Check a layer's options, and make them hashable."""
    fixed = {}
    for name, value in {"gap": gap, **options}.items():
        if name not in _OPTIONS:
            raise ValueError(f"{name} is not one of the options {', '.join(_OPTIONS)}.")
        is_data = value is not None and (name == "init" or np.ndim(value) != 0)
        if is_data or isinstance(value, Tracer):
            raise ValueError(
                f"A layer keeps only constant options. Pass this {name} with each call."
            )
        fixed[name] = np.asarray(value).item() if eqx.is_array(value) else value
    if callable(gap):
        raise ValueError(
            "Pass a schedule with each call: layer(x, gap=schedule(step))."
        )
    if gap is not None and not 0 < fixed["gap"] < np.inf:
        raise ValueError(f"gap must be positive and finite, but is {fixed['gap']}.")
    return tuple(sorted(fixed.items()))
