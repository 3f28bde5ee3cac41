"""What is done to every imported series once it lies on slots: moving, cutting, filling and scaling it."""

import pandas as pd

from dcenv.model import limits
from dcenv.model.errors import InputError
from dcenv.model.series import KINDS
from dcenv.scenario.importers.job import Job
from dcenv.scenario.plausibility import odd_unit
from dcenv.scenario.series import counted, listed, runs, stamp

_GAPS_LISTED = 3
_ZERO_HOURS = 20  # longer than a market stays at exactly zero


def finished(job: Job, rates: pd.DataFrame) -> pd.DataFrame:
    """`rates` by slot number, in the traces' units and from their first value to their last."""
    options, grid = job.options, job.grid
    if options.shift_days:
        rates = rates.set_axis(rates.index + options.shift_days * grid.per_day)
        job.note(f"Moved the series by {counted(options.shift_days, 'day')}.")
    whole = _trimmed(job, rates)
    if len(whole) < len(rates):
        cut = [stamp(grid.start_of(slot)) for slot in rates.index.difference(whole.index)[:_GAPS_LISTED]]
        job.note(
            f"Left out {counted(len(rates) - len(whole), 'slot')} at the ends, which the rows do not "
            f"cover whole ({', '.join(cut)})."
        )
    rates = whole
    if not all("1900" <= stamp(grid.start_of(slot)) < "2200" for slot in rates.index[[0, -1]]):
        raise InputError(
            "The series would lie outside the years 1900 to 2199. Check --shift-days and --start."
        )
    filled = _filled(rates, options.fill)
    wanted = grid.between(rates.index, options.first_day, options.last_day)
    values = _scaled(job, _trimmed(job, _without_negatives(job, filled[wanted])))
    if not wanted.all():
        job.note(f"Left out {counted(int((~wanted).sum()), 'slot')} before --first-day or after --last-day.")
    _note_gaps(job, rates[wanted])
    if job.unit_kind == "price":
        _note_zeros(job, rates[wanted])
    if job.series_kind == "training":
        values = values * grid.hours
    values = _without_negatives(job, values)  # scaling can take a PUE below 1
    if (values.abs() > limits.MAGNITUDE).any(axis=None):
        raise InputError(
            f"{job.files[0]} gives values beyond {limits.MAGNITUDE:g}. Check its numbers and their unit."
        )
    # A hundred yen buy about what a dollar does.
    odd = odd_unit(job.target, values.to_numpy() / (100 if job.large_prices else 1))
    if odd and (doubt := odd_unit(job.target, values.to_numpy())):
        job.note(doubt)
    # Converting a unit leaves noise in the last digits, which would only clutter the file.
    return values.round(12) + 0.0


def _trimmed(job: Job, rates: pd.DataFrame) -> pd.DataFrame:
    if rates.first_valid_index() is None:
        raise InputError(
            f"{job.files[0]} covers no whole slot of {job.spec.slot_minutes} minutes"
            + (" from --first-day to --last-day." if job.options.first_day or job.options.last_day else ".")
        )
    return rates.loc[rates.first_valid_index() : rates.last_valid_index()]


def _filled(rates: pd.DataFrame, method: str | None) -> pd.DataFrame:
    if method == "linear":
        return rates.interpolate()
    if method == "previous":
        return rates.ffill()
    return rates.fillna(0.0) if method == "zero" else rates


def _note_gaps(job: Job, rates: pd.DataFrame) -> None:
    missing = rates.isna().any(axis=1).to_numpy()
    if gaps := runs(missing):
        places = [f"{length} from {stamp(job.grid.start_of(rates.index[start]))}" for start, length in gaps]
        where = f"{counted(int(missing.sum()), 'slot')} without a value ({listed(places, _GAPS_LISTED)})"
        fill = job.options.fill
        job.note(f"Filled ({fill}) {where}." if fill else f"Left a gap at {where}. --fill fills gaps.")


def _note_zeros(job: Job, rates: pd.DataFrame) -> None:
    places = [
        f"{length * job.grid.hours:g} hours from {stamp(job.grid.start_of(rates.index[start]))} UTC"
        for start, length in runs((rates == 0).all(axis=1).to_numpy())
        if length * job.grid.hours >= _ZERO_HOURS
    ]
    if places:
        job.note(
            f"The price is exactly zero for {listed(places, _GAPS_LISTED)}, which is likelier a "
            "placeholder than a price. It was kept: check it against the market's own figures."
        )


def _without_negatives(job: Job, rates: pd.DataFrame) -> pd.DataFrame:
    least = KINDS[job.series_kind].least
    if not (negative := (rates < least).any(axis=1)).any():
        return rates
    slots = f"{counted(int(negative.sum()), 'slot')}, from {stamp(job.grid.start_of(negative.idxmax()))}"
    # A plant draws a little power at rest. More than that is a sign convention or a code for no data.
    if job.series_kind != "renewable" or rates.min(axis=None) < -0.05 * rates.max(axis=None):
        fault = f"below {least:g}" if least else "negative"
        raise InputError(f"{job.files[0]}: {job.target} would be {fault} in {slots}. Correct the file.")
    job.note(f"Output was slightly negative in {slots}, and was taken as none.")
    return rates.clip(lower=0)


def _scaled(job: Job, rates: pd.DataFrame) -> pd.DataFrame:
    options, factor = job.options, 1.0
    if options.peak_kw:
        peak = rates.max(axis=None)
        if options.scale or peak <= 0:
            raise InputError("--peak-kw needs a series with some output, and no --scale beside it.")
        factor = options.peak_kw / peak
        job.note(f"Scaled to a peak of {options.peak_kw:g} kW. For later files, pass --scale {factor:.12g}.")
    for given, what in ((options.scale, "scale"), (options.exchange_rate, "exchange rate")):
        if given:
            factor *= given
            job.note(f"Multiplied by the {what}, {given:g}.")
    return rates * factor
