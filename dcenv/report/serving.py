"""The page of `dcenv import serving-benchmark`: what a profile predicts, against what was measured."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dcenv.importing.serving.fitting import ServingFit
from dcenv.model.arrays import Array
from dcenv.model.colours import COLOURS, MUTED
from dcenv.model.spec import ServingProfile
from dcenv.report.blocks import Answer, Cell, Chart, Notice, Section, Symbol, TableBlock, page
from dcenv.report.charts import Plot
from dcenv.report.scales import Scale, log_scale
from dcenv.scenario.series import counted

_TIMES = {"ttft_s": "Time to first token", "tbt_s": "Time between tokens"}
_KINDS = {
    "fitted": Symbol("the profile", COLOURS[0], "o"),
    "held_out": Symbol("left out of a fit", COLOURS[1], "^"),
}
_EQUAL = Symbol("no error", MUTED, "dashes")
_MOST_POINTS = 400


def fit_page(fit: ServingFit, title: str, warnings: Sequence[str]) -> str:
    points = fit.points[:: len(fit.points) // _MOST_POINTS + 1]
    lead = (
        "A point is the mean of a run, or a single request. The profile was fitted to all of them. Further "
        "fits each saw only half, and predicted the rest."
    )
    sections = [
        Section("Fit against measurement", lead, [_chart(points, name) for name in _TIMES]),
        Section("The profile", "", [_keys(fit.profile)]),
    ]
    others = [one for one in warnings if one != fit.assumed]
    notices = [Notice("Warnings", "", others)] if others else []
    if fit.assumed:
        summary, *guesses = map(str.strip, fit.assumed.splitlines())
        notices.insert(0, Notice("Limits were not given.", summary, guesses))
    tags = [title, counted(len(fit.points), "measurement")]
    return page(f"dcenv serving fit · {title}", _answer(fit), sections, tags, notices)


def _answer(fit: ServingFit) -> Answer:
    if not fit.errors["count"].all():
        return Answer("There are too few measurements to leave some out, so the fit's error is unknown.")
    (ttft, tbt), (far_ttft, far_tbt) = fit.errors["median"], fit.errors["p90"]
    return Answer(
        f"On measurements that it had not seen, a fit is typically {ttft:.1%} off in the time to first "
        f"token, and {tbt:.1%} between tokens.",
        [f"Those are medians. Nine in ten are within {far_ttft:.1%} and {far_tbt:.1%}."],
    )


def _scale(values: Array, unit: str) -> Scale:
    """Whole powers of ten would leave most of a narrow range's chart empty."""
    wide = log_scale(values, unit)
    if wide.high > 1000 * wide.low:
        return Scale(wide.low, wide.high, {tick: f"{tick:,.10g}" for tick in wide.ticks}, unit, log=True)
    ticks = np.outer([wide.low * 10**power for power in range(4)], [1, 2, 5]).ravel()
    first = max(int(np.searchsorted(ticks, np.nanmin(values))) - 1, 0)
    shown = ticks[first : max(int(np.searchsorted(ticks, np.nanmax(values))), first + 1) + 1]
    labelled = [tick for tick in shown if len(shown) < 7 or f"{tick:e}"[0] != "2"]  # more would touch
    return Scale(shown[0], shown[-1], {tick: f"{tick:,g}" for tick in labelled}, unit, log=True)


def _chart(points: pd.DataFrame, name: str) -> Chart:
    ms = 1000 * points[[name, *(f"{kind}_{name}" for kind in _KINDS)]].to_numpy()
    ms = np.where(ms > 0, ms, np.nan)
    plot = Plot(_scale(ms, "measured, ms"), _scale(ms, "predicted, ms"))
    plot.line([plot.x.low, plot.x.high], [plot.x.low, plot.x.high], _EQUAL, width=1.1)
    for predicted, look in zip(ms.T[1:], _KINDS.values(), strict=True):
        plot.points(ms[:, 0], predicted, look, size=4)
    return plot.chart(_TIMES[name], [*_KINDS.values(), _EQUAL])


def _keys(profile: ServingProfile) -> TableBlock:
    def shown(value: object) -> str:
        return " to ".join(map(shown, value)) if isinstance(value, tuple) else f"{value:,.6g}"

    meanings = {
        name: str(one.description).replace("`", "") for name, one in ServingProfile.model_fields.items()
    }
    rows = [
        [Cell(name), Cell(shown(value)), Cell(meanings[name], tone="words")]
        for name, value in profile
        if value is not None
    ]
    return TableBlock("", [Cell("key"), Cell("value"), Cell("meaning", tone="words")], rows)
