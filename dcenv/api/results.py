"""What an experiment returns, and how it is written to a folder."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from dcenv.evaluation.experiment import run_experiment
from dcenv.evaluation.journal import Journal
from dcenv.evaluation.registry import NamedPolicy
from dcenv.evaluation.results import ResultTables, write_run
from dcenv.evaluation.tasks import RunSetup
from dcenv.model.scenario import Scenario
from dcenv.tables.writing import check_writable, claimed

_OF_SOME_COMMANDS = ("bill.csv", "violations.csv", "breaking_points.csv")
_OUTPUTS = ("summary.csv", "days.csv", "paired.csv", *_OF_SOME_COMMANDS, "run.json", "report.html")


@dataclass(frozen=True, eq=False)
class Results(ResultTables):
    """The tables of one `compare`, `replay`, `stress` or `sweep`."""

    def save(self, out: str | Path, inputs: Iterable[Path] = ()) -> None:
        """Write the tables, `run.json` and `report.html`. Earlier files stay until all of these are ready."""
        from dcenv.report.page import render  # matplotlib is slow to import

        tables = {"summary": self.summary, "days": self.days} | self.tables
        # What another command left there would pass for this run's.
        write_run(out, inputs, tables, self.run, render(self), stale=_OF_SOME_COMMANDS)


def run_and_save(
    command: str,
    scenario: Scenario,
    entries: list[NamedPolicy],
    setups: list[RunSetup],
    groups: list[str],
    out: str | Path | None,
) -> Results:
    """With `out`, the run can resume, and its results are written there."""
    if out is not None:
        check_writable(Path(out), _OUTPUTS, scenario.files)
    journal = Journal(out)
    with claimed(out):
        results = Results(**vars(run_experiment(command, scenario, entries, setups, groups, journal)))
        if out is not None:
            results.save(out, scenario.files)
        if not results.run["failures"]:
            journal.clear()
    return results
