"""From the runs of a yes-or-no output to their classifier: which runs it sees, and which inputs.

A *label* is one run's yes or no. The *evidence* is the labels' marginal likelihood under the classifier. Points are
given as *variables*, the arguments of each input's polynomials.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._data.dataset import Dataset
from ..._series.families import Family, variables_at
from .classifier import Classifier, Labels, covariance_for, learn_parameters

# The most runs that a classifier is conditioned on, and the most coordinates that they may have together.
_MOST_RUNS = 1 << 15
_MOST_COORDINATES = 1 << 22
# The most runs that its parameters are learned from, and the most inputs that it uses.
_LEARNED_RUNS = 512
_MOST_INPUTS = 128
# The probability that an input without an effect is taken for one that matters, over all inputs together.
_FALSE_ALARM = 0.2
# More runs than the parameters were learned from allow a steeper boundary. So many steps of this factor are tried.
_SHARPENINGS = 4
_SHARPENING = 2.0


class LabelledRuns(NamedTuple):
    """Some runs of a dataset as labels, with the number in the dataset and the group of each."""

    labels: Labels
    runs: np.ndarray
    groups: np.ndarray

    @classmethod
    def of(cls, dataset: Dataset) -> "LabelledRuns":
        """Take the runs that a fit may see. Repeats that the dataset has merged count one by one."""
        runs = dataset.some_good_runs(min(_MOST_RUNS, _MOST_COORDINATES // dataset.inputs.dim))
        shares = dataset.read(runs)[:, 0]
        runs = runs[np.isfinite(shares)]
        trials = dataset.trials(runs)
        yeses = np.rint(shares[np.isfinite(shares)] * trials)
        counts = np.column_stack([trials - yeses, yeses])
        rows, is_yes = np.nonzero(counts)
        variables = variables_at(dataset.inputs, dataset.points(runs))
        labels = Labels(variables[rows], is_yes.astype(bool), counts[rows, is_yes])
        return cls(labels, runs[rows], dataset.groups_at(runs[rows]))

    @property
    def rarer_count(self) -> int:
        """The number of points that gave the rarer answer."""
        yeses = int(self.labels.is_yes.sum())
        return min(yeses, len(self.runs) - yeses)


class ClassifierOnInputs(NamedTuple):
    """A classifier that sees only the `used` inputs."""

    classifier: Classifier
    used: np.ndarray

    def mean_log_odds(self, variables: np.ndarray) -> np.ndarray:
        """Return the posterior mean of the log-odds, at the variables of all inputs."""
        return self.classifier.mean_log_odds(variables[:, self.used])


def _effect_sizes(labels: Labels) -> np.ndarray:
    """Return, by input, the chi-squared statistic of the labels' correlations with its rank and its rank's square."""
    from scipy.stats import rankdata  # slow to load

    ranks = rankdata(labels.variables, axis=0)
    ranks -= ranks.mean(axis=0)
    signs = labels.signs - labels.signs.mean()
    sizes = np.zeros(ranks.shape[1])
    for feature in (ranks, ranks**2 - np.mean(ranks**2, axis=0)):
        sizes += (signs @ feature) ** 2 / (np.sum(feature**2, axis=0) * np.mean(signs**2) + 1e-12)
    return sizes


def _learned(families: list[Family], labels: Labels, used: np.ndarray) -> ClassifierOnInputs:
    """Learn the parameters from some of the labels, and condition on all of them."""
    labels = labels._replace(variables=labels.variables[:, used])
    covariance = covariance_for([families[j] for j in used.tolist()], labels.variables)
    parameters = learn_parameters(covariance, labels.take(labels.balanced_rows(_LEARNED_RUNS)))
    return ClassifierOnInputs(Classifier(covariance, parameters, labels), used)


def _sharpened(classifier: Classifier) -> Classifier:
    """Raise the amplitudes for as long as that raises the evidence of all labels."""
    covariance = classifier.covariance
    for _ in range(_SHARPENINGS):
        parameters = covariance.sharpened(classifier.parameters, _SHARPENING)
        steeper = Classifier(covariance, parameters, classifier.labels, classifier.posterior.sites)
        if steeper.posterior.log_evidence <= classifier.posterior.log_evidence:
            break
        classifier = steeper
    return classifier


def classify(families: list[Family], labels: Labels, allowed: np.ndarray) -> ClassifierOnInputs:
    """Return the classifier on the `allowed` inputs, or on those that stand out if that has more evidence."""
    sizes = _effect_sizes(labels._replace(variables=labels.variables[:, allowed]))
    leading = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_INPUTS])
    best = _learned(families, labels, allowed[leading])

    # Without an effect, a size is chi-squared with 2 degrees of freedom, and exceeds t with probability exp(-t / 2).
    clear = leading[sizes[leading] > 2 * math.log(len(allowed) / _FALSE_ALARM)]
    if 0 < len(clear) < len(leading):
        sparse = _learned(families, labels, allowed[clear])
        cost_of_choosing = math.log(math.comb(len(allowed), len(clear)))
        if sparse.classifier.posterior.log_evidence - cost_of_choosing > best.classifier.posterior.log_evidence:
            best = sparse
    if len(labels.is_yes) > _LEARNED_RUNS:
        return best._replace(classifier=_sharpened(best.classifier))
    return best
