"""The flags that commands share, made from the fields of `Options`."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields
from typing import Annotated, Any, get_args

import typer

from dcenv.importing import options as import_options
from dcenv.model.errors import InputError
from dcenv.model.options import GROUPS, Options
from dcenv.model.settings import flag

EVERY = tuple(name for name in Options.names() if name != "progress")
_FIELDS = {field.name: field for field in fields(Options)}

ScenarioArgument = Annotated[str, typer.Argument(help="A built-in's name, a TOML file or its folder.")]
Out = Annotated[str, typer.Option(help="The folder to write to.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="POLICY.KEY=VALUE", help="A policy's own setting. Repeatable."),
]


def option_flag(name: str) -> dict[str, Any]:
    """How typer is to show an option."""
    about = _FIELDS[name].metadata
    panel = next(title for title, group in GROUPS.items() if name in group.names())
    return {"help": about["help"], "metavar": "|".join(about["choices"]) or None, "rich_help_panel": panel}


Decorator = Callable[[Callable[..., None]], Callable[..., None]]


def _keyword(name: str, kind: Any, default: Any, **shown: Any) -> inspect.Parameter:
    option = typer.Option(default, *[flag(name)] * (default is not True), **shown)
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option, annotation=kind)


def with_flags(names: Iterable[str]) -> Decorator:
    """Give a command that takes `**options` a flag for each of these fields of `Options`."""
    return with_parameters(_keyword(n, _FIELDS[n].type, _FIELDS[n].default, **option_flag(n)) for n in names)


def import_flags() -> Iterator[inspect.Parameter]:
    """Each passes its text on: the importer checks it, so that Python gets the same messages."""
    for panel, group in import_options.GROUPS.items():
        for name, field in group.model_fields.items():
            switch = field.default is False
            kind = bool if switch else list[str] | None if field.default == {} else str | None
            shown = {"help": field.description, "metavar": "|".join(choices(field.annotation)) or None}
            yield _keyword(name, kind, False if switch else None, rich_help_panel=panel, **shown)


def choices(kind: Any) -> list[str]:
    """The values of a `Literal`, which may stand within a union."""
    return [kind] if isinstance(kind, str) else [value for part in get_args(kind) for value in choices(part)]


def with_parameters(more: Iterable[inspect.Parameter]) -> Decorator:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
        vars(command)["__signature__"] = signature = inspect.Signature([*own, *more])
        command.__annotations__ = {name: one.annotation for name, one in signature.parameters.items()}
        return command

    return decorate


def parse_settings(assignments: list[str] | None) -> dict[str, dict[str, Any]]:
    """`--set redro.radius=0.5` as `{"redro": {"radius": "0.5"}}`."""
    settings: dict[str, dict[str, Any]] = {}
    for assignment in assignments or []:
        target, equals, value = assignment.partition("=")
        policy, _, key = target.strip().rpartition(".")
        if not (policy and key and equals):
            raise InputError(f"--set {assignment}: write POLICY.KEY=VALUE, as in redro.radius=0.5.")
        settings.setdefault(policy, {})[key] = value.strip()
    return settings


def parse_varied(assignments: list[str] | None) -> dict[str, list[str | None]]:
    """`--vary epsilon=0.05,0.1` as `{"epsilon": ["0.05", "0.1"]}`. `none` leaves an option unset."""
    varied: dict[str, list[str | None]] = {}
    for assignment in assignments or []:
        name, _, listed = assignment.rpartition("=")  # a site's name may hold the sign, and no value does
        values = [value.strip() for value in listed.split(",") if value.strip()]
        if not (name and values):
            raise InputError(f"--vary {assignment}: write NAME=VALUE,VALUE, as in epsilon=0.05,0.1.")
        option = name.strip().replace("-", "_")
        given = varied.setdefault(option if option in _FIELDS else name.strip(), [])
        given.extend(None if value == "none" else value for value in values)
    return varied
