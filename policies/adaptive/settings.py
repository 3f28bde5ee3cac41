"""The settings of `ulro-adaptive`. Each can be turned off, to see what it is worth."""

from dataclasses import dataclass, fields

from policies.checks import require, require_commitment, require_count, require_switch


@dataclass(kw_only=True, eq=False)
class AdaptiveSettings:
    one_sided: bool = True
    """Guard only against high demand and low renewables."""
    regression: bool = True
    """Correct the usual day by a ridge regression on recent days and on `forecast:` columns."""
    scaled: bool = True
    """Measure errors in their predicted spread, which differs by slot and follows recent days."""
    price_aware: bool = True
    """Keep less margin in the slots where it is dear, and more where it is cheap."""
    pooling: bool = True
    """Calibrate the training constraint itself, on the work that the plan pools in each slot."""
    feedback: float = 0.1
    """How far a miss widens a margin, in spreads. With 0, margins are plain conformal quantiles."""
    window: int = 365
    """The most days of errors to take a quantile of, unless ε needs more."""
    commit: str = "expected"
    """Buy the power that it expects to draw, or with `worst` all that the plan is ready to draw."""
    by_group: bool = True
    """Give working days and weekends each their own spread and feedback."""
    burst_limit: bool = True
    """Keep a bursty series' margin within the errors that it has really had."""
    likely_cost: bool = True
    """Seek the lowest bill on the likely day, and not on the worst. Not with `commit=worst`."""
    spare_gpus: bool = True
    """Offer idle GPUs to fluid work that exceeds its bounds. Not with `commit=worst`."""
    job_trials: bool = True
    """Plan inference and batteries again, around what whole jobs draw in trials. Needs `likely_cost`."""
    untold_calls: bool = True
    """Be ready for calls that have not been told, in the seasons and hours of earlier ones."""

    def __post_init__(self) -> None:
        for setting in fields(self):
            if setting.type is bool:
                require_switch(self, setting.name)
        require(self, "feedback", "a number from 0 to 2", lambda x: 0 <= x <= 2)
        require_count(self, "window")
        require_commitment(self)
