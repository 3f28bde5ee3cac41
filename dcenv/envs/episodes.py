"""The arguments that both environments take, and the choice of each episode's day and shock."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dcenv.envs.observations import Scaling
from dcenv.envs.observing.v0_forecast import WINDOW_DAYS
from dcenv.envs.v0_limits import refuse_beyond_v0
from dcenv.model.arrays import Array
from dcenv.model.contract import Briefing, History
from dcenv.model.errors import InputError, suggest
from dcenv.model.options import Options, ScenarioTerms, SimulationOptions
from dcenv.model.scenario import Scenario
from dcenv.model.splits import split_days
from dcenv.scenario.loading import load_scenario
from dcenv.sim.engines import check_engine
from dcenv.sim.shocks import parse_shock

RENDERING = {"render_modes": ["rgb_array"], "render_fps": 4}

_SPLITS = ("train", "test")
_OPTIONS = ("test_days", "epsilon", *SimulationOptions.names(), *ScenarioTerms.names())
_ARGUMENTS = ("scenario", "split", "shocks", "shuffle_seed", "render_mode", *_OPTIONS)


class UnknownArgument(InputError, TypeError):
    """Libraries try arguments of their own, and know an unknown one by Python's type and words."""


class Episode(NamedTuple):
    """Positions among the scenario's days and the environment's shocks."""

    day: int
    shock: int


class Episodes:
    own_arguments: tuple[str, ...] = ()
    """Those that a later version adds."""

    def __init__(
        self,
        scenario: str | Path | Scenario = "paper",
        split: str = "train",
        shocks: str | Sequence[str] | None = None,
        shuffle_seed: int | None = None,
        **options: Any,
    ) -> None:
        for name in options:
            if name not in _OPTIONS:
                known = (*_ARGUMENTS, *self.own_arguments)
                raise UnknownArgument(
                    f"The environment has no argument {name!r}: __init__() got an unexpected keyword "
                    f"argument {name!r}. {suggest(name, known)}"
                )
        if split not in _SPLITS:
            raise InputError(f"split is {split!r}; it must be 'train' or 'test'.")
        self.options = Options.parse({"engine": "analytic", "seed": shuffle_seed or 0} | options)
        loaded = load_scenario(scenario)
        self._refuse_unfit(loaded)
        self.arguments = dict(
            scenario=loaded, split=split, shocks=shocks, shuffle_seed=shuffle_seed, **options
        )
        self.scenario = self.options.apply(loaded)
        self.fleet = self.scenario.fleet

        how = "time" if shuffle_seed is None else "shuffle"
        self._split = split_days(self.scenario.days, self.options.test_days, how, self.options.seed)
        self.pool = self._days_to_draw(split)
        self.scaling = Scaling.of(self.history())
        self.dates = self.scenario.traces.dates.astype(str).astype(object)
        self.days: tuple[str, ...] = tuple(self.dates[self.pool])
        self.splits = np.full(self.scenario.days, "train", object)
        self.splits[self._split.test] = "test"

        listed = shocks is None or (isinstance(shocks, Sequence) and not isinstance(shocks, str))
        texts: list[Any] = list(shocks or ["none"]) if listed else [shocks]
        if not all(isinstance(text, str) for text in texts):
            raise InputError("shocks must be text, as in 'surge=1.5', or a list of such texts.")
        self.shock_texts = np.array(texts, object)
        self.shocks = [parse_shock(text, self.fleet) for text in texts]
        for combination in self.shocks:
            check_engine(self.options.engine, self.options.every_request, combination, fleet=self.fleet)

    def _refuse_unfit(self, scenario: Scenario) -> None:
        refuse_beyond_v0(scenario.spec, scenario.traces)

    def _days_to_draw(self, split: str) -> list[int]:
        train, test = (days.tolist() for days in self._split)
        if split == "train" and not train:
            raise InputError(
                f"All {len(test)} days of {self.scenario.name} are test days. "
                "Lower test_days, or use split='test'."
            )
        # The first day has no past to forecast from, and would teach an agent nothing.
        return test if split == "test" else train[1:] or train

    def history(self) -> History:
        """The training days."""
        return self.scenario.history(self._split.train)

    def short_briefing(self, day: int) -> Briefing:
        """A briefing with only as much past as the forecast reads, which is far quicker to copy."""
        traces = self.scenario.traces
        return Briefing(
            day=self.scenario.date_of(day),
            fleet=self.fleet,
            settings=self.options.settings(),
            history=self.scenario.history(np.arange(max(0, day - WINDOW_DAYS), day)),
            price=traces.price[day],
            carbon=traces.carbon[day],
            forecasts={name: values[day] for name, values in traces.forecasts.items()},
        )

    def choose(self, rng: np.random.Generator, options: dict[str, Any] | None = None) -> Episode:
        """Draw an episode. What `options` names is taken as given."""
        day, shock = self.draw([rng])[0].tolist()
        if not options:
            return Episode(day, shock)
        for name in options:
            if name not in Episode._fields:
                raise InputError(f"reset has no option {name!r}. {suggest(name, Episode._fields)}")
        return Episode(
            self._named_day(options["day"]) if "day" in options else day,
            self.named_shock(options["shock"]) if "shock" in options else shock,
        )

    def draw(self, rngs: Sequence[np.random.Generator]) -> Array:
        """With each generator, an episode's day and shock."""
        draws = np.array([rng.random() for rng in rngs]) * len(self.pool) * len(self.shocks)
        shocks, places = np.divmod(draws.astype(int), len(self.pool))
        return np.array([self._pool_days[places], shocks]).T

    @cached_property
    def _pool_days(self) -> Array:
        return np.array(self.pool)

    def _named_day(self, day: Any) -> int:
        index = self.scenario.index_of(day if hasattr(day, "toordinal") else str(day))
        self.scenario.day(index)  # refuses tomorrow
        return index

    def named_shock(self, text: str) -> int:
        texts = self.shock_texts.tolist()
        if text not in texts:
            raise InputError(f"The shock {text!r} is not among the environment's. Add it to shocks={texts}.")
        return texts.index(text)

    def describe(self, day: Any, shock: Any) -> dict[str, Any]:
        """The entries of `info` that say which episode it is. Takes positions, or arrays of them."""
        return {"day": self.dates[day], "split": self.splits[day], "shock": self.shock_texts[shock]}


def checked_render_mode(render_mode: str | None) -> str | None:
    if render_mode not in (None, "rgb_array"):
        raise InputError(f"render_mode is {render_mode!r}; it must be 'rgb_array' or None.")
    return render_mode


def check_count(num_envs: int) -> None:
    if num_envs < 1:
        raise InputError(f"num_envs is {num_envs}; it must be 1 or more.")


def options_of(named: dict[str, Sequence[Any]], index: int) -> dict[str, Any]:
    """One environment's part of a vector's options. An entry of None leaves the choice to chance."""
    return {name: values[index] for name, values in named.items() if values[index] is not None}


def for_each(name: str, value: Any, num_envs: int) -> Sequence[Any]:
    """An argument of a vector environment's `reset`, given once or as a list, with an entry for each."""
    if np.ndim(value) == 0:
        return [value] * num_envs
    if len(value) != num_envs:
        raise InputError(f"{name} has {len(value)} entries; give one, or {num_envs} as num_envs is.")
    return value
