"""The plain compiled loops that the kernels are measured against."""

import time

import numba
import numpy as np
from numba.extending import intrinsic

from distnet._kernels.simd import lowest_bit
from distnet._kernels.walsh.nets import digit_codes
from distnet._sets.partitions import cut
from distnet._sets.patterns import build_patterns


@numba.njit
def _median_scores(spectra, codes, members, values, units, scores):
    cells, sizes, mask = np.zeros(len(spectra), np.uint32), np.empty(len(spectra)), spectra.shape[1] - 1
    for row in range(len(units)):
        fresh = row == 0 or units[row] != units[row - 1]
        if fresh:
            cells[:] = 0
        for i in range(values.shape[1]):
            changed = values[row, i] if fresh else values[row, i] ^ values[row - 1, i]
            while changed:
                digit = codes[members[units[row], i], lowest_bit(changed)]
                changed &= changed - 1
                for net in range(len(cells)):
                    cells[net] ^= digit[net]
        for net in range(len(cells)):
            sizes[net] = abs(spectra[net, cells[net] & mask])
        scores[row] = np.median(sizes)


def seconds_per_candidate(rules, nets, spectra, sampled=3_000_000):
    """The Gray walk with ``np.median`` per candidate, timed on evenly spaced stretches of K."""
    patterns, codes = build_patterns(rules), digit_codes(nets)
    partitions = cut(rules, patterns, 50_000, 10**6)
    partitions = partitions[:: max(1, len(partitions) * 50_000 // sampled)]

    def score(chosen):
        count = 0
        for partition in chosen:
            for values, units in partition.batches(rules, patterns):
                _median_scores(spectra, codes, partition.units.members, values, units, np.empty(len(units)))
                count += len(units)
        return count

    score(partitions[:1])
    start = time.process_time()
    count = score(partitions)
    return (time.process_time() - start) / count


@intrinsic
def _ones(_, word):
    return word(word), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@numba.njit
def parity_sum(indices, coefficients, digits):
    """One parity per term and point. ``digits`` has a point's first digit in bit 0."""
    out = np.zeros(len(digits))
    for point in range(len(digits)):
        total = 0.0
        for term in range(len(indices)):
            word = 0
            for j in range(indices.shape[1]):
                word ^= indices[term, j] & digits[point, j]
            total += coefficients[term] * (1 - 2 * (_ones(word) & 1))
        out[point] = total
    return out
