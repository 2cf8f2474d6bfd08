"""Dates as people write them, such as 25.03.2021 or 3/25/21, in measurements along an axis of dates."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from ..._errors import DistnetError

_YEAR_FIRST = re.compile(r"\d{4}-\d\d")
_TIME_OF_DAY = re.compile(r"[\sT,]+(\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?)\s*([AP]M)?$", re.IGNORECASE)
_SEPARATORS = re.compile(r"[\s./,-]+")
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")
_WITH_MONTH_NAMES = ("%d %b %Y", "%d %b %y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_OTHER_ORDERS = ("%Y %m %d", "%y %m %d", *_WITH_MONTH_NAMES)
_ADVICE = "Write the dates with the year first, as in 2021-03-25."


def _clock_format(time_of_day: str, is_twelve_hour: bool) -> str:
    """Return the `strptime` format for a time such as ``14:05:30.2``, with AM or PM after it on a twelve-hour clock."""
    clock_format = "%I:%M" if is_twelve_hour else "%H:%M"
    if time_of_day.count(":") == 2:
        clock_format += ":%S"
    if "." in time_of_day:
        clock_format += ".%f"
    if is_twelve_hour:
        clock_format += "%p"
    return clock_format


def _parse_date(text: str, order: str) -> np.datetime64:
    """Read a date in this `order`, with any separators and any time of day. The result is NaT if it is none."""
    clock = _TIME_OF_DAY.search(text)
    written = _SEPARATORS.sub(" ", text[: clock.start()] if clock else text).strip()
    if clock:
        time_of_day, am_or_pm = clock.groups(default="")
        written += f" {time_of_day}{am_or_pm}"
        order += " " + _clock_format(time_of_day, is_twelve_hour=bool(am_or_pm))
    try:
        return np.datetime64(datetime.strptime(written, order), "us")
    except ValueError:
        return np.datetime64("NaT", "us")


def parse_dates(what: str, texts: Sequence[str], steps: np.ndarray) -> np.ndarray:
    """Read dates that all have their day, month and year in one order.

    Dates with dots have the day first. For others, an order counts if it makes a date of every text. If several do,
    the one counts that puts all dates within the model's `steps`. Dates that are still ambiguous are refused.
    """
    if all(map(_YEAR_FIRST.match, texts)):
        try:
            return np.array(texts, "datetime64[us]")
        except ValueError:
            pass  # the search below names the date at fault

    distinct, places = np.unique(texts, return_inverse=True)
    has_dots = all(re.match(r"\d+\. ?\d+\.", text) for text in distinct)
    orders = (*_DAY_FIRST, "%Y %m %d") if has_dots else (*_DAY_FIRST, *_MONTH_FIRST, *_OTHER_ORDERS)
    attempts = [np.array([_parse_date(text.strip(), order) for text in distinct])[places] for order in orders]
    readings = [dates for dates in attempts if not np.isnat(dates).any()]
    if not readings:
        fewest_unreadable = min(map(np.isnat, attempts), key=np.count_nonzero)
        row = int(fewest_unreadable.argmax())
        raise DistnetError(f"{what} has dates, and {texts[row]!r} cannot be read as one. {_ADVICE}")

    within = [dates for dates in readings if steps.min() <= dates.min() and dates.max() <= steps.max()]
    first, *others = within or readings[:1]
    for other in others:
        if (first != other).any():
            row = int(np.argmax(first != other))
            meanings = np.datetime_as_string([first[row], other[row]], "D")
            raise DistnetError(f"{what} has dates, and {texts[row]!r} could be {' or '.join(meanings)}. {_ADVICE}")
    return first
