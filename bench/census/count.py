"""Count the launches, and the waits for the host, in a program compiled for CUDA."""

import re
from typing import NamedTuple

_BOOKKEEPING = frozenset(
    """
    add-dependency after-all bitcast constant get-tuple-element opt-barrier parameter tuple
    """.split()
)
_SET_UPS = {"__cublas$triangularSolve": 2, "cusolver_potrf_ffi": 1}
"""A batched call first launches a kernel for each array of pointers that it needs."""
_OPERATION = re.compile(r" = .*?[\]})] ([a-z][\w-]*)\(")
_CALLEES = re.compile(
    r"(?:body|condition|to_apply|(?:true|false)_computation)=(%[\w.-]+)"
    r"|branch_computations=\{([^}]*)\}"
)


class Tally(NamedTuple):
    launches: int = 0
    waits: int = 0

    def plus(self, other: "Tally", times: int = 1) -> "Tally":
        return Tally(*(a + times * b for a, b in zip(self, other, strict=True)))


class Census(NamedTuple):
    loops: list[Tally]
    """One trip of each outermost loop whose length depends on data, in program order."""
    outside: int
    """The launches that no such loop holds."""


def census(text: str) -> Census:
    """An inner loop of unknown length counts as one trip, with one wait.

    The steps run inside a loop of reviews, which usually takes one trip. So the loop of the
    steps counts as outermost, and the rest of a review as outside. A review's branches check
    certificates, and are not taken when every problem has a solution.
    """
    computations, entry = _parsed(text)
    loops = []

    def tally(name: str, outermost: bool) -> Tally:
        total = Tally()
        for operation, line in computations[name]:
            if operation not in ("while", "call", "conditional"):
                target = re.search(r'custom_call_target="([^"]*)"', line)
                total = total.plus(
                    Tally(1 + _SET_UPS.get(target[1] if target else "", 0))
                )
                continue
            if operation == "conditional" and _is_review(line):
                continue
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            open_ended = operation == "while" and not trips and not _is_review(line)
            inner = Tally(waits=int(open_ended or operation == "conditional"))
            for callee in re.findall(r"%[\w.-]+", str(_CALLEES.findall(line))):
                inner = inner.plus(tally(callee, outermost and not open_ended))
            if outermost and open_ended:
                loops.append(inner)
            else:
                total = total.plus(inner, int(trips[1]) if trips else 1)
        return total

    outside = tally(entry, True).launches
    return Census(loops, outside)


def _is_review(line: str) -> bool:
    """Whether the driver's scopes place this operation in a review, outside the steps."""
    name = re.search(r'op_name="([^"]*)"', line)
    scopes = re.findall(r"\w+", name[1]) if name else []
    return "reviews" in scopes and "steps" not in scopes


def _parsed(text: str) -> tuple[dict[str, list[tuple[str, str]]], str]:
    """Each computation's operations with their lines, and the name of the entry."""
    computations = {}
    entry = ""
    current = []
    for line in text.splitlines():
        heading = re.match(r"(ENTRY )?(%\S+) .*\{$", line)
        if heading:
            current = []
            computations[heading[2]] = current
            entry = heading[2] if heading[1] else entry
            continue
        operation = _OPERATION.search(line)
        if operation and operation[1] not in _BOOKKEEPING:
            current.append((operation[1], line))
    return computations, entry
