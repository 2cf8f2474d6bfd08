"""A stand-in with the moments of a series in directions. TO BE REPLACED: its shares by input are only rough."""

import numpy as np

from ..._kernels.terms import compress
from ..._problem.inputs import Inputs
from ..._series.bundle import Bundle
from ..._series.walsh import WalshSeries


def ridge_stand_in(bundle: Bundle, inputs: Inputs) -> Bundle:
    values = bundle.values(inputs, inputs.to_physical(np.random.default_rng(0).random((8192, inputs.dim))))
    shares = bundle.rough_totals(inputs.dim)
    terms = compress(np.eye(inputs.dim + 1, inputs.dim, -1, dtype=int))
    matrix = np.sqrt(np.append(0, shares / shares.sum()))[:, None]
    return Bundle(WalshSeries(terms, np.zeros(terms.size)), matrix, values.std(axis=0)[None], values.mean(axis=0))
