"""What all plots share."""

from typing import Any

from .._errors import import_extra

BLUE, ORANGE, GREY = "#2a6fb0", "#e08a2c", "#666666"


def one_axes(ax: Any) -> Any:
    ax = ax or import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(name: str, most: int = 28) -> str:
    """Short enough to fit, and never read as mathematics."""
    name = " ".join("".join(each if each.isprintable() else " " for each in name).split())
    return (name if len(name) <= most else f"{name[: most * 4 // 7]}…{name[1 - most * 3 // 7 :]}").replace("$", r"\$")
