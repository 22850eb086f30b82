"""Accuracy on problems from practice: `python -m bench.applications`."""

import argparse
from collections.abc import Iterator

import jax

from ..timing import machine, table
from .families import FAMILIES
from .reference import reference
from .score import HEADER, score
from .solvers import PEERS, run_gordax

DTYPES = ["float32", "float64"]
SOLVERS = ["gordax", *PEERS]


def rows(
    name: str, members: int, dtypes: list[str], solvers: list[str]
) -> Iterator[list[str]]:
    family = FAMILIES[name](members)
    for gap in (None, family.gap):
        plain = gap is None and family.cones is None
        able = [solver for solver in solvers if plain or solver not in PEERS]
        if not able:
            continue
        true = reference(family, gap)
        for dtype in dtypes:
            for solver in able:
                if solver in PEERS:
                    run = PEERS[solver](family, dtype)
                else:
                    run = run_gordax(family, dtype, gap)
                labels = [name, "none" if gap is None else f"{gap:g}", dtype, solver]
                yield labels + score(family, true, run).cells()
    # Each executable holds memory maps, of which a process has a limited number.
    jax.clear_caches()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--members", type=int, default=1000, help="of each family")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    given = parser.parse_args()
    print(table(["Family", "Gap", "Type", "Solver", *HEADER], []))
    for name in given.families:
        for row in rows(name, given.members, given.dtypes, given.solvers):
            print("| " + " | ".join(row) + " |", flush=True)
    print(f"\n{given.members} members each; {machine()}")


if __name__ == "__main__":
    main()
