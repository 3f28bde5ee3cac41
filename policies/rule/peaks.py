"""What a higher monthly peak costs: little where the steady load belongs, and more for rarer loads."""

import numpy as np

from dcenv import Array, Briefing
from policies.rule.ahead import Ahead, past_costs
from policies.rule.inference import ServiceRule
from policies.rule.merit import Load, MeritOrder, Peaks
from policies.rule.outlook import UsualDay

_STEADY = 0.95  # of the mean demand
_STEADY_HOURS = 450.0
"""For so many hours of a whole month, a kW of the steady load is taken to be drawn."""
_LATE = 0.7  # those hours fall with this power of the month's share that is left
_FLUID_SCALE, _JOBS_SCALE = 0.3, 0.15
"""`Peaks.scale_kw` as shares of a site's part of the load. Jobs can slow down, but fluid work falls due."""
_LEAST_HEADROOM = 0.01  # of the peak
_JOB_HEADROOM = 0.05  # of the training pool: more jobs may start than were booked
_PRICE_DAYS = 21


class PeakRule:
    """Shares out the fleet's steady load as if for the rest of the month, and prices the draws above that."""

    def __init__(
        self, briefing: Briefing, usual: UsualDay, ahead: Ahead, services: ServiceRule, work_kw: Array
    ) -> None:
        """`work_kw` is by site and class: what a GPU-hour of work draws in that hour, beyond an idle GPU."""
        fleet, start = briefing.fleet, briefing.start
        left, passed = (start.month_days_left + 1, start.month_days) if start else (1, 0)
        self._surcharge = fleet.demand_charge / (_STEADY_HOURS * (left / (left + passed)) ** _LATE)
        # The peaks so far are left out of this, or each rise would draw more load and so the next rise.
        cost = np.vstack([past_costs(briefing, _PRICE_DAYS), briefing.energy_cost[None]]).mean(axis=(0, 2))
        cost += fleet.demand_charge / _STEADY_HOURS
        base_kw, overhead = (one.mean(axis=1, keepdims=True) for one in (ahead.base_kw, ahead.overhead))
        limit_kw = np.median(ahead.limit_kw, axis=1, keepdims=True)
        no_peaks = Peaks(0 * cost, 0 * cost, 0 * cost, np.ones(len(cost)))
        merit = MeritOrder(base_kw, cost[:, None], limit_kw, ahead.lost_price(fleet), no_peaks)

        _, work, rate = usual.split(_STEADY * usual.mean)
        free, unit_kw = fleet.training_gpus[:, None], work_kw * overhead
        for row in np.argsort(-work, kind="stable")[:, None]:
            load = Load(unit_kw[:, row], fleet.transfer_price[:, row], free * fleet.class_allowed[:, row])
            gpus = merit.cheapest(work[row] / fleet.slot_hours, 0, load)
            merit.net_kw += gpus * load.unit_kw
            free = free - gpus
        bound = rate + usual.split(usual.margins)[2].mean(axis=1)
        self.inference_kw = services.spread(merit, 0, rate[:, None], bound[:, None], overhead, 0 * overhead)
        """By site, in one column: inference's part of the steady draw."""
        self._steady_kw = (merit.net_kw + self.inference_kw)[:, 0]
        pools = fleet.training_gpus + fleet.inference_gpus + 1e-9
        scale = _JOBS_SCALE if fleet.whole.any() else _FLUID_SCALE
        self._scale_kw = scale * self._steady_kw.sum() * pools / pools.sum() + 1e-6

        lull_kw, _, burst = usual.split(usual.spreads())
        burst_kw = np.sqrt(((services.busy_kw[..., None] * burst) ** 2).sum(axis=1) / len(fleet.sites))
        jobs_kw = fleet.training_gpus * (unit_kw * fleet.whole).max(axis=1, initial=0)
        lull_kw = np.minimum(lull_kw, usual.split(usual.usual)[0])
        self._headroom_kw = np.hypot(lull_kw, ahead.overhead * burst_kw) + _JOB_HEADROOM * jobs_kw[:, None]

    def at(self, slots: Array, peak_kw: Array) -> Peaks:
        """Each slot keeps clear of the peak by what it may draw beyond the expected."""
        headroom_kw = _LEAST_HEADROOM * peak_kw[:, None] + self._headroom_kw.take(slots, axis=1, mode="wrap")
        paid_kw = (peak_kw[:, None] - headroom_kw).clip(0)
        return Peaks(paid_kw, self._surcharge, self._steady_kw, self._scale_kw)
