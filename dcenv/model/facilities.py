"""What a site's cooling and grid connection are in each slot."""

from typing import Any, NamedTuple

import numpy as np

from dcenv.model import power
from dcenv.model.arrays import Array
from dcenv.model.fleet import Fleet


class Facilities(NamedTuple):
    """By site and slot. The first three are the `Fleet`'s, unless a series replaces them."""

    base_kw: Array
    overhead: Array
    grid_max_kw: Array
    water_l: Array
    """For each kWh of the facility's load."""

    def load_kw(self, gpu_kw: Array) -> Array:
        return power.facility_kw(self, gpu_kw)


def called(fleet: Fleet, known: Any) -> Array:
    """By site and slot, where the calls of a `Day` or a `Briefing` strike. A `History`'s are by day too."""
    days = known.dates.tolist() if hasattr(known, "dates") else [getattr(known, "date", None) or known.day]
    struck = [
        known.calls.struck(len(fleet.sites), fleet.start_s(day), fleet.slot_s, fleet.slots) for day in days
    ]
    return np.reshape(struck, np.shape(known.price))


def facilities_of(fleet: Fleet, known: Any = None) -> Facilities:
    """From the series of a `Day` or a `Briefing`. Those of a `History` give one more axis, by day."""
    shape = (len(fleet.sites), fleet.slots) if known is None else np.shape(known.price)

    def series(name: str, otherwise: Array) -> Array:
        values = getattr(known, name, None)
        filled = np.empty(shape)
        filled[...] = otherwise[:, None] if values is None else values
        return filled

    pue = series("pue", fleet.pue)
    grid_max_kw = np.minimum(series("grid_limit_kw", fleet.grid_max_kw), fleet.grid_max_kw[:, None])
    if getattr(known, "calls", None):
        grid_max_kw = np.minimum(grid_max_kw, np.where(called(fleet, known), fleet.firm_kw[:, None], np.inf))
    return Facilities(
        base_kw=pue * fleet.base_it_kw[:, None],
        overhead=pue * fleet.it_scale[:, None],
        grid_max_kw=grid_max_kw,
        water_l=series("water", 0 * fleet.pue) / pue,
    )
