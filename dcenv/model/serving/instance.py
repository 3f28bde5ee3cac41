"""One instance, and its compiled scheduler. `tests/stepwise.py` has the same rules in plain SimPy.

Requests start in order of arrival, and the newest is evicted first. So those that run always come before
those that wait, and at most the last of them is partway through its prompt.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.compiling import compiled
from dcenv.model.spec import ServingProfile

ARRIVAL, INPUT, OUTPUT, MADE, HELD, FIRST, LAST = range(7)
"""A request's row: its time and lengths, its tokens so far and in the cache, its first and last token."""
DROPPED = -1
"""In `MADE`."""


@compiled(inline="always")
def _enter(decoding: Array, count: int, row: int, last_step: int) -> None:
    """Keep the decoding requests sorted, with the next to finish at the end."""
    key, place = last_step << 28 | row, np.uint64(count)
    while place > 0 and decoding[place - np.uint64(1)] < key:
        decoding[place] = decoding[place - np.uint64(1)]
        place -= np.uint64(1)
    decoding[place] = key


@compiled(inline="always")
def _row(key: int) -> int:
    return key & (2**28 - 1)


@compiled(inline="always")
def _last_step(key: int) -> int:
    return key >> 28


@compiled(inline="always")
def _send(rows: Array, sent: int, time: float) -> int:
    """A client is free at `time`, and sends the next request once that is due. Returns how many are sent."""
    if sent == len(rows):
        return sent
    rows[sent, ARRIVAL] = max(rows[sent, ARRIVAL], rows[sent - 1, ARRIVAL], time)
    return sent + 1


@compiled(error_model="numpy")
def run_steps(
    rows: Array,
    clock: float,
    until: float,
    costs: tuple[float, float, float, float],
    limits: tuple[int, int, int],
    timeout_s: float,
    clients: int,
    outside: tuple[float, float],
) -> tuple[float, int, float]:
    """Run the steps that start before `until`, on unfinished requests in order of arrival, which it updates.

    `costs` are the seconds of a step, and for each token, sequence and token of context in it. `limits` are
    on sequences, tokens a step and tokens in the cache. Returns the clock, the steps, and their seconds.

    Each of the `clients` has one request under way at most, so later requests may arrive late. A client hears
    of an end after the seconds `outside` the steps: for a request, and for each token of its prompt.
    """
    step_s, token_s, sequence_s, context_s = costs
    max_batch, max_tokens, kv_tokens = limits
    room = min(max_batch, len(rows))
    decoding, prefilled = np.empty(room, np.int64), np.empty(room, np.int64)
    count, reading, head, used, step, busy_s = 0, -1, 0, 0, 0, 0.0
    sent = min(clients, len(rows))
    while head < len(rows) and rows[head, HELD] > 0:
        used += int(rows[head, HELD])
        if rows[head, MADE] > 0 and rows[head, HELD] == rows[head, INPUT] + rows[head, MADE] - 1:
            _enter(decoding, count, head, int(rows[head, OUTPUT] - rows[head, MADE]))
            count += 1
        else:
            reading = head
        head += 1

    while clock < until:
        evicted = False
        if reading >= 0:
            unread = int(rows[reading, INPUT] + rows[reading, MADE] - rows[reading, HELD])
            if used + count + min(unread, max_tokens - count) > kv_tokens:
                used -= int(rows[reading, HELD])
                rows[reading, HELD], head, reading, evicted = 0, reading, -1, True
        while used + count > kv_tokens:
            newest = 0
            for place in range(count):
                if _row(decoding[place]) > _row(decoding[newest]):
                    newest = place
            head, evicted = _row(decoding[newest]), True
            rows[head, MADE] = rows[head, OUTPUT] - (_last_step(decoding[newest]) - step)
            used -= int(rows[head, INPUT] + rows[head, MADE] - 1)
            rows[head, HELD] = 0
            count -= 1
            for place in range(newest, count):
                decoding[place] = decoding[place + 1]

        used += count
        tokens, sequences, ready, next_change = count, count, 0, until
        while tokens < max_tokens:
            if reading < 0:
                if evicted or sequences == max_batch or head == sent:
                    break
                arrival, made = rows[head, ARRIVAL], rows[head, MADE]
                if made == DROPPED or made == rows[head, OUTPUT]:
                    head += 1
                    continue
                if arrival > clock:
                    next_change = min(until, arrival)
                    break
                too_long = rows[head, INPUT] + rows[head, OUTPUT] - 1 > kv_tokens
                if too_long or (made == 0 and clock - arrival > timeout_s):
                    rows[head, MADE], sent = DROPPED, _send(rows, sent, clock)
                    continue
                if used + rows[head, INPUT] + made > kv_tokens:
                    if made == 0:
                        next_change = min(until, arrival + timeout_s)
                    break
                reading, head = head, head + 1
            unread = int(rows[reading, INPUT] + rows[reading, MADE] - rows[reading, HELD])
            chunk = min(unread, max_tokens - tokens)
            rows[reading, HELD] += chunk
            tokens, used, sequences = tokens + chunk, used + chunk, sequences + 1
            if chunk == unread:
                prefilled[ready], ready, reading = reading, ready + 1, -1
        if tokens == 0:
            if head == len(rows):
                break
            clock = next_change
            continue

        seconds, repeats = step_s + token_s * tokens + sequence_s * sequences + context_s * used, 1
        if tokens == count and not evicted:
            # Until something changes, each step is the last plus a token of context for each request.
            repeats, growth = _last_step(decoding[count - 1]) - step, context_s * count
            if used + (repeats - 1) * count > kv_tokens:
                repeats = (kv_tokens - used) // count + 1
            gap, base = next_change - clock, seconds - growth / 2
            if repeats * (base + growth * repeats / 2) > gap:
                enough = 2 * gap / (base + math.sqrt(base * base + 2 * growth * max(gap, 0.0)))
                repeats = max(1, min(repeats, math.ceil(enough)))
            seconds = repeats * seconds + growth * (repeats * (repeats - 1) // 2)
            used += (repeats - 1) * count
        clock, busy_s, step = clock + seconds, busy_s + seconds, step + repeats

        for place in range(ready):
            row = prefilled[place]
            if rows[row, MADE] == 0:
                rows[row, FIRST] = clock
            _enter(decoding, count, row, step + int(rows[row, OUTPUT] - rows[row, MADE]) - 1)
            count += 1
        while count and _last_step(decoding[count - 1]) == step:
            count -= 1
            row = _row(decoding[count])
            rows[row, MADE], rows[row, HELD], rows[row, LAST] = rows[row, OUTPUT], 0, clock
            used -= int(rows[row, INPUT] + rows[row, OUTPUT] - 1)
            if sent < len(rows):
                sent = _send(rows, sent, clock + outside[0] + outside[1] * rows[row, INPUT])

    for place in range(count):
        row = _row(decoding[place])
        rows[row, MADE] = rows[row, OUTPUT] - (_last_step(decoding[place]) - step)
        rows[row, HELD] = rows[row, INPUT] + rows[row, MADE] - 1
    return clock, step, busy_s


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
