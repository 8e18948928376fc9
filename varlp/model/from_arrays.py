"""Models from arrays, in varlp's own layouts and those of pymdptoolbox and QuantEcon."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from varlp._util.arrays import Array, owners
from varlp._util.limits import MAX_STATES
from varlp._util.types import UserInput
from varlp.errors import ModelError, unknown, warn
from varlp.model import parts
from varlp.model.parts import Label, Parts, assemble, checked_labels, widen
from varlp.model.transitions import DenseTransitions
from varlp.tolerances import ROW_SUM_MOST

TO_SAS = {"sas": (0, 1, 2), "ass": (1, 0, 2), "ssa": (0, 2, 1)}
IDLE_REMEDY = "allow at least one there (a reward of -inf forbids an action)"


def numeric(values: UserInput, what: str) -> Array:
    try:
        array = np.asarray(values.toarray() if sparse.issparse(values) else values)
        if array.dtype.kind not in "biufO":
            raise TypeError
        return array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError):
        raise ModelError(f"{what} is not a rectangular array of real numbers; check its rows and entries") from None


def fits(array: Array, axes: str) -> bool:
    return array.ndim == 3 and array.shape[TO_SAS[axes][0]] == array.shape[TO_SAS[axes][2]]


def _is_matrix_list(values: UserInput) -> bool:
    """Whether this is pymdptoolbox's form: one matrix for each action."""
    if isinstance(values, np.ndarray):
        return values.dtype == object and values.ndim == 1
    return isinstance(values, list | tuple) and any(sparse.issparse(item) for item in values)


def _labels(given: Sequence[Label] | None, count: int, kind: str) -> tuple[Label, ...]:
    labels = checked_labels(range(count) if given is None else given, kind)
    if len(labels) != count:
        raise ModelError(f"{len(labels)} {kind} labels were given for {count} {kind}s; give one for each")
    return labels


def _per_pair_or_outcome(values: UserInput, what: str, shape: tuple[int, int], axes: str | None) -> Array:
    """A view of shape (S, A) or (S, A, S). Its layout is `axes` if that fits, and otherwise its own."""
    n_states, n_actions = shape
    if _is_matrix_list(values) or _is_array_list(values, 2):
        values, axes = (
            [numeric(item, what) for item in values],
            "ass" if _is_matrix_list(values) or len(values) == n_actions else axes,
        )
    array = widen(numeric(values, what))
    if array.shape == shape:
        return array
    if array.shape in ((n_states,), (1, n_states), (n_states, 1)):
        return np.broadcast_to(array.reshape(-1, 1), shape)
    views = {name: array.transpose(order) for name, order in TO_SAS.items() if array.ndim == 3}
    views = {name: view for name, view in views.items() if view.shape == (*shape, n_states)}
    if not views:
        raise ModelError(
            f"{what} has shape {array.shape}, but P has {n_states} states and {n_actions} actions; "
            f"give it shape ({n_states}, {n_actions}), ({n_states},) or that of P"
        )
    if axes not in views:
        axes = "ass" if "ass" in views else next(iter(views))
        _warn_if_guessed(what, array, views, axes)
    return views[axes]


def _is_array_list(values: UserInput, ndim: int) -> bool:
    return (
        isinstance(values, list | tuple)
        and len(values) > 0
        and all(getattr(item, "ndim", 0) == ndim for item in values)
    )


def _warn_if_guessed(what: str, array: Array, views: Mapping[str, Array], taken: str) -> None:
    if others := [
        name for name, view in views.items() if name != taken and not all(map(np.array_equal, view, views[taken]))
    ]:
        warn(
            f"{what} has shape {array.shape}, which could be {' or '.join(map(repr, [taken, *others]))}; "
            f"it was read as {taken!r}, so pass axes= (--axes) to confirm or change that"
        )


def _guessed_axes(array: Array, is_list: bool) -> str:
    """A list of matrices has one for each action. Only layouts whose rows sum to 1 compete with the first that fits."""
    views = {name: array.transpose(TO_SAS[name]) for name in ["ass"] * is_list + list(TO_SAS) if fits(array, name)}
    if len(views) > 1 and not (is_list and "ass" in views):
        with np.errstate(all="ignore"):
            sums = {name: view.sum(axis=2) for name, view in views.items()}
        rivals = {
            name: view
            for name, view in views.items()
            if np.all((np.abs(sums[name] - 1) <= ROW_SUM_MOST) | (sums[name] == 0))
        }
        if next(iter(views)) in rivals:
            _warn_if_guessed("P", array, rivals, next(iter(views)))
    return next(iter(views), "sas")


def _allowed(reward: Array, allowed: UserInput) -> Array:
    mask = ~np.isneginf(reward if reward.ndim == 2 else reward.max(axis=2))
    if allowed is not None:
        if np.shape(allowed) != mask.shape:
            raise ModelError(f"allowed has shape {np.shape(allowed)}; give one flag per state and action, {mask.shape}")
        mask &= np.asarray(allowed, bool)
    return mask


def from_arrays(
    P: UserInput,
    R: UserInput,
    axes: str | None,
    states: Sequence[Label] | None,
    actions: Sequence[Label] | None,
    quantities: Mapping[str, UserInput],
    allowed: UserInput,
) -> Parts:
    if axes is not None and axes not in TO_SAS:
        raise unknown("axes", axes, TO_SAS)
    if _is_matrix_list(P):
        # The list says how P is laid out, so `axes` is left for R.
        return _from_matrices(list(P), R, states, actions, quantities, allowed, axes)
    if sparse.issparse(P):
        if P.ndim == 3:
            P = P.transpose(TO_SAS[axes or "sas"]).reshape((-1, P.shape[0 if axes != "ass" else 1]))
        elif axes not in (None, "sas"):
            raise ModelError("one sparse matrix has a row for each (state, action), so axes is 'sas'; or pass a list")
        stacked = sparse.csr_array(P)
        n_actions, rest = divmod(stacked.shape[0], max(1, stacked.shape[1]))
        if rest or not n_actions:
            raise ModelError(f"sparse P has shape {stacked.shape}, not (S*A, S); for listed pairs use MDP.from_pairs")
        matrices = [stacked[action::n_actions] for action in range(n_actions)]
        if sparse.issparse(R) and R.shape == stacked.shape:
            R = [sparse.csr_array(R)[action::n_actions] for action in range(n_actions)]
        return _from_matrices(matrices, R, states, actions, quantities, allowed, axes or "sas")
    array = numeric(P, "P")
    return _from_dense(
        array, R, axes or _guessed_axes(array, _is_array_list(P, 2)), states, actions, quantities, allowed
    )


def _from_dense(
    array: Array,
    R: UserInput,
    axes: str,
    states: UserInput,
    actions: UserInput,
    quantities: Mapping[str, UserInput],
    allowed: UserInput,
) -> Parts:
    view = array.transpose(TO_SAS[axes]) if array.ndim == 3 else array
    if not fits(array, axes) or not array.size:
        raise ModelError(
            f"P has shape {array.shape}, which does not fit axes={axes!r}; "
            "use 'sas' for P[s, a, s'], 'ass' for P[a, s, s'] or 'ssa' for P[s, s', a]"
        )
    shape = (view.shape[0], view.shape[1])
    states, actions = _labels(states, shape[0], "state"), _labels(actions, shape[1], "action")
    reward = _per_pair_or_outcome(R, "R", shape, axes)
    state, action = np.nonzero(_allowed(reward, allowed))
    parts.check_every_state_acts(states, state, IDLE_REMEDY)

    def name(pair: int) -> str:
        return f"state {states[state[pair]]!r}, action {actions[action[pair]]!r}"

    with np.errstate(invalid="ignore", over="ignore"):
        parts.check_probabilities(view.min(axis=2)[state, action].astype(float), name)
        sums = view.sum(axis=2, dtype=float)[state, action]
    parts.check_sums(sums, lambda pairs: np.array([np.count_nonzero(view[state[k], action[k]]) for k in pairs]), name)

    def means(values: Array, what: str) -> Array:
        if values.ndim == 3:
            with np.errstate(invalid="ignore", over="ignore"):
                by_state = [np.where(rows > 0, rows * block, 0).sum(axis=1) for rows, block in zip(view, values)]
            result = np.array(by_state)[state, action] / sums
        else:
            result = values[state, action]
        parts.check_numbers(result, what, name)
        return result

    means(reward, "reward")
    result = Parts(states, actions, state, action, DenseTransitions(view, reward, state, action, 1 / sums))
    for key, given in quantities.items():
        values = _per_pair_or_outcome(given, f"quantity {key!r}", shape, axes)
        result.quantities[key] = means(values, f"quantity {key!r}")
        if values.ndim == 3:
            result.by_outcome[key] = values[state, action][view[state, action] > 0]
    return result


def _entries(matrix: UserInput) -> tuple[Array, Array, Array]:
    """Rows, columns and values, with an explicit zero in each empty row so that its bad sum is noticed."""
    table = sparse.csr_array(matrix)
    empty = np.flatnonzero(np.diff(table.indptr) == 0)
    zeros = np.zeros(len(empty), int)
    return np.append(owners(table.indptr), empty), np.append(table.indices, zeros), np.append(table.data, zeros)


def _from_matrices(
    matrices: list[UserInput],
    R: UserInput,
    states: UserInput,
    actions: UserInput,
    quantities: Mapping[str, UserInput],
    allowed: UserInput,
    axes: str | None,
) -> Parts:
    matrices = [item if sparse.issparse(item) else numeric(item, "P") for item in matrices]
    shapes = sorted({item.shape for item in matrices})
    if len(shapes) != 1 or len(shapes[0]) != 2 or shapes[0][0] != shapes[0][1] or shapes[0][0] > MAX_STATES:
        raise ModelError(f"the matrices of P have shapes {shapes}; give one square matrix of one size for each action")
    shape = (shapes[0][0], len(matrices))
    entries = [_entries(item) for item in matrices]
    state, next_state, probability = (np.concatenate(column) for column in zip(*entries))
    action = np.repeat(np.arange(len(matrices)), [len(rows) for rows, _, _ in entries])

    def per_entry(values: UserInput, what: str) -> Array:
        if _is_matrix_list(values) and [np.shape(item) for item in values] == shapes * len(matrices):
            tables = [sparse.csr_array(item) if sparse.issparse(item) else numeric(item, what) for item in values]
            return np.concatenate([table[rows, columns] for table, (rows, columns, _) in zip(tables, entries)])
        view = _per_pair_or_outcome(values, what, shape, axes)
        return view[(state, action, next_state)[: view.ndim]]

    reward = per_entry(R, "R")
    best = np.full(shape, -np.inf)
    np.maximum.at(best, (state, action), np.nan_to_num(reward, neginf=-np.inf))
    kept = _allowed(best, allowed)[state, action]
    named = {key: per_entry(values, f"quantity {key!r}")[kept] for key, values in quantities.items()}
    columns = (state[kept], action[kept], next_state[kept], probability[kept], reward[kept])
    labels = _labels(states, shape[0], "state"), _labels(actions, shape[1], "action")
    return assemble(*labels, *columns, named, idle_remedy=IDLE_REMEDY)


def from_pairs(
    P: UserInput,
    R: UserInput,
    pair_states: UserInput,
    pair_actions: UserInput,
    states: UserInput,
    actions: UserInput,
    quantities: Mapping[str, UserInput],
) -> Parts:
    matrix = P if sparse.issparse(P) else numeric(P, "P")
    if matrix.ndim != 2 or 0 in matrix.shape or matrix.shape[1] > MAX_STATES:
        raise ModelError(f"P has shape {matrix.shape}; give one row for each listed pair and one column for each state")
    n_pairs, n_states = matrix.shape

    def column(values: UserInput, what: str) -> Array:
        array = widen(numeric(values, what)).ravel()
        if len(array) != n_pairs:
            raise ModelError(f"{what} has {len(array)} entries; give one for each of the {n_pairs} rows of P")
        return array

    def indices(values: UserInput, what: str, end: int) -> Array:
        array = column(values, what)
        if len(bad := np.flatnonzero(~((array >= 0) & (array < end) & (array == np.floor(array))))):
            raise ModelError(f"{what}[{bad[0]}] is {array[bad[0]]:g}; give whole numbers from 0 to {end - 1}")
        return array.astype(np.int64)

    state = indices(pair_states, "pair_states", n_states)
    action = indices(pair_actions, "pair_actions", MAX_STATES if actions is None else len(actions))
    if actions is None:
        actions, action = np.unique(action, return_inverse=True)
    row, next_state, probability = _entries(matrix)
    reward = column(R, "R")
    kept = ~np.isneginf(reward[row])
    row = row[kept]
    named = {key: column(values, f"quantity {key!r}")[row] for key, values in quantities.items()}
    columns = (state[row], action[row], next_state[kept], probability[kept], reward[row])
    return assemble(_labels(states, n_states, "state"), actions, *columns, named, idle_remedy=IDLE_REMEDY)
