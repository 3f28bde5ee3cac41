"""Sets the scheduler of whole jobs against a formula, three public logs and a real Slurm.

python examples/job_validation.py [FOLDER] [--slurm]

FOLDER holds the logs, at any depth; docs/validation.md says where they are from. Slurm's starts are those
that the tests keep. With --slurm they are recorded anew, which takes 20 minutes and needs Slurm and root.
"""

import argparse
import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import real_slurm

import dcenv
from dcenv.model.scenario import Traces
from dcenv.model.spec import Spec

RECORDED = Path(__file__).resolve().parents[1] / "tests" / "jobs" / "slurm.csv"
QUEUES = ((1, 0.7), (8, 0.8), (64, 0.9))
"""Servers, and how busy they are."""


def simulated(log, gpus, quota=(), slot_minutes=720):
    """The waits of a log's jobs on one site, day by day through `simulate`, in the log's order.

    The quota is by slot, from the midnight before the first job. After that it is all the `gpus`.
    """
    site = {"name": "site", "pue": 1, "grid_max_kw": 1e6, "training_gpus": gpus, "inference_gpus": 0}
    # The peers know no allowance, so it is the longest that dcenv takes.
    allowance = {"max_delay_slots": 7 * 1440 // slot_minutes, "max_slowdown": 1e6}
    work = {"name": "jobs", "gpu_kw": 0.4, "jobs": "jobs.csv"} | allowance
    top = {
        "format": 1,
        "name": "log",
        "traces": "traces.csv",
        "carry_over": True,
        "slot_minutes": slot_minutes,
    }
    spec = Spec.model_validate(top | {"sites": [site], "training": [work]})
    jobs = dcenv.Jobs.submitted(0, log.submit_s, log.gpus, log.run_s, log.get("limit_s", np.inf))
    dates = np.arange(jobs.submit_s[0] // 86400, jobs.submit_s[-1] // 86400 + 60).astype(int).astype("M8[D]")
    zeros = np.zeros((len(dates), 1, 1440 // slot_minutes))
    series = dict.fromkeys(("price", "carbon", "renewable_kw", "training"), zeros)
    scenario = dcenv.Scenario(spec, Traces(dates=dates, inference=zeros[:, :0], forecasts={}, **series))
    scenario, quotas, start_s = scenario.with_jobs(jobs), zeros + gpus, np.full(len(log), np.nan)
    quotas.flat[: len(quota)] = quota
    state = dcenv.FleetState.first(scenario.fleet, scenario.date_of(0), None)
    for day in range(len(dates)):
        plan = dcenv.Plan.empty(scenario.fleet)
        plan.gpus[0] = quotas[day]
        outcome = dcenv.simulate(scenario.fleet, scenario.day(day), plan, engine="analytic", start=state)
        state, start_s[outcome.jobs.row] = outcome.end, outcome.jobs.start_s
        if not np.isnan(start_s).any():
            return pd.Series(start_s - log.submit_s, log.index)
    raise RuntimeError(f"{np.isnan(start_s).sum()} jobs had not started two months after the last came.")


def erlang_c(servers, busy):
    """The chance that a job waits in an M/M/c queue."""
    offered = servers * busy
    all_busy = offered**servers / math.factorial(servers) / (1 - busy)
    return all_busy / (all_busy + sum(offered**count / math.factorial(count) for count in range(servers)))


def erlang(count=1_000_000, gpus=4, mean_run_s=60):
    """Jobs of one size with Poisson arrivals and exponential run times, against Erlang's formula."""
    rows = {}
    for servers, busy in QUEUES:
        random = np.random.default_rng(servers)
        submit_s = random.exponential(mean_run_s / (servers * busy), count).cumsum()
        run_s = random.exponential(mean_run_s, count)
        wait_s = simulated(pd.DataFrame({"submit_s": submit_s, "gpus": gpus, "run_s": run_s}), servers * gpus)
        waits = erlang_c(servers, busy)
        truths = {"share that waits": waits, "mean wait, s": waits * mean_run_s / (servers * (1 - busy))}
        for (name, truth), values in zip(truths.items(), (wait_s > 1e-3, wait_s), strict=True):
            # One job's wait is much like the next one's, so the error comes from the means of long batches.
            means = values.to_numpy().reshape(20, -1).mean(axis=1)
            rows[servers, busy, name] = truth, means.mean(), means.std(ddof=1) / len(means) ** 0.5
    table = pd.DataFrame.from_dict(rows, "index", columns=["formula", "dcenv", "standard error"])
    return table.set_axis(pd.MultiIndex.from_tuples(table.index, names=["servers", "busy", ""]))


def agreement(logged_s, found_s):
    off_s = (found_s - logged_s).abs()
    return {
        "jobs": len(off_s),
        "their mean wait, s": logged_s.mean(),
        "dcenv's, s": found_s.mean(),
        "rank correlation": logged_s.corr(found_s.round(3), "spearman"),
        "median error, s": off_s.median(),
        "largest error, s": off_s.max(),
    }


def philly(path):
    """Its waits were simulated by its publishers: first come, first served."""
    log = pd.read_csv(path).rename(
        columns={"submit_time": "submit_s", "gpu_num": "gpus", "run_time": "run_s"}
    )
    return {"Philly": agreement(log.wait_time, simulated(log, 2490))}


def with_and_without_limits(name, log, gpus):
    return {
        name: agreement(log.wait_s, simulated(log, gpus)),
        f"{name}, without limit_s": agreement(log.wait_s, simulated(log.drop(columns="limit_s"), gpus)),
    }


def pbs(path):
    """In the columns of the Standard Workload Format."""
    columns = {0: "job", 1: "submit_s", 2: "wait_s", 3: "run_s", 7: "gpus", 8: "limit_s"}
    log = pd.read_csv(path, header=None, usecols=list(columns)).rename(columns=columns)
    return with_and_without_limits("PBS", log.sort_values(["submit_s", "job"]), 32)


def theta(path):
    """Its `gpu_num` counts nodes, of which there are 24."""
    columns = {"submit_time": "submit_s", "wait_time": "wait_s", "run_time": "run_s", "wall_time": "limit_s"}
    return with_and_without_limits(
        "ThetaGPU", pd.read_csv(path).rename(columns=columns | {"gpu_num": "gpus"}), 24
    )


LOGS = {"philly_df_schedule.csv": philly, "pbs1.csv": pbs, "data_thetagpu.csv": theta}


def logs(folder):
    rows = {}
    for name, score in LOGS.items():
        if path := next(folder.rglob(name), None):
            rows |= score(path)
        else:
            print(f"{folder} has no {name}.", file=sys.stderr)
    return pd.DataFrame(rows).T


def slurm(recorded):
    rows = {}
    for setup, log in recorded.groupby("setup", sort=False):
        jobs = log.drop(columns="limit_s") if setup == "in order" else log
        wait_s = simulated(jobs, real_slurm.GPUS, real_slurm.QUOTA, real_slurm.SLOT_S // 60)
        start_s = log.submit_s + wait_s
        swapped = (start_s.to_numpy()[:, None] < start_s.to_numpy()) & (
            log.start_s.to_numpy()[:, None] > log.start_s.to_numpy()
        )
        rows[setup] = agreement(log.start_s - log.submit_s, wait_s) | {
            "starts within 10 s": ((start_s - log.start_s).abs() <= 10).sum(),
            "share of pairs swapped": swapped.sum() / math.comb(len(log), 2),
        }
    return pd.DataFrame(rows).T


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--slurm", action="store_true")
    options = parser.parse_args(arguments)
    if options.slurm and (reason := real_slurm.why_not()):
        sys.exit(reason)
    recorded = real_slurm.record(real_slurm.synthetic_jobs()) if options.slurm else pd.read_csv(RECORDED)
    tables = {"Erlang C": erlang(), "Slurm": slurm(recorded)}
    if options.folder:
        tables["Logs"] = logs(options.folder)
    for title, table in tables.items():
        print(f"\n{title}\n{table.to_string(float_format='{:.6g}'.format)}")


if __name__ == "__main__":
    main()
