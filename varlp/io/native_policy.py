"""A policy in the manifest of a .varlp file."""

from __future__ import annotations

from fractions import Fraction

from varlp._util.types import Json
from varlp.io.native_fields import indices, one_of, optional
from varlp.model import Label, labels
from varlp.model.derived import Counter
from varlp.results.policy import CountingPolicy, HistoryPolicy, MixturePolicy, Policy, StationaryPolicy
from varlp.results.rules import Rules, Tally

_RULES = ("state", "action", "weight", "lower", "upper")


def _encode_rules(rules: Rules) -> Json:
    return {name: getattr(rules, name) for name in _RULES}


def _decode_rules(body: Json, n_states: int, n_actions: int) -> Rules:
    shape = body["state"].shape
    numbers = (body[name].astype(float).reshape(shape) for name in _RULES[2:])
    return Rules(indices(body["state"], n_states), indices(body["action"], n_actions).reshape(shape), *numbers)


def _encode_component(weight: float, policy: Policy) -> Json:
    body: dict[str, Json] = {"weight": weight, "direction": policy.direction}
    if isinstance(policy, CountingPolicy):
        counter, policy = policy.counter, policy.inner
        body["counter"] = {
            "quantity": counter.quantity,
            "step": str(counter.step),
            "low": counter.low,
            "high": counter.high,
        }
    assert isinstance(policy, StationaryPolicy | HistoryPolicy)
    body["rules"] = _encode_rules(policy.rules)
    if isinstance(policy, HistoryPolicy):
        kept = ("rounding", "discount", "slack", "quantity", "sample")
        body["tally"] = {"step": optional(str, policy.tally.step)} | {
            name: getattr(policy.tally, name) for name in kept
        }
        body |= {"first": policy.first, "schedule": policy.schedule, "tail": optional(_encode_rules, policy.tail)}
    return body


def _decode_component(body: Json, states: tuple[Label, ...], actions: tuple[Label, ...]) -> Policy:
    counter = body.get("counter")
    counter = counter and Counter(
        str(counter["quantity"]), Fraction(counter["step"]), int(counter["low"]), int(counter["high"])
    )
    if counter and not 0 < counter.size * len(states) <= len((body.get("tail") or body["rules"])["state"]):
        raise ValueError("the second total has more values than the rules")
    own = counter.labels(states) if counter else states
    rules = _decode_rules(body["rules"], len(own), len(actions))
    policy: Policy = StationaryPolicy(own, actions, rules)
    if saved := body.get("tally"):
        tally = Tally(
            optional(Fraction, saved["step"]),
            one_of(saved["rounding"], "nearest", "down", "up"),
            float(saved["discount"]),
            float(saved["slack"]),
            optional(str, saved.get("quantity")),
            tuple(map(float, saved.get("sample", ()))),
        )
        first, tail = (
            indices(body["first"], len(rules.state) + 1),
            optional(_decode_rules, body["tail"], len(own), len(actions)),
        )
        policy = HistoryPolicy(
            own, actions, rules, first, tally, tail, optional(indices, body.get("schedule"), len(first) - 1)
        )
    policy = CountingPolicy(states, actions, policy, counter) if counter else policy
    policy.direction = int(body.get("direction", 0))
    return policy


def encode(policy: Policy) -> Json:
    components = [_encode_component(*part) for part in policy.components]
    return {
        "states": labels.to_json(policy.states),
        "actions": labels.to_json(policy.actions),
        "components": components,
    }


def decode(body: Json) -> Policy:
    states, actions = labels.from_json(body["states"]), labels.from_json(body["actions"])
    parts = [(float(part["weight"]), _decode_component(part, states, actions)) for part in body["components"]]
    return parts[0][1] if len(parts) == 1 else MixturePolicy(parts)
