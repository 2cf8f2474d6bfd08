"""A straight-line program at one point. `_series/lowered/steps.py` says what its steps do."""

from typing import Any

import numpy as np

from .jit import allocating_kernel, helper

KINDS = (
    "Require", "Affine", "Polynomials", "Clip", "Logarithm", "Fraction", "Replace", "Combination", "Bisection",
    "Spline", "Piecewise", "Signs", "Given",
)  # fmt: skip
_REQUIRE, _AFFINE, _POLYNOMIALS, _CLIP, _LOGARITHM, _FRACTION, _REPLACE, _COMBINATION, _BISECTION, _SPLINE = range(10)
_PIECEWISE, _SIGNS, _RECORD = 10, 11, 8
NEAREST = 1e-12  # to an anchor, where slopes are infinite


@helper
def _piecewise(own: np.ndarray, t: float, slope: float, values: np.ndarray, slopes: np.ndarray, length: Any) -> None:
    """``own`` has one piece's constants. Without ``slopes`` there is one pass."""
    end, side, table = own[0], own[1], 3 * length - 1
    for turn in range(1 + (len(slopes) > 0)):
        local, factor, out = t, slope, slopes if turn else values
        if side != 0:
            distance = max(side * (t - end), NEAREST * max(1.0, abs(end)) * turn)
            local = np.sqrt(np.sqrt(max(side * (end + side * distance - end), 0.0) if turn else distance))
            factor = slope * side * distance**-0.75 / 4 if turn else 1.0
        before, now, before_slope, now_slope = 0.0, 1.0, 0.0, 0.0
        for k in range(len(out)):
            out[k] = 0.0 if turn else own[table + k * length]
        for n in range(1, length):
            shifted, b, c = local - own[3 * n - 1], own[3 * n], own[3 * n + 1]
            before_slope, now_slope = now_slope, (now + shifted * now_slope - b * before_slope) * c
            before, now = now, (shifted * now - b * before) * c
            for k in range(len(out)):
                out[k] += own[table + k * length + n] * (now_slope * factor if turn else now)


@helper
def _run_steps(
    records: np.ndarray, real: np.ndarray, point: np.ndarray, values: np.ndarray, slopes: np.ndarray, both: bool
) -> bool:
    """``slopes`` are by each slot's own input."""
    for at in range(0, len(records), _RECORD):
        kind, slot, count, other = records[at], records[at + 1], records[at + 3], records[at + 4]
        source, length, own = records[at + 2], np.int64(records[at + 5]), real[records[at + 6] : records[at + 7]]
        t, slope, value = values[source], slopes[source], 0.0
        if kind == _REQUIRE:
            if not own[0] <= t <= own[1]:
                return False
        elif kind == _POLYNOMIALS:
            before, now, before_slope, now_slope = 0.0, 1.0, 0.0, 0.0
            for n in range(count):
                shifted, b, c = t - own[3 * n], own[3 * n + 1], own[3 * n + 2]
                before_slope, now_slope = now_slope, (slope * now + shifted * now_slope - b * before_slope) * c
                before, now = now, (shifted * now - b * before) * c
                values[slot + n], slopes[slot + n] = now, now_slope
        elif kind == _PIECEWISE:
            piece = own[int(values[other]) * (3 * length - 1 + count * length) :]
            _piecewise(piece, t, slope, values[slot : slot + count], slopes[slot : slot + count * both], length)
        elif kind == _SIGNS:
            for n in range(count):
                digit = 2 * t >= 1
                t, values[slot + n] = 2 * t - digit, 1 - 2 * digit
        else:
            if kind == _AFFINE:
                value, slope = (t - own[0]) / own[1], slope / own[1]
            elif kind == _CLIP:
                value, slope = min(max(t, own[0]), own[1]), slope * (own[0] <= t <= own[1])
            elif kind == _LOGARITHM:
                value, slope = np.log(t), slope / t
            elif kind == _FRACTION:
                value = t - np.rint(t)
            elif kind == _REPLACE:
                value = own[0] if values[other] > 0 else t
            elif kind == _COMBINATION:
                for n in range(len(own)):
                    value += own[n] * values[source + n]
            elif kind == _BISECTION:
                low, high = 0, len(own)
                while low < high:
                    middle = (low + high) // 2
                    low, high = (middle + 1, high) if own[middle] <= t else (low, middle)
                value = low
            elif kind == _SPLINE:
                row, rise = own[int(values[other]) * length :], 0.0
                for n in range(length - 1, 1, -1):
                    local = (t - row[0]) * row[1]
                    value, rise = value * local + row[n], rise * local + value
                slope *= rise * row[1]
            else:
                value = point[other]
            values[slot], slopes[slot] = value, slope
    return True


@helper
def _walsh_sum(terms: np.ndarray, coefficients: np.ndarray, values: np.ndarray) -> float:
    """It rounds as `walsh_sum` does."""
    total, count = 0.0, len(coefficients)
    for first in range(0, count, 32):
        a = b = c = d = 0.0
        for start in range(first, first + 32, 8):
            a, b, c, d = b, c, d, 0.0
            for n in range(start, min(start + 8, count)):
                d += coefficients[n] * (values[terms[2 * n]] * values[terms[2 * n + 1]])
        total += (a + b) + (c + d)
    return total


@helper
def _polynomial_sum(
    terms: np.ndarray, coefficients: np.ndarray, values: np.ndarray, products: np.ndarray, factors: Any
) -> float:
    """It rounds as `polynomial_sum` does."""
    total, part, last = 0.0, 0.0, len(coefficients) - 1
    for n in range(len(coefficients)):
        part, rest = part + values[terms[2 * n]] * coefficients[n], np.int64(terms[2 * n + 1])
        if n == last or terms[2 * n + 3] != rest:
            while rest >= factors:
                part, rest = part * values[products[2 * (rest - factors)]], products[2 * (rest - factors) + 1]
            total, part = total + part * values[rest], 0.0
    return total


@allocating_kernel
def run(whole: np.ndarray, real: np.ndarray, point: np.ndarray, out: np.ndarray, gradient: bool) -> bool:
    """Fills ``out`` with each sum, or with each one's gradient. False if a step stopped it.

    ``whole`` has five counts, and then the steps' records, the slots' inputs, the products, the sums' starts, which
    sums are Walsh series, and the terms. ``real`` has the coefficients, the means and the steps' constants.
    """
    dim, factors, count, sums = np.int64(whole[4]), np.int64(whole[1]), np.int64(whole[2]), np.int64(whole[3])
    at, size = 5 + _RECORD * np.int64(whole[0]), factors + count
    owners, products = whole[at:], whole[at + factors :]
    starts, terms = products[2 * count :], products[2 * count + 2 * sums + 1 :]
    are_walsh = starts[sums + 1 : 2 * sums + 1]
    room = np.empty(factors + size * (1 + gradient))
    slopes, values, adjoints = room[:factors], room[factors:], room[factors + size :]
    for j in range(dim + 1):
        values[j], slopes[j] = (point[j], 1.0) if j < dim else (1.0, 0.0)
    if not _run_steps(whole[5:at], real, point, values, slopes, gradient):
        return False
    made, are_needed = values[factors:], gradient
    for k in range(sums):
        are_needed |= are_walsh[k] > 0
    for n in range(count * are_needed):
        made[n] = values[products[2 * n]] * values[products[2 * n + 1]]
    for k in range(sums):
        own, coefficients = terms[2 * np.int64(starts[k]) :], real[starts[k] : starts[k + 1]]
        if not gradient:
            if are_walsh[k]:
                out[k] = _walsh_sum(own, coefficients, values) + real[starts[sums] + k]
            else:
                out[k] = _polynomial_sum(own, coefficients, values, products, factors) + real[starts[sums] + k]
            continue
        for n in range(size):
            adjoints[n] = 0.0
        for n in range(len(coefficients)):
            adjoints[own[2 * n]] += coefficients[n] * values[own[2 * n + 1]]
            adjoints[own[2 * n + 1]] += coefficients[n] * values[own[2 * n]]
        for n in range(count - 1, -1, -1):
            adjoints[products[2 * n]] += adjoints[factors + n] * values[products[2 * n + 1]]
            adjoints[products[2 * n + 1]] += adjoints[factors + n] * values[products[2 * n]]
        for j in range(dim):
            out[k * dim + j] = 0.0
        for n in range(factors):
            if adjoints[n] != 0:
                out[k * dim + owners[n]] += adjoints[n] * slopes[n]
    return True
