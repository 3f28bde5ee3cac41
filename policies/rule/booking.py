"""Jobs are booked one by one, each at the site and the start where it costs least."""

import numpy as np

from dcenv import Array, compiled

GPUS, WORK, LENGTH, EARLIEST, LATEST, HOME = range(6)
"""The columns of a table of jobs to book. Times are in slots. One that may go anywhere has the home -1."""


@compiled()
def book(
    jobs: Array,
    free: Array,
    to_kw: Array,
    price: Array,
    net_kw: Array,
    gpu_kw: Array,
    extra: Array,
    wait_price: float,
    stride: int,
    booked: Array,
) -> Array:
    """Each job's site and start; -1 if it finds no room. One that has none in time takes the first there is.

    `to_kw`, `price` and `net_kw` are a merit order's. `gpu_kw`, `extra` and `booked` are by site, class and
    slot, and `extra` is infinite where a class may not run. `free`, `net_kw` and `booked` gain the jobs.
    """
    sites, slots = free.shape
    places, sums, room_for = np.full((len(jobs), 2), -1), np.zeros(slots + 1), np.zeros(slots + 1, np.int64)
    for job in range(len(jobs)):
        gpus, work, length = jobs[job, GPUS], int(jobs[job, WORK]), int(jobs[job, LENGTH])
        earliest, latest, lowest = int(jobs[job, EARLIEST]), jobs[job, LATEST], np.inf
        for site in range(sites):
            if extra[site, work, 0] == np.inf or 0 <= jobs[job, HOME] != site:
                continue
            for slot in range(slots - 1, earliest - 1, -1):
                kw, step = gpu_kw[site, work, slot], 0
                while (
                    step < to_kw.shape[2] - 1 and to_kw[site, slot, step] < net_kw[site, slot] + gpus * kw / 2
                ):
                    step += 1
                sums[slot] = sums[slot + 1] + price[site, slot, step] * kw + extra[site, work, slot]
                room_for[slot] = (room_for[slot + 1] + 1) * (free[site, slot] >= gpus)
            for start in range(earliest, slots, stride):
                seen = min(length, slots - start)
                if room_for[start] < seen:
                    continue
                # What is out of sight is taken to cost what the mean slot does.
                cost = (
                    sums[start] - sums[start + seen] + (length - seen) * sums[earliest] / (slots - earliest)
                )
                cost += wait_price * (start - earliest) + 1e6 * max(start - latest, 0)
                if cost < lowest:
                    lowest, places[job, 0], places[job, 1] = cost, site, start
        site, start = places[job, 0], places[job, 1]
        for slot in range(start, min(start + length, slots) if site >= 0 else start):
            free[site, slot] -= gpus
            booked[site, work, slot] += gpus
            net_kw[site, slot] += gpus * gpu_kw[site, work, slot]
    return places
