"""Where a history cannot support a risk, in sentences for the user."""

from collections.abc import Iterator

import numpy as np

from sigp.loads.history import step_of

_LONGEST_STEP = 10.0  # minutes; longer means hide kettles and the edges of clouds
_BRIGHT = 0.6  # of the panels' peak, which a clear noon passes outside winter
_WINTER_HOURS = 9  # of the clock, with any sun
_ALL_SEASONS = 270 * 1440  # minutes
_DAYS_OF_WEATHER = 14
_PARTS = (("midday", range(10, 15), "the sun is highest"), ("the evening", range(17, 21), "homes draw most"))


def about_times(minutes: np.ndarray, risk: float, *, dated: bool, zoned: bool) -> Iterator[str]:
    if 0 < len(minutes) * risk < 1:
        yield (
            f"A risk of {100 * risk:g} % is one instant in {1 / risk:,.0f}, and the history has only {len(minutes):,}. "
            "Rarer conditions are extrapolated."
        )
    if not dated:
        return
    if (step := step_of(minutes)) > _LONGEST_STEP:
        yield (
            f"The history's rows are {step:g} minutes apart. If they are means, they hide the peaks of loads and sun, "
            "so the risk holds for such means, and single minutes will break a limit more often."
        )
    hours = _hours(minutes)
    if zoned and len(hours) < 12:  # the local clock is not known
        yield f"The history covers only {len(hours)} of the day's hours, and the risk holds only for those."
    for name, span, why in () if zoned else _PARTS:
        if 2 * len(hours.intersection(span)) < len(span):
            yield (
                f"The history has little or nothing of {name} ({span.start}:00 to {span.stop}:00), when {why}. "
                "The risk holds only for the hours that it has."
            )


def about_sun(minutes: np.ndarray, sun: np.ndarray, *, dated: bool) -> Iterator[str]:
    """`sun` is each row's share of the panels' peak."""
    if not sun.any():
        yield "The history has no sun, so nothing is known of the feeder under solar power. Add sunny days."
    elif np.ptp(minutes) < _ALL_SEASONS:
        advice = "The risk may not hold in a brighter season. Add clear days of spring or summer."
        daylight = len(_hours(minutes[sun > 0.01 * sun.max()]))
        if sun.max() < _BRIGHT:
            yield f"The history's sun never passes {np.ceil(100 * sun.max()):.0f} % of the panels' peak. {advice}"
        elif dated and daylight <= _WINTER_HOURS < len(_hours(minutes)) - 3:
            yield f"The history has sun in only {daylight} hours of the day, as in winter. {advice}"


def about_net_loads(kw: np.ndarray, days: float) -> Iterator[str]:
    if days < _DAYS_OF_WEATHER and (exporting := int((kw < 0).any(axis=0).sum())):
        yield (
            f"The history has negative power at {exporting:,} of its loads. If that is solar behind the meter, a "
            "clearer day will export more than is foreseen. Give the solar its own columns, or add weeks of history."
        )


def _hours(minutes: np.ndarray) -> set[int]:
    return set((minutes // 60 % 24).astype(int).tolist())
