"""`dcenv.check`."""

from pathlib import Path

import pandas as pd

from dcenv.model.scenario import Scenario
from dcenv.report.traces import traces_page
from dcenv.scenario.checking import examine
from dcenv.tables.writing import replacing


def check(
    scenario: str | Path | Scenario, *, epsilon: float = 0.1, out: str | Path | None = None
) -> pd.DataFrame:
    """A row for each problem, with its `severity` (error or warning) and its `message`.

    With `out`, an HTML file or a folder for `check.html`, it also draws the traces. `attrs` has a `summary`
    of the scenario, `notes` on how busy it is and on its jobs and calls, and the `page` that was written.
    """
    (raw, findings), page = examine(scenario, epsilon), None
    if out is not None and raw and raw.series:
        path = Path(out) if Path(out).suffix.lower() in (".html", ".htm") else Path(out) / "check.html"
        with findings.catching():
            with replacing(path, raw.files) as scratch:
                scratch.write_text(traces_page(raw, findings), "utf-8")
            page = path
    problems = pd.DataFrame(findings.rows(), columns=["severity", "message"])
    problems.attrs = {
        "summary": raw.summary if raw else "",
        "notes": list(raw.notes) if raw else [],
        "page": page,
    }
    return problems
