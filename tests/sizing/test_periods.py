import numpy as np
import pandas as pd
from cases import call_list, job_class, job_log, scenario, service, site

from dcenv.evaluation.sizing.periods import call_days, halves, period_of, repeated, under_way


def numbered(calls, days=60, **more):
    """Each series holds its day's position, and each forecast too."""
    own = np.arange(days, dtype=float)[:, None, None]
    forecasts = {f"forecast:{name}:x": np.tile(own[:, 0], 4) for name in ("renewable:a", "inference:chat")}
    series = dict.fromkeys(("price", "renewable_kw", "inference"), own) | {"extra": {"pue": own + 1}}
    sites = [site(firm_kw=5)]
    return scenario(sites, (), [service()], days=days, forecasts=forecasts, calls=calls, **series, **more)


def on(*days, start=12, hours=6):
    return call_list(*((0, 24 * day + start, 24 * day + start + hours, 2) for day in days))


def test_the_cut_shares_out_days_and_calls_and_splits_no_call():
    assert halves(numbered(None), range(20, 60)) == (range(20, 40), range(40, 60))
    assert halves(numbered(on(55, 57)), range(20, 60))[1] == range(56, 60)
    assert halves(numbered(on(21, 22)), range(20, 60))[0] == range(20, 22)
    assert halves(numbered(on(25, 39, 50, 52, start=20)), range(20, 60))[1] == range(41, 60)
    assert halves(numbered(on(50)), range(20, 60))[0] == range(20, 51)


def test_a_repeat_moves_the_grid_by_whole_weeks_within_its_period_and_leaves_the_workloads():
    made = numbered(on(5, 21, 30, 42, 50, start=20))
    period = period_of(made, "search", range(20, 44), 9, 0, False)
    assert (len(period.grid_days), period.calls) == (3, 3)
    met, days = set(), np.arange(60)
    for repeat in range(3):
        moved = repeated(made, period, repeat)
        traces, source = moved.traces, moved.traces.price[:, 0, 0]
        assert sorted(source[20:44]) == list(range(20, 44))
        assert (source == days)[np.r_[:20, 44:60]].all()
        assert not ((source - days) % 7).any()
        for same in (
            traces.renewable_kw[:, 0],
            traces.pue[:, 0] - 1,
            traces.forecasts["forecast:renewable:a:x"],
        ):
            assert (same[:, 0] == source).all()
        for same in (traces.inference[:, 0], traces.forecasts["forecast:inference:chat:x"]):
            assert (same[:, 0] == days).all()
        ends = call_days(moved, moved.calls)[1]
        assert sorted(source[ends]) == [6, 22, 31, 43]
        assert set(moved.calls.end_s - moved.calls.start_s) == {6 * 3600}
        assert set(moved.calls.start_s - moved.calls.told_s) == {2 * 3600}
        met |= set(zip(ends[1:], source[ends[1:]], strict=True))
    assert len(met) == 9


def test_calls_that_overlap_move_together():
    made = numbered(call_list((0, 24 * 26 + 10, 24 * 26 + 22, 1), (0, 24 * 26 + 20, 24 * 27 + 2, 5)))
    moved = repeated(made, period_of(made, "search", range(20, 34), 2, 0, False), 1).calls
    assert list(moved.told_s - made.calls.told_s) == [-7 * 86400] * 2


def test_for_calls_alone_only_the_days_around_them_run_after_a_warm_up():
    made = numbered(on(20, 24, 35), carry_over=True)
    stretches = period_of(made, "search", range(20, 40), 1, 2, True).stretches
    assert stretches == [(0, list(range(18, 26)), 2), (0, [33, 34, 35, 36], 2)]


def test_a_stretch_begins_with_the_jobs_that_would_still_run():
    made = scenario(
        classes=[job_class()], days=9, carry_over=True, jobs=job_log((0, 8, 200), (1, 4, 10), (130, 2, 9))
    )
    jobs = under_way(made, 5).start().jobs
    assert pd.DataFrame({"gpus": jobs.gpus, "hours": jobs.done_s / 3600}).values.tolist() == [[8, 120]]
    assert jobs.delay_s == 0
