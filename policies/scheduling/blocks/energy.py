"""Each site's power balance, grid connection and battery, and what they cost. Arrays are by site and slot."""

import numpy as np

from dcenv import Array, Plan
from policies.scheduling.blocks import DEEPEST, Block, Penalties, Use, Workload
from policies.scheduling.problem import Problem, Revision
from policies.scheduling.program import ABSENT, Program, Solution, everywhere

_THRIFT = 1e-5
"""The cost of a kW, wherever it comes from, that makes ties fall to the plan that uses least."""
_NOISE_KW = 1e-6
_ABOVE_AND_BELOW = np.array([1.0, -1.0])


class _Meter:
    """A second power balance, on the likely day: load + charge = drawn + discharge + renewables - spilled.

    A margin that is not used draws little or no power. So the sets decide only what must fit within the
    fleet's limits, and this balance decides what is paid.
    """

    def __init__(self, program: Program, spare_kw: Array, kw_cost: Array, pay: Array) -> None:
        where = everywhere(*spare_kw.shape)
        self.balance = program.equations(where, spare_kw)
        self.drawn = program.variables(where, cost=kw_cost + _THRIFT)
        # Where a kW more lowers the bill, spilling must cost as much, or the program would buy and spill.
        self._spilled = program.variables(where, cost=pay)
        program.add(self.balance, self.drawn, -1)
        program.add(self.balance, self._spilled)

    def net_kw(self, solution: Solution) -> Array:
        return solution[self.drawn] - solution[self._spilled]


class EnergyBlock(Block):
    """Its terms of the bill are energy with its carbon, imbalance, water, battery wear and the peaks.

    `whole` states its either-or choices as integers. `kept` states, at zero, what only `revise` may need.
    """

    decisions = ("grid_kw", "charge_kw", "discharge_kw")

    def __init__(self, problem: Problem, whole: bool, *, kept: bool = False) -> None:
        self._problem, self._whole, self._kept = problem, whole, kept
        self._all = everywhere(len(problem.fleet.sites), problem.slots)
        self._ruled = self._all & problem.is_today & problem.has_rules
        self.loads: list[Array] = []
        self._price_energy()
        self._price_other_terms()

    def _price_energy(self) -> None:
        problem, fleet, committed_kw = self._problem, self._problem.fleet, self._problem.start.committed_kw
        cost = problem.along(problem.briefing.energy_cost, problem.later.energy_cost) * fleet.slot_hours
        premium = fleet.imbalance_premium[:, None] * fleet.slot_hours * (committed_kw is not None)
        self.unit = float(np.average(np.abs(cost).mean(axis=0), weights=problem.width) + premium.max()) or 1.0
        """The program's money is in these, which keeps it near 1."""
        self.kw_cost = cost / self.unit * problem.width
        self._premium = premium / self.unit * problem.is_today * problem.width
        self.top_tariff = max(1.0, np.abs(self.kw_cost / problem.width).max() + self._premium[:, 0].max())
        self._committed_kw = np.zeros_like(cost)
        if committed_kw is not None:
            self._committed_kw = problem.along(committed_kw, 0 * problem.later.energy_cost)
        self._pay = np.maximum(self._premium * (self._committed_kw > 0) - self.kw_cost, 0)
        """What one more kW from the grid can take off the bill, so that a careless plan would burn power."""
        # A battery carries the same temptation to the slots in which it makes room.
        paid, has_battery = self._pay > 0, (fleet.max_kwh > fleet.min_kwh)[:, None]
        self.may_burn = paid | (has_battery & paid.any(axis=1, keepdims=True))

    def _price_other_terms(self) -> None:
        problem, fleet, hours = self._problem, self._problem.fleet, self._problem.fleet.slot_hours / self.unit
        water = fleet.water_price[:, None] * problem.facilities.water_l * hours
        wear = fleet.wear_price[:, None] * hours
        self.load_cost = water * problem.width
        """For a kW of load, wherever its power comes from."""
        self._wear_cost, self._peak_cost = wear * problem.width, problem.later.peak_price / self.unit
        self.dearest_kw = max(water.max(), wear.max(), self._peak_cost.max())

    def state(self, program: Program, penalties: Penalties) -> None:
        problem, whole, paid = self._problem, self._whole, self._pay > 0
        self._program, self._meter = program, None
        self.deficit_cost = penalties.deficit_kw
        self._kwh_penalty = penalties.mild_kw / problem.fleet.slot_hours
        self._grid_cost, self._sides = self.kw_cost, np.zeros(self._all.shape)
        if problem.likely:
            spare_kw = problem.repeated(problem.likely.renewable_kw) - problem.facilities.base_kw
            if problem.jobs_kw is not None:
                spare_kw += problem.facilities.overhead * (problem.jobs_kw[1] - problem.jobs_kw[0])
            self._meter = _Meter(program, spare_kw, self.kw_cost, self._pay)
            self._grid_cost = self._pay = np.zeros(self._all.shape)  # the meter is billed in the grid's place
        self._state_supply()
        self._state_battery()
        self._state_imbalance()
        self._state_peaks()
        self._state_untold_calls()
        # Only being paid to draw, or a rule, makes either of these pairs worth running together, so the
        # relaxation needs the rows nowhere else. `separate` sees to whatever overlap is left.
        self._state_either(self.grid, self._curtailed, (self._pay > 0) | self._ruled)
        self._state_either(self._charge, self._discharge, paid | self._ruled | whole)
        sides = np.append(self.grid[self._ruled], self._curtailed[self._ruled & (self._curtailed != ABSENT)])
        self._either_side = sides, program.upper[sides]

    def _state_supply(self) -> None:
        """load + charge = grid + discharge + renewables - curtailed. Workloads add themselves as load."""
        program, problem, fleet = self._program, self._problem, self._problem.fleet
        self._renewable_kw = problem.along(problem.bands["renewable_kw"][0], problem.later.renewable_kw)
        self._spare_kw = self._renewable_kw - problem.facilities.base_kw
        each_kw = (np.maximum(fleet.peak_kw, fleet.idle_kw) / fleet.config_gpus).max(initial=0)
        gpu_kw = problem.training_gpus * fleet.training_kw.max(initial=0) + problem.inference_gpus * each_kw
        self._flat_out_kw = problem.facilities.overhead * gpu_kw + fleet.max_charge_kw[:, None]
        drawn, curtailed, deficit = self._most_supply_kw()
        self.grid = program.variables(self._all, upper=drawn, cost=self._grid_cost + 2 * _THRIFT)
        self._curtailed = program.variables((curtailed > 0) | self._kept, upper=curtailed, cost=-_THRIFT)
        self._deficit = program.variables(self._all, upper=deficit, cost=self.deficit_cost * problem.urgency)
        self.balance = program.equations(self._all, self._spare_kw)
        program.add(self.balance, self.grid, -1)
        program.add(self.balance, self._deficit, -1)
        program.add(self.balance, self._curtailed)

    def _most_supply_kw(self) -> tuple[Array, Array, Array]:
        """The most that is drawn, curtailed, and lacking of the base load."""
        spare, grid_max_kw = self._spare_kw, self._problem.facilities.grid_max_kw
        return (
            (self._flat_out_kw - spare).clip(0, grid_max_kw),
            (spare + self._problem.fleet.max_discharge_kw[:, None]).clip(0, self._renewable_kw),
            np.maximum(-spare - grid_max_kw, 0),
        )

    def _state_battery(self) -> None:
        """stored[t] = stored[t-1] + (efficiency × charge - discharge / efficiency) × hours."""
        program, problem, fleet = self._program, self._problem, self._problem.fleet
        has = self._all & (fleet.max_kwh > fleet.min_kwh)[:, None]
        self._charge = program.variables(has, upper=fleet.max_charge_kw[:, None], cost=_THRIFT)
        self._discharge = program.variables(
            has, upper=fleet.max_discharge_kw[:, None], cost=_THRIFT + self._wear_cost
        )
        self.stored = stored = program.variables(
            has, lower=fleet.min_kwh[:, None], upper=fleet.max_kwh[:, None]
        )
        self._state_end(has[:, 0])
        opening = np.zeros(has.shape)
        opening[:, 0] = np.clip(problem.start.stored_kwh, fleet.min_kwh, fleet.max_kwh)
        self._storing = rows = program.equations(has, opening)
        program.add(rows, stored)
        program.add(rows[:, 1:], stored[:, :-1], -1)
        hours = fleet.slot_hours * problem.width
        program.add(rows, self._charge, -hours * fleet.efficiency[:, None])
        program.add(rows, self._discharge, hours / fleet.efficiency[:, None])
        for balance in [self.balance] + ([self._meter.balance] if self._meter else []):
            program.add(balance, self._charge)
            program.add(balance, self._discharge, -1)
        # Late in a day the battery may be unable to get back. Missing that is cheaper than missing demand.
        away = self._away_kwh(opening[:, 0])
        where = has[:, :1] & ((away > 0) | self._kept)
        self._missed = program.variables(where, upper=away, cost=self._kwh_penalty)
        program.add(rows[:, -1:], self._missed, _ABOVE_AND_BELOW)

    def _away_kwh(self, stored_kwh: Array) -> Array:
        """By site, how far each battery is above its mark, and how far below."""
        later = self._problem.later
        away = (stored_kwh - later.end_kwh) * (later.end_prices is None)
        return np.maximum(away[:, None] * _ABOVE_AND_BELOW, 0)

    def _state_end(self, has_battery: Array) -> None:
        """Each battery ends at its mark or, at an open end, pays for what it lacks of that."""
        program, later = self._program, self._problem.later
        self._lacking, self._lack_cost = np.full(len(has_battery), ABSENT), np.zeros(1)
        if later.end_prices is None:
            program.fix(self.stored[:, -1], later.end_kwh)
            return
        self._lack_cost = later.end_prices[1] / self.unit
        self._lacking = program.variables(has_battery, cost=self._lack_cost)
        rows = program.rows(has_battery, lower=later.end_kwh)
        program.add(rows, self.stored[:, -1])
        program.add(rows, self._lacking)

    def _state_imbalance(self) -> None:
        """grid = committed + over - under, each of which pays the premium."""
        program = self._program
        where = self._all & (self._premium > 0)
        rows = program.equations(where, self._committed_kw)
        program.add(rows, self._meter.drawn if self._meter else self.grid)
        for sign in (-1, 1):
            program.add(rows, program.variables(where, cost=self._premium), sign)

    def _state_peaks(self) -> None:
        """grid ≤ the peak that is paid for + its rise, for each site and month."""
        program, problem, month = self._program, self._problem, self._problem.month
        self.rise = program.variables(self._peak_cost > 0, cost=self._peak_cost)
        rows = program.rows(self.rise[:, month] != ABSENT, upper=problem.later.peak_kw[:, month])
        program.add(rows, self.grid)
        program.add(rows, self.rise[:, month], -1)
        self._peaks = rows

    def _state_untold_calls(self) -> None:
        """drawn ≤ firm_kw + what must give way, for each trial and site that is called."""
        program, problem = self._program, self._problem
        self._giving_way, self._call_cost = np.zeros(0, int), np.zeros(0)
        if not (self._meter and problem.start.untold_calls):
            return
        struck, price = problem.start.untold_calls
        day, later = np.split(struck * 1.0, [problem.fleet.slots], axis=2)
        struck = problem.along(day, later[..., : len(problem.later.month)]) > 0
        self._call_cost = price / len(struck) / self.unit
        self._giving_way = program.variables(struck.max(axis=2), cost=self._call_cost)
        rows = program.rows(struck, upper=problem.fleet.firm_kw[:, None])
        program.add(rows, self._meter.drawn)
        program.add(rows, self._giving_way[..., None], -1)

    def _state_either(self, first: Array, second: Array, where: Array) -> None:
        """first ≤ z × its limit and second ≤ (1 - z) × its limit, with z binary or, relaxed, a fraction."""
        program = self._program
        where = where & (first >= 0) & (second >= 0)
        switch = program.variables(where, upper=1, integer=self._whole)
        rows = program.rows(where, upper=0)
        program.add(rows, first)
        program.add(rows, switch, -program.upper[first])
        rows = program.rows(where, upper=program.upper[second])
        program.add(rows, second)
        program.add(rows, switch, program.upper[second])

    def revise(self, revision: Revision, last: Solution) -> None:
        """Move the bounds of a `kept` block to the new forecast and the state that the last slot left."""
        program, problem, fleet = self._program, self._problem, self._problem.fleet
        left, now, base_kw = revision.slots, revision.slots.start, problem.facilities.base_kw
        self._renewable_kw[:, left] = revision.renewable_kw
        self._spare_kw = self._renewable_kw - base_kw
        program.equate(self.balance[:, left], self._spare_kw[:, left])
        if self._meter and problem.likely:
            likely_kw = problem.likely.renewable_kw[:, problem.start.slot + now :]
            program.equate(self._meter.balance[:, left], likely_kw - base_kw[:, left])
        supply = self.grid, self._curtailed, self._deficit
        for variables, most_kw in zip(supply, self._most_supply_kw(), strict=True):
            program.limit(variables[:, now:], most_kw[:, now:])
        # What `separate` ruled out was for another forecast.
        program.limit(self._charge[:, now:], fleet.max_charge_kw[:, None])
        program.limit(self._discharge[:, now:], fleet.max_discharge_kw[:, None])
        stored_kwh = revision.stored_kwh.clip(fleet.min_kwh, fleet.max_kwh)
        program.equate(self._storing[:, now], stored_kwh - program.hold(self.stored[:, now - 1], last))
        program.limit(self._missed, self._away_kwh(stored_kwh))
        # What an earlier slot drew is in the metered peak by now.
        paid_kw = revision.peak_kw[:, problem.month]
        paid_kw[:, :now] = program.upper[self.grid[:, :now]] + 1
        program.limit_rows(self._peaks, paid_kw)

    def draw(self, variables: Array, gpu_kw: Array | float, use: Use) -> None:
        """Count `gpu_kw × variables`, by site, any other axes, and slot, in the sites' load."""
        self.loads.append(variables)
        between = tuple(range(1, variables.ndim - 1))
        load_kw = np.expand_dims(self._problem.facilities.overhead, between) * gpu_kw
        self._program.add(np.expand_dims(self.balance, between), variables, load_kw * use.ready)
        if self._meter:
            self._program.add(np.expand_dims(self._meter.balance, between), variables, load_kw * use.likely)
        if self.load_cost.any():
            self._program.charge(variables, np.expand_dims(self.load_cost, between) * load_kw * use.likely)

    def net_kw(self, solution: Solution) -> Array:
        """What each site needs from the grid; below zero where it has renewables to spare."""
        return solution[self.grid] + solution[self._deficit] - solution[self._curtailed]

    def billed_kw(self, solution: Solution) -> Array:
        """The same, on the day that is paid for."""
        return self._meter.net_kw(solution) if self._meter else self.net_kw(solution)

    def price(self, solution: Solution) -> Array:
        """What one more kW of load would cost."""
        price = solution.price(self.balance)
        return price + solution.price(self._meter.balance) if self._meter else price

    def most_gpu_kw(self, solution: Solution | None = None) -> Array:
        """The most that each site's GPUs can draw, with the battery as in a solution or else flat out."""
        facilities, battery_kw = self._problem.facilities, self._problem.fleet.max_discharge_kw[:, None]
        if solution:
            battery_kw = solution[self._discharge] - solution[self._charge]
        return np.maximum(facilities.grid_max_kw + self._spare_kw + battery_kw, 0) / facilities.overhead

    def spare_gpu_kw(self, solution: Solution) -> Array:
        """How much more each site's GPUs could draw, with the battery as it is."""
        facilities = self._problem.facilities
        return (facilities.grid_max_kw - self.net_kw(solution)) / facilities.overhead

    def unbilled_gpu_kw(self, solution: Solution) -> Array:
        """The same, without raising a month's peak above the solution's."""
        problem = self._problem
        peak_kw = np.where(self.rise == ABSENT, np.inf, problem.later.peak_kw + solution[self.rise])
        return (peak_kw[:, problem.month] - self.net_kw(solution)) / problem.facilities.overhead

    def unearned(self, solution: Solution) -> Array:
        """What a solution is paid for buying power while it curtails renewables."""
        return self._pay * np.minimum(solution[self.grid], solution[self._curtailed])

    def take_sides(self, sides: Array) -> None:
        """Where power is paid for, pay for the net load (1), for nothing (-1), or for what is bought (0)."""
        self._sides = sides
        self._program.cost[self.grid] = self._grid_cost + 2 * _THRIFT + self._pay * (sides < 0)
        curtails = self._curtailed != ABSENT
        self._program.cost[self._curtailed[curtails]] = (self._pay * (sides > 0) - _THRIFT)[curtails]

    def keep_choices(self, solution: Solution) -> None:
        """Hold later linear solves to a whole-number solution's choices, wherever burning power would pay.

        Left free, they would charge while discharging, and `separate` would then choose afresh and worse. The
        choices are priced and not fixed, so that a slightly different load still has a solution.
        """
        program, problem = self._program, self._problem
        self.take_sides(np.where(self.net_kw(solution) >= 0, 1, -1) * (self._pay > 0))
        self._keep_apart(solution, self._ruled)
        unchosen = np.where(
            solution[self._charge] >= solution[self._discharge], self._discharge, self._charge
        )
        program.cost[unchosen[(self.may_burn | self._ruled) & (unchosen != ABSENT)]] += (
            self._kwh_penalty * problem.fleet.slot_hours
        )

    def separate(self, solution: Solution) -> bool:
        """Take away any gain from buying while curtailing, or charging while discharging. True if it did."""
        program, problem = self._program, self._problem
        both = (self._pay > 0) & (self._sides == 0)
        if both.any():
            both &= self.unearned(solution) > _NOISE_KW
            self.take_sides(np.where(both, np.where(self.net_kw(solution) >= 0, 1, -1), self._sides))
        charge, discharge = solution[self._charge], solution[self._discharge]
        noise = 1e-3 if program.cones else _NOISE_KW
        if (cycling := np.minimum(charge, discharge) > noise).any():
            filling = charge * problem.fleet.efficiency[:, None] ** 2 >= discharge
            program.fix(np.where(filling, self._discharge, self._charge)[cycling], 0)
        if problem.has_rules:
            feigned = self._ruled & (np.minimum(solution[self.grid], solution[self._curtailed]) > noise)
            self._keep_apart(solution, feigned & ~both)
            both |= feigned
        return bool(both.any() or cycling.any())

    def _keep_apart(self, solution: Solution, where: Array) -> None:
        """Let these sites and slots buy or curtail, but not both. Under a rule, no price would do."""
        if where.any():
            self._program.fix(
                np.where(self.net_kw(solution) > _NOISE_KW, self._curtailed, self.grid)[where], 0
            )

    def variables(self, decision: str) -> list[Array]:
        return [(self.grid, self._charge, self._discharge)[self.decisions.index(decision)]]

    def ration(self) -> None:
        self._program.cost[self._deficit] *= DEEPEST

    def after_rounding(self, relaxed: Solution) -> None:
        sides, upper = self._either_side
        self._program.upper[sides] = upper  # what `_keep_apart` chose was for another load
        self.settle(relaxed)

    def settle(self, solution: Solution) -> bool:
        # The program must stay solvable under a fixed load that may be too much, so that it can say so.
        self._program.upper[self._deficit] = np.inf
        return False

    def carry(self, workloads: list[Workload], solution: Solution) -> None:
        """Work out the plan's grid, charging and discharging kW afresh, from the settled workloads' power."""
        gpu_kw, self._likely_gpu_kw = np.sum([workload.gpu_kw(solution) for workload in workloads], axis=0)
        self._flows = self.flows(solution, gpu_kw)

    def flows(self, solution: Solution, gpu_kw: Array) -> tuple[Array, Array, Array]:
        """Its `decisions`, with the battery as in a solution, for GPUs that draw so much."""
        fleet, facilities = self._problem.fleet, self._problem.facilities
        battery_kw = solution[self._charge] - solution[self._discharge]
        battery_kw[np.abs(battery_kw) < 1e-9] = 0
        charge = battery_kw.clip(0, fleet.max_charge_kw[:, None])
        discharge = (-battery_kw).clip(0, fleet.max_discharge_kw[:, None])
        net = facilities.overhead * gpu_kw + charge - discharge - self._spare_kw
        return net.clip(0, facilities.grid_max_kw), charge, discharge

    def write(self, solution: Solution, plan: Plan) -> None:
        for name, values in zip(self.decisions, self._flows, strict=True):
            getattr(plan, name)[:, self._problem.ahead] = self._problem.by_slot(values)

    def energy_bill(self, solution: Solution, grid_kw: Array) -> float:
        """For energy and imbalance: that of `grid_kw`, or of what is likely to be drawn."""
        drawn = np.maximum(self._meter.net_kw(solution), 0) if self._meter else grid_kw
        return float((self.kw_cost * drawn + self._premium * np.abs(drawn - self._committed_kw)).sum())

    def charges(self, solution: Solution) -> float:
        load = self.load_cost * self._problem.facilities.overhead * self._likely_gpu_kw
        wear, peaks = self._wear_cost * solution[self._discharge], self._peak_cost * solution[self.rise]
        bill = self.energy_bill(solution, self._flows[0]) + float((load + wear).sum() + peaks.sum())
        bill += float((self._call_cost * solution[self._giving_way]).sum())
        return bill + float((self._lack_cost * solution[self._lacking]).sum())

    def steering(self, solution: Solution) -> float:
        """The ties, and a battery left off its mark."""
        net = self.net_kw(solution)
        ties = net + np.maximum(net, 0) + solution[self._charge] + solution[self._discharge]
        return float(_THRIFT * ties.sum() + self._kwh_penalty * solution[self._missed].sum())

    def shortfall(self, solution: Solution) -> float:
        deficit = solution[self._deficit[:, : self._problem.today]]
        return self.deficit_cost * float(deficit[deficit > _NOISE_KW].sum())
