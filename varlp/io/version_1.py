"""The manifest of format version 1, brought up to version 2."""

from __future__ import annotations

import numpy as np

from varlp._util.types import Json
from varlp.io.native_solution import decode_distribution
from varlp.measures import ConditionalValueAtRisk, Measure, Probability, decode_measure
from varlp.measures.costs import FAR, Tail
from varlp.measures.expectations import is_mean_of_x
from varlp.measures.of_distribution import AtLevel
from varlp.settings.evaluating import spread_of


def upgraded_model(body: Json) -> Json:
    """Version 1 kept a quantity's mean for each pair, and not its values by outcome."""
    layers = [layer | {"by_outcome": {}} for layer in body["layers"]]
    means_only = list(layers[0]["quantities"])
    return body | {"layers": layers, "means_only": means_only, "state_sets": {}, "variables": {}, "estimated": False}


def upgraded_solution(body: Json) -> Json:
    """The spread of the policy's own distribution stands in for that of the best-mean policy."""
    objective = decode_measure(body["problem"]["objective"])
    saved = body["distribution"] | {"unfinished": 0.0, "pooled": (0.0, 0.0), "mean": None}
    law = decode_distribution(saved)
    if not law.exact:  # the mean of the listed values is biased by the rounding
        saved["mean"] = body["value"] if is_mean_of_x(objective) else law.mean() + law.centring
    measures = [objective, *(decode_measure(each["measure"]) for each in body["constraints"])]
    quantiles = [[each.alpha, law.value_at_risk(each.alpha)] for each in measures if isinstance(each, AtLevel)]
    return body | {
        "problem": body["problem"] | {"until": []},
        "constraints": [each | {"assured": None} for each in body["constraints"]],
        "distribution": saved,
        "certificate": _certificate(body["certificate"], objective) | {"quantiles": quantiles},
        "spread": 1.0 if isinstance(objective, Probability) else spread_of(law),
        **{"estimated": False, "assured": None, "confidence": None},
    }


def _certificate(body: Json, objective: Measure) -> Json:
    proofs = [_proof(each) for each in body["proofs"]]
    if isinstance(objective, ConditionalValueAtRisk):
        proofs = [_as_union(proofs, objective.extent)]
    no_grid = {"stages": 0, "step": None, "rounding": "none"}
    grids = {name: (body[name] or no_grid) | {"margin": 0} for name in ("policy_grid", "limit_grid")}
    then_proof = _proof(body["then_proof"]) if body["then_proof"] else None
    return (
        body | grids | {"proofs": proofs, "then_proof": then_proof, "then_gap": 0.0, "price_proof": None, "model": None}
    )


def _proof(body: Json) -> Json:
    return body | {"thresholds": [], "span": 0, "parts": []}


def _as_union(proofs: list[Json], tail: Tail) -> Json:
    """A CVaR had a proof of the least shortfall at each `target`, or one without a target for a sweep of all.

    The cost is now the shortfall over the tail's mass, plus the threshold with its sign.
    """
    nothing = {"potentials": None, "target": None, "infeasible": False, "avoiding": False, "claimed": None}
    # That a shortfall is never negative went without saying. It is the proof at the tail's far end.
    trivial = _proof(nothing | {"multipliers": 0 * proofs[0]["multipliers"] if proofs else np.zeros(0)})
    parts = [trivial | {"thresholds": [tail.side * np.inf]}]
    mass = tail.mass
    for proof in proofs:
        part = proof | {"multipliers": proof["multipliers"] / mass, "target": None}
        if proof["potentials"] is not None:
            part["potentials"] = [table / mass for table in proof["potentials"]]
        if proof["target"] is None:
            parts.append(part | {"thresholds": ["inf"], "span": FAR})
        else:
            claim = (
                None
                if proof["claimed"] is None
                else float(proof["claimed"]) / mass + tail.side * float(proof["target"])
            )
            parts.append(part | {"thresholds": [proof["target"]], "claimed": claim})
    return trivial | {"parts": parts}
