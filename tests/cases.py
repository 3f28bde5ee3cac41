"""Small scenarios, built in memory, whose answers can be worked out on paper."""

import numpy as np

from dcenv import Calls, Jobs, Scenario
from dcenv.model.scenario import Traces
from dcenv.model.spec import Spec


def site(name="a", **changes):
    return {
        "name": name,
        "pue": 1.0,
        "grid_max_kw": 1e4,
        "training_gpus": 1000,
        "inference_gpus": 1000,
    } | changes


def training_class(name="batch", **changes):
    return {"name": name, "max_delay_slots": 1, "gpu_kw": 1.0} | changes


def config(**changes):
    """With `service`'s SLO, a request has 0.5 s to queue and an instance carries 10 - 1/0.5 = 8 a second."""
    return {
        "gpus": 2,
        "rate": 10.0,
        "prefill_s": 0.1,
        "tbt_s": 0.01,
        "idle_kw": 1.0,
        "peak_kw": 3.0,
    } | changes


def service(name="chat", **changes):
    slo = {"ttft_s": 0.6, "tbt_s": 0.1, "response_s": 60.0}
    return {"name": name, "output_tokens": 100, "slo": slo, "configs": [config()]} | changes


def scenario(
    sites=None,
    classes=(),
    services=(),
    *,
    days=1,
    slot_minutes=360,
    price=0.1,
    carbon=0.0,
    renewable_kw=0.0,
    training=0.0,
    inference=0.0,
    forecasts=None,
    first="2024-01-01",
    extra=None,
    jobs=None,
    calls=None,
    **top,
):
    """Each series is anything that broadcasts to day, site (or class, or service), slot.

    `extra` holds the optional series, by their fields of `Traces`. `jobs` is a `Jobs`, as from `job_log`.
    """
    sites = sites or [site()]
    spec = Spec.model_validate(
        {"format": 1, "name": "case", "traces": "traces.csv", "slot_minutes": slot_minutes}
        | {"sites": sites, "training": classes, "inference": services}
        | ({"calls": "calls.csv"} if calls is not None else {})
        | top
    )

    def fill(values, rows):
        return np.broadcast_to(np.asarray(values, float), (days, len(rows), 1440 // slot_minutes)).copy()

    traces = Traces(
        dates=np.datetime64(first) + np.arange(days),
        price=fill(price, sites),
        carbon=fill(carbon, sites),
        renewable_kw=fill(renewable_kw, sites),
        training=fill(training, classes),
        inference=fill(inference, services),
        forecasts=forecasts or {},
        **{name: fill(values, sites) for name, values in (extra or {}).items()},
    )
    made = Scenario(spec, traces, calls=calls)
    return made if jobs is None else made.with_jobs(jobs)


def call_list(*rows, first="2024-01-01"):
    """Calls from (site's position, hour of the start, hour of the end, hours of notice)."""
    where, start, end, notice = np.reshape(rows, (-1, 4)).T
    first_s = np.datetime64(first, "s").astype(float)
    return Calls.listed(where, first_s + 3600 * start, first_s + 3600 * end, 3600 * notice)


def job_class(name="batch", **changes):
    """A class of whole jobs that may wait for a day of `scenario`'s slots."""
    return training_class(name, max_delay_slots=4, jobs=f"{name}.csv") | changes


def job_log(*rows, first="2024-01-01"):
    """Jobs from (hour of submission, GPUs, hours of work), and optionally hours asked for and the class."""
    hour, gpus, hours, asked, work = np.reshape(
        [(*row, *(np.inf, 0)[len(row) - 3 :]) for row in rows], (-1, 5)
    ).T
    first_s = np.datetime64(first, "s").astype(float)
    return Jobs.submitted(work, first_s + 3600 * hour, gpus, 3600 * hours, 3600 * asked)
