"""Arrays whose rows and columns have labels: DataFrames, Series and dicts are matched by those, never by position."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from varlp._util.arrays import Array
from varlp._util.types import UserInput
from varlp.errors import ModelError, listing, unknown
from varlp.model.from_arrays import from_arrays, numeric
from varlp.model.parts import Label, Parts, checked_labels, plain


def _is_frame(values: UserInput) -> bool:
    return hasattr(values, "index") and hasattr(values, "columns")


def _positions(found: Sequence[Label], wanted: Sequence[Label], what: str, strict: bool = True) -> Array | None:
    """Where each wanted label is. A number matches its text, since a CSV file's header is text and its rows are not."""
    at = {str(plain(label)).strip(): position for position, label in enumerate(found)}
    names = [str(label).strip() for label in wanted]
    if len(at) == len(found) and at.keys() == set(names):
        return np.array([at[name] for name in names])
    if not strict:
        return None
    for name in at.keys() - set(names):
        raise unknown(f"label in {what}:", found[at[name]], wanted)
    missing = [label for label, name in zip(wanted, names) if name not in at]
    raise ModelError(f"{what} {f'lack {listing(missing)}' if missing else 'repeat a label'}; give each label once")


def _numbers(frame: UserInput, what: str) -> Array:
    return numeric(frame.to_numpy(na_value=np.nan), what).astype(float)


def _aligned(frame: UserInput, rows: Sequence[Label], columns: Sequence[Label], what: str) -> Array:
    down, across = (
        _positions(list(frame.index), rows, f"the rows of {what}"),
        _positions(list(frame.columns), columns, f"the columns of {what}"),
    )
    return _numbers(frame, what)[down][:, across]


def _matrix(item: UserInput, states: Sequence[Label] | None, what: str) -> UserInput:
    """An empty cell is 0."""
    if not _is_frame(item) or states is None:
        return item
    values = _aligned(item, states, states, what)
    return np.where(np.isnan(values), 0.0, values)


def _unnamed(labels: UserInput) -> bool:
    """Whether an axis has pandas' default numbering."""
    return type(labels).__name__ == "RangeIndex" and labels.start == 0 and labels.step == 1


def _by_label(values: UserInput, what: str, states: Sequence[Label], actions: Sequence[Label]) -> UserInput:
    """An empty cell of R forbids its action."""
    if isinstance(values, Mapping) or (isinstance(values, list | tuple) and any(map(_is_frame, values))):
        keys, items = (list(values), list(values.values())) if isinstance(values, Mapping) else (actions, values)
        if all(np.ndim(item) == 0 for item in items):
            return np.array(items)[_positions(keys, states, f"the keys of {what}")]
        order = _positions(keys, actions, f"the keys of {what}")
        assert order is not None
        if all(np.ndim(item) == 1 for item in items):
            return np.column_stack([_by_label(items[at], what, states, actions) for at in order])
        return matrix_list([_matrix(items[at], states, f"{what}[{keys[at]!r}]") for at in order])
    if _is_frame(values):
        if (
            _unnamed(values.index)
            and _unnamed(values.columns)
            and _positions(list(values.index), states, what, False) is None
        ):
            return values.to_numpy()
        if values.shape[1] == 1 and len(actions) > 1:
            return _by_label(values.iloc[:, 0], what, states, actions)
        turned = (
            _positions(list(values.index), states, what, False) is None
            and _positions(list(values.columns), states, what, False) is not None
        )
        table = _aligned(values.T if turned else values, states, actions, what)
        return np.where(np.isnan(table), -np.inf if what == "R" else 0.0, table)
    if hasattr(values, "iloc") and not _unnamed(values.index):
        return _numbers(values, what)[_positions(list(values.index), states, f"the rows of {what}")]
    return values


def matrix_list(matrices: Sequence[UserInput]) -> Array:
    listed = np.empty(len(matrices), object)
    for at, matrix in enumerate(matrices):
        listed[at] = matrix
    return listed


def _has_labels(values: UserInput) -> bool:
    return (
        isinstance(values, Mapping)
        or hasattr(values, "iloc")
        or (isinstance(values, list | tuple) and any(map(_is_frame, values)))
    )


def from_labelled(
    P: UserInput,
    R: UserInput,
    axes: str | None,
    states: UserInput,
    actions: UserInput,
    quantities: Mapping[str, UserInput],
    allowed: UserInput,
) -> Parts:
    """Labels that are not given come from P, or else from R."""
    if not any(map(_has_labels, (P, R, allowed, *quantities.values()))):
        return from_arrays(P, R, axes, states, actions, quantities, allowed)
    if isinstance(P, Mapping):
        actions = list(P) if actions is None else actions
        P = [list(P.values())[at] for at in np.asarray(_positions(list(P), actions, "the keys of P"))]
    frames = [each for each in (*(P if isinstance(P, list | tuple) else ()), R) if hasattr(each, "iloc")]
    if states is None and frames:
        states = list(frames[0].index)
    if actions is None and (_is_frame(R) and R.shape[1] > 1 or isinstance(R, Mapping)):
        actions = list(R)
    if states is None or actions is None:
        shape = np.shape(R) if not isinstance(P, list | tuple) else (np.shape(P[0])[0], len(P))
        states = range(shape[0]) if states is None else states
        actions = range(shape[1] if len(shape) > 1 else np.size(P) // len(states) ** 2) if actions is None else actions
    states, actions = checked_labels(states, "state"), checked_labels(actions, "action")
    if isinstance(P, list | tuple) and (
        any(map(_is_frame, P)) or all(isinstance(each, np.ndarray) for each in P) or isinstance(R, Mapping)
    ):
        P = matrix_list(
            [_matrix(item, states, f"P[{action!r}]") for action, item in zip(actions, P, strict=False)]
            + list(P[len(actions) :])
        )
    named = {name: _by_label(values, f"quantity {name!r}", states, actions) for name, values in quantities.items()}
    allowed = _by_label(allowed, "allowed", states, actions)
    return from_arrays(P, _by_label(R, "R", states, actions), axes, states, actions, named, allowed)
