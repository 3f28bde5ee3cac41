"""Job logs and request logs: synthetic rows in real tools' layouts, with values worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from dcenv import InputError, import_series
from dcenv.tables import rows

DAY = "2024-01-01"
UNIX = 1704067200
COUNTED = {"start": DAY, "time_unit": "s"}


@pytest.fixture
def imported(folder):
    """Imports logs in which @ stands for the day."""

    def run(kind, series, *logs, **options):
        path = folder()
        (path / "traces.csv").unlink(missing_ok=True)
        files = [path / f"log{number}.csv" for number in range(len(logs))]
        for file, log in zip(files, logs, strict=True):
            file.write_text("\n".join(map(str.strip, log.replace("@", f"{DAY}T").splitlines())), "utf-8")
        frame = import_series(kind, files, path, series, **options)
        return frame.iloc[:, 0], "\n".join(frame.attrs["notes"])

    return run


@pytest.fixture
def jobs(imported):
    return lambda *logs, **options: imported("gpu-jobs", "training:batch", *logs, **options)


def assert_hours(series, values, start=DAY):
    assert series.index[0] == pd.Timestamp(start, tz="UTC")
    np.testing.assert_allclose(series, values, atol=1e-8)


SACCT = """JobID|JobName|Submit|Start|End|Elapsed|State|AllocTRES
    1|a|@00:05:00|@01:00:00|2024-01-02T03:30:00|1-02:30:00|COMPLETED|cpu=8,gres/gpu:a100=2,gres/gpu=2
    1.batch|batch|@01:00:00|@01:00:00|2024-01-02T03:30:00|1-02:30:00|COMPLETED|cpu=8,gres/gpu=2
    1.extern|extern|@01:00:00|@01:00:00|2024-01-02T03:30:00|1-02:30:00|COMPLETED|cpu=8,gres/gpu=2
    1.0|python|@01:00:00|@01:00:00|@02:00:00|01:00:00|COMPLETED|cpu=8,gres/gpu=2
    2_1|b|@01:10:00|@01:10:00|@01:40:00|00:30:00|FAILED|gres/gpu=1,gres/gpumem=80G,gres/gpuutil=97
    2_1.0|b|@01:10:00|@01:10:00|@01:40:00|00:30:00|FAILED|gres/gpu=1
    2_2|b|@01:10:00|@02:10:00|@03:10:00|01:00:00|TIMEOUT|gres/gpu=1
    2_[3-9]|b|@01:10:00|Unknown|Unknown|00:00:00|PENDING|
    3|c|@01:20:00|None|@05:00:00|00:00:00|CANCELLED by 7|gres/gpu=8
    4|d|@01:30:00|@01:30:00|Unknown|09:00:00|RUNNING|gres/gpu=8
    5|e|@02:30:00|@02:30:00|@03:30:00|01:00:00|COMPLETED|cpu=4,mem=1G"""

JOB_LOGS = {
    "sacct": (SACCT, {}, [53, 1.5, 0], "4 job steps.*2 that never started; 1 with no GPU; 1 that had not"),
    "sacct by its ends": (SACCT, {"end_column": "End"}, [53, 1.5, 0], "from Start to End"),
    "sacct without ends": (
        """JobID|Submit|ElapsedRaw|State|ReqTRES|
        1|@00:05:00|5400|COMPLETED|gres/gpu=2|
        2|@00:06:00|900|RUNNING|gres/gpu=2|
        3|@00:07:00|0|PENDING|gres/gpu=2|""",
        {},
        [3],
        "1 that never started; 1 that had not finished",
    ),
    "sacct without ids": (
        "Partition|Start|Elapsed|AllocTRES\ngpu|@00:05:00|30:00|gres/gpu=2\n|@00:05:00|30:00|gres/gpu=2",
        {},
        [1],
        "no Partition were taken as job steps",
    ),
    "sacct through pandas": (
        "JobID,Start,Elapsed,AllocTRES\n1.0,@00:05,01:00:00,gres/gpu=2\n2.0,@00:06,01:00:00,gres/gpu=1",
        {},
        [3],
        "",
    ),
    "GPUs that are not tracked": (
        "JobID|Start|Elapsed|NNodes|AllocGRES|AllocTRES\n1|@00:05:00|01:00:00|2|gpu:8|cpu=4,node=2",
        {},
        [8],
        "",
    ),
    "ReqGRES is for a node": (
        """JobID|Start|Elapsed|NNodes|ReqGRES
        1|@00:05:00|01:00:00|2|gpu:4
        2|@01:05:00|01:00:00|2|PER_JOB:gpu:4""",
        {},
        [8, 4],
        "ReqGRES × NNodes",
    ),
    "shards": (
        "JobID|Start|Elapsed|AllocTRES\n1|@00:05|01:00:00|gres/shard=2\n2|@00:06|01:00:00|gres/gpu=1",
        {},
        [1],
        "1 on shards",
    ),
    "Slurm's database": (
        f"""id_job,time_submit,time_eligible,time_start,time_end,tres_alloc
        1,{UNIX},{UNIX},0,{UNIX + 900},
        2,{UNIX},{UNIX},{UNIX + 3600},{UNIX + 9000},"1=20,2=170000,4=1,1002=2"
        3,{UNIX},{UNIX},{UNIX + 60},0,"1=20,1001=1\"""",
        {"gpus_column": "tres_alloc=1001+1002"},
        [3],
        "1 that never started; 1 that had not finished",
    ),
    "Alibaba 2023": (
        """name,num_gpu,gpu_milli,pod_phase,creation_time,deletion_time,scheduled_time
        a,1,250,Running,0,18000,3600
        b,8,1000,Pending,10,9000,
        c,2,1000,Failed,3600,7200,5400""",
        COUNTED,
        [1, 1],
        "num_gpu × gpu_milli / 1000",
    ),
    "Alibaba 2025": (
        """instance_sn,gpu_request,gpu_limit,max_instance_per_node,creation_time,scheduled_time,deletion_time
        a,1,1,8,,,7200.0
        b,2,2,-1,60.0,1800.0,7200.0
        c,1,1,8,70.0,70.0,""",
        COUNTED,
        [3],
        "1 with no creation_time; 1 that had not finished",
    ),
    "Alibaba's spot jobs": (
        "job_name,gpu_model,gpu_request,worker_num,submit_time,duration\n1,A10,0.5,16,5.0,1800.0",
        COUNTED,
        [4],
        "gpu_request × worker_num",
    ),
    "percent": ("start_time,end_time,plan_gpu\n0,7200,25", COUNTED, [0.5], "plan_gpu / 100"),
    "Helios": (
        """job_id,gpu_num,node_num,state,submit_time,start_time,end_time,duration,queue
        1,16,2,COMPLETED,@00:10:00,@01:10:00,@01:40:00,1800,3600""",
        {},
        [8],
        r"whole job's.*'gpu_num\*node_num'",
    ),
    "Acme, whose duration includes the wait": (
        """job_id,gpu_num,submit_time,start_time,end_time,stop_time,duration,queue,gpu_time
        a,8,@08:10:00+08:00,@09:10:00+08:00,@09:40:00+08:00,,5400,3600,43200""",
        {"duration_unit": "s"},
        [4],
        "includes the wait",
    ),
    "a run time and a limit": (
        f"gpu_num,submit_time,wait_time,wall_time,run_time\n2,{UNIX}.0,500,86400,1800",
        {"duration_unit": "s", "gpus_column": "gpu_num*8"},
        [8],
        "gpu_num × 8",
    ),
    "a wait and no start": ("submitted,finished,wait_min,gpus\n@00:10,@02:10,90,4", {}, [2], "less wait_min"),
    "neither": ("submitted,finished,gpus\n@00:10,@02:10,4", {}, [8], "waiting counts as GPU time"),
    "PBS": (
        f"""id,ctime,etime,start,end,Resource_List.ngpus,Resource_List.walltime,resources_used.walltime
        7.pbs,{UNIX},{UNIX},{UNIX + 3600},{UNIX + 183600},2,72:00:00,50:00:00""",
        {},
        [100],
        "",
    ),
    "LSF": (
        "JOBID,STAT,SUBMIT_TIME,RUN_TIME,ngpus\n1,DONE,@00:10,5400 second(s),2\n2,PEND,@00:20,0 second(s),2",
        {},
        [3],
        "1 that never started",
    ),
    "array tasks are no steps": ("job_id,start,runtime_h,gpus\n7.1,@00:10,1,1\n7.2,@00:10,1,1", {}, [2], ""),
    "Kubernetes": (
        """name,metadata.creationTimestamp,status.startTime,finishedAt,limits.nvidia.com/gpu
        a,@00:10:00Z,@00:40:00Z,@01:40:00Z,2
        b,@00:10:00Z,<none>,<none>,2
        c,@00:10:00Z,@00:40:00Z,@01:40:00Z,<none>""",
        {},
        [2],
        "1 that never started; 1 with no GPU",
    ),
    "for each node": ("created_at,nodes,gpus_per_node,durationMs\n@00:10,3,4,1800000", {}, [6], "× nodes"),
    "a fraction": (
        "start,gpus,gpu_fraction,duration_h\n@00:10,2,0.25,1\n@01:10,0,0.5,1\n@02:10,4,,1",
        {},
        [0.5, 0.5, 4],
        "",
    ),
    "MIG": (
        "start,gpu,gpu_count,duration_h\n@00:10,A100 MIG 2g.10gb,1,7\n@01:10,A100,1,7",
        {},
        [2, 7],
        "MIG",
    ),
    "a duration called time": (
        "time,when,gpus\n2,@00:10,3",
        {"duration_column": "time", "duration_unit": "h"},
        [6],
        "",
    ),
    "dates beside times of day": (
        f"Submit Date,Submit Time,Start Date,Start Time,End Date,End Time,GPUs\n"
        f"{DAY},00:10,{DAY},05:00,{DAY},06:30,2",
        {},
        [3],
        "",
    ),
}


@pytest.mark.parametrize("name", JOB_LOGS)
def test_gpu_hours(jobs, name):
    log, options, values, words = JOB_LOGS[name]
    work, said = jobs(log, **options)
    assert_hours(work, values)
    assert pd.Series(said.replace("\n", " ")).str.contains(words).all(), said


@pytest.mark.parametrize(
    ("cell", "gpus"),
    [
        ("billing=8,cpu=8,gres/gpu=4,mem=64G", 4),
        ("gres/gpu:a100=4", 4),
        ("gres/gpu=3,gres/gpu:a100=1,gres/gpu:v100=2", 3),
        ("gres/gpu=3,gres/gpu:a100=1", 3),
        ("gres/gpu:2080ti=2,gres/gpumem=11000M,gres/gpuutil=100", 2),
        ("gres/gpu:a100_3g.20gb=2,gres/gpu=2", 6 / 7),
        ("gres/gpu:1g.6gb=1", 1 / 4),
        ("gpu:2", 2),
        ("gpu:tesla:2(IDX:0,2),mic:1", 2),
        ("gpu:1080:2", 2),
        ("gpu:a100", 1),
        ("7696487:4", 4),
    ],
)
def test_lists_of_resources(jobs, cell, gpus):
    assert_hours(jobs(f"JobID|Start|Elapsed|AllocTRES\n1|@00:05:00|01:00:00|{cell}")[0], [gpus])


@pytest.mark.parametrize(
    "cell", ["1-02:03:04", "26:03:04", "1 days 02:03:04", "1:02:03:04", "26h3m4s", "P1DT2H3M4S", "93784 s"]
)
def test_written_durations(jobs, cell):
    assert_hours(jobs(f"start,duration,gpus\n@00:05,{cell},1")[0], [26 + 3 / 60 + 4 / 3600])


def test_steps_and_repeats_are_found_across_chunks_and_files(jobs, monkeypatch):
    monkeypatch.setattr(rows, "CHUNK_CELLS", 8)
    requeued = "\n2_2|b|@01:10:00|@04:10:00|@06:10:00|02:00:00|COMPLETED|gres/gpu=1"
    work, said = jobs(SACCT, SACCT + requeued)
    assert_hours(work, [53, 3.5, 0])
    assert "8 job steps" in said and "7 listed before" in said


def test_jobs_that_run_while_the_clocks_go_back(jobs):
    log = """submit,start,end,gpus
        2023-10-29 01:10,2023-10-29 01:30,2023-10-29 03:30,1
        2023-10-29 01:20,2023-10-29 02:50,2023-10-29 02:20,2"""
    work, _ = jobs(log, timezone="Europe/Berlin", doubled_hour="first")
    assert_hours(work, [3 + 1], "2023-10-28 23:00")


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        ("start,duration,gpus\n@00:05,12:30,1", {}, "line 2.*--duration-unit h or min"),
        ("start,duration,gpus\n@00:05,1h,1\n@00:06,long,1", {}, "line 3.*not a duration"),
        ("start,walltime,gpus\n@00:05,01:00:00,1", {}, "--duration-column or --end-column"),
        ("run_time,gpus\n60,1", COUNTED, "--time-column"),
        ("start,duration_h,gpus_per_node\n@00:05,1,4", {}, r"'gpus_per_node\*COLUMN'"),
        ("start,duration_h,gpus_per_node,nodes\n@00:05,1,4,1\n@00:06,1,4,", {}, "line 3.*nodes is empty"),
        ("start,duration_h,gpus,gpu_share\n@00:05,1,1,50", {}, "more than a whole GPU"),
        ("start,duration_h,gpus\n@00:05,1,0", {}, "no job that ran on a GPU.*1 with no GPU"),
        ("start,end,gpus\n@02:05,@00:05,1", {}, "line 2.*ends before it starts"),
        ("JobID|Start|Elapsed|AllocTRES\n1|@00:05|01:00:00|1=4,1001=2", {}, "AllocTRES=1001"),
        ("JobID|Start|Elapsed|AllocTRES\n1|@00:05|01:00:00|billing=8+", {}, "cannot be counted"),
        ("JobName|Start|Elapsed|AllocTRES\nbatch|@00:05|01:00:00|gres/gpu=1", {}, "sacct with -X"),
        ("JobID    Start  AllocTRES\n-----  ----- -----\n1  @00:05 billing=8+", {}, "sacct -P"),
    ],
)
def test_an_unclear_job_log_is_refused_with_the_remedy(jobs, log, options, message):
    with pytest.raises(InputError, match=message):
        jobs(log, **options)


@pytest.mark.parametrize(
    ("log", "options", "requests"),
    [
        ("gmt_create,exec_time_seconds\n@00:10,12.0\n@01:10,25.0", {}, [1, 1]),
        ("time,logged\n0.35,@00:10\n7200,@00:20", {}, [2]),
        (f"response_time,id,created\n0.35,1000000001,{UNIX}\n9,1000000002,{UNIX + 3600}", {}, [1, 1]),
        (f"date,elapsed,time\n{DAY},05:00:00,00:10:00\n{DAY},00:00:01,01:10:00", {}, [1, 1]),
        ("endTime,completionStartTime,startTime\n@01:00:09Z,@01:00:01Z,@00:59:59Z", {}, [1]),
        ("queue_time,ttft,arrived_at\n9000,1,5\n9000,1,3700", COUNTED, [1, 1]),
        (
            f"start_time,end_time,num_model_requests,model\n{UNIX},{UNIX + 3600},30,a\n"
            f"{UNIX},{UNIX + 3600},12,b\n{UNIX + 3600},{UNIX + 7200},,",
            {},
            [42, 0],
        ),
    ],
)
def test_requests_count_when_they_arrive(imported, log, options, requests):
    assert_hours(imported("llm-requests", "inference:chat", log, **options)[0] * 3600, requests)


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        ("gmt_create,exec_time_seconds\n@00:10,12.0", COUNTED, "gmt_create holds dates"),
        ("id,exec_time_seconds\n1,12.0", COUNTED, "--time-column"),
        (f"start_time,requests\n{UNIX},5\n{UNIX + 86400},7", {}, "longer than a slot"),
        ("time,requests,input_tokens,output_tokens\n@00:00,5,9,9", {"add_services": True}, "own lengths"),
    ],
)
def test_an_unclear_request_log_is_refused_with_the_remedy(imported, log, options, message):
    with pytest.raises(InputError, match=message):
        imported("llm-requests", "inference:chat", log, **options)


def test_rows_that_where_leaves_out_are_counted(imported):
    log = "time,model\n@00:10,a\n@00:20,b\n@00:30,b"
    assert "left out 2 other rows" in imported("llm-requests", "inference:chat", log, where="model=a")[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["data_thetagpu.csv", "philly_df_schedule.csv"])
def test_real_job_logs_agree_with_pandas(shared, folder, name):
    (path,) = (shared / "data/raw/DIR-LAB/lumos").glob(f"*/lumos-site/data/{name}")
    work = import_series("gpu-jobs", path, folder(), "training:batch", duration_unit="s").iloc[:, 0]
    log = pd.read_csv(path)
    log.index = pd.to_datetime(log.submit_time, unit="s", utc=True)
    hourly = (log.gpu_num * log.run_time / 3600).resample("h").sum()
    assert_hours(work, hourly, hourly.index[0].tz_localize(None))


def test_a_start_column_of_any_name_keeps_waiting_out(jobs):
    log = "submit_time,dispatched,end_time,gpus\n@00:10,@02:00,@03:30,2"
    assert jobs(log, start_column="dispatched")[0].sum() == 3


def test_unix_times_saved_in_scientific_notation(jobs):
    assert_hours(jobs("submit_time,run_time_s,gpus\n1.7040672e+12,1800,2\n1.7040708e+12,3600,2")[0], [1, 2])


SPREAD = COUNTED | {"spread": True}


def test_a_spread_job_counts_in_each_slot_that_it_would_run_in(jobs):
    log = "submit_time,wait_time,run_time,gpus\n1800,9000,7200,8\n4500,0,900,2\n18000,0,7200,0.5\n9000,0,60,0"
    series, notes = jobs(log, **SPREAD)
    assert_hours(series, [4, 8.5, 4, 0, 0, 0.5, 0.5])
    assert "run on for 1 slot past the log's end" in notes and "Pass --spread" not in notes


@pytest.mark.parametrize("minutes", [15, 120])
def test_spread_jobs_add_up_as_they_do_minute_by_minute(folder, minutes):
    random = np.random.default_rng(minutes)
    arrives, runs, gpus = random.integers([0, 1, 1], [3000, 900, 9], (200, 3)).T
    arrives[0], busy = 0, np.zeros(4080)
    for start, length, count in zip(arrives, runs, gpus, strict=True):
        busy[start : start + length] += count / 60
    path = folder(None, ("slot_minutes = 60", f"slot_minutes = {minutes}"))
    log = pd.DataFrame({"submit_time": arrives * 60, "run_time": runs * 60, "gpus": gpus})
    files = [path / "one.csv", path / "two.csv"]
    log[::2].to_csv(files[0], index=False)
    log[1::2].to_csv(files[1], index=False)
    series = import_series("gpu-jobs", files, path, "training:batch", **SPREAD).iloc[:, 0]
    assert_hours(series, np.trim_zeros(busy.reshape(-1, minutes).sum(axis=1), "b"))


def test_spreading_leaves_the_time_between_two_files_a_gap(jobs):
    header = "submit_time,run_time,gpus\n"
    series, _ = jobs(header + "0,12600,2", header + "10800,3600,1", **SPREAD)
    assert_hours(series, [2, np.nan, np.nan, 2])


@pytest.mark.parametrize(("hours", "advised"), [(4, False), (12, True)])
def test_long_jobs_get_the_advice_to_spread(jobs, hours, advised):
    _, notes = jobs(f"submit_time,run_time,gpus\n0,{hours * 3600},1\n60,3600,4", **COUNTED)
    assert ("hold 75% of the GPU-hours" in notes) == ("--spread" in notes) == advised


@pytest.mark.parametrize(
    ("seconds", "options", "message"),
    [(1e14, {}, "longest job"), (60, {"partial_slots": "drop"}, "not apply")],
)
def test_what_cannot_be_spread_is_refused(jobs, seconds, options, message):
    with pytest.raises(InputError, match=message):
        jobs(f"submit_time,run_time,gpus\n0,{seconds:.0f},1", **SPREAD, **options)
