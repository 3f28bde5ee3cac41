"""The series, what a plan decides, and the terms of the bill. Each is declared here once.

Loading, importing, checks, plan files, the kernels' records, the report and the reference read these tables.
"""

import math
from typing import NamedTuple


class SeriesKind(NamedTuple):
    field: str
    """Its array in `Traces`, `History` and `Day`."""
    of: str
    """The key of the scenario whose entries each have one."""
    unit: str
    meaning: str
    known_ahead: bool = False
    required: bool = True
    least: float = 0
    otherwise: str = ""
    """For a site that lacks it: the key of the site, or the earlier series, that stands in. Else it is 0."""
    units_of: str = ""
    """The series whose other units an import converts for this one too."""
    spiky: bool = False
    """True if short spikes are its nature, and no sign of a fault."""
    most: float = math.inf


# fmt: off
SERIES = {
    "price": SeriesKind("price", "sites", "per kWh", "Day-ahead; in a real-time market, a forecast.",
                        True, least=-math.inf),
    "carbon": SeriesKind("carbon", "sites", "kg/kWh", "The grid's carbon intensity.", True),
    "renewable": SeriesKind("renewable_kw", "sites", "kW", "The site's own output.", required=False),
    "training": SeriesKind("training", "training", "GPU-hours a slot", "The work that arrives."),
    "inference": SeriesKind("inference", "inference", "requests/s", "The rate of requests."),
    "pue": SeriesKind("pue", "sites", "", "Replaces the site's `pue`.", True, False, 1, "pue"),
    "water": SeriesKind("water", "sites", "L/kWh", "Litres for each kWh of IT load.", True, False),
    "grid_limit": SeriesKind("grid_limit_kw", "sites", "kW", "Where it is under `grid_max_kw`.", True, False,
                             otherwise="grid_max_kw", spiky=True),
    "realtime_price": SeriesKind("realtime_price", "sites", "per kWh", "Settles the imbalance; else `price`.",
                                 False, False, -math.inf, otherwise="price", units_of="price", spiky=True),
    "cfe": SeriesKind("cfe", "sites", "share", "The grid's carbon-free share.", True, False, most=1),
}
# fmt: on
OPTIONAL = tuple(name for name, kind in SERIES.items() if not kind.required and name != "renewable")
"""The arrays of these are None in a scenario in which no site has one."""
KINDS = SERIES | {
    "forecast": SeriesKind("forecasts", "", "", "Anything that foretells a series.", True, False, -math.inf)
}


class DecisionKind(NamedTuple):
    """An amount that is decided for each slot. Its name is its field in `Plan` and in `SlotDecision`."""

    file: str
    """The plan file in which it is a column, which also gives its axes."""
    most: str = ""
    """The array of `Fleet`, by site, that it may not exceed."""
    limit: str = ""
    """That limit, as errors name it."""
    whole: bool = False
    otherwise: float | str | None = None
    """If it is optional: its value where a plan has None, or the decision that then stands in."""
    in_slots: bool = True
    """False if it is fixed a day ahead, even for a policy that decides slot by slot."""

    @property
    def axes(self) -> tuple[str, ...]:
        """Those of one slot."""
        return FILE_AXES[self.file]

    @property
    def blank(self) -> float:
        """Its value in a plan that does nothing."""
        return float(self.otherwise) if isinstance(self.otherwise, float | int) else 0.0


FILE_AXES = {"energy": ("site",), "inference": ("site", "service", "config"), "training": ("site", "class")}

DECISIONS = {
    "grid_kw": DecisionKind("energy", "grid_max_kw", "the grid limit"),
    "charge_kw": DecisionKind("energy", "max_charge_kw", "the battery's power limit"),
    "discharge_kw": DecisionKind("energy", "max_discharge_kw", "the battery's power limit"),
    "committed_kw": DecisionKind(
        "energy", "grid_max_kw", "the grid limit", otherwise="grid_kw", in_slots=False
    ),
    "instances": DecisionKind("inference", whole=True),
    "rate": DecisionKind("inference"),
    "gpus": DecisionKind("training"),
    "power_cap": DecisionKind("training", otherwise=1.0),
}
"""All but the routing of training, which is by arrival in a plan and by age in a slot."""
SLOT_DECISIONS = tuple(name for name, kind in DECISIONS.items() if kind.in_slots)


class Term(NamedTuple):
    """A term of the bill. Its name is its column, and its field in the kernels' totals and sites."""

    label: str
    meaning: str
    colour: str
    site_price: str = ""
    """The key of a site, or the array of `Fleet`, that the kernels read as `hardware.sites[site].KEY`."""


TERMS = {
    "energy_cost": Term("Energy", "The commitment at the price, and the rest in real time.", "#27496d"),
    "carbon_cost": Term(
        "Carbon", "The carbon of the energy drawn, at `carbon_price`.", "#7fc8a9", "carbon_price"
    ),
    "imbalance_cost": Term("Imbalance", "`imbalance_kwh` at `imbalance_premium`.", "#f2c14e"),
    "demand_cost": Term("Demand charges", "The day's part of the charge on the month's peak.", "#5b8db8"),
    "wear_cost": Term("Battery wear", "`discharge_kwh` at `wear_price`.", "#8a6d4b", "wear_price"),
    "water_cost": Term("Water", "`water_l` at `water_price`.", "#a9cce3", "water_price"),
    "transfer_cost": Term("Data transfer", "GPU-hours run, at their site's `transfer_price`.", "#8e7cc3"),
    "start_cost": Term("Starting instances", "`instance_starts` at `start_price`.", "#d9bf9b"),
    "restart_cost": Term("Restarting jobs", "`restart_gpu_hours` at `restart_price`.", "#d98c6b"),
}
"""These add up to `realized_cost`."""
