"""Where a history cannot support a risk, in sentences for the user."""

import numpy as np

from sigp.surrogate.loads.history import step_of

_LONGEST_STEP = 10.0  # minutes; longer means hide kettles and the edges of clouds
_BRIGHT = 0.6  # of the panels' peak, which a clear noon passes outside winter
_NOON_HOURS, _EVENING_HOURS = range(10, 15), range(17, 21)


def doubts_about(
    minutes: np.ndarray, sun: np.ndarray | None, days: float, risk: float, *, dated: bool, zoned: bool
) -> list[str]:
    """`sun` is each row's share of the panels' peak, or None without panels."""
    doubts, step = [], step_of(minutes)
    if len(minutes) * risk < 1:
        doubts.append(
            f"A risk of {100 * risk:g} % is one instant in {1 / risk:,.0f}, and the history has only {len(minutes):,}. "
            "Rarer conditions are extrapolated."
        )
    if dated and step > _LONGEST_STEP:
        doubts.append(
            f"The history's rows are {step:g} minutes apart. If they are means, they hide the peaks of loads and sun, "
            "so the risk holds for such means, and single minutes will break a limit more often."
        )
    if sun is not None and not sun.any():
        doubts.append("The history has no sun, so nothing is known of the feeder under solar power. Add sunny days.")
    elif sun is not None and sun.max() < _BRIGHT and days < 300:
        doubts.append(
            f"The history's sun never passes {100 * sun.max():.0f} % of the panels' peak, as in winter or under cloud. "
            "The risk will not hold in a brighter season. Add clear days of spring or summer."
        )
    if dated:
        doubts += _missing_hours(minutes, zoned)
    return doubts


def _missing_hours(minutes: np.ndarray, zoned: bool) -> list[str]:
    hours = set((minutes // 60 % 24).astype(int).tolist())
    if zoned:  # the local clock is not known
        return [f"The history covers only {len(hours)} of the day's hours, and the risk holds for those."] * (
            len(hours) < 12
        )
    parts = (("midday", _NOON_HOURS, "the sun is highest"), ("the evening", _EVENING_HOURS, "homes draw most"))
    return [
        f"The history has little or nothing of {name} ({span.start}:00 to {span.stop}:00), when {why}. "
        "The risk holds only for the hours that it has."
        for name, span, why in parts
        if 2 * len(hours.intersection(span)) < len(span)
    ]
