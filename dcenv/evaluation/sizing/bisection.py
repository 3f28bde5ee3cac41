"""Which value to try next, between one that kept ε and one that did not.

A violation rate moves in steps and wobbles, so its slope says nothing, and only halving is safe. What is
halved is the ratio of the two ends: the answer is wanted to a share of itself, however wide the range.
"""

import math

_AS_GOOD_AS_ZERO = 1e-9
"""As a share of the range."""


def next_value(kept: float, broke: float, width: float, tolerance: float, whole: bool) -> float | None:
    """None once `kept` is within `tolerance` of all up to `broke`. `width` is that of the whole range."""
    near, far = sorted((abs(kept), abs(broke)))
    gap = abs(kept - broke)
    if gap <= max(tolerance * near, _AS_GOOD_AS_ZERO * width, whole):
        return None
    if kept * broke < 0:
        return 0 if whole else 0.0
    # No ratio reaches 0, so the steps towards it grow: to a half of the range, a quarter, a sixteenth, ...
    aim = math.sqrt(near * far) if near else far * min(0.5, far / width)
    value = _rounded(aim, 0.04 * min(aim - near, far - aim))
    if whole:
        value = int(min(max(round(value), near + 1), far - 1))
    return value if kept + broke > 0 else -value


def _rounded(value: float, within: float) -> float:
    """To as few digits as keep it that near, since a person will read it and type it in."""
    shortened = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(one for one in shortened if abs(one - value) <= within)
