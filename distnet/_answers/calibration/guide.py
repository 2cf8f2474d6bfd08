"""The distribution from which the sampler starts, so that it cannot miss where the best runs lie.

It is called the *guide*. In the sampler's scores, whose prior is standard normal, its density is::

    0.1 prior(z) + 0.9 mean_i Normal(z; centre_i, 0.8^2 covariance of the centres)

The *centres* are points near which the posterior is likely to lie, such as the best runs. The sampler corrects for
the guide by `log_ratio`.
"""

import math

import numpy as np

# Unless a comment derives it, each number below was chosen by trial.

# The kernels' width, as a share of the spread of the centres.
_BANDWIDTH = 0.8
# The prior's weight in the mixture, so that no region is ruled out.
_PRIOR_SHARE = 0.1
# The least share by which the variances are raised, which keeps the covariance of few centres invertible.
_SHRINKAGE = 0.02


class Guide:
    """A mixture of the prior and normal kernels around `centres`, which have only the leading scores."""

    def __init__(self, centres: np.ndarray) -> None:
        self._centres = centres
        count, self._dim = centres.shape
        if count:
            covariance = np.atleast_2d(np.cov(centres.T, bias=True))
            floor = covariance.diagonal() * max(_SHRINKAGE, (self._dim / count) ** 2 / 4) + 1e-12
            self._factor = _BANDWIDTH * np.linalg.cholesky(covariance + np.diag(floor))
            self._whitening = np.linalg.inv(self._factor).T

    def moved(self, scores: np.ndarray) -> np.ndarray:
        """Turn a sample of the prior into one of the guide, in place."""
        if len(self._centres):
            leading = scores[round(_PRIOR_SHARE * len(scores)) :, : self._dim]
            leading[:] = leading @ self._factor.T + np.resize(self._centres, leading.shape)
        return scores

    def log_ratio(self, scores: np.ndarray) -> np.ndarray:
        """Return the logarithm of the guide's density over the prior's."""
        if not len(self._centres):
            return np.zeros(len(scores))
        leading = scores[:, : self._dim]
        middle = self._centres.mean(axis=0)
        points = (leading - middle) @ self._whitening
        centres = (self._centres - middle) @ self._whitening
        logs = points @ centres.T - np.sum(centres**2, axis=1) / 2
        top = logs.max(axis=1)
        logs = np.log(np.exp(logs - top[:, None]).sum(axis=1)) + top
        logs += np.sum(leading**2 - points**2, axis=1) / 2 - np.log(self._factor.diagonal()).sum()
        return np.logaddexp(math.log(_PRIOR_SHARE), logs + math.log((1 - _PRIOR_SHARE) / len(centres)))
