"""What a plan decides, and what the bill is made of. Each is declared here once.

Checks, plan files, the kernels' records, the report and the reference read these tables.
"""

from typing import NamedTuple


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
}
"""These add up to `realized_cost`."""
