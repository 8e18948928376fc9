"""A policy in the manifest of a .varlp file."""

from __future__ import annotations

from fractions import Fraction

from varlp._util.types import Json
from varlp.io.native_fields import indices, one_of, optional
from varlp.model import Label, labels
from varlp.model.derived import Counter
from varlp.results.policy import CountingPolicy, HistoryPolicy, MixturePolicy, Policy, StationaryPolicy
from varlp.results.rules import Rules, Tally


def _encode_rules(rules: Rules) -> Json:
    return {
        "state": rules.state,
        "action": rules.action,
        "weight": rules.weight,
        "lower": rules.lower,
        "upper": rules.upper,
    }


def _decode_rules(body: Json, n_states: int, n_actions: int) -> Rules:
    shape = body["state"].shape
    return Rules(
        state=indices(body["state"], n_states),
        action=indices(body["action"], n_actions).reshape(shape),
        weight=body["weight"].astype(float).reshape(shape),
        lower=body["lower"].astype(float).reshape(shape),
        upper=body["upper"].astype(float).reshape(shape),
    )


def _encode_tally(tally: Tally) -> Json:
    return {
        "step": optional(str, tally.step),
        "rounding": tally.rounding,
        "discount": tally.discount,
        "slack": tally.slack,
        "quantity": tally.quantity,
        "sample": tally.sample,
    }


def _decode_tally(body: Json) -> Tally:
    return Tally(
        step=optional(Fraction, body["step"]),
        rounding=one_of(body["rounding"], "nearest", "down", "up"),
        discount=float(body["discount"]),
        slack=float(body["slack"]),
        quantity=optional(str, body.get("quantity")),
        sample=tuple(map(float, body.get("sample", ()))),
    )


def _encode_component(weight: float, policy: Policy) -> Json:
    body: dict[str, Json] = {"weight": weight, "direction": policy.direction}
    if isinstance(policy, CountingPolicy):
        counter = policy.counter
        policy = policy.inner
        body["counter"] = {
            "quantity": counter.quantity,
            "step": str(counter.step),
            "low": counter.low,
            "high": counter.high,
        }
    assert isinstance(policy, StationaryPolicy | HistoryPolicy)
    body["rules"] = _encode_rules(policy.rules)
    if isinstance(policy, HistoryPolicy):
        body["tally"] = _encode_tally(policy.tally)
        body |= {"first": policy.first, "schedule": policy.schedule, "tail": optional(_encode_rules, policy.tail)}
    return body


def _decode_component(body: Json, states: tuple[Label, ...], actions: tuple[Label, ...]) -> Policy:
    """One policy of a mixture. If it follows a second total, its rules are on the states (state, total)."""
    policy: Policy
    if body.get("counter"):
        counter = _decode_counter(body, len(states))
        inner = _decode_look_up(body, counter.labels(states), actions)
        policy = CountingPolicy(states, actions, inner, counter)
    else:
        policy = _decode_look_up(body, states, actions)
    policy.direction = int(body.get("direction", 0))
    return policy


def _decode_counter(component: Json, n_states: int) -> Counter:
    body = component["counter"]
    counter = Counter(str(body["quantity"]), Fraction(body["step"]), int(body["low"]), int(body["high"]))
    rules = component.get("tail") or component["rules"]
    if not 0 < counter.size * n_states <= len(rules["state"]):
        raise ValueError("the second total has more values than the rules")
    return counter


def _decode_look_up(body: Json, states: tuple[Label, ...], actions: tuple[Label, ...]) -> Policy:
    """A history policy if a tally was saved, and otherwise a stationary one."""
    rules = _decode_rules(body["rules"], len(states), len(actions))
    if not body.get("tally"):
        return StationaryPolicy(states, actions, rules)
    tally = _decode_tally(body["tally"])
    first = indices(body["first"], len(rules.state) + 1)
    tail = optional(_decode_rules, body["tail"], len(states), len(actions))
    schedule = optional(indices, body.get("schedule"), len(first) - 1)
    return HistoryPolicy(states, actions, rules, first, tally, tail, schedule)


def encode(policy: Policy) -> Json:
    components = [_encode_component(*part) for part in policy.components]
    return {
        "states": labels.to_json(policy.states),
        "actions": labels.to_json(policy.actions),
        "components": components,
    }


def decode(body: Json) -> Policy:
    states = labels.from_json(body["states"])
    actions = labels.from_json(body["actions"])
    parts = [(float(part["weight"]), _decode_component(part, states, actions)) for part in body["components"]]
    return parts[0][1] if len(parts) == 1 else MixturePolicy(parts)
