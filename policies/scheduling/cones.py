"""Second-order cones for the interior-point method. Arrays are by cone and entry, padded with zeros.

A vector is inside its cone while its first entry exceeds the Euclidean norm of the others.
"""

import numpy as np

from dcenv import Array


class ConeScaling:
    """Nesterov and Todd's: the symmetric `root` for which root @ price = root⁻¹ @ room."""

    def __init__(self, room: Array, price: Array) -> None:
        sizes = _size(room), _size(price)
        unit_room, unit_price = room / sizes[0], price / sizes[1]
        middle = (unit_room + _mirrored(unit_price)) / np.sqrt(2 + 2 * _dot(unit_room, unit_price))
        root = np.eye(room.shape[1]) + middle[:, :, None] * middle[:, None] / (1 + middle[:, :1, None])
        root[:, 0] = root[:, :, 0] = middle
        stretch = np.sqrt(sizes[0] / sizes[1])[..., None]
        self.root, self._inverse = root * stretch, _mirrored(_mirrored(root).swapaxes(1, 2)) / stretch
        self._point = _times(self.root, price)

    def weighted(self, by_price: Array) -> Array:
        """How much room a change of price takes away."""
        return _times(self.root, _times(self.root, by_price))

    def centering(self, target: float, by_room: Array, by_price: Array) -> Array:
        """The room that brings room × price from 0 to `target`, less the product of these two changes."""
        first, second, point = _times(self._inverse, by_room), _times(self.root, by_price), self._point
        wanted = -first[:, :1] * second - second[:, :1] * first
        wanted[:, :1] = target - _dot(first, second)
        head = _dot(_mirrored(point), wanted) / _size(point) ** 2
        return _times(self.root, np.hstack([head, (wanted - head * point)[:, 1:] / point[:, :1]]))


def cone_reach(values: Array, change: Array) -> float:
    """The part of a change, at most all of it, that keeps the values inside."""
    size = _size(values)
    unit = values / size
    head = _dot(_mirrored(unit), change)
    rest = change[:, 1:] - (head + change[:, :1]) / (unit[:, :1] + 1) * unit[:, 1:]
    return 1 / float(((_norm(rest) - head) / size).max(initial=1))


def inner_part(lead: Array, product: float) -> Array:
    """The vector inside that exceeds another inside by `lead`, where the two multiply to `product`."""
    spread = _norm(lead[:, 1:])
    high, low = (
        (one + np.sqrt(one**2 + 4 * product)) / 2 for one in (lead[:, :1] + spread, lead[:, :1] - spread)
    )
    return np.hstack([(high + low) / 2, (high - low) / 2 * lead[:, 1:] / spread.clip(1e-300)])


def _size(values: Array) -> Array:
    spread = _norm(values[:, 1:])
    return np.sqrt((values[:, :1] - spread) * (values[:, :1] + spread))


def _mirrored(values: Array) -> Array:
    return np.concatenate([values[..., :1], -values[..., 1:]], axis=-1)


def _norm(values: Array) -> Array:
    return np.sqrt(_dot(values, values))


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum(axis=1, keepdims=True)


def _times(matrices: Array, values: Array) -> Array:
    return np.einsum("cij,cj->ci", matrices, values)
