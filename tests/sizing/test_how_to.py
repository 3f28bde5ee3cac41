import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from dcenv.cli import app

PAGE = Path(__file__).resolve().parents[2] / "docs/how-to/size-a-promise.md"


@pytest.mark.slow
def test_the_how_to_goes_from_a_load_to_the_sentence_that_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL))
    exec(blocks["python"], {})
    for line in blocks["sh"].splitlines():
        done = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
        assert done.exit_code == 0, done.output
    assert " ".join(blocks["text"].split()) in " ".join(done.output.split())
    assert 30 * 1.25 <= pd.read_csv("results/size.csv")["value"].item() <= 30 * 1.25 * 1.01
