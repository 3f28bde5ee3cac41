"""Whole jobs, as the GPUs that they are expected to hold. Arrays are by site, class and slot.

    held  = placed + new = running + paused
    new[t] = staying × new[t-1] + starts[t] + moves[t] + the work that was lost in t-1

`placed` is what is left of the jobs that have a site already. `new` is of two kinds, which end at two rates.
Work that is lost to caps, pauses and restarts makes jobs hold their GPUs for longer, and uses up their
allowance. The program finds the likely course, and `quotas.py` then adds room around it.
"""

import numpy as np
from numpy.typing import ArrayLike

from dcenv import Array, Plan
from policies.scheduling.blocks import FULL_USE, Penalties, Use, Workload, fixed_split
from policies.scheduling.blocks.caps import CappedGpus
from policies.scheduling.blocks.energy import EnergyBlock
from policies.scheduling.blocks.training import TrainingBlock
from policies.scheduling.job_outlook import JobOutlook
from policies.scheduling.problem import Problem
from policies.scheduling.program import ABSENT, Program, Solution, everywhere
from policies.scheduling.quotas import Course, quotas

_STOPPING = 10.0
"""Stopping a job that cannot pause costs so many shortfalls: more than any margin, and less than demand."""
_WAITING, _BORROWING = 0.05, 0.1
"""In GPU-hours of energy: for an hour in the queue, and for each hour that kept allowance stays spent."""
_LASTING_HOURS = 24.0
"""For how long past the last slot a cheaper site counts. By then other jobs would have taken its GPUs."""
_USUAL_DAYS = 7


class JobsBlock(Workload):
    """Its terms of the bill are restarts, lateness, and running work away from its data."""

    decisions = ("gpus",)

    def __init__(
        self, problem: Problem, outlook: JobOutlook, energy: EnergyBlock, training: TrainingBlock
    ) -> None:
        self._problem, self._outlook, self._energy, self._training = problem, outlook, energy, training
        fleet = problem.fleet
        self._where = (fleet.class_allowed & fleet.whole)[..., None] & everywhere(problem.slots)
        self._hours = problem.width * fleet.slot_hours
        self._pauses, self._moves = (np.isfinite(one)[:, None] for one in (fleet.restart_s, fleet.move_s))
        self._restart_hours, self._move_hours = (
            np.nan_to_num(one, posinf=0)[:, None] / 3600 for one in (fleet.restart_s, fleet.move_s)
        )
        self._life_hours = outlook.habits.life_s / 3600
        self._priced: list[tuple[Array, ArrayLike]] = []
        self._price_later_work()

    def _price_later_work(self) -> None:
        """By class and kind, what a GPU that is still held after the last slot will go on to cost."""
        problem, fleet, past = self._problem, self._problem.fleet, self._problem.briefing.history
        week = slice(-_USUAL_DAYS, None)
        days = [
            *past.price[week] + fleet.carbon_price[:, None] * past.carbon[week],
            problem.briefing.energy_cost,
        ]
        kwh = np.maximum(np.mean(days, axis=(0, 2)), 0) * problem.facilities.overhead.mean(axis=1)
        hour = kwh[:, None] * (fleet.training_kw - fleet.idle_gpu_kw[:, None]) + fleet.transfer_price
        hour /= self._energy.unit
        self._hour_cost = (hour * fleet.class_allowed).sum(axis=0) / fleet.class_allowed.sum(axis=0)
        left_hours = fleet.slot_hours / np.expm1(fleet.slot_hours / self._life_hours)
        dearer = (hour - self._hour_cost)[..., None] * np.minimum(left_hours, _LASTING_HOURS)
        self._later_cost = self._hour_cost[:, None] * left_hours + dearer  # by site too

    def _variables(self, where: Array, cost: ArrayLike, **bounds: ArrayLike) -> Array:
        variables = self._program.variables(where, cost=cost, **bounds)
        self._priced.append((variables, cost))
        return variables

    def state(self, program: Program, penalties: Penalties) -> None:
        problem, fleet = self._problem, self._problem.fleet
        self._program, self._penalties = program, penalties
        mild = penalties.mild_kw * fleet.training_kw * problem.facilities.overhead.max() / fleet.slot_hours
        self._late_cost = np.maximum(fleet.settlement.late_gpu_hour / self._energy.unit, mild)[:, None]
        self._state_running()
        self._state_pauses()
        self._state_moves()
        self._state_queue()
        self._state_new()
        self._state_allowance()
        self._state_room()

    def _state_running(self) -> None:
        program, problem = self._program, self._problem
        self.caps = caps = CappedGpus(program, problem, self._energy, self._penalties, self._where)
        transfer = (
            problem.fleet.transfer_price[..., None, None] * caps.speed * self._hours / self._energy.unit
        )
        program.charge(caps.gpus, transfer)
        self._priced.append((caps.gpus, transfer))
        program.add(self._training.pool[:, None, None], caps.gpus)
        self._energy.draw(caps.gpus, caps.kw, FULL_USE)

    def _state_pauses(self) -> None:
        """pauses[t] ≥ paused[t] - paused[t-1]. Each is charged for its restart at once."""
        program, problem, fleet = self._program, self._problem, self._problem.fleet
        self._stop_cost = _STOPPING * self._penalties.gpu[:, None] * problem.urgency * ~self._pauses
        unwanted = self._late_cost * self._hours * (not problem.shift)
        self._paused = program.variables(self._where, cost=self._stop_cost + unwanted)
        # Under quotas that are fixed ahead, a job that can move finds room elsewhere.
        hours = np.where(
            self._moves & (not problem.start.slot_by_slot), self._move_hours, self._restart_hours
        )
        cost = hours * fleet.restart_price[:, None] / self._energy.unit
        self._newly_paused = self._variables(self._where & self._pauses, cost)
        before = np.zeros(self._where.shape)
        before[..., 0] = self._outlook.paused
        rows = program.rows(self._newly_paused != ABSENT, upper=before)
        program.add(rows, self._paused)
        program.add(rows[..., 1:], self._paused[..., :-1], -1)
        program.add(rows, self._newly_paused, -1)

    def _state_moves(self) -> None:
        """As many GPUs come to some sites as leave the others."""
        program, problem = self._program, self._problem
        where = self._where & self._moves & (self._where.sum(axis=0) > 1)
        price = problem.fleet.restart_price / self._energy.unit + _WAITING * self._hour_cost
        unwanted = self._late_cost * _LASTING_HOURS * (not problem.shift)
        self._coming = self._variables(where, self._move_hours * price[:, None] + unwanted + 1e-4)
        self._leaving = program.variables(where)
        rows = program.equations(where.any(axis=0))
        program.joint_rows.append(rows)
        program.add(rows, self._coming)
        program.add(rows, self._leaving, -1)

    def _state_queue(self) -> None:
        """waiting[t] = waiting[t-1] + arrivals[t] - starts[t]. Beyond `may_wait`, it is overdue."""
        program, problem, outlook, fleet = self._program, self._problem, self._outlook, self._problem.fleet
        whole, last = self._where.any(axis=0), np.arange(problem.slots) == problem.slots - 1
        left_cost = (self._later_cost.max(axis=0) * outlook.habits.mix).sum(axis=1)
        left_cost = (left_cost + self._hour_cost * fleet.slot_hours)[:, None] * last
        # Under quotas that are fixed ahead, jobs take any room that there is. Only a limit holds them back.
        patience = _WAITING * self._hour_cost[:, None] if problem.start.slot_by_slot else self._late_cost / 2
        self._waiting = [
            self._variables(whole, patience * self._hours + left_cost, upper=outlook.may_wait),
            self._variables(whole, self._late_cost * self._hours + left_cost),
        ]
        self._starts = [self._variables(self._where, self._late_cost * _LASTING_HOURS * (not problem.shift))]
        if not problem.shift:
            gpus = problem.training_gpus.max(axis=1)
            split = np.transpose([fixed_split(gpus, allowed) for allowed in fleet.class_allowed.T])
            self._starts.append(program.variables(self._where, upper=split[..., None] * outlook.arrivals))
        rows = program.equations(whole, outlook.arrivals)
        program.joint_rows.append(rows)
        for variables in (*self._starts, *self._waiting):
            program.add(rows, variables)
        for waiting in self._waiting:
            program.add(rows[:, 1:], waiting[:, :-1], -1)

    def _add_held(self, rows: Array, factor: ArrayLike, slots: slice = slice(None)) -> None:
        factor = np.broadcast_to(factor, rows.shape)
        self._program.add(rows[:, :, None], self.caps.gpus[..., slots], factor[:, :, None])
        self._program.add(rows, self._paused[..., slots], factor)

    def _lost(self) -> list[tuple[Array, Array]]:
        """Variables, and the GPU-hours of work that each of their GPUs loses."""
        slower = (1 - self.caps.speed) * self._hours
        return [
            *((self.caps.gpus[:, :, point], slower[:, point]) for point in range(slower.shape[1] - 1)),
            (self._paused, self._hours + 0 * self._restart_hours),
            (self._newly_paused, self._restart_hours + 0 * self._hours),
            (self._coming, self._move_hours + 0 * self._hours),
        ]

    def _state_new(self) -> None:
        """Its arrays have the kind after the class."""
        program, problem, outlook = self._program, self._problem, self._outlook
        where, mix = self._where[:, :, None] & everywhere(2, 1), outlook.habits.mix[..., None]
        last = np.arange(problem.slots) == problem.slots - 1
        # Jobs that have a site already can leave it too, which takes this below zero.
        least = (
            -(outlook.placed[:, :, None, :1] + 1)
            / (self._hours[0] / self._hours.sum())
            * self._moves[:, None]
        )
        self._new = self._variables(where, self._later_cost[..., None] * last, lower=least)
        rows = program.equations(where)
        program.add(rows, self._new)
        program.add(rows[..., 1:], self._new[..., :-1], -outlook.staying[..., 1:])
        for starts in self._starts:
            program.add(rows, starts[:, :, None], -mix)
        # Running jobs belong to the kinds by their work, and not by their starts.
        kinds = mix * self._life_hours[..., None]
        kinds /= kinds.sum(axis=1, keepdims=True)
        program.add(rows, self._coming[:, :, None], -kinds)
        program.add(rows, self._leaving[:, :, None], kinds)
        longer = kinds * -np.expm1(-problem.fleet.slot_hours / self._life_hours[..., None])
        for variables, hours in self._lost():
            more = longer * hours[:, None, :-1] / problem.fleet.slot_hours
            program.add(rows[..., 1:], variables[:, :, None, :-1], -more)
            program.charge(variables[..., -1], self._hour_cost * hours[:, -1])
        held = program.equations(self._where, outlook.placed)
        self._add_held(held, 1.0)
        program.add(held[:, :, None], self._new, -1)

    def _state_allowance(self) -> None:
        """credit[t] ≤ credit[t-1] + what the held GPUs earn - the work that they lose + what is late.

        A job that loses the share slowdown / (1 + slowdown) of its time keeps the allowance that it has.
        """
        program, outlook, fleet = self._program, self._outlook, self._problem.fleet
        where = self._where & (self._pauses | (fleet.least_power_cap < 1)[:, None])
        slowdown = fleet.max_slowdown[:, None]
        spare, kept = (one[..., None] / 3600 / (1 + slowdown) for one in (outlook.spare_s, outlook.kept_s))
        earned, opening = self._hours * slowdown / (1 + slowdown), np.zeros(where.shape)
        opening[..., :1] = np.minimum(spare, 0) * outlook.placed[..., :1]
        # Jobs that are behind already make that up at full speed, and are not charged for it.
        behind = -opening[..., :1] - (earned * outlook.placed).cumsum(axis=2)
        hour_cost = _BORROWING * self._hour_cost[:, None] * self._hours
        borrowed = self._variables(where, hour_cost, upper=np.maximum(kept * outlook.placed, behind))
        credit = program.variables(where, upper=kept * outlook.load)
        rows = program.rows(where, upper=opening)
        for variables, sign in ((credit, 1), (borrowed, -1)):
            program.add(rows, variables, sign)
            program.add(rows[..., 1:], variables[..., :-1], -sign)
        # The same variable must not be added to a row with signs that cancel to a rounding error.
        self._add_held(rows, -earned - np.maximum(spare, 0))
        self._add_held(rows[..., 1:], np.maximum(spare, 0), slice(-1))
        for variables, hours in self._lost():
            program.add(rows, variables, hours)
        program.add(rows, self._variables(where, self._late_cost), -1)

    def _state_room(self) -> None:
        """Keep power for jobs that cannot pause to outlast what is expected. Rules see a whole margin."""
        program, problem, outlook, fleet = self._program, self._problem, self._outlook, self._problem.fleet
        wanted = outlook.lingering * ~self._pauses * np.isfinite(fleet.firm_kw)[:, None, None]
        if problem.has_rules:
            margin = np.maximum(
                outlook.margin / np.maximum(self._where.sum(axis=0), 1), outlook.gang[:, None]
            )
            wanted = np.maximum(outlook.lingering, margin)
        worth = self._late_cost * self._hours / 4
        self._room = self._variables(self._where & (wanted > 0), -worth, upper=wanted)
        program.add(self._training.pool[:, None], self._room, float(problem.has_rules))
        least_kw = self.caps.kw[:, :, -1 if problem.has_rules else 0]
        self._room_kw = np.maximum(least_kw, 0)
        self._energy.draw(self._room, self._room_kw, Use(np.zeros(1), np.ones(1)))

    def variables(self, decision: str) -> list[Array]:
        return [*np.moveaxis(self.caps.gpus, 2, 0), self._room]

    def separate(self, solution: Solution) -> bool:
        return self.caps.separate(solution)

    def settle(self, solution: Solution) -> bool:
        return self.separate(solution)

    def covers(self, solution: Solution) -> bool:
        return not self.shortfall(solution)

    def shortfall(self, solution: Solution) -> float:
        stopped = solution[self._paused]
        return float((self._stop_cost * stopped)[(stopped > 1e-6) & self._problem.is_today].sum())

    def open_quotas(self, solution: Solution) -> None:
        """Turn a settled solution into quotas, with the GPUs and the power that it leaves."""
        problem, room = self._problem, np.maximum(solution[self._room], 0)
        self._running, self._power_cap, _ = self.caps.totals(solution)
        if problem.has_rules:  # They were kept by the program's own room.
            self._quota = self._running + room
            return
        course = Course(
            running=self._running,
            power_cap=self._power_cap,
            paused=solution[self._paused],
            starts=np.sum([solution[one] for one in self._starts], axis=0),
            coming=solution[self._coming],
            leaving=solution[self._leaving],
            new=solution[self._new].sum(axis=2),
            waiting=np.sum([solution[one] for one in self._waiting], axis=0),
            gpus=problem.training_gpus - self._training.planned(solution)[0].sum(axis=1),
            spare_kw=self._energy.spare_gpu_kw(solution) + (room * self._room_kw).sum(axis=1),
            unbilled_kw=self._energy.unbilled_gpu_kw(solution) + (room * self._room_kw).sum(axis=1),
        )
        self._quota = quotas(problem, self._outlook, course)

    def gpu_kw(self, solution: Solution) -> tuple[Array, Array]:
        kw = self._problem.training_kw(self._power_cap)
        return (self._quota * kw).sum(axis=1), (self._running * kw).sum(axis=1)

    def charges(self, solution: Solution) -> float:
        return float(sum((solution[variables] * np.asarray(cost)).sum() for variables, cost in self._priced))

    def write(self, solution: Solution, plan: Plan) -> None:
        self._problem.write_training(plan, self._problem.fleet.whole, self._quota, self._power_cap)
