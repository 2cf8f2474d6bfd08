"""Lay out a grid of panels, and draw it as SVG. Lengths are in points, and y runs downward."""

from typing import NamedTuple

import numpy as np

from ..._markup import element, tag
from .panel import Mark, Panel

_POINTS_PER_INCH = 72
_LETTER = 5.6  # the width of a character, estimated generously
_LINE = 12.0  # the height of a line of text
_TICK = 3.5  # the length of a tick
_PADDING = 8  # beside and below a panel's axes, for its ticks and a gap
_LEGEND_KEY = 24  # the width of a legend's entry without its text
_FARTHEST = 1e4  # coordinates are clipped to this, far outside the image


class _Sides(NamedTuple):
    """A length for each side of a panel: either the position of that side, or the margin beyond it."""

    left: float
    right: float
    top: float
    bottom: float


def _text(x: float, y: float, text: str, anchor: str = "middle", *, rotated: bool = False) -> str:
    transform = f"translate({x:.1f} {y:.1f})"
    if rotated:
        transform += " rotate(-90)"
    unescaped = text.replace(r"\$", "$")  # `label` escapes dollar signs for Matplotlib
    return tag("text", unescaped, transform=transform, text_anchor=anchor)


def _marker_size(mark: Mark) -> float:
    return mark.style.get("markersize", 6) / (2 if mark.shape == "." else 1)


def _marker_path(mark: Mark) -> str:
    """Return the path that draws a marker at the pen's position. It is empty for a line or an area."""
    if mark.shape == "x":
        size = _marker_size(mark)
        return f"m{-size / 2} {-size / 2}l{size} {size}m0 {-size}l{-size} {size}"
    if mark.shape in (".", "o", "s"):
        return "h0"  # a line of no length, whose caps make the dot or square
    return ""


def _paint(mark: Mark) -> dict[str, object]:
    """Return the SVG attributes that fill or stroke a mark."""
    colour = mark.style.get("color", "#000")
    match mark.shape:
        case "area":
            return {"fill": colour}
        case "line":
            width = mark.style.get("linewidth", 1.5)
        case "x":
            width = 1
        case ".":
            width = _marker_size(mark) + 1
        case _:
            width = _marker_size(mark)
    cap = "square" if mark.shape == "s" else "round"
    return {"fill": "none", "stroke": colour, "stroke_width": width, "stroke_linecap": cap}


def _drawn(mark: Mark, x: np.ndarray, y: np.ndarray) -> str:
    """Return the element for a mark whose points lie at these positions in the image."""
    if mark.shape == "text":
        return _text(x[0], y[0] - 1, mark.style["text"])
    marker = _marker_path(mark)
    is_finite = np.isfinite(x) & np.isfinite(y)
    follows_gap = np.append(True, ~is_finite[:-1])[: len(x)]
    commands = np.where(follows_gap | bool(marker), "M", "L")[is_finite]  # move to a point, or draw a line to it
    xs = np.clip(x[is_finite], -_FARTHEST, _FARTHEST).tolist()
    ys = np.clip(y[is_finite], -_FARTHEST, _FARTHEST).tolist()
    path = "".join(f"{command}{px:.1f} {py:.1f}{marker}" for command, px, py in zip(commands, xs, ys, strict=True))
    return tag("path", "", d=path, opacity=mark.style.get("alpha", 1), **_paint(mark))


def _legend(panel: Panel, centre: float, y: float) -> list[str]:
    """Return a legend in one row. Of several marks with the same label, the first gives the symbol."""
    by_label = {mark.style["label"]: mark for mark in reversed(panel.marks) if mark.style.get("label")}
    x = centre - sum(_LEGEND_KEY + _LETTER * len(name) for name in by_label) / 2
    parts = []
    for name, mark in reversed(by_label.items()):
        symbol = mark._replace(shape={"area": "s", "line": "o"}.get(mark.shape, mark.shape))
        parts.append(_drawn(symbol, np.array([x + 8]), np.array([y - 3])))
        parts.append(_text(x + 16, y, name, "start"))
        x += _LEGEND_KEY + _LETTER * len(name)
    return parts


def _widest(labels: list[str]) -> float:
    return _LETTER * max(map(len, labels), default=0)


def _margins(panel: Panel, has_y_labels: bool) -> _Sides:
    """Return the room that a panel needs around its plotting area, for labels, titles and a legend."""
    left: float = _PADDING
    if has_y_labels:
        left += _widest(panel.yaxis.ticks().labels)
    if panel.yaxis.title:
        left += _LINE + 4
    bottom = _PADDING + (_widest(panel.xaxis.ticks().labels) if panel.xaxis.has_rotated_labels else _LINE)
    if panel.xaxis.title:
        bottom += _LINE
    has_text_above = panel.has_legend or any(mark.shape == "text" for mark in panel.marks)
    return _Sides(left, right=12, top=6 + _LINE if has_text_above else 6, bottom=bottom)


def _x_labels(xs: np.ndarray, labels: list[str], bottom: float, rotated: bool) -> list[str]:
    """Return the labels of the horizontal axis, without any that would overlap the one before it."""
    parts = []
    free_from = -np.inf
    for x, text in zip(xs, labels, strict=True):
        half_width = _widest([text]) / 2
        if rotated:
            parts.append(_text(x + 3, bottom + 6, text, "end", rotated=True))
        elif x - half_width >= free_from:
            parts.append(_text(x, bottom + _LINE + 2, text))
            free_from = x + half_width
    return parts


def _axes(panel: Panel, area: _Sides, has_y_labels: bool) -> list[str]:
    """Return the two axes of a panel, with their ticks, labels and titles."""
    left, right, top, bottom = area
    x_ticks = panel.xaxis.ticks()
    y_ticks = panel.yaxis.ticks()
    xs = left + x_ticks.fractions * (right - left)
    ys = bottom + y_ticks.fractions * (top - bottom)

    path = f"M{left:.1f} {top:.1f}V{bottom:.1f}H{right:.1f}"
    path += "".join(f"M{x:.1f} {bottom:.1f}v{_TICK}" for x in xs)
    path += "".join(f"M{left:.1f} {y:.1f}h{-_TICK}" for y in ys)
    parts = [tag("path", "", d=path, fill="none", stroke="#000")]
    parts += _x_labels(xs, x_ticks.labels, bottom, panel.xaxis.has_rotated_labels)
    if has_y_labels:
        parts += [_text(left - 6, y + 3, text, "end") for y, text in zip(ys, y_ticks.labels, strict=True)]
    parts.append(_text((left + right) / 2, bottom + _margins(panel, has_y_labels=False).bottom - 5, panel.xaxis.title))
    parts.append(_text(left - _widest(y_ticks.labels) - 11, (top + bottom) / 2, panel.yaxis.title, rotated=True))
    return parts


def _panel(panel: Panel, area: _Sides, has_y_labels: bool) -> list[str]:
    """Return all elements of a panel whose plotting area has these sides."""
    left, right, top, bottom = area
    parts = []
    for mark in panel.marks:
        x = mark.x if "x" in mark.relative_axes else panel.xaxis.fractions(mark.x)
        y = mark.y if "y" in mark.relative_axes else panel.yaxis.fractions(mark.y)
        parts.append(_drawn(mark, left + x * (right - left), bottom + y * (top - bottom)))
    parts += _axes(panel, area, has_y_labels)
    if panel.has_legend:
        parts += _legend(panel, (left + right) / 2, top - 5)
    return parts


def _fix_limits(panels: list[Panel]) -> None:
    """Work out the limits of all axes. Every vertical axis takes in the data of all panels."""
    all_heights = [values for panel in panels for values in panel.yaxis.values]
    for panel in panels:
        panel.yaxis.values = all_heights
        panel.xaxis.fix_limits()
        panel.yaxis.fix_limits()


def as_svg(panels: np.ndarray, inches: tuple[float, float]) -> str:
    """Draw a ``(rows, columns)`` array of panels. They share the vertical scale, which the first column labels."""
    width, height = _POINTS_PER_INCH * np.array(inches)
    rows, columns = panels.shape
    visible = {position: panel for position, panel in np.ndenumerate(panels) if panel.is_visible}
    _fix_limits(list(visible.values()))

    needed_margins = [_margins(panel, has_y_labels=column == 0) for (_, column), panel in visible.items()]
    margins = _Sides(*np.max(needed_margins, axis=0))
    column_width = (width - margins.left + _PADDING) / columns
    height += rows * max(0, margins.bottom - _PADDING - 2 * _LINE)  # rotated labels make the image taller
    parts = []
    for (row, column), panel in visible.items():
        left = margins.left + column * column_width
        row_top = row * height / rows
        area = _Sides(
            left=left,
            right=left + column_width - _PADDING - margins.right,
            top=row_top + margins.top,
            bottom=row_top + height / rows - margins.bottom,
        )
        parts += _panel(panel, area, has_y_labels=column == 0)

    sizes = {"width": f"{width:.0f}pt", "height": f"{height:.0f}pt", "viewBox": f"0 0 {width:.0f} {height:.0f}"}
    style = {"font_size": 9, "font_family": "DejaVu Sans, sans-serif", "stroke_width": 0.8, "stroke_linejoin": "round"}
    background = tag("rect", "", width="100%", height="100%", fill="#fff")
    return element("svg", background + "".join(parts), xmlns="http://www.w3.org/2000/svg", **sizes, **style)
