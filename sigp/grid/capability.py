"""An inverter's capability: the half disc of its rating, cut by the available solar and by its owner's limits."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sigp.errors import InputError
from sigp.support.compiling import in_place
from sigp.support.structs import Struct

OVERSIZING = 1.1  # an inverter's rating over its panels' peak, as in the paper
LIMIT_COLUMNS = {"p_max_kw": np.inf, "q_min_kvar": -np.inf, "q_max_kvar": np.inf, "min_pf": 0.0}  # with "no limit"


class Edges(NamedTuple):
    """Straight limits `along_p p + along_q q <= most`, with unit normals, and the kind and inverter of each."""

    kind: np.ndarray
    owner: np.ndarray
    along_p: np.ndarray
    along_q: np.ndarray
    most: np.ndarray


class Capability(Struct):
    """By inverter: 0 <= p <= p_max, q_min <= q <= q_max, |q| <= slope p, and p^2 + q^2 <= rating^2.

    A bound that the owner does not state is infinite. With `must_run`, p is the largest that the solar allows.
    """

    rating: np.ndarray
    p_max: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    slope: np.ndarray
    must_run: int = 0

    @classmethod
    def of(cls, names: Sequence[str], kva: np.ndarray, *limits: np.ndarray) -> "Capability":
        """Check the ratings and the `LIMIT_COLUMNS` of these inverters."""
        p_max, q_min, q_max, min_pf = limits
        rules = {
            "its rating must be above 0": (kva > 0) & (kva < np.inf),
            "p_max_kw must not be negative": p_max >= 0,
            "q_min_kvar must not be above q_max_kvar": q_min <= q_max,
            "its reactive range lies outside its rating": (q_min < kva) & (q_max > -kva),
            "min_pf must be from 0 to 1": (min_pf >= 0) & (min_pf <= 1),
            "with min_pf, its reactive range must hold 0": (min_pf == 0) | ((q_min <= 0) & (q_max >= 0)),
        }
        for rule, met in rules.items():
            if not met.all():
                raise InputError(f'inverter "{names[int(met.argmin())]}": {rule}.')
        slope = np.divide(np.sqrt(1 - min_pf**2), min_pf, out=np.full(len(kva), np.inf), where=min_pf > 0)
        q_min, q_max = np.where(q_min > -kva, q_min, -np.inf), np.where(q_max < kva, q_max, np.inf)
        closed = (slope == 0) | ((q_min == 0) & (q_max == 0))  # one pair of edges is enough to say q = 0
        q_min, q_max, slope = (
            np.where(closed, 0.0, q_min),
            np.where(closed, 0.0, q_max),
            np.where(closed, np.inf, slope),
        )
        return cls(np.array(kva), np.where(p_max < kva, p_max, np.inf), q_min, q_max, slope)

    @property
    def top(self) -> np.ndarray:
        """The largest p of each, in full sun."""
        least = np.maximum(self.q_min, -self.q_max).clip(0)
        return np.minimum(self.p_max, np.where(least > 0, np.sqrt(self.rating**2 - least**2), self.rating))

    @property
    def reactive_reach(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest q of each, at any p."""
        reach = self.rating / np.sqrt(1 + 1 / self.slope**2)
        return np.maximum(self.q_min, -reach), np.minimum(self.q_max, reach)

    def edges(self) -> Edges:
        """What the owners state: every "p_max", and then by inverter "q_max", "q_min" and "min_pf"."""
        angle, zero, one = np.arctan(self.slope), np.zeros(len(self.slope)), np.ones(len(self.slope))
        apex = np.where(self.slope < np.inf, 0.0, np.inf)
        along_p = np.array([one, zero, zero, -np.sin(angle), -np.sin(angle)])
        along_q = np.array([zero, one, -one, np.cos(angle), -np.cos(angle)])
        most = np.array([self.p_max, self.q_max, -self.q_min, apex, apex])
        kind, owner = np.nonzero(most < np.inf)
        order = np.lexsort((owner, kind > 0))
        kind, owner = stated = kind[order], owner[order]
        kinds = np.array(["p_max", "q_max", "q_min", "min_pf", "min_pf"])
        return Edges(kinds[kind], owner, along_p[stated], along_q[stated], most[stated])

    def scaled(self, factor: float | np.ndarray) -> "Capability":
        """In another unit of power. A factor of 0 holds an inverter at zero."""
        powers = self.rating, self.p_max, self.q_min, self.q_max
        rating, p_max, q_min, q_max = (np.multiply(it, factor, out=it.copy(), where=np.isfinite(it)) for it in powers)
        return Capability(rating, p_max, q_min, q_max, self.slope, self.must_run)


class Region(NamedTuple):
    """One inverter's capability at one instant. `top` is the largest p within it, and `bottom` the least."""

    rating: float
    top: float
    q_min: float
    q_max: float
    slope: float
    bottom: float = 0.0


@in_place
def region_of(capability: Capability, i: int, pv: float) -> Region:
    """Inverter i's, with this much solar."""
    rating, q_min, q_max = capability.rating[i], capability.q_min[i], capability.q_max[i]
    least = max(q_min, -q_max)
    reach = rating if least <= 0 else rest_of(rating, least)
    top = min(min(pv, capability.p_max[i]), reach)
    return Region(rating, top, q_min, q_max, capability.slope[i], top if capability.must_run else 0.0)


@in_place
def rest_of(rating: float, used: float) -> float:
    """What the rating leaves for one of p and q, when the other is `used`."""
    return np.sqrt(max((rating - used) * (rating + used), 0.0))


@in_place
def reactive_range(region: Region, p: float) -> tuple[float, float]:
    """The least and the largest q that go with p."""
    room = rest_of(region.rating, p)
    if region.slope < np.inf:
        room = min(room, region.slope * p)
    return max(region.q_min, -room), min(region.q_max, room)


@in_place
def clip(region: Region, p: float, q: float) -> tuple[float, float]:
    """Bring p within the region, then q within what is left. NaN stays."""
    p = np.minimum(np.maximum(p, region.bottom), region.top)
    low, high = reactive_range(region, p)
    return p, np.minimum(np.maximum(q, low), high)


@in_place
def clip_to_capability(setpoints: np.ndarray, pv: np.ndarray, capability: Capability) -> None:
    """`clip` every inverter's setpoints, in place."""
    count = len(capability.rating)
    for i in range(count):
        setpoints[i], setpoints[count + i] = clip(region_of(capability, i, pv[i]), setpoints[i], setpoints[count + i])


@in_place
def clip_rows(outputs: np.ndarray, theta: np.ndarray, first_pv: int, capability: Capability) -> None:
    """`clip` the setpoints at the start of each row, in place. theta's solar starts at `first_pv`."""
    for s in range(len(theta)):
        clip_to_capability(outputs[s], theta[s, first_pv:], capability)


@in_place
def best_value(region: Region, alpha: float, beta: float) -> float:
    """The largest alpha p + beta q within the region.

    With the best q for each p, the value is concave in p. So the best p is the best along the circle, moved to
    where another bound takes over from the circle, and then into the range of p.
    """
    rating, pull = region.rating, abs(beta)
    bound = region.q_max if beta >= 0 else -region.q_min
    if alpha > 0:
        p = rating * alpha / np.sqrt(alpha * alpha + pull * pull)
        if abs(bound) < rating:
            p = max(p, rest_of(rating, max(bound, 0.0)))
    else:
        p = 0.0
    if region.slope < np.inf and alpha + pull * region.slope > 0:
        cone_ends = rating / np.sqrt(1 + region.slope**2)
        p = max(p, bound / region.slope if bound < region.slope * cone_ends else cone_ends)
    p = min(max(p, region.bottom), region.top)
    low, high = reactive_range(region, p)
    return alpha * p + beta * (high if beta >= 0 else low)
