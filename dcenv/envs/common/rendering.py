"""A day so far as an image: each site's power by source, its battery and its price."""

from typing import Any

import numpy as np

from dcenv.model.arrays import Array
from dcenv.model.colours import ALARM, COLOURS, INK, MUTED
from dcenv.model.contract import Outcome
from dcenv.model.fleet import Fleet
from dcenv.model.scenario import Scenario

_MOST_SITES = 6
_SOURCES = {
    "renewable_kw": ("renewables", COLOURS[2]),
    "discharge_kw": ("battery", COLOURS[1]),
    "grid_kw": ("grid", COLOURS[0]),
    "unserved_kw": ("unserved", ALARM),
}


def draw_day(scenario: Scenario, day: str, outcome: Outcome | None, slots: int) -> Array:
    """An RGB image of the outcome's first `slots` slots. Its size depends only on the fleet."""
    # These are slow to import.
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    fleet = scenario.fleet
    shown = min(len(fleet.sites), _MOST_SITES)
    figure = Figure(figsize=(max(8, 3.2 * shown), 4.8), dpi=100)
    canvas = FigureCanvasAgg(figure)
    grid = figure.subplots(3, shown, sharex=True, sharey="row", squeeze=False, height_ratios=(3, 1, 1))
    figure.subplots_adjust(left=0.1, right=0.98, top=0.82, bottom=0.1, wspace=0.08)
    hours = np.arange(fleet.slots + 1) * fleet.slot_hours
    for site, (power, battery, price) in enumerate(grid.T):
        power.set_title(fleet.sites[site], fontsize=10, parse_math=False)
        power.axhline(fleet.grid_max_kw[site], color=MUTED, linestyle=":", label="grid limit")
        price.stairs(scenario.traces.price[scenario.index_of(day), site], hours, baseline=None, color=INK)
        price.set(xlim=(0, 24), xticks=range(0, 24, 6), xlabel="hours into the day")
        if outcome is not None and slots:
            _draw_flows(fleet, outcome, site, hours[: slots + 1], power, battery)
    grid[0, 0].set(ylabel="kW", ylim=(0, None))
    grid[1, 0].set(ylabel="stored\nkWh", ylim=(0, 1.1 * max(fleet.max_kwh.max(), 1)))
    grid[2, 0].set(ylabel="price as\nforeseen" if fleet.realtime.any() else "day-ahead\nprice")
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc=(0.1, 0.87), ncols=6, frameon=False, fontsize=9
    )
    name = scenario.title
    part = f", {shown} of {len(fleet.sites)} sites" * (shown < len(fleet.sites))
    figure.suptitle(f"{name}, {day}: {slots} of {fleet.slots} slots{part}", parse_math=False)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def _draw_flows(fleet: Fleet, outcome: Outcome, site: int, hours: Array, power: Any, battery: Any) -> None:
    flows = {name: values[site, : len(hours) - 1] for name, values in outcome.flows.items()}
    below = np.zeros(len(hours) - 1)
    for name, (label, colour) in _SOURCES.items():
        power.stairs(below + flows[name], hours, baseline=below, fill=True, color=colour, label=label)
        below = below + flows[name]
    power.stairs(flows["planned_load_kw"], hours, baseline=None, color=INK, label="planned load")
    battery.plot(hours, np.append(fleet.start_kwh[site], flows["stored_kwh"]), color=COLOURS[1])
