"""Single chance constraints, which the three violation rates average over, and the worst of them."""

from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from dcenv.evaluation.intervals import rate_interval
from dcenv.evaluation.summary import WORST_COLUMNS, split
from dcenv.evaluation.verdicts import KEPT, rate_verdict
from dcenv.model.contract import Outcome
from dcenv.model.fleet import Fleet

VIOLATED = "violated_constraints"
"""A day's row carries its packed violations under this name, until the summary is made."""

_KINDS = ("power", "training", "unsent", "inference")


def pack(outcome: Outcome) -> str:
    """A bit for each constraint, in the order of `_names`, as hexadecimal text."""
    return np.packbits(np.concatenate([outcome.violations[kind].ravel() for kind in _KINDS])).tobytes().hex()


def _names(fleet: Fleet) -> list[str]:
    times = fleet.slot_times(date.min)
    return [
        *(f"power at {site}, {time:%H:%M} UTC" for site in fleet.sites for time in times),
        *(f"training of {work} at {site}" for site in fleet.sites for work in fleet.classes),
        *(f"training of {work} sent nowhere" for work in fleet.classes),
        *(f"inference of {service}" for service in fleet.services),
    ]


def worst_constraints(days: pd.DataFrame, groups: list[str], fleets: Sequence[Fleet]) -> pd.DataFrame:
    """For each row of the summary, which has its fleet in `fleets`: the judged constraint violated most."""
    rows = list[dict[str, Any]]()
    parts = split(days, list(dict.fromkeys(["policy", *groups, "epsilon"])))
    for (key, part), fleet in zip(parts, fleets, strict=True):
        names = _names(fleet)
        packed = np.frombuffer(bytes.fromhex("".join(part.sort_values("day")[VIOLATED])), np.uint8)
        first = 0 if part["power_judged"].all() else len(fleet.sites) * fleet.slots
        violated = np.unpackbits(packed.reshape(len(part), -1), axis=1)[:, first : len(names)]
        row: dict[str, Any] = {"constraints": violated.shape[1], "worst_constraint": "", "worst_rate": 0.0}
        row["worst_rate_verdict"] = KEPT
        if violated.size:
            worst = int(violated.sum(axis=0).argmax())
            shares = violated[:, worst].astype(float)
            row["worst_rate_low"], row["worst_rate_high"] = rate_interval(shares, among=violated.shape[1])
            row["worst_rate_verdict"] = rate_verdict(shares, key["epsilon"], among=violated.shape[1])
            if shares.any():
                row |= {"worst_constraint": names[first + worst], "worst_rate": shares.mean()}
        rows.append(row)
    return pd.DataFrame(rows, columns=WORST_COLUMNS)
