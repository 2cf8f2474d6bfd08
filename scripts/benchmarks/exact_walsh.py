"""Exact Walsh coefficients of the paper's functions, ``prod_j (1 + g(x_j) / j^3)`` with ``g`` of mean 0."""

import functools
import math

import numpy as np

from distnet._kernels.walsh.fwht import spectrum

_ROOT_DIGITS = 24  # deeper coefficients of the square root are below 2e-8, and count as 0
VARIANCES = {"f1": 1 / 18, "f2": (math.e**2 - 1) / 4 - 1}


@functools.cache
def _root_table():
    edges = np.sqrt(np.arange(2**_ROOT_DIGITS + 1) / 2**_ROOT_DIGITS)
    low, high = edges[:-1], edges[1:]
    averages = 2 / 3 * (low**2 + low * high + high**2) / (low + high)
    # The first digit of x is the highest bit of its cell, but the lowest bit of an index.
    return spectrum(averages.reshape([2] * _ROOT_DIGITS).T.ravel())


def one_input(name, k):
    """The coefficients of ``g`` at the positive indices ``k``."""
    if name == "f1":
        return np.where(k < 2**_ROOT_DIGITS, _root_table()[k % 2**_ROOT_DIGITS], 0)
    # exp(t x) factors over the digits of x, and x exp(x) is its derivative at t = 1.
    product, slope = np.full(k.shape, math.e - 1), np.full(k.shape, 1 / (math.e - 1))
    for digit in range(int(k.max(initial=0)).bit_length()):
        present, width = (k >> digit & 1) == 1, 2.0 ** -(digit + 1)
        product[present] *= -math.tanh(width / 2)
        slope[present] += width / math.sinh(width)
    return product * slope


def coefficients(name, indices):
    found = np.ones(len(indices))
    for j, column in enumerate(indices.T, 1):
        found[column > 0] *= one_input(name, column[column > 0]) / j**3
    return found


def squared_norm(name, dim):
    return math.prod(1 + VARIANCES[name] / j**6 for j in range(1, dim + 1))


@functools.cache
def _largest_of_one_input(name):
    k = np.arange(1, 2**_ROOT_DIGITS if name == "f1" else 2**18)
    if name == "f2":  # a deep digit matters only beside a few shallow ones
        k = np.append(k, (1 << np.arange(18, 40))[:, None] | np.arange(1024))
    sizes = np.abs(one_input(name, k))
    best = np.argpartition(-sizes, 2**17)[: 2**17]
    best = best[np.argsort(-sizes[best], kind="stable")]
    return k[best], sizes[best]


def oracle(name, dim, count):
    """The indices of the ``count`` largest coefficients, largest first."""
    k, sizes = _largest_of_one_input(name)
    indices, products = np.zeros((1, 0), np.int64), np.ones(1)
    for j in range(1, dim + 1):
        # Of two sorted lists, the pair (a, b) is beaten by (a + 1) (b + 1) - 1 others.
        reach = count // np.arange(1, len(products) + 1)
        a = np.repeat(np.arange(len(products)), reach)
        b = np.arange(len(a)) - np.repeat(np.cumsum(reach) - reach, reach)
        products = products[a] * np.append(1, sizes / j**3)[b]
        best = np.argsort(-products, kind="stable")[:count]
        indices, products = np.column_stack([indices[a[best]], np.append(0, k)[b[best]]]), products[best]
    return indices


def errors(name, indices, estimates=None):
    """The normalized L2 error of a series, and that of the same terms with exact coefficients."""
    exact, norm = coefficients(name, indices), squared_norm(name, indices.shape[1])
    left_out = math.fsum([norm, *-(exact**2)])
    misfit = 0 if estimates is None else math.fsum((estimates - exact) ** 2)
    return math.sqrt((left_out + misfit) / norm), math.sqrt(left_out / norm)
