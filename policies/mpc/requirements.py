"""What a plan made as a slot begins must cover."""

import numpy as np

from dcenv import Array, Briefing, Plan
from policies.mpc.bounds import CalibratedBounds, by_kind
from policies.scheduling import Likely, Start, schedule
from policies.uncertainty.sets import Box

_KINDS = ("renewable", "training", "inference")
_LATER_MARGIN = 0.25
"""The part of its margin that later work is planned with, so that cheap room is not left until too late."""


class Requirements:
    """The outlook after the slots `seen`: what is `expected`, its `bound`, and which of them is `covered`."""

    def __init__(self, briefing: Briefing, outlook: CalibratedBounds, seen: Array) -> None:
        fleet, self.facilities = briefing.fleet, briefing.facilities
        self.closing_slot = fleet.slots - 1 if briefing.start is None or briefing.start.last else -1
        """The one in which all work falls due; -1 if another day follows."""
        self.expected, self.bound = expected, bound = [by_kind(fleet, one) for one in outlook.after(seen)]
        # Work that can wait a slot may be run once it is known, so no plan has to keep its whole margin.
        slots, margin = np.arange(fleet.slots), bound.training - expected.training
        can_wait = (fleet.max_delay > 0)[:, None] & (slots != self.closing_slot)
        kept = np.where(can_wait, _LATER_MARGIN * (slots > seen.shape[1]), 1)
        self.covered = bound._replace(
            training=np.where(can_wait, expected.training + kept * margin, bound.training)
        )
        self._likely = Likely(*expected, outlook.inference_together, margin * can_wait)
        self.powered = bound._replace(
            training=expected.training + outlook.training_together * margin,
            inference=expected.inference
            + outlook.inference_together * (bound.inference - expected.inference),
        )
        """What must have power. Not every series reaches its bound in the same slot."""

    def plan(self, briefing: Briefing, start: Start) -> Plan:
        sets = {
            kind: list(map(Box, np.minimum(*ends), np.maximum(*ends)))
            for kind, *ends in zip(_KINDS, self.expected, self.covered, strict=True)
        }
        return schedule(briefing, **sets, shift=True, start=start, later=None, likely=self._likely)
