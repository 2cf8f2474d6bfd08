"""The result of a calibration: the public `Posterior`, and the record of samples that it shows and stores."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._errors import import_pandas, real_number
from ..._markup import table, tag, text_table
from ..._moved import public
from ..._packing import packed, unpacked
from ..estimate import in_digits
from ..labelled import dataset, joined, labelled

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# The samples come from so many independent chains of equal length, one after another.
CHAINS = 4
# The most rows that a printed posterior shows.
_PRINTED = 24
# The most categories that are shown for a categorical input.
_SHOWN_CATEGORIES = 3
_HEADER = "input", "mean", "best", "95% interval"


class Band(NamedTuple):
    """Some of an output's data with their posterior predictive band, for plots. The lists are by value."""

    output: str
    axis: str
    positions: list[float]
    values: list[float]
    low: list[float]  # with `high`, the 95% interval of a new measurement
    middle: list[float]
    high: list[float]
    curves: list[int]  # values with the same number lie on one line


class Sampled(NamedTuple):
    """Everything that is stored of a posterior. A categorical input's values are its numeric codes here."""

    names: list[str]
    samples: np.ndarray  # (samples, names and then estimated noises)
    best: list[float]
    words: dict[str, tuple[list[float], list[str]]]  # by input, the codes and their words
    priors: list[list[float]]  # by input, evenly spaced quantiles
    noise: dict[str, float]
    estimated: list[str]  # the outputs whose noise was estimated
    worth: float  # the effective sample size
    notes: list[str]
    bands: list[Band]
    relative_noise: dict[str, float]  # by output whose noise has a relative part, that share

    def record(self) -> dict[str, Any]:
        """Return the fields in a form that can be written as JSON."""
        return self._asdict() | {"samples": packed(self.samples)}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Sampled":
        """Invert `record`."""
        stored = cls(**{"relative_noise": {}, **record})  # posteriors from earlier releases lack this field
        samples = unpacked(record["samples"]).reshape(-1, len(stored.names + stored.estimated))
        return stored._replace(samples=samples, bands=[Band(*band) for band in stored.bands])

    def places(self, name: str, values: np.ndarray) -> np.ndarray:
        """Convert codes of the categorical input `name` to positions in its list of categories."""
        codes, _ = self.words[name]
        return np.asarray(np.abs(values[:, None] - codes).argmin(axis=1))


@public
class Posterior:
    """The distribution of the inputs that match measurements, as equally weighted samples.

    It comes from `Surrogate.calibrate`, or is the answer of a `Calibration`. Arrays are by input, in the order of
    `names`. A categorical input has no `mean` or `interval`, and shows NaN there.

    Attributes
    ----------
    names : tuple of str
        The inputs that were calibrated.
    samples : ndarray of shape (samples, inputs)
        Draws from the posterior.
    mean, best : ndarray of shape (inputs,)
        The posterior's mean and its most probable point.
    noise, relative_noise : float or dict by output
        The measurements' standard deviation, and the part of it that is a share of the value.
    notes : tuple of str
        Reasons to doubt the result.

    Examples
    --------
    >>> import distnet
    >>> method = distnet.Adaptive(16, effort="quick")
    >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], {"rate": (0, 1)}, method, seed=1)
    >>> posterior = surrogate.calibrate(1.0, noise=0.1, seed=1)
    >>> posterior.names
    ('rate',)
    >>> posterior.mean.round(1)
    array([0.5])
    >>> posterior.interval(0.95).round(1)
    array([[0.4, 0.6]])
    """

    def __init__(self, sampled: Sampled) -> None:
        self._sampled = sampled
        self._numbers = sampled.samples[:, : len(sampled.names)]
        self._is_categorical = np.isin(sampled.names, list(sampled.words))

    def __getstate__(self) -> dict[str, Any]:
        return self._sampled.record()

    def __setstate__(self, state: dict[str, Any]) -> None:
        Posterior.__init__(self, Sampled.restore(state))

    def _shown(self, numbers: np.ndarray) -> np.ndarray:
        """Return a copy of ``(n, inputs)`` points, with categories in place of their codes."""
        sampled = self._sampled
        shown = numbers.astype(object if self._is_categorical.any() else float)
        for name, (_, words) in sampled.words.items():
            j = sampled.names.index(name)
            shown[:, j] = np.array(words, object)[sampled.places(name, numbers[:, j])]
        return shown

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the inputs that were calibrated.

        Returns
        -------
        tuple of str
            The names, in the order that the arrays have.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], {"rate": (0, 1)}, distnet.Adaptive(16), seed=1)
        >>> posterior = surrogate.calibrate(1.0, noise=0.1, seed=1)
        >>> posterior.names
        ('rate',)
        """
        return tuple(self._sampled.names)

    @property
    def samples(self) -> np.ndarray:
        """The equally likely draws from the posterior.

        Returns
        -------
        ndarray of shape (samples, inputs)
            A copy of the draws. Its dtype is object if an input is categorical.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], {"rate": (0, 1)}, distnet.Adaptive(16), seed=1)
        >>> posterior = surrogate.calibrate(1.0, noise=0.1, seed=1)
        >>> round(float((posterior.samples[:, 0] > 0.5).mean()), 1)
        0.5
        """
        return self._shown(self._numbers)

    @property
    def mean(self) -> np.ndarray:
        """The posterior mean.

        Returns
        -------
        ndarray of shape (inputs,)
            The mean of each input, or NaN for a categorical one.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], {"rate": (0, 1)}, distnet.Adaptive(16), seed=1)
        >>> posterior = surrogate.calibrate(1.0, noise=0.1, seed=1)
        >>> posterior.mean.round(1)
        array([0.5])
        """
        return np.where(self._is_categorical, np.nan, self._numbers.mean(axis=0))

    @property
    def best(self) -> np.ndarray:
        """The most probable point, also known as the maximum a posteriori estimate.

        Returns
        -------
        ndarray of shape (inputs,)
            The point. Its dtype is object if an input is categorical.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], {"rate": (0, 1)}, distnet.Adaptive(16), seed=1)
        >>> posterior = surrogate.calibrate(1.0, noise=0.1, seed=1)
        >>> posterior.best.round(1)
        array([0.5])
        """
        return np.asarray(self._shown(np.array([self._sampled.best]))[0])

    def interval(self, level: float = 0.95) -> np.ndarray:
        """Return each input's equal-tailed credible interval.

        Parameters
        ----------
        level : float, default 0.95
            The probability that the input lies in its interval, strictly between 0 and 1.

        Returns
        -------
        ndarray of shape (inputs, 2)
            The lower and upper ends, or NaN for a categorical input.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], {"rate": (0, 1)}, distnet.Adaptive(16), seed=1)
        >>> posterior = surrogate.calibrate(1.0, noise=0.1, seed=1)
        >>> posterior.interval(0.95).round(1)
        array([[0.4, 0.6]])
        """
        tail = (1 - real_number("level", level, 0, 1, "()")) / 2
        ends = np.quantile(self._numbers, [tail, 1 - tail], axis=0, method="inverted_cdf").T
        return np.where(self._is_categorical[:, None], np.nan, ends)

    @property
    def noise(self) -> float | dict[str, float]:
        """The measurements' standard deviation, as stated or estimated.

        Returns
        -------
        float or dict of float
            For several measured outputs, a dict by name. Where the noise differs from value to value, its median.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], {"rate": (0, 1)}, distnet.Adaptive(16), seed=1)
        >>> posterior = surrogate.calibrate(1.0, noise=0.1, seed=1)
        >>> posterior.noise
        0.1
        """
        deviations = self._sampled.noise
        return dict(deviations) if len(deviations) > 1 else next(iter(deviations.values()))

    @property
    def relative_noise(self) -> float | dict[str, float]:
        """The part of the noise that is proportional to the value.

        Returns
        -------
        float or dict of float
            The share, such as 0.1 for 10%, or 0 if there is none. For several measured outputs, a dict by name.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], {"rate": (0, 1)}, distnet.Adaptive(16), seed=1)
        >>> posterior = surrogate.calibrate(1.0, noise=0.1, seed=1)
        >>> posterior.relative_noise
        0.0
        """
        shares = {name: self._sampled.relative_noise.get(name, 0.0) for name in self._sampled.noise}
        return shares if len(shares) > 1 else next(iter(shares.values()))

    @property
    def notes(self) -> tuple[str, ...]:
        """Reasons to doubt the posterior, and remarks on how the data were read.

        Returns
        -------
        tuple of str
            The notes, of which there may be none.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], {"rate": (0, 1)}, distnet.Adaptive(16), seed=1)
        >>> posterior = surrogate.calibrate(1.0, noise=0.1, seed=1)
        >>> posterior.notes
        ()
        """
        return tuple(self._sampled.notes)

    def to_dataframe(self) -> "pd.DataFrame":
        """Return the samples as a table. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            One row for each sample, and one column for each input.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], {"rate": (0, 1)}, distnet.Adaptive(16), seed=1)
        >>> posterior = surrogate.calibrate(1.0, noise=0.1, seed=1)
        >>> list(posterior.to_dataframe().columns)
        ['rate']
        """
        frame: pd.DataFrame = import_pandas().DataFrame(self.samples, columns=list(self.names))
        return frame.infer_objects()

    def to_xarray(self) -> "xr.Dataset":
        """Return the samples in the form that ArviZ takes. This needs the xarray extra.

        Returns
        -------
        xarray.Dataset
            A variable along ``chain`` and ``draw`` for each input and each estimated noise. A categorical input holds
            positions in the list that is its attribute ``words``.

        Examples
        --------
        >>> import distnet
        >>> surrogate = distnet.approximate(lambda x: 2 * x[:, 0], {"rate": (0, 1)}, distnet.Adaptive(16), seed=1)
        >>> posterior = surrogate.calibrate(1.0, noise=0.1, seed=1)
        >>> posterior.to_xarray()["rate"].dims
        ('chain', 'draw')
        """
        sampled = self._sampled
        axes = {"chain": range(CHAINS), "draw": range(len(sampled.samples) // CHAINS)}
        names = [*sampled.names, *(f"noise_{output}" for output in sampled.estimated)]
        variables: dict[str, Any] = {}
        for name, column in zip(names, sampled.samples.T, strict=True):
            unused_name = next(iter(joined(axes | variables, name, labels=None, first=True)))
            values = sampled.places(name, column) if name in sampled.words else column
            variables[unused_name] = labelled(values.reshape(CHAINS, -1), axes)
            if name in sampled.words:
                _, categories = sampled.words[name]
                variables[unused_name].attrs["words"] = list(categories)
        result: xr.Dataset = dataset(variables)
        return result

    def _likeliest_categories(self, name: str, codes: np.ndarray) -> str:
        """List the likeliest categories of an input, as in ``steel (80%), brass (20%)``."""
        _, categories = self._sampled.words[name]
        shares = np.bincount(self._sampled.places(name, codes)) / len(codes)
        likeliest = np.argsort(-shares)[:_SHOWN_CATEGORIES]
        return ", ".join(f"{categories[n]} ({shares[n]:.0%})" for n in likeliest if shares[n])

    def _rows(self) -> list[list[str]]:
        """Return the summary table's rows: the inputs, and then the estimated noises."""
        sampled = self._sampled
        rows = []
        by_input = zip(sampled.names, self._numbers.T, self.mean, self.best, self.interval(), strict=True)
        for name, column, mean, best, ends in by_input:
            if name in sampled.words:
                rows.append([name, "", best, self._likeliest_categories(name, column)])
            else:
                middle, low, high = in_digits(mean, *ends)
                rows.append([name, middle, in_digits(best, *ends)[0], f"{low} to {high}"])
        for name, column in zip(sampled.estimated, sampled.samples.T[len(sampled.names) :], strict=True):
            middle, low, high = in_digits(sampled.noise[name], *np.quantile(column, [0.025, 0.975]))
            rows.append([f"noise of {name}", middle, "", f"{low} to {high}"])
            if name in sampled.relative_noise:
                percentages = 100 * sampled.relative_noise[name] * column / sampled.noise[name]
                middle, low, high = in_digits(*np.quantile(percentages, [0.5, 0.025, 0.975]))
                rows.append([f"relative noise of {name}", f"{middle}%", "", f"{low}% to {high}%"])
        return rows

    def __repr__(self) -> str:
        rows = self._rows()
        lines = [f"Posterior, from {len(self._numbers):,} samples", *text_table(_HEADER, rows[:_PRINTED])]
        if len(rows) > _PRINTED:
            lines.append(f"and {len(rows) - _PRINTED:,} more")
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return table(_HEADER, self._rows(), "Posterior") + "".join(tag("p", note) for note in self.notes)


def sampled_of(posterior: Posterior) -> Sampled:
    """Return the record behind a posterior, for the package's own plots and reports."""
    return posterior._sampled  # noqa: SLF001 - which keeps the public class small
