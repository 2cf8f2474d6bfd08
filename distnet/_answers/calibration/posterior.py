"""A posterior as users hold it."""

from typing import Any, NamedTuple

import numpy as np

from ..._errors import import_pandas, real_number
from ..._markup import table, tag, text_table
from ..._moved import public
from ..._packing import packed, unpacked
from ..estimate import in_digits
from ..labelled import dataset, joined, labelled

CHAINS = 4
_PRINTED = 24


class Band(NamedTuple):
    """Some of an output's data, and what the posterior expects of them. JSON."""

    output: str
    axis: str
    positions: list[float]
    values: list[float]
    low: list[float]  # 95%, of a measurement
    middle: list[float]
    high: list[float]
    curves: list[int]  # values with the same number lie on one line


class Sampled(NamedTuple):
    """Words are their codes here."""

    names: list[str]
    samples: np.ndarray  # (samples, names and then estimated noises)
    best: list[float]
    words: dict[str, tuple[list[float], list[str]]]  # by input, the codes and their words
    priors: list[list[float]]  # by input, evenly spaced quantiles
    noise: dict[str, float]
    estimated: list[str]  # the outputs whose noise is
    worth: float  # as many independent samples
    notes: list[str]
    bands: list[Band]
    relative_noise: dict[str, float]  # by output whose noise has a relative part, that share

    def record(self) -> dict[str, Any]:
        """JSON."""
        return self._asdict() | {"samples": packed(self.samples)}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Sampled":
        own = cls(**{"relative_noise": {}, **record})  # which released posteriors lack
        samples = unpacked(record["samples"]).reshape(-1, len(own.names + own.estimated))
        return own._replace(samples=samples, bands=[Band(*each) for each in own.bands])

    def places(self, name: str, values: np.ndarray) -> np.ndarray:
        """Of an input's words in their list."""
        return np.asarray(np.abs(values[:, None] - self.words[name][0]).argmin(axis=1))


@public
class Posterior:
    """The inputs that match measurements. It comes from `Surrogate.calibrate`, or is the answer of a `Calibration`.

    Arrays are by input, in the order of `names`. An input of words has no `mean` or `interval`, and shows NaN there.
    """

    def __init__(self, sampled: Sampled) -> None:
        self._sampled, self._numbers = sampled, sampled.samples[:, : len(sampled.names)]
        self._is_worded = np.isin(sampled.names, list(sampled.words))

    def __getstate__(self) -> dict[str, Any]:
        return self._sampled.record()

    def __setstate__(self, state: dict[str, Any]) -> None:
        Posterior.__init__(self, Sampled.restore(state))

    def _shown(self, numbers: np.ndarray) -> np.ndarray:
        own, shown = self._sampled, numbers.astype(object if self._is_worded.any() else float)
        for name, (_, words) in own.words.items():
            j = own.names.index(name)
            shown[:, j] = np.array(words, object)[own.places(name, numbers[:, j])]
        return shown

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._sampled.names)

    @property
    def samples(self) -> np.ndarray:
        """``(samples, names)``, all equally likely. It holds objects if an input takes words."""
        return self._shown(self._numbers)

    @property
    def mean(self) -> np.ndarray:
        return np.where(self._is_worded, np.nan, self._numbers.mean(axis=0))

    @property
    def best(self) -> np.ndarray:
        """The most probable point."""
        return np.asarray(self._shown(np.array([self._sampled.best]))[0])

    def interval(self, level: float = 0.95) -> np.ndarray:
        """``(names, 2)``: each input lies below it and above it with equal chances."""
        tail = (1 - real_number("level", level, 0, 1, "()")) / 2
        ends = np.quantile(self._numbers, [tail, 1 - tail], axis=0, method="inverted_cdf").T
        return np.where(self._is_worded[:, None], np.nan, ends)

    @property
    def noise(self) -> Any:
        """The measurements' standard deviation, as stated or estimated; for several outputs, a dict by name.

        Where it differs from value to value, this is the median.
        """
        own = self._sampled.noise
        return dict(own) if len(own) > 1 else next(iter(own.values()))

    @property
    def relative_noise(self) -> float | dict[str, float]:
        """The part of the noise that is a share of the value, such as 0.1, or 0; for several outputs, a dict."""
        shares = {name: self._sampled.relative_noise.get(name, 0.0) for name in self._sampled.noise}
        return shares if len(shares) > 1 else next(iter(shares.values()))

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(self._sampled.notes)

    def to_dataframe(self) -> Any:
        """One row for each sample, and one column for each input."""
        return import_pandas().DataFrame(self.samples, columns=list(self.names)).infer_objects()

    def to_xarray(self) -> Any:
        """A Dataset along ``chain`` and ``draw``, as ArviZ takes it, with any estimated noise. Needs the xarray extra.

        Words are numbers there: their places in the variable's attribute ``words``.
        """
        own, variables = self._sampled, dict[str, Any]()
        axes = {"chain": range(CHAINS), "draw": range(len(own.samples) // CHAINS)}
        for name, column in zip([*own.names, *(f"noise_{each}" for each in own.estimated)], own.samples.T, strict=True):
            free = next(iter(joined(axes | variables, name, None, first=True)))
            values = own.places(name, column) if name in own.words else column
            variables[free] = labelled(values.reshape(CHAINS, -1), axes)
            variables[free].attrs |= {"words": list(own.words[name][1])} if name in own.words else {}
        return dataset(variables)

    def _rows(self) -> list[list[str]]:
        own, rows = self._sampled, []
        for j, (name, mean, best, ends) in enumerate(
            zip(own.names, self.mean, self.best, self.interval(), strict=True)
        ):
            if name in own.words:
                shares = np.bincount(own.places(name, self._numbers[:, j])) / len(self._numbers)
                likely = [f"{own.words[name][1][n]} ({shares[n]:.0%})" for n in np.argsort(-shares)[:3] if shares[n]]
                rows.append([name, "", best, ", ".join(likely)])
            else:
                middle, low, high = in_digits(mean, *ends)
                rows.append([name, middle, in_digits(best, *ends)[0], f"{low} to {high}"])
        for name, column in zip(own.estimated, own.samples.T[len(own.names) :], strict=True):
            middle, low, high = in_digits(own.noise[name], *np.quantile(column, [0.025, 0.975]))
            rows.append([f"noise of {name}", middle, "", f"{low} to {high}"])
            if name in own.relative_noise:
                percentages = 100 * own.relative_noise[name] * column / own.noise[name]
                middle, low, high = in_digits(*np.quantile(percentages, [0.5, 0.025, 0.975]))
                rows.append([f"relative noise of {name}", f"{middle}%", "", f"{low}% to {high}%"])
        return rows

    def __repr__(self) -> str:
        rows = self._rows()
        lines = [f"Posterior, from {len(self._numbers):,} samples", *text_table(_HEADER, rows[:_PRINTED])]
        lines += [f"and {len(rows) - _PRINTED:,} more"] * (len(rows) > _PRINTED)
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return table(_HEADER, self._rows(), "Posterior") + "".join(tag("p", note) for note in self.notes)


_HEADER = "input", "mean", "best", "95% interval"


def sampled_of(posterior: Posterior) -> Sampled:
    return posterior._sampled  # noqa: SLF001 - which keeps the public class small
