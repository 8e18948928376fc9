"""Measures and constraints typed as text. They are parsed, never evaluated as Python."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence

from varlp._util.types import UserInput
from varlp.errors import ModelError, unknown
from varlp.measures import ConditionalValueAtRisk, Constraint, Frequency, Mean, Measure, Probability, ValueAtRisk
from varlp.model import MDP
from varlp.tables.cells import parse_number

_FUNCTIONS = {"mean": "mean", "var": "var", "cvar": "cvar", "prob": "prob", "freq": "freq"}
_FUNCTIONS |= {"valueatrisk": "var", "conditionalvalueatrisk": "cvar", "probability": "prob", "frequency": "freq"}
_PARAMETERS = {"mean": ["quantity"], "var": ["alpha", "quantity"], "cvar": ["alpha", "tail", "quantity"]}
_PARAMETERS |= {"prob": ["at_most", "quantity"], "freq": ["states", "actions", "stages"]}
_TERM = re.compile(
    r"\s*([+-]?)\s*((?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?%?)?\s*(\*?)\s*(?:([A-Za-z_]+)\s*\((.*)\))?\s*", re.DOTALL
)


def _split(text: str, separator: str) -> list[str]:
    """Pieces and separators in turn, splitting outside quotes and brackets only."""
    masked, depth = list(re.sub(r"\"[^\"]*\"|(?<!\w)'[^']*'", lambda quoted: "_" * len(quoted[0]), text)), 0
    for position, character in enumerate(masked):
        depth += (character in "([") - (character in ")]")
        masked[position] = "_" if depth else character
    if depth:
        raise ModelError(f"the brackets in {text!r} do not match; close each one")
    cuts = [0, *(end for match in re.finditer(separator, "".join(masked)) for end in match.span()), len(text)]
    return [text[begin:end] for begin, end in zip(cuts, cuts[1:])]


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def number(text: str) -> float:
    try:
        return parse_number(text, "," if re.fullmatch(r"\s*-?0,\d+\s*", text) else ".")
    except ValueError as problem:
        raise ModelError(str(problem)) from None


def label(text: str, labels: Sequence[UserInput], kind: str) -> UserInput:
    """The label that is written like this."""
    for tidy in (str, lambda each: re.sub(r"[\s'\"()]", "", str(each))):
        if len(found := [each for each in labels if tidy(each) == tidy(_unquoted(text))]) == 1:
            return found[0]
    raise unknown(kind, text, labels)


def by_state(text: str, mdp: MDP, kind: str) -> dict[UserInput, float]:
    """STATE=NUMBER,STATE=NUMBER,..."""
    entries = [piece.rpartition("=") for piece in _split(text, ",")[::2]]
    if not all(equals for _, equals, _ in entries):
        raise ModelError(f"cannot read the {kind} {text!r}; write STATE=NUMBER,STATE=NUMBER")
    return {label(state, mdp.states, f"state in the {kind}:"): number(value) for state, _, value in entries}


def start(text: str, mdp: MDP) -> UserInput:
    if "=" in text and not any(str(state) == text for state in mdp.states):
        return by_state(text, mdp, "start")
    return label(text, mdp.states, "start state")


def states(text: str, mdp: MDP) -> list[UserInput]:
    """A state, the name of a set of them, or several of either as a|b or [a, b]."""
    if text in mdp.state_sets and not mdp.has_state(text):
        return list(mdp.state_sets[text])
    if mdp.has_state(text):
        return [text]
    text = text.strip()
    items = _split(text[1:-1], ",")[::2] if text.startswith("[") else _split(text, r"[|,]")[::2]
    if len(items) > 1:
        with contextlib.suppress(ModelError):
            return [label(text, mdp.states, "state")]
        return [state for item in items for state in states(item.strip(), mdp)]
    found = label(
        items[0], (*mdp.states, *(name for name in mdp.state_sets if not mdp.has_state(name))), "state or set of states"
    )
    return [found] if mdp.has_state(found) else list(mdp.state_sets[found])


def named_measure(text: str, mdp: MDP, sense: str) -> tuple[str, Measure]:
    """[NAME:] EXPRESSION, with its name; the text itself if it has none."""
    *named, body = _split(text, ":")[::2]
    return ":".join(named).strip() or text.strip(), measure(body, mdp, sense)


def _selection(name: str, text: str, mdp: MDP) -> list[UserInput]:
    text = text.strip()
    if name == "states" and text in mdp.state_sets:
        return states(text, mdp)
    items = _split(text[1:-1], ",")[::2] if text.startswith("[") else _split(text, r"\|")[::2]
    if name != "stages":
        return [label(item.strip(), mdp.states if name == "states" else mdp.actions, name[:-1]) for item in items]
    spans = [re.fullmatch(r"\s*(\d{1,6})\s*(?:\.\.\s*(\d{1,6})\s*)?", item) for item in items]
    if not all(spans):
        raise ModelError(f"cannot read the stages {text!r}; write 3, 0..4 or 1|5")
    return [stage for span in spans if span for stage in range(int(span[1]), int(span[2] or span[1]) + 1)]


def _call(name: str, inside: str, mdp: MDP, sense: str) -> Measure:
    if (function := _FUNCTIONS.get(name.lower().replace("_", ""))) is None:
        raise unknown("measure", name, _PARAMETERS)
    if function == "prob" and "<=" in inside:
        subject, _, threshold = inside.partition("<=")
        if with_of := re.fullmatch(r"(.*),\s*of\s*=(.*)", threshold):
            threshold, subject = with_of[1], _unquoted(with_of[2])
        return Probability(
            number(threshold), of=None if subject.strip().lower() in ("", "x", "total") else subject.strip()
        )
    parameters, given = _PARAMETERS[function], {}
    for position, argument in enumerate(_split(inside, ",")[::2] if inside.strip() else []):
        *named, value = _split(argument, "=")[::2]
        key = named[0].strip() if named else parameters[min(position, len(parameters) - 1)]
        key = f"{key}s" if f"{key}s" in parameters else "quantity" if key == "of" else key
        if key not in parameters or key in given or len(named) > 1:
            raise ModelError(f"{name}({inside}) has an argument too many or unknown; it takes {', '.join(parameters)}")
        given[key] = value
    if function == "freq":
        return Frequency(**{key: _selection(key, value, mdp) for key, value in given.items()})
    quantity = _unquoted(given["quantity"]) if "quantity" in given else None
    if function == "mean":
        return Mean(quantity)
    if parameters[0] not in given:
        raise ModelError(f"{name}() needs its {parameters[0]}; write {name}(0.1), say")
    level = number(given[parameters[0]])
    if function == "cvar":
        return ConditionalValueAtRisk(
            level, _unquoted(given.get("tail", "lower" if sense == "max" else "upper")), of=quantity
        )
    return (Probability if function == "prob" else ValueAtRisk)(level, of=quantity)


def _expression(text: str, mdp: MDP, sense: str) -> UserInput:
    """A measure, or a number."""
    total: UserInput = None
    for piece in filter(str.strip, _split(text, r"(?<![0-9.][eE])(?=[+-])")[::2]):
        match = _TERM.fullmatch(piece)
        if match is None or not (match[2] or match[4]) or (match[3] and not (match[2] and match[4])):
            raise ModelError(
                f"cannot read {piece.strip()!r}; "
                "write terms such as 2*mean(wear), freq(actions=run), prob(3) or var(0.1)"
            )
        term: UserInput = (-1 if match[1] == "-" else 1) * number(match[2] or "1")
        if match[4]:
            called = _call(match[4], match[5], mdp, sense)
            term = called if term == 1 else term * called
        total = term if total is None else total + term
    if total is None:
        raise ModelError("an expression is empty; write a constraint as in 'mean(wear) <= 0.2'")
    return total


def measure(text: str, mdp: MDP, sense: str, alpha: float | None = None) -> Measure:
    """A bare "mean" is mean(), and a bare "var" or "cvar" takes --alpha."""
    if (bare := _FUNCTIONS.get(text.strip().lower())) in ("mean", "var", "cvar"):
        if bare != "mean" and alpha is None:
            raise ModelError("say which quantile with --alpha, such as --alpha 0.1, or give another --objective")
        text = "mean()" if bare == "mean" else f"{bare}({alpha!r})"
    if not isinstance(found := _expression(text, mdp, sense), Measure):
        raise ModelError(f"{text!r} is only a number; write a measure such as var(0.1) or mean()")
    return found


def constraint(text: str, mdp: MDP, sense: str) -> tuple[str, Constraint]:
    """[NAME:] EXPRESSION <= EXPRESSION, with its name; the text itself if it has none."""
    *named, body = _split(text, ":")[::2]
    pieces = _split(body.replace("≤", "<=").replace("≥", ">="), "[<>=]=?")
    if len(pieces) != 3 or pieces[1] in ("<", ">"):
        raise ModelError(
            f"cannot read the constraint {text!r}; write one comparison with <=, >= or ==, as in 'mean(wear) <= 0.2'"
        )
    left, relation, right = (
        _expression(pieces[0], mdp, sense),
        "==" if pieces[1] == "=" else pieces[1],
        _expression(pieces[2], mdp, sense),
    )
    if not isinstance(left, Measure):
        left, relation, right = right, {"<=": ">=", ">=": "<="}.get(relation, relation), left
    if not isinstance(left, Measure):
        raise ModelError(f"the constraint {text!r} compares two numbers; put a measure such as mean(wear) on one side")
    return ":".join(named).strip() or text.strip(), left.compared(relation, right)
