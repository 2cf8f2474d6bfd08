"""The polynomials of low degree among which a subset is chosen, and their values at the runs.

A candidate function is an *atom*: a product of one function for each of a few inputs. Its exponents are a row of
`Terms`, a matrix in compressed sparse row form. Row ``t`` has the degrees ``values[offsets[t]:offsets[t + 1]]`` at
the ``inputs`` of the same range. ``lengths`` counts each row's entries, and ``owners`` gives each entry's row.
"""

import functools
import itertools
import math

import numpy as np

from ..._data.dataset import Dataset
from ..._kernels.polynomial.piecewise import polynomial_table
from ..._kernels.term_table import summed
from ..._kernels.terms import Terms, compress, constant_term
from ..._series.families import Families, variables_at

MOST_PRODUCTS = 500  # of each kind; that allows the fourth degree in 8 inputs, the third in 12 and the second in 30
# The highest total degree. On the up to 128 runs that this fitter is for, the stepwise search of `_fitters.sparse`
# allows an unbounded input about as much.
_HIGHEST_DEGREE = 4
# The two kinds of atom.
_ORTHONORMAL = 0
_POWERS = 1
_VANISHING = 1e-12  # the largest value of an atom that is 0 but for round-off


def _highest_degree(dim: int) -> int:
    """Find the highest total degree whose products of ``dim`` inputs are few enough."""
    degrees = range(1, _HIGHEST_DEGREE + 1)
    return max((degree for degree in degrees if math.comb(dim + degree, degree) <= MOST_PRODUCTS), default=1)


@functools.lru_cache(maxsize=8)
def _products(dim: int, highest_degree: int) -> Terms:
    """List every product of the inputs up to a total degree, without the constant."""
    exponents = [
        np.bincount(factors, minlength=dim)
        for degree in range(1, highest_degree + 1)
        for factors in itertools.combinations_with_replacement(range(dim), degree)
    ]
    return compress(np.array(exponents))


class Dictionary:
    """Products of one function of each input, called atoms, from the simplest on.

    Each product comes in two kinds: of orthonormal polynomials, and of powers of the inputs in the user's units. A
    model may be sparse in either. On the unit cube, ``a * b * c`` is one product of powers but eight orthonormal terms.

    Attributes
    ----------
    values : (atoms, points) array
        Each atom at each run. It is zero where the runs or an input's distribution do not allow its degree.
    tiers : (atoms,) array
        The rank of simplicity: 1 for the inputs, 2 for their squares, and the total degree plus 1 for all others.
    """

    def __init__(self, dataset: Dataset, points: np.ndarray) -> None:
        dim = dataset.inputs.dim
        highest_degree = _highest_degree(dim)
        orthonormal = _orthonormal_table(dataset, points, highest_degree)
        identity = np.broadcast_to(np.eye(highest_degree + 1), (dim, highest_degree + 1, highest_degree + 1))
        # By kind, input and degree: the function's coefficients in that input's orthonormal polynomials.
        self._expansions = np.array([identity, _power_expansions(orthonormal, points)])

        products = _products(dim, highest_degree)
        product_degrees = np.add.reduceat(products.values, products.offsets[:-1])
        nonlinear = np.flatnonzero(product_degrees > 1)  # Beside a constant, both kinds of linear atom are the same.
        rows = np.append(np.arange(products.size), nonlinear)
        kinds = np.repeat([_ORTHONORMAL, _POWERS], [products.size, len(nonlinear)])
        tiers = product_degrees + ((product_degrees > 2) | (products.lengths > 1))
        order = np.argsort(tiers[rows], kind="stable")
        self._atoms = products.take(rows[order])
        self._kinds = kinds[order]
        self.tiers = tiers[rows[order]]

        functions = self._expansions @ orthonormal
        factors = functions[self._kinds[self._atoms.owners], self._atoms.inputs, self._atoms.values]
        self.values = np.multiply.reduceat(factors, self._atoms.offsets[:-1])
        # A product of binary inputs may be 0 in every run. Its round-off must not pass for a function.
        self.values[np.abs(self.values).max(axis=1) < _VANISHING] = 0

    def expanded(self, atoms: np.ndarray, weights: np.ndarray, constant: float) -> tuple[Terms, np.ndarray]:
        """Write a constant plus a weighted sum of atoms as orthonormal terms and coefficients, the constant first."""
        parts = [(constant_term(), np.array([constant]))]
        for atom, weight in zip(atoms.tolist(), weights.tolist(), strict=True):
            terms, coefficients = self._expanded_atom(atom)
            parts.append((terms, weight * coefficients))
        return summed(parts)

    def _expanded_atom(self, atom: int) -> tuple[Terms, np.ndarray]:
        product = self._atoms.stretch(atom, atom + 1)
        expansions = self._expansions[self._kinds[atom], product.inputs, product.values]
        degrees = np.array(list(itertools.product(*map(np.flatnonzero, expansions))))
        coefficients = expansions[np.arange(len(expansions)), degrees].prod(axis=1)
        return compress(degrees, np.broadcast_to(product.inputs, degrees.shape)), coefficients


def _orthonormal_table(dataset: Dataset, points: np.ndarray, highest_degree: int) -> np.ndarray:
    """Evaluate each input's polynomials, as ``(inputs, degrees from 0, points)``. Those not allowed are zero."""
    families = Families(dataset.inputs)
    variables = np.ascontiguousarray(variables_at(dataset.inputs, points).T)
    table = np.zeros((len(variables), highest_degree + 1, len(points)))
    for j, variable in enumerate(variables):
        limit = highest_degree if dataset.most_degrees is None else min(highest_degree, dataset.most_degrees[j])
        polynomials = polynomial_table(families[j].recurrence[:limit], variable)
        table[j, : len(polynomials)] = polynomials
    return table


def _power_expansions(orthonormal: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Expand each input's powers in its polynomials up to the same degree, as ``(inputs, powers, degrees)``.

    This is exact where the polynomials are in the input itself. Where they are in its normal score or its logarithm,
    the result is the nearest such polynomial on the points.
    """
    dim, size, _ = orthonormal.shape
    scaled = (points / (np.abs(points).max(axis=0) + np.finfo(float).tiny)).T
    is_allowed = np.count_nonzero(orthonormal, axis=2) > 0
    expansions = np.zeros((dim, size, size))
    for power in range(1, size):
        fitted = (scaled**power)[:, None] @ np.linalg.pinv(orthonormal[:, : power + 1])
        expansions[:, power, : power + 1] = fitted[:, 0] * is_allowed[:, [power]]
    return expansions
