"""The GP of the conditions: instants that a history could have held.

Three series are shared by all customers: the loads' level, the sky's clearness and the source's voltage. Each is a
warped GP with a daily pattern. A draw starts from a row of the history, which gives the time, the season and residuals
with their true tails. It moves the three series to where their GPs may put them on another day, and gives each customer
its own residual or one of its class. Both changes fade as the history grows, so a year is drawn almost as it was.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from sigp.errors import InputError
from sigp.grid.conditions import Conditions, nominal_theta, split_theta
from sigp.grid.grid import Grid
from sigp.loads import sky
from sigp.loads.classes import Classes, classes_of_loads, classes_of_roofs
from sigp.loads.doubts import about_net_loads, about_sun, about_times
from sigp.loads.fitting import LEAST_ROWS, fit_loads, mean_seen
from sigp.loads.history import Record, record_of, step_of
from sigp.loads.prior import slot_of
from sigp.loads.series import Series, clearing, clearness_series, level_series, source_at, source_series
from sigp.opf.batch import Progress

_STAGE = "Learning the conditions"
_AT_ONCE = 200_000  # entries, so that a draw's temporaries stay in the cache
_NEAR_MINUTES = 60.0  # over which a gap takes its neighbour's value
_LOW_SUN = 0.6  # of noon's
_OWN_STD = 0.1  # between days, of the logarithm of one load's or generator's power


@dataclass(frozen=True, eq=False)
class ConditionsPrior:
    """What is known of a day that is not in the history. It needs no torch.

    Attributes:
        theta: The history in its own order, with its gaps filled by their means.
        rows: Those of its rows that draws start from, by time, with gaps filled from other customers.
        measured: Which of their entries were no gaps.
        minutes: Their times, since 1970.
        days: How many times they cover their hours of the day.
        dated: Whether they had times.
        zoned: Whether those had a zone. The day is then UTC's.
        level: The logarithm of the loads' level.
        clearness: The log-odds of the sky's.
        source: The normal score of the source's voltage.
        loads: Their classes.
        roofs: Theirs. A roof's size is the most that it gives.
        kvar_per_kw: How each load's kvar follow its kW.
        clear_sky: The most sun in each slot of the day, as a share of a roof's size.
        source_entry: Where theta has `source_pu`, or -1.
        generators: Where it has generators' power.
        bounds: The least and the largest value of each entry, shape (2, M).
    """

    theta: np.ndarray
    rows: np.ndarray
    measured: np.ndarray
    minutes: np.ndarray
    days: float
    dated: bool
    zoned: bool
    level: Series
    clearness: Series
    source: Series
    loads: Classes
    roofs: Classes
    kvar_per_kw: np.ndarray
    clear_sky: np.ndarray
    source_entry: int
    generators: np.ndarray
    bounds: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent instants at the history's own times of day and seasons, shape (count, M)."""
        return self._draw_from(rng.integers(len(self.rows), size=count), rng)

    def draw_at(self, minutes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """An instant at each of these times of day. One that the history lacks takes from its nearest hour.

        If the sun is low in that hour, it is taken to be dusk or dawn, and the sun fades beyond it.
        """
        if not self.dated or not len(minutes) or np.isnan(minutes).any():
            return self.draw(len(minutes), rng)
        apart = abs((self.minutes - minutes.mean() + 720) % 1440 - 720)
        reach = max(np.ptp(minutes) / 2, apart.min() + _NEAR_MINUTES / 2)
        theta = self._draw_from(rng.choice(np.flatnonzero(apart <= reach), len(minutes)), rng)
        if self.clear_sky[slot_of(self.minutes[apart.argmin()])] < _LOW_SUN * self.clear_sky.max():
            theta[:, self._solar] *= np.clip(2 - apart.min() / _NEAR_MINUTES, 0, 1)
        return theta

    def thinned(self, count: int) -> "ConditionsPrior":
        """With at most so many rows, spread evenly over the times of day, and fit for `draw` and `draw_at` alone."""
        by_time = np.argsort(self.minutes % 1440, kind="stable")
        kept = np.sort(by_time[np.linspace(0, len(by_time) - 1, min(count, len(by_time))).round().astype(int)])
        series = {
            name: Series(it.seen[kept], it.mean[kept], it.std[kept], it.memory)
            for name, it in vars(self).items()
            if isinstance(it, Series)
        }
        rows = self.rows[kept].astype(np.float32)
        rest: dict[str, Any] = {"theta": rows[:0], "measured": self.measured[:0], **series}
        return replace(self, rows=rows, minutes=self.minutes[kept], **rest)

    def arrays(self) -> dict[str, np.ndarray]:
        arrays: dict[str, np.ndarray] = {}
        for name, it in ((field.name, getattr(self, field.name)) for field in fields(self)):
            arrays |= arrays_of(name, it) if isinstance(it, Series | Classes) else {name: np.atleast_1d(it)}
        return arrays

    @classmethod
    def restored(cls, arrays: dict[str, np.ndarray]) -> "ConditionsPrior":
        """The inverse of `arrays`."""

        def value(name: str, kind: Any) -> Any:
            if kind in (Series, Classes):
                return tuple_from(arrays, name, kind)
            return arrays[name] if kind is np.ndarray else kind(arrays[name].item())

        return cls(**{it.name: value(it.name, it.type) for it in fields(cls)})

    def _draw_from(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        count = len(rows)
        level, clearness, source = (it.shift(rows, rng) for it in (self.level, self.clearness, self.source))
        clearness += clearing(count, self.days, rng)
        theta, at_once = self.rows[rows].astype(float, copy=False), max(_AT_ONCE // max(self.rows.shape[1], 1), 1)
        for start in range(0, count, at_once):
            part = slice(start, start + at_once)
            kw, kvar, pv_kw = split_theta(theta[part], self._solar)
            drawn = self.loads.draw(kw, rng) * self._own_factor(kw.shape, rng)
            change = drawn + drawn.clip(0) * np.expm1(level[part, None]) - kw  # an export does not follow the level
            kw += change
            kvar += self.kvar_per_kw * change
            clear_kw = np.outer(self.clear_sky[slot_of(self.minutes[rows[part]])], self.roofs.size).clip(1e-300)
            pv_kw[:] = clear_kw * sky.brightened(self.roofs.draw(pv_kw, rng) / clear_kw, clearness[part, None])
        theta[:, self.generators] *= self._own_factor((count, len(self.generators)), rng)
        if self.source_entry >= 0:
            score = self.source.seen[rows] + source
            theta[:, self.source_entry] = source_at(score, self.rows[:, self.source_entry], self.days, rng)
        return np.clip(theta, *self.bounds, out=theta)

    def doubts(self, risk: float) -> list[str]:
        """Where the history cannot support this risk, a sentence for each cause."""
        (kw, _, pv_kw), panels = split_theta(self.rows, self._solar), self.roofs.size.sum()
        return [
            *about_times(self.minutes, risk, dated=self.dated, zoned=self.zoned),
            *(about_sun(self.minutes, pv_kw.sum(axis=1) / panels, dated=self.dated) if panels else ()),
            *about_net_loads(kw, self.days),
        ]

    @property
    def _solar(self) -> slice:
        return slice(2 * len(self.loads.size), 2 * len(self.loads.size) + len(self.roofs.size))

    def _own_factor(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Log-normal with the mean 1, so that a draw can pass the history's peaks."""
        std = _OWN_STD / np.sqrt(self.days)
        return np.exp(std * rng.standard_normal(shape) - std**2 / 2)


def learn_conditions(feeder: Grid, history: Conditions, seed: int, progress: Progress | None = None) -> ConditionsPrior:
    """The history is as for `record_of`, and the feeder already takes its extra conditions."""
    record, tell, rng = record_of(feeder, history), progress or (lambda *_: None), np.random.default_rng(seed)
    order = np.argsort(record.minutes, kind="stable")
    order = order[np.isfinite(record.theta[order, : feeder.solar.stop or None]).any(axis=1)]
    if not len(order):
        raise InputError("The history has no instant with a load or solar power in it.")
    minutes, (kw, kvar, pv_kw) = record.minutes[order], split_theta(record.theta[order], feeder.solar)
    days = len(np.unique(minutes)) / len(np.unique(minutes % 1440 // step_of(minutes)))

    tell(_STAGE, 0, 3)
    level, mean, of_level = np.ones(len(record.theta)), np.r_[feeder.demand.kw, feeder.demand.kvar], None
    if (np.isfinite(kw).sum(axis=0) >= LEAST_ROWS).any():
        fitted = fit_loads(feeder.demand, minutes, kw, kvar, dated=record.dated, seed=seed)
        level[order], mean, of_level = fitted.level, fitted.prior.mean, fitted.shared
    theta = record.filled(feeder, np.outer(level, mean))
    loads = classes_of_loads(kw, feeder.demand.kw, days)
    roofs = classes_of_roofs(pv_kw, sky.ceiling_of(feeder, pv_kw), days)
    rows, kept, kvar_per_kw = _complete_rows(feeder, record, theta, order, (loads, roofs), rng)
    rows[:, feeder.solar] = rows[:, feeder.solar].clip(max=roofs.size)
    minutes, level = minutes[kept], level[order][kept]

    tell(_STAGE, 1, 3)
    share = rows[:, feeder.solar] / roofs.size
    clear_sky = sky.clear_sky(minutes, share, days)
    clearness = clearness_series(minutes, share, clear_sky[slot_of(minutes)], days, rng, dated=record.dated)
    tell(_STAGE, 2, 3)
    source_pu = rows[:, feeder.source_entry] if feeder.source_entry >= 0 else np.zeros(len(rows))
    source = source_series(minutes, source_pu, days, rng, dated=record.dated)
    tell(_STAGE, 3, 3)

    generators = feeder.generation_entries[feeder.generation_entries >= 0]
    return ConditionsPrior(
        theta=theta,
        rows=rows,
        measured=np.isfinite(record.theta)[order[kept]],
        minutes=minutes,
        days=days,
        dated=record.dated,
        zoned=record.zoned,
        level=level_series(minutes, level, of_level, days),
        clearness=clearness,
        source=source,
        loads=loads,
        roofs=roofs,
        kvar_per_kw=kvar_per_kw,
        clear_sky=clear_sky,
        source_entry=feeder.source_entry,
        generators=generators,
        bounds=_bounds(feeder, rows, generators),
    )


def arrays_of(name: str, parts: Any) -> dict[str, np.ndarray]:
    """A named tuple of arrays, for storing."""
    return {f"{name}_{part}": it for part, it in parts._asdict().items()}


def tuple_from(arrays: dict[str, np.ndarray], name: str, kind: Any) -> Any:
    """The inverse of `arrays_of`."""
    return kind(*(arrays[f"{name}_{part}"] for part in kind._fields))


def _bounds(feeder: Grid, rows: np.ndarray, generators: np.ndarray) -> np.ndarray:
    """A generator's rating is not known, so it stays within what the history and the feeder show of it."""
    bounds, shown = feeder.theta_bounds.copy(), np.vstack([rows[:, generators], nominal_theta(feeder)[generators]])
    bounds[:, generators] = shown.min(axis=0), shown.max(axis=0)
    return bounds


def _complete_rows(
    feeder: Grid,
    record: Record,
    theta: np.ndarray,
    order: np.ndarray,
    classes: tuple[Classes, Classes],
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that draws start from, which of `order` they are, and each load's kvar for a kW.

    A gap takes from its class, or else from a near row. A row that has no load or no sun even then is left out.
    """
    rows, kept = theta[order], np.ones(len(order), dtype=bool)
    kw, kvar, pv_kw = split_theta(rows, feeder.solar)
    seen_kw, seen_kvar, seen_pv_kw = split_theta(record.theta[order], feeder.solar)
    for values, seen, of_class in zip((kw, pv_kw), (seen_kw, seen_pv_kw), classes, strict=True):
        if np.isnan(seen).any() and np.isfinite(seen).any():
            filled = _from_near_rows(record.minutes[order], of_class.filled(seen, rng))
            np.copyto(values, filled, where=np.isfinite(filled))
            kept &= np.isfinite(filled).any(axis=1)

    both = np.isfinite(seen_kw + seen_kvar)
    active, reactive = (np.where(both, it, np.nan) for it in (seen_kw, seen_kvar))
    mean_kw, mean_kvar = (
        np.where(both.any(axis=0), mean_seen(it), nominal)
        for it, nominal in ((active, feeder.demand.kw), (reactive, feeder.demand.kvar))
    )
    ratio = np.divide(mean_kvar, mean_kw, out=np.zeros(len(mean_kw)), where=mean_kw > 0).clip(-3, 3)
    variance = mean_seen((active - mean_kw) ** 2)
    np.divide(mean_seen((active - mean_kw) * reactive), variance, out=ratio, where=variance > (0.01 * mean_kw) ** 2)
    np.copyto(kvar, mean_kvar + ratio * (kw - mean_kw), where=np.isnan(seen_kvar))
    kept |= not kept.any()
    return rows[kept], kept, ratio


def _from_near_rows(minutes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each gap has the last value before it, if that is recent."""
    last = np.maximum.accumulate(np.isfinite(values) * np.arange(len(values))[:, None], axis=0)
    return np.where(minutes[:, None] - minutes[last] < _NEAR_MINUTES, np.take_along_axis(values, last, 0), np.nan)
