"""MPS and LP files."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import sparse

from varlp._util.atomic import PathLike, replacing
from varlp.errors import ModelError
from varlp.lp import highs
from varlp.lp.program import Block, LinearProgram

LONGEST_NAME = 60
# Words of the LP format, and beginnings that its readers take for numbers.
_RESERVED = re.compile(
    r"[0-9_]|e[0-9_]|inf|nan|(e|end|free|bounds?|st|subject|such|gen|generals?|int|integers?|bin|binary|binaries|semis?|"
    r"sos[12]?|obj|rhs|ranges?|(min|max)(imum|imi[sz]e)?)$",
    re.IGNORECASE,
)


def _legal_name(text: str) -> str:
    """The text in letters, digits and underscores. A number such as -1.5 becomes m1p5."""
    text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    text = re.sub(r"-(?=[0-9])", "m", text)
    text = re.sub(r"(?<=[0-9])\.(?=[0-9])", "p", text)
    name = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")[:LONGEST_NAME]
    if not name or _RESERVED.match(name):
        return f"n_{name}"
    return name


def legal_names(blocks: Sequence[Block]) -> list[str]:
    """Names of letters, digits and underscores that differ in more than case."""
    result: list[str] = []
    taken = set()
    for block in blocks:
        for key in block.keys():  # noqa: SIM118
            name = _legal_name("_".join(map(str, (block.name, *key))))
            if name.lower() in taken:
                name = f"{name}__{len(result)}"  # no other name has two underscores in a row
            taken.add(name.lower())
            result.append(name)
    return result


def _portable(program: LinearProgram) -> LinearProgram:
    """The objective's constant as a column fixed at 1: readers disagree on a constant's sign, or drop it."""
    if not program.constant:
        return program
    return replace(
        program,
        cost=np.append(program.cost, program.constant),
        matrix=sparse.block_diag([program.matrix, [[1.0]]], format="csc"),
        relations=np.append(program.relations, "=="),
        rhs=np.append(program.rhs, 1.0),
        signs=np.append(program.signs, 1),
        row_blocks=(*program.row_blocks, Block("constant_is_one", 1)),
        column_blocks=(*program.column_blocks, Block("constant", 1)),
        constant=0.0,
        integer=None if program.integer is None else np.append(program.integer, False),
    )


def write(program: LinearProgram, path: PathLike) -> None:
    """Write a program as MPS or LP, by the ending of the path, so that other solvers read it alike."""
    import highspy

    suffix = Path(path).suffix.lower()
    if suffix not in (".mps", ".lp"):
        raise ModelError(f"cannot tell the format of {path}; end its name in .mps or .lp")
    program = _portable(program)
    negated = suffix == ".mps" and program.sense == "max"  # MPS has no sense that every reader honours
    if negated:
        program = replace(program, sense="min", cost=-program.cost)
    solver = highs.load(program, highs.PRECISE)
    for column, name in enumerate(legal_names(program.column_blocks)):
        solver.passColName(column, name)
    for row, name in enumerate(legal_names(program.row_blocks)):
        solver.passRowName(row, name)
    with replacing(path) as scratch:
        if solver.writeModel(str(scratch)) == highspy.HighsStatus.kError:
            raise OSError("HiGHS could not write it")
        if suffix == ".lp" and program.integer is not None:  # CBC skips the short section names, and so the integers
            text = scratch.read_text().replace("\nbin\n", "\nbinary\n").replace("\ngen\n", "\ngeneral\n")
            scratch.write_text(text.replace("\nsemi\n", "\n"))
        if negated:
            note = b"* A maximum, written as the minimum of its negative: negate the optimum.\n"
            scratch.write_bytes(note + scratch.read_bytes())
