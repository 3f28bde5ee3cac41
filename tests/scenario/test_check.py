import inspect

import pytest

from dcenv import InputError, check, load_scenario
from dcenv.cli import data
from dcenv.importing.merging import IMPORTERS
from dcenv.importing.options import ImportOptions
from dcenv.scenario.spec_file import init


def test_every_problem_is_listed_at_once(folder, traces, command):
    traces["price:a"] *= 1000
    traces["carbon:a"] *= 1000
    traces.loc[50, "inference:chat"] = 404  # 404 / 8 instances of 2 GPUs is one GPU too many
    traces.loc[30, "training:batch"] = 2171  # with the day's other 230, one GPU-hour too many
    traces.loc[40, "carbon:a"] = None
    traces.loc[96] = traces.loc[3]
    slow = (
        '[[inference]]\nname = "slow"\noutput_tokens = 1\nslo = { ttft_s = 1, tbt_s = 1, response_s = 1 }\n'
    )
    slow += "configs = [{ gpus = 1, rate = 1, prefill_s = 2, tbt_s = 1, idle_kw = 0, peak_kw = 1 }]"
    path = folder(traces, bottom=slow)
    status, output = command("check", path, "--out", path / "drawn")
    assert status == 2
    for text in (
        "has no column inference:slow",
        "duplicate of line 5",
        "carbon:a is empty from 2024-01-02 16:00",
        "'slow': no config meets its SLO",
        "looks like a price per MWh",
        "looks like grams",
        "in 1 slot: at worst 101 GPUs against 100",
        "in 1 day: at worst 2,401 GPU-hours against 2,400",
        "Too few days for ε = 0.1",
    ):
        assert text in output
    page = (path / "drawn" / "check.html").read_text("utf-8")
    assert page.count('<figure class="chart">') == 4 and page.count("<bdi>no value</bdi>") == 1


def test_mistakes_in_the_spec_do_not_hide_those_in_the_traces(folder, traces):
    problems = check(folder(traces.drop(index=40), ("pue = 1.2", "pue = 0"), ("gpu_kw", "gpu_w")))
    text = "\n".join(problems["message"][problems["severity"] == "error"])
    assert all(part in text for part in ("pue is 0", "unknown key 'gpu_w'", "time has no rows"))


def test_warnings_alone_exit_with_zero(folder, traces, command):
    path = folder(traces)
    status, output = command("check", path, "--out", path)
    assert status == 0 and "Errors: 0. Warnings: 1." in output


@pytest.mark.slow
@pytest.mark.parametrize("name", ["<script>alert(1)</script>", "=1+1", "../x", "a:b", "NA"])
def test_an_odd_name_stays_text(folder, traces, command, name):
    path = folder(None, ('name = "a"', f'name = "{name}"'))
    traces.to_csv(path / "source.csv", index=False)
    targets = {"price:a": f"price:{name}", "carbon:a": f"carbon:{name}"}
    for column in traces.columns[1:]:
        words = ["--into", path, "--as", targets.get(column, column), "--column", column]
        assert command("import", "csv", path / "source.csv", *words)[0] == 0
    assert load_scenario(path).fleet.sites == (name,)
    assert "<script" not in check(path, out=path).attrs["page"].read_text("utf-8")
    assert {file.name for file in path.iterdir()} == {
        "scenario.toml",
        "source.csv",
        "traces.csv",
        "check.html",
    }


def test_init_runs_as_it_is_and_replaces_nothing(tmp_path):
    path = init(tmp_path / 'my "fleet"')
    scenario = load_scenario(path)
    assert (scenario.name, scenario.synthetic, scenario.traces.has_tomorrow) == ('my "fleet"', True, True)
    assert check(path, epsilon=0.05)["severity"].tolist() == ["warning"]
    path.write_text("mine")
    with pytest.raises(InputError, match="already there"):
        init(path.parent)
    assert path.read_text() == "mine"


def test_the_command_offers_every_kind_and_option(command):
    assert set(inspect.signature(data.import_series).parameters) == {
        "kind",
        "files",
        "into",
        "series",
        *("folder", "base_url", "cache"),
        *ImportOptions.model_fields,
    }
    output = command("import", "--help")[1]
    assert all(kind in output for kind in IMPORTERS)
