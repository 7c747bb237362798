"""Dates along an axis whose calendar Matplotlib does not know, such as a climate model's 360 days."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

_MOST_TICKS = 5
_ROUND_HOURS = (1, 3, 6, 12, 24, 48, 120, 240, 480)


@dataclass(frozen=True)
class Calendar:
    """How to read numbers as dates: CF `units`, such as "days since 1850-01-01", and a calendar's `name`."""

    units: str
    name: str

    def text(self, number: float) -> str:
        return str(self._date(number).strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00"))

    def ticks(self, first: float, last: float) -> tuple[np.ndarray, list[str]]:
        """Round dates between these two, as numbers and as text."""
        import cftime

        start, end = self._date(first), self._date(last)
        dates, form = _round_dates(start, end)
        dates = [date for date in dates if start <= date <= end]
        if len(dates) < 2:
            dates, form = [start, end], "%Y-%m-%d\n%H:%M:%S"
        return cftime.date2num(dates, self.units, self.name), [date.strftime(form) for date in dates]

    def _date(self, number: float) -> Any:
        import cftime

        return cftime.num2date(number, self.units, self.name)


def _round_dates(start: Any, end: Any) -> tuple[list[Any], str]:
    """The starts of years, months, days or hours, whichever suits the span, and the format that shows them."""
    from matplotlib.ticker import MaxNLocator

    midnight = start.replace(hour=0, minute=0, second=0, microsecond=0)
    first, last = (12 * date.year + date.month - 1 for date in (start, end))
    if last - first > 6 * _MOST_TICKS:
        locator = MaxNLocator(_MOST_TICKS + 1, integer=True, steps=[1, 2, 5, 10])
        years = [int(year) for year in locator.tick_values(start.year, end.year) if year or start.has_year_zero]
        return [midnight.replace(year=year, month=1, day=1) for year in years if year >= start.year], "%Y"
    if last - first > 2:
        step = next(step for step in (1, 2, 3, 6) if last - first <= step * _MOST_TICKS)
        months = [month for month in range(first, last + 1) if month % step == 0]
        return [midnight.replace(year=month // 12, month=month % 12 + 1, day=1) for month in months], "%Y-%m"
    hours = (end - midnight) / timedelta(hours=1)
    span = (end - start) / timedelta(hours=1)
    step = next((step for step in _ROUND_HOURS if span < step * (_MOST_TICKS - 1)), _ROUND_HOURS[-1])
    dates = [midnight + timedelta(hours=hour) for hour in range(0, int(hours) + 1, step)]
    return dates, "%Y-%m-%d" if step >= 24 else "%Y-%m-%d\n%H:%M"
