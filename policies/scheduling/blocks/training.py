"""Fluid training work, shifted in space and time.

The worst day of a box, an ellipsoid or a list of samples scales with the shares, and pooling two sites'
shares never makes it worse. So the program only picks *when* each arrival runs, for all of a class's sites at
once, and divides each slot's GPUs among them; a site then takes the same fraction of every share in the slot.
This loses nothing, and the shares and cones do not grow with the fleet. A Wasserstein ball ties each site's
slots together, so there, as in a plan that may not shift, each site is a lane of its own.

Where days are joined, each class also has a `Backlog`: for earlier days' work, for what today puts off, and
for the look-ahead. A box's own day goes there too, as only its top matters. So it does on any day
whose `Start` asks for the oldest work first.
"""

from dataclasses import dataclass, field

import numpy as np

from dcenv import Array, Plan
from policies.scheduling.blocks import FULL_USE, Penalties, Use, Workload, fixed_split, ration
from policies.scheduling.blocks.caps import CappedGpus
from policies.scheduling.blocks.energy import EnergyBlock
from policies.scheduling.coverage import Cover, Routing, SamplesCover, Windows, as_demand, cover
from policies.scheduling.periods import Periods
from policies.scheduling.problem import Problem
from policies.scheduling.program import ABSENT, Program, Solution, everywhere
from policies.uncertainty.sets import Box, Ellipsoid, UncertaintySet, WassersteinBall, expected

_DUST_SHARE = _DUST_WORK = 1e-6
_DUST_GPUS = 1e-7
_UNSEEN_PRICE = 0.25
"""In mean tariffs, for each kW kept free for work of unknown size. Cheap power cannot fill that room."""
_RESERVE = 1e-5
"""Cones and samples are met only to a tolerance, and cleaning the shares must not cross a limit."""


@dataclass(eq=False)
class Lane:
    """A class's timetable at a group of sites: which share of each arrival runs when, on what GPUs."""

    work: int
    sites: Array
    need: Array  # slot: variables
    short: Array  # slot: variables, for the GPUs that are needed and cannot be had
    supply: Array  # slot: rows
    arrival: Array  # slot, delay
    expected: Array  # arrival slot: GPUs
    cover: Cover | Windows
    settled: Array = field(init=False)
    """The shares by slot and delay, once they are fixed."""


class Backlog:
    """Work of a known size as one queue, oldest first. It does not grow with the delay, as shares do.

    waiting[t] = waiting[t-1] + arrivals[t] - gpus[t], and no more may wait than is not yet due.
    `amounts` is in GPUs for one slot, by arrival, from `fleet.past` slots before the day on.
    """

    def __init__(
        self,
        program: Program,
        problem: Problem,
        work: int,
        gpus: Array,
        amounts: Array,
        end: float,
        penalty: float,
    ) -> None:
        self._program, self._problem, self.work, self.gpus = program, problem, work, gpus
        self._delay, self._amounts, self._end = int(problem.fleet.max_delay[work]), amounts, end
        self._now = problem.fleet.past + problem.start.slot + problem.width.cumsum() - 1
        self._total = np.append(0, amounts.cumsum())
        come = self._total[self._now + 1]
        self._most = come - self._total[np.maximum(self._now + 1 - self._delay, 0)]
        slots = everywhere(problem.slots)
        self.waiting = program.variables(slots, upper=np.append(self._most[:-1], min(self._most[-1], end)))
        self.short = program.variables(slots, cost=penalty * problem.urgency)
        self._rows = program.equations(slots, np.diff(come, prepend=0))
        program.joint_rows += [self._rows] * (len(gpus) > 1)
        for variables, factor in ((self.waiting, 1), (self.short, problem.width), (gpus, problem.width)):
            program.add(self._rows, variables, factor)
        program.add(self._rows[1:], self.waiting[:-1], -1)

    def charge_unseen(self, price: Array) -> None:
        """Charge, by slot of the day, for the share of an arrival that does not wait at all."""
        program, problem = self._program, self._problem
        arrived, price = self._amounts[self._now], price[self._now - problem.fleet.past] * problem.width
        rows = program.rows((arrived > _DUST_WORK) & (price > 0), lower=arrived)
        program.add(rows, self.waiting)
        program.add(rows, program.variables(rows != ABSENT, cost=price / np.maximum(arrived, _DUST_WORK)))

    def take(self, shares: Array, amounts: Array) -> None:
        """At midnight, add these shares of the day's arrivals. Each keeps its deadline."""
        program, problem = self._program, self._problem
        later = slice(problem.today, None)
        program.add(self._rows[problem.today], shares, -amounts)
        program.upper[self.waiting[later]] = np.inf
        program.upper[self.waiting[-1]] = self._end
        rows = program.rows(everywhere(problem.slots - problem.today), upper=self._most[later])
        due = problem.fleet.past + np.arange(len(shares)) + self._delay
        program.add(rows, self.waiting[later])
        program.add(rows[:, None], shares, -amounts * (due > self._now[later, None]))

    def timetable(self, solution: Solution, arrivals: Array) -> Array:
        """The part of each of these arrivals that runs in each of today's slots."""
        problem = self._problem
        now = problem.fleet.past + np.arange(problem.fleet.slots)[problem.ahead]
        run = problem.by_slot(solution[self.gpus].sum(axis=0) + solution[self.short]).cumsum()
        before, amounts = self._total[arrivals, None], self._amounts[arrivals, None]
        # An arrival of nothing still needs its turn, for the work that may come after all.
        done = np.where(
            amounts > _DUST_WORK, (run - before) / np.maximum(amounts, _DUST_WORK), run >= before - _DUST_WORK
        )
        done = np.where(done < _DUST_SHARE, 0, np.where(done > 1 - _DUST_SHARE, 1, done))
        done = np.where(now >= arrivals[:, None] + self._delay, 1, done) * (now >= arrivals[:, None])
        if problem.slots == problem.today and not self._end:
            done[:, -1] = 1
        return np.diff(np.maximum.accumulate(done, axis=1), prepend=0)


class TrainingBlock(Workload):
    """Its term of the bill is for running work away from its data."""

    decisions = ("gpus",)

    def __init__(self, problem: Problem, energy: EnergyBlock) -> None:
        self._problem, self._energy, self._use, fleet = problem, energy, _use(problem), problem.fleet
        self._site_gpus = problem.training_gpus.max(axis=1)
        self._queues = queues = problem.state is not None or problem.start.oldest_first
        self._fluid, self._curved = ~fleet.whole, ~fleet.whole & (fleet.least_power_cap < 1)
        self._queued = self._fluid & np.array(
            [queues and problem.shift and isinstance(one, Box) for one in problem.training], bool
        )
        transfer = fleet.transfer_price * (fleet.slot_hours / energy.unit)
        self._transfer_cost = transfer[..., None] * problem.width * self._use.likely
        self.dearest_kw = (transfer / fleet.training_kw).max(initial=0)

    def state(self, program: Program, penalties: Penalties) -> None:
        self._program, self._penalty = program, penalties.gpu
        self._put_off: dict[int, Array] = {}
        self._state_gpus(penalties)
        self.backlogs = [
            self._state_backlog(work) for work in np.flatnonzero(self._fluid * self._queues).tolist()
        ]
        self._state_stranded()
        self._lanes = [
            lane
            for work in np.flatnonzero(self._fluid & ~self._queued).tolist()
            for lane in self._state_class(work)
        ]

    def _state_gpus(self, penalties: Penalties) -> None:
        """Σ gpus over classes ≤ the site's pool, and each draws its class's power.

        Work is in GPUs at full speed. Where a class has a curve, capped GPUs do it.
        """
        program, problem, fleet = self._program, self._problem, self._problem.fleet
        usable = (fleet.class_allowed & self._fluid & (self._site_gpus > 0)[:, None])[..., None]
        wanted = [usable & ~self._queued[:, None] & problem.is_today]
        if self._queues:
            stranded = np.any(problem.state.queued, axis=2, keepdims=True) if problem.state else False
            wanted += [usable & everywhere(problem.slots), usable & stranded & everywhere(problem.slots)]
        self._gpus = [program.variables(where, cost=self._transfer_cost) for where in wanted]
        """For the shares, for the backlogs, and for work that waits at a site."""
        used, curved = np.any(wanted, axis=0), self._curved[:, None]
        has_jobs = (fleet.class_allowed & fleet.whole).any(axis=1, keepdims=True)
        self.pool = program.rows(used.any(axis=1) | has_jobs, upper=problem.training_gpus)
        """The rows that keep each site's classes within its GPUs."""
        self._uncapped = [np.where(curved, ABSENT, gpus) for gpus in self._gpus]
        for gpus in self._uncapped:
            program.add(self.pool[:, None], gpus)
            self._energy.draw(gpus, problem.training_kw(np.ones(1)), self._use)
        self._caps = None
        if curved.any():
            self._caps = caps = CappedGpus(
                program, problem, self._energy, penalties, used & curved, Periods(problem)
            )
            program.add(self.pool[:, None, None], caps.gpus)
            self._energy.draw(caps.gpus, caps.kw, Use(*(np.expand_dims(one, -2) for one in self._use)))
            done = program.equations(used & curved)
            program.add(done[:, :, None], caps.gpus, -caps.speed)
            for gpus in self._gpus:
                program.add(done, gpus)

    def _state_backlog(self, work: int) -> Backlog:
        problem, state, today = self._problem, self._problem.state, np.zeros(self._problem.fleet.slots)
        if self._queued[work]:
            today = as_demand(problem.training[work], problem.start.backlog[work, : problem.start.slot]).high
        earlier = state.arrived[work] * state.unreleased[work] if state else np.zeros(problem.fleet.past)
        amounts = np.concatenate([earlier, today, problem.later.training[work]])
        hours, gpus = problem.fleet.slot_hours, self._gpus[1][:, work]
        prices = problem.later.end_prices
        end = problem.later.end_backlog[work] / hours if prices is None else np.inf
        backlog = Backlog(self._program, problem, work, gpus, amounts / hours, end, self._penalty[work])
        if prices is not None:
            self._program.charge(backlog.waiting[-1:], prices[0][work] * hours / self._energy.unit)
        if self._queued[work] and not state and (price := self._unseen_price(work)) is not None:
            backlog.charge_unseen(price)
        return backlog

    def _unseen_price(self, work: int) -> Array | None:
        """By slot of the day, for running all of an arrival before its size is known."""
        fleet, likely = self._problem.fleet, self._problem.likely
        if likely is None or likely.unseen_margin is None:
            return None
        return _UNSEEN_PRICE * likely.unseen_margin[work] / fleet.slot_hours * fleet.training_kw[work]

    def _state_stranded(self) -> None:
        """Work that was sent to a site and found no GPUs there cannot move again."""
        problem, fleet = self._problem, self._problem.fleet
        queued = problem.state.queued if problem.state else np.zeros((0, 0, 0))
        for site, work in np.argwhere(queued.any(axis=2)).tolist():
            now = fleet.past + problem.start.slot
            amounts = np.zeros(now + problem.width.sum())
            amounts[now - np.arange(fleet.delays)] = queued[site, work] / fleet.slot_hours
            Backlog(
                self._program, problem, work, self._gpus[2][[site], work], amounts, 0.0, self._penalty[work]
            )

    def _state_class(self, work: int) -> list[Lane]:
        """Each arrival's shares sum to 1 over its sites and delays, and GPUs cover what they route."""
        program, problem, fleet = self._program, self._problem, self._problem.fleet
        first, delay = problem.start.slot, int(fleet.max_delay[work]) * problem.shift
        longest = min(delay, fleet.slots - 1)
        backlog = _due(problem.start.backlog[work], first, longest)
        region = as_demand(problem.training[work], backlog, 1 / fleet.slot_hours)
        arrives = np.concatenate([backlog > 0, everywhere(problem.today)])
        arrival = np.arange(first, fleet.slots)[:, None] - np.arange(longest + 1)
        possible = (arrival >= 0) & arrives[arrival]
        arrival = np.maximum(arrival, 0)
        may_wait = arrives & (np.arange(fleet.slots) + delay >= fleet.slots) & (problem.slots > problem.today)
        split = fixed_split(self._site_gpus, fleet.class_allowed[:, work])
        if problem.windowed[work] and isinstance(region, Ellipsoid):
            sites = np.flatnonzero(split)
            need, short, supply = self._state_supply(work, sites)
            windows = Windows(program, region, delay, need)
            self._hand_over(work, windows.allocate(may_wait), region)
            return [Lane(work, sites, need, short, supply, arrival, expected(region), windows)]
        allocated, put_off = program.equations(arrives, 1), program.variables(may_wait)
        program.add(allocated, put_off)
        self._hand_over(work, put_off, region)
        apart = isinstance(region, WassersteinBall) or not problem.shift
        program.joint_rows += [allocated] * apart
        lanes = []
        for sites in np.flatnonzero(split)[:, None] if apart else [np.flatnonzero(split)]:
            share = program.variables(possible)
            program.add(allocated[arrival], share)
            if (price := self._unseen_price(work)) is not None:
                program.charge(share[:, 0], price[first:])
            if not problem.shift:
                program.upper[share[possible]] = split[sites[0]]
            need, short, supply = self._state_supply(work, sites)
            capped = self._energy.may_burn[sites, : problem.today].any(axis=0)
            capped |= problem.has_rules and not isinstance(region, WassersteinBall)  # whose cap costs money
            covered = cover(program, Routing(share, arrival, need, first, capped), region)
            lanes.append(Lane(work, sites, need, short, supply, arrival, expected(region), covered))
        return lanes

    def _hand_over(self, work: int, put_off: Array, region: UncertaintySet) -> None:
        """What is put off past midnight joins the backlog, at the top of its set."""
        if self._problem.slots > self._problem.today:
            self._put_off[work] = put_off
            backlog = next(one for one in self.backlogs if one.work == work)
            backlog.take(put_off, np.maximum(region.high, 0))

    def _state_supply(self, work: int, sites: Array) -> tuple[Array, Array, Array]:
        """need = the sites' GPUs + those that are short. Returns the need, the shortfall and the rows."""
        program, problem, today = self._program, self._problem, everywhere(self._problem.today)
        need = program.variables(today)
        short = program.variables(today, cost=self._penalty[work])
        supply = program.equations(today)
        program.joint_rows += [supply] * (len(sites) > 1)
        program.add(supply, self._gpus[0][sites, work, : problem.today])
        program.add(supply, short)
        program.add(supply, need, -1)
        return need, short, supply

    @property
    def timetable(self) -> Array | None:
        """The variables that say when work runs. None unless every set is a box."""
        if not all(isinstance(one, Box) for one in self._problem.training):
            return None
        parts = [lane.cover.carried(lane.expected)[0] for lane in self._lanes] + [
            one.waiting for one in self.backlogs
        ]
        return np.concatenate([np.empty(0, int), *(part[part != ABSENT] for part in parts)])

    @property
    def approximate(self) -> bool:
        """True while cones or samples are in the program, which are met only to a tolerance."""
        return bool(self._program.cones) or any(isinstance(one.cover, SamplesCover) for one in self._lanes)

    def variables(self, decision: str) -> list[Array]:
        return [*self._uncapped, *(np.moveaxis(self._caps.gpus, 2, 0) if self._caps else ())]

    def separate(self, solution: Solution) -> bool:
        return self._caps is not None and self._caps.separate(solution)

    def tighten(self, solution: Solution) -> bool:
        return sum(lane.cover.tighten(solution) for lane in self._lanes) > 0

    def covers(self, solution: Solution) -> bool:
        return not self.shortfall(solution)

    def ration(self) -> None:
        for lane in self._lanes:
            variables, work = lane.cover.carried(lane.expected)
            ration(self._program, lane.short, 0, (lane.need, 1), (variables.T, -work.T))
        problem = self._problem
        for backlog in self.backlogs:
            region = problem.training[backlog.work]
            margin = np.maximum(region.high - expected(region), 0) / problem.fleet.slot_hours
            ration(self._program, backlog.short, problem.along(margin, 0 * problem.later.month))

    def after_rounding(self, relaxed: Solution) -> None:
        if self.approximate:
            self._reserve(relaxed, _RESERVE)

    def _reserve(self, solution: Solution, part: float) -> None:
        """Ask for a part more GPUs than the solution needs, as room for `settle` to clean the shares in."""
        most = np.zeros(len(self._problem.training))
        for lane in self._lanes:
            most[lane.work] = max(most[lane.work], solution[lane.need].max())
        for lane in self._lanes:
            extra = part * most[lane.work]
            self._program.row_lower[lane.supply] = self._program.row_upper[lane.supply] = extra

    def settle(self, solution: Solution) -> bool:
        """Fix the shares, rid of dust, and exactly the GPUs that they need. True if that changed them."""
        fleet = self._problem.fleet
        shares = [lane.cover.shares(solution) for lane in self._lanes]
        total = np.zeros((len(fleet.classes), fleet.slots))
        for lane, share in zip(self._lanes, shares, strict=True):
            share[share < _DUST_SHARE * self._problem.shift] = 0
            total[lane.work] += np.bincount(lane.arrival.ravel(), share.ravel(), fleet.slots)
        program, changed = self._program, False
        for work, variables in self._put_off.items():
            later = solution[variables] * (solution[variables] >= _DUST_SHARE)
            total[work] += later
            program.fix(variables, np.divide(later, total[work], out=later, where=later > 0))
        for lane, share in zip(self._lanes, shares, strict=True):
            np.divide(share, total[lane.work][lane.arrival], out=share, where=share > 0)
            lane.settled, need = share, lane.cover.least_need(share, solution[lane.need])
            if self._problem.has_rules:
                # A rule may count on GPUs that the solution has beyond that. Nothing else is worth this cost.
                most = np.maximum(solution[lane.need] + program.row_lower[lane.supply] - need, 0)
                surplus = program.variables(most > 0, upper=most, cost=self._penalty[lane.work] / 10)
                program.add(lane.supply, surplus, -1)
            changed |= lane.cover.settle(solution, share, need)
        program.cones.clear()
        self._reserve(solution, 0)
        return self.separate(solution) or changed

    def shortfall(self, solution: Solution) -> float:
        short = [(lane.work, solution[lane.short]) for lane in self._lanes]
        short += [(one.work, solution[one.short[: self._problem.today]]) for one in self.backlogs]
        return float(sum(self._penalty[work] * gpus[gpus > 1e-6].sum() for work, gpus in short))

    def _work(self, solution: Solution) -> Array:
        """By site, class and slot, in GPUs at full speed."""
        return np.sum([_without_dust(solution[gpus]) for gpus in self._gpus], axis=0)

    def planned(self, solution: Solution) -> tuple[Array, Array]:
        """By site, class and slot, the GPUs and their power caps."""
        gpus = self._work(solution)
        if self._caps is None:
            return gpus, np.ones_like(gpus)
        capped, power_cap, _ = self._caps.totals(solution)
        return np.where(self._curved[:, None], capped, gpus), power_cap

    def gpu_kw(self, solution: Solution) -> tuple[Array, Array]:
        fleet, (gpus, power_cap) = self._problem.fleet, self.planned(solution)
        declared, likely = (
            np.einsum("dct,c->dt", busy * power_cap, fleet.training_kw)
            - fleet.idle_gpu_kw[:, None] * busy.sum(axis=1)
            for busy in (gpus, gpus * self._use.likely)
        )
        return declared, likely

    def charges(self, solution: Solution) -> float:
        problem, bill = self._problem, float((self._transfer_cost * self._work(solution)).sum())
        for backlog in self.backlogs if problem.later.end_prices else ():
            bill += float(self._program.cost[backlog.waiting[-1]] * solution[backlog.waiting[-1]])
        return bill

    def steering(self, solution: Solution) -> float:
        return self._caps.steering(solution) if self._caps else 0.0

    def write(self, solution: Solution, plan: Plan) -> None:
        problem = self._problem
        problem.write_training(plan, self._fluid, *self.planned(solution))
        for lane in self._lanes:
            parts = _parts(solution[self._gpus[0][lane.sites, lane.work, : problem.today]])
            slot, delay = np.nonzero(lane.settled)
            shares = lane.settled[slot, delay] * parts[:, slot]
            plan.share[lane.sites[:, None], lane.work, lane.arrival[slot, delay], delay] = shares
        for backlog in self.backlogs:
            self._write_backlog(solution, backlog, plan)

    def _write_backlog(self, solution: Solution, backlog: Backlog, plan: Plan) -> None:
        problem, fleet, work = self._problem, self._problem.fleet, backlog.work
        first = problem.start.slot
        today = np.append(problem.start.backlog[work, :first] > 0, np.ones(fleet.slots - first))
        today = today * self._queued[work]
        left = np.append(problem.state.unreleased[work] if problem.state else np.zeros(fleet.past), today)
        timetable = backlog.timetable(solution, arrivals := np.flatnonzero(left))
        row, slot = np.nonzero(timetable)
        sites = np.flatnonzero(fixed_split(self._site_gpus, fleet.class_allowed[:, work]))
        parts = problem.by_slot(_parts(solution[backlog.gpus[sites, : problem.today]]))
        shares = (left[arrivals[row]] * timetable[row, slot]) * parts[:, slot]
        arrival, slot = arrivals[row] - fleet.past, slot + first
        delay = slot - arrival
        own, earlier = ((delay <= fleet.max_delay[work]) & which for which in (arrival >= 0, arrival < 0))
        plan.share[sites[:, None], work, arrival[own], delay[own]] = shares[:, own]
        if earlier.any():
            release = np.zeros_like(plan.share) if plan.backlog_release is None else plan.backlog_release
            release[sites[:, None], work, slot[earlier], delay[earlier]] = shares[:, earlier]
            plan.backlog_release = release


def _use(problem: Problem) -> Use:
    """By class and slot. The margin of any set but a box belongs to its whole day."""
    if problem.likely is None:
        return FULL_USE
    by_slot = np.array([isinstance(one, Box) for one in problem.training], bool)[:, None]
    days = problem.likely.training, problem.bands["training"][1]
    work, most = (np.where(by_slot, one, one.sum(axis=1, keepdims=True)) for one in days)
    return Use(problem.repeated(np.divide(work, most, out=np.ones_like(most), where=most > work)), np.ones(1))


def _without_dust(gpus: Array) -> Array:
    return np.where(gpus < _DUST_GPUS, 0, gpus)


def _parts(gpus: Array) -> Array:
    """Each site's part of each slot's work."""
    running = _without_dust(gpus)
    # Work that no GPU is planned for still needs a home: the site that is busiest with its class.
    running[running.sum(axis=1).argmax(), ~running.any(axis=0)] = 1
    return running / running.sum(axis=0)


def _due(backlog: Array, slot: int, max_delay: int) -> Array:
    """The backlog by arrival slot, with overdue work moved to the arrival that must run now."""
    due = np.array(backlog[:slot], float)
    oldest = max(slot - max_delay, 0)
    due[oldest : oldest + 1] += due[:oldest].sum()
    due[:oldest] = 0
    return due
