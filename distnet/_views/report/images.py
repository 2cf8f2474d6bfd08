"""Turn a plot into an SVG image that is embedded in the report, by Matplotlib or by the quicker `Panel`."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._errors import import_extra
from ..._markup import element
from ..style import PanelGrid
from .panel import Panel
from .svg import as_svg

Draw = Callable[[Any], object]  # draws on one Axes or Panel, or on an array of them
Inches = tuple[float, float]  # width and height

ONE_PANEL = PanelGrid(1, 1)
_WIDE_INCHES = 7  # a wider image gets the page's style for wide ones


def _embedded(svg: bytes, caption: str, size: Inches) -> str:
    width, _ = size
    image = f'<img alt="{caption}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
    return element("div", image, class_="wide") if width > _WIDE_INCHES else image


def figure(draw: Draw, caption: str, size: Inches, grid: PanelGrid = ONE_PANEL, sharey: bool = True) -> str:
    """Draw with Matplotlib, and return the image as HTML. The caption is not escaped, so it must be fixed text."""
    matplotlib = import_extra("matplotlib", "plot")
    canvas = import_extra("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    stream = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        draw(canvas.subplots(grid.rows, grid.columns, sharey=sharey))
        canvas.savefig(stream, format="svg", metadata={"Date": None, "Creator": None})
    return _embedded(stream.getvalue(), caption, size)


def chart(draw: Draw, caption: str, size: Inches, grid: PanelGrid = ONE_PANEL) -> str:
    """Draw like `figure`, but far more quickly. The plot may use only the calls that a `Panel` has."""
    panels = np.array([[Panel() for _ in range(grid.columns)] for _ in range(grid.rows)])
    draw(panels if panels.size > 1 else panels.item())
    return _embedded(as_svg(panels, size).encode(), caption, size)
