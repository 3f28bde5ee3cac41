"""Rows that hold `need[t]` at or above the demand routed to slot t, for each shape of set.

Routed demand is `Σ share[t, delay] × demand[t - delay]`. Demand is per slot of provision: GPUs for training,
requests a second for inference, whose only share is 1.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dcenv import Array
from policies.scheduling.program import ABSENT, Program, Solution, everywhere
from policies.uncertainty.sets import Box, Ellipsoid, Samples, UncertaintySet, WassersteinBall

_TOLERANCE = 1e-7
_LEAST_LAGS = 2
"""The spans of `Windows` are an hour long, or shorter so that work can wait for so many."""
_MOST_BANDS = 5
"""Windows begin and end where the lags divide into so many parts."""


@dataclass(frozen=True, eq=False)
class Routing:
    share: Array  # slot, delay: variables
    arrival: Array  # slot, delay: the slot of the day in which that share's demand arrives
    need: Array  # slot: variables
    first_uncertain: int
    """Arrivals before this slot are known."""
    capped: Array  # slot: True where power is paid for, so that the need must be held down as well as up


class Cover:
    """Covers a box: the need is what the highest day routes to the slot."""

    def __init__(self, program: Program, routing: Routing, high: Array) -> None:
        self._program, self._routing = program, routing
        self._high = high[routing.arrival]
        self._working = [np.empty(0, int)]
        self._state()

    def _state(self) -> None:
        self._compare(self._program.equations(everywhere(len(self._high))), self._high)

    def _variables(self, count: int, lower: float = 0, upper: float = np.inf) -> Array:
        self._working.append(self._program.variables(everywhere(count), lower=lower, upper=upper))
        return self._working[-1]

    @property
    def working(self) -> Array:
        """The variables that the cover has made for itself."""
        return np.concatenate(self._working)

    def _cap(self) -> None:
        """No day in a set routes more to a slot than the box around the set does."""
        self._compare(self._program.rows(self._routing.capped, upper=0), self._high)

    def _compare(self, rows: Array, demand: Array) -> None:
        """Add `need - Σ share × demand` to a row for each slot."""
        self._program.add(rows, self._routing.need)
        self._program.add(rows[:, None], self._routing.share, -demand)

    def tighten(self, solution: Solution) -> bool:
        """State any rows, left out so far, that the solution breaks. True if there were some."""
        return False

    def least_need(self, share: Array, need: Array) -> Array:
        """Exactly what these shares need. A solver's `need` picks the answer where there are many."""
        return (share * self._high).sum(axis=1)

    def shares(self, solution: Solution) -> Array:
        """By slot and delay."""
        return solution[self._routing.share]

    def carried(self, expected: Array) -> tuple[Array, Array]:
        """Variables, by slot on their first axis, and what each brings of the `expected` arrivals."""
        return self._routing.share, expected[self._routing.arrival]

    def settle(self, solution: Solution, share: Array, need: Array) -> bool:
        """Fix these shares and this need. True if the solution has others."""
        changed = False
        for variables, values in ((self._routing.share, share), (self._routing.need, need)):
            changed |= not np.allclose(solution[variables], values, rtol=1e-11, atol=1e-11)
            self._program.fix(variables, values)
        self._program.fix(self.working, 0)
        return changed


class EllipsoidCover(Cover):
    """need ≥ share · center + ‖axesᵀ share‖₂, a second-order cone for each slot."""

    def __init__(self, program: Program, routing: Routing, region: Ellipsoid) -> None:
        axes = np.diag(region.axes) if region.axes.ndim == 1 else region.axes
        self._center = region.center[routing.arrival]
        # A slot mixes only a few arrivals, so a small triangular factor stands in for all the axes.
        mixed = axes[routing.arrival] * (routing.share != ABSENT)[..., None]
        self._factor = np.asarray(np.linalg.qr(mixed.transpose(0, 2, 1), mode="r"))
        super().__init__(program, routing, region.high)

    def _state(self) -> None:
        program = self._program
        spread = program.rows(np.count_nonzero(self._factor, axis=2) > 0)
        flat = (spread == ABSENT).all(axis=1)
        heads = program.rows(everywhere(len(flat)), lower=np.where(flat, 0, -np.inf))
        self._compare(heads, self._center)
        program.add(spread[..., None], self._routing.share[:, None, :], self._factor)
        program.cones += [rows[rows != ABSENT] for rows in np.column_stack([heads, spread])[~flat]]
        self._cap()

    def least_need(self, share: Array, need: Array) -> Array:
        spread = np.linalg.norm(np.einsum("trd,td->tr", self._factor, share), axis=1)
        return np.maximum((share * self._center).sum(axis=1) + spread, 0)


class SamplesCover(Cover):
    """need ≥ share · day for every sample day. Few of these rows bind, so each is stated once it breaks."""

    def __init__(self, program: Program, routing: Routing, days: Array) -> None:
        self._days = days[:, routing.arrival] * (routing.share != ABSENT)  # sample, slot, delay
        self._stated = np.zeros(self._days.shape[:2], bool)
        self._tolerance = _TOLERANCE * max(1.0, days.max())
        # The dual simplex method mends the most broken row first, so rows in GPUs would crowd out the rest.
        self._weight = 1 / max(1.0, days.std(axis=0).mean())
        super().__init__(program, routing, days.max(axis=0))

    def _state(self) -> None:
        self._cap()
        slots = np.arange(self._days.shape[1])
        wanted = np.zeros_like(self._stated)
        wanted[self._days.argmax(axis=0), slots[:, None]] = True
        wanted[self._days.sum(axis=2).argmax(axis=0), slots] = True
        self._state_samples(wanted)

    def _state_samples(self, wanted: Array) -> bool:
        samples, slots = np.nonzero(wanted & ~self._stated)
        if len(samples):
            self._stated[samples, slots] = True
            rows = self._program.rows(everywhere(len(samples)), lower=0)
            demand = self._weight * self._days[samples, slots]
            self._program.add(rows[:, None], self._routing.share[slots], -demand)
            self._state_provision(rows, samples, slots)
        return len(samples) > 0

    def _state_provision(self, rows: Array, samples: Array, slots: Array) -> None:
        self._program.add(rows, self._routing.need[slots], self._weight)

    def _routed(self, share: Array) -> Array:
        return np.einsum("ntd,td->nt", self._days, share)

    def tighten(self, solution: Solution) -> bool:
        excess = self._routed(solution[self._routing.share]) - solution[self._routing.need]
        return self._state_samples((excess > self._tolerance) & _largest(excess, 2, axis=0))

    def least_need(self, share: Array, need: Array) -> Array:
        return self._routed(share).max(axis=0)


class WassersteinCover(SamplesCover):
    """The worst-case CVaR of the day's largest excess is at most zero:

        threshold + (radius × slope + mean(tail)) / ε ≤ 0
        tail[n] ≥ share[t] · day[n] - need[t] - threshold,  tail ≥ 0    for each sample n and slot t
        slope ≥ ‖share[t]‖₁                                            for each slot t

    Only about εN samples have a tail, each from one slot, so those rows are stated once they break.
    """

    def __init__(self, program: Program, routing: Routing, ball: WassersteinBall) -> None:
        self._ball = ball
        self._uncertain = routing.arrival >= routing.first_uncertain
        self._tail_size = ball.epsilon * len(ball.days)
        super().__init__(program, routing, ball.days)

    def _state(self) -> None:
        program, routing, ball = self._program, self._routing, self._ball
        threshold = self._variables(1, lower=-np.inf, upper=0)
        # Naming need + threshold keeps the threshold out of the samples' rows, and so the basis sparse.
        self._onset = self._variables(len(routing.need), lower=-np.inf)
        named = program.equations(everywhere(len(routing.need)))
        program.add(named, self._onset, -1)
        program.add(named, routing.need)
        program.add(named, threshold)
        slope = self._variables(1)
        self._tail = np.full(len(ball.days), ABSENT)
        self._later_tails = self._variables(1)
        risk = program.rows(everywhere(1), upper=0)
        program.add(risk, threshold)
        program.add(risk, slope, ball.radius / ball.epsilon)
        program.add(risk, self._later_tails, 1 / self._tail_size)
        # A service has one share for all its slots, which would repeat one row.
        distinct = np.append(True, np.diff(routing.share, axis=0).any(axis=1))
        steepest = program.rows(distinct & (ball.radius > 0), lower=0)
        program.add(steepest, slope)
        program.add(steepest[:, None], routing.share, -1.0 * self._uncertain)
        self._cap()
        # Mixing arrivals evens out their errors, so an optimum is nearer to equal shares than to no delay.
        mixed = self._days.sum(axis=2) / (routing.share != ABSENT).sum(axis=1)
        guess = mixed - np.quantile(mixed, 1 - ball.epsilon / 4, axis=0)
        self._state_samples(self._worst(guess, 1.2))

    def _cap(self) -> None:
        """Where power is paid for, stop at the highest sample plus the ball's widest margin."""
        margin = self._ball.radius / self._ball.epsilon * self._uncertain.shape[1]
        self._compare(self._program.rows(self._routing.capped, upper=margin), self._high)

    def _state_provision(self, rows: Array, samples: Array, slots: Array) -> None:
        self._state_tails(np.unique(samples[self._tail[samples] == ABSENT]))
        self._program.add(rows, self._onset[slots], self._weight)
        self._program.add(rows, self._tail[samples], self._weight)

    def _state_tails(self, samples: Array) -> None:
        """A solved row takes no new terms, so each batch of tails ends in a variable for later ones."""
        if not len(samples):
            return
        program = self._program
        total = program.equations(everywhere(1))
        program.add(total, self._later_tails, -1)
        made = self._variables(len(samples) + 1)
        program.add(total, made)
        self._tail[samples], self._later_tails = made[:-1], made[-1:]

    def _worst(self, excess: Array, tails: float) -> Array:
        """The worst slot of the worst samples, and the worst samples of each slot."""
        samples = _largest(excess.max(axis=1), int(tails * self._tail_size) + 1, axis=0)
        return (samples[:, None] & _largest(excess, 1, axis=1)) | _largest(excess, 2, axis=0)

    def tighten(self, solution: Solution) -> bool:
        excess = self._routed(solution[self._routing.share]) - solution[self._onset]
        excess -= solution[self._tail][:, None]
        return self._state_samples((excess > self._tolerance) & self._worst(excess, 1))

    def _risk(self, share: Array, largest_excess: Array) -> float:
        weights = np.clip(self._tail_size - np.arange(len(largest_excess)), 0, 1) / self._tail_size
        slope = (share * self._uncertain).sum(axis=1).max()
        return self._ball.radius * slope / self._ball.epsilon + weights @ np.sort(largest_excess)[::-1]

    def least_need(self, share: Array, need: Array) -> Array:
        if not share.any():
            return np.zeros_like(need)
        routed = self._routed(share)
        # The risk falls by as much as every slot's need rises, which undoes the solver's tolerance.
        need = np.maximum(need + self._risk(share, (routed - need).max(axis=1)), 0)
        for slot in np.flatnonzero(self._routing.capped):
            others = np.delete(routed - need, slot, axis=1).max(axis=1, initial=-np.inf)
            too_low = 0.0
            for _ in range(40):
                middle = (too_low + need[slot]) / 2
                if self._risk(share, np.maximum(others, routed[:, slot] - middle)) <= 1e-3 * self._tolerance:
                    need[slot] = middle
                else:
                    too_low = middle
        return np.where(need > self._tolerance * 1e-3, need, 0)


class Windows:
    """Covers an ellipsoid with a small linear program, for days of many slots. It has a `Cover`'s methods.

    The timetable is stated for *spans* of slots. A *window* is a run of earlier spans, of which a span takes
    the same share. What a window needs in each slot is known beforehand, and what a slot needs is at most the
    sum over its windows. So the cover is safe, and a little dearer than the best.
    """

    def __init__(self, program: Program, region: Ellipsoid, delay: int, need: Array) -> None:
        """`delay` is the most slots that work may wait."""
        self._program, self._center, self._need = program, region.center, need
        self._axes = np.diag(region.axes) if region.axes.ndim == 1 else region.axes
        slots = len(need)
        longest = max(1, min(slots // 24, delay // _LEAST_LAGS))
        self._size = size = max(size for size in range(1, longest + 1) if slots % size == 0)
        self._spreads = _spreads(size, min(delay, slots - 1))
        lags = np.arange(len(self._spreads))
        # With a window of no lag alone, work can run as it arrives, as the day's last must.
        edges = np.union1d(np.linspace(0, len(lags), _MOST_BANDS + 1).round().astype(int), 1)
        least, beyond = (edges[side, None] for side in np.triu_indices(len(edges), 1))
        self._holds = 1.0 * ((lags >= least) & (lags < beyond))  # window, lag
        self._source = np.arange(slots // size)[:, None] - lags  # span, lag
        self._variables = program.variables(self._source[:, least[:, 0]] >= 0)  # span, window
        self._by_slot = self._variables.repeat(size, axis=0)
        errors = self._by_lag(self._axes)
        variance = np.einsum(
            "wk,tkl,wl->tw", self._holds, errors @ errors.swapaxes(1, 2), self._holds, optimize=True
        )
        rows = program.equations(everywhere(slots))
        program.add(rows, need)
        needs = self._total(self._center) + np.sqrt(np.maximum(variance, 0))
        program.add(rows[:, None], self._by_slot, -np.maximum(needs, 0))

    def _by_lag(self, values: Array) -> Array:
        """Of values by arrival and any other axis, what each slot gets from all of the span at each lag."""
        slots, delays = len(values), self._spreads.shape[2]
        earlier = sliding_window_view(np.pad(values, ((delays - 1, 0), (0, 0))), delays, axis=0)[..., ::-1]
        return self._spreads.swapaxes(0, 1)[np.arange(slots) % self._size] @ earlier.swapaxes(1, 2)

    def _total(self, amounts: Array) -> Array:
        """Of amounts by arrival, what each slot gets from each window."""
        return self._by_lag(amounts[:, None])[..., 0] @ self._holds.T

    def allocate(self, may_wait: Array) -> Array:
        """Each span's shares sum to 1. Returns, by arrival, the variables for what is put off."""
        program = self._program
        rows = program.equations(everywhere(len(self._source)), 1)
        put_off = program.variables(may_wait[:: self._size])
        program.add(rows, put_off)
        program.add(
            rows[self._source][:, None],
            self._variables[..., None],
            self._holds * (self._source >= 0)[:, None],
        )
        return put_off.repeat(self._size)

    def shares(self, solution: Solution) -> Array:
        by_lag = solution[self._variables] @ self._holds * (self._source >= 0)
        return np.tensordot(by_lag, self._spreads, 1).reshape(len(self._center), -1)

    def least_need(self, share: Array, need: Array) -> Array:
        slot, delay = np.nonzero(share)
        routed = np.zeros((len(share), len(share)))
        routed[slot, slot - delay] = share[slot, delay]
        return np.maximum(routed @ self._center + np.linalg.norm(routed @ self._axes, axis=1), 0)

    def tighten(self, solution: Solution) -> bool:
        return False

    def carried(self, expected: Array) -> tuple[Array, Array]:
        return self._by_slot, self._total(expected)

    def settle(self, solution: Solution, share: Array, need: Array) -> bool:
        self._program.fix(self._variables, solution[self._variables])
        self._program.fix(self._need, need)
        return True


def cover(program: Program, routing: Routing, region: UncertaintySet) -> Cover:
    """State the rows that cover a set."""
    if isinstance(region, WassersteinBall):
        return WassersteinCover(program, routing, region)
    if isinstance(region, Box) or routing.share.shape[1] == 1:
        return Cover(program, routing, region.high)
    if isinstance(region, Ellipsoid):
        return EllipsoidCover(program, routing, region)
    return SamplesCover(program, routing, region.days)


def as_demand(region: UncertaintySet, known: Array, scale: float = 1.0) -> UncertaintySet:
    """The set times `scale`, with its first slots replaced by what is `known` and no slot below zero."""

    def adapt(values: Array) -> Array:
        values = np.array(values, float)
        values[..., : len(known)] = known
        return values * scale

    if isinstance(region, Box):
        center = None if region.center is None else adapt(region.center)
        return Box(adapt(region.low), np.maximum(adapt(region.high), 0), center)
    if isinstance(region, Samples):
        return Samples(np.maximum(adapt(region.days), 0))
    if isinstance(region, WassersteinBall):
        return WassersteinBall(np.maximum(adapt(region.days), 0), region.radius * scale, region.epsilon)
    positive = region.high > 0
    varies = positive & (np.arange(len(positive)) >= len(known))
    return Ellipsoid(adapt(region.center * positive), (region.axes.T * varies).T * scale)


def _largest(values: Array, count: int, axis: int) -> Array:
    """A mask of the `count` largest values along an axis."""
    count = min(count, values.shape[axis])
    mask = np.zeros(values.shape, bool)
    chosen = np.argpartition(-values, count - 1, axis).take(np.arange(count), axis)
    np.put_along_axis(mask, chosen, True, axis)
    return mask


def _spreads(size: int, longest: int) -> Array:
    """By lag, place in the span and delay: the shares with which a span runs all of an earlier one's work.

    They are even, unless some work would then run before it arrives or after it is due. Then each slot takes
    the one at its own place.
    """
    lag, place, delay = np.ogrid[: longest // size + 1, :size, : longest + 1]
    source = lag * size + place - delay  # the arrival's place in its span
    even = (lag * size >= size - 1) & ((lag + 1) * size - 1 <= longest)
    return np.where(even, ((source >= 0) & (source < size)) / size, source == place)
