"""An interpreter that evaluates a lowered series, or its gradient, at one point.

The program is a list of steps, each of which fills *slots* with functions of one input or direction. Products of two
slots fill more slots, and each result is a sum of terms ``coefficient * slot * slot``. `_series/lowered/steps.py` says
what the steps do, and `_series/lowered/point.py` packs them. The steps carry their derivatives forward, and the
directions, products and sums are differentiated in reverse mode.
"""

import numpy as np

from .jit import allocating_kernel, helper

# The kinds of step whose numbers an exported Python file lists.
LISTED_KINDS = (
    "Require", "Affine", "Polynomials", "Clip", "Logarithm", "Fraction", "Replace", "Combination", "Bisection",
    "Spline", "Piecewise", "Signs", "Given",
)  # fmt: skip
KINDS = (*LISTED_KINDS, "Bounded")
_REQUIRE = KINDS.index("Require")
_AFFINE = KINDS.index("Affine")
_POLYNOMIALS = KINDS.index("Polynomials")
_CLIP = KINDS.index("Clip")
_LOGARITHM = KINDS.index("Logarithm")
_FRACTION = KINDS.index("Fraction")
_REPLACE = KINDS.index("Replace")
_COMBINATION = KINDS.index("Combination")
_BISECTION = KINDS.index("Bisection")
_SPLINE = KINDS.index("Spline")
_PIECEWISE = KINDS.index("Piecewise")
_SIGNS = KINDS.index("Signs")
_BOUNDED = KINDS.index("Bounded")

_HEADER = 6  # counts at the start of a packed program
_RECORD = 8  # whole numbers that describe one step
NEAREST = 1e-12  # the least relative distance from an anchor at which a slope is taken, since it is infinite there


@helper
def _piecewise(
    piece: np.ndarray, t: float, slope: float, values: np.ndarray, slopes: np.ndarray, length: np.int64
) -> None:
    """Evaluate the functions of one piece at `t`, and then their slopes, unless `slopes` is empty.

    `piece` has the anchor ``(end, side)``, ``length - 1`` rows of a recurrence, and `length` coefficients for each
    function. Unless ``side`` is 0, the polynomials are in the fourth root of ``side * (t - end)``.
    """
    end = piece[0]
    side = piece[1]
    table = 3 * length - 1  # where the coefficients begin
    for for_slopes in range(1 + (len(slopes) > 0)):
        local = t
        local_slope = slope
        out = slopes if for_slopes else values
        if side != 0:
            distance = max(side * (t - end), NEAREST * max(1.0, abs(end)) * for_slopes)
            local = np.sqrt(np.sqrt(max(side * (end + side * distance - end), 0.0) if for_slopes else distance))
            local_slope = slope * side * distance**-0.75 / 4 if for_slopes else 1.0
        before, now = 0.0, 1.0
        before_slope, now_slope = 0.0, 0.0
        for k in range(len(out)):
            out[k] = 0.0 if for_slopes else piece[table + k * length]
        for n in range(1, length):
            shifted = local - piece[3 * n - 1]
            b = piece[3 * n]
            c = piece[3 * n + 1]
            before_slope, now_slope = now_slope, (now + shifted * now_slope - b * before_slope) * c
            before, now = now, (shifted * now - b * before) * c
            for k in range(len(out)):
                out[k] += piece[table + k * length + n] * (now_slope * local_slope if for_slopes else now)


@helper
def _run_steps(
    records: np.ndarray, real: np.ndarray, point: np.ndarray, values: np.ndarray, slopes: np.ndarray, gradient: bool
) -> bool:
    """Fill the steps' slots with `values`, and `slopes` by each slot's owner. Return False if a `Require` fails."""
    for at in range(0, len(records), _RECORD):
        kind = records[at]
        slot = records[at + 1]  # the first that the step fills
        source = records[at + 2]
        count = records[at + 3]  # of slots that it fills
        other = records[at + 4]  # a second slot that it reads
        length = np.int64(records[at + 5])  # of a row of its table
        constants = real[records[at + 6] : records[at + 7]]
        t = values[source]
        slope = slopes[source]
        value = 0.0
        if kind == _REQUIRE:
            if not constants[0] <= t <= constants[1]:
                return False
        elif kind == _POLYNOMIALS:
            # The three-term recurrence p_n = ((t - a) p_{n-1} - b p_{n-2}) c, and its derivative.
            before, now = 0.0, 1.0
            before_slope, now_slope = 0.0, 0.0
            for n in range(count):
                shifted = t - constants[3 * n]
                b = constants[3 * n + 1]
                c = constants[3 * n + 2]
                before_slope, now_slope = now_slope, (slope * now + shifted * now_slope - b * before_slope) * c
                before, now = now, (shifted * now - b * before) * c
                values[slot + n] = now
                slopes[slot + n] = now_slope
        elif kind == _PIECEWISE:
            piece = constants[int(values[other]) * (3 * length - 1 + count * length) :]
            _piecewise(piece, t, slope, values[slot : slot + count], slopes[slot : slot + count * gradient], length)
        elif kind == _SIGNS:
            for n in range(count):
                digit = 2 * t >= 1
                t = 2 * t - digit
                values[slot + n] = 1 - 2 * digit
        else:
            if kind == _AFFINE:
                value = (t - constants[0]) / constants[1]
                slope = slope / constants[1]
            elif kind == _CLIP:
                value = min(max(t, constants[0]), constants[1])
                slope = slope * (constants[0] <= t <= constants[1])
            elif kind == _LOGARITHM:
                value = np.log(t)
                slope = slope / t
            elif kind == _FRACTION:
                value = t - np.rint(t)
            elif kind == _REPLACE:
                value = constants[0] if values[other] > 0 else t
            elif kind == _COMBINATION:
                sources = values[source:]
                for n in range(len(constants)):
                    value += constants[n] * sources[n]
                slope = 1.0  # of a direction by itself; no gradient passes through any other combination
            elif kind == _BISECTION:
                low = 0
                high = len(constants)
                while low < high:
                    middle = (low + high) // 2
                    low, high = (middle + 1, high) if constants[middle] <= t else (low, middle)
                value = low
            elif kind == _SPLINE:
                row = constants[int(values[other]) * length :]
                derivative = 0.0
                for n in range(length - 1, 1, -1):  # Horner's rule
                    local = (t - row[0]) * row[1]
                    derivative = derivative * local + value
                    value = value * local + row[n]
                slope *= derivative * row[1]
            elif kind == _BOUNDED:  # only for values, so it needs no slope
                value = t / np.sqrt(t * t + constants[0])
            else:  # Given
                value = point[other]
            values[slot] = value
            slopes[slot] = slope
    return True


@helper
def _walsh_sum(terms: np.ndarray, coefficients: np.ndarray, values: np.ndarray) -> float:
    """Add up a Walsh series in four groups of eight terms at a time, so that it rounds as `walsh_sum` does."""
    total = 0.0
    count = len(coefficients)
    for first in range(0, count, 32):
        a = b = c = d = 0.0
        for start in range(first, first + 32, 8):
            a, b, c, d = b, c, d, 0.0  # shift the groups' sums along
            for n in range(start, min(start + 8, count)):
                d += coefficients[n] * (values[terms[2 * n]] * values[terms[2 * n + 1]])
        total += (a + b) + (c + d)
    return total


@helper
def _polynomial_sum(
    terms: np.ndarray, coefficients: np.ndarray, values: np.ndarray, products: np.ndarray, factors: np.int64
) -> float:
    """Add up a polynomial series by groups that share their second slot, so that it rounds as `polynomial_sum` does."""
    total = 0.0
    group_sum = 0.0
    last = len(coefficients) - 1
    for n in range(len(coefficients)):
        group_sum += values[terms[2 * n]] * coefficients[n]
        shared = np.int64(terms[2 * n + 1])
        if n == last or terms[2 * n + 3] != shared:
            while shared >= factors:  # a product is applied one factor at a time
                group_sum *= values[products[2 * (shared - factors)]]
                shared = products[2 * (shared - factors) + 1]
            total += group_sum * values[shared]
            group_sum = 0.0
    return total


@helper
def _through_directions(
    directions: np.ndarray,
    records: np.ndarray,
    real: np.ndarray,
    owners: np.ndarray,
    slopes: np.ndarray,
    adjoints: np.ndarray,
) -> None:
    """Move the adjoints of the directions' functions to the slots that the directions combine, by the chain rule.

    `directions` has the numbers of their steps, in ascending order.
    """
    first_slot = np.int64(records[_RECORD * directions[0] + 1])
    for n in range(first_slot, len(slopes)):
        if first_slot <= owners[n] < n and adjoints[n] != 0:
            adjoints[owners[n]] += adjoints[n] * slopes[n]
            adjoints[n] = 0.0
    for step in directions:
        record = records[_RECORD * step :]
        adjoint = adjoints[record[1]]
        adjoints[record[1]] = 0.0
        if adjoint != 0:
            sources = adjoints[record[2] :]
            weights = real[record[6] : record[7]]
            for n in range(len(weights)):
                sources[n] += adjoint * weights[n]


@allocating_kernel
def run(whole: np.ndarray, real: np.ndarray, point: np.ndarray, out: np.ndarray, gradient: bool) -> bool:
    """Fill `out` with each sum, or with the flat ``(sums, inputs)`` gradient. Return False if a step stopped it.

    ``whole`` has six counts, and then the steps' records, which steps are directions, the slots' owners, the products,
    the sums' starts, which sums are Walsh series, their splits, and the terms. ``real`` has the coefficients, the means
    and the steps' constants.
    """
    steps = np.int64(whole[0])
    factors = np.int64(whole[1])  # the slots before the products
    product_count = np.int64(whole[2])
    sums = np.int64(whole[3])
    dim = np.int64(whole[4])
    records_end = _HEADER + _RECORD * steps
    records = whole[_HEADER:records_end]
    directions = whole[records_end : records_end + np.int64(whole[5])]
    owners = whole[records_end + len(directions) :]
    products = owners[factors:]
    starts = products[2 * product_count :]
    are_walsh = starts[sums + 1 : 2 * sums + 1]
    splits = starts[2 * sums + 1 :]
    all_terms = splits[sums:]

    slots = factors + product_count
    workspace = np.empty(factors + slots * (1 + gradient))
    slopes = workspace[:factors]
    values = workspace[factors:]
    adjoints = workspace[factors + slots :]  # the derivative of one sum by each slot

    for j in range(dim + 1):  # the slot after the inputs holds the constant 1
        values[j], slopes[j] = (point[j], 1.0) if j < dim else (1.0, 0.0)
    if not _run_steps(records, real, point, values, slopes, gradient):
        return False

    product_values = values[factors:]
    needs_products = gradient
    for k in range(sums):
        needs_products |= are_walsh[k] > 0
    if needs_products:
        for n in range(product_count):
            product_values[n] = values[products[2 * n]] * values[products[2 * n + 1]]

    for k in range(sums):
        terms = all_terms[2 * np.int64(starts[k]) :]
        coefficients = real[starts[k] : starts[k + 1]]
        if not gradient:
            mean = real[starts[sums] + k]
            if are_walsh[k]:
                out[k] = _walsh_sum(terms, coefficients, values) + mean
                continue
            total = 0.0
            for start, stop in ((starts[k], splits[k]), (splits[k], starts[k + 1])):
                total += _polynomial_sum(all_terms[2 * np.int64(start) :], real[start:stop], values, products, factors)
            out[k] = total + mean
            continue
        # Reverse mode: back through the terms, the products and the directions, and then to the inputs.
        for n in range(slots):
            adjoints[n] = 0.0
        for n in range(len(coefficients)):
            adjoints[terms[2 * n]] += coefficients[n] * values[terms[2 * n + 1]]
            adjoints[terms[2 * n + 1]] += coefficients[n] * values[terms[2 * n]]
        for n in range(product_count - 1, -1, -1):
            adjoints[products[2 * n]] += adjoints[factors + n] * values[products[2 * n + 1]]
            adjoints[products[2 * n + 1]] += adjoints[factors + n] * values[products[2 * n]]
        if len(directions):
            _through_directions(directions, records, real, owners, slopes, adjoints)
        for j in range(dim):
            out[k * dim + j] = 0.0
        for n in range(factors):
            if adjoints[n] != 0:
                out[k * dim + owners[n]] += adjoints[n] * slopes[n]
    return True
