"""Reading CPLEX's LP format, with the liberties that other writers of it take."""

import dataclasses
import math
import re

import numpy as np
from scipy.sparse import csr_array

from ..model.problem import INFINITY, Names
from . import lp_tokens
from .errors import Refusal, quote
from .lp_names import CONSTANT, distinct, restore_names
from .lp_tokens import BOUNDS, DISCRETE, END, MAXIMISE, MINIMISE, MORE_ROWS, ROWS
from .lp_words import GUROBI, head, whole_words
from .model import Model
from .named import COST, NamedProgram
from .notes import Notes
from .numbers import number

_MIRRORED = {"L": "G", "G": "L", "E": "E"}
_ARITHMETIC = re.compile(r".*(?:/[\d.]+$|[²×·–—])|,")
_FORTRAN = re.compile(r"(?<!\d)\d*\.\d*D[-+]\d+(?!\S)", re.I)


def read(lines: list[str], relax: bool) -> Model:
    program = NamedProgram()
    statements = list(lp_tokens.statements(lines))
    top = head(lines)
    notes = Notes("\\", lines)
    tokens = lp_tokens.Tokens(
        lines, statements, whole_words(statements, top, program.warning_log)
    )
    try:
        _Parser(tokens, program).parse()
    except Refusal as refusal:
        raise Refusal(refusal.cause, refusal.line or tokens.last.line) from None
    model = program.to_model(relax)
    if GUROBI.search(top) or notes.pairs("constant"):
        _fold_constant(model)
    model.names = restore_names(model.names or Names(), lines, notes)
    return model


def _fold_constant(model: Model) -> None:
    """Replace the variable that Gurobi or gordax added by the constant it stands for."""
    names = model.names
    if names is None or CONSTANT not in names.columns or len(names.columns) == 1:
        return
    j = names.columns.index(CONSTANT)
    is_used = any(M[:, [j]].count_nonzero() for M in (model.P, model.A, model.G))
    if is_used or not model.lb[j] == model.ub[j] == 1:
        return
    model.offset += float(model.c[j])
    kept = np.arange(len(model.c)) != j
    model.c = model.c[kept]
    model.lb = model.lb[kept]
    model.ub = model.ub[kept]
    model.P = csr_array(model.P[kept][:, kept])
    model.A = csr_array(model.A[:, kept])
    model.G = csr_array(model.G[:, kept])
    columns = names.columns[:j] + names.columns[j + 1 :]
    model.names = dataclasses.replace(names, columns=columns)


class _Parser:
    def __init__(self, tokens: lp_tokens.Tokens, program: NamedProgram):
        self.tokens = tokens
        self.program = program

    def parse(self) -> None:
        tokens = self.tokens
        program = self.program
        if tokens.next[:2] not in (("section", MINIMISE), ("section", MAXIMISE)):
            raise tokens.unexpected("Minimize or Maximize")
        program.sense = 1 if tokens.take().text == MINIMISE else -1
        row = program.add_row("N", self._label())
        program.objective = row
        constant, _ = self._sum(row)
        program.sides[row] = -_checked(constant or 0.0)
        while (section := self._section()) != END:
            while tokens.next.kind != "section":
                program.line = tokens.next.line
                self._statement(section)
        if tokens.next.kind != "end":
            cause = f"{quote(tokens.next.text)} comes after End"
            raise Refusal(f"{cause}; a file holds one problem", tokens.next.line)
        if not program.columns:
            raise Refusal("the file has no variables")
        numbered = [f"c{k}" for k in range(1, len(program.rows))]
        program.rows = distinct(program.rows, ["obj", *numbered])

    def _section(self) -> str:
        tokens = self.tokens
        program = self.program
        section = tokens.expect("section", "+, - or Subject To")
        if section == END:
            return section
        word = tokens.text.split()[0]
        if word in program.columns:
            cause = (
                "{} is read as the start of a section, though a variable has that name"
            )
            program.warning_log.add(tokens.last.line, cause, word)
        return section

    def _statement(self, section: str) -> None:
        if section in (ROWS, MORE_ROWS):
            self._row()
        elif section == BOUNDS:
            self._bound()
        elif section in lp_tokens.UNSUPPORTED and self.tokens.next.kind != "end":
            raise Refusal(f"{section} are not supported", self.program.line)
        else:
            name = self.tokens.expect("name", "a variable")
            self.program.late_column(name, section)
            self.program.make_discrete(DISCRETE[section], name)

    def _label(self) -> str:
        return self.tokens.take().text if self.tokens.next.kind == "label" else ""

    def _row(self) -> None:
        """`sum ≤ value`, `value ≤ sum`, or `value ≤ sum ≤ value`, in any sense."""
        tokens = self.tokens
        program = self.program
        row = program.add_row("N", self._label())
        limits = []
        constant, has_variables = self._sum(row)
        kind = self._sense()
        if has_variables or constant is None or tokens.only_a_number_is_left():
            limits.append((kind, self._value()))
        else:
            limits.append((_MIRRORED[kind], constant))
            constant, _ = self._sum(row)
            if tokens.next.kind not in ("label", "section"):
                limits.insert(0, (self._sense(), self._value()))
                if {limits[0][0], limits[1][0]} != {"L", "G"}:
                    raise Refusal("a row with two limits needs <= twice, or >= twice")
        line_goes_on = tokens.next.line == tokens.last.line
        if line_goes_on and tokens.next.kind not in ("label", "end"):
            raise tokens.unexpected("the row to end with one number on the right")
        constant = _checked(constant or 0.0)
        if constant:
            cause = "a constant among a row's terms is moved to its right side"
            program.warn(cause + "; other programs drop it")
        limits.sort(key=lambda limit: abs(limit[1]) >= INFINITY)
        program.kinds[row], side = limits[0]
        program.set_side(row, side - constant)
        for _, far in limits[1:]:
            program.far_sides[row] = far - constant

    def _bound(self) -> None:
        tokens = self.tokens
        limits = []
        if tokens.next.kind in ("sign", "number"):
            value = self._value()
            limits.append((_MIRRORED[self._sense()], value))
        name = tokens.expect("name", "a variable with its bounds")
        if not limits and tokens.next.text.lower() == "free":
            tokens.take()
            limits += [("G", -math.inf), ("L", math.inf)]
        elif not limits or tokens.next.kind == "sense":
            limits.append((self._sense("<=, >=, = or free"), self._value()))
        if len(limits) == 2 and {limits[0][0], limits[1][0]} != {"L", "G"}:
            raise Refusal("two bounds need <= twice, or >= twice")
        self.program.late_column(name, BOUNDS)
        for kind, value in limits:
            lower = None if kind == "L" else value
            upper = None if kind == "G" else value
            self.program.set_bounds(name, lower, upper)

    def _sum(self, row: int) -> tuple[float | None, bool]:
        """Add terms to a row. Give their constant, and whether any has a variable."""
        tokens = self.tokens
        constant = None
        has_variables = False
        first = tokens.next.kind in ("number", "name") or tokens.next.text == "["
        while first or tokens.next.kind == "sign":
            first = False
            factor, has_number = self._coefficient()
            if tokens.next.kind == "name":
                self.program.add_entry(row, self._variable(), _checked(factor))
                has_variables = True
            elif tokens.accept("["):
                self._bracket(row, _checked(factor))
                has_variables = True
            elif has_number:
                constant = (constant or 0.0) + factor
            else:
                raise tokens.unexpected("a term")
        return constant, has_variables

    def _bracket(self, row: int, outer: float) -> None:
        tokens = self.tokens
        program = self.program
        terms = []
        program.line = tokens.last.line
        while not tokens.accept("]"):
            if terms and tokens.next.kind != "sign":
                raise tokens.unexpected("+, - or ]")
            factor = _checked(self._coefficient()[0])
            i = self._variable()
            if tokens.accept("*"):
                terms.append((factor, i, self._variable()))
            elif not tokens.accept("^"):
                raise tokens.unexpected("^2, or * and a variable")
            elif number(tokens.expect("number", "2")) != 2:
                raise Refusal(f"the power {quote(tokens.last.text)} is not 2")
            else:
                terms.append((factor, i, i))
        if tokens.accept("/"):
            divisor = number(tokens.expect("number", "2"))
            if divisor == 0:
                raise Refusal("quadratic terms cannot be divided by 0")
            outer /= divisor
        elif row == program.objective and terms:
            cause = "the objective's [ ] lacks / 2, and counts in full; CPLEX halves it"
            program.warning_log.add(tokens.last.line, cause)
        row = COST if row == program.objective else row
        for factor, i, j in terms:
            program.add_curvature(row, i, j, outer * factor)
            program.add_curvature(row, j, i, outer * factor)

    def _variable(self) -> int:
        name = self.tokens.expect("name", "a variable")
        program = self.program
        if name not in program.columns:
            if name.count("(") != name.count(")") or _ARITHMETIC.match(name):
                cause = "{} is read as the name of a variable, not as arithmetic"
                program.warning_log.add(self.tokens.last.line, cause, name)
            if name in "dD" and (match := _FORTRAN.search(self.tokens.text)):
                cause = "{} is read as two terms; an exponent is written with e"
                program.warning_log.add(self.tokens.last.line, cause, match[0])
        return program.column(name)

    def _sign(self) -> float:
        sign = 1.0
        while self.tokens.next.kind == "sign":
            sign *= -1 if self.tokens.take().text == "-" else 1
        return sign

    def _coefficient(self) -> tuple[float, bool]:
        """The signs and the number before a variable, and whether there is a number."""
        tokens = self.tokens
        sign = self._sign()
        if tokens.next.kind != "number":
            return sign, False
        value = number(tokens.take().text, infinite=True)
        is_product = tokens.accept("*")
        if is_product and tokens.next.kind != "name" and tokens.next.text != "[":
            raise tokens.unexpected("a variable")
        return sign * value, True

    def _value(self) -> float:
        sign = self._sign()
        return sign * number(self.tokens.expect("number", "a number"), infinite=True)

    def _sense(self, what: str = "+, -, <=, >= or =") -> str:
        text = self.tokens.expect("sense", what)
        if "<" in text:
            return "L"
        return "G" if ">" in text else "E"


def _checked(factor: float) -> float:
    if not math.isfinite(factor):
        raise Refusal(f"a term cannot be {factor}")
    return factor
