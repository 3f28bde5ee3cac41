"""The page of `dcenv check`: a scenario's problems, and its series with their gaps."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from dcenv.model.arrays import Array
from dcenv.model.calls import Calls
from dcenv.model.colours import ALARM, COLOURS
from dcenv.model.schema import KINDS
from dcenv.report.blocks import Answer, Chart, Notice, Section, Symbol, page
from dcenv.report.charts import Plot
from dcenv.report.scales import Scale, linear_scale
from dcenv.scenario.checking import RawScenario
from dcenv.scenario.series import Grid, counted, kind_of, runs
from dcenv.scenario.spec_file import Findings

_POINTS = 300
_MOST_OF_A_KIND = 60
_VALUES, _GAP = Symbol("mean and range", COLOURS[0]), Symbol("no value", ALARM)


def traces_page(raw: RawScenario, findings: Findings) -> str:
    sections = []
    for kind in KINDS:
        names = [name for name in raw.series if kind_of(name) == kind]
        more = f"{len(names) - _MOST_OF_A_KIND} more are not drawn." * (len(names) > _MOST_OF_A_KIND)
        sections.append(
            Section(
                "PUE" if kind == "pue" else kind.replace("_", " ").capitalize(),
                more,
                [_chart(raw, n, raw.series[n], KINDS[kind].unit) for n in names[:_MOST_OF_A_KIND]],
            )
        )
    if raw.calls:
        sections.append(Section("Calls", "", list(islice(_call_charts(raw, raw.calls), _MOST_OF_A_KIND))))
    found = {"error": findings.errors, "warning": findings.warnings}
    notices = [Notice(counted(len(texts), name) + ".", "", texts) for name, texts in found.items() if texts]
    reading = "A line is the mean of neighbouring slots, and its band their range."
    answer = Answer(
        raw.summary or raw.spec.name, ["No problems found."] * (not notices) + [*raw.notes, reading]
    )
    return page(f"dcenv check · {raw.spec.name}", answer, sections, notices=notices)


def _call_charts(raw: RawScenario, calls: Calls) -> Iterator[Chart]:
    spec, grid = raw.spec, Grid.of(raw.spec)
    first_s = float(grid.start_of(raw.first_slot).astype("datetime64[s]").astype(float))
    struck = calls.struck(len(spec.sites), first_s, 60 * spec.slot_minutes, raw.slots)
    for site in np.unique(calls.site):
        hours = struck[site].reshape(-1, spec.slots).sum(axis=1) * grid.hours
        yield _chart(raw, spec.sites[site].name, hours.repeat(spec.slots), "hours called a day")


def _chart(raw: RawScenario, name: str, values: Array, unit: str) -> Chart:
    grid = Grid.of(raw.spec)
    size = -(-len(values) // _POINTS)
    if size > grid.per_day / 6:
        size += -size % grid.per_day  # parts of days would beat against the daily rhythm
    buckets = pd.Series(values).groupby(np.arange(len(values)) // size)
    low, mean, high = (buckets.agg(how).to_numpy() for how in ("min", "mean", "max"))
    at = np.arange(len(mean)) + 0.5
    days = {i / size: str(grid.day_of(raw.first_slot + i)) for i in np.array([0, 9, 18]) * raw.slots // 20}
    plot = Plot(Scale(0, len(at), days, "UTC"), linear_scale([low, high], unit))
    for start, length in runs(~np.isnan(mean)):
        span = slice(start, start + length)
        plot.area(at[span], low[span], high[span], _VALUES, 0.25)
    plot.line(at, mean, _VALUES, 1)
    for start, length in (gaps := runs((buckets.count() < buckets.size()).to_numpy())):
        plot.area(np.array([start, start + length]), np.full(2, plot.y.low), np.full(2, plot.y.high), _GAP)
    return plot.chart(name, [_GAP] * bool(gaps), f"Mean {np.nanmean(values):,.4g}")
