"""Inference requests, routed by site and config. Arrays are by site, service, config and slot.

A *stream* is demand that may be split freely among its pools: a service in a slot or, in a plan that may not
shift, a site's fixed part of that.
"""

import numpy as np

from dcenv import Array
from policies.scheduling.coverage import Cover, Routing, as_demand, cover
from policies.scheduling.energy import EnergyBlock
from policies.scheduling.merged_sites import MergedSites
from policies.scheduling.pools import pools_of
from policies.scheduling.problem import Problem, fixed_split
from policies.scheduling.program import ABSENT, Program, Solution, everywhere
from policies.scheduling.rationing import expected, ration
from policies.uncertainty.sets import WassersteinBall


class InferenceBlock:
    def __init__(
        self, program: Program, problem: Problem, energy: EnergyBlock, whole: bool, merged: bool
    ) -> None:
        self._program, self._problem, self._whole = program, problem, whole
        self._settled = False
        self.pools = pools_of(problem.fleet)
        first = len(program.cost)
        self._state_demand()
        merged &= not problem.start_cost.any()  # starts are counted site by site
        self.merged = MergedSites(
            program, problem, energy, self.pools, self._served[0], merged and problem.shift
        )
        self._state_pools(energy, whole)
        self._state_starts(energy)
        self._variables = np.arange(first, len(program.cost))
        self._rounding_kw = program.variables(everywhere(*energy.balance.shape), upper=0)
        energy.draw(self._rounding_kw, 1.0, problem.inference_use)

    def _state_demand(self) -> None:
        """Σ rate over a stream's pools = its demand: the top of the set, or a level that a ball chooses."""
        program, problem, fleet = self._program, self._problem, self._problem.fleet
        self.split = np.ones((1, len(fleet.services)))
        if not problem.shift:
            allowed = self.pools.usable.any(axis=2)
            self.split = np.ones(allowed.shape)
            for service, sites in enumerate(allowed.T):
                self.split[:, service] = fixed_split(fleet.inference_gpus, sites | ~sites.any())
        chosen = np.array([isinstance(region, WassersteinBall) for region in problem.inference], bool)
        levelled = chosen[:, None] & problem.is_today
        self._demand = problem.requests * ~levelled
        self._level = program.variables(levelled)
        self._covers = {service: self._state_ball(service) for service, ball in enumerate(chosen) if ball}
        split = self.split[..., None]
        streams = split * (self._demand + levelled) > 0
        self._served = program.equations(streams, split * self._demand)
        self._short = program.variables(streams, cost=problem.request_penalty[:, None] * problem.urgency)
        program.joint_rows += [self._served] * problem.shift
        program.add(self._served, self._short)
        program.add(self._served, self._level, -split)

    def _state_ball(self, service: int) -> Cover:
        problem = self._problem
        everything = self._program.variables(everywhere(1, 1), lower=1, upper=1).repeat(problem.today, axis=0)
        arrival = np.arange(problem.fleet.slots)[problem.ahead, None]
        level, capped = self._level[service, : problem.today], np.max(problem.may_burn, axis=0)
        routing = Routing(everything, arrival, level, 0, capped[: problem.today])
        return cover(self._program, routing, as_demand(problem.inference[service], np.empty(0)))

    def _state_pools(self, energy: EnergyBlock, whole: bool) -> None:
        """rate ≤ instances × capacity, Σ instances × GPUs ≤ the site's pool, and their power."""
        program, problem, fleet, pools = self._program, self._problem, self._problem.fleet, self.pools
        offered = self._offered(whole)
        # Where power is paid for, only what full instances of the frugal config would draw earns anything.
        self._pay = pay = (problem.facilities.overhead * np.maximum(-problem.kw_cost, 0))[:, None, None]
        waste_kw = (pools.busy_kw if whole else pools.full_kw) - pools.least_kw[..., None]
        self._forfeit = pay * (waste_kw * pools.usable)[..., None]
        self._idle_forfeit = pay * fleet.idle_kw[..., None] * whole
        self._rate = program.variables(offered, cost=self._forfeit)
        program.add(self._served[:, :, None], self._rate)
        self.gpu_limit = program.rows(
            np.max(offered, axis=(1, 2), initial=False), upper=fleet.inference_gpus[:, None]
        )
        pool = self.gpu_limit[:, None, None]
        self.instances = program.variables(offered & whole, cost=self._idle_forfeit, integer=problem.is_today)
        if not whole:
            # With fractions allowed every instance runs full, so instances need no variables of their own.
            program.add(pool, self._rate, pools.gpus[..., None])
            energy.draw(self._rate, pools.full_kw[..., None], problem.inference_use)
            return
        # Where power is paid for, an instance must have some requests to show for itself.
        idle_at_most = np.where(problem.may_burn[:, None, None], 0.999 * pools.capacity[..., None], np.inf)
        headroom = program.rows(offered, lower=0, upper=idle_at_most)
        program.add(headroom, self.instances, pools.capacity[..., None])
        program.add(headroom, self._rate, -1)
        program.add(pool, self.instances, fleet.config_gpus[..., None])
        energy.draw(self.instances, fleet.idle_kw[..., None], problem.inference_use)
        energy.draw(self._rate, pools.busy_kw[..., None], problem.inference_use)

    def _state_starts(self, energy: EnergyBlock) -> None:
        """starts[t] ≥ instances[t] - instances[t-1]. Relaxed, a pool may keep spare instances for that."""
        program, problem, fleet = self._program, self._problem, self._problem.fleet
        offered = (self._rate != ABSENT).any(axis=3) & (problem.start_cost > 0)
        priced = offered[..., None] & (np.arange(problem.slots) <= problem.today)
        self._spare = program.variables(priced & (not self._whole), cost=self._pay * fleet.idle_kw[..., None])
        if not priced.any():
            return
        program.add(self.gpu_limit[:, None, None], self._spare, fleet.config_gpus[..., None])
        energy.draw(self._spare, fleet.idle_kw[..., None], problem.inference_use)
        before = np.zeros(priced.shape)
        before[..., 0] = self.running
        rows = program.rows(priced & np.isfinite(before), upper=before)
        program.add(rows, program.variables(rows != ABSENT, cost=problem.start_cost[..., None]), -1)
        busy = (self.instances, 1.0) if self._whole else (self._rate, 1 / self.pools.capacity[..., None])
        for variables, factor in (busy, (self._spare, 1.0)):
            program.add(rows, variables, factor)
            program.add(rows[..., 1:], variables[..., :-1], -np.asarray(factor))

    @property
    def running(self) -> Array:
        """The instances before the first slot. Infinite if it starts none, as in a run's first slot."""
        state = self._problem.state
        known = state.instances if state else None
        return np.full(self.pools.usable.shape, np.inf) if known is None else known

    def spare(self, solution: Solution) -> Array:
        """The instances that a relaxed solution keeps running without requests."""
        return solution[self._spare]

    def charges(self, instances: Array) -> float:
        """For starting these instances."""
        counted = np.concatenate([self.running[..., None], instances[..., : self._problem.today + 1]], axis=3)
        return float((self._problem.start_cost[..., None] * np.maximum(np.diff(counted), 0)).sum())

    def _offered(self, whole: bool) -> Array:
        """The pools that an optimum can need. Only a lack of GPUs is a reason to leave the frugal config."""
        problem, fleet, pools = self._problem, self._problem.fleet, self.pools
        most = self.split[..., None] * problem.requests
        most_gpus = (pools.frugal_gpus[..., None] * most).sum(axis=1)
        roomy = most_gpus + fleet.config_gpus.max(axis=1).sum() <= fleet.inference_gpus[:, None]
        roomy &= not self._covers  # A ball's level can lie above its band.
        offered = np.where(roomy[:, None, None], pools.frugal[..., None], pools.efficient[..., None])
        if whole:
            # A remainder can be cheapest on an instance that is otherwise no good.
            offered |= pools.usable[..., None] & ~problem.may_burn[:, None, None]
        return offered & (self._served != ABSENT)[:, :, None] & ~self.merged.members[:, None, None]

    def rate(self, solution: Solution) -> Array:
        return solution[self._rate] + self.merged.rate(solution)

    def tighten(self, solution: Solution) -> bool:
        return not self._settled and sum(ball.tighten(solution) for ball in self._covers.values()) > 0

    def lacking(self, solution: Solution) -> bool:
        return bool((solution[self._short][..., : self._problem.today] > 1e-6).any())

    def ration(self) -> None:
        problem, split = self._problem, self.split[..., None]
        middle = np.reshape([expected(region) for region in problem.inference], (-1, problem.fleet.slots))
        margin = self._demand - np.maximum(problem.along(middle, problem.later.inference), 0)
        ration(self._program, self._short, split * margin, (self._level, split))

    def demand(self, solution: Solution) -> Array:
        """What each stream must serve, with each ball's level at exactly what it needs."""
        demand, today = self._demand.copy(), self._problem.today
        for service, ball in self._covers.items():
            demand[service, :today] = ball.least_need(
                np.ones((today, 1)), solution[self._level[service, :today]]
            )
        return self.split[..., None] * demand

    def load(self, instances: Array, rate: Array, demand: Array) -> tuple[Array, Array]:
        """A whole-number solve's instances and rates, rid of its tolerances and of unused instances."""
        capacity = instances * self.pools.capacity[..., None]
        rate = np.where(rate > 1e-7, np.minimum(rate, capacity), 0)
        rate *= np.minimum(demand / np.maximum(self.served(rate), 1e-12), 1)[:, :, None]
        served, spare = self.served(rate), np.where(rate > 0, capacity - rate, 0)
        missing = np.where(demand - served < 1e-4 * (1 + demand), demand - served, 0)
        rate += spare * np.clip(missing / np.maximum(self.served(spare), 1e-12), 0, 1)[:, :, None]
        used = np.minimum(instances, np.ceil(self.pools.fractions(rate) - 1e-12) + 0.0)
        return np.where(self._problem.start_cost[..., None] > 0, instances, used), rate

    def steering(self, instances: Array, rate: Array) -> float:
        """The part of the objective, at these rates, that nobody pays."""
        return float((self._forfeit * rate + self._idle_forfeit * instances).sum())

    def shortfall(self, demand: Array, rate: Array) -> float:
        """What the requests that these rates leave out cost the program."""
        missing = (demand - self.served(rate))[..., : self._problem.today]
        return float((self._problem.request_penalty[:, None] * missing)[missing > 1e-8].sum())

    def served(self, rate: Array) -> Array:
        """Each stream's rate."""
        by_site = rate.sum(axis=2)
        return by_site.sum(axis=0, keepdims=True) if self._problem.shift else by_site

    def settle(self, solution: Solution, gpu_kw: Array) -> None:
        """Fix the pools' power: as in the solution, which keeps its basis, plus a term for the rest."""
        rate = self.rate(solution)
        instances = (
            solution[self.instances] if self._whole else self.pools.fractions(rate) + self.spare(solution)
        )
        variables = np.concatenate([self._variables, *(ball.working for ball in self._covers.values())])
        self._program.fix(variables, solution[variables])
        self._program.fix(self._rounding_kw, gpu_kw - self.pools.gpu_kw(instances, rate))
        self._settled = True
