"""Finds policies: by registered name, in a user's file, or as objects."""

import inspect
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import metadata, util
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle
import pandas as pd
from pydantic import TypeAdapter, ValidationError

from dcenv.model.contract import IntradayPolicy, Policy
from dcenv.model.errors import InputError, suggest
from dcenv.model.fleet import Fleet
from dcenv.scenario.loading import builtin_scenarios

Policies = str | Policy | type[Policy] | Sequence[Any] | Mapping[str, Any]
PolicySettings = Mapping[str, Mapping[str, Any]]


class Traits(NamedTuple):
    """How a policy is run and listed. They are read as it enters, so it cannot change them later."""

    hindsight: bool
    learns_daily: bool
    remembers: bool = False
    """Whether it is an agent whose episode outlasts a day. It then counts as learning daily."""
    fluid_jobs: bool = False


@dataclass(frozen=True, eq=False)
class NamedPolicy:
    """A policy as it enters a run: not yet fitted, under the label that its results bear."""

    label: str
    policy: Policy
    settings: dict[str, Any]
    registered_as: str | None = None
    traits: Traits = field(init=False)

    def __post_init__(self) -> None:
        traits = Traits(bool(self.policy.hindsight), type(self.policy).observe is not Policy.observe)
        object.__setattr__(self, "traits", traits._replace(fluid_jobs=bool(self.policy.fluid_jobs)))

    def traits_on(self, fleet: Fleet) -> Traits:
        remembers = getattr(self.policy, "_episode_outlasts_a_day", lambda _: False)(fleet)
        return self.traits._replace(learns_daily=True, remembers=True) if remembers else self.traits

    def describe(self) -> dict[str, Any]:
        """Its entry in `run.json`."""
        kind = type(self.policy)
        plain = (str, int, float, bool, type(None))
        return {
            "class": f"{kind.__module__}.{kind.__qualname__}",
            "settings": {key: v if isinstance(v, plain) else repr(v) for key, v in self.settings.items()},
            "promises_epsilon": bool(self.policy.promises_epsilon),
            "hindsight": self.traits.hindsight,
            "intraday": isinstance(self.policy, IntradayPolicy),
            "fluid_jobs": self.traits.fluid_jobs,
        }


def _registered() -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group="dcenv.policies")}


def is_registered(name: str) -> bool:
    return name in _registered()


def _refuse_hidden_policies() -> None:
    found = util.find_spec("policies")
    ours = Path(__file__).resolve().parents[2] / "policies"
    if found and found.origin and Path(found.origin).resolve().parent != ours:
        raise InputError(f"{found.origin} hides dcenv's own `policies` package. Give it another name.")


def _load_registered(name: str) -> Any:
    entries = _registered()
    if name not in entries:
        raise InputError(
            f"Unknown policy {name!r}. {suggest(name, entries)} For your own, write FILE.py:NAME."
        )
    if entries[name].module.startswith("policies."):
        _refuse_hidden_policies()
    try:
        return entries[name].load()
    except (ImportError, AttributeError) as error:
        raise InputError(f"Policy {name!r} is registered but does not load: {error}.") from error


def _run_file(path: Path) -> ModuleType:
    spec = util.spec_from_file_location(f"dcenv_user_{path.stem}", path.resolve())
    if not path.is_file() or spec is None:
        raise InputError(f"There is no Python file {path}.")
    module = sys.modules[spec.name] = util.module_from_spec(spec)
    # At the end of the path, its neighbours can be imported but hide nothing that is installed.
    if str(path.resolve().parent) not in sys.path:
        sys.path.append(str(path.resolve().parent))
    try:
        # Cached bytecode misses an edit that is made within the same second.
        exec(compile(path.read_bytes(), str(path.resolve()), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        if isinstance(error, ImportError) and str(error.name).partition(".")[0] == "policies":
            _refuse_hidden_policies()
        raise InputError(f"{path} does not load: {type(error).__name__}: {error}") from error
    cloudpickle.register_pickle_by_value(module)  # workers need not have the file
    return module


def _load_from_file(reference: str, loaded: dict[str, ModuleType]) -> Any:
    file, _, name = reference.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(
            f"Policy {reference!r}: name the file and the policy in it, as in my_file.py:MyPolicy."
        )
    if file not in loaded:
        loaded[file] = _run_file(Path(file))
    if not hasattr(loaded[file], name):
        public = (key for key in vars(loaded[file]) if not key.startswith("_"))
        raise InputError(f"{file} defines no {name!r}. {suggest(name, public)}")
    return getattr(loaded[file], name)


def _parameters(kind: type) -> dict[str, inspect.Parameter]:
    try:
        found = inspect.signature(kind, eval_str=True).parameters
    except NameError:
        found = inspect.signature(kind).parameters
    return {name: p for name, p in found.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def _convert(label: str, parameter: inspect.Parameter, value: Any) -> Any:
    """A setting typed on the command line, as the type that the policy declares for it."""
    kind = parameter.annotation
    if kind is parameter.empty or isinstance(kind, str):
        has_default = parameter.default not in (None, parameter.empty)
        kind = type(parameter.default) if has_default else int | float | bool
    if not isinstance(value, str):
        return value
    try:
        return TypeAdapter(kind).validate_python(
            None if value.lower() == "none" and kind is not str else value
        )
    except ValidationError as error:
        if parameter.annotation is parameter.empty and parameter.default in (None, parameter.empty):
            return value
        raise InputError(f"{label}.{parameter.name} is {value!r}: {error.errors()[0]['msg']}.") from None


def _build(label: str, kind: type, given: Mapping[str, Any]) -> tuple[Policy, dict[str, Any]]:
    if not issubclass(kind, Policy):
        raise InputError(f"Policy {label!r}: {kind.__name__} must be a subclass of dcenv.Policy.")
    parameters = _parameters(kind)
    settings = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in inspect.signature(kind).parameters.values())
    for key, value in given.items():
        name = key.replace("-", "_")
        if name not in parameters and not takes_any:
            raise InputError(f"Policy {label!r} has no setting {key!r}. {suggest(name, parameters)}")
        undeclared = inspect.Parameter("setting", inspect.Parameter.KEYWORD_ONLY)
        settings[name] = _convert(label, parameters.get(name, undeclared), value)
    if missing := [name for name in parameters if name not in settings]:
        raise InputError(f"Policy {label!r} needs a setting: add --set {label}.{missing[0]}=VALUE.")
    try:
        return kind(**settings), settings
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Policy {label!r} cannot be made: {type(error).__name__}: {error}") from error


def _enter(
    label: str, source: Any, settings: Mapping[str, Any], loaded: dict[str, ModuleType]
) -> NamedPolicy:
    registered_as = None
    if isinstance(source, str) and (":" in source or source.endswith(".py")):
        source = _load_from_file(source, loaded)
    elif isinstance(source, str):
        registered_as, source = source, _load_registered(source)
    if isinstance(source, type):
        return NamedPolicy(label, *_build(label, source, settings), registered_as)
    if settings:
        raise InputError(f"Policy {label!r} is an object already, so its settings cannot be given here.")
    if isinstance(source, Policy):
        known = {name: vars(source)[name] for name in _parameters(type(source)) if name in vars(source)}
        return NamedPolicy(label, source, known)
    if callable(source) or hasattr(source, "predict"):
        from dcenv.envs.agents.policy import as_policy

        try:
            return NamedPolicy(label, as_policy(source), {})
        except InputError as error:
            raise InputError(f"Policy {label!r}: {error}") from None
    raise InputError(
        f"Policy {label!r} is a {type(source).__name__}: not a dcenv.Policy, a model or a function."
    )


def _label(source: Any) -> str:
    if isinstance(source, str):
        return source.rpartition(":")[2]
    kind = source if isinstance(source, type) else type(source)
    names = {entry.value: name for name, entry in _registered().items()}
    return names.get(f"{kind.__module__}:{kind.__qualname__}", getattr(source, "__name__", kind.__name__))


def _labelled(policies: Policies) -> list[tuple[str, Any]]:
    if isinstance(policies, Mapping):
        return list(policies.items())
    pairs = []
    for source in (
        policies if isinstance(policies, Sequence) and not isinstance(policies, str) else [policies]
    ):
        if not isinstance(source, str):
            pairs.append((_label(source), source))
            continue
        for text in filter(None, map(str.strip, source.split(","))):
            label, _, name = text.rpartition("=")
            pairs.append((label or _label(name), name))
    return pairs


def enter(
    policies: Policies,
    settings: PolicySettings | None = None,
    *,
    baseline: str | None = None,
    presets: Mapping[str, tuple[str, Mapping[str, Any]]] | None = None,
) -> list[NamedPolicy]:
    """Entrants from names (`a,b`, `label=a`, `file.py:Name`), classes, objects, or a dict by label.

    A `baseline` that is none of their labels is a registered policy, which enters last. A name among the
    `presets` stands for a registered policy with some settings, which `settings` may change.
    """
    pairs = _labelled(policies)
    labels = [label for label, _ in pairs]
    if not pairs:
        raise InputError(f"No policy was given. {suggest('', _registered())}")
    if baseline is not None and baseline not in labels:
        if not is_registered(baseline):
            known = dict.fromkeys([*labels, *_registered()])
            raise InputError(
                f"The baseline {baseline!r} is no policy of this run, nor a registered one. "
                + suggest(baseline.lower(), known)
            )
        pairs.append((baseline, baseline))
        labels.append(baseline)
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"Two policies are called {label!r}. Label them apart: LABEL=POLICY, or a dict.")
    for label in settings or {}:
        if label not in labels:
            raise InputError(
                f"Settings were given for {label!r}, which is not in the run. {suggest(label, labels)}"
            )
    loaded: dict[str, ModuleType] = {}
    entrants = []
    for label, given in pairs:
        source, preset = (presets or {}).get(given, (given, {})) if isinstance(given, str) else (given, {})
        entrants.append(_enter(label, source, {**preset, **(settings or {}).get(label, {})}, loaded))
    return entrants


def make_policy(name: str, **settings: Any) -> Policy:
    """A registered policy, or one from `file.py:Name`, not yet fitted."""
    return _enter(_label(name), name, settings, {}).policy


def list_policies() -> pd.DataFrame:
    """The registered policies: `policy`, `description`, and `settings` with their defaults."""
    rows = []
    for name in _registered():
        try:
            kind = _load_registered(name)
        except InputError as error:
            rows.append((name, str(error), ""))
            continue
        parameters = _parameters(kind).values() if isinstance(kind, type) else []
        settings = ", ".join(p.name if p.default is p.empty else f"{p.name}={p.default}" for p in parameters)
        rows.append((name, (inspect.getdoc(kind) or "").partition("\n")[0], settings))
    return pd.DataFrame(rows, columns=["policy", "description", "settings"])


def list_scenarios() -> pd.DataFrame:
    """The built-in scenarios, all synthetic: `scenario` and `description`."""
    return pd.DataFrame(builtin_scenarios().items(), columns=["scenario", "description"])
