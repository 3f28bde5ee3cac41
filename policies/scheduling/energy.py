"""Each site's power balance, grid connection and battery. Arrays are by site and slot."""

import numpy as np

from dcenv import Array
from policies.scheduling.likely import Use
from policies.scheduling.meter import Meter
from policies.scheduling.problem import Problem
from policies.scheduling.program import ABSENT, Program, Solution, everywhere

THRIFT = 1e-5
"""The cost of a kW, wherever it comes from, that makes ties fall to the plan that uses least."""
_NOISE_KW = 1e-6


class EnergyBlock:
    def __init__(self, program: Program, problem: Problem, whole: bool) -> None:
        self._program, self._problem = program, problem
        self._all = everywhere(*problem.kw_cost.shape)
        likely_kw = problem.likely_renewable_kw
        self.meter = None if likely_kw is None else Meter(program, problem, likely_kw, THRIFT)
        billed = self.meter is None
        self._kw_cost = problem.kw_cost * billed
        self._pay = billed * np.maximum(problem.premium * (problem.committed_kw > 0) - problem.kw_cost, 0)
        self._wear_cost = problem.wear_cost[:, None] * problem.width
        self._sides = np.zeros(self._all.shape)
        self.loads: list[Array] = []
        self._state_supply()
        self._state_battery()
        self._state_imbalance()
        self._state_peaks()
        # Only being paid to draw makes either of these pairs worth running together, so the relaxation
        # needs the rows nowhere else. `separate` sees to whatever overlap is left.
        self._state_either(self.grid, self._curtailed, problem.paid_to_draw & billed, whole)
        self._state_either(self.charge, self.discharge, self._all if whole else problem.paid_to_draw, whole)

    def _state_supply(self) -> None:
        """load + charge = grid + discharge + renewables - curtailed. Workloads add themselves as load."""
        program, problem, fleet = self._program, self._problem, self._problem.fleet
        base_kw, overhead, grid_max_kw, _ = problem.facilities
        self._spare_kw = spare = problem.renewable_kw - base_kw
        gpu_kw = fleet.training_gpus * fleet.training_kw.max(initial=0)
        gpu_kw += fleet.inference_gpus * (np.maximum(fleet.peak_kw, fleet.idle_kw) / fleet.config_gpus).max(
            initial=0
        )
        most_drawn = overhead * gpu_kw[:, None] + fleet.max_charge_kw[:, None] - spare
        most_curtailed = np.clip(spare + fleet.max_discharge_kw[:, None], 0, problem.renewable_kw)
        unmet_base = -spare - grid_max_kw
        self.grid = program.variables(
            self._all,
            upper=np.clip(most_drawn, 0, grid_max_kw),
            cost=self._kw_cost + 2 * THRIFT,
        )
        self._curtailed = program.variables(most_curtailed > 0, upper=most_curtailed, cost=-THRIFT)
        self.deficit = program.variables(
            self._all, upper=np.maximum(unmet_base, 0), cost=problem.deficit_penalty * problem.urgency
        )
        self.balance = program.equations(self._all, spare)
        program.add(self.balance, self.grid, -1)
        program.add(self.balance, self.deficit, -1)
        program.add(self.balance, self._curtailed)

    def _state_battery(self) -> None:
        """stored[t] = stored[t-1] + (efficiency × charge - discharge / efficiency) × hours."""
        program, problem, fleet = self._program, self._problem, self._problem.fleet
        has = self._all & (fleet.max_kwh > fleet.min_kwh)[:, None]
        self.charge = program.variables(has, upper=fleet.max_charge_kw[:, None], cost=THRIFT)
        self.discharge = program.variables(
            has, upper=fleet.max_discharge_kw[:, None], cost=THRIFT + self._wear_cost
        )
        self.stored = stored = program.variables(
            has, lower=fleet.min_kwh[:, None], upper=fleet.max_kwh[:, None]
        )
        program.fix(stored[:, -1], problem.later.end_kwh)
        opening = np.zeros(has.shape)
        opening[:, 0] = np.clip(problem.start.stored_kwh, fleet.min_kwh, fleet.max_kwh)
        rows = program.equations(has, opening)
        program.add(rows, stored)
        program.add(rows[:, 1:], stored[:, :-1], -1)
        hours = fleet.slot_hours * problem.width
        program.add(rows, self.charge, -hours * fleet.efficiency[:, None])
        program.add(rows, self.discharge, hours / fleet.efficiency[:, None])
        for balance in [self.balance] + ([self.meter.balance] if self.meter else []):
            program.add(balance, self.charge)
            program.add(balance, self.discharge, -1)
        # Late in a day the battery may be unable to get back. Missing that is cheaper than missing demand.
        away = opening[:, 0] - problem.later.end_kwh
        self._missed = program.variables(
            has[:, 0] & (away != 0), upper=np.abs(away), cost=problem.kwh_penalty
        )
        program.add(rows[:, -1], self._missed, np.sign(away))

    def _state_imbalance(self) -> None:
        """grid = committed + over - under, each of which pays the premium."""
        program, problem = self._program, self._problem
        where = self._all & (problem.premium > 0)
        rows = program.equations(where, problem.committed_kw)
        program.add(rows, self.meter.drawn if self.meter else self.grid)
        for sign in (-1, 1):
            program.add(rows, program.variables(where, cost=problem.premium), sign)

    def _state_peaks(self) -> None:
        """grid ≤ the peak that is paid for + its rise, for each site and month."""
        program, problem, month = self._program, self._problem, self._problem.month
        self.rise = program.variables(problem.peak_cost > 0, cost=problem.peak_cost)
        rows = program.rows(self.rise[:, month] != ABSENT, upper=problem.later.peak_kw[:, month])
        program.add(rows, self.grid)
        program.add(rows, self.rise[:, month], -1)

    def _state_either(self, first: Array, second: Array, where: Array, whole: bool) -> None:
        """first ≤ z × its limit and second ≤ (1 - z) × its limit, with z binary or, relaxed, a fraction."""
        program = self._program
        where = where & (first >= 0) & (second >= 0)
        switch = program.variables(where, upper=1, integer=whole)
        rows = program.rows(where, upper=0)
        program.add(rows, first)
        program.add(rows, switch, -program.upper[first])
        rows = program.rows(where, upper=program.upper[second])
        program.add(rows, second)
        program.add(rows, switch, program.upper[second])

    def draw(self, variables: Array, gpu_kw: Array | float, use: Use) -> None:
        """Count `gpu_kw × variables`, by site, any other axes, and slot, in the sites' load."""
        self.loads.append(variables)
        between = tuple(range(1, variables.ndim - 1))
        load_kw = np.expand_dims(self._problem.facilities.overhead, between) * gpu_kw
        self._program.add(np.expand_dims(self.balance, between), variables, load_kw * use.ready)
        if self.meter:
            self._program.add(np.expand_dims(self.meter.balance, between), variables, load_kw * use.likely)
        if self._problem.water_cost.any():
            self._program.charge(
                variables, np.expand_dims(self._problem.water_cost, between) * load_kw * use.likely
            )

    def net_kw(self, solution: Solution) -> Array:
        """What each site needs from the grid; below zero where it has renewables to spare."""
        return solution[self.grid] + solution[self.deficit] - solution[self._curtailed]

    def price(self, solution: Solution) -> Array:
        """What one more kW of load would cost."""
        price = solution.price(self.balance)
        return price + solution.price(self.meter.balance) if self.meter else price

    def allow_deficit(self) -> None:
        """Keep the program solvable under a fixed load that may be too much, so that it can say so."""
        self._program.upper[self.deficit] = np.inf

    def most_gpu_kw(self, solution: Solution | None = None) -> Array:
        """The most that each site's GPUs can draw, with the battery as in a solution or else flat out."""
        facilities, battery_kw = self._problem.facilities, self._problem.fleet.max_discharge_kw[:, None]
        if solution:
            battery_kw = solution[self.discharge] - solution[self.charge]
        return np.maximum(facilities.grid_max_kw + self._spare_kw + battery_kw, 0) / facilities.overhead

    def deficit_kw(self, solution: Solution) -> float:
        deficit = solution[self.deficit[:, : self._problem.today]]
        return float(deficit[deficit > _NOISE_KW].sum())

    def unearned(self, solution: Solution) -> Array:
        """What a solution is paid for buying power while it curtails renewables."""
        return self._pay * np.minimum(solution[self.grid], solution[self._curtailed])

    def take_sides(self, sides: Array) -> None:
        """Where power is paid for, pay for the net load (1), for nothing (-1), or for what is bought (0)."""
        self._sides = sides
        self._program.cost[self.grid] = self._kw_cost + 2 * THRIFT + self._pay * (sides < 0)
        curtails = self._curtailed != ABSENT
        self._program.cost[self._curtailed[curtails]] = (self._pay * (sides > 0) - THRIFT)[curtails]

    def keep_choices(self, solution: Solution) -> None:
        """Hold later linear solves to a whole-number solution's choices, wherever burning power would pay.

        Left free, they would charge while discharging, and `separate` would then choose afresh and worse. The
        choices are priced and not fixed, so that a slightly different load still has a solution.
        """
        program, problem = self._program, self._problem
        self.take_sides(np.where(self.net_kw(solution) >= 0, 1, -1) * (self._pay > 0))
        unchosen = np.where(solution[self.charge] >= solution[self.discharge], self.discharge, self.charge)
        program.cost[unchosen[problem.may_burn & (unchosen != ABSENT)]] += (
            problem.kwh_penalty * problem.fleet.slot_hours
        )

    def separate(self, solution: Solution) -> bool:
        """Take away any gain from buying while curtailing, or charging while discharging. True if it did."""
        program, problem = self._program, self._problem
        both = (self.unearned(solution) > _NOISE_KW) & (self._sides == 0)
        self.take_sides(np.where(both, np.where(self.net_kw(solution) >= 0, 1, -1), self._sides))
        charge, discharge = solution[self.charge], solution[self.discharge]
        cycling = np.minimum(charge, discharge) > (1e-3 if program.cones else _NOISE_KW)
        filling = charge * problem.fleet.efficiency[:, None] ** 2 >= discharge
        program.fix(np.where(filling, self.discharge, self.charge)[cycling], 0)
        return bool(both.any() or cycling.any())

    def flows(self, solution: Solution, gpu_kw: Array) -> tuple[Array, Array, Array]:
        """The grid's, the charging and the discharging kW, worked out afresh from the GPUs' power."""
        fleet, facilities = self._problem.fleet, self._problem.facilities
        battery_kw = solution[self.charge] - solution[self.discharge]
        battery_kw[np.abs(battery_kw) < 1e-9] = 0
        charge = np.clip(battery_kw, 0, fleet.max_charge_kw[:, None])
        discharge = np.clip(-battery_kw, 0, fleet.max_discharge_kw[:, None])
        net = facilities.overhead * gpu_kw + charge - discharge - self._spare_kw
        return np.clip(net, 0, facilities.grid_max_kw), charge, discharge

    def bill(self, solution: Solution, grid_kw: Array) -> float:
        """For energy: that of `grid_kw`, or what is likely to be drawn."""
        return self._problem.bill(np.maximum(self.meter.net_kw(solution), 0) if self.meter else grid_kw)

    def charges(self, solution: Solution, gpu_kw: Array) -> float:
        """For water, wear and the peaks. `gpu_kw` is what is likely to be drawn."""
        problem = self._problem
        water = problem.water_cost * problem.facilities.overhead * gpu_kw
        wear = self._wear_cost * solution[self.discharge]
        return float((water + wear).sum() + (problem.peak_cost * solution[self.rise]).sum())

    def steering(self, solution: Solution) -> float:
        """The part of a solution's objective that nobody pays: the ties, and a battery left off its mark."""
        net = self.net_kw(solution)
        ties = net + np.maximum(net, 0) + solution[self.charge] + solution[self.discharge]
        return float(THRIFT * ties.sum() + self._problem.kwh_penalty * solution[self._missed].sum())
