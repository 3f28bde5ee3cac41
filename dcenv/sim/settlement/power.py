"""A site's power in one slot: the battery, the grid, shedding and the meter."""

from typing import Any

from dcenv.model import bill, power
from dcenv.model.arrays import Array
from dcenv.sim.compiled import kernel
from dcenv.sim.settlement.state import Decision, Hardware, State, exceeds

_WATT = 1e-3
_facility_kw, _slot_cost = kernel(power.facility_kw), kernel(bill.slot_cost)
battery_gain_kw, _realtime_cost = kernel(power.battery_gain_kw), kernel(bill.realtime_cost)


@kernel
def _idle_gpu_kw(spec: Any, gpus_up: float, busy_gpus: float) -> float:
    return spec.idle_gpu_kw * ((spec.training_gpus + spec.inference_gpus) * gpus_up - busy_gpus)


@kernel
def deliverable_kw(hardware: Hardware, site: int, now: Any, asked_kw: float, flows: Any) -> float:
    """What a site's battery gives, if it is asked for so much."""
    spec = hardware.sites[site]
    stored_kw = max(0.0, flows.stored_kwh - spec.min_kwh) * spec.efficiency / hardware.slot_hours
    return min(asked_kw * now.battery_up, stored_kw)


@kernel
def fluid_kw(spec: Any, flows: Any) -> float:
    """What the GPUs of a site's fluid work draw beyond their idle power."""
    return flows.training_gpu_kw - spec.idle_gpu_kw * flows.fluid_gpus


@kernel
def spare_gpu_kw(hardware: Hardware, site: int, conditions: Array, decision: Decision, state: State) -> float:
    """What a site can give training GPUs beyond their idle power. Below zero, inference is short too."""
    now, flows = conditions[site], state.sites[site]
    discharge_kw = deliverable_kw(hardware, site, now, decision.discharge_kw[site], flows)
    other_kw = flows.inference_gpu_kw + _idle_gpu_kw(hardware.sites[site], now.gpus_up, flows.instance_gpus)
    return (now.renewable_kw + now.grid_max_kw + discharge_kw - _facility_kw(now, other_kw)) / now.overhead


@kernel
def _shed(spec: Any, now: Any, flows: Any, deficit_kw: float) -> None:
    """Take a deficit out of fluid training, then inference, then the base load. Jobs have made way."""
    idle_kw = now.overhead * spec.idle_gpu_kw * flows.fluid_gpus  # what its GPUs draw in any case
    training_kw = now.overhead * flows.training_gpu_kw - idle_kw
    inference_kw = now.overhead * flows.inference_gpu_kw
    kept_kw = max(0.0, training_kw - deficit_kw)
    flows.inference_kw = max(0.0, inference_kw - max(0.0, deficit_kw - training_kw))
    flows.training_powered = (
        kept_kw / training_kw if training_kw > 0 else 1.0 * (deficit_kw <= 0 or idle_kw <= 0)
    )
    flows.inference_powered = flows.inference_kw / inference_kw if inference_kw > 0 else 1.0
    flows.training_kw = kept_kw + flows.training_powered * idle_kw + now.overhead * flows.job_gpu_kw
    flows.unserved_kw = deficit_kw


@kernel
def _charge(
    account: Any, energy: float, carbon: float, imbalance: float, demand: float, wear: float, water: float
) -> None:
    account.energy_cost += energy
    account.carbon_cost += carbon
    account.imbalance_cost += imbalance
    account.demand_cost += demand
    account.wear_cost += wear
    account.water_cost += water


@kernel
def _bill(hardware: Hardware, spec: Any, now: Any, flows: Any, committed_kw: float, totals: Any) -> None:
    hours = hardware.slot_hours
    drawn_kwh, imbalance_kwh = flows.grid_kw * hours, abs(flows.grid_kw - committed_kw) * hours
    if spec.realtime:  # nothing is bought ahead
        committed_kw = imbalance_kwh = 0.0
    water_l = now.water_l * flows.load_kw * hours
    realtime = _realtime_cost(now.realtime_spread, drawn_kwh, committed_kw * hours)
    demand = now.peak_rent * flows.peak_kw + now.peak_price * max(0.0, flows.grid_kw - flows.peak_kw)
    wear, water = spec.wear_price * flows.discharge_kw * hours, spec.water_price * water_l
    flows.peak_kw = max(flows.peak_kw, flows.grid_kw)
    totals.realized_cost += _slot_cost(hardware, now.energy_cost, drawn_kwh, imbalance_kwh)
    totals.realized_cost += realtime + demand + wear + water
    energy, carbon = now.price * drawn_kwh + realtime, spec.carbon_price * now.carbon * drawn_kwh
    imbalance = hardware.imbalance_premium * imbalance_kwh
    _charge(totals, energy, carbon, imbalance, demand, wear, water)
    _charge(flows, energy, carbon, imbalance, demand, wear, water)
    totals.imbalance_kwh += imbalance_kwh
    totals.water_l += water_l


@kernel
def _meter(hardware: Hardware, now: Any, flows: Any, planned_kw: float, totals: Any) -> None:
    hours = hardware.slot_hours
    totals.planned_cost += now.day_ahead_cost * planned_kw * hours
    totals.planned_carbon_kg += now.carbon * planned_kw * hours
    totals.carbon_kg += now.carbon * flows.grid_kw * hours
    totals.load_kwh += flows.load_kw * hours
    totals.grid_kwh += flows.grid_kw * hours
    totals.renewable_kwh += flows.renewable_kw * hours
    totals.carbon_free_kwh += (flows.renewable_kw + now.cfe * flows.grid_kw) * hours
    totals.curtailed_kwh += flows.curtailed_kw * hours
    totals.charge_kwh += flows.charge_kw * hours
    totals.discharge_kwh += flows.discharge_kw * hours
    totals.unserved_kwh += flows.unserved_kw * hours
    totals.busy_training_gpus += flows.fluid_gpus * flows.training_powered + flows.job_gpus
    totals.busy_inference_gpus += flows.instance_gpus


@kernel
def balance_power(hardware: Hardware, site: int, conditions: Array, decision: Decision, state: State) -> None:
    """Supply a site's load. The battery follows the decision as far as it can; the grid takes the rest."""
    spec, now, flows, totals = hardware.sites[site], conditions[site], state.sites[site], state.totals[0]
    hours = hardware.slot_hours
    charge_kw = decision.charge_kw[site] * now.battery_up
    discharge_kw = deliverable_kw(hardware, site, now, decision.discharge_kw[site], flows)

    planned_gpu_kw = flows.planned_training_gpu_kw + flows.planned_inference_gpu_kw
    planned_gpu_kw += _idle_gpu_kw(spec, 1.0, flows.planned_training_gpus + flows.planned_instance_gpus)
    flows.planned_load_kw = _facility_kw(now, planned_gpu_kw)
    planned_supply_kw = now.renewable_kw + min(decision.grid_kw[site], now.uncalled_max_kw) + discharge_kw
    flows.violated = exceeds(flows.planned_load_kw + charge_kw, planned_supply_kw + _WATT)
    totals.violated_site_slots += flows.violated

    idle_kw = _idle_gpu_kw(spec, now.gpus_up, flows.fluid_gpus + flows.job_gpus + flows.instance_gpus)
    wanted_kw = _facility_kw(now, flows.training_gpu_kw + flows.inference_gpu_kw + flows.job_gpu_kw + idle_kw)
    if flows.giving_way:
        short_kw = wanted_kw - now.renewable_kw - now.grid_max_kw - discharge_kw
        discharge_kw += max(0.0, min(short_kw, now.overhead * flows.reserve_gpu_kw))
        charge_kw = 0.0
    discharge_kw = min(discharge_kw, wanted_kw)  # nothing is exported
    supply_kw = now.renewable_kw + now.grid_max_kw + discharge_kw
    deficit_kw = wanted_kw - supply_kw if exceeds(wanted_kw, supply_kw) else 0.0
    storable_kw = (spec.max_kwh - flows.stored_kwh) / (spec.efficiency * hours)
    charge_kw = max(0.0, min(charge_kw, storable_kw, supply_kw - wanted_kw))
    _shed(spec, now, flows, deficit_kw)

    flows.load_kw, flows.charge_kw, flows.discharge_kw = wanted_kw - deficit_kw, charge_kw, discharge_kw
    needed_kw = max(0.0, flows.load_kw + charge_kw - discharge_kw)
    flows.renewable_kw = min(now.renewable_kw, needed_kw)
    flows.curtailed_kw = now.renewable_kw - flows.renewable_kw
    flows.grid_kw = min(needed_kw - flows.renewable_kw, now.grid_max_kw)
    flows.stored_kwh += battery_gain_kw(spec, charge_kw, discharge_kw) * hours
    totals.training_gpus += spec.training_gpus
    totals.inference_gpus += spec.inference_gpus
    committed_kw = decision.committed_kw[site]
    _bill(hardware, spec, now, flows, committed_kw, totals)
    _meter(hardware, now, flows, committed_kw if hardware.intraday else decision.grid_kw[site], totals)
