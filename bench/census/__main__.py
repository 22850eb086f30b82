"""Compile gordax for an A100 or a TPU v5e, with no device and no network.

    .ci/census cuda [--short]
    .ci/census tpu [--short]

That installs the compiler, and runs this module under `unshare`. For CUDA it counts
the launches of a step, and times the compiler.
For both it compiles a solve and its gradient for each cone and
each solver, in both precisions. It fails if one does not compile, or a count is over budget.
"""

import argparse
import importlib.util
import re
import sys
import time
from collections.abc import Iterator

import jax

from ..timing import print_row, table
from .cases import QPAX_LAUNCHES, Case, counted, coverage
from .compilers import absent_device, lowered_for
from .count import census

DTYPES = ["float32", "float64"]
_COUNTS = [
    "Problem",
    "Launches a step",
    "Budget",
    "Waits a step",
    "The derivative's factor",
    "Other launches",
    "Working memory, MB",
    "Compiler, s",
]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("platform", choices=["cuda", "tpu"])
    add("--short", action="store_true", help="only a QP, with its gradient")
    add(
        "--parts",
        nargs="+",
        choices=["counts", "coverage"],
        default=["counts", "coverage"],
    )
    add("--dtypes", nargs="+", choices=DTYPES, default=DTYPES, help="of the coverage")
    add("--only", default="", help="a pattern for the titles of the coverage")
    add("--large", action="store_true", help="also what needs over 16 GB to compile")
    options = parser.parse_args()
    device = absent_device(options.platform)
    faults = []
    rows = counted()
    covered = [v for v in coverage() if re.search(options.only, v.title)]
    if options.short:
        covered = [rows[2]._replace(sizes=(3, 1, 8))]
        rows = rows[1:3]
    if options.platform == "cuda" and "counts" in options.parts:
        faults += _count(device, rows)
    if "coverage" in options.parts:
        faults += _cover(device, covered, options.dtypes, options.large)
    print(f"jax {jax.__version__}. Nothing was run.", *faults, sep="\n")
    return bool(faults)


def _count(device: jax.Device, cases: list[Case]) -> Iterator[str]:
    print(table(_COUNTS, []))
    seconds = {}
    for case in cases:
        if case.title.startswith("qpax") and not importlib.util.find_spec("qpax"):
            continue
        lowered = lowered_for(device, *case.program("float32"))
        start = time.process_time()
        program = lowered.compile()
        seconds[case.title] = time.process_time() - start
        loops, outside = census(program.as_text())
        if case.tests_convexity:
            outside = outside + loops[0].launches
            loops = loops[1:]
        step, *later = loops
        budget = case.budget and int(case.budget * QPAX_LAUNCHES)
        memory = round(program.memory_analysis().temp_size_in_bytes / 1e6)
        factor = sum(loop.launches for loop in later) or ""
        print_row(
            [
                case.title,
                step.launches,
                budget or "",
                step.waits,
                factor,
                outside,
                memory,
                f"{seconds[case.title]:.1f}",
            ]
        )
        if budget and any(
            loop.launches > budget or loop.waits > 1 for loop in (step, *later)
        ):
            yield f"{case.title} is over its budget."
    if {"QP", "qpax, QP"} <= seconds.keys():
        ratio = seconds["QP"] / seconds["qpax, QP"]
        print(
            f"\nThe compiler takes {ratio:.1f} times the CPU time over our QP as over qpax's."
        )
    print()


def _cover(
    device: jax.Device, cases: list[Case], dtypes: list[str], large: bool
) -> Iterator[str]:
    print(table(["Solve and gradient", *dtypes], []))
    for case in cases:
        tried = (
            k for k in dtypes if large or not case.is_too_large(device.platform, k)
        )
        errors = {dtype: _error(device, case, dtype) for dtype in tried}
        cells = {k: "fails" if error else "compiles" for k, error in errors.items()}
        print_row(
            [case.title, *(cells.get(k, "left out: see --large") for k in dtypes)]
        )
        yield from (
            f"{case.title}, {k}: {error}" for k, error in errors.items() if error
        )
        jax.clear_caches()
    print()


def _error(device: jax.Device, case: Case, dtype: str) -> str:
    jax.config.update("jax_enable_x64", dtype == "float64")
    # The default follows the device that traces, which here is a CPU.
    case = case._replace(precision=dtype if device.platform == "tpu" else None)
    try:
        lowered_for(device, *case.program(dtype)).compile()
    except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
        return str(error)[:300]
    return ""


if __name__ == "__main__":
    sys.exit(main())
