"""`benchmark`: policies on a whole suite, beside the scores that ship with dcenv."""

import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from dcenv.api.experiments import Results
from dcenv.benchmarking.boards import BOARDS, Board
from dcenv.benchmarking.suite import SUITES, Suite
from dcenv.evaluation.experiment import describe_failure, run_experiment, write_run
from dcenv.evaluation.journal import Journal
from dcenv.evaluation.registry import NamedPolicy, Policies, PolicySettings, enter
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

_MOST_SEEDS = 100


@dataclass(frozen=True, eq=False)
class Benchmark:
    """The tables of one `benchmark`."""

    summary: pd.DataFrame
    """A row per scenario and policy, shipped or run: `compare`'s means, with the suite's score."""
    ranking: pd.DataFrame
    """A row per policy, over all scenarios."""
    days: pd.DataFrame
    """A row per scenario, day and policy that was run. In suite 2, also per `seed`."""
    run: dict[str, Any]
    """The suite's version, the scenarios, what was left out, and any policy that failed."""
    seeds: pd.DataFrame | None = field(default=None, kw_only=True)
    """In suite 2, the summary with a row for each `seed`."""


def benchmark(
    policies: Policies | None = None,
    *,
    policy: Policies | None = None,
    folder: str | Path | None = None,
    only: str | Sequence[str] = (),
    out: str | Path | None = None,
    settings: PolicySettings | None = None,
    rescore: str | Path | None = None,
    suite: int = 1,
    seeds: int = 1,
    **options: Any,
) -> Benchmark:
    """Score policies on a suite, and rank them with the built-in ones, whose scores are not run again.

    Suite 1 ranks by regret. Suite 2 ranks by the saving against `rule`, and can run several `seeds`, from 0.
    The measured scenarios are built from the files in `folder`, or downloaded; offline they are left out.
    `only` names some of the scenarios. The suite fixes every option but the workers'. With `out`, the tables
    and reports are written there, and the run can resume. `rescore` is a folder of shipped scores, in which
    these results replace those that they outdate. In suite 2 it allows `seed`, the first seed to run.
    """
    if policies is not None and policy is not None:
        raise InputError("`policy` is another name for `policies`. Give only one of them.")
    if suite not in list(SUITES):
        raise InputError(f"--suite is {suite!r}; it must be {' or '.join(map(str, SUITES))}.")
    chosen, given = SUITES[suite], policy if policies is None else policies
    entries = [] if given is None else enter(given, settings, presets=chosen.entries)
    each_seed = _seeds(chosen, seeds, options, bool(rescore))
    names = _chosen(chosen, only)
    board = BOARDS[suite](chosen, Path(rescore) if rescore else None)
    for place, files in ((out, board.outputs), (rescore, ())):
        if place is not None:
            check_writable(Path(place), files)
    board.admit(entries)
    with claimed(out), claimed(board.lock):
        return _run(board, entries, names, each_seed, folder, out, options)


def _seeds(suite: Suite, count: int, options: dict[str, Any], rescore: bool) -> range:
    """Nobody may pick a lucky seed, but the shipped scores can gain one at a time."""
    first, several = Options.parse(options).seed, suite.version > 1
    for name in set(options) - {*WorkerOptions.names(), *["seed"] * (several and rescore)}:
        advice = "Use `compare` to change it" + ", or --seeds to run more" * (several and name == "seed")
        raise InputError(f"The suite fixes {flag(name)}, so that scores compare. {advice}.")
    if not isinstance(count, Integral) or not 1 <= count <= _MOST_SEEDS:
        raise InputError(f"--seeds is {count!r}; it must be a whole number from 1 to {_MOST_SEEDS}.")
    if count > 1 and not several:
        raise InputError("Suite 1 has one seed. --seeds goes with --suite 2.")
    return range(first, first + count)


def _chosen(suite: Suite, only: str | Sequence[str]) -> list[str]:
    names = [name.strip() for text in ([only] if isinstance(only, str) else only) for name in text.split(",")]
    for name in set(names) - set(suite.options):
        raise InputError(f"The suite has no scenario {name!r}. {suggest(name, suite.options)}")
    return [name for name in suite.options if name in names or not names]


def _run(
    board: Board,
    entries: list[NamedPolicy],
    names: list[str],
    seeds: range,
    folder: str | Path | None,
    out: str | Path | None,
    given: dict[str, Any],
) -> Benchmark:
    suite, journals, tried = board.suite, [], False
    run: dict[str, Any] = {"format": 1, "command": "benchmark", "suite": suite.version, "scenarios": {}}
    run |= {"epsilon": suite.epsilon, "left_out": [], "failures": [], "versions": versions()}
    for name, scenario in _scenarios(names, folder, board, run["left_out"]):
        about = {
            "title": scenario.title,
            "description": scenario.spec.description,
            "sha256": scenario.digest(),
        }
        run["scenarios"][name] = about | {"options": suite.options[name]}
        for seed in seeds:
            log.info("%s (%d of %d)", _with_seed(scenario.title, seed), names.index(name) + 1, len(names))
            place = None if out is None else Path(out, name, f"seed-{seed}" * bool(seed))
            journals.append(Journal(place))
            wanted = board.to_run(name, seed, entries)
            options = Options.parse(suite.options[name] | given | {"seed": seed})
            results = _compare(name, scenario, wanted, options, journals[-1], run)
            board.add(name, seed, wanted, results)
            tried |= bool(wanted)
            if results and place:
                results.save(place, scenario.files)
    if not run["scenarios"] or (tried and not board.found):
        raise (PolicyError if run["failures"] else InputError)("\n".join(run["left_out"]))
    tables = board.tables(run)
    if out is not None:
        write_run(out, [], tables, run, board.page(tables, run))
    for journal in journals * (not run["failures"]):
        journal.clear()
    return Benchmark(run=run, **tables)


def _scenarios(
    names: list[str], folder: str | Path | None, board: Board, left_out: list[str]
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
        board.check(name, scenario)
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


def _with_seed(name: str, seed: int) -> str:
    return f"{name}, seed {seed}" if seed else name


def _compare(
    name: str,
    scenario: Scenario,
    entries: list[NamedPolicy],
    options: Options,
    journal: Journal,
    run: dict[str, Any],
) -> Results | None:
    """Without any policy that refuses the scenario, as an agent may. `run` notes that, and failures."""
    setups, where = [RunSetup(scenario, options, options.days_of(scenario))], _with_seed(name, options.seed)
    while entries:
        try:
            results = Results(**vars(run_experiment("compare", scenario, entries, setups, [], journal)))
        except PolicyError as error:
            run["failures"].append({"scenario": name, "error": str(error)})
            run["left_out"].append(f"{where}: {error}")
            return None
        except SetupError as error:
            if (refuser := next((one for one in entries if one.label == error.policy), None)) is None:
                raise
            run["left_out"].append(f"{where}: {error}")
            log.warning("Left out of %s", run["left_out"][-1])
            entries = [one for one in entries if one is not refuser]
            continue
        run["failures"] += [{"scenario": name} | failure for failure in results.run["failures"]]
        run["left_out"] += [f"{where}: {describe_failure(failure)}" for failure in results.run["failures"]]
        return results
    return None
