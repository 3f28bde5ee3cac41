"""What a user can say about a file that the file leaves open."""

import re
from datetime import timedelta, timezone, tzinfo
from typing import Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from dcenv.model.errors import InputError, suggest
from dcenv.model.settings import flag
from dcenv.model.spec import TracesFormat


class Hints(TracesFormat):
    given_in: Literal["options", "scenario"] | None = None
    """Where the user can set these, for messages to point to; None if nowhere."""

    def __init__(self, **given: Any) -> None:
        super().__init__(**given)
        if self.timezone is not None:
            zone_named(self.timezone)
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"Unknown encoding {self.encoding!r}. Try utf-8, cp1252 or cp1250.") from None

    def advice(self, setting: str, values: str, otherwise: str) -> str:
        """A sentence that names the setting that settles a doubt, and the change to the file that would."""
        if self.given_in is None:
            return f"{otherwise[0].upper()}{otherwise[1:]}."
        if self.given_in == "options":
            return f"Set {flag(setting)} to {values}, or {otherwise}."
        return f"Set {setting} to {values} under [traces_format] in the scenario, or {otherwise}."


def zone_named(name: str) -> tzinfo:
    """A zone from its name in the tz database, or from an offset such as `+01:00` or `UTC-8`."""
    fixed = re.fullmatch(r"(?:UTC|GMT)?(?:([+-])([01]?\d)(?::?([0-5]\d))?)?", name, re.IGNORECASE)
    if name and fixed:
        offset = timedelta(hours=int(fixed[2] or 0), minutes=int(fixed[3] or 0))
        return timezone(-offset if fixed[1] == "-" else offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        names = sorted(available_timezones())
        cities = [zone for zone in names if f"/{zone}".casefold().endswith(f"/{name}".casefold())]
        raise InputError(
            f"Unknown time zone {name!r}. {suggest(cities[0] if cities else name, names)}"
        ) from None
