"""How requests queue. Energy, costs and violations are settled before an engine is asked."""

import shlex
from collections.abc import Sequence

from dcenv.model.errors import InputError
from dcenv.model.fleet import Fleet
from dcenv.model.options import SimulationOptions
from dcenv.model.settings import Settings
from dcenv.sim.engines.base import Engine
from dcenv.sim.engines.batching import BatchingEngine
from dcenv.sim.engines.events import EventsEngine
from dcenv.sim.engines.reference import ReferenceEngine
from dcenv.sim.shocks import Shock

ENGINES: dict[str, type[Engine]] = {
    "events": EventsEngine,
    "analytic": Engine,
    "reference": ReferenceEngine,
    "batching": BatchingEngine,
}


def check_engine(
    engine: str, every_request: bool, shocks: Sequence[Shock] = (), seed: int = 0, fleet: Fleet | None = None
) -> None:
    """Raise `InputError` unless the engine exists and can do what is asked of it."""
    SimulationOptions(engine), Settings(seed=seed)
    if not all(isinstance(shock, Shock) for shock in shocks):
        raise InputError("shocks must be what parse_shock(text, fleet) returns, not text.")
    if engine == "batching" and fleet:
        _check_batching(fleet, shocks)
    if ENGINES[engine].simulates_requests:
        return
    if every_request:
        raise InputError(
            f"The {engine} engine simulates no requests. Use --every-request with --engine events."
        )
    for shock in shocks:
        if shock.needs_requests:
            raise InputError(
                f"The {engine} engine cannot model the shock {shock.kind!r}: its formulas assume Poisson "
                "arrivals and exponential service. Use --engine events."
            )


def _check_batching(fleet: Fleet, shocks: Sequence[Shock]) -> None:
    for service in fleet.spec.inference:
        for config in (one for one in service.configs if one.profile is None):
            named = f" --name {shlex.quote(config.name)}" if config.name else ""
            raise InputError(
                f"The batching engine needs a profile for each config, and {config.label!r} of "
                f"{service.name!r} has none. Remove that config, or fit one to a benchmark of its server: "
                "dcenv import serving-benchmark FILE --into SCENARIO "
                f"--as {shlex.quote('inference:' + service.name)} --gpus {config.gpus}{named} --replace"
            )
    if any(shock.kind == "service" and not shock.neutral for shock in shocks):
        raise InputError(
            "The batching engine cannot model the shock 'service': its service times follow from token "
            "lengths. Replay other lengths with trace=FILE, or use --engine events."
        )
