"""A compiled, strict scanner for lines of plainly written numbers.

Every loop stops at a line end, and the text ends with one, so no loop leaves the text.
"""

import math
from fractions import Fraction

import numpy as np
from numba.extending import register_jitable

from ..support.jit import kernel

# Calls and reference counts would take as long as the scanning does.
_step = register_jitable(forceinline=True, _nrt=False, error_model="numpy")

# Unsigned positions spare Numba its test for negative indices; mixed with signed numbers they would become floats.
_U = np.uint64
_0, _1, _10, _32, _LOW_HALF = _U(0), _U(1), _U(10), _U(32), _U(2**32 - 1)
_NEWLINE, _RETURN, _TAB, _SPACE, _PLUS, _MINUS, _POINT, _ZERO, _SMALL_D, _SMALL_E = b"\n\r\t +-.0de"
_CASE_BIT = 0x20
# Below this, one more digit still fits in 64 bits.
_ROOM_FOR_A_DIGIT = _U(10**18)
# Indices and exponents stop growing here, which is far out of range and short of overflow.
_SATURATED = 10**17
# Integers up to 2**53 and powers of ten up to 1e22 are exact doubles, so one operation on them rounds correctly.
_EXACT_INTEGER = _U(2**53)
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
# Within these powers of ten, 19 digits neither overflow nor become subnormal.
_MIN_POWER, _MAX_POWER = -290, 280
# In units of its last bit, a 64-bit product is low by under 2 from its own truncations and 16 from dropped digits.
_SLACK, _SLACK_WITH_DROPPED_DIGITS = _U(2), _U(19)


def _powers_of_ten() -> tuple[np.ndarray, np.ndarray]:
    """Write each power of ten as scale * bits / 2**64, with its leading 64 bits rounded down."""
    powers = [Fraction(10) ** power for power in range(_MIN_POWER, _MAX_POWER + 1)]
    scales = [2.0 ** math.frexp(power)[1] for power in powers]
    bits = [int(power * 2**64 / Fraction(scale)) for power, scale in zip(powers, scales, strict=True)]
    return np.array(bits, np.uint64), np.array(scales)


_POWER_BITS, _POWER_SCALES = _powers_of_ten()


@_step
def _high_product(a: np.uint64, b: np.uint64) -> np.uint64:
    """Return the upper 64 bits of a * b."""
    a_low, a_high, b_low, b_high = a & _LOW_HALF, a >> _32, b & _LOW_HALF, b >> _32
    middle = a_high * b_low + (a_low * b_low >> _32)
    return a_high * b_high + (middle >> _32) + (a_low * b_high + (middle & _LOW_HALF) >> _32)


@_step
def _nearest_double(digits: np.uint64, power: int, dropped_digits: bool) -> float:
    """Return digits * 10**power, correctly rounded, or NaN where 64 bits cannot decide (after Eisel and Lemire)."""
    if digits == _0:
        return 0.0
    if digits <= _EXACT_INTEGER and abs(power) < len(_EXACT_POWERS):
        return float(digits) / _EXACT_POWERS[-power] if power < 0 else float(digits) * _EXACT_POWERS[power]
    if not _MIN_POWER <= power <= _MAX_POWER:
        return np.nan
    raised = _0
    for bits in (32, 16, 8, 4, 2, 1):
        step = _U(bits) if digits >> _U(64 - bits) == _0 else _0
        digits, raised = digits << step, raised + step
    product = _high_product(digits, _POWER_BITS[power - _MIN_POWER])
    spare_bits = _U(63 - 53) + (product >> _U(63))
    rest, half = product & (_1 << spare_bits) - _1, _1 << spare_bits - _1
    if half - rest <= (_SLACK_WITH_DROPPED_DIGITS if dropped_digits else _SLACK) and rest <= half:
        return np.nan
    mantissa = (product >> spare_bits) + _U(rest > half)
    return float(mantissa) * float(_1 << spare_bits) / float(_1 << raised) * _POWER_SCALES[power - _MIN_POWER]


@_step
def _digit(character: np.uint8) -> np.uint64:
    """Return the value of a digit; anything else wraps round to 10 or more."""
    return _U(character) - _U(_ZERO)


@_step
def _after_blanks(text: np.ndarray, at: np.uint64) -> np.uint64:
    while text[at] == _SPACE or text[at] == _TAB:
        at += _1
    return at


@_step
def _sign(text: np.ndarray, at: np.uint64) -> tuple[int, np.uint64]:
    return -1 if text[at] == _MINUS else 1, at + _U((text[at] == _MINUS) | (text[at] == _PLUS))


@_step
def _integer(text: np.ndarray, at: np.uint64) -> tuple[int, np.uint64]:
    value = 0
    while _digit(text[at]) < _10 and value < _SATURATED:
        value = 10 * value + int(np.int64(text[at])) - _ZERO
        at += _1
    return value, at


@_step
def _more_digits(text: np.ndarray, at: np.uint64, digits: np.uint64) -> tuple[np.uint64, int, int, np.uint64]:
    """Append a run of digits. Return the result, how many were kept and how many dropped, and the run's end."""
    start = at
    while _digit(text[at]) < _10 and digits < _ROOM_FOR_A_DIGIT:
        digits, at = _10 * digits + _digit(text[at]), at + _1
    full = at
    while _digit(text[at]) < _10:
        at += _1
    return digits, int(np.int64(full - start)), int(np.int64(at - full)), at


@_step
def _real(text: np.ndarray, start: np.uint64) -> tuple[float, np.uint64]:
    """Return the number and its end, which is `start` if there is no number."""
    sign, at = _sign(text, start)
    digits, whole, dropped_whole, at = _more_digits(text, at, _0)
    digits, decimals, dropped_decimals, at = _more_digits(text, at + _U(text[at] == _POINT), digits)
    if not whole + decimals:
        return 0.0, start
    power, dropped_digits = dropped_whole - decimals, dropped_whole + dropped_decimals > 0
    if _SMALL_D <= text[at] | _CASE_BIT <= _SMALL_E:
        direction, first = _sign(text, at + _1)
        exponent, at = _integer(text, first)
        if at == first:
            return 0.0, start
        power += direction * exponent
    return sign * _nearest_double(digits, power, dropped_digits), at


@kernel
def scan(text: np.ndarray, sizes: np.ndarray, indices: np.ndarray, values: np.ndarray, starts: np.ndarray) -> int:
    """Fill one row of `indices` and `values` from each line that is not blank. Return their count, or -1.

    Index k must lie from 1 to sizes[k], and is stored from 0. A value left as NaN starts at `starts` in the text.
    """
    at, count = _0, 0
    while at < _U(len(text)):
        at = _after_blanks(text, at)
        if text[at] != _NEWLINE and text[at] != _RETURN:
            if count == len(values):
                return -1
            for k in range(len(sizes)):
                index, end = _integer(text, at)
                if not 1 <= index <= sizes[k] or text[end] > _SPACE:
                    return -1
                indices[count, k], at = index - 1, _after_blanks(text, end)
            for k in range(values.shape[1]):
                value, end = _real(text, at)
                if end == at or text[end] > _SPACE:
                    return -1
                values[count, k], starts[count, k], at = value, at, _after_blanks(text, end)
            count += 1
        at += _U(text[at] == _RETURN)
        if text[at] != _NEWLINE:
            return -1
        at += _1
    return count
