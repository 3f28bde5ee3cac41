"""One small MLP for each series, held as one batch of weights and run on every slot in turn.

Losses take torch tensors, and decode numpy arrays. Only `train` imports torch, which takes seconds to load.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from dcenv import Array

_BATCH_SLOTS = 256
_CHECKS = 12
_VALIDATION_SLOTS = 4096
# Without a floor, a slot that is always idle drives the variance to zero and the loss to minus infinity.
_MIN_DEVIATION = 0.02
_MAX_LOG_DEVIATION = 4.0


@dataclass(frozen=True)
class MlpSettings:
    """The size of the networks, and how they are trained."""

    hidden: int = 16
    steps: int = 1600
    learning_rate: float = 0.01
    weight_decay: float = 3.0


def _initial_weights(
    series: int, features: int, hidden: int, outputs: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Weights that predict each series' mean. Every series starts from the same draw."""
    layers = {
        "first": rng.normal(0, features**-0.5, (features, hidden)),
        "first_bias": np.zeros((1, hidden)),
        "second": rng.normal(0, hidden**-0.5, (hidden, hidden)),
        "second_bias": np.zeros((1, hidden)),
        "output": np.zeros((hidden, outputs)),
        "output_bias": np.zeros((1, outputs)),
        "skip": np.zeros((features, outputs)),
    }
    return {name: np.tile(values.astype(np.float32), (series, 1, 1)) for name, values in layers.items()}


def forward(weights: dict[str, Any], inputs: Any) -> Any:
    """Outputs by series, row and output, for numpy arrays and torch tensors alike."""
    hidden = _relu(inputs @ weights["first"] + weights["first_bias"])
    hidden = _relu(hidden @ weights["second"] + weights["second_bias"])
    return hidden @ weights["output"] + inputs @ weights["skip"] + weights["output_bias"]


def _relu(values: Any) -> Any:
    return np.maximum(values, 0) if isinstance(values, np.ndarray) else values.relu_()


@dataclass(frozen=True)
class Loss:
    """Outputs (series, row, output) and outcomes (series, row) are in standard deviations of their series."""

    outputs: ClassVar[int]

    def __call__(self, output: Any, outcome: Any) -> Any:
        """The loss on each outcome."""
        raise NotImplementedError

    def decode(self, output: Array, mean: Array, scale: Array) -> Array:
        """The outputs in the traces' units, with their axis moved to the front."""
        raise NotImplementedError

    def select(self, series: slice) -> "Loss":
        """The loss for some of the series."""
        return self


class SquaredError(Loss):
    """Learns the mean."""

    outputs = 1

    def __call__(self, output: Any, outcome: Any) -> Any:
        return (output[..., 0] - outcome) ** 2

    def decode(self, output: Array, mean: Array, scale: Array) -> Array:
        return np.maximum(mean + scale * output[None, ..., 0], 0)


@dataclass(frozen=True)
class IntervalQuantile(Loss):
    """Learns a low and a high bound: two pinball losses, and a price on the width between them."""

    quantiles: tuple[tuple[float, float], ...]  # (low, high) for each series
    width_penalty: float
    outputs: ClassVar[int] = 2

    def __call__(self, output: Any, outcome: Any) -> Any:
        error = outcome[..., None] - output
        pinball = output.new_tensor(self.quantiles)[:, None] * error - error.clip(max=0)
        return pinball.sum(dim=-1) + self.width_penalty * (output[..., 1] - output[..., 0])

    def decode(self, output: Array, mean: Array, scale: Array) -> Array:
        return np.maximum(mean + scale * np.stack([output.min(axis=-1), output.max(axis=-1)]), 0)

    def select(self, series: slice) -> "IntervalQuantile":
        return replace(self, quantiles=self.quantiles[series])


class MeanVariance(Loss):
    """Learns a mean and a standard deviation: the squared error over the variance, plus its logarithm."""

    outputs = 2

    def __call__(self, output: Any, outcome: Any) -> Any:
        deviation = _MIN_DEVIATION + output[..., 1].clip(max=_MAX_LOG_DEVIATION).exp()
        return ((outcome - output[..., 0]) / deviation) ** 2 + 2 * deviation.log()

    def decode(self, output: Array, mean: Array, scale: Array) -> Array:
        deviation = _MIN_DEVIATION + np.exp(output[..., 1].clip(max=_MAX_LOG_DEVIATION))
        return np.stack([np.maximum(mean + scale * output[..., 0], 0), scale * deviation])


def train(
    training: tuple[Array, Array],
    validation: tuple[Array, Array],
    loss: Loss,
    recipe: MlpSettings,
    seed: int,
) -> dict[str, Array]:
    """The weights with which each network did best on `validation`.

    Both parts are inputs (series, row, feature) and outcomes (series, row). The networks share no weight,
    and Adam scales each weight's step alone, so each learns as it would by itself.
    """
    import torch

    rng = np.random.default_rng([seed, 2])
    series, rows, features = training[0].shape
    best = _initial_weights(series, features, recipe.hidden, loss.outputs, rng)
    best_loss = np.full(series, np.inf)
    checked = rng.permutation(validation[1].shape[1])[:_VALIDATION_SLOTS]
    with _one_thread(), torch.enable_grad():
        inputs, outcomes = map(torch.from_numpy, training)
        check_inputs, check_outcomes = (torch.from_numpy(part[:, checked]) for part in validation)
        weights = {name: torch.tensor(values, requires_grad=True) for name, values in best.items()}
        optimizer = torch.optim.AdamW(_decay_groups(weights, recipe), betas=(0.9, 0.99), fused=True)
        for left in reversed(range(recipe.steps)):
            for group in optimizer.param_groups:
                group["lr"] = recipe.learning_rate * (left + 1) / recipe.steps
            batch = torch.from_numpy(rng.integers(rows, size=_BATCH_SLOTS))
            optimizer.zero_grad()
            output = forward(weights, inputs.index_select(1, batch))
            loss(output, outcomes.index_select(1, batch)).mean(dim=1).sum().backward()
            optimizer.step()
            if left % math.ceil(recipe.steps / _CHECKS) == 0:
                with torch.no_grad():
                    now = loss(forward(weights, check_inputs), check_outcomes).mean(dim=1).numpy()
                better = now < best_loss
                best_loss[better] = now[better]
                for name, values in weights.items():
                    best[name][better] = values.detach().numpy()[better]
    return best


def _decay_groups(weights: dict[str, Any], recipe: MlpSettings) -> list[dict[str, Any]]:
    free = [values for name, values in weights.items() if name in ("skip", "output_bias")]
    decayed = [values for name, values in weights.items() if name not in ("skip", "output_bias")]
    return [{"params": decayed, "weight_decay": recipe.weight_decay}, {"params": free, "weight_decay": 0}]


@contextmanager
def _one_thread() -> Iterator[None]:
    """Sums taken on several threads come out differently with their number."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
