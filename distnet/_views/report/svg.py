"""A grid of panels as SVG. Lengths are in points."""

import numpy as np

from ..._markup import element, tag
from .panel import Mark, Panel
from .scales import LETTER, Scale

_LINE, _TICK = 12.0, 3.5  # the height of a line of text


def _text(x: float, y: float, text: str, anchor: str = "middle", *, upright: bool = False) -> str:
    place = f"translate({x:.1f} {y:.1f})" + " rotate(-90)" * upright
    return tag("text", text.replace(r"\$", "$"), transform=place, text_anchor=anchor)  # as `label` escapes it


def _drawn(mark: Mark, x: np.ndarray, y: np.ndarray) -> str:
    shape, style, is_known = mark.shape, mark.style, np.isfinite(x) & np.isfinite(y)
    if shape == "text":
        return _text(x[0], y[0] - 1, style["text"])
    size, colour = style.get("markersize", 6) / (2 if shape == "." else 1), style.get("color", "#000")
    cross = f"m{-size / 2} {-size / 2}l{size} {size}m0 {-size}l{-size} {size}"
    marker = {".": "h0", "o": "h0", "s": "h0", "x": cross}.get(shape, "")
    moves = np.where(np.append(True, ~is_known[:-1])[: len(x)] | bool(marker), "M", "L")
    points = zip(moves[is_known], *(np.clip(own[is_known], -1e4, 1e4).tolist() for own in (x, y)), strict=True)
    paint = {"fill": colour}
    if shape != "area":
        width = style.get("linewidth", 1.5) if shape == "line" else 1 if shape == "x" else size + (shape == ".")
        paint = {"fill": "none", "stroke": colour, "stroke_width": width}
        paint["stroke_linecap"] = "square" if shape == "s" else "round"
    path = "".join(f"{move}{a:.1f} {b:.1f}{marker}" for move, a, b in points)
    return tag("path", "", d=path, opacity=style.get("alpha", 1), **paint)


def _legend(panel: Panel, centre: float, height: float) -> list[str]:
    named = {mark.style["label"]: mark for mark in panel.marks[::-1] if mark.style.get("label")}
    parts, at = [], centre - sum(24 + LETTER * len(name) for name in named) / 2
    for name, mark in reversed(named.items()):
        sample = mark._replace(shape="s" if mark.shape == "area" else "o" if mark.shape == "line" else mark.shape)
        parts += [_drawn(sample, np.array([at + 8]), np.array([height - 3])), _text(at + 16, height, name, "start")]
        at += 24 + LETTER * len(name)
    return parts


def _widest(labels: list[str]) -> float:
    return LETTER * max(map(len, labels), default=0)


def _margins(panel: Panel, has_labels: bool) -> list[float]:
    """Left, right, above and below."""
    across, up = panel.xaxis.ticks()[1], panel.yaxis.ticks()[1]
    left = 8 + _widest(up) * has_labels + (_LINE + 4) * bool(panel.yaxis.title)
    below = 8 + (_widest(across) if panel.xaxis.is_upright else _LINE) + _LINE * bool(panel.xaxis.title)
    return [left, 12, 6 + _LINE * (panel.has_legend or any(each.shape == "text" for each in panel.marks)), below]


def _axes(panel: Panel, left: float, right: float, top: float, bottom: float, has_labels: bool) -> list[str]:
    (across, x_labels), (up, y_labels), upright = panel.xaxis.ticks(), panel.yaxis.ticks(), panel.xaxis.is_upright
    xs, ys = left + across * (right - left), bottom + up * (top - bottom)
    path = f"M{left:.1f} {top:.1f}V{bottom:.1f}H{right:.1f}" + "".join(f"M{x:.1f} {bottom:.1f}v{_TICK}" for x in xs)
    parts = [tag("path", "", d=path + "".join(f"M{left:.1f} {y:.1f}h{-_TICK}" for y in ys), fill="none", stroke="#000")]
    free = -np.inf
    for x, text in zip(xs, x_labels, strict=True):
        if upright:
            parts.append(_text(x + 3, bottom + 6, text, "end", upright=True))
        elif x - _widest([text]) / 2 >= free:  # or it would run into the last
            parts.append(_text(x, bottom + _LINE + 2, text))
            free = x + _widest([text]) / 2
    parts += [_text(left - 6, y + 3, text, "end") for y, text in zip(ys, y_labels, strict=True) if has_labels]
    parts.append(_text((left + right) / 2, bottom + _margins(panel, False)[3] - 5, panel.xaxis.title))
    return [*parts, _text(left - _widest(y_labels) - 11, (top + bottom) / 2, panel.yaxis.title, upright=True)]


def _panel(panel: Panel, left: float, right: float, top: float, bottom: float, has_labels: bool) -> list[str]:
    parts = []
    for mark in panel.marks:
        x = mark.x if "x" in mark.in_shares else panel.xaxis.shares(mark.x)
        y = mark.y if "y" in mark.in_shares else panel.yaxis.shares(mark.y)
        parts.append(_drawn(mark, left + x * (right - left), bottom + y * (top - bottom)))
    legend = _legend(panel, (left + right) / 2, top - 5) if panel.has_legend else []
    return [*parts, *_axes(panel, left, right, top, bottom, has_labels), *legend]


def _share_heights(scales: list[Scale]) -> None:
    values = [each for scale in scales for each in scale.values]
    for scale in scales:
        scale.values = values


def as_svg(panels: np.ndarray, inches: tuple[float, float]) -> str:
    """``panels`` is ``(rows, columns)``. They share the vertical scale."""
    (width, height), (rows, columns), parts = 72 * np.array(inches), panels.shape, []
    shown = {place: own for place, own in np.ndenumerate(panels) if own.is_visible}
    _share_heights([own.yaxis for own in shown.values()])
    for own in shown.values():
        own.xaxis.settle()
        own.yaxis.settle()
    first, right, above, below = np.max([_margins(own, column == 0) for (_, column), own in shown.items()], axis=0)
    step, height = (width - first + 8) / columns, height + rows * max(0, below - 8 - 2 * _LINE)  # for upright labels
    for (row, column), own in shown.items():
        left, top = first + column * step, row * height / rows
        parts += _panel(own, left, left + step - 8 - right, top + above, top + height / rows - below, column == 0)
    sizes = {"width": f"{width:.0f}pt", "height": f"{height:.0f}pt", "viewBox": f"0 0 {width:.0f} {height:.0f}"}
    style = {"font_size": 9, "font_family": "DejaVu Sans, sans-serif", "stroke_width": 0.8, "stroke_linejoin": "round"}
    ground = tag("rect", "", width="100%", height="100%", fill="#fff")
    return element("svg", ground + "".join(parts), xmlns="http://www.w3.org/2000/svg", **sizes, **style)
