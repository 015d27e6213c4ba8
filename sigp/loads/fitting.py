"""From a history of loads, with gaps, to their prior. Time and memory are linear in its size."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sigp.errors import InputError, name_some, note
from sigp.grid.grid import Loads
from sigp.loads.history import step_of
from sigp.loads.prior import SLOTS, LoadPrior

if TYPE_CHECKING:
    from sigp.loads.gp import Memory

LEAST_ROWS = 4  # for a GP in time
_MOST_POINTS = 300  # of the shared series
_WINDOWS, _WINDOW_POINTS = 48, 40
_LEAST_LEVEL, _LEAST_LEVEL_STD = 0.1, 0.15
_LEAST_OWN = 0.03  # of a load's mean
_POWER_FACTOR_DOUBT = 0.12  # kvar for a kW, of a customer without history
_UNKNOWN_CUSTOMER = 0.5  # the least spread of such a one's mean, as a share of it
_APPLIANCE_MINUTES = 20.0  # the longest memory that is believed of a history too coarse to show it


class Shared(NamedTuple):
    """The GP of a series that all customers share: its memory, and its mean and that mean's variance by slot."""

    memory: "Memory"
    profile: np.ndarray
    doubt: np.ndarray


class Fitted(NamedTuple):
    """The prior, and for each row of the history its level and every u, each from a mean that has not seen it."""

    prior: LoadPrior
    level: np.ndarray
    surprises: np.ndarray
    shared: Shared


def fit_loads(
    demand: Loads, minutes: np.ndarray, kw: np.ndarray, kvar: np.ndarray, *, dated: bool, seed: int
) -> Fitted:
    """`kw` and `kvar` have shape (T, L), with NaN for gaps. Unless `dated`, the minutes only count the rows."""
    if not len(demand.names):
        raise InputError("The circuit has no loads, so there is nothing for sensors to estimate.")
    seen = np.isfinite(kw)
    if (seen.sum(axis=0) >= LEAST_ROWS).sum() == 0:
        raise InputError(f"To learn the loads, the history needs at least {LEAST_ROWS} instants of some of them.")
    if unmetered := [
        name for name, it, own in zip(demand.names, seen.any(axis=0), demand.kw, strict=True) if own and not it
    ]:
        note(f"The history has nothing of the load {name_some(unmetered)}, which is taken from the nominal one.")
    step = step_of(minutes)
    days = np.maximum(seen.sum(axis=0) * step / 1440, seen.any(axis=0))
    trust = days / (days + 1)  # one day of a customer says as much as the class does

    level, own_mean = _level_and_means(kw)
    with_both = (days > 0) & (demand.kw > 0)
    class_kw = demand.kw * (own_mean[with_both].sum() / demand.kw[with_both].sum() if with_both.any() else 1.0)
    class_kw = np.where((demand.kw > 0) | (days == 0), class_kw, own_mean)
    mean_kw, size = class_kw + trust * (own_mean - class_kw), np.maximum(abs(class_kw), 1e-9)
    between = mean_seen((own_mean / size - 1)[with_both] ** 2, weights=size[with_both] ** 2)

    root = np.sqrt(level)[:, None]
    residual = (kw - own_mean * level[:, None]) / root
    within = mean_seen(residual**2)
    pooled = mean_seen((within / size**2)[with_both], weights=size[with_both] ** 2) * size**2
    variance = np.where(with_both | (days == 0), pooled + trust * (within - pooled), within)
    rng = np.random.default_rng(seed)
    shared = fit_shared(minutes, level, rng, dated=dated)
    own = _fit_own(minutes, residual / np.sqrt(variance + 1e-18), shared.memory, rng)
    if step > 5:
        own = own._replace(minutes=min(own.minutes, _APPLIANCE_MINUTES), white=0.0)
        variance = variance * _hidden_by_averaging(step / own.minutes)
    of_mean = np.where(days > 0, between / np.maximum(days, 1), np.maximum(between, _UNKNOWN_CUSTOMER**2)) * size**2
    own_kw = np.sqrt(np.maximum(variance + of_mean, (_LEAST_OWN * mean_kw) ** 2))

    mean_kvar, ratio, own_kvar = _reactive(demand, kw, kvar, mean_kw, own_kw, trust)
    profile = shared.profile.clip(_LEAST_LEVEL) if dated else np.ones(SLOTS)
    doubt = shared.doubt if dated else np.full(SLOTS, level.var())
    profile, doubt = np.r_[profile, 1.0], np.r_[doubt, doubt.mean() + np.mean((profile - 1) ** 2)]
    level_std = np.sqrt(np.maximum(doubt + shared.memory.variance + shared.memory.white, _LEAST_LEVEL_STD**2))
    memory = np.array([(it.variance / (it.variance + it.white), it.minutes) for it in (shared.memory, own)])
    prior = LoadPrior(mean_kw, mean_kvar, ratio, own_kw, own_kvar, profile, level_std, memory)
    return Fitted(prior, level, _held_out(kw, level, class_kw, trust, pooled)[:, days * size > 1e-6], shared)


def mean_seen(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Down the rows, over what is there; 0 where nothing is."""
    weight = np.isfinite(values) * (1.0 if weights is None else weights)
    return (np.nan_to_num(values) * weight).sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300)


def _level_and_means(kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best product of a level for each row, with the mean 1, and a mean for each load."""
    seen, filled, level = np.isfinite(kw), np.nan_to_num(kw), np.ones(len(kw))
    for _ in range(3):  # so that a gap at the peak does not lower a load's mean
        means = filled.sum(axis=0) / np.maximum(level @ seen, 1e-9)
        expected = seen @ abs(means)
        level = np.divide(filled @ np.sign(means), expected, out=np.ones(len(kw)), where=expected > 0).clip(
            _LEAST_LEVEL
        )
        level /= level.mean()
    return level, filled.sum(axis=0) / np.maximum(level @ seen, 1e-9)


def fit_shared(minutes: np.ndarray, values: np.ndarray, rng: np.random.Generator, *, dated: bool) -> Shared:
    """Fitted to a bounded number of the rows, which are in the order of time."""
    import torch

    from sigp.loads.gp import DAY, LoadGP

    start = minutes.min() // DAY * DAY
    runs = rng.integers(0, len(values), _MOST_POINTS // 3)[:, None] + np.arange(3)  # neighbours show the short memory
    rows = np.unique(runs.clip(max=len(values) - 1)) if len(values) > _MOST_POINTS else np.arange(len(values))
    gp = LoadGP(torch.tensor(minutes[rows, None] - start), torch.tensor(values[rows]), 120.0, daily=dated).fit()
    if dated:
        return Shared(gp.memory, *gp.daily_pattern((np.arange(SLOTS) + 0.5) * DAY / SLOTS))
    return Shared(gp.memory, np.full(SLOTS, values.mean()), np.zeros(SLOTS))


def _fit_own(minutes: np.ndarray, own: np.ndarray, shared: "Memory", rng: np.random.Generator) -> "Memory":
    """The memory of what is a load's own."""
    import torch

    from sigp.loads.gp import LoadGP

    counts = np.isfinite(own).sum(axis=0) * (mean_seen(own**2) > 1e-6)
    points, memory = min(_WINDOW_POINTS, counts.max()), shared._replace(variance=1.0, minutes=_APPLIANCE_MINUTES)
    if points >= LEAST_ROWS:
        windows = []
        for j in rng.choice(np.flatnonzero(counts >= points), _WINDOWS):
            rows = np.flatnonzero(np.isfinite(own[:, j]))
            rows = rows[rng.integers(len(rows) - points + 1) :][:points]
            windows.append((minutes[rows] - minutes[rows[0]], own[rows, j]))
        times, values = torch.tensor(np.array(windows)).unbind(1)
        memory = LoadGP(times[..., None], values, _APPLIANCE_MINUTES, daily=False).fit().memory
    return memory


def _hidden_by_averaging(span: float) -> float:
    """A process's variance over that of its means, which span so many of its memories."""
    return span**2 / (2 * (span - 1 + np.exp(-span)))


def _reactive(
    demand: Loads, kw: np.ndarray, kvar: np.ndarray, mean_kw: np.ndarray, own_kw: np.ndarray, trust: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each load's mean kvar, their ratio to its kW, and the spread of the rest."""
    both = np.isfinite(kw + kvar)
    active, reactive = mean_seen(np.where(both, kw, np.nan)), mean_seen(np.where(both, kvar, np.nan))
    known, trust = active > 0, trust * both.any(axis=0)
    nominal = np.divide(demand.kvar, demand.kw, out=np.zeros(len(active)), where=demand.kw > 0)
    of_class = np.full(len(active), reactive[known].sum() / active[known].sum()) if known.any() else nominal
    own = np.divide(reactive, active, out=of_class.copy(), where=known).clip(-3, 3)
    ratio = of_class + trust * (own - of_class)
    rest = np.where(both.any(axis=0), reactive - own * active, demand.kvar * (demand.kw == 0))
    between = mean_seen((own - of_class)[known] ** 2, weights=active[known] ** 2)
    doubt = np.where(trust > 0, between * 2 * (1 - trust), np.maximum(between, _POWER_FACTOR_DOUBT**2))
    variance = mean_seen((kvar - own * kw - rest) ** 2) + doubt * (mean_kw**2 + own_kw**2)
    return ratio * mean_kw + rest, ratio, np.sqrt(np.maximum(variance, (0.3 * _LEAST_OWN * mean_kw) ** 2))


def _held_out(
    kw: np.ndarray, level: np.ndarray, class_kw: np.ndarray, trust: np.ndarray, pooled: np.ndarray
) -> np.ndarray:
    """Every u, by the mean and the spread of the other half of the history."""
    surprises, first = np.empty_like(kw), np.arange(len(kw)) * 6 // len(kw) % 2 == 0
    root = np.sqrt(level)[:, None]
    for half in (first, ~first):
        other = kw[~half] / level[~half, None]
        mean = class_kw + trust * (mean_seen(other) - class_kw)
        variance = pooled + trust * (mean_seen(((other - mean) * root[~half]) ** 2) - pooled)
        surprises[half] = (kw[half] - mean * level[half, None]) / root[half] / np.sqrt(variance + 1e-18)
    return surprises
