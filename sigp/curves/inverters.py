"""What an inverter gives at a reading: its two curves, within its capability, and the derivatives of that."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sigp.grid.capability import Capability, rest_of
from sigp.grid.curves import VOLT_VAR, VOLT_WATT
from sigp.support.compiling import in_place, inlined
from sigp.support.structs import Struct

# The rows of `Inverters.partials`: p and q in the volt-var curve's value, and in the active power that is offered;
# whether that offer is the solar or the volt-watt curve's value; and each curve's slope.
P_BY_VAR, Q_BY_VAR, P_BY_OFFER, Q_BY_OFFER, OFFER_BY_SOLAR, OFFER_BY_WATT, VAR_SLOPE, WATT_SLOPE = range(8)
_CHORD = 1e3  # its slope; it spans the last two millionths of the rating


class Inverters(Struct):
    """In per unit, with room to work.

    Attributes:
        capability: Theirs.
        of_headroom: See `Curves`.
        first_pv: Where theta has the solar.
        per_kw: One kW.
        accuracy: How far a reading may be from the voltage, at an equilibrium.
        partials: Of the last `respond`, shape (8, G).
        by_inverter: Scratch vectors of length G.
        by_setpoint: Those of length 2G.
    """

    capability: Capability
    of_headroom: np.ndarray
    first_pv: int
    per_kw: float
    accuracy: float
    partials: np.ndarray
    by_inverter: np.ndarray
    by_setpoint: np.ndarray


def empty_inverters(
    capability: Capability, of_headroom: Sequence[int], first_pv: int, base_kva: float, accuracy: float
) -> Inverters:
    """One for each thread."""
    count = len(capability.rating)
    room = np.zeros((8, count)), np.zeros((4, count)), np.zeros((4, 2 * count))
    return Inverters(capability, np.isin(np.arange(count), of_headroom), first_pv, 1 / base_kva, accuracy, *room)


class Place(NamedTuple):
    """On a curve: `share` of the way from the point whose voltage is in `column` to the next."""

    column: int
    share: float
    value: float
    slope: float


@inlined
def locate(points: np.ndarray, curve: tuple[int, int], reading: float) -> Place:
    """A curve is linear between its points, and flat beyond them."""
    first, count = curve
    if reading <= points[first]:
        return Place(first, 0.0, points[first + count], 0.0)
    for k in range(first, first + count - 1):
        if reading <= points[k + 1]:
            width, rise = points[k + 1] - points[k], points[k + count + 1] - points[k + count]
            share = (reading - points[k]) / width
            return Place(k, share, points[k + count] + share * rise, rise / width)
    return Place(first + count - 2, 1.0, points[first + 2 * count - 1], 0.0)


@in_place
def add_point_gradient(
    points: np.ndarray, curve: tuple[int, int], reading: float, weight: float, gradient: np.ndarray
) -> None:
    """Add that of the curve's value, times the weight."""
    place = locate(points, curve, reading)
    for column, share in ((place.column, 1 - place.share), (place.column + 1, place.share)):
        gradient[column] -= weight * share * place.slope
        gradient[column + curve[1]] += weight * share


@in_place
def respond_one(
    inverters: Inverters, theta: np.ndarray, points: np.ndarray, i: int, reading: float
) -> tuple[float, float]:
    """Inverter i's p and q. Fills its `partials`. Reactive power has priority on the rating."""
    capability, partials = inverters.capability, inverters.partials
    var, watt = locate(points[i], VOLT_VAR, reading), locate(points[i], VOLT_WATT, reading)
    rating, ratio, solar = capability.rating[i], capability.slope[i], theta[inverters.first_pv + i] * inverters.per_kw
    offer = min(min(solar, capability.p_max[i]), max(watt.value, 0.0))
    wanted, q_by_var, q_by_offer = var.value, 1.0, 0.0
    if inverters.of_headroom[i]:
        rest, by_offer = _rest(rating, offer)
        wanted, q_by_var, q_by_offer = var.value * rest / rating, rest / rating, var.value * by_offer / rating
    reach = rating / np.sqrt(1 + 1 / (ratio * ratio))  # where the least power factor meets the rating
    q = min(max(wanted, max(capability.q_min[i], -reach)), min(capability.q_max[i], reach))
    if q != wanted:
        q_by_var = q_by_offer = 0.0
    if ratio < np.inf and abs(q) > ratio * offer:
        q, q_by_var, q_by_offer = np.sign(q) * ratio * offer, 0.0, np.sign(q) * ratio
    rest, by_q = _rest(rating, q)
    partials[P_BY_VAR, i], partials[P_BY_OFFER, i] = by_q * q_by_var * (rest < offer), offer <= rest
    partials[Q_BY_VAR, i], partials[Q_BY_OFFER, i] = q_by_var, q_by_offer
    partials[OFFER_BY_SOLAR, i], partials[OFFER_BY_WATT, i] = offer == solar, solar > offer == watt.value
    partials[VAR_SLOPE, i], partials[WATT_SLOPE, i] = var.slope, watt.slope
    return min(offer, rest), q


@inlined
def _rest(rating: float, used: float) -> tuple[float, float]:
    """What the rating leaves, and its derivative. A chord cuts off the circle's vertical end."""
    rest, chord = rest_of(rating, used), _CHORD * max(rating - abs(used), 0.0)
    if chord <= rest:
        return chord, -_CHORD * np.sign(used) * (chord > 0)
    return rest, -used / rest


@in_place
def respond(
    inverters: Inverters, theta: np.ndarray, points: np.ndarray, readings: np.ndarray, setpoints: np.ndarray
) -> None:
    """`respond_one`, for all."""
    for i in range(len(readings)):
        setpoints[i], setpoints[len(readings) + i] = respond_one(inverters, theta, points, i, readings[i])


@inlined
def moved(inverters: Inverters, i: int, var_reading: float, watt_reading: float) -> tuple[float, float]:
    """The change of p and q, where the readings of the two curves change by this much."""
    partials = inverters.partials
    var = partials[VAR_SLOPE, i] * var_reading
    offer = partials[OFFER_BY_WATT, i] * partials[WATT_SLOPE, i] * watt_reading
    return (
        partials[P_BY_VAR, i] * var + partials[P_BY_OFFER, i] * offer,
        partials[Q_BY_VAR, i] * var + partials[Q_BY_OFFER, i] * offer,
    )


@in_place
def fill_slopes(inverters: Inverters, scale: float, most: float, slopes: np.ndarray) -> bool:
    """The entries of D, times the scale, and none above `most`. False if all are 0."""
    count, sloped = len(slopes) // 2, False
    for i in range(count):
        p, q = moved(inverters, i, scale, scale)
        slopes[i], slopes[count + i] = min(p, most), min(q, most)
        sloped |= slopes[i] != 0 or slopes[count + i] != 0
    return sloped
