"""`dcenv import serving-benchmark`, and token lengths from a log."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import dcenv
from dcenv.cli import app
from dcenv.importing.services import LengthSample
from dcenv.model.spec import ServingProfile

pytestmark = pytest.mark.slow

LLAMA = Path(__file__).resolve().parents[2] / "scenarios/llama.toml"
LIMITS = {"max_batch": 16, "max_batch_tokens": 512, "kv_tokens": 20_000}
TIMES = {"step_s": 0.02, "token_s": 1e-4, "context_s": 1e-6, "first_token_s": 0.03}


@pytest.fixture
def measured(tmp_path):
    random = np.random.default_rng(0)
    requests = {"arrival_s": random.exponential(0.2, 80).cumsum()}
    requests |= {"input_tokens": random.integers(50, 900, 80), "output_tokens": random.integers(20, 120, 80)}
    truth = dcenv.ServingFit(ServingProfile(**TIMES, **LIMITS), pd.DataFrame(), ())
    truth.serve(pd.DataFrame(requests)).assign(gpu="ours").to_csv(path := tmp_path / "run.csv", index=False)
    return path


@pytest.fixture
def spec(tmp_path):
    dcenv.init(tmp_path / "fleet")
    return tmp_path / "fleet/scenario.toml"


def fit(measured, spec, series="inference:chat", **options):
    return dcenv.import_series("serving-benchmark", measured, spec, series, **LIMITS | options)


def test_the_command_writes_a_config_that_runs_in_every_engine(measured, spec):
    before = spec.read_text(encoding="utf-8")
    line = ["import", "serving-benchmark", str(measured), "--into", str(spec), "--as", "inference:chat"]
    line += [f"--{name.replace('_', '-')}={value}" for name, value in LIMITS.items()]
    done = CliRunner().invoke(app, [*line, "--drop-others", "--peak-kw=0.4"], catch_exceptions=False)
    assert "on 40 left out of a fit" in done.output
    assert "<svg" in (spec.parent / "serving-fit.html").read_text(encoding="utf-8")
    kept = spec.read_text(encoding="utf-8").splitlines()
    assert [line[:12] for line in before.splitlines() if line not in kept] == ["  { gpus = 2", "  { gpus = 4"]

    scenario = dcenv.load_scenario(spec)
    (config,) = scenario.spec.inference[0].configs
    assert config.peak_kw == 0.4
    assert config.profile.model_dump(include=set(TIMES)) == pytest.approx(TIMES, rel=0.15)
    day = scenario.day(0)
    day = type(day)(**vars(day) | {"inference": 0 * day.inference + 0.05})
    plan = dcenv.Plan.empty(scenario.fleet)
    plan.instances[0], plan.rate[0] = 1, 0.05
    for engine in ("batching", "events", "analytic", "reference"):
        metrics = dcenv.simulate(scenario.fleet, day, plan, engine=engine).metrics
        assert metrics["slo_miss_share"] < 0.01 and metrics["mean_ttft_s"] >= 0.95 * config.prefill_s


def test_a_config_is_replaced_only_on_request_and_keeps_its_power(measured, tmp_path):
    (spec := tmp_path / "mine.toml").write_text(before := LLAMA.read_text(encoding="utf-8"), "utf-8")
    with pytest.raises(dcenv.InputError, match="already has a config 'tp1'"):
        fit(measured, spec)
    assert spec.read_text(encoding="utf-8") == before
    notes = " ".join(fit(measured, spec, replace=True).attrs["notes"])
    assert "outputs average 250 tokens, outside the" in notes
    fit(measured, spec, name="other", gpus=2)
    (chat, code), (_, old_code) = (
        tomllib.loads(text)["inference"] for text in (spec.read_text(encoding="utf-8"), before)
    )
    assert code == old_code
    found = [(one["gpus"], one["peak_kw"], one["profile"].get("busy_kw")) for one in chat["configs"]]
    assert found == [(1, 0.69, 0.48), (2, 1.4, None)]


def test_limits_that_were_assumed_come_first_in_the_output_and_the_page(spec):
    results = Path(__file__).parent / "results/vllm-control.json"
    attrs = dcenv.import_series(
        "serving-benchmark", results, spec, "inference:chat", where=["failed=0"]
    ).attrs
    assert attrs["notes"][0].startswith("Warning: Assumed --max-batch 128")
    assert "--max-batch 1024, --max-batch-tokens 8192" in attrs["notes"][0]
    assert "Limits were not given" in attrs["page"].read_text(encoding="utf-8")


def test_where_picks_one_servers_rows(measured, spec):
    rows = pd.read_csv(measured)
    pd.concat([rows.assign(gpu="theirs", response_s=99), rows]).to_csv(measured, index=False)
    points = fit(measured, spec, where=["gpu=ours"])
    np.testing.assert_allclose(points["ttft_s"], rows["ttft_s"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"series": "price:berlin"}, "fills inference:SERVICE"),
        ({"series": "inference:chit"}, "no such series"),
        ({"scale": 2}, "--scale does not apply"),
        ({"page": "fit.csv"}, "must end in .html"),
        ({"kv_tokens": 100}, "kv_tokens is 100"),
        ({"max_batch": 0}, "--max-batch"),
        ({"idle_kw": 5}, "is above peak_kw"),
    ],
)
def test_a_refused_import_changes_nothing(measured, spec, options, message):
    before = spec.read_bytes()
    with pytest.raises(dcenv.InputError, match=message):
        fit(measured, spec, **options)
    assert spec.read_bytes() == before and not list(spec.parent.glob("*.html"))


def test_a_log_gives_a_service_its_lengths_and_check_sees_a_stale_rate(measured, spec, tmp_path):
    fit(measured, spec)
    times = pd.date_range("2024-01-01", periods=48 * 60, freq="min")
    log = {"TIMESTAMP": times, "ContextTokens": [100, 300] * 1440, "GeneratedTokens": [10, 50] * 1440}
    pd.DataFrame(log).to_csv(path := tmp_path / "log.csv", index=False)
    dcenv.import_series("llm-requests", path, spec, "inference:chat", lengths=True)
    sample = dcenv.load_scenario(spec).spec.inference[0].tokens.sample
    assert sorted(sample) == [(100, 10)] * 256 + [(300, 50)] * 256
    assert "not its profile's at the service's lengths" in " ".join(dcenv.check(spec)["message"])


def test_a_long_logs_sample_keeps_its_means_and_their_link():
    random, sample = np.random.default_rng(0), LengthSample()
    prompts = random.lognormal(6, 1, 600_000)
    lengths = np.rint(np.column_stack([prompts, prompts**0.5 * random.lognormal(2, 0.5, len(prompts))])) + 1
    for chunk in np.array_split(lengths[np.argsort(prompts)], 6):
        sample.add(chunk)
    kept = np.array(sample.tokens().sample)
    assert kept.mean(axis=0) == pytest.approx(lengths.mean(axis=0), rel=0.01)
    assert kept.prod(axis=1).mean() == pytest.approx(lengths.prod(axis=1).mean(), rel=0.05)
