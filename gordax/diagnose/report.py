"""What a diagnosis found, and its text."""

import dataclasses
import textwrap
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..model.snapshot import Snapshot, height
from .directions import Dependence
from .phrases import Terms, combination, counted, first_few
from .sizes import Range, Spread

Listing = dict[str, str]
"""What each of some constraints says, by its name."""

_WIDTH = 88
_LINES_LISTED = 12
_CONFLICTS_LISTED = 36
_NAMES_IN_A_LINE = 12
_DIGITS_WANTED = 3
"""Advice is given if a small term keeps fewer digits than this."""
_UNFINISHED = "The search did not finish, so there may be more."
_WRAPPER = textwrap.TextWrapper(
    _WIDTH, "  ", "    ", break_long_words=False, break_on_hyphens=False
)


class FreeDirection(NamedTuple):
    """A direction without cost."""

    steps: Terms
    is_line: bool
    """Whether its opposite is one too."""


@dataclasses.dataclass(repr=False)
class Report:
    data: Snapshot
    status: str | None
    batch: str
    ranges: list[Range]
    invalid: list[str] = dataclasses.field(default_factory=list)
    spread: Spread = Spread(1.0, "")
    dependent: list[Dependence] = dataclasses.field(default_factory=list)
    conflict: Listing = dataclasses.field(default_factory=dict)
    tight: list[Listing] = dataclasses.field(default_factory=list)
    free: list[FreeDirection] = dataclasses.field(default_factory=list)
    ray: Terms = dataclasses.field(default_factory=dict)
    errors: Terms = dataclasses.field(default_factory=dict)
    undecided: list[str] = dataclasses.field(default_factory=list)
    """The fields whose search failed or ran out of time."""

    def __repr__(self) -> str:
        paragraphs = []
        for title, lines in self._sections().items():
            body = [_WRAPPER.fill(line) for line in lines]
            if body:
                paragraphs.append("\n".join([title, *body]))
        return "\n\n".join(paragraphs)

    def _sections(self) -> dict[str, Iterable[str]]:
        advice = [f"- {line}" for line in self._advice()]
        if self.invalid:
            return {
                "Problem": self._problem(),
                "Invalid data": self.invalid,
                "What to try": advice,
            }
        errors = [f"{v:.1e} of its terms in {k}" for k, v in self.errors.items()]
        return {
            "Problem": self._problem(),
            "Ranges of the data": self._ranges(),
            "Dependent equalities": self._dependent(),
            "Conflicting constraints": self._conflict(),
            "Tight at every feasible point": self._tight(),
            "Directions that the problem does not determine": self._free(),
            "Largest errors": errors,
            "What to try": advice,
        }

    @property
    def _digits(self) -> float:
        return -np.log10(np.finfo(self.data.dtype).eps)

    @property
    def _span(self) -> float:
        """The number of digits from the least datum to the largest."""
        logs = np.log10([v for r in self.ranges for v in (r.least, r.most)] or [1])
        return np.ptp(logs)

    @property
    def _lopsided(self) -> bool:
        """Whether some equation's small terms keep too few digits."""
        return bool(np.log10(self.spread.ratio) > self._digits - _DIGITS_WANTED)

    def _problem(self) -> Iterator[str]:
        data = self.data
        is_conic = "G" in data.fields or not data.cones
        equality_side, other_side = ("b", "h") if is_conic else ("b_eq", "b")
        equalities = len(data.vectors.get(equality_side, ()))
        others = len(data.vectors.get(other_side, ()))
        if "C" in data.fields:
            others += height(data.matrices["C"])
        yield (
            f"{counted(data.n, 'variable')}, "
            f"{counted(equalities, 'equality', 'equalities')} and "
            f"{counted(others, 'other row')}, in {data.dtype}."
        )
        if self.batch:
            yield self.batch
        if self.status:
            yield f"Status: {self.status}."

    def _ranges(self) -> Iterator[str]:
        for field, least, most, least_at, most_at in self.ranges:
            ends = f"{least:.3g} at {least_at}, to {most:.3g} at {most_at}"
            yield f"{field:5}{ends if least < most else format(most, '.3g')}"
        dtype = self.data.dtype
        span = counted(round(self._span), "digit")
        yield f"They span {span}, and {dtype} holds {self._digits:.0f}."
        if self._lopsided:
            yield (
                f"Even after scaling, the terms of {self.spread.where} differ by a factor "
                f"of {self.spread.ratio:.0e}, so {dtype} keeps little of the small ones."
            )
        elif self._span > self._digits - _DIGITS_WANTED:
            yield "Scaling balances the matrices, but adding such sizes loses digits."

    def _listing(self, subject: str, lines: list[str]) -> Iterator[str]:
        yield from first_few(lines, _LINES_LISTED)
        if subject in self.undecided:
            yield _UNFINISHED if lines else "Not known: the search did not finish."
        elif not lines:
            yield "None."

    def _dependent(self) -> Iterator[str]:
        lines = []
        for name, terms, agrees in sorted(
            self.dependent, key=lambda row: row.is_consistent
        ):
            fault = "" if agrees else ", but the right-hand sides disagree"
            lines.append(f"{name} = {combination(terms)}{fault}")
        return self._listing("dependent", lines)

    def _conflict(self) -> Iterator[str]:
        if not self.conflict:
            yield from self._listing("conflict", [])
            return
        if "conflict" in self.undecided:
            yield "These weigh most in the proof of infeasibility. Fewer may be enough."
        else:
            yield "No point satisfies these together, and the conflict needs each of them."
        yield from _statements(self.conflict, _CONFLICTS_LISTED)

    def _tight(self) -> Iterator[str]:
        if not self.conflict:
            lines = [
                "; ".join(_statements(group, _NAMES_IN_A_LINE)) for group in self.tight
            ]
            yield from self._listing("tight", lines)

    def _free(self) -> Iterator[str]:
        lines = [
            f"No cost{' either way' if free.is_line else ''}: {_move(free.steps)}"
            for free in self.free
        ]
        if self.ray:
            lines.insert(0, f"The objective improves without limit: {_move(self.ray)}")
        # Without a feasible point, only lines are sought.
        if lines or not self.conflict:
            yield from self._listing("free", lines)

    def _advice(self) -> list[str]:
        if self.invalid:
            cure = "Correct the data where they are computed."
            if "semidefinite" in self.invalid[0]:
                cure += " To keep P semidefinite, form it as L @ L.T."
            return [cure]
        advice = [*self._advice_on_structure(), *self._advice_on_numbers()]
        if advice:
            return advice
        if self.undecided:
            return ["No fault was found, but the search did not finish."]
        return ["Nothing: no fault was found."]

    def _advice_on_structure(self) -> Iterator[str]:
        if self.conflict:
            yield (
                "Correct or loosen one of the conflicting constraints, or give it a slack "
                "variable with a cost. Other conflicts may remain."
            )
        if self.ray:
            yield (
                "Bound the variables that improve the objective without limit, or check "
                "the signs of their costs."
            )
        if self.tight:
            yield (
                "Write the tight constraints as equalities, or loosen one of each group. "
                "A gap needs room in every inequality, and their duals are not unique."
            )
        if self.free and not self.ray:
            yield (
                "Bound the undetermined variables, or give them a small quadratic cost. "
                "Their values and derivatives are arbitrary."
            )
        if any(row.is_consistent for row in self.dependent):
            yield (
                "Drop the dependent equalities if you read their duals, or differentiate "
                "in their data. The solver accepts them."
            )

    def _advice_on_numbers(self) -> Iterator[str]:
        if self._lopsided or self._span > self._digits - _DIGITS_WANTED:
            yield (
                "Choose units that bring the data nearer to 1, and write a limit that "
                "means none as inf."
            )
        stalled = self.status in ("inaccurate", "max_steps")
        if self.data.dtype == np.float32 and (self._lopsided or stalled):
            yield "Use float64 data: jax.config.update('jax_enable_x64', True)."
        if self.status == "max_steps":
            yield "Raise the step limit."
        if self.status == "inaccurate":
            yield "Loosen rtol and atol, or ask for a larger gap."
        if self.status == "no_interior":
            yield "Ask for a smaller gap, or for none."


def _move(terms: Terms) -> str:
    largest_first = sorted(terms, key=lambda name: -float(f"{abs(terms[name]):.4g}"))
    steps = [f"{name} by {terms[name]:+.4g}" for name in largest_first]
    return f"move {', '.join(first_few(steps, _NAMES_IN_A_LINE))}"


def _statements(listing: Listing, most: int) -> list[str]:
    return first_few([f"{name}: {says}" for name, says in listing.items()], most)
