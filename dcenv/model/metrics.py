"""The columns of `days.csv`. Intervals, the report's labels and the reference all come from these tables."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.schema import TERMS

MONEY, KG, KWH, WORK, REQUESTS, JOBS = (
    f"{unit} a day" for unit in ("currency", "kg", "kWh", "GPU-hours", "requests", "jobs")
)


class Metric(NamedTuple):
    label: str
    unit: str
    meaning: str
    interval: Literal["rate", "signed", "positive"] | None = None
    """The summary has each metric's daily mean. This adds a 95% interval, for a value of that kind."""
    formula: Callable[[Array], Array] | None = None
    """From the day's totals. A metric without one is itself a total, which the settlement adds to."""
    per: str = ""
    """For a mean or a share of something that days have very unequal amounts of, the metric that counts it.

    The summary weighs the days by that.
    """


SUBTOTALS = (
    "violated_site_slots refused_requests queued_requests timed_out_requests missed_requests ttft_seconds"
    " waited_seconds training_gpus inference_gpus busy_training_gpus busy_inference_gpus carbon_free_kwh"
)
"""Totals that only formulas read."""


def _ratio(part: Array, whole: Array) -> Array:
    return part / np.where(whole > 0, whole, np.inf)


def _served(day: Array) -> Array:
    return day["queued_requests"] - day["timed_out_requests"]


def _miss_share(day: Array) -> Array:
    return np.minimum(_ratio(day["missed_requests"] + day["refused_requests"], day["requests"]), 1.0)


# fmt: off
METRICS = {
    "planned_cost": Metric("Planned cost", MONEY, "The planned grid energy, with its carbon.", "signed"),
    "planned_carbon_kg": Metric("Planned carbon", KG, "The carbon of the planned grid energy.", "positive"),
    "realized_cost": Metric("Realized cost", MONEY, "The whole bill: the sum of its terms below.", "signed"),
    "carbon_kg": Metric("Carbon emitted", KG, "The carbon of the energy really drawn.", "positive"),
    "penalty": Metric("Penalty", MONEY, "The four shortfalls, each at its price.", "positive"),
    "total_cost": Metric("Total cost", MONEY, "Realized cost plus penalty.", "signed",
                         lambda day: day["realized_cost"] + day["penalty"]),
    "violation_power": Metric("Power", "share of site-slots", "Planned supply fell short of load.", "rate"),
    "violation_training": Metric("Training", "share of pools", "Work exceeded GPUs in some slot.", "rate"),
    "violation_inference": Metric("Inference", "share of services", "Requests exceeded the plan.", "rate"),
    "slo_miss_share": Metric("SLO misses", "share of requests", "Too slow, or dropped.", "rate", _miss_share),
    "mean_ttft_s": Metric("Mean TTFT", "s", "The mean time to first token of the requests served.", None,
                          lambda day: _ratio(day["ttft_seconds"], _served(day))),
    "unserved_kwh": Metric("Unserved energy", KWH, "Load shed for lack of power. A shortfall."),
    "late_gpu_hours": Metric("Late training", WORK, "Work not done by its deadline. A shortfall."),
    "excess_requests": Metric("Excess requests", REQUESTS, "Those beyond capacity. A shortfall."),
    "battery_shortfall_kwh": Metric("Battery shortfall", KWH, "What batteries end short of, on a last day."),
    "imbalance_kwh": Metric("Imbalance", KWH, "Grid energy drawn above or below the commitment."),
    "load_kwh": Metric("Load", KWH, "Energy that the facilities used."),
    "grid_kwh": Metric("Grid energy", KWH, "Energy drawn from the grid."),
    "renewable_kwh": Metric("Renewables", KWH, "Renewable energy used."),
    "curtailed_kwh": Metric("Curtailment", KWH, "Renewable energy thrown away."),
    "charge_kwh": Metric("Charge", KWH, "Energy into the batteries, before the loss."),
    "discharge_kwh": Metric("Discharge", KWH, "Energy out of the batteries, after the loss."),
    "gpu_hours": Metric("Training work", WORK, "Work that arrived."),
    "done_gpu_hours": Metric("Training done", WORK, "Work that ran in time; of jobs, all that is kept."),
    "requests": Metric("Requests", REQUESTS, "The day's demand: rate × time."),
    "served_requests": Metric("Served", REQUESTS, "Those answered, in time or not.", None, _served),
    "dropped_requests": Metric("Dropped", REQUESTS, "Those that timed out, were shed or had no instance.",
                               None, lambda day: day["timed_out_requests"] + day["refused_requests"]),
    "simulated_requests": Metric("Simulated", REQUESTS, "How many the engine simulated one by one."),
    **{name: Metric(term.label, MONEY, term.meaning) for name, term in TERMS.items()},
    "water_l": Metric("Water used", "litres a day", "The series `water`, times the IT load."),
    "instance_starts": Metric("Starts", "instances a day", "Those more than a pool had in the slot before."),
    "training_busy": Metric("Training GPUs busy", "share of GPU-hours", "Those at work or restarting.", None,
                            lambda day: _ratio(day["busy_training_gpus"], day["training_gpus"])),
    "inference_busy": Metric("Inference GPUs busy", "share of GPU-hours", "Those in an instance.", None,
                             lambda day: _ratio(day["busy_inference_gpus"], day["inference_gpus"])),
    "jobs_started": Metric("Jobs started", JOBS, "Whole jobs that started for the first time."),
    "job_wait_s": Metric("Mean wait", "s", "From their submission to that start.", None,
                         lambda day: _ratio(day["waited_seconds"], day["jobs_started"]), "jobs_started"),
    "job_pauses": Metric("Pauses", JOBS, "Running jobs that were paused."),
    "job_stops": Metric("Stops", JOBS, "Those that cannot pause, and lost their GPUs or their power."),
    "restart_gpu_hours": Metric("Restarts", WORK, "Held by jobs while they resumed or moved."),
    "undone_gpu_hours": Metric("Work undone", WORK, "What stopped jobs had done, and must do again."),
    "calls": Metric("Calls", "calls a day", "Those that ended on the day."),
    "calls_failed": Metric("Failed calls", "calls a day", "Those among them that stopped jobs or shed load."),
    "violation_call": Metric("Calls", "share of calls", "The call failed.", "rate",
                             lambda day: _ratio(day["calls_failed"], day["calls"]), "calls"),
    "cfe_share": Metric("Carbon-free", "share of energy", "Own renewables, and the grid's at `cfe`.", None,
                        lambda day: _ratio(day["carbon_free_kwh"], day["grid_kwh"] + day["renewable_kwh"]),
                        "load_kwh"),
}
"""What the simulator measures."""
# fmt: on

COLUMNS = METRICS | {
    "plan_seconds": Metric("Planning", "s a day", "Time to plan and replan, learning aside.", "positive"),
    "power_judged": Metric("Power judged", "0 or 1", "1 if the plan bought the power that it declared."),
    "end_charge": Metric("End charge", MONEY, "The part of `penalty` for missing charge and waiting work."),
}
"""Those, and what a run adds. A plan's notes follow them."""

BILL = tuple(TERMS)
VIOLATIONS = ("violation_power", "violation_training", "violation_inference")
"""The rates that every day has. `violation_call` is judged too, call by call."""

PERCENTILES = (50, 95, 99)
"""The batching engine adds these of each service's `ttft` and `tbt`."""


def latency_column(kind: str, percent: int, service: str) -> str:
    return f"{kind}_p{percent}_s:{service}"


def day_metrics(totals: Array) -> dict[str, Array]:
    """Every metric from a day's totals, or from those of each day in a batch."""
    return {
        name: one.formula(totals) if one.formula else totals[name].copy() for name, one in METRICS.items()
    }
