"""The one day-ahead program. A policy picks the sets to cover, and `schedule` does the rest."""

from policies.scheduling.blocks.rules import Draft, Linear
from policies.scheduling.likely import Likely, expected_draw_kw
from policies.scheduling.look_ahead import LookAhead
from policies.scheduling.planner import schedule
from policies.scheduling.problem import Limits, Start
from policies.scheduling.solvers import Basis

__all__ = [
    "Basis",
    "Draft",
    "Likely",
    "Limits",
    "Linear",
    "LookAhead",
    "Start",
    "expected_draw_kw",
    "schedule",
]
