"""Synthetic files in the layouts of real downloads, each with its right values in its folder's cases.json."""

import json
from pathlib import Path

import pandas as pd
import pytest

from dcenv import InputError, import_series, init

CASES = [
    case | {"file": listing.parent / case["file"]}
    for listing in sorted(Path(__file__).parent.glob("*/cases.json"))
    for case in json.loads(listing.read_text("utf-8"))
]
REFUSED = ("a2-anthropic-usage.json", "e4-philly-jobs.json", "f3-jobs.swf")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"].name)
def test_a_download_reads_right(tmp_path, case):
    file, series = case["file"], case["series"]
    try:
        frame = import_series(case["kind"], file, init(tmp_path), series, **case["options"])
        said, refused = " ".join(frame.attrs["notes"]), False
    except InputError as error:
        said, refused = str(error), True
    assert refused == (file.name in REFUSED), said
    if "expect_message" in case:
        said = said.replace(str(file), "").replace(str(tmp_path), "")
        assert all(words in said for words in case["expect_message"])
    else:
        written = pd.read_csv(tmp_path / "traces.csv", index_col=0, parse_dates=True)[series]
        wanted = {pd.Timestamp(time): value for time, value in case["expect"].items()}
        assert written.to_dict() == pytest.approx(wanted)
