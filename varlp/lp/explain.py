"""A small LP beside its dual, with complementary slackness row by row."""

from __future__ import annotations

import re
from dataclasses import dataclass
from fractions import Fraction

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


@dataclass(frozen=True)
class _Style:
    latex: bool

    def name(self, text: str) -> str:
        return (
            r"\text{" + re.sub(r"[\\~^&%$#_{}]", lambda match: _LATEX_TEXT[match[0]], text) + "}"
            if self.latex
            else text
        )

    def relation(self, relation: str) -> str:
        return _LATEX_RELATIONS[relation] if self.latex else relation.replace("==", "=")

    def sum(self, coefficients: Array, variables: list[str], before: str, after: str = "") -> list[str]:
        """The sum, over as many lines as it needs."""
        gap = r"\," if self.latex else " "
        terms = [
            f"{'-' if value < 0 else '+'} {'' if abs(value) == 1 else _number(abs(value)) + gap}{self.name(variable)}"
            for value, variable in zip(np.round(coefficients, 12), variables)
            if value
        ] or ["0"]
        terms[0] = terms[0].removeprefix("+ ")
        terms[-1] += after
        lines, width = [before + terms[0]], WIDTH * (1.5 if self.latex else 1)
        for term in terms[1:]:
            if len(lines[-1]) + len(term) < width:
                lines[-1] += f" {term}"
            else:
                lines.append((r"\qquad " if self.latex else "    ") + term)
        return lines

    def side(self, program: LinearProgram, named: bool) -> tuple[list[str], list[list[str]], list[list[str]]]:
        """The lines of the objective, of each row and of each variable's sign."""
        variables, matrix = names(program.column_blocks), sparse.csr_array(program.matrix).toarray()
        constant = (
            f" {'-' if program.constant < 0 else '+'} {_number(abs(program.constant))}" if program.constant else ""
        )
        objective = self.sum(program.cost, variables, ("\\" if self.latex else "") + f"{program.sense} ", constant)
        rows = [
            self.sum(row, variables, self.name(f"{name}: ") * named, f" {self.relation(relation)} {_number(rhs)}")
            for row, name, relation, rhs in zip(matrix, names(program.row_blocks), program.relations, program.rhs)
        ]
        signs = [
            [
                self.name(f"{variable} free")
                if not sign
                else f"{self.name(variable)} {self.relation('>=' if sign > 0 else '<=')} 0"
            ]
            for variable, sign in zip(variables, program.signs)
        ]
        return objective, rows, signs

    def side_by_side(self, primal: LinearProgram) -> list[tuple[str, str]]:
        (objective, rows, signs), (dual_objective, dual_rows, dual_signs) = (
            self.side(primal, True),
            self.side(primal.dual(), False),
        )
        lines: list[tuple[str, str]] = []
        for left, right in zip([objective, *rows, *signs], [dual_objective, *dual_signs, *dual_rows]):
            padding = [""] * abs(len(left) - len(right))
            lines += list(zip(left + padding, right + padding))[: max(len(left), len(right))]
        return lines


class Explanation:
    """Print it, or take `text` or `latex`. Each row stands beside its variable in the other program."""

    def __init__(self, solution: LPSolution) -> None:
        self._solution, program = solution, solution.program
        assert solution.y is not None
        dual = program.dual()
        sides = ((program, solution.x, dual, solution.y), (dual, solution.y, program, solution.x))
        self._slackness = [
            (
                row if own is program else f"dual of {row}",
                _number(slack),
                variable,
                _number(value),
                _number(slack * value),
            )
            for own, point, other, prices in sides
            for row, slack, variable, value in zip(
                names(own.row_blocks), np.abs(own.matrix @ point - own.rhs), names(other.column_blocks), prices
            )
        ]
        optima = _number(solution.objective), _number(dual.cost @ solution.y + dual.constant)
        self._optimum = "primal optimum {}, dual optimum {}".format(*optima)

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
