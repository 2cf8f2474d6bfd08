"""A law from which a sampler can start, so that it cannot miss where the best runs lie."""

import math

import numpy as np

_BANDWIDTH, _PRIOR_SHARE, _SHRINKAGE = 0.8, 0.1, 0.02


class Guide:
    """The prior, and normal laws around any ``centres``, which have the leading scores."""

    def __init__(self, centres: np.ndarray) -> None:
        self._centres, (count, self._dim) = centres, centres.shape
        if count:
            covariance = np.atleast_2d(np.cov(centres.T, bias=True))
            floor = covariance.diagonal() * max(_SHRINKAGE, (self._dim / count) ** 2 / 4) + 1e-12
            self._factor = _BANDWIDTH * np.linalg.cholesky(covariance + np.diag(floor))
            self._whitening = np.linalg.inv(self._factor).T

    def moved(self, scores: np.ndarray) -> np.ndarray:
        """From a sample of the prior to one of this law, in place."""
        if len(self._centres):
            own = scores[round(_PRIOR_SHARE * len(scores)) :, : self._dim]
            own[:] = own @ self._factor.T + np.resize(self._centres, own.shape)
        return scores

    def log_ratio(self, scores: np.ndarray) -> np.ndarray:
        """Of its density to the prior's."""
        if not len(self._centres):
            return np.zeros(len(scores))
        own, middle = scores[:, : self._dim], self._centres.mean(axis=0)
        points, centres = (own - middle) @ self._whitening, (self._centres - middle) @ self._whitening
        logs = points @ centres.T - np.sum(centres**2, axis=1) / 2
        logs = np.log(np.exp(logs - (top := logs.max(axis=1))[:, None]).sum(axis=1)) + top
        logs += np.sum(own**2 - points**2, axis=1) / 2 - np.log(self._factor.diagonal()).sum()
        return np.logaddexp(math.log(_PRIOR_SHARE), logs + math.log((1 - _PRIOR_SHARE) / len(centres)))
