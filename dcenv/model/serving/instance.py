"""One instance, which takes its requests a block at a time and keeps only those that are unfinished."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.serving.steps import ARRIVAL, DROPPED, FIRST, INPUT, LAST, MADE, OUTPUT, run_steps
from dcenv.model.spec import ServingProfile


class Served(NamedTuple):
    """Requests that have ended, in order of arrival. The times of one that was dropped are NaN."""

    arrival_s: Array
    ttft_s: Array
    response_s: Array
    tbt_s: Array
    """The mean time between its tokens; NaN too where it has only one."""


@dataclass
class Instance:
    profile: ServingProfile
    timeout_s: float = math.inf
    """A request that has waited this long for its turn is dropped."""
    clock: float = 0.0
    unfinished: Array = field(default_factory=lambda: np.zeros((0, LAST + 1)))
    steps: int = 0
    busy_s: float = 0.0

    def serve(self, arrival_s: Array, lengths: Array, until: float = math.inf, *, clients: int = 0) -> Served:
        """Take all further requests up to `until`, in order, with their tokens in and out, and run to it.

        With `clients`, a request is sent only when fewer than so many are under way, and its times count from
        then. That is for a whole run, with no `until`.
        """
        profile, before = self.profile, len(self.unfinished)
        rows = np.zeros((before + len(arrival_s), LAST + 1))
        rows[:before] = self.unfinished
        rows[before:, ARRIVAL], rows[before:, INPUT], rows[before:, OUTPUT] = arrival_s, *lengths.T
        costs = (profile.step_s, profile.token_s, profile.sequence_s, profile.context_s)
        limits = (profile.max_batch, profile.max_batch_tokens, profile.kv_tokens)
        senders = (clients or len(rows), (float(profile.first_token_s), float(profile.prompt_token_s)))
        self.clock, steps, busy_s = run_steps(
            rows, float(self.clock), float(until), costs, limits, float(self.timeout_s), *senders
        )
        self.steps, self.busy_s = self.steps + steps, self.busy_s + busy_s
        ended = (rows[:, MADE] == rows[:, OUTPUT]) | (rows[:, MADE] == DROPPED)
        self.unfinished = rows[~ended]
        done = (rows.compress(ended, axis=0) if len(self.unfinished) else rows).T
        ttft_s = done[FIRST] - done[ARRIVAL] + profile.first_token_s + profile.prompt_token_s * done[INPUT]
        ttft_s[done[MADE] == DROPPED] = np.nan
        decode_s = done[LAST] - done[FIRST]
        gaps = np.where(done[MADE] > 1, done[MADE] - 1, np.nan)
        return Served(done[ARRIVAL], ttft_s, ttft_s + decode_s, decode_s / gaps)

    def handed_on(self, seconds: float) -> "Instance":
        """A copy, on a clock that starts so many seconds later."""
        rows = self.unfinished.copy()
        rows[:, [ARRIVAL, FIRST]] -= seconds
        return Instance(self.profile, self.timeout_s, max(self.clock - seconds, 0.0), rows)
