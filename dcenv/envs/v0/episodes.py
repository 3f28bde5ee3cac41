"""The scenarios that v0 can express, and the choice of each episode's day and shock."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dcenv.envs.common.days import DayPool, check_reset_options
from dcenv.model.arrays import Array
from dcenv.model.calls import Calls
from dcenv.model.errors import SetupError
from dcenv.model.scenario import Scenario
from dcenv.model.spec import Spec


def refuse_beyond_v0(spec: Spec, series: Any, calls: Calls | None) -> None:
    """`series` is the scenario's traces, or a briefing. v0 settles every other term of the bill."""
    used = {
        "carry_over": spec.carry_over,
        "lead_hours": spec.lead_hours,
        "rtt_s": any(any(service.rtt_s.values()) for service in spec.inference),
        "the series pue": series.pue is not None,
        "the series grid_limit": series.grid_limit_kw is not None,
        "open_end": spec.open_end,
        "jobs": spec.has_jobs,
        "max_slowdown": any(work.max_slowdown for work in spec.training),
        "restart_minutes": any(work.restart_minutes is not None for work in spec.training),
        "move_minutes": any(work.move_minutes is not None for work in spec.training),
        "restart_price": any(work.restart_price for work in spec.training),
        "power_curve": any(work.power_curve for work in spec.training),
        "idle_gpu_kw": any(site.idle_gpu_kw for site in spec.sites),
        "calls": calls is not None,
        "firm_kw": any(site.firm_kw is not None for site in spec.sites),
    }
    if names := [name for name, is_used in used.items() if is_used]:
        raise SetupError(
            f"{spec.name} uses {', '.join(names)}, which the v0 environments and their agents cannot "
            "express. Use dcenv/Intraday-v1 or DayAhead-v1, and for a function as_policy(f, 'Intraday-v1')."
        )


class DayPoolV0(DayPool):
    def __init__(self, scenario: str | Path | Scenario, **arguments: Any) -> None:
        super().__init__(scenario, **arguments)
        refuse_beyond_v0(self.scenario.spec, self.scenario.traces, self.scenario.calls)
        self._pool_days = np.array(self.pool)

    def choose(self, rng: np.random.Generator, options: Mapping[str, Any] | None = None) -> tuple[int, int]:
        """Draw the positions of a day and a shock. What `options` names is taken as given."""
        (day, shock), options = self.draw([rng])[0].tolist(), options or {}
        check_reset_options(options, ("day", "shock"))
        return (
            self.named_day(options["day"]) if "day" in options else day,
            self.named_shock(options["shock"]) if "shock" in options else shock,
        )

    def draw(self, rngs: Sequence[np.random.Generator]) -> Array:
        """With each generator, an episode's day and shock."""
        draws = np.array([rng.random() for rng in rngs]) * len(self.pool) * len(self.shocks)
        shocks, places = np.divmod(draws.astype(int), len(self.pool))
        return np.array([self._pool_days[places], shocks]).T
