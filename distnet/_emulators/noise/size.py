"""How the size of the noise varies: a product of smooth effects of single inputs, and one of the model's mean.

It is a generalised additive model of the absolute residuals, with a logarithmic link. Absolute values are nearly as
efficient as squares for normal noise, and far more so with outliers. Each effect has a straight part and a curved
part, and the evidence chooses the prior variance of each (MacKay 1992). So an effect that the runs do not show is 1.
"""

from typing import NamedTuple

import numpy as np

# The number that stands for the model's mean among those of the inputs.
MEAN = -1
# The most inputs that get an effect.
_MOST_INPUTS = 12
# The knots of an effect, as shares of the runs that lie below them. They are closer together toward the ends.
_KNOT_SHARES = 0.01 + 0.49 * (1 - np.cos(np.linspace(0, np.pi, 10)))
# The correlation length of an effect's curved part, as a share of the runs.
_LENGTH = 0.4
# The rounds of the fit, each of which updates the coefficients and then their prior variances.
_ROUNDS = 25
# The prior variance of the constant in the size's logarithm, which is so large as to leave it free.
_FREE_VARIANCE = 1e4
# No residual counts as more than so many times its expected size, so that one outlier cannot bend an effect.
_LARGEST_RATIO = 8.0
# The squared coefficient of variation of absolute normal residuals. Other shapes have more.
_LEAST_DISPERSION = 0.5
# A part must explain more than so many degrees of freedom to keep its prior variance.
_SCEPTICISM = 0.3
# An effect whose logarithm varies by less is dropped.
_NEGLIGIBLE = 0.1
# A correlation is clear from so many standard errors on.
_CLEAR_TREND = 3.0


class SizeEffect(NamedTuple):
    """A factor on the noise, which is linear between the `knots` and constant beyond them."""

    input: int  # or `MEAN`
    knots: np.ndarray
    factors: np.ndarray


class NoiseSize(NamedTuple):
    """The size of the noise at a point: the `scale` times the factor of each effect."""

    scale: float
    effects: tuple[SizeEffect, ...] = ()

    def at(self, points: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return the size at ``(n, inputs)`` points, at which the model has these means."""
        sizes = np.full(len(means), self.scale)
        for effect in self.effects:
            sizes *= np.interp(means if effect.input == MEAN else points[:, effect.input], effect.knots, effect.factors)
        return sizes


def ranks_of(values: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
    """Return the share of the values `among`, or of themselves, that lie below each. Ties count half."""
    ordered = np.sort(values if among is None else among)
    below = np.searchsorted(ordered, values, "left")
    at_or_below = np.searchsorted(ordered, values, "right")
    return (below + at_or_below) / (2 * len(ordered))


def follows_the_runs(left_out: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether predictions at runs that were left out clearly rise with those runs' values.

    If they do not, they vary mostly with the run that is lacking: the higher it is, the lower is the mean of the rest.
    A size that depended on them would then be told each residual.
    """
    # This is Spearman's correlation, whose standard error is about 1 / sqrt(runs).
    rank_correlation = 12 * np.mean((ranks_of(left_out) - 0.5) * (ranks_of(values) - 0.5))
    return bool(rank_correlation * np.sqrt(len(values)) > _CLEAR_TREND)


def _screened_inputs(points: np.ndarray, magnitudes: np.ndarray) -> list[int]:
    """Choose the inputs along which the residuals' ranks have the largest trend or bend."""
    varying = np.flatnonzero(np.ptp(points, axis=0) > 0)
    if len(varying) > _MOST_INPUTS:
        ranks = ranks_of(magnitudes) - 0.5
        places = np.sqrt(12) * (np.array([ranks_of(points[:, j]) for j in varying]) - 0.5)
        # The squared products with the Legendre polynomials of degrees 1 and 2. The 1.25 gives the second the norm 1.
        strengths = (places @ ranks) ** 2 + 1.25 * ((places**2 - 1) @ ranks) ** 2
        varying = np.sort(varying[np.argsort(-strengths, kind="stable")[:_MOST_INPUTS]])
    return list(varying.tolist())


class _EffectPrior(NamedTuple):
    """The prior of an effect's logarithm, which is a sum of functions with independent normal coefficients."""

    knots: np.ndarray
    functions: np.ndarray  # (knots, functions)


def _prior_at_knots(values: np.ndarray, is_unordered: bool) -> _EffectPrior:
    """Return the prior of the effect of one variable, which has these values at the runs.

    The first function is the straight part. The curved part has a Matérn 3/2 covariance. Categories have neither order
    nor distance.
    """
    if is_unordered:
        knots = np.unique(values)
        contrasts = np.eye(len(knots)) - 1 / len(knots)
        return _EffectPrior(knots, np.column_stack([np.zeros(len(knots)), contrasts]))
    knots = np.unique(np.quantile(values, _KNOT_SHARES, method="nearest"))
    places = ranks_of(knots, values)
    distances = np.abs(places[:, None] - places) / _LENGTH
    centring = np.eye(len(knots)) - 1 / len(knots)
    covariance = (1 + distances) * np.exp(-distances)
    variances, axes = np.linalg.eigh(centring @ covariance @ centring)
    straight = 2 * places - 1
    curved = axes * np.sqrt(np.maximum(variances, 0))
    return _EffectPrior(knots, np.column_stack([straight, curved]))


def _parts_of(effect_number: int) -> tuple[int, int]:
    """Return the indices of an effect's straight and curved part. Part 0 is the constant."""
    return 2 * effect_number + 1, 2 * effect_number + 2


def _fit_log_size(design: np.ndarray, parts: list[int], magnitudes: np.ndarray) -> tuple[np.ndarray, float]:
    """Fit ``E[magnitude] = exp(design @ coefficients)``. Return the coefficients and their effective number.

    The columns of one of the `parts` share a prior variance. Steps of Fisher scoring, as for a gamma regression, take
    turns with MacKay's update: a part's variance is its sum of squared coefficients over their effective number.
    """
    gram = design.T @ design
    prior_variances = np.ones(max(parts) + 1)
    log_sizes = np.zeros(len(magnitudes))
    for _ in range(_ROUNDS):
        prior_variances[0] = _FREE_VARIANCE
        ratios = np.minimum(magnitudes / np.exp(log_sizes), _LARGEST_RATIO)
        dispersion = max(ratios.var() / ratios.mean() ** 2, _LEAST_DISPERSION)
        covariance = np.linalg.inv(gram / dispersion + np.diag(1 / prior_variances[parts]))
        working_response = log_sizes + np.minimum(ratios - 1, _LARGEST_RATIO / 2)
        coefficients = covariance @ design.T @ working_response / dispersion
        log_sizes = design @ coefficients

        effective_counts = np.bincount(parts, 1 - covariance.diagonal() / prior_variances[parts])
        prior_variances = (np.bincount(parts, coefficients**2) + 1e-3) / (effective_counts + _SCEPTICISM)
    return coefficients, float(effective_counts.sum())


def learn_size(
    points: np.ndarray, means: np.ndarray | None, magnitudes: np.ndarray, unordered: tuple[int, ...] = ()
) -> tuple[NoiseSize, float]:
    """Fit the expected absolute residual, and return it with its effective number of parameters.

    The ``(runs, inputs)`` points have the absolute residuals `magnitudes`, and the model has these `means` there.
    Without `means`, the size depends on the inputs alone. The `unordered` inputs are categories.
    """
    scale = float(magnitudes.mean())
    magnitudes = magnitudes / scale
    features = {j: points[:, j] for j in _screened_inputs(points, magnitudes)}
    if means is not None:
        features[MEAN] = means
    priors = {j: _prior_at_knots(values, j in unordered) for j, values in features.items()}

    columns = [np.ones(len(magnitudes))]
    parts = [0]  # by column: the constant, and then each effect's straight and curved part
    for number, (j, prior) in enumerate(priors.items()):
        columns += [np.interp(features[j], prior.knots, function) for function in prior.functions.T]
        straight, curved = _parts_of(number)
        parts += [straight] + [curved] * (prior.functions.shape[1] - 1)
    coefficients, parameter_count = _fit_log_size(np.column_stack(columns), parts, magnitudes)

    effects = []
    for number, (j, prior) in enumerate(priors.items()):
        log_factors = prior.functions @ coefficients[np.isin(parts, _parts_of(number))]
        if np.ptp(log_factors) > _NEGLIGIBLE:
            effects.append(SizeEffect(j, prior.knots, np.exp(log_factors)))
    log_scale = coefficients[0]
    return NoiseSize(scale * float(np.exp(log_scale)), tuple(effects)), parameter_count
