"""A small LP beside its dual, with complementary slackness row by row."""

from __future__ import annotations

import re
from dataclasses import dataclass
from fractions import Fraction
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from scipy import sparse

from varlp._util.arrays import Array
from varlp._util.display import html_table, text_table
from varlp.errors import LimitError
from varlp.lp.program import LinearProgram, LPSolution, names
from varlp.tolerances import LP_PRECISE

MOST_COLUMNS = 60
WIDTH = 56  # characters on each side
_LATEX_TEXT = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"} | {
    c: "\\" + c for c in "&%$#_{}"
}
_LATEX_RELATIONS = {"<=": r"\le", ">=": r"\ge", "==": "="}
_SLACKNESS_HEADER = ("row", "slack", "its variable", "value", "product")


def _number(value: float) -> str:
    """A simple fraction where a decimal would not end."""
    value = round(float(value), 11) + 0.0
    simple = Fraction(value).limit_denominator(1000)
    return str(simple) if round(value, 5) != value and abs(simple - value) < LP_PRECISE else f"{value:.6g}"


def _sign(value: float) -> str:
    return "-" if value < 0 else "+"


class _Written(NamedTuple):
    """The lines of a program's objective, of each row and of each variable's sign."""

    objective: list[str]
    rows: list[list[str]]
    signs: list[list[str]]


@dataclass(frozen=True)
class _Style:
    """Writes a program as plain text or as LaTeX."""

    latex: bool

    def name(self, text: str) -> str:
        if not self.latex:
            return text
        escaped = re.sub(r"[\\~^&%$#_{}]", lambda match: _LATEX_TEXT[match[0]], text)
        return r"\text{" + escaped + "}"

    def relation(self, relation: str) -> str:
        return _LATEX_RELATIONS[relation] if self.latex else relation.replace("==", "=")

    def term(self, coefficient: float, variable: str) -> str:
        """A term with its sign. A factor of 1 is left out."""
        if abs(coefficient) == 1:
            return f"{_sign(coefficient)} {self.name(variable)}"
        gap = r"\," if self.latex else " "
        return f"{_sign(coefficient)} {_number(abs(coefficient))}{gap}{self.name(variable)}"

    def sum(self, coefficients: Array, variables: list[str], *, before: str, after: str) -> list[str]:
        """The sum, over as many lines as it needs."""
        terms = [self.term(value, variable) for value, variable in zip(np.round(coefficients, 12), variables) if value]
        if not terms:
            terms = ["0"]
        terms[0] = before + terms[0].removeprefix("+ ")
        terms[-1] += after
        return self.wrapped(terms)

    def wrapped(self, terms: list[str]) -> list[str]:
        width = 1.5 * WIDTH if self.latex else WIDTH
        indent = r"\qquad " if self.latex else "    "
        lines = [terms[0]]
        for term in terms[1:]:
            if len(lines[-1]) + len(term) < width:
                lines[-1] += f" {term}"
            else:
                lines.append(indent + term)
        return lines

    def sign_condition(self, variable: str, sign: int) -> str:
        if not sign:
            return self.name(f"{variable} free")
        return f"{self.name(variable)} {self.relation('>=' if sign > 0 else '<=')} 0"

    def written(self, program: LinearProgram, *, name_rows: bool) -> _Written:
        variables = names(program.column_blocks)
        sense = f"\\{program.sense} " if self.latex else f"{program.sense} "
        constant = f" {_sign(program.constant)} {_number(abs(program.constant))}" if program.constant else ""
        objective = self.sum(program.cost, variables, before=sense, after=constant)
        matrix = sparse.csr_array(program.matrix).toarray()
        rows = []
        for row, name, relation, rhs in zip(matrix, names(program.row_blocks), program.relations, program.rhs):
            label = self.name(f"{name}: ") if name_rows else ""
            rows.append(self.sum(row, variables, before=label, after=f" {self.relation(relation)} {_number(rhs)}"))
        signs = [[self.sign_condition(variable, sign)] for variable, sign in zip(variables, program.signs)]
        return _Written(objective, rows, signs)

    def side_by_side(self, program: LinearProgram) -> list[tuple[str, str]]:
        """The lines of a program and of its dual, with each row beside the sign of its variable in the other."""
        primal = self.written(program, name_rows=True)
        dual = self.written(program.dual(), name_rows=False)
        lefts = [primal.objective, *primal.rows, *primal.signs]
        rights = [dual.objective, *dual.signs, *dual.rows]
        lines: list[tuple[str, str]] = []
        for left, right in zip(lefts, rights):
            lines += zip_longest(left, right, fillvalue="")
        return lines


def _slackness(
    program: LinearProgram, point: Array, other: LinearProgram, prices: Array, *, prefix: str
) -> list[tuple[str, ...]]:
    """For each row of a program: its slack at `point`, and the value of its variable in the other program."""
    slacks = np.abs(program.matrix @ point - program.rhs)
    return [
        (prefix + row, _number(slack), variable, _number(price), _number(slack * price))
        for row, slack, variable, price in zip(names(program.row_blocks), slacks, names(other.column_blocks), prices)
    ]


class Explanation:
    """Print it, or take `text` or `latex`. Each row stands beside its variable in the other program."""

    def __init__(self, solution: LPSolution) -> None:
        assert solution.y is not None
        self._solution = solution
        primal = solution.program
        dual = primal.dual()
        self._slackness = [
            *_slackness(primal, solution.x, dual, solution.y, prefix=""),
            *_slackness(dual, solution.y, primal, solution.x, prefix="dual of "),
        ]
        dual_objective = dual.cost @ solution.y + dual.constant
        self._optimum = f"primal optimum {_number(solution.objective)}, dual optimum {_number(dual_objective)}"

    @property
    def text(self) -> str:
        pairs = [("PRIMAL", "DUAL"), *_Style(False).side_by_side(self._solution.program)]
        return "\n\n".join(
            [
                text_table((left, "|", right) for left, right in pairs),
                f"{self._optimum}\nComplementary slackness: a row has slack only where its variable is 0.",
                text_table([_SLACKNESS_HEADER, *self._slackness]),
            ]
        )

    @property
    def latex(self) -> str:
        style = _Style(True)

        def array(columns: str, header: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
            body = " \\\\\n".join(" & ".join(row) for row in rows)
            return (
                f"\\[\\begin{{array}}{{{columns}}}\n{' & '.join(map(style.name, header))} \\\\ "
                f"\\hline\n{body}\n\\end{{array}}\\]"
            )

        slackness = [
            (style.name(row), slack, style.name(variable), *rest) for row, slack, variable, *rest in self._slackness
        ]
        return "\n".join(
            [
                array("l|l", ("primal", "dual"), list(style.side_by_side(self._solution.program))),
                f"\\[{style.name(self._optimum)}\\]",
                array("lrlrr", _SLACKNESS_HEADER, slackness),
            ]
        )

    def __repr__(self) -> str:
        return self.text

    def _repr_html_(self) -> str:
        pairs = _Style(False).side_by_side(self._solution.program)
        return html_table(pairs, ("primal", "dual"), self._optimum) + html_table(
            self._slackness, _SLACKNESS_HEADER, "complementary slackness"
        )


def check_small(program: LinearProgram) -> None:
    if max(program.shape) > MOST_COLUMNS:
        raise LimitError(
            f"this LP has {program.shape[0]:,} rows and {program.shape[1]:,} columns, "
            f"and explain prints up to {MOST_COLUMNS} of each; "
            "use a smaller model, or read the DataFrames of solve()"
        )
