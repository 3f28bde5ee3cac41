"""Plans each slot of a day in turn, with one program that stays in the solver.

The program is `schedule`'s, stated once. As a later slot begins, only its bounds move. The slots that are
over stay in it, cut off from the rest: what they hand on (charge, waiting work, instances) is fixed as it was
planned, and the new slot's rows make up the difference to what really happened. The look-ahead, and the parts
of the margins that draw power, stay as they were stated.

Whatever that program cannot do, `schedule` does: whole jobs, power curves, coarse slots, lowered limits, and
any slot whose demand is not covered.
"""

from contextlib import suppress
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from dcenv import Array, Briefing, SlotDecision
from policies.scheduling.blocks import Block, Penalties, Use
from policies.scheduling.blocks.energy import EnergyBlock
from policies.scheduling.blocks.inference import InferenceBlock
from policies.scheduling.blocks.training import Backlog, TrainingBlock
from policies.scheduling.likely import Likely
from policies.scheduling.look_ahead import call_limits_kw, peaks
from policies.scheduling.planner import schedule
from policies.scheduling.problem import Limits, Problem, Revision, Start
from policies.scheduling.program import ABSENT, Program, Solution
from policies.scheduling.site_by_site import FEW_SITES
from policies.scheduling.solvers import Solver, UnsolvedError
from policies.uncertainty.sets import Box

_MOST_DRIFT = 0.2
"""Once the requests that are still to come have changed by this part, the look-ahead is out of date."""
_DUST = 1e-6


class Boxes(NamedTuple):
    """The low and the high end of each series' box, by series and slot of the day."""

    renewable: tuple[Array, Array]
    training: tuple[Array, Array]
    inference: tuple[Array, Array]

    def sets(self) -> dict[str, Any]:
        """As `schedule` takes them."""
        return {kind: list(map(Box, *ends)) for kind, ends in self._asdict().items()}


class FirstSlot(NamedTuple):
    decisions: dict[str, Array]
    """The fields that a plan shares with a `SlotDecision`."""
    covered: bool
    """False if the plan leaves out some demand, in this slot or later in the day."""


class RollingPlanner:
    """For one day, slot by slot. Each `Start` has `oldest_first`, `round_first_only` and the same basis."""

    def __init__(self) -> None:
        self._kept: KeptModel | None = None
        self._covered = self._merged = True

    def plan(
        self, briefing: Briefing, boxes: Boxes, likely: Likely, start: Start, limits: Limits
    ) -> FirstSlot:
        kept, self._kept = self._kept, None
        if self._covered and _can_keep(briefing, start, limits):
            if not (kept and kept.revise(briefing, boxes, likely, start)):
                kept = KeptModel(Problem(briefing, **boxes.sets(), start=start, likely=likely), self._merged)
            with suppress(UnsolvedError):
                if decisions := kept.decide():
                    self._kept = kept
                    return FirstSlot(decisions, True)
            self._merged &= not kept.overfull
        plan = schedule(briefing, **boxes.sets(), start=start, likely=likely, limits=limits)
        self._covered = not plan.notes["uncovered"]
        planned = {one.name: getattr(plan, one.name, None) for one in fields(SlotDecision)}
        first = {name: one[..., start.slot].copy() for name, one in planned.items() if one is not None}
        return FirstSlot(first, self._covered)


def _can_keep(briefing: Briefing, start: Start, limits: Limits) -> bool:
    fleet = briefing.fleet
    return (
        start.coarse == 1
        and briefing.settings.solver == "highs"
        and not (fleet.whole.any() or (fleet.least_power_cap < 1).any())
        and all(limit is None for limit in vars(limits).values())
        and not (briefing.start and briefing.start.queued.any())
        and (len(fleet.sites) <= FEW_SITES or bool(start.basis and start.basis.known))
    )


class KeptModel:
    """The program from its problem's first slot on, and the slot that it has come to."""

    def __init__(self, problem: Problem, merged: bool) -> None:
        self._problem, self._now, program = problem, 0, Program()
        self._energy = energy = EnergyBlock(problem, whole=False, kept=True)
        self._training = _KeptTraining(problem, energy)
        self._inference = _KeptInference(problem, energy, whole=False, merged=merged)
        self._blocks: list[Block] = [energy, self._training, self._inference]
        dearest_kw = max(block.dearest_kw for block in self._blocks)
        penalties = Penalties(problem, max(energy.top_tariff, dearest_kw / 10))
        for block in self._blocks:
            block.state(program, penalties)
        self._solver = Solver(program, problem.settings, problem.start.basis)
        self._last: Solution | None = None
        self.overfull = False
        """True once the sites that it has `merged` turn out to lack the GPUs for that."""

    def revise(self, briefing: Briefing, boxes: Boxes, likely: Likely, start: Start) -> bool:
        """Go on to the next slot. False if so much has changed that the program must be stated again."""
        problem, state, slot = self._problem, briefing.start, start.slot
        requests, stated = boxes.inference[1][:, slot:], problem.bands["inference"][1][:, slot:]
        if (
            self._last is None
            or slot != problem.start.slot + self._now + 1
            or abs(requests.sum() - stated.sum()) > _MOST_DRIFT * stated.sum()
            or requests[stated == 0].any()
            or not self._same_calls(briefing, slot)
        ):
            return False
        self._now, problem.likely = self._now + 1, likely
        earlier = (
            state.arrived * state.unreleased if state else np.zeros((len(start.backlog), problem.fleet.past))
        )
        revision = Revision(
            slots=slice(self._now, problem.today),
            renewable_kw=boxes.renewable[0][:, slot:],
            training=np.hstack([earlier, start.backlog[:, :slot], boxes.training[1][:, slot:]]),
            inference=requests,
            stored_kwh=start.stored_kwh,
            peak_kw=peaks(briefing)[0],
            running=state.instances if state else None,
        )
        for block in (self._energy, self._training, self._inference):
            block.revise(revision, self._last)
        return True

    def _same_calls(self, briefing: Briefing, slot: int) -> bool:
        problem = self._problem
        if briefing.calls is None:
            return True
        slots = problem.fleet.slots + len(problem.later.month)
        told, stated = (call_limits_kw(one, slots)[:, slot:] for one in (briefing, problem.briefing))
        return np.array_equal(told, stated)

    def _solve(self) -> Solution:
        solution = self._solver.solve()
        while self._energy.separate(solution):
            solution = self._solver.solve()
        return solution

    def decide(self) -> dict[str, Array] | None:
        """The slot's decisions, with whole instances. None if the rest of the day is not covered."""
        from policies.scheduling.rounding import site_room, whole_instances  # numba is slow to load

        problem, energy, inference, now = self._problem, self._energy, self._inference, self._now
        solution = self._solve()
        self.overfull = inference.merged.overfull(solution)
        if self.overfull or not all(one.covers(solution) for one in self._blocks):
            return None
        room = site_room(problem, energy, inference, solution, hopeful=True)
        demand = inference.demand(solution)
        inference.serving = whole_instances(problem, inference, solution, demand, room, False, first=now)
        more_kw = inference.settle_slot(solution, now)
        # Where the grid can make up for the rounding, another solve would move only as much power as that.
        if (more_kw > energy.spare_gpu_kw(solution)[:, now] + _DUST).any():
            inference.add_rounding(more_kw, now)
            energy.after_rounding(solution)
            solution = self._solve()
            if not self._training.covers(solution):
                return None
        if energy.shortfall(solution) or inference.shortfall(solution):
            return None
        self._last, gpus = solution, self._training.planned(solution)[0]
        gpu_kw = inference.gpu_kw(solution)[0] + (gpus * problem.training_kw(np.ones(1))).sum(axis=1)
        planned = dict(zip(energy.decisions, energy.flows(solution, gpu_kw), strict=True))
        planned |= {"instances": inference.serving.instances, "rate": inference.serving.rate, "gpus": gpus}
        return {name: values[..., now].copy() for name, values in planned.items()}


class _KeptTraining(TrainingBlock):
    """All of its work is in the backlogs.

    Later work is planned with a margin, which draws no power on the likely day. A slot that begins has none.
    So the GPUs that are otherwise for the shares stand in for the backlogs' there, with their whole power.
    """

    def state(self, program: Program, penalties: Penalties) -> None:
        self._rows: list[list[Array]] = []
        """For each class, its backlog's rows, and then any that charge for unseen work."""
        self._unseen: list[Array] = []
        """The variables that those charge."""
        super().state(program, penalties)

    def _state_gpus(self, penalties: Penalties) -> None:
        problem, queued, self._queued = self._problem, self._queued, ~self._queued
        super()._state_gpus(penalties)
        self._queued, beginning, likely = queued, self._gpus[0], problem.likely
        self._program.limit(beginning, 0)
        if likely and likely.unseen_margin is not None:
            rest = (1 - self._use.likely) * (problem.repeated(likely.unseen_margin) > 0)
            self._energy.draw(beginning, problem.training_kw(np.ones(1)), Use(rest, np.zeros(1)))
            hours = problem.fleet.slot_hours / self._energy.unit
            self._program.charge(beginning, problem.fleet.transfer_price[..., None] * hours * rest)

    def _state_backlog(self, work: int) -> Backlog:
        program, first = self._program, len(self._program.row_blocks)
        backlog = super()._state_backlog(work)
        self._rows.append(program.row_blocks[first:])
        self._unseen.append(program.variable_blocks[-1])
        program.add(self._rows[-1][0], self._gpus[0][:, work])
        return backlog

    def revise(self, revision: Revision, last: Solution) -> None:
        program, problem, fleet, now = self._program, self._problem, self._problem.fleet, revision.slots.start
        if not self.backlogs:
            return
        program.limit(self._gpus[0][..., now], np.inf)
        program.limit(self._gpus[1][..., now], 0)
        # The bounds of `Backlog`, for all classes at once.
        amounts = np.hstack([revision.training, problem.later.training]) / fleet.slot_hours
        total = np.hstack([np.zeros((len(amounts), 1)), amounts.cumsum(axis=1)])
        ends = fleet.past + problem.start.slot + problem.width.cumsum()[now:]
        come = total[:, ends]
        due = np.take_along_axis(total, np.maximum(ends - fleet.max_delay[:, None], 0), axis=1)
        waiting = np.array([one.waiting for one in self.backlogs])
        rows: Array = np.array(self._rows)
        program.limit(waiting[:, now:-1], (come - due)[:, :-1])
        program.equate(rows[:, 0, now:], np.diff(come, prepend=program.hold(waiting[:, now - 1 : now], last)))
        if rows.shape[1] > 1:
            arrived, charged = amounts[:, ends - 1], rows[:, 1, now:] != ABSENT
            prices = np.array([self._unseen_price(one.work) for one in self.backlogs])
            price = prices[:, problem.start.slot + now :] / np.maximum(arrived, _DUST)
            program.row_lower[rows[:, 1, now:][charged]] = arrived[charged]
            program.cost[np.array(self._unseen)[:, now:][charged]] = price[charged]


class _KeptInference(InferenceBlock):
    """All of its sets are boxes."""

    _running: Array | None = None
    _known: tuple[Solution, Array] | None = None

    def _state_launches(self) -> None:
        first = len(self._program.row_blocks)
        super()._state_launches()
        self._launch_rows = self._program.row_blocks[first:]
        """Empty where launches are free."""

    @property
    def running(self) -> Array:
        return super().running if self._running is None else self._running

    def rate(self, solution: Solution) -> Array:
        """Each step of the rounding asks for it."""
        if not (self._known and self._known[0] is solution):
            self._known = solution, super().rate(solution)
        return self._known[1]

    def revise(self, revision: Revision, last: Solution) -> None:
        program, left, now = self._program, revision.slots, revision.slots.start
        self._demand[:, left] = revision.inference
        program.equate(self._served[0, :, left], revision.inference)
        self._running = revision.running
        for rows in self._launch_rows:
            planned = last[self._rate[..., now - 1]] / self.pools.capacity + last[self._spare[..., now - 1]]
            program.limit_rows(rows[..., now], self.running - planned)

    def settle_slot(self, relaxed: Solution, slot: int) -> Array:
        """As `settle`, for one slot. Returns, by site, the kW that rounding has added to the GPUs' power."""
        for variables in (self._rate, self._spare, self.merged.kw):
            self._program.hold(variables[..., slot], relaxed)
        rate = self.rate(relaxed)
        self._gpu_kw = self.pools.gpu_kw(self.serving.instances, self.serving.rate)
        relaxed_kw = self.pools.gpu_kw(self.pools.fractions(rate) + self.spare(relaxed), rate)
        return (self._gpu_kw - relaxed_kw)[:, slot]

    def add_rounding(self, more_kw: Array, slot: int) -> None:
        self._program.fix(self._rounding_kw[:, slot], more_kw)
