"""Several generators at a bus as one inverter, and that inverter's setpoints split among them again."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sigp.grid.capability import LIMIT_COLUMNS, OVERSIZING, Capability

_SINES = np.sin(np.linspace(0, np.pi / 2, 2001))  # a chord between two of these is within 1e-7 of its arc


class Generator(NamedTuple):
    """One that is ours to set. `power` is its present P + jQ; the limits are those of the feeder table."""

    name: str
    kva: float
    power: complex = 0j
    p_max_kw: float = np.inf
    q_min_kvar: float = -np.inf
    q_max_kvar: float = np.inf
    min_pf: float = 0.0


def combine(generators: Sequence[Generator]) -> Generator:
    """One inverter, each of whose setpoints `split` can share out with every generator within its own limits.

    What the generators can do together is the Minkowski sum of their regions, which need not have an inverter's
    shape. The inverter lies within it, and gives up reactive range before it gives up solar.
    """
    own = _capability(generators)
    if len(generators) == 1:
        return generators[0]
    name, power = " + ".join(it.name for it in generators), sum(it.power for it in generators)
    if _shares_by_rating(own):
        share, min_pf = own.rating / own.rating.sum(), max(it.min_pf for it in generators)
        limits = (own.p_max / share).min(), (own.q_min / share).max(), (own.q_max / share).min()
        return Generator(name, own.rating.sum(), power, *limits, min_pf)

    upper, lower = _rim(own, own.q_max), _rim(own, -own.q_min)
    idle_q = float(np.clip(0, -lower.q[0], upper.q[0]))
    present = np.array([it.power.real for it in generators])
    solar = np.minimum(own.top, np.maximum(own.rating / OVERSIZING, present)).sum()
    widest = max(np.hypot(solar, idle_q), min(np.hypot(rim.p, rim.q).min() for rim in (upper, lower)))
    for kva in np.linspace(widest, abs(idle_q), 100, endpoint=False):
        q_min, q_max = -lower.reach(kva), upper.reach(kva)
        if q_min <= idle_q <= q_max:
            return Generator(name, kva, power, own.top.sum(), q_min, q_max)
    # No disc fits under both rims, so each generator keeps the reactive power nearest to 0 that it allows.
    held = np.clip(0, own.q_min, own.q_max).sum()
    return Generator(name, own.rating.sum(), power, own.top.sum(), held, held)


def split(generators: Sequence[Generator], power: complex) -> np.ndarray:
    """Each generator's P + jQ. Active power goes by their largest powers, as far as the reactive power allows.

    What lies beyond their limits is shared by their ratings.
    """
    own = _capability(generators)
    by_rating = own.rating / own.rating.sum()
    if _shares_by_rating(own):
        return power * by_rating
    start, idle = _spread(power.real, own.top), np.clip(0, own.q_min, own.q_max)
    sign = 1 if power.imag >= idle.sum() else -1
    best = _rim(own, own.q_max if sign > 0 else -own.q_min).sharing(power.real)
    for step in np.linspace(0, 1, 101):
        p = start + step * (best - start)
        most = np.clip(sign * np.sqrt(np.maximum(own.rating**2 - p**2, 0)), own.q_min, own.q_max)
        if sign * most.sum() >= sign * power.imag:
            break
    shares = p + 1j * (idle + sign * _spread(abs(power.imag - idle.sum()), abs(most - idle)))
    return shares + (power - shares.sum()) * by_rating


def excess_kva(generator: Generator, power: complex) -> float:
    """How far this power lies outside the generator's rating and ranges; 0 within them."""
    p, q = power.real, power.imag
    beyond = abs(power) - generator.kva, p - generator.p_max_kw, q - generator.q_max_kvar, generator.q_min_kvar - q
    return max(0.0, *beyond)


class _Rim(NamedTuple):
    """The largest total q at each total p, from where q starts to fall. `parts` has each generator's p, by column."""

    parts: np.ndarray
    p: np.ndarray
    q: np.ndarray

    def reach(self, kva: float) -> float:
        """The largest bound on q that keeps a disc of this rating under the rim."""
        cuts = np.flatnonzero((self.p < kva) & (self.q < np.sqrt(np.maximum(kva**2 - self.p**2, 0)) - 1e-9 * kva))
        return float(self.q[min(cuts[-1] + 1, len(self.q) - 1) if cuts.size else 0])

    def sharing(self, p: float) -> np.ndarray:
        """The generators' active powers that leave the most q."""
        if p <= self.p[0]:
            return _spread(p, self.parts[0])
        return np.array([np.interp(p, self.p, part) for part in self.parts.T])


def _rim(own: Capability, bound: np.ndarray) -> _Rim:
    """On the rim, all generators that are on their circles have the same power factor."""
    knee = np.sqrt(own.rating**2 - bound.clip(0, own.rating) ** 2)
    parts = np.minimum(np.maximum(np.outer(_SINES, own.rating), knee), own.top)
    return _Rim(parts, parts.sum(axis=1), np.minimum(bound, np.sqrt(own.rating**2 - parts**2)).sum(axis=1))


def _capability(generators: Sequence[Generator]) -> Capability:
    columns = (np.array([getattr(it, name) for it in generators], dtype=float) for name in ("kva", *LIMIT_COLUMNS))
    return Capability.of([it.name for it in generators], *columns)


def _shares_by_rating(own: Capability) -> bool:
    """Whether their regions differ only in size. Limits on the power factor hold only if all have the same one."""
    shapes = np.array([own.p_max, own.q_min, own.q_max]) / own.rating
    return bool(np.allclose(shapes, shapes[:, :1], rtol=1e-12, atol=0) or (own.slope < np.inf).any())


def _spread(total: float, most: np.ndarray) -> np.ndarray:
    """In proportion to `most`, and no further."""
    return most * np.clip(total / most.sum(), 0, 1) if most.sum() > 0 else most
