"""How the size of the noise varies: a product of smooth effects of single inputs, and one of the model's mean.

It is a generalised additive model of the absolute residuals, with a logarithmic link. Absolute values are nearly as
efficient as squares for normal noise, and far more so with outliers. Each effect has a straight part and a curved
part, and the evidence chooses the prior variance of each (MacKay 1992). So an effect that the runs do not show is 1.
"""

from typing import NamedTuple

import numpy as np

# The number that stands for the model's mean among those of the inputs.
MEAN = -1
# The most inputs that get an effect, and the knots of each. Knots lie closer together toward the ends.
_MOST_INPUTS = 12
_KNOT_SHARES = 0.01 + 0.49 * (1 - np.cos(np.linspace(0, np.pi, 10)))
# The correlation length of an effect's curved part, as a share of the runs.
_LENGTH = 0.4
_ROUNDS = 25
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
    return (np.searchsorted(ordered, values, "left") + np.searchsorted(ordered, values, "right")) / (2 * len(ordered))


def follows_the_runs(left_out: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether predictions at runs that were left out clearly rise with those runs' values.

    If they do not, they vary mostly with the run that is lacking: the higher it is, the lower is the mean of the rest.
    A size that depended on them would then be told each residual.
    """
    rank_correlation = 12 * np.mean((ranks_of(left_out) - 0.5) * (ranks_of(values) - 0.5))
    return bool(rank_correlation * np.sqrt(len(values)) > _CLEAR_TREND)


def _telling_inputs(points: np.ndarray, magnitudes: np.ndarray) -> list[int]:
    """Choose the inputs along which the residuals' ranks have the largest trend or bend."""
    varying = np.flatnonzero(np.ptp(points, axis=0) > 0)
    if len(varying) > _MOST_INPUTS:
        ranks = ranks_of(magnitudes) - 0.5
        places = np.sqrt(12) * (np.array([ranks_of(points[:, j]) for j in varying]) - 0.5)
        strengths = (places @ ranks) ** 2 + 1.25 * ((places**2 - 1) @ ranks) ** 2
        varying = np.sort(varying[np.argsort(-strengths, kind="stable")[:_MOST_INPUTS]])
    return list(varying.tolist())


def _prior_at_knots(values: np.ndarray, is_unordered: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return an effect's knots, and ``(knots, functions)`` values whose products are its prior covariance.

    The first function is the straight part. The curved part has a Matérn 3/2 covariance. Categories have neither order
    nor distance.
    """
    if is_unordered:
        knots = np.unique(values)
        return knots, np.column_stack([np.zeros(len(knots)), np.eye(len(knots)) - 1 / len(knots)])
    knots = np.unique(np.quantile(values, _KNOT_SHARES, method="nearest"))
    places = ranks_of(knots, values)
    distances = np.abs(places[:, None] - places) / _LENGTH
    centring = np.eye(len(knots)) - 1 / len(knots)
    variances, axes = np.linalg.eigh(centring @ ((1 + distances) * np.exp(-distances)) @ centring)
    return knots, np.column_stack([2 * places - 1, axes * np.sqrt(np.maximum(variances, 0))])


def learn_size(
    points: np.ndarray, means: np.ndarray | None, magnitudes: np.ndarray, unordered: tuple[int, ...] = ()
) -> tuple[NoiseSize, float]:
    """Fit the expected absolute residual, and return it with its effective number of parameters.

    Without `means`, the size depends on the inputs alone. The `unordered` inputs are categories.
    """
    scale = float(magnitudes.mean())
    magnitudes = magnitudes / scale
    features = {j: points[:, j] for j in _telling_inputs(points, magnitudes)}
    if means is not None:
        features[MEAN] = means
    priors = {j: _prior_at_knots(values, j in unordered) for j, values in features.items()}

    columns = [np.ones(len(magnitudes))]
    parts = [0]  # by column: the constant, and then each effect's straight and curved part
    for number, (j, (knots, functions)) in enumerate(priors.items()):
        columns += [np.interp(features[j], knots, function) for function in functions.T]
        parts += [2 * number + 1] + [2 * number + 2] * (functions.shape[1] - 1)
    design = np.column_stack(columns)
    gram = design.T @ design

    prior_variances = np.ones(max(parts) + 1)
    log_sizes = np.zeros(len(magnitudes))
    for _ in range(_ROUNDS):  # Fisher scoring, in turns with the priors' update
        prior_variances[0] = 1e4
        ratios = np.minimum(magnitudes / np.exp(log_sizes), _LARGEST_RATIO)
        dispersion = max(ratios.var() / ratios.mean() ** 2, _LEAST_DISPERSION)
        covariance = np.linalg.inv(gram / dispersion + np.diag(1 / prior_variances[parts]))
        working_response = log_sizes + np.minimum(ratios - 1, _LARGEST_RATIO / 2)
        coefficients = covariance @ design.T @ working_response / dispersion
        log_sizes = design @ coefficients
        freedoms = np.bincount(parts, 1 - covariance.diagonal() / prior_variances[parts])
        prior_variances = (np.bincount(parts, coefficients**2) + 1e-3) / (freedoms + _SCEPTICISM)

    log_scale = coefficients[0]
    effects = []
    for number, (j, (knots, functions)) in enumerate(priors.items()):
        logs = functions @ coefficients[np.isin(parts, [2 * number + 1, 2 * number + 2])]
        if np.ptp(logs) > _NEGLIGIBLE:
            effects.append(SizeEffect(j, knots, np.exp(logs)))
    return NoiseSize(scale * float(np.exp(log_scale)), tuple(effects)), float(freedoms.sum())
