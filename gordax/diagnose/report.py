"""What a diagnosis found, and its text."""

import dataclasses
import textwrap
from collections.abc import Iterator

import numpy as np

from ..model.snapshot import Snapshot
from .phrases import combination, counted, first_few
from .sizes import Range, Spread

Terms = dict[str, float]
Dependence = tuple[str, Terms, bool]
"""An equality, the sum that gives its row, and whether their sides agree."""
Listing = dict[str, str]
"""What each of some constraints says, by its name."""

_WIDTH = 88
_LINES = 12
_UNFINISHED = "The search did not finish, so there may be more."
_WRAPPER = textwrap.TextWrapper(
    _WIDTH, "  ", "    ", break_long_words=False, break_on_hyphens=False
)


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
    free: list[tuple[Terms, bool]] = dataclasses.field(default_factory=list)
    """A direction without cost, and whether its opposite is one too."""
    ray: Terms = dataclasses.field(default_factory=dict)
    errors: Terms = dataclasses.field(default_factory=dict)
    undecided: list[str] = dataclasses.field(default_factory=list)
    """The fields whose search failed or ran out of time."""

    def __repr__(self) -> str:
        sections = {"Problem": self._problem(), "Invalid data": iter(self.invalid)}
        if not self.invalid:
            errors = (f"{v:.1e} of its terms in {k}" for k, v in self.errors.items())
            sections |= {
                "Ranges of the data": self._ranges(),
                "Dependent equalities": self._dependent(),
                "Conflicting constraints": self._conflict(),
                "Tight at every feasible point": self._tight(),
                "Directions that the problem does not determine": self._free(),
                "Largest errors": errors,
            }
        sections["What to try"] = (f"- {advice}" for advice in self._advice())
        bodies = {k: list(map(_WRAPPER.fill, lines)) for k, lines in sections.items()}
        return "\n\n".join("\n".join([k, *v]) for k, v in bodies.items() if v)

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
        """Whether some equation's small terms keep under three digits."""
        return bool(np.log10(self.spread.ratio) > self._digits - 3)

    def _problem(self) -> Iterator[str]:
        fields = self.data.fields
        conic = "G" in fields or not self.data.cones
        sides = [fields.get(k, ()) for k in (("b", "h") if conic else ("b_eq", "b"))]
        others = len(sides[1]) + (fields["C"].shape[0] if "C" in fields else 0)
        yield (
            f"{counted(fields['c'].size, 'variable')}, "
            f"{counted(len(sides[0]), 'equality', 'equalities')} and "
            f"{counted(others, 'other row')}, in {self.data.dtype}."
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
        elif self._span > self._digits - 3:
            yield "Scaling balances the matrices, but adding such sizes loses digits."

    def _listing(self, subject: str, lines: list[str]) -> Iterator[str]:
        yield from first_few(lines, _LINES)
        if subject in self.undecided:
            yield _UNFINISHED if lines else "Not known: the search did not finish."
        elif not lines:
            yield "None."

    def _dependent(self) -> Iterator[str]:
        lines = []
        for name, terms, agrees in sorted(self.dependent, key=lambda found: found[2]):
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
        yield from _statements(self.conflict, 3 * _LINES)

    def _tight(self) -> Iterator[str]:
        if not self.conflict:
            lines = ["; ".join(_statements(group, _LINES)) for group in self.tight]
            yield from self._listing("tight", lines)

    def _free(self) -> Iterator[str]:
        lines = [
            f"No cost{' either way' if line else ''}: {_move(terms)}"
            for terms, line in self.free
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
        status = self.status
        stalled = status in ("inaccurate", "max_steps")
        single = self.data.dtype == np.float32
        bounded = not self.ray
        scaled = not self._lopsided and self._span <= self._digits - 3
        cures = {
            "Correct or loosen one of the conflicting constraints, or give it a slack "
            "variable with a cost. Other conflicts may remain.": self.conflict,
            "Bound the variables that improve the objective without limit, or check the "
            "signs of their costs.": self.ray,
            "Write the tight constraints as equalities, or loosen one of each group. A "
            "gap needs room in every inequality, and their duals are not unique.": self.tight,
            "Bound the undetermined variables, or give them a small quadratic cost. Their "
            "values and derivatives are arbitrary.": self.free and bounded,
            "Drop the dependent equalities if you read their duals, or differentiate in "
            "their data. The solver accepts them.": any(d[2] for d in self.dependent),
            "Choose units that bring the data nearer to 1, and write a limit that means "
            "none as inf.": not scaled,
            "Use float64 data: jax.config.update('jax_enable_x64', True).": single
            and (self._lopsided or stalled),
            "Raise the step limit.": status == "max_steps",
            "Loosen rtol and atol, or ask for a larger gap.": status == "inaccurate",
            "Ask for a smaller gap, or for none.": status == "no_interior",
        }
        otherwise = "Nothing: no fault was found."
        if self.undecided:
            otherwise = "No fault was found, but the search did not finish."
        return [cure for cure, applies in cures.items() if applies] or [otherwise]


def _move(terms: Terms) -> str:
    largest_first = sorted(terms, key=lambda name: -float(f"{abs(terms[name]):.4g}"))
    steps = [f"{name} by {terms[name]:+.4g}" for name in largest_first]
    return f"move {', '.join(first_few(steps, _LINES))}"


def _statements(listing: Listing, most: int) -> list[str]:
    return first_few([f"{name}: {says}" for name, says in listing.items()], most)
