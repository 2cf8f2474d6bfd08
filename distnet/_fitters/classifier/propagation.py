"""Expectation propagation for logistic regression with a standard normal prior on its weights.

Each label's likelihood is replaced by a normal "site" in its log-odds. A site is chosen so that the posterior has
the
mean and the variance that it would have with the true likelihood in that one place (Rasmussen and Williams 2006,
section 3.6). Unlike the Laplace approximation, this stays accurate where a boundary separates the labels perfectly.

A label's *cavity* is the posterior of its log-odds without its own site. A *sweep* updates all sites once.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import log_ndtr, ndtr

from ..gp.likelihood import inverted

# The logistic function is within 5e-5 of ``sum(share * ndtr(slope * f))``, which a normal law integrates exactly.
_PROBIT_SHARES = np.array([0.252201578098282, 0.585225059235736, 0.162573362665982])[:, None]
_PROBIT_SLOPES = np.array([0.907930837449693, 0.577787276140136, 0.364037729479770])[:, None]
# All sites move at once, by this share of their update. A full step may oscillate.
_DAMPING = 0.6
_MOST_SWEEPS = 60
# The sweeps end once no label's log-odds have moved by more than this share of their standard deviation.
_SETTLED = 0.01


def expected_probability(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the mean of the logistic function of normal log-odds."""
    scores = means * _PROBIT_SLOPES / np.sqrt(1 + _PROBIT_SLOPES**2 * variances)
    return np.minimum(np.sum(_PROBIT_SHARES * ndtr(scores), axis=0), 1.0)


class Sites(NamedTuple):
    """By label, the factor ``exp(shift * f - precision * f^2 / 2)`` that stands in for its likelihood."""

    precisions: np.ndarray
    shifts: np.ndarray


class Matched(NamedTuple):
    """The sites that match the true likelihoods, and the logarithm of each label's probability under its cavity."""

    sites: Sites
    log_probabilities: np.ndarray


def matched_sites(signs: np.ndarray, means: np.ndarray, variances: np.ndarray) -> Matched:
    """Match the moments of normal cavities times their likelihoods. A sign is 1 for a yes and -1 for a no."""
    slopes = _PROBIT_SLOPES / np.sqrt(1 + _PROBIT_SLOPES**2 * variances)
    scores = signs * means * slopes
    log_probabilities = np.logaddexp.reduce(np.log(_PROBIT_SHARES) + log_ndtr(scores), axis=0)
    densities = _PROBIT_SHARES * np.exp(-(scores**2) / 2 - log_probabilities) / math.sqrt(2 * math.pi)

    # The first derivative of the log probability by the cavity's mean, and minus the second.
    gradients = signs * np.sum(densities * slopes, axis=0)
    curvatures = np.maximum(gradients**2 + np.sum(densities * scores * slopes**2, axis=0), 0)
    variance_ratios = np.maximum(1 - variances * curvatures, 1e-6)
    sites = Sites(curvatures / variance_ratios, (gradients + means * curvatures) / variance_ratios)
    return Matched(sites, log_probabilities)


class WeightPosterior:
    """The normal posterior of the weights ``w``, where the labels' log-odds are ``basis @ w``.

    Each label was seen `counts` times. The sites of a similar problem are a `start` that saves most sweeps.

    Attributes
    ----------
    mean : ndarray, shape (weights,)
    root : ndarray, shape (weights, weights)
        The covariance is ``root.T @ root``.
    sites : Sites
        Of a single copy of each label.
    left_out : ndarray, shape (labels,)
        The probability of a yes at each label, from all the others.
    log_evidence : float
        The logarithm of the labels' marginal likelihood.
    """

    def __init__(self, basis: np.ndarray, signs: np.ndarray, counts: np.ndarray, start: Sites | None = None) -> None:
        self._basis = basis
        self._counts = counts
        self.sites = start or Sites(np.zeros(len(signs)), np.zeros(len(signs)))

        earlier_means = np.full(len(signs), np.inf)
        for sweep in range(_MOST_SWEEPS + 1):
            means, variances = self._condition()
            cavity_means, cavity_variances = self._cavities(means, variances)
            matched = matched_sites(signs, cavity_means, cavity_variances)
            if sweep == _MOST_SWEEPS or np.all(np.abs(means - earlier_means) <= _SETTLED * np.sqrt(variances)):
                break
            earlier_means = means
            self.sites = Sites(*((1 - _DAMPING) * np.array(self.sites) + _DAMPING * np.array(matched.sites)))

        self.left_out = expected_probability(cavity_means, cavity_variances)
        by_label = matched.log_probabilities - self._log_site_integrals(cavity_means, cavity_variances)
        of_all_sites = np.log(self.root.diagonal()).sum() + (counts * self.sites.shifts) @ means / 2
        self.log_evidence = float(counts @ by_label + of_all_sites)

    def _condition(self) -> tuple[np.ndarray, np.ndarray]:
        """Work out the posterior under the present sites, and return the labels' means and variances."""
        weighted = self._basis * np.sqrt(self._counts * self.sites.precisions)[:, None]
        precision = weighted.T @ weighted + np.eye(weighted.shape[1])
        self.root = inverted(linalg.cholesky(precision, lower=True, check_finite=False))
        self.mean = self.root.T @ (self.root @ (self._basis.T @ (self._counts * self.sites.shifts)))
        spread = self._basis @ self.root.T
        return self._basis @ self.mean, np.einsum("ij,ij->i", spread, spread)

    def _cavities(self, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of each label's log-odds without its own site."""
        kept_shares = np.maximum(1 - variances * self.sites.precisions, 1e-9)
        return (means - variances * self.sites.shifts) / kept_shares, variances / kept_shares

    def _log_site_integrals(self, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the logarithm of each site's mean under its normal cavity."""
        precisions, shifts = self.sites
        growth = 1 + precisions * variances
        exponents = (shifts**2 * variances + 2 * shifts * means - precisions * means**2) / growth
        return np.asarray((exponents - np.log(growth)) / 2)

    def evidence_slopes(self) -> np.ndarray:
        """Return the derivative of `log_evidence` by each entry of the log-odds' prior covariance (equation 5.27)."""
        precisions = self._counts * self.sites.precisions
        solution = self._counts * self.sites.shifts - precisions * (self._basis @ self.mean)
        explained = (self._basis @ self.root.T) * precisions[:, None]
        return np.asarray((np.outer(solution, solution) + explained @ explained.T - np.diag(precisions)) / 2)
