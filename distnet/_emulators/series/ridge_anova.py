"""A stand-in with the mean and the variance of a series in directions, which no coefficients give.

They are sampled by a fit, and stored with it. The sample has independent batches, whose scatter tells its error. The
shares of the variance cost more and depend on how the inputs are grouped, so `ridge_shares` samples them on demand.

A series *in directions* (`RidgeSeries`) has terms in a few *directions*, each of which is a weighted sum of functions
of single inputs. Such terms are not orthonormal. A *stand-in* is a second series, of no use for predictions, whose
coefficients give the moments that the first one's do not.

A `Bundle` holds an output's series as a few components, from which its elements, the *cells*, follow:
``cells = offset + components @ loadings``.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..._kernels.terms import Terms, offsets_of
from ..._problem.copula import couple, normal_net
from ..._problem.inputs import Inputs
from ..._series.bundle import Bundle
from ..._series.walsh import WalshSeries
from .response import Response, net_size
from .ridge_table import RidgeTable

# The independent batches of a sample.
BATCHES = 8
# The margin of a sampled figure, in standard errors. Student's 97.5% quantile for so many batches is 2.4, but the
# batches of a kinked or long-tailed function are skewed, and then that falls short.
MARGIN = 3.0
# The points of one batch. Many inputs get fewer, to keep the coordinates of all batches within a limit.
_MOST_POINTS = 1 << 14
_FEWEST_POINTS = 1 << 8
_MOST_COORDINATES = 1 << 22
# With more independent blocks of inputs than this, a Sobol' net is little better than a random sample. Each batch's
# values of the blocks are then combined anew, which gives further points at a small part of the cost.
_FEW_BLOCKS = 12
_MOST_COMBINED_POINTS = 1 << 17  # of one batch
_COMBINING_WORK = 1 << 29  # of all batches, in terms of a series at one point
_ROW_WORK = 2  # to copy one row of a table at one point, and to add it to the directions


class SampledMoments(WalshSeries):
    """The series of a stand-in that has only a mean and a variance. Its terms say nothing of the inputs' shares.

    `inputs` are those over which it was sampled. `mean_margin` is how far the sampling may have put the mean of any
    cell off, at 95%, in that cell's standard deviations.
    """

    def __init__(self, used: np.ndarray, varying_terms: int, inputs: Inputs) -> None:
        members = np.tile(used, varying_terms).astype(np.int32)
        lengths = np.array([0] + [len(used)] * varying_terms)
        terms = Terms(offsets_of(lengths), members, np.ones(len(members), np.int64))
        super().__init__(terms, np.zeros(terms.size))
        self.inputs = inputs
        self.mean_margin = 0.0


def mean_margin(moments: Bundle) -> float:
    """Return the `SampledMoments.mean_margin` of an output's moments, which is 0 if they were not sampled so."""
    return moments.shared.mean_margin if isinstance(moments.shared, SampledMoments) else 0.0


def margin_of(by_batch: np.ndarray) -> np.ndarray:
    """Return half the width of a 95% interval for the mean over the first axis, which has the batches."""
    return np.asarray(MARGIN * by_batch.std(axis=0, ddof=1) / math.sqrt(len(by_batch)))


def _recombined(
    table: np.ndarray, row_blocks: np.ndarray, count: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield so many tables, in which every block of inputs has the same values as in this one, but in a new order.

    Each is a Latin hypercube sample. The blocks are shuffled once, and after that each is only rotated, which is a
    plain copy of its rows.
    """
    rows, points = table.shape
    block_count = row_blocks.max() + 1
    orders = rng.permuted(np.tile(np.arange(points), (block_count, 1)), axis=1)
    shuffled = np.take_along_axis(table, orders[row_blocks], axis=1)
    rotations = np.lib.stride_tricks.sliding_window_view(np.hstack([shuffled, shuffled]), points, axis=1)
    for _ in range(count):
        starts = rng.integers(points, size=block_count)
        yield rotations[np.arange(rows), starts[row_blocks]]


def _batches(response: Response, series: RidgeTable) -> Iterator[Iterable[np.ndarray]]:
    """Yield the tables of each batch."""
    blocks = response.independent_blocks
    block_of_column = np.zeros(response.dim, int)
    for number, columns in enumerate(blocks):
        block_of_column[columns] = number
    row_blocks = block_of_column[series.row_columns]

    points = net_size(_MOST_COORDINATES // (BATCHES * response.dim), _FEWEST_POINTS, _MOST_POINTS)
    point_work = _ROW_WORK * len(row_blocks) + series.profile_work + series.rest_work()
    combinations = min(_COMBINING_WORK // (BATCHES * point_work), _MOST_COMBINED_POINTS) // points

    rng = np.random.default_rng(0)
    for _ in range(BATCHES):
        table = series.table(couple(response.blocks, normal_net(response.dim, points, rng)))
        if len(blocks) <= _FEW_BLOCKS or combinations <= 1:
            yield [table]
        else:
            yield _recombined(table, row_blocks, combinations, rng)


def _mean_and_covariance(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the moments of ``(components, points)`` values."""
    mean = values.mean(axis=1)
    centred = values - mean[:, None]
    return mean, centred @ centred.T / values.shape[1]


def _stand_in(
    bundle: Bundle, inputs: Inputs, constants: np.ndarray, by_batch: Sequence[tuple[np.ndarray, np.ndarray]]
) -> Bundle:
    """Return the stand-in, given the moments that each batch has found for the components less their `constants`."""
    batch_means, batch_covariances = zip(*by_batch, strict=True)
    means = np.mean(batch_means, axis=0)
    scatter = np.array(batch_means) - means
    covariance = np.mean(batch_covariances, axis=0) + scatter.T @ scatter / BATCHES

    # A root of the covariance matrix has the coefficients of orthonormal terms, one for each component.
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(np.maximum(variances, 0))).T
    shared = SampledMoments(bundle.used, len(root), inputs)
    stand_in = Bundle(shared, np.vstack([constants + means, root]), bundle.loadings, bundle.offset)

    varies = stand_in.deviation > 0
    standard_errors = stand_in.norms_of(scatter)[varies] / math.sqrt(BATCHES * (BATCHES - 1))
    shared.mean_margin = MARGIN * float(np.max(standard_errors / stand_in.deviation[varies], initial=0))
    return stand_in


def ridge_stand_ins(bundles: Sequence[Bundle], inputs: Inputs) -> list[Bundle]:
    """Return for each bundle in directions one with the means and the covariances of its cells.

    The bundles may differ only in their coefficients and in the offsets of their directions. They then share the
    tables of one sample, which are most of its cost.
    """
    response = Response(bundles[0], inputs)
    all_series = [RidgeTable(bundle, inputs, response.columns) for bundle in bundles]
    by_batch = []
    for tables in _batches(response, all_series[0]):
        by_table = []
        for table in tables:
            effects = all_series[0].effects(table)
            by_table.append([series.components(table, effects) for series in all_series])
        by_batch.append([_mean_and_covariance(np.hstack(values)) for values in zip(*by_table, strict=True)])
    return [
        _stand_in(bundle, inputs, series.constants, [moments[number] for moments in by_batch])
        for number, (bundle, series) in enumerate(zip(bundles, all_series, strict=True))
    ]
