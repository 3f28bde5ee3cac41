"""How large a scenario may be. Each limit is checked before the memory is taken."""

from dcenv.model.errors import InputError

SPEC_BYTES = 8 * 2**20
SITES = 1_000
CLASSES = 1_000
SERVICES = 2_000
CONFIGS = 64  # of one service
TOKENS = 10_000_000  # of one prompt or output
NAME_LENGTH = 200
LEAD_HOURS = 168
DELAY_DAYS = 7
JOBS = 2_000_000  # of all classes
CALLS = 100_000
JOB_HOURS = 8760  # of a generated job
CURVE_POINTS = 16  # of one power curve
SLOTS = 2_000_000
VALUES = 200_000_000  # slots × series
MAGNITUDE = 1e12  # of any number
PLAN_ENTRIES = 100_000_000  # in one array of one day's plan


def check_jobs(subject: str, jobs: int) -> None:
    if jobs > JOBS:
        raise InputError(
            f"{subject} {jobs:,} jobs; the limit is {JOBS:,}. Keep fewer days, or make the smallest jobs a "
            "fluid class."
        )


def check_calls(subject: str, calls: int) -> None:
    if calls > CALLS:
        raise InputError(f"{subject} {calls:,} calls; the limit is {CALLS:,}. Keep fewer days, or join some.")


def check_extent(subject: str, slots: int, series: int) -> None:
    for size, most, unit in ((slots, SLOTS, "slots"), (slots * series, VALUES, "values")):
        if size > most:
            raise InputError(
                f"{subject} would take {size:,} {unit}; the limit is {most:,}. "
                "Look for a mistyped date, or use fewer days or longer slots."
            )
