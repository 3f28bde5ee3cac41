"""Idle GPUs, offered to fluid work that exceeds its bounds. They draw power only if that work comes."""

import numpy as np

from dcenv import Briefing, Plan, planned_load_kw


def offer_spare_gpus(briefing: Briefing, plan: Plan) -> None:
    """Share each site's idle GPUs among the classes that it runs, as far as its connection could feed them."""
    fleet, facilities = briefing.fleet, briefing.facilities
    work = plan.gpus.sum(axis=2, keepdims=True) * ~fleet.whole[:, None]
    part = work / np.maximum(work.sum(axis=1, keepdims=True), 1e-12)
    power_cap = 1.0 if plan.power_cap is None else plan.power_cap
    each_kw = (part * (power_cap * fleet.training_kw[:, None] - fleet.idle_gpu_kw[:, None, None])).sum(axis=1)
    fed = (facilities.grid_max_kw - plan.grid_kw) / np.maximum(facilities.overhead * each_kw, 1e-12)
    idle = fleet.training_gpus[:, None] - plan.gpus.sum(axis=1)
    before_kw = planned_load_kw(fleet, plan, briefing)
    plan.gpus = plan.gpus + part * np.minimum(idle, fed).clip(0)[:, None]
    more_kw = planned_load_kw(fleet, plan, briefing) - before_kw
    plan.grid_kw = (plan.grid_kw + more_kw).clip(0, facilities.grid_max_kw)
