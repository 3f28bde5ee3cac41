"""`benchmark`: policies on the whole suite, beside the scores that ship with dcenv."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from dcenv.api.experiments import Results
from dcenv.benchmarking import suite
from dcenv.benchmarking.ranking import ranking, scored
from dcenv.evaluation.experiment import describe_failure, run_experiment, write_run
from dcenv.evaluation.journal import Journal
from dcenv.evaluation.registry import NamedPolicy, Policies, PolicySettings, enter, is_registered
from dcenv.evaluation.tasks import RunSetup
from dcenv.importing.fetching import fetch
from dcenv.model.errors import InputError, PolicyError, SetupError, suggest
from dcenv.model.options import Options, WorkerOptions
from dcenv.model.scenario import Scenario
from dcenv.model.settings import flag
from dcenv.scenario.loading import load_scenario
from dcenv.scenario.spec_file import builtin_files
from dcenv.tables.writing import check_writable, claimed
from dcenv.workers.provenance import versions

log = logging.getLogger("dcenv")

_OUTPUTS = ("summary.csv", "ranking.csv", "days.csv", "run.json", "report.html")


@dataclass(frozen=True, eq=False)
class Benchmark:
    """The tables of one `benchmark`."""

    summary: pd.DataFrame
    """A row per scenario and policy, shipped or run: `compare`'s columns, with `regret` and `rank`."""
    ranking: pd.DataFrame
    """A row per policy, over all scenarios."""
    days: pd.DataFrame
    """A row per scenario, day and policy that was run."""
    run: dict[str, Any]
    """The suite's version, the scenarios, what was left out, and any policy that failed."""


def benchmark(
    policies: Policies | None = None,
    *,
    policy: Policies | None = None,
    folder: str | Path | None = None,
    only: str | Sequence[str] = (),
    out: str | Path | None = None,
    settings: PolicySettings | None = None,
    rescore: str | Path | None = None,
    **options: Any,
) -> Benchmark:
    """Score policies on the suite, and rank them with the built-in ones, whose scores are not run again.

    The measured scenarios are built from the files in `folder`, or downloaded; offline they are left out.
    `only` names some of the scenarios. The suite fixes every option but the workers'. With `out`, the tables
    and reports are written there, and the run can resume. `rescore` is a folder of shipped scores, in which
    these results replace those that they outdate.
    """
    if policies is not None and policy is not None:
        raise InputError("`policy` is another name for `policies`. Give only one of them.")
    given = policy if policies is None else policies
    entries, names = [] if given is None else enter(given, settings), _chosen(only, options)
    if out is not None:
        check_writable(Path(out), _OUTPUTS, [])
    shipped = suite.Scores.read(Path(rescore or suite.SHIPPED))
    if rescore and suite.YARDSTICK not in [named.label for named in entries]:
        raise InputError(
            f"--rescore needs {suite.YARDSTICK} among the policies, as regret is measured from it."
        )
    changed = [named.label for named in entries if _changes_a_shipped_policy(named, shipped, bool(rescore))]
    with claimed(out), claimed(rescore):
        return _run(entries, names, shipped, changed, folder, out, rescore, options)


def _changes_a_shipped_policy(named: NamedPolicy, shipped: suite.Scores, rescore: bool) -> bool:
    """Whether it is a shipped policy under other settings. Any other policy may not take such a name."""
    label = named.label
    if not is_registered(label) or label not in set(shipped.summary.get("policy", ())):
        return False
    (built_in,) = enter(label)
    advice = f"Give it another label, as in --policy my-{label}=..., and use that label in --set."
    if type(named.policy) is not type(built_in.policy):
        raise InputError(f"{label!r} is the name of a shipped score, and this is another policy. {advice}")
    changed = named.settings != built_in.settings
    if changed and rescore:
        raise InputError(f"The shipped score of {label!r} is that of its default settings. {advice}")
    if changed:
        log.warning(
            "%s has other settings than its shipped score, which is listed as %r.", label, _as_shipped(label)
        )
    return changed


def _as_shipped(label: str) -> str:
    return f"{label} (shipped)"


def _run(
    entries: list[NamedPolicy],
    names: list[str],
    shipped: suite.Scores,
    changed: list[str],
    folder: str | Path | None,
    out: str | Path | None,
    rescore: str | Path | None,
    options: dict[str, Any],
) -> Benchmark:
    run: dict[str, Any] = {"format": 1, "command": "benchmark", "suite": suite.VERSION, "scenarios": {}}
    run |= {
        "epsilon": suite.OPTIONS[names[0]]["epsilon"],
        "left_out": [],
        "failures": [],
        "versions": versions(),
    }
    found, journals, outlines = list[tuple[str, Results]](), [], {}
    for name, scenario in _scenarios(names, folder, None if rescore else shipped, run["left_out"]):
        log.info("%s (%d of %d)", scenario.title, names.index(name) + 1, len(names))
        outlines[name] = suite.outline(scenario)
        about = {
            "title": scenario.title,
            "description": scenario.spec.description,
            "sha256": scenario.digest(),
        }
        run["scenarios"][name] = about | {"options": suite.OPTIONS[name]}
        place = None if out is None else Path(out) / name
        journals.append(Journal(place))
        if results := _compare(name, scenario, entries, options, journals[-1], run):
            found.append((name, results))
            if place:
                results.save(place, scenario.files)
    if not outlines or (entries and not found):
        raise (PolicyError if run["failures"] else InputError)("\n".join(run["left_out"]))
    result = _tabulate(found, shipped, changed, outlines, run, rescore)
    if out is not None:
        from dcenv.report.benchmark import benchmark_page  # matplotlib is slow to import

        tables = {"summary": result.summary, "ranking": result.ranking, "days": result.days}
        write_run(out, [], tables, run, benchmark_page(result.summary, result.ranking, run))
    for journal in journals * (not run["failures"]):
        journal.clear()
    return result


def _chosen(only: str | Sequence[str], options: dict[str, Any]) -> list[str]:
    Options.parse(options)
    for name in set(options) - set(WorkerOptions.names()):
        raise InputError(f"The suite fixes {flag(name)}, so that scores compare. Use `compare` to change it.")
    names = [name.strip() for text in ([only] if isinstance(only, str) else only) for name in text.split(",")]
    for name in set(names) - set(suite.OPTIONS):
        raise InputError(f"The suite has no scenario {name!r}. {suggest(name, suite.OPTIONS)}")
    return [name for name in suite.OPTIONS if name in names or not names]


def _scenarios(
    names: list[str], folder: str | Path | None, shipped: suite.Scores | None, left_out: list[str]
) -> list[tuple[str, Scenario]]:
    """All are loaded before any is run, so that a wrong folder is known at once."""
    if folder is not None and not Path(folder).is_dir():
        raise InputError(f"--from {folder} is not a folder.")
    loaded = []
    for name in names:
        try:
            with tempfile.TemporaryDirectory() as scratch, _quietly():
                source = builtin_files().get(name) or Path(scratch, name)
                if name not in builtin_files():
                    fetch(name, source, folder=folder)
                scenario = load_scenario(source)
        except InputError as error:
            if folder is not None:
                raise
            left_out.append(f"{name} could not be fetched. {error}")
            log.warning("Left out: %s", left_out[-1])
            continue
        if shipped and not shipped.are_for(name, scenario):
            raise InputError(
                f"{name} is not the scenario of suite {suite.VERSION}, so its scores would not compare."
            )
        loaded.append((name, scenario))
    return loaded


@contextmanager
def _quietly() -> Iterator[None]:
    """Loading would warn of files in a scratch folder. The title says what is synthetic."""
    disabled, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = disabled


def _compare(
    name: str,
    scenario: Scenario,
    entries: list[NamedPolicy],
    given: dict[str, Any],
    journal: Journal,
    run: dict[str, Any],
) -> Results | None:
    """Without any policy that refuses the scenario, as an agent may. `run` notes that, and failures."""
    options = Options.parse(suite.OPTIONS[name] | given)
    setups = [RunSetup(scenario, options, options.days_of(scenario))]
    while entries:
        try:
            results = Results(**vars(run_experiment("compare", scenario, entries, setups, [], journal)))
        except PolicyError as error:
            run["failures"].append({"scenario": name, "error": str(error)})
            run["left_out"].append(f"{name}: {error}")
            return None
        except SetupError as error:
            if (refuser := next((one for one in entries if one.label == error.policy), None)) is None:
                raise
            run["left_out"].append(f"{name}: {error}")
            log.warning("Left out of %s", run["left_out"][-1])
            entries = [one for one in entries if one is not refuser]
            continue
        run["failures"] += [{"scenario": name} | failure for failure in results.run["failures"]]
        run["left_out"] += [f"{name}: {describe_failure(failure)}" for failure in results.run["failures"]]
        return results
    return None


def _tabulate(
    found: list[tuple[str, Results]],
    shipped: suite.Scores,
    changed: list[str],
    outlines: dict[str, Any],
    run: dict[str, Any],
    rescore: str | Path | None,
) -> Benchmark:
    summaries, days = [], [pd.DataFrame(columns=["scenario", "policy", "day", "total_cost"])] * (not found)
    for name, results in found:
        hindsight = [results.run["policies"][label]["hindsight"] for label in results.summary["policy"]]
        summaries.append(results.summary.assign(scenario=name, hindsight=hindsight, shipped=False))
        days.append(pd.concat([pd.Series(name, results.days.index, name="scenario"), results.days], axis=1))
    by_day = pd.concat(days, ignore_index=True)
    costs = [by_day[["scenario", "policy", "day", "total_cost"]]] * bool(found)
    if rescore:
        shipped = shipped.updated(suite.Scores(pd.concat(summaries).assign(shipped=True), costs[0], outlines))
        shipped.write(Path(rescore))
    ran = list(by_day["policy"].unique())
    for kept, table in ((summaries, shipped.summary), (costs, shipped.costs)):
        table = table.replace({"policy": {label: _as_shipped(label) for label in changed}})
        kept.append(table[table["scenario"].isin(outlines) & ~table["policy"].isin(ran)])
    summary = pd.concat(filter(len, summaries)).sort_values(
        "scenario", key=lambda names: names.map(list(outlines).index), kind="stable"
    )
    yardsticks = shipped.costs[shipped.costs["policy"] == suite.YARDSTICK]
    summary = scored(summary.reset_index(drop=True), pd.concat(filter(len, costs)), yardsticks)
    return Benchmark(summary, ranking(summary), by_day, run)
