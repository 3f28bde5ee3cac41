"""The policies on a log and in two regions that had no part in their making.

python examples/held_out.py --from FOLDER

The fleet trains the year of Alibaba PAI's jobs that github.com/umassos/GAIA publishes, in Great Britain and
New South Wales. The log has no dates, and is taken to begin on 2022-02-01. Its column `cpus` counts as GPUs.
All else is assumed as in `us-fleet`, in proportion to the pools, and there is no inference. One billing month
is run as a fluid and as whole jobs.
"""

import argparse
import math
import tempfile
from pathlib import Path

import pandas as pd

import dcenv

LOG = "pai-100k.csv"
FIRST_DAY = pd.Timestamp("2022-02-01")
BUSY = 0.7
SITES = {"britain": ("GB", "air", 8), "new-south-wales": ("AU-NSW", "evaporative", 12)}
"""Each one's zone, cooling and demand charge."""

FLEET = """format = 1
name = "held-out"
traces = "traces.csv"
currency = "USD"
slot_minutes = 60
carry_over = true
lead_hours = 12
carbon_price = 0.1
"""
SITE = """
[[sites]]
name = "{name}"
pue = 1.15
it_scale = 1.53
base_it_kw = {base_kw:g}
idle_gpu_kw = 0.06
grid_max_kw = {gpus}
training_gpus = {gpus}
inference_gpus = 0
demand_charge = {charge}
[sites.battery]
capacity_kwh = {kwh:g}
charge_kw = {kw:g}
discharge_kw = {kw:g}
soc_min = 0.1
soc_max = 0.9
wear_price = 0.03
"""
TRAINING = """
[[training]]
name = "pai"
max_delay_slots = 12
gpu_kw = 0.4
utilization = 0.95
power_curve = [[0.6, 0.73], [0.75, 0.86], [0.9, 0.93]]
"""
WHOLE = """jobs = "pai.csv"
max_slowdown = 0.2
restart_minutes = 12
move_minutes = 40
restart_price = 2.5
"""


def pool_gpus(log: Path, month: pd.Timestamp) -> int:
    """The days before the month keep 70% of the pools busy, unless the log's largest job needs more."""
    jobs, hours = pd.read_csv(log), (month - FIRST_DAY) / pd.Timedelta(hours=1)
    earlier = jobs[jobs["arrival_time"] < hours]
    busy = (earlier["length"] * earlier["cpus"]).sum() / hours
    return 8 * math.ceil(max(busy / BUSY / len(SITES), jobs["cpus"].max()) / 8)


def build(
    into: Path, log: Path, folder: Path, gpus: int, last_day: pd.Timestamp, whole: bool
) -> dcenv.Scenario:
    sizes = {"gpus": gpus, "base_kw": gpus / 32, "kwh": gpus / 2, "kw": gpus / 8}
    sites = [SITE.format(name=name, charge=charge, **sizes) for name, (_, _, charge) in SITES.items()]
    into.mkdir()
    text = [FLEET, "warm_start = true\n" * whole, *sites, TRAINING, WHOLE * whole]
    (into / "scenario.toml").write_text("".join(text), encoding="utf-8")
    days = {"first_day": FIRST_DAY.date(), "last_day": last_day.date()}
    for name, (zone, cooling, _) in SITES.items():
        dcenv.import_series("region", zone, into, site=name, cooling=cooling, folder=folder, **days)
    columns = {"time_column": "arrival_time", "duration_column": "length", "gpus_column": "cpus"}
    form = {"whole" if whole else "spread": True, "start": str(FIRST_DAY.date()), "time_unit": "h"}
    dcenv.import_series("gpu-jobs", log, into, "training:pai", **columns, **form, **days)
    return dcenv.load_scenario(into)


def scores(scenario: dcenv.Scenario, days: int) -> pd.DataFrame:
    """Daily means, and each policy's place between `rule` and `oracle`."""
    policies = {name: dcenv.make_policy(name) for name in ("rule", "mpc", "ulro-adaptive", "oracle")}
    policies["ulro-box-expected"] = dcenv.make_policy("ulro-box", commit="expected")
    results = dcenv.compare(scenario, policies, test_days=days, split="time", engine="analytic")
    if results.run["failures"]:
        raise SystemExit(results.run["failures"])
    metrics = ["total_cost", "demand_cost", "restart_cost", "penalty", "violation_training"]
    table = results.days.groupby("policy", sort=False)[[one for one in metrics if one in results.days]].mean()
    cost = table["total_cost"]
    table["regret"] = cost / cost["oracle"] - 1
    table["gap_closed"] = (cost["rule"] - cost) / (cost["rule"] - cost["oracle"])
    return table


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--from", dest="folder", type=Path, required=True, help="The measured data.")
    months = pd.period_range("2022-04", "2023-01", freq="M").astype(str).tolist()
    parser.add_argument("--month", choices=months, default="2022-12", metavar="YYYY-MM", help="Else 2022-12.")
    parser.add_argument("--days", type=int, default=31, help="Run only so many of the month's first days.")
    parser.add_argument("--work", choices=["fluid", "whole", "both"], default="both")
    given = parser.parse_args()
    if (log := next(given.folder.rglob(LOG), None)) is None:
        parser.error(
            f"{given.folder} holds no {LOG}. It is in src/cluster_traces of github.com/umassos/GAIA."
        )
    if given.days < 1:
        parser.error("--days must be 1 or more.")
    month = pd.Timestamp(given.month)
    days, gpus = min(given.days, month.days_in_month), pool_gpus(log, month)
    last_day = month + pd.Timedelta(days=days - 1)
    print(f"{days} days from {month.date()}, with {gpus} GPUs at each of {len(SITES)} sites")
    for work in ("fluid", "whole") if given.work == "both" else (given.work,):
        with tempfile.TemporaryDirectory() as scratch:
            scenario = build(Path(scratch, "held-out"), log, given.folder, gpus, last_day, work == "whole")
        print("", work, scores(scenario, days).round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
