"""Hold the reference to its finite differences: `python -m bench.applications.verify`."""

import argparse

import numpy as np

from ..timing import table
from .catalogue import FAMILIES
from .families import Family
from .reference import reference

STEP = 1e-6
"""Relative to the data: far inside the distance to a kink, and far above round-off."""
FLOOR = 1e-3
"""Of `|w| @ |x|`. A smaller slope is lost in the round-off of the differences."""


def worst_error(family: Family, gap: float | None) -> float:
    """Of the slopes along a random change of each learned field, away from kinks."""
    rng = np.random.default_rng(0)
    true = reference(family, gap)
    errors = []
    floor = FLOOR * np.abs(true.x) @ np.abs(family.w)
    for name, gradient in true.gradient.items():
        value = family.data[name]
        change = family.admissible(name, value * rng.normal(size=gradient.shape))
        above = _solution_with(family, name, value + STEP * change, gap)
        below = _solution_with(family, name, value - STEP * change, gap)
        measured = (above - below) @ family.w / (2 * STEP)
        slope = np.sum((gradient * change).reshape(family.members, -1), axis=1)
        error = np.abs(measured - slope) / np.maximum(np.abs(slope), floor)
        errors.append(error[~true.kink])
    return float(np.max(errors, initial=0))


def _solution_with(
    family: Family, name: str, value: np.ndarray, gap: float | None
) -> np.ndarray:
    return reference(family._replace(data=family.data | {name: value}), gap).x


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=20)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    arguments = parser.parse_args()
    rows = []
    for name in arguments.families:
        family = FAMILIES[name](arguments.members)
        errors = (worst_error(family, gap) for gap in (None, family.gap))
        rows.append([name, *(f"{error:.1e}" for error in errors)])
    print(table(["Family", "Worst error with no gap", "With the gap"], rows))


if __name__ == "__main__":
    main()
