"""A stand-in for Matplotlib's ``Axes``, with the calls that the plots of a number make.

A report has hundreds of small charts, and Matplotlib takes a quarter of a second to lay out and draw one.
"""

from typing import Any, NamedTuple

import numpy as np

from .scales import Scale


class Mark(NamedTuple):
    """``shape`` is a line, an area, a text, or a marker as Matplotlib names it. NaN parts two lines or areas."""

    shape: str
    x: np.ndarray
    y: np.ndarray
    style: dict[str, Any]
    in_shares: str = ""  # the axes on which its coordinates are shares of the panel


class _Spines:
    """Only the left and the lower one are ever drawn."""

    def __getitem__(self, _: Any) -> "_Spines":
        return self

    def set_visible(self, _: bool) -> None:
        pass


class Panel:
    transAxes, spines = "xy", _Spines()

    def __init__(self) -> None:
        self.xaxis, self.yaxis, self.marks = Scale(), Scale(), list[Mark]()
        self.set_xlabel, self.set_ylabel = self.xaxis.set_label_text, self.yaxis.set_label_text
        self.set_xticks, self.set_yticks = self.xaxis.set_ticks, self.yaxis.set_ticks
        self.is_visible, self.has_legend = True, False

    def _add(self, shape: str, x: Any, y: Any, style: dict[str, Any], in_shares: str = "") -> None:
        self.marks.append(mark := Mark(shape, np.ravel(x).astype(float), np.ravel(y).astype(float), style, in_shares))
        for name, scale, values in (("x", self.xaxis, mark.x), ("y", self.yaxis, mark.y)):
            scale.values += [values] * (name not in in_shares)

    def _boxes(self, left: Any, right: Any, low: Any, high: Any, style: dict[str, Any]) -> None:
        a, b, c, d = np.broadcast_arrays(left, right, low, high)
        self._add("area", np.transpose([a, b, b, a, a * np.nan]), np.transpose([c, c, d, d, c]), style)

    def _strokes(self, xs: list[Any], ys: list[Any], style: dict[str, Any]) -> None:
        x, y = (np.transpose(np.broadcast_arrays(*own, np.nan)) for own in (xs, ys))
        self._add("line", x, y, style)

    def set(self, **settings: Any) -> None:
        for key, value in settings.items():
            name = {"label": "title", "lim": "limits", "scale": "is_log"}[key[1:]]
            setattr(self.xaxis if key[0] == "x" else self.yaxis, name, value == "log" if name == "is_log" else value)

    def set_xlim(self, low: float, high: float) -> None:
        self.xaxis.limits = low, high

    def set_visible(self, visible: bool) -> None:
        self.is_visible = visible

    def locator_params(self, axis: str, nbins: int) -> None:
        getattr(self, f"{axis}axis").bins = nbins

    def get_xaxis_transform(self) -> str:
        return "y"

    def legend(self, **_: Any) -> None:
        """It always stands above the panel."""
        self.has_legend = True

    def plot(self, *data: Any, **style: Any) -> None:
        form, data = (data[-1], data[:-1]) if isinstance(data[-1], str) else ("-", data)
        for shape in form:
            self._add(shape.replace("-", "line"), data[0] if data[1:] else range(len(data[0])), data[-1], style)

    def loglog(self, *data: Any, **style: Any) -> None:
        self.set(xscale="log", yscale="log")
        self.plot(*data, **style)

    def axhline(self, y: float, **style: Any) -> None:
        self._add("line", [0, 1], [y, y], style, "x")

    def axvline(self, x: float, **style: Any) -> None:
        self._add("line", [x, x], [0, 1], style, "y")

    def text(self, x: float, y: float, text: str, transform: str, **style: Any) -> None:
        self._add("text", x, y, style | {"text": text}, transform)

    def stairs(self, heights: np.ndarray, edges: np.ndarray, **style: Any) -> None:
        self._add("area", edges.repeat(2), [0, *heights.repeat(2), 0], style)
        self.yaxis.limits = 0, None

    def barh(self, y: Any, width: Any, height: float, xerr: Any, error_kw: dict[str, Any], **style: Any) -> None:
        self._boxes(0, width, y - height / 2, y + height / 2, style)
        self._strokes([width - xerr[0], width + xerr[1]], [y, y], error_kw)

    def errorbar(self, x: float, y: float, reach: Any, fmt: str, **style: Any) -> None:
        self._strokes([x, x], [y - reach[0][0], y + reach[1][0]], {"color": style["color"]})
        self._add(fmt, x, y, style)

    def pcolormesh(self, x: np.ndarray, y: np.ndarray, values: np.ndarray, **_: Any) -> None:
        """Cells that are not 0 are grey."""
        across, up = (np.concatenate([own[:1], (own[1:] + own[:-1]) / 2, own[-1:]]) for own in (x, y))
        changes = np.diff(np.pad(values != 0, ((0, 0), (1, 1))).astype(int))
        (rows, starts), stops = np.nonzero(changes > 0), np.nonzero(changes < 0)[1]
        self._boxes(across[starts], across[stops], up[rows], up[rows + 1], {"color": "#c8c8c8"})
        self._add("line", [x[0], np.nan, x[-1]], [y[0], np.nan, y[-1]], {"linewidth": 0})
