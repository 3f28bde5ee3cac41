"""Sites that will run out of power before they run out of GPUs, taken together for inference.

Such sites all use each service's frugal config, so a request is the same GPU kW at any of them. The program
then needs one rate for each service and one power for each site, not a rate for each pair, and every site
serves the same mix. That leaves out their GPU limits, so it is a relaxation; where its answer keeps those
limits anyway, which `overfull` checks, it is an optimum of the whole program.
"""

import numpy as np

from dcenv import Array
from policies.scheduling.energy import EnergyBlock
from policies.scheduling.pools import Pools
from policies.scheduling.problem import Problem
from policies.scheduling.program import ABSENT, Program, Solution

_MARGIN = 1.03
"""The other sites take services of their choice, which leaves these a mix with more GPUs to the kW."""
_CAP = 0.99  # room for the mix to change


class MergedSites:
    def __init__(
        self,
        program: Program,
        problem: Problem,
        energy: EnergyBlock,
        pools: Pools,
        served: Array,
        wanted: bool,
    ) -> None:
        """`served` holds the rows, by service and slot, to which these sites add their rates."""
        self._program, self._pools, self._fleet = program, pools, problem.fleet
        self._typical = int(pools.frugal.sum(axis=(1, 2)).argmax())
        kw = pools.least_kw[self._typical]
        demand = problem.requests
        most_kw = np.minimum(energy.most_gpu_kw(), kw @ demand)
        gpus_to_the_kw = pools.frugal_gpus[self._typical] @ demand / np.maximum(kw @ demand, 1e-12)
        roomy = _MARGIN * gpus_to_the_kw * most_kw <= self._fleet.inference_gpus[:, None]
        alike = (pools.frugal == pools.frugal[self._typical]).all(axis=(1, 2))
        alike &= (pools.frugal_gpus == pools.frugal_gpus[self._typical]).all(axis=1)  # as far from the users
        runs = pools.frugal[self._typical].any(axis=1)
        self.members = roomy & alike[:, None] & (wanted and bool(kw[runs].all()))
        """By site and slot."""
        self._kw = program.variables(self.members)
        self._rate = program.variables(self.members.any(axis=0) & runs[:, None] & (served != ABSENT))
        shared = program.equations(self.members.any(axis=0))
        program.joint_rows.append(shared)
        program.add(shared, self._kw, -1)
        program.add(shared, self._rate, kw[:, None])
        program.add(served, self._rate)
        energy.draw(self._kw, 1.0, problem.inference_use)

    def rate(self, solution: Solution) -> Array:
        """By site, service, config and slot."""
        kw = np.maximum(solution[self._kw], 0)
        part = kw / np.maximum(kw.sum(axis=0), 1e-300)
        return np.einsum("dt,st,sc->dsct", part, solution[self._rate], self._pools.frugal[self._typical])

    def _most_kw(self, solution: Solution) -> Array:
        """By site and slot, the power at which the solution's mix would fill the site's GPUs."""
        gpus = self._pools.frugal_gpus[self._typical] @ solution[self._rate]
        kw = np.maximum(solution[self._kw], 0).sum(axis=0)
        return self._fleet.inference_gpus[:, None] * np.divide(
            kw, gpus, out=np.full(kw.shape, 1e12), where=gpus > 0
        )

    def overfull(self, solution: Solution) -> bool:
        return bool((solution[self._kw] > self._most_kw(solution)).any())

    def cap(self, solution: Solution) -> bool:
        """If a site is overfull, keep all in its slot a little below their limits at this mix. True if so."""
        most_kw = self._most_kw(solution)
        capped = self.members & (solution[self._kw] > most_kw).any(axis=0)
        self._program.upper[self._kw[capped]] = _CAP * most_kw[capped]
        return bool(capped.any())
