"""The map from an output's values to the latent values that a Gaussian process describes.

A process suits values that vary alike everywhere. A logarithm makes that so for a positive output that spans decades.
An inverse hyperbolic sine keeps the values near one level as they are, and compresses those far from it.
"""

from typing import Any, Literal, NamedTuple

import numpy as np

from ..._data.scaling import Scaling

# A logarithm's prediction stops this many standard deviations above the largest run. With few runs of a heavy tail,
# it would otherwise overshoot by far.
_HEADROOM = 3.0
# The largest arguments of exp and of sinh, which keep a wild prediction finite.
_LARGEST_LOGARITHM = 50.0
_LARGEST_AREA = 30.0


class Transform(NamedTuple):
    """The latent value is ``(g((value - offset) / scale) - centre) / deviation``.

    The function g is the identity, ``log(sign * u)`` or ``arcsinh(u)``. A negative `deviation` turns the map around.
    """

    scaling: Scaling = Scaling(0.0, 1.0)
    kind: Literal["linear", "log", "asinh"] = "linear"
    sign: float = 1.0  # the side of the offset on which a logarithm's values lie
    centre: float = 0.0
    deviation: float = 1.0
    ceiling: float = np.inf  # the largest latent value of a logarithm

    @classmethod
    def logarithm(cls, scale: float, sign: float) -> "Transform":
        """Return the logarithm of values of this sign and of about this size."""
        return cls(Scaling(0.0, scale), "log", sign)

    def standardized(self, values: np.ndarray) -> "Transform":
        """Return the same kind of map, such that these values get the mean 0 and the standard deviation 1."""
        latent = self._replace(centre=0.0, deviation=1.0).forward(values)
        centre = float(latent.mean())
        deviation = float(latent.std()) or 1.0
        ceiling = (float(latent.max()) - centre) / deviation + _HEADROOM
        return self._replace(centre=centre, deviation=deviation, ceiling=ceiling)

    def accepts(self, values: np.ndarray) -> bool:
        """Tell whether the map is defined at all of these values."""
        return self.kind != "log" or bool(np.all(self.sign * self.scaling.apply(values) > 0))

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Return the latent values. One that a logarithm does not accept counts as infinitely far."""
        scaled = self.scaling.apply(values)
        if self.kind == "log":
            with np.errstate(divide="ignore"):
                scaled = np.log(np.maximum(self.sign * scaled, 0))
        elif self.kind == "asinh":
            scaled = np.arcsinh(scaled)
        return (scaled - self.centre) / self.deviation

    def _scaled(self, latent: np.ndarray) -> np.ndarray:
        if self.kind == "log":
            logarithms = np.minimum(latent, self.ceiling) * self.deviation + self.centre
            return self.sign * np.exp(np.minimum(logarithms, _LARGEST_LOGARITHM))
        unstandardized = latent * self.deviation + self.centre
        if self.kind == "asinh":
            return np.sinh(np.clip(unstandardized, -_LARGEST_AREA, _LARGEST_AREA))
        return unstandardized

    def backward(self, latent: np.ndarray) -> np.ndarray:
        """Return the output's values."""
        return self.scaling.undo(self._scaled(latent))

    def slope(self, latent: np.ndarray) -> np.ndarray:
        """Return the size of the derivative of `backward`, over the scale."""
        if self.kind == "linear":
            return np.full(np.shape(latent), abs(self.deviation))
        scaled = self._scaled(latent)
        return abs(self.deviation) * (np.abs(scaled) if self.kind == "log" else np.hypot(1, scaled))

    def log_jacobian(self, values: np.ndarray) -> float:
        """Return what turns the log density of the latent values into that of these values."""
        return -float(np.sum(np.log(self.slope(self.forward(values))) + np.log(self.scaling.scale)))

    def record(self) -> dict[str, Any]:
        """Return it as JSON, in which no ceiling is None."""
        ceiling = self.ceiling if np.isfinite(self.ceiling) else None
        return self._asdict() | {"scaling": list(self.scaling[:2]), "ceiling": ceiling}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Transform":
        ceiling = np.inf if record["ceiling"] is None else record["ceiling"]
        scaling = Scaling(*record["scaling"])
        return cls(scaling, record["kind"], record["sign"], record["centre"], record["deviation"], ceiling)
