"""Look for wrong claims on planted problems: `python -m bench.sweeps`."""

import argparse
import itertools

import jax
import numpy as np

from ..timing import machine, table
from . import far
from .faces import FACES
from .planted import VARIANTS
from .score import PROMISES, SYSTEMS, Marks, sweep

HEADER = ["Members", "Wrong", "Undecided", "Steps", "x", "Gradient", "Estimate"]


def cells(marks: Marks, chosen: np.ndarray) -> list[str]:
    counts = (chosen, marks.wrong & chosen, marks.undecided & chosen)
    errors = (marks.x, marks.gradient, marks.estimate)
    return [
        *(str(count.sum()) for count in counts),
        f"{marks.steps[chosen].mean():.1f}",
        *(f"{error[chosen].max():.2g}" for error in errors),
    ]


def show_far_families(modes: list[str]) -> None:
    print(table(["Types", "Family", *HEADER[:4]], []))
    for mode, (name, family) in itertools.product(modes, far.FAMILIES.items()):
        found = far.claims(family, *mode.split("/"))
        counts = found.steps.size, found.wrong.sum(), found.undecided.sum()
        row = [mode, name, *map(str, counts), f"{found.steps.mean():.1f}"]
        print("| " + " | ".join(row) + " |", flush=True)
    print()


def main() -> None:
    modes = ["/".join(pair) for pair in PROMISES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=32, help="members of each variant")
    parser.add_argument("--cones", nargs="+", choices=FACES, default=FACES)
    parser.add_argument(
        "--types", nargs="+", choices=modes, default=modes, help="data/precision"
    )
    parser.add_argument(
        "--systems", nargs="+", choices=SYSTEMS, default=["dense", "sparse"]
    )
    parser.add_argument("--all", action="store_true", help="show sound variants too")
    given = parser.parse_args()
    show_far_families(given.types)
    print(table(["Types", "System", "Cone", "Variant", *HEADER], []))
    for mode, system, kind in itertools.product(
        given.types, given.systems, given.cones
    ):
        marks = sweep(kind, *mode.split("/"), system, given.seeds)
        groups = {"all": marks.steps >= 0} | {k: marks.variant == k for k in VARIANTS}
        for name, chosen in groups.items():
            if (
                given.all
                or name == "all"
                or (marks.wrong | marks.undecided)[chosen].any()
            ):
                row = [mode, system, kind, name, *cells(marks, chosen)]
                print("| " + " | ".join(row) + " |", flush=True)
        jax.clear_caches()
    print(f"\nErrors are the worst, as multiples of what is promised; {machine()}")


if __name__ == "__main__":
    main()
