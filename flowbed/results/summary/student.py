"""Student's t, in closed form for whole degrees of freedom (Abramowitz and Stegun, 26.7.3-4)."""

import math
from functools import cache


def _within(angle: float, freedom: int) -> float:
    """The chance that |t| is under sqrt(freedom) * tan(angle)."""
    odd = freedom % 2
    cosine = math.cos(angle)
    total = 0.0
    term = cosine**odd
    for power in range(odd, freedom - 1, 2):
        total += term
        term *= cosine**2 * (power + 1) / (power + 2)
    total *= math.sin(angle)
    return (angle + total) * 2 / math.pi if odd else total


@cache
def critical_t(freedom: int, risk: float) -> float:
    """What |t| exceeds with that chance."""
    low = 0.0
    high = math.pi / 2
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if _within(middle, freedom) < 1 - risk else (low, middle)
    return math.sqrt(freedom) * math.tan(high)
