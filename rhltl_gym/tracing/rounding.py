"""Arithmetic that rounds down. To round up, negate the operands and the result.

A sum, product or quotient is the greatest float that is not above the real result. So an exact result is
never widened, and larger operands never give a smaller bound.
"""

import math
import sys

from rhltl_gym.jit.compiling import hot

_LARGEST, _SMALLEST = sys.float_info.max, 5e-324
_HALF_ULP = 2.0**-53 + 2.0**-105  # Subtracting this share of a float just rounds to its neighbour.
_SPLITTER = 2.0**27 + 1
_NEAR_UNDERFLOW = 1e-280  # below it, a product's rounding error may itself be rounded


@hot
def lowered(value: float, share: float) -> float:
    """Return `value` minus `share` of its magnitude. The sign is kept, since rounding never flips a sign."""
    value = min(value, _LARGEST)
    lower = value - (abs(value) * share + _SMALLEST)
    return 0.0 if lower < 0 and math.copysign(1.0, value) > 0 else lower


@hot
def sum_down(a: float, b: float) -> float:
    total = a + b
    part = total - a
    error = (a - (total - part)) + (b - part)  # Knuth's two-sum
    return total if error >= 0 else lowered(total, _HALF_ULP)


@hot
def _product_error(a: float, b: float) -> float:
    """Return the exact product minus the rounded one, by Dekker's method, or NaN near under- or overflow."""
    product, scaled_a, scaled_b = a * b, _SPLITTER * a, _SPLITTER * b
    if not _NEAR_UNDERFLOW < abs(product) < _LARGEST / 2:
        return math.nan
    a_high, b_high = scaled_a - (scaled_a - a), scaled_b - (scaled_b - b)
    a_low, b_low = a - a_high, b - b_high
    return ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low


@hot
def product_down(a: float, b: float) -> float:
    is_low_enough = a == 0 or b == 0 or _product_error(a, b) >= 0
    return a * b if is_low_enough else lowered(a * b, _HALF_ULP)


@hot
def quotient_down(a: float, b: float) -> float:
    quotient = a / b
    rest = (a - quotient * b) - _product_error(quotient, b)
    is_low_enough = a == 0 or (rest >= 0 if b > 0 else rest <= 0)
    return quotient if is_low_enough else lowered(quotient, _HALF_ULP)
