"""A plot as an image within the page."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._errors import import_extra
from ..._markup import element
from .panel import Panel
from .svg import as_svg

Draw = Callable[[Any], Any]
Inches = tuple[float, float]
Grid = tuple[int, int]


def _embedded(svg: bytes, caption: str, size: Inches) -> str:
    image = f'<img alt="{caption}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
    return element("div", image, class_="wide") if size[0] > 7 else image


def figure(draw: Draw, caption: str, size: Inches, grid: Grid = (1, 1), sharey: bool = True) -> str:
    """By Matplotlib."""
    matplotlib = import_extra("matplotlib", "plot")
    own = import_extra("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    stream = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        draw(own.subplots(*grid, sharey=sharey))
        own.savefig(stream, format="svg", metadata={"Date": None, "Creator": None})
    return _embedded(stream.getvalue(), caption, size)


def chart(draw: Draw, caption: str, size: Inches, grid: Grid = (1, 1)) -> str:
    """For a plot that a `Panel` can draw."""
    panels = np.array([[Panel() for _ in range(grid[1])] for _ in range(grid[0])])
    draw(panels if panels.size > 1 else panels.item())
    return _embedded(as_svg(panels, size).encode(), caption, size)
