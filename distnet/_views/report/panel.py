"""A stand-in for Matplotlib's ``Axes``, with the calls that the plots of a scalar make.

A report has hundreds of small charts, and Matplotlib takes a quarter of a second to lay out and draw one.
A `Panel` only records what is plotted, as marks, which `svg` then draws.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .scales import Scale

Style = dict[str, Any]  # Matplotlib's keyword arguments, such as color and linewidth


class Mark(NamedTuple):
    """Something drawn on a panel. A NaN among its coordinates separates two lines or areas."""

    shape: str  # "line", "area", "text", or a marker as Matplotlib names it
    x: np.ndarray
    y: np.ndarray
    style: Style
    relative_axes: str = ""  # "x", "y" or "xy": the coordinates that are fractions of the panel, and not data


class _Spines:
    """Ignores calls to hide the frame, since only its left and lower lines are ever drawn."""

    def __getitem__(self, _: object) -> "_Spines":
        return self

    def set_visible(self, _: bool) -> None:
        pass


class Panel:
    """Records one chart. Its public methods mean what they do on Matplotlib's ``Axes``."""

    transAxes = "xy"  # a transform is represented by the relative axes of a `Mark`
    spines = _Spines()

    def __init__(self) -> None:
        self.xaxis = Scale()
        self.yaxis = Scale()
        self.marks: list[Mark] = []
        self.is_visible = True
        self.has_legend = False
        self.set_xlabel = self.xaxis.set_label_text
        self.set_ylabel = self.yaxis.set_label_text
        self.set_xticks = self.xaxis.set_ticks
        self.set_yticks = self.yaxis.set_ticks

    def _add(self, shape: str, x: ArrayLike, y: ArrayLike, style: Style, relative_axes: str = "") -> None:
        mark = Mark(shape, np.ravel(x).astype(float), np.ravel(y).astype(float), style, relative_axes)
        self.marks.append(mark)
        if "x" not in relative_axes:
            self.xaxis.values.append(mark.x)
        if "y" not in relative_axes:
            self.yaxis.values.append(mark.y)

    def _add_boxes(self, left: ArrayLike, right: ArrayLike, low: ArrayLike, high: ArrayLike, style: Style) -> None:
        """Add filled rectangles, each as its four corners and a separator."""
        x0, x1, y0, y1 = np.broadcast_arrays(left, right, low, high)
        self._add("area", np.transpose([x0, x1, x1, x0, x0 * np.nan]), np.transpose([y0, y0, y1, y1, y0]), style)

    def _add_segments(self, x0: ArrayLike, x1: ArrayLike, y0: ArrayLike, y1: ArrayLike, style: Style) -> None:
        """Add separate straight lines, each from ``(x0, y0)`` to ``(x1, y1)``."""
        x = np.transpose(np.broadcast_arrays(x0, x1, np.nan))
        y = np.transpose(np.broadcast_arrays(y0, y1, np.nan))
        self._add("line", x, y, style)

    def set(self, **settings: Any) -> None:
        for key, value in settings.items():
            axis = self.xaxis if key.startswith("x") else self.yaxis
            match key[1:]:
                case "label":
                    axis.title = value
                case "lim":
                    axis.limits = value
                case "scale":
                    axis.is_log = value == "log"
                case _:
                    raise KeyError(key)

    def set_xlim(self, low: float, high: float) -> None:
        self.xaxis.limits = low, high

    def set_visible(self, visible: bool) -> None:
        self.is_visible = visible

    def locator_params(self, axis: str, nbins: int) -> None:
        getattr(self, f"{axis}axis").bins = nbins

    def get_xaxis_transform(self) -> str:
        return "y"

    def legend(self, **_: Any) -> None:
        """Ask for a legend, which always stands above the panel."""
        self.has_legend = True

    def plot(self, *data: Any, **style: Any) -> None:
        """Plot ``y`` or ``x, y``. A last argument such as ``"o-"`` chooses a marker, a line or both."""
        symbols = "-"
        if isinstance(data[-1], str):
            symbols = data[-1]
            data = data[:-1]
        y = data[-1]
        x = data[0] if len(data) > 1 else range(len(y))
        for symbol in symbols:
            self._add("line" if symbol == "-" else symbol, x, y, style)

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

    def barh(
        self, y: np.ndarray, width: np.ndarray, height: float, xerr: np.ndarray, error_kw: Style, **style: Any
    ) -> None:
        below, above = xerr
        self._add_boxes(0, width, y - height / 2, y + height / 2, style)
        self._add_segments(width - below, width + above, y, y, error_kw)

    def errorbar(self, x: float, y: float, yerr: list[list[float]], fmt: str, **style: Any) -> None:
        """Plot a single point with its error bar."""
        [below], [above] = yerr
        self._add_segments(x, x, y - below, y + above, {"color": style["color"]})
        self._add(fmt, x, y, style)

    def pcolormesh(self, x: np.ndarray, y: np.ndarray, values: np.ndarray, **_: Any) -> None:
        """Shade the cells that are not 0, with one grey box for each stretch of them in a row."""
        x_edges = _cell_edges(x)
        y_edges = _cell_edges(y)
        changes = np.diff(np.pad(values != 0, ((0, 0), (1, 1))).astype(int))
        rows, starts = np.nonzero(changes > 0)
        stops = np.nonzero(changes < 0)[1]
        self._add_boxes(x_edges[starts], x_edges[stops], y_edges[rows], y_edges[rows + 1], {"color": "#c8c8c8"})
        # Two invisible points make the axes span the whole grid.
        self._add("line", [x[0], np.nan, x[-1]], [y[0], np.nan, y[-1]], {"linewidth": 0})


def _cell_edges(centres: np.ndarray) -> np.ndarray:
    """Return the midpoints between cells, with the outermost centres as the two ends."""
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])
