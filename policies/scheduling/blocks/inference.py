"""Inference requests, routed by site and config. Arrays are by site, service, config and slot.

A *stream* is demand that may be split freely among its pools: a service in a slot or, in a plan that may not
shift, a site's fixed part of that.
"""

from typing import NamedTuple

import numpy as np

from dcenv import Array, Plan
from policies.scheduling.blocks import FULL_USE, Penalties, Use, Workload, fixed_split, ration
from policies.scheduling.blocks.energy import EnergyBlock
from policies.scheduling.coverage import Cover, Routing, as_demand, cover
from policies.scheduling.problem import Problem
from policies.scheduling.program import ABSENT, Program, Solution, everywhere
from policies.uncertainty.sets import WassersteinBall, expected

_MARGIN = 1.03
"""The other sites take services of their choice, which leaves these a mix with more GPUs to the kW."""
_CAP = 0.99  # room for the mix to change


class Serving(NamedTuple):
    """Whole instances, their rates, and what each stream was to be served."""

    instances: Array
    rate: Array
    demand: Array


class InferenceBlock(Workload):
    """Its term of the bill is the launch of an instance.

    `whole` states instances as integers. `merged` lets sites with GPUs to spare be taken together.
    """

    serving: Serving
    """What the plan will run. The planner sets it before the block is settled."""

    def __init__(self, problem: Problem, energy: EnergyBlock, whole: bool, merged: bool) -> None:
        self._problem, self._energy, self._whole, self.pools = problem, energy, whole, problem.pools
        self._requests = problem.along(problem.bands["inference"][1], problem.later.inference)
        self._use = _use(problem)
        self.launch_cost = problem.fleet.start_price / energy.unit
        self.dearest_kw = (self.launch_cost / np.maximum(problem.fleet.full_kw, 1e-3)).max(initial=0)
        self._may_merge = merged and problem.shift and not self.dearest_kw  # launches count site by site
        self._settled = False

    def state(self, program: Program, penalties: Penalties) -> None:
        self._program, self._penalty = program, penalties.request
        energy, first = self._energy, len(program.cost)
        self._state_demand()
        self.merged = MergedSites(
            program, self._problem, energy.most_gpu_kw(), self._requests, self._served[0], self._may_merge
        )
        energy.draw(self.merged.kw, 1.0, self._use)
        self._state_pools()
        self._state_launches()
        self._variables = np.arange(first, len(program.cost))
        self._rounding_kw = program.variables(everywhere(*energy.balance.shape), upper=0)
        energy.draw(self._rounding_kw, 1.0, self._use)

    def _state_demand(self) -> None:
        """Σ rate over a stream's pools = its demand: the top of the set, or a level that a ball chooses."""
        program, problem, fleet = self._program, self._problem, self._problem.fleet
        self._split = np.ones((1, len(fleet.services)))
        if not problem.shift:
            allowed = self.pools.usable.any(axis=2)
            self._split = np.ones(allowed.shape)
            for service, sites in enumerate(allowed.T):
                self._split[:, service] = fixed_split(
                    problem.inference_gpus.max(axis=1), sites | ~sites.any()
                )
        chosen = np.array([isinstance(region, WassersteinBall) for region in problem.inference], bool)
        levelled = chosen[:, None] & problem.is_today
        self._demand = self._requests * ~levelled
        self._level = program.variables(levelled)
        self._covers = {service: self._state_ball(service) for service, ball in enumerate(chosen) if ball}
        split = self._split[..., None]
        streams = split * (self._demand + levelled) > 0
        self._served = program.equations(streams, split * self._demand)
        self._short = program.variables(streams, cost=self._penalty[:, None] * problem.urgency)
        program.joint_rows += [self._served] * problem.shift
        program.add(self._served, self._short)
        program.add(self._served, self._level, -split)

    def _state_ball(self, service: int) -> Cover:
        problem = self._problem
        everything = self._program.variables(everywhere(1, 1), lower=1, upper=1).repeat(problem.today, axis=0)
        arrival = np.arange(problem.fleet.slots)[problem.ahead, None]
        capped = self._energy.may_burn[:, : problem.today].any(axis=0)
        routing = Routing(everything, arrival, self._level[service, : problem.today], 0, capped)
        return cover(self._program, routing, as_demand(problem.inference[service], np.empty(0)))

    def _state_pools(self) -> None:
        """rate ≤ instances × capacity, Σ instances × GPUs ≤ the site's pool, and their power."""
        program, problem, fleet, pools = self._program, self._problem, self._problem.fleet, self.pools
        energy, whole, offered = self._energy, self._whole, self._offered()
        # Where power is paid for, only what full instances of the frugal config would draw earns anything.
        self._pay = pay = (problem.facilities.overhead * np.maximum(-energy.kw_cost, 0))[:, None, None]
        waste_kw = (pools.busy_kw if whole else pools.full_kw) - pools.least_kw[..., None]
        self._forfeit = pay * (waste_kw * pools.usable)[..., None]
        self._idle_forfeit = pay * pools.idle_kw[..., None] * whole
        self._rate = program.variables(offered, cost=self._forfeit)
        program.add(self._served[:, :, None], self._rate)
        self.gpu_limit = program.rows(
            np.max(offered, axis=(1, 2), initial=False), upper=problem.inference_gpus
        )
        pool = self.gpu_limit[:, None, None]
        self._instances = program.variables(
            offered & whole, cost=self._idle_forfeit, integer=problem.is_today
        )
        if not whole:
            # With fractions allowed every instance runs full, so instances need no variables of their own.
            program.add(pool, self._rate, pools.gpus[..., None])
            energy.draw(self._rate, pools.full_kw[..., None], self._use)
            return
        # Where power is paid for, an instance must have some requests to show for itself.
        idle_at_most = np.where(energy.may_burn[:, None, None], 0.999 * pools.capacity[..., None], np.inf)
        headroom = program.rows(offered, lower=0, upper=idle_at_most)
        program.add(headroom, self._instances, pools.capacity[..., None])
        program.add(headroom, self._rate, -1)
        program.add(pool, self._instances, fleet.config_gpus[..., None])
        energy.draw(self._instances, pools.idle_kw[..., None], self._use)
        energy.draw(self._rate, pools.busy_kw[..., None], self._use)

    def _state_launches(self) -> None:
        """launches[t] ≥ instances[t] - instances[t-1]. Relaxed, a pool may keep spare ones for that."""
        program, problem, fleet = self._program, self._problem, self._problem.fleet
        offered = (self._rate != ABSENT).any(axis=3) & (self.launch_cost > 0)
        priced = offered[..., None] & (np.arange(problem.slots) <= problem.today)
        idle_kw = self.pools.idle_kw[..., None]
        self._spare = program.variables(priced & (not self._whole), cost=self._pay * idle_kw)
        if not priced.any():
            return
        program.add(self.gpu_limit[:, None, None], self._spare, fleet.config_gpus[..., None])
        self._energy.draw(self._spare, idle_kw, self._use)
        before = np.zeros(priced.shape)
        before[..., 0] = self.running
        rows = program.rows(priced & np.isfinite(before), upper=before)
        program.add(rows, program.variables(rows != ABSENT, cost=self.launch_cost[..., None]), -1)
        busy = (self._instances, 1.0) if self._whole else (self._rate, 1 / self.pools.capacity[..., None])
        for variables, factor in (busy, (self._spare, 1.0)):
            program.add(rows, variables, factor)
            program.add(rows[..., 1:], variables[..., :-1], -np.asarray(factor))

    @property
    def running(self) -> Array:
        """The instances before the first slot. Infinite if it launches none, as in a run's first slot."""
        state = self._problem.state
        known = state.instances if state else None
        return np.full(self.pools.usable.shape, np.inf) if known is None else known

    def spare(self, solution: Solution) -> Array:
        """The instances that a relaxed solution keeps running without requests."""
        return solution[self._spare]

    def _offered(self) -> Array:
        """The pools that an optimum can need. Only a lack of GPUs is a reason to leave the frugal config."""
        problem, fleet, pools = self._problem, self._problem.fleet, self.pools
        most = self._split[..., None] * self._requests
        most_gpus = (pools.frugal_gpus[..., None] * most).sum(axis=1)
        roomy = most_gpus + fleet.config_gpus.max(axis=1).sum() <= problem.inference_gpus
        roomy &= not self._covers  # A ball's level can lie above its band.
        offered = np.where(roomy[:, None, None], pools.frugal[..., None], pools.efficient[..., None])
        if self._whole:
            # A remainder can be cheapest on an instance that is otherwise no good.
            offered |= pools.usable[..., None] & ~self._energy.may_burn[:, None, None]
        return offered & (self._served != ABSENT)[:, :, None] & ~self.merged.members[:, None, None]

    def rate(self, solution: Solution) -> Array:
        return solution[self._rate] + self.merged.rate(solution)

    def tighten(self, solution: Solution) -> bool:
        return not self._settled and sum(ball.tighten(solution) for ball in self._covers.values()) > 0

    def covers(self, solution: Solution) -> bool:
        return not (solution[self._short][..., : self._problem.today] > 1e-6).any()

    def ration(self) -> None:
        problem, split = self._problem, self._split[..., None]
        middle = np.reshape([expected(region) for region in problem.inference], (-1, problem.fleet.slots))
        margin = self._demand - np.maximum(problem.along(middle, problem.later.inference), 0)
        ration(self._program, self._short, split * margin, (self._level, split))

    def demand(self, solution: Solution) -> Array:
        """What each stream must serve, with each ball's level at what it needs, or a rule asks for."""
        demand, today = self._demand.copy(), self._problem.today
        for_rules = self._problem.has_rules and not self._energy.may_burn.any()
        for service, ball in self._covers.items():
            level = solution[self._level[service, :today]]
            least = ball.least_need(np.ones((today, 1)), level)
            demand[service, :today] = np.maximum(least, level) if for_rules else least
        return self._split[..., None] * demand

    def as_solved(self, solution: Solution) -> Serving:
        """A whole-number solve's instances and rates, rid of its tolerances and of idle ones of no use."""
        instances, rate = np.rint(solution[self._instances]), self.rate(solution)
        demand = self.demand(solution)
        capacity = instances * self.pools.capacity[..., None]
        rate = np.where(rate > 1e-7, np.minimum(rate, capacity), 0)
        rate *= np.minimum(demand / np.maximum(self.served(rate), 1e-12), 1)[:, :, None]
        served, spare = self.served(rate), np.where(rate > 0, capacity - rate, 0)
        missing = np.where(demand - served < 1e-4 * (1 + demand), demand - served, 0)
        rate += spare * np.clip(missing / np.maximum(self.served(spare), 1e-12), 0, 1)[:, :, None]
        used = np.minimum(instances, np.ceil(self.pools.fractions(rate) - 1e-12) + 0.0)
        useful = (self.launch_cost[..., None] > 0) | self._problem.has_rules
        return Serving(np.where(useful, instances, used), rate, demand)

    def served(self, rate: Array) -> Array:
        """Each stream's rate."""
        by_site = rate.sum(axis=2)
        return by_site.sum(axis=0, keepdims=True) if self._problem.shift else by_site

    def after_rounding(self, relaxed: Solution) -> None:
        self.settle(relaxed)

    def settle(self, solution: Solution) -> bool:
        """Fix the pools' power: as in the solution, which keeps its basis, plus a term for the rest."""
        rate = self.rate(solution)
        instances = (
            solution[self._instances] if self._whole else self.pools.fractions(rate) + self.spare(solution)
        )
        variables = np.concatenate([self._variables, *(ball.working for ball in self._covers.values())])
        self._program.fix(variables, solution[variables])
        self._gpu_kw = self.pools.gpu_kw(self.serving.instances, self.serving.rate)
        stated_kw = self.pools.gpu_kw(instances, rate) + self.merged.unused_kw(solution)
        self._program.fix(self._rounding_kw, self._gpu_kw - stated_kw)
        self._settled = True
        return False

    def gpu_kw(self, solution: Solution) -> tuple[Array, Array]:
        return self._gpu_kw, self._gpu_kw * self._use.likely

    def write(self, solution: Solution, plan: Plan) -> None:
        plan.instances[..., self._problem.ahead] = self._problem.by_slot(self.serving.instances)
        plan.rate[..., self._problem.ahead] = self._problem.by_slot(self.serving.rate)

    def charges(self, solution: Solution) -> float:
        counted = [self.running[..., None], self.serving.instances[..., : self._problem.today + 1]]
        return float((self.launch_cost[..., None] * np.maximum(np.diff(np.concatenate(counted, 3)), 0)).sum())

    def steering(self, solution: Solution) -> float:
        return float((self._forfeit * self.serving.rate + self._idle_forfeit * self.serving.instances).sum())

    def shortfall(self, solution: Solution) -> float:
        missing = (self.serving.demand - self.served(self.serving.rate))[..., : self._problem.today]
        if self._problem.start.round_first_only:  # later slots keep the solver's last digits
            missing[..., 1:] *= missing[..., 1:] > 1e-4 * (
                1 + self.serving.demand[..., 1 : self._problem.today]
            )
        return float((self._penalty[:, None] * missing)[missing > 1e-8].sum())


def _use(problem: Problem) -> Use:
    """By slot, for the day's mix of services. An instance draws its idle power in any case."""
    pools, likely, high = problem.pools, problem.likely, problem.bands["inference"][1]
    if likely is None:
        return FULL_USE
    full_kw, busy_kw = pools.least_kw.max(axis=0), (pools.frugal * pools.busy_kw).sum(axis=2).max(axis=0)
    unused = busy_kw @ np.maximum(high - likely.inference, 0) / np.maximum(full_kw @ high, 1e-12)
    return Use(problem.repeated(1 - unused), problem.repeated(1 - (1 - likely.together) * unused))


class MergedSites:
    """Sites that will run out of power before they run out of GPUs, taken together.

    Such sites all use each service's frugal config, so a request is the same GPU kW at any of them. The
    program then needs one rate for each service and one power for each site, not a rate for each pair, and
    every site serves the same mix. That leaves out their GPU limits, so it is a relaxation; where its answer
    keeps those limits anyway, which `overfull` checks, it is an optimum of the whole program.
    """

    def __init__(
        self, program: Program, problem: Problem, most_kw: Array, demand: Array, served: Array, wanted: bool
    ) -> None:
        """`served` holds the rows, by service and slot, to which these sites add their rates."""
        self._program, self._gpus = program, problem.inference_gpus
        self._pools = pools = problem.pools
        self._typical = int(pools.frugal.sum(axis=(1, 2)).argmax())
        kw = pools.least_kw[self._typical]
        most_kw = np.minimum(most_kw, kw @ demand)
        gpus_to_the_kw = pools.frugal_gpus[self._typical] @ demand / np.maximum(kw @ demand, 1e-12)
        roomy = _MARGIN * gpus_to_the_kw * most_kw <= self._gpus
        alike = (pools.frugal == pools.frugal[self._typical]).all(axis=(1, 2))
        alike &= (pools.frugal_gpus == pools.frugal_gpus[self._typical]).all(axis=1)  # as far from the users
        alike &= problem.fleet.idle_gpu_kw == problem.fleet.idle_gpu_kw[self._typical]
        runs = pools.frugal[self._typical].any(axis=1)
        self.members = roomy & alike[:, None] & (wanted and bool(kw[runs].all()))
        """By site and slot."""
        self.kw = program.variables(self.members)
        self._rate = program.variables(self.members.any(axis=0) & runs[:, None] & (served != ABSENT))
        shared = program.equations(self.members.any(axis=0))
        program.joint_rows.append(shared)
        program.add(shared, self.kw, -1)
        program.add(shared, self._rate, kw[:, None])
        program.add(served, self._rate)

    def rate(self, solution: Solution) -> Array:
        """By site, service, config and slot."""
        kw = np.maximum(solution[self.kw], 0)
        part = kw / np.maximum(kw.sum(axis=0), 1e-300)
        return np.einsum("dt,st,sc->dsct", part, solution[self._rate], self._pools.frugal[self._typical])

    def unused_kw(self, solution: Solution) -> Array:
        """By site and slot, what an interior-point solver's last digits add to the power for `rate`."""
        kw = np.maximum(solution[self.kw], 0)
        unused = kw.sum(axis=0) - self._pools.least_kw[self._typical] @ solution[self._rate]
        return kw / np.maximum(kw.sum(axis=0), 1e-300) * np.where(np.abs(unused) > 1e-9, unused, 0)

    def _most_kw(self, solution: Solution) -> Array:
        """By site and slot, the power at which the solution's mix would fill the site's GPUs."""
        gpus = self._pools.frugal_gpus[self._typical] @ solution[self._rate]
        kw = np.maximum(solution[self.kw], 0).sum(axis=0)
        return self._gpus * np.divide(kw, gpus, out=np.full(kw.shape, 1e12), where=gpus > 0)

    def overfull(self, solution: Solution) -> bool:
        return bool((solution[self.kw] > self._most_kw(solution)).any())

    def cap(self, solution: Solution) -> bool:
        """If a site is overfull, keep all in its slot a little below their limits at this mix. True if so."""
        most_kw = self._most_kw(solution)
        capped = self.members & (solution[self.kw] > most_kw).any(axis=0)
        self._program.upper[self.kw[capped]] = _CAP * most_kw[capped]
        return bool(capped.any())
