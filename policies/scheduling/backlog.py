"""Training work of a known size as one queue, oldest first. It does not grow with the delay, as shares do."""

import numpy as np

from dcenv import Array
from policies.scheduling.problem import Problem
from policies.scheduling.program import ABSENT, Program, Solution, everywhere

_DUST = 1e-6


class Backlog:
    """waiting[t] = waiting[t-1] + arrivals[t] - gpus[t], and no more may wait than is not yet due.

    `amounts` is in GPUs for one slot, by arrival, from `fleet.past` slots before the day on.
    """

    def __init__(
        self, program: Program, problem: Problem, work: int, gpus: Array, amounts: Array, end: float
    ) -> None:
        self._program, self._problem, self.work, self.gpus = program, problem, work, gpus
        self._delay, self._amounts, self._end = int(problem.fleet.max_delay[work]), amounts, end
        self._now = problem.fleet.past + problem.start.slot + problem.width.cumsum() - 1
        self._total = np.append(0, amounts.cumsum())
        come = self._total[self._now + 1]
        self._most = come - self._total[np.maximum(self._now + 1 - self._delay, 0)]
        slots = everywhere(problem.slots)
        self.waiting = program.variables(slots, upper=np.append(self._most[:-1], min(self._most[-1], end)))
        self.short = program.variables(slots, cost=problem.gpu_penalty[work] * problem.urgency)
        self._rows = program.equations(slots, np.diff(come, prepend=0))
        program.joint_rows += [self._rows] * (len(gpus) > 1)
        for variables, factor in ((self.waiting, 1), (self.short, problem.width), (gpus, problem.width)):
            program.add(self._rows, variables, factor)
        program.add(self._rows[1:], self.waiting[:-1], -1)

    def charge_unseen(self, price: Array) -> None:
        """Charge, by slot of the day, for the share of an arrival that does not wait at all."""
        program, problem = self._program, self._problem
        arrived, price = self._amounts[self._now], price[self._now - problem.fleet.past] * problem.width
        rows = program.rows((arrived > _DUST) & (price > 0), lower=arrived)
        program.add(rows, self.waiting)
        program.add(rows, program.variables(rows != ABSENT, cost=price / np.maximum(arrived, _DUST)))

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
        done = np.where(amounts > _DUST, (run - before) / np.maximum(amounts, _DUST), run >= before - _DUST)
        done = np.where(done < _DUST, 0, np.where(done > 1 - _DUST, 1, done))
        done = np.where(now >= arrivals[:, None] + self._delay, 1, done) * (now >= arrivals[:, None])
        if problem.slots == problem.today:
            done[:, -1] = 1
        return np.diff(np.maximum.accumulate(done, axis=1), prepend=0)
