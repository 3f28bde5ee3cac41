"""A battery keeps the charge that dearer slots ahead need, and that cheaper ones before them cannot give."""

import numpy as np

from dcenv import Array, Fleet, compiled
from policies.rule.ahead import Ahead
from policies.rule.merit import MeritOrder, Peaks

_RESERVE, _CALL_RESERVE = 0.45, 0.9
"""Shares of the charge that are kept for a peak or a call that nobody foresaw, and in a spell of calls."""
_RESERVE_SURCHARGES = 6.0  # the reserve goes only for the day's dearest price, and so many surcharges more
_CALL_SPARE = 0.05  # of the limit: a call's slot may draw more than was expected
_LEAST_GAIN = 0.003  # on a kWh, for which a cycle is worth making
_TIE = 1e-9  # of equally cheap slots the last charges, and of equally dear ones the first discharges


class BatteryRule:
    """Trading and shaving are one rule, as the merit order prices both."""

    def __init__(self, fleet: Fleet, days: Ahead) -> None:
        self._fleet = fleet
        self._usual, self._dearest = np.median(days.cost, axis=1), days.cost[:, : fleet.slots].max(axis=1)

    def charging_kw(
        self, merit: MeritOrder, ahead: Ahead, peaks: Peaks, peak_kw: Array, stored_kwh: Array, closes: bool
    ) -> Array:
        """By site in the first slot; below zero, a discharge. The run `closes` with the last slot."""
        fleet, net_kw, paid_kw = self._fleet, merit.net_kw[:, 0], peaks.paid_kw[:, 0]
        if not (fleet.max_kwh > fleet.min_kwh).any():
            return np.zeros(len(stored_kwh))
        if closes:  # charge that is missing then is billed
            refill_price = (self._dearest + fleet.imbalance_premium) / fleet.efficiency
            reserve, at_the_end = (fleet.min_kwh, refill_price), (fleet.start_kwh, refill_price)
        else:
            share = _RESERVE * ((fleet.demand_charge > 0) | np.isfinite(fleet.firm_kw))
            share = np.where(ahead.call_chance.any(axis=1), _CALL_RESERVE, share)
            reserve_kwh = fleet.min_kwh + share * (fleet.max_kwh - fleet.min_kwh)
            reserve = reserve_kwh, self._dearest + _RESERVE_SURCHARGES * peaks.surcharge
            at_the_end = fleet.max_kwh, self._usual
        limits = fleet.min_kwh, fleet.max_kwh, fleet.max_charge_kw, fleet.max_discharge_kw
        cells = fleet.efficiency, fleet.wear_price + _LEAST_GAIN, *limits, *reserve, *at_the_end, stored_kwh
        kw = _charging_kw(merit.to_kw, merit.price, merit.net_kw, np.column_stack(cells), fleet.slot_hours)

        # Charging can wait, so it keeps twice as far from the peak.
        can_wait = (peaks.surcharge > 0) & (net_kw + kw <= paid_kw + 1e-6) & ~ahead.called.any(axis=1)
        kw = np.where(can_wait, np.minimum(kw, ((2 * paid_kw - peak_kw).clip(0) - net_kw).clip(0)), kw)
        # A paused job pays for its restart however soon it resumes, so a call is met at an even rate.
        short_kw, limit_kw = net_kw - ahead.limit_kw[:, 0], ahead.limit_kw[:, 0]
        hours = np.maximum(ahead.called.cumprod(axis=1).sum(axis=1), 1) * fleet.slot_hours
        even_kw = (stored_kwh - fleet.min_kwh).clip(0) * fleet.efficiency / hours
        even_kw = np.minimum(np.minimum(even_kw, short_kw + _CALL_SPARE * limit_kw), fleet.max_discharge_kw)
        return np.where(ahead.called[:, 0] & (short_kw > 0), -even_kw, kw)


@compiled()
def _charging_kw(to_kw: Array, price: Array, net_kw: Array, cells: Array, hours: float) -> Array:
    """By site, and below zero for a discharge. Each step of the first slot is tried at its own price."""
    kw = np.zeros(len(cells))
    for site in range(len(cells)):
        efficiency, wear, _, _, charge_kw, discharge_kw, _, _, _, _, stored_kwh = cells[site]
        ahead, load_kw = (to_kw[site], price[site], net_kw[site], cells[site], hours), net_kw[site, 0]
        into_kw = out_kw = 0.0
        for step in range(to_kw.shape[2]):
            above_kw = min(to_kw[site, 0, step] - load_kw, charge_kw)
            if above_kw > into_kw:
                short_kwh = _needed_kwh(price[site, 0, step] / efficiency + _TIE, *ahead) - stored_kwh
                into_kw = max(into_kw, min(above_kw, short_kwh / efficiency / hours))
                if into_kw < above_kw:
                    break
        for step in range(to_kw.shape[2] - 1, 0, -1):
            below_kw = min(load_kw - to_kw[site, 0, step - 1], discharge_kw, load_kw)
            if below_kw > out_kw:
                spare_kwh = stored_kwh - _needed_kwh((price[site, 0, step] - wear) * efficiency, *ahead)
                out_kw = max(out_kw, min(below_kw, spare_kwh * efficiency / hours))
                if out_kw < below_kw:
                    break
        kw[site] = -out_kw if out_kw > 0 else into_kw
    return kw


@compiled()
def _needed_kwh(worth: float, to_kw: Array, price: Array, net_kw: Array, cell: Array, hours: float) -> float:
    """The charge to hold after the first slot, for later uses that gain more than `worth` a stored kWh."""
    efficiency, wear, least, most, charge_kw, discharge_kw, reserve, reserve_price, last, last_price, _ = cell
    floor = reserve if worth < reserve_price else least
    needed = last if worth < last_price else floor
    for slot in range(len(net_kw) - 1, 0, -1):
        cheap_kw, dear_kw = -np.inf, 0.0
        for step in range(to_kw.shape[1]):
            if price[slot, step] < worth * efficiency:
                cheap_kw = to_kw[slot, step]
            if price[slot, step] < worth / efficiency + wear + _TIE:
                dear_kw = max(dear_kw, to_kw[slot, step])
        needed -= min(max(cheap_kw - net_kw[slot], 0), charge_kw) * efficiency * hours
        needed += min(max(net_kw[slot] - dear_kw, 0), discharge_kw) / efficiency * hours
        needed = min(max(needed, floor), most)
    return needed
