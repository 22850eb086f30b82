"""Accuracy on problems from practice: `python -m bench.applications`."""

import argparse
import itertools
from collections.abc import Iterator
from pathlib import Path

import jax

from ..timing import machine, print_row, table
from . import control
from .catalogue import FAMILIES
from .families import Family
from .reference import reference
from .score import HEADER, PROMISES, score
from .solvers import PEERS, run_gordax

TYPES = ["/".join(pair) for pair in PROMISES]
SOLVERS = ["gordax", *PEERS]


def rows(family: Family, types: list[str], solvers: list[str]) -> Iterator[list[str]]:
    for gap in (None, family.gap):
        plain = gap is None and family.cones is None
        able = [solver for solver in solvers if plain or solver not in PEERS]
        if not able:
            continue
        true = reference(family, gap)
        for name, solver in itertools.product(types, able):
            dtype, precision = name.split("/")
            if solver not in PEERS:
                run = run_gordax(family, dtype, gap, precision=precision)
            elif dtype == precision:
                run = PEERS[solver](family, dtype)
            else:
                continue
            marks = score(family, true, run, PROMISES[dtype, precision])
            yield ["none" if gap is None else f"{gap:g}", name, solver, *marks.cells()]
    # Each executable holds memory maps, of which a process has a limited number.
    jax.clear_caches()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--members", type=int, default=1000, help="of each family")
    add("--families", nargs="*", choices=FAMILIES, default=FAMILIES)
    add("--types", nargs="+", choices=TYPES, default=TYPES, help="data/precision")
    add("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    add(
        "--archives",
        nargs="+",
        type=Path,
        default=[],
        help="of QPs; see control.public",
    )
    options = parser.parse_args()
    print(table(["Family", "Gap", "Types", "Solver", *HEADER], []))
    seeded = ((name, FAMILIES[name](options.members)) for name in options.families)
    public = ((path.stem, control.public(path)) for path in options.archives)
    for name, family in itertools.chain(seeded, public):
        for row in rows(family, options.types, options.solvers):
            print_row([name, *row])
    print(f"\n{options.members} members each; {machine()}")


if __name__ == "__main__":
    main()
