"""A straight-line program at one point. `_series/lowered/steps.py` says what its steps do."""

from typing import Any

import numpy as np

from .jit import allocating_kernel, helper

KINDS = (
    "Require", "Affine", "Polynomials", "Clip", "Logarithm", "Fraction", "Replace", "Combination", "Search", "Spline",
    "Piecewise", "Signs",
)  # fmt: skip
_REQUIRE, _AFFINE, _POLYNOMIALS, _CLIP, _LOGARITHM, _FRACTION, _REPLACE, _COMBINATION, _SEARCH, _SPLINE = range(10)
_PIECEWISE, _RECORD = 10, 8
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
def _run_steps(records: np.ndarray, real: np.ndarray, values: np.ndarray, slopes: np.ndarray, both: bool) -> bool:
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
        elif kind > _PIECEWISE:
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
            elif kind == _SEARCH:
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
            values[slot], slopes[slot] = value, slope
    return True


@helper
def _sum(terms: np.ndarray, coefficients: np.ndarray, values: np.ndarray) -> float:
    """In four parts, so that no addition waits for the last."""
    a, b, c, d, whole = 0.0, 0.0, 0.0, 0.0, len(coefficients) // 4 * 4
    for n in range(0, whole, 4):
        a += coefficients[n] * values[terms[2 * n]] * values[terms[2 * n + 1]]
        b += coefficients[n + 1] * values[terms[2 * n + 2]] * values[terms[2 * n + 3]]
        c += coefficients[n + 2] * values[terms[2 * n + 4]] * values[terms[2 * n + 5]]
        d += coefficients[n + 3] * values[terms[2 * n + 6]] * values[terms[2 * n + 7]]
    for n in range(whole, len(coefficients)):
        a += coefficients[n] * values[terms[2 * n]] * values[terms[2 * n + 1]]
    return (a + b) + (c + d)


@allocating_kernel
def run(whole: np.ndarray, real: np.ndarray, point: np.ndarray, out: np.ndarray, gradient: bool) -> bool:
    """Fills ``out`` with each sum, or with each one's gradient. False if a step stopped it.

    ``whole`` has four counts, and then the steps' records, the slots' inputs, the products, the sums' starts and the
    terms. ``real`` has the coefficients, the means and the steps' constants.
    """
    dim, factors, count, sums = len(point), np.int64(whole[1]), np.int64(whole[2]), np.int64(whole[3])
    at, size = 4 + _RECORD * np.int64(whole[0]), factors + count
    owners, products = whole[at:], whole[at + factors :]
    starts, terms = products[2 * count :], products[2 * count + sums + 1 :]
    room = np.empty(factors + size * (1 + gradient))
    slopes, values, adjoints = room[:factors], room[factors:], room[factors + size :]
    for j in range(dim + 1):
        values[j], slopes[j] = (point[j], 1.0) if j < dim else (1.0, 0.0)
    if not _run_steps(whole[4:at], real, values, slopes, gradient):
        return False
    made = values[factors:]
    for n in range(count):
        made[n] = values[products[2 * n]] * values[products[2 * n + 1]]
    for k in range(sums):
        own, coefficients = terms[2 * np.int64(starts[k]) :], real[starts[k] : starts[k + 1]]
        if not gradient:
            out[k] = _sum(own, coefficients, values) + real[starts[sums] + k]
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
