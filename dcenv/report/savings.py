"""What a policy saves against the baseline, and what service it loses, as figures, words and table cells."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from dcenv.evaluation.intervals import mean_interval
from dcenv.report.blocks import Cell
from dcenv.report.study import Case, Row, Study
from dcenv.report.wording import amount, failed_calls, percent, span

DAYS_A_YEAR = 365
_ROUNDING = 1e-6  # what a solver's tolerance leaves of an amount that is really 0


class Saving(NamedTuple):
    """The baseline's daily mean minus the policy's, and its 95% interval. Below 0 it is a loss."""

    mean: float
    low: float
    high: float
    share: float
    """Of the baseline's own amount."""

    @property
    def may_be_none(self) -> bool:
        """Whether the interval includes no saving."""
        return self.mean != 0 and self.low <= 0 <= self.high

    def times(self, factor: float) -> "Saving":
        low, high = sorted((factor * self.low, factor * self.high))
        return Saving(factor * self.mean, low, high, math.copysign(1, factor) * self.share)

    def by_year(self, unit: float = 1) -> "Saving":
        """In multiples of `unit`, to three digits: an extrapolation holds no more."""
        *figures, share = self.times(DAYS_A_YEAR / unit)
        mean, low, high = (float(f"{one:.3g}") for one in figures)
        return Saving(mean, low, high, share)

    @property
    def interval(self) -> str:
        return span(amount(self.low), amount(self.high))


def saving(case: Case, policy: str, baseline: str, metric: str) -> Saving:
    """Paired day by day, as in `paired.csv`."""
    days = case.days[case.days["policy"].isin([policy, baseline])]
    both = days.pivot(index="day", columns="policy", values=metric).dropna()
    theirs = both[baseline].to_numpy(float)
    gaps = theirs - both[policy].to_numpy(float)
    gaps = np.where(np.abs(gaps) < _ROUNDING, 0.0, gaps)
    mean, scale = float(gaps.mean()), abs(float(theirs.mean()))
    return Saving(mean, *mean_interval(gaps), mean / scale if scale else math.nan)


class Lapse(NamedTuple):
    """A kind of lost service."""

    metric: str
    title: str
    unit: str
    clause: str
    """Of the amount, in a sentence."""
    more: str
    can_occur: Callable[[Study], object] = lambda study: True

    def spelled(self, row: Row, beside: Row) -> str:
        value = row[self.metric]
        if self.metric == "calls_failed":
            return failed_calls(row)
        if self.metric.endswith("_share"):
            return percent(value, beside[self.metric])
        return "0" if value < _ROUNDING else "<0.01" if value < 0.01 else amount(value)


def _serves(study: Study) -> bool:
    return bool(study.results.fleet.services)


def _has_jobs_that_cannot_pause(study: Study) -> bool:
    fleet = study.results.fleet
    return study.has_jobs and bool(np.isinf(fleet.restart_s[fleet.whole]).any())


# fmt: off
LOSSES = (
    Lapse("slo_miss_share", "Too slow or dropped", "of requests", "{} of requests were too slow or dropped",
         "more requests are too slow or dropped", _serves),
    Lapse("dropped_requests", "Dropped", "requests a day", "{} requests a day were dropped",
         "more requests are dropped", _serves),
    Lapse("late_gpu_hours", "Late training", "GPU-hours a day", "{} GPU-hours of training a day were late",
         "more training is late", lambda study: study.results.fleet.classes),
    Lapse("job_stops", "Stopped jobs", "jobs a day", "{} jobs a day were stopped and lost their work",
         "more jobs are stopped", _has_jobs_that_cannot_pause),
    Lapse("unserved_kwh", "Unserved energy", "kWh a day", "{} kWh of load a day had no power",
         "more load has no power"),
    Lapse("calls_failed", "Failed calls", "of all", "{} calls to cut power failed",
         "more calls to cut power fail", lambda study: study.has_calls),
)
# fmt: on


def losses(study: Study) -> list[Lapse]:
    """Those that this fleet can have."""
    return [one for one in LOSSES if one.metric in study.results.summary and one.can_occur(study)]


def worse(case: Case, policy: str, baseline: str) -> list[Lapse]:
    """What the policy loses more of on these days, by however little."""
    ours, theirs = case.rows[policy], case.rows[baseline]
    return [one for one in losses(case.study) if ours[one.metric] > theirs[one.metric] + _ROUNDING]


def choose_baseline(study: Study, best_first: Iterable[str]) -> str | None:
    """The one asked for; or else today's practice, if it ran; or else the runner-up."""
    ranked = [label for label in best_first if label not in study.yardsticks]
    if study.baseline in study.looks:
        return study.baseline
    if len(ranked) < 2:
        return None
    return study.practice or ranked[1]


def saving_cell(one: Saving, clean: bool = False) -> Cell:
    """Tinted only if it is `clean`, which is with no more service lost, and more than chance."""
    note = one.interval if one.mean else ""
    return Cell(amount(one.mean) + "*" * one.may_be_none, note, "kept" if clean and one.low > 0 else "")


def loss_cells(case: Case, policy: str, baseline: str | None, both: bool = False) -> list[Cell]:
    """With `both`, the baseline's amount stands under each that differs."""
    more = worse(case, policy, baseline or policy)
    cells = []
    for loss in losses(case.study):
        row, other = case.rows[policy], case.rows[baseline or policy]
        ours, theirs = loss.spelled(row, other), loss.spelled(other, row)
        note = f"against {theirs}" * (both and ours != theirs)
        cells.append(Cell(f"▲ {ours}", note, "borderline") if loss in more else Cell(ours, note))
    return cells
