"""`reproduce`: runs the chosen experiments, and judges the claims that they bear on."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import pandas as pd
from loky import cpu_count

from dcenv.evaluation.experiment import describe_failure, describe_run, write_run
from dcenv.evaluation.journal import Journal
from dcenv.evaluation.registry import PolicySettings, enter
from dcenv.evaluation.tasks import RunSetup
from dcenv.model.errors import InputError
from dcenv.model.options import Options
from dcenv.model.scenario import Scenario
from dcenv.model.settings import ScenarioTerms
from dcenv.reproduction import claims, design
from dcenv.reproduction.claims import CONTRASTS, GROWTHS, Arm, judge_contrast, judge_growth
from dcenv.reproduction.design import CLAIMS, GRIDS, METHODS, PROPOSED, TIMED, StudySize
from dcenv.reproduction.timing import FAILED, SKIPPED, Timing
from dcenv.reproduction.trials import Trials, arrival_patterns, service_shares
from dcenv.scenario.loading import load_scenario
from dcenv.tables.writing import check_writable, claimed

log = logging.getLogger("dcenv")


@dataclass(frozen=True, eq=False)
class Reproduction:
    """The tables of one `reproduce`. Those of an experiment that was not run are empty."""

    run: dict[str, Any]
    """Settings, versions, the input's hash, and any policy that failed."""
    claims: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A row per claim of the paper: its figure, the measured one, the violations beside it, and a verdict."""
    arrivals: pd.DataFrame = field(default_factory=pd.DataFrame)
    service_shares: pd.DataFrame = field(default_factory=pd.DataFrame)
    reliability: pd.DataFrame = field(default_factory=pd.DataFrame)
    timing: pd.DataFrame = field(default_factory=pd.DataFrame)
    carbon_price: pd.DataFrame = field(default_factory=pd.DataFrame)
    load_profiles: pd.DataFrame = field(default_factory=pd.DataFrame)
    ttft_slack: pd.DataFrame = field(default_factory=pd.DataFrame)
    instances: pd.DataFrame = field(default_factory=pd.DataFrame)
    days: pd.DataFrame = field(default_factory=pd.DataFrame)
    """A row per policy, seed, setting and day."""
    skipped: pd.DataFrame = field(default_factory=pd.DataFrame)
    """What could not be run, and why."""

    def save(self, out: str | Path, inputs: Iterable[Path] = ()) -> None:
        """Write the tables, `run.json` and `report.html`. Earlier files stay until all of these are ready."""
        from dcenv.reproduction.page import render  # matplotlib is slow to import

        tables = {name: getattr(self, name) for name in TABLES}
        # An empty table still replaces an earlier run's, which would pass for this one's.
        labelled = {name: self._labelled(table) for name, table in tables.items()}
        write_run(out, inputs, labelled, self.run, render(self.run, tables))

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        return table if "synthetic" in table else table.assign(synthetic=self.run["scenario"]["synthetic"])


TABLES = tuple(one.name for one in fields(Reproduction) if one.name != "run")
FILES = (*(f"{name}.csv" for name in TABLES), "run.json", "report.html")


def reproduce(
    scenario: str | Path | Scenario = "paper",
    *,
    out: str | Path | None = None,
    quick: bool = False,
    seeds: int = 1,
    only: str | Sequence[str | int] | None = None,
    solve_limit: float | None = None,
    settings: PolicySettings | None = None,
    **options: Any,
) -> Reproduction:
    """Run the paper's five experiments on a scenario, and judge its claims.

    `seeds` counts seeds from `seed` up; all but the first run only what the claims need. `only` names
    experiments (`arrivals`, `reliability`, `timing`, `carbon`, `latency`), or `claims` for just what the
    claims need. `solve_limit` is the seconds that a timed plan may take. `settings` and `options` are as for
    `compare`. With `out`, the tables and the report are written there, and the study can resume.
    """
    start, parts, effort = time.perf_counter(), design.choose(only), _effort(quick, solve_limit)
    if not isinstance(seeds, int) or seeds < 1:
        raise InputError(f"--seeds is {seeds!r}; it must be a whole number, 1 or more.")
    loaded = load_scenario(scenario)
    parsed = _options(loaded, options, effort)
    # The user's terms become the scenario's own, so that each experiment varies its setting from there.
    plain = replace(parsed, **dict.fromkeys(ScenarioTerms.names()))  # type: ignore[arg-type]
    base = RunSetup(parsed.apply(loaded), plain, parsed.days_of(loaded))
    study = _Experiments(base, parts, range(parsed.seed, parsed.seed + seeds), settings)
    if out is not None:
        check_writable(Path(out), FILES, loaded.files)
    journal = Journal(out)
    with claimed(out):
        tables = study.run(effort, journal)
        run = describe_run("reproduce", loaded, study.entries, [replace(base, options=parsed)], [])
        run["scenario"]["day_start_utc"] = loaded.spec.day_start_utc
        run |= {"parts": list(parts), "quick": quick, "seeds": list(study.seeds), "failures": study.failures}
        run["timing"] = {
            name: getattr(effort, name) for name in ("samples", "sites", "timed_days", "solve_limit_s")
        }
        result = Reproduction(run | {"seconds": round(time.perf_counter() - start, 1)}, **tables)
        if out is not None:
            result.save(out, loaded.files)
        if not study.failures:
            journal.clear()
    return result


def _effort(quick: bool, solve_limit: float | None) -> StudySize:
    effort = design.QUICK if quick else design.FULL
    if solve_limit is None:
        return effort
    if not 0 < solve_limit < math.inf:
        raise InputError(f"--solve-limit is {solve_limit}; it must be a number of seconds above 0.")
    return replace(effort, solve_limit_s=solve_limit)


def _options(scenario: Scenario, given: dict[str, Any], effort: StudySize) -> Options:
    if "epsilon" in given:
        raise InputError("`reproduce` runs the paper's four values of ε. For another, use `dcenv sweep`.")
    options = Options.parse({"jobs": min(2, cpu_count())} | given)
    options = replace(options, samples=options.samples or effort.default_samples)
    if "test_every" in given or scenario.spec.carry_over:
        return options
    return replace(options, test_every=effort.test_every(len(options.days_of(scenario).test)))


class _Experiments:
    def __init__(
        self, base: RunSetup, parts: Sequence[str], seeds: range, settings: PolicySettings | None
    ) -> None:
        self.base, self.parts, self.seeds = base, parts, seeds
        self.entries = enter(METHODS, settings)
        self.failures: list[dict[str, Any]] = []
        self._judged = [name for name in design.EXPERIMENTS[1:] if name in parts or CLAIMS in parts]
        self._obstacles = dict(_obstacles(base))
        self._skipped = [
            (name, "", self._obstacles[name]) for name in self._judged if name in self._obstacles
        ]

    def run(self, effort: StudySize, journal: Journal) -> dict[str, pd.DataFrame]:
        trials, timing = Trials(self.base, self._wanted()), self._timing(effort, journal)
        if runner := trials.run(self.entries, journal):
            self.failures += [runner.failures[label] for label in METHODS if label in runner.failures]
        tables = self._tables(trials)
        if timing:
            fitted = runner.fitted if runner else {}
            first = {label: policy for (seed, label), policy in fitted.items() if seed == self.seeds[0]}
            tables["timing"] = timing.run(first)
            self._note_untimed(tables["timing"])
        for failure in self.failures:
            log.error(describe_failure(failure))
        self._note_refusals(trials)
        tables["claims"] = pd.DataFrame(self._judge(trials, tables), columns=claims.COLUMNS)
        return tables | {"skipped": pd.DataFrame(self._skipped, columns=["experiment", "what", "reason"])}

    def _runs(self, experiment: str) -> bool:
        return experiment in self._judged and experiment not in self._obstacles

    def _wanted(self) -> Iterator[tuple[int, Arm]]:
        for name, (methods, points) in GRIDS.items():
            if name in self.parts and self._runs(name):
                yield from ((self.seeds[0], (method, point)) for point in points for method in methods)
        for claim in CONTRASTS:
            if self._runs(claim.experiment):
                yield from ((seed, arm) for seed in self.seeds for arm in claim.arms)

    def _timing(self, effort: StudySize, journal: Journal) -> Timing | None:
        methods = TIMED if "timing" in self.parts else (PROPOSED,)
        timed = [named for named in self.entries if named.label in methods]
        return Timing(self.base, timed, effort, journal) if self._runs("timing") else None

    def _tables(self, trials: Trials) -> dict[str, pd.DataFrame]:
        tables: dict[str, pd.DataFrame] = {}
        scenario = self.base.scenario
        if "arrivals" in self.parts:
            tables |= {"arrivals": arrival_patterns(scenario), "service_shares": service_shares(scenario)}
        if self._runs("reliability"):
            tables["reliability"] = trials.summary("reliability")
        if self._runs("carbon"):
            tables |= {"carbon_price": trials.summary("carbon"), "load_profiles": trials.load_profiles()}
        if self._runs("latency"):
            tables |= {"ttft_slack": trials.summary("latency"), "instances": trials.instances()}
        if days := trials.days():
            tables["days"] = pd.concat(days.values(), ignore_index=True)
        return tables

    def _note_refusals(self, trials: Trials) -> None:
        refused: dict[tuple[str, str], dict[str, None]] = defaultdict(dict)
        for name, (methods, points) in GRIDS.items():
            for arm in ((method, point) for point in points for method in methods):
                if self._runs(name) and (reason := trials.refusal(arm)):
                    refused[name, reason][arm[0]] = None
        self._skipped += [(name, ", ".join(methods), reason) for (name, reason), methods in refused.items()]

    def _note_untimed(self, timing: pd.DataFrame) -> None:
        for (against, note), rows in timing[timing["status"] == SKIPPED].groupby(["against", "note"]):
            self._skipped.append(
                ("timing", f"{', '.join(rows['policy'].unique())} against {against}", str(note))
            )
        for row in timing[timing["status"] == FAILED].to_dict("records"):
            when = f"a timed day with {row['size']} {row['against']}"
            self.failures.append({"policy": row["policy"], "day": when, "error": row["note"], "trace": ""})

    def _judge(self, trials: Trials, tables: dict[str, pd.DataFrame]) -> Iterator[dict[str, Any]]:
        for claim in CONTRASTS:
            if self._runs(claim.experiment):
                yield judge_contrast(claim, trials.days(claim.arms))
            elif claim.experiment in self._judged:
                yield judge_contrast(claim, {}) | {"reason": self._obstacles[claim.experiment]}
        if "timing" in tables:
            yield from (judge_growth(growth, tables["timing"]) for growth in GROWTHS)


def _obstacles(base: RunSetup) -> Iterator[tuple[str, str]]:
    """The experiments that mean nothing on this scenario."""
    if not base.scenario.fleet.services:
        yield "latency", "The scenario has no inference services."
    if not base.scenario.traces.carbon[base.split.test].any():
        yield "carbon", "The carbon intensity is zero on every test day."
