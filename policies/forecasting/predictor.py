"""Trained networks with their scaling: from a context to predictions in the traces' units."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcenv import Array
from policies.forecasting.features import Context, inputs
from policies.forecasting.network import Loss, MlpSettings, forward, train
from policies.forecasting.split import DaySplit

_ROWS_AT_ONCE = 300_000  # series × days × slots, which bounds the memory that inputs take
_MAX_INPUT = 10.0  # standard deviations; one wild day must not send the next day's forecast further
_MEMO_SIZE = 8
_memo: dict[bytes, "Predictor"] = {}


@dataclass(frozen=True, eq=False)
class Predictor:
    """`arrays` holds the weights and the scaling, each with the series first."""

    loss: Loss
    seasonal: bool
    arrays: dict[str, Array]

    def predict(self, context: Context) -> Array:
        """By output, day, series and slot. The outputs are (mean), (low, high) or (mean, deviation)."""
        parts = []
        for batch in _batches(context):
            arrays = {name: values[batch].astype(float) for name, values in self.arrays.items()}
            table = inputs(context.select(series=batch), self.seasonal)
            output = forward(arrays, _standardized(table, arrays)).reshape(
                *table.shape[:3], self.loss.outputs
            )
            parts.append(self.loss.decode(output, arrays["mean"], arrays["scale"]))
        return np.concatenate(parts, axis=1).swapaxes(1, 2)

    def state(self) -> dict[str, Any]:
        return {"seasonal": int(self.seasonal), "arrays": dict(self.arrays)}

    @classmethod
    def restored(cls, loss: Loss, state: dict[str, Any]) -> "Predictor":
        return cls(loss, bool(state["seasonal"]), dict(state["arrays"]))


def fit_predictor(
    context: Context, observed: Array, split: DaySplit, loss: Loss, recipe: MlpSettings, seed: int
) -> Predictor:
    """Train on the split's training days. Asked the same again, it returns the same object at once."""
    content = hashlib.sha256(repr((loss, recipe, seed, context.weather.shape, len(split.training))).encode())
    for values in (*vars(context).values(), observed, split.training, split.validation):
        content.update(np.asarray(values).tobytes())
    key = content.digest()
    _memo[key] = _memo.pop(key) if key in _memo else _fit(context, observed, split, loss, recipe, seed)
    if len(_memo) > _MEMO_SIZE:
        del _memo[next(iter(_memo))]
    return _memo[key]


def _fit(
    context: Context, observed: Array, split: DaySplit, loss: Loss, recipe: MlpSettings, seed: int
) -> Predictor:
    # With less than a year to learn from, the season is only a way to tell the days apart.
    seasonal = bool(np.ptp(context.dates[split.learning]) >= np.timedelta64(350, "D"))
    parts = []
    for batch in _batches(context):
        days = (split.training, split.validation)
        tables = [inputs(context.select(part, batch), seasonal) for part in days]
        outcomes = [observed[:, batch][part].swapaxes(0, 1) for part in days]
        scaling = _scaling(tables[0], outcomes[0])
        training, validation = (_rows(*pair, scaling) for pair in zip(tables, outcomes, strict=True))
        parts.append(scaling | train(training, validation, loss.select(batch), recipe, seed))
    return Predictor(loss, seasonal, {name: np.concatenate([p[name] for p in parts]) for name in parts[0]})


def _batches(context: Context) -> list[slice]:
    days, series, slots = context.yesterday.shape
    size = max(1, _ROWS_AT_ONCE // max(1, days * slots))
    return [slice(first, first + size) for first in range(0, series, size)]


def _scaling(table: Array, outcomes: Array) -> dict[str, Array]:
    input_mean, input_scale = table.mean(axis=(1, 2))[:, None], table.std(axis=(1, 2))[:, None]
    return {
        "input_mean": input_mean,
        "input_gain": _inverse(input_scale, input_mean),
        "mean": outcomes.mean(axis=(1, 2), keepdims=True),
        "scale": outcomes.std(axis=(1, 2), keepdims=True),
    }


def _inverse(scale: Array, mean: Array) -> Array:
    """1 / scale, and 0 for what never varied: rounding leaves a constant a deviation just above zero."""
    return np.divide(1, scale, out=np.zeros_like(scale), where=scale > 1e-9 * np.abs(mean))


def _standardized(table: Array, scaling: dict[str, Array]) -> Array:
    rows = table.reshape(len(table), -1, table.shape[-1]) - scaling["input_mean"]
    rows *= scaling["input_gain"]
    return rows.clip(-_MAX_INPUT, _MAX_INPUT, out=rows)


def _rows(table: Array, outcomes: Array, scaling: dict[str, Array]) -> tuple[Array, Array]:
    targets = (outcomes - scaling["mean"]) * _inverse(scaling["scale"], scaling["mean"])
    return _standardized(table, scaling).astype(np.float32), targets.reshape(len(table), -1).astype(
        np.float32
    )
