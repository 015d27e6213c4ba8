"""How the limited quantities and the sensors follow the loads and the inverters, about a typical instant."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sigp.errors import InfeasibleError
from sigp.grid.breaches import MET_PU, by_kind, excesses, find_breaches
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits, Margins
from sigp.grid.results import PowerFlow
from sigp.grid.sensors import BRANCH, LOAD, PHASE, VOLTAGE, Sensors
from sigp.loads.prior import LoadPrior
from sigp.opf.physics import tangent_at
from sigp.opf.powerflow import uncontrolled

if TYPE_CHECKING:
    from sigp.numerics.tangent import Response

LARGEST_LOADING_MARGIN = 0.9  # the solver needs some room, even where the risk leaves none


class Slopes(NamedTuple):
    """Derivatives in the loads of theta, and then in the setpoints.

    Attributes:
        watched: Of every voltage, the import, and each rated branch's loading at a peak of load and at one of solar.
            A current has no slope where it is small, and its larger one counts.
        sensed: Of the readings.
        own_variance: What the loads' own parts give each watched quantity, at the mean level.
    """

    watched: "Response"
    sensed: np.ndarray
    own_variance: np.ndarray


def find_slopes(feeder: Grid, sensors: Sensors, prior: LoadPrior, typical: np.ndarray) -> Slopes:
    """`typical` is an instant."""
    from scipy.sparse import csr_array

    from sigp.numerics.tangent import Response

    loads, solar = feeder.solar.start, feeder.solar
    if (usual := tangent_at(feeder, typical, uncontrolled(feeder, typical))) is None:
        raise InfeasibleError("The history's mean load has no power flow. Check its units.")
    parts = [(usual, [usual.v_pu, usual.kva[:1].real])]
    for level, sun in ((1.5, 0.0), (0.5, 1.0)) if np.isfinite(feeder.rated_a).any() else ():
        peak = np.r_[level * typical[:loads], sun * feeder.supply.peak_kw, typical[solar.stop :]]
        tangent = tangent_at(feeder, peak, uncontrolled(feeder, peak)) or usual
        parts.append((tangent, [tangent.loading]))
    watched = Response.of(*parts)

    read = zip(map(sensors.of_source, (VOLTAGE, BRANCH, PHASE)), (usual.v_pu, usual.kva, usual.phase_kva), strict=True)
    rows = csr_array(sum(csr_array(matrix) @ it[places] for (places, matrix), it in read)).real
    sensed, (metered, matrix) = Response.of((usual, [rows])).dense(), sensors.of_source(LOAD)
    sensed[:, metered] += matrix.real
    return Slopes(
        watched, sensed, np.asarray(sum(np.square(it).sum(axis=1) for it in watched[:, :loads].times(prior.root)))
    )


def as_margins(feeder: Grid, amounts: np.ndarray) -> Margins:
    """From an amount for each of the watched quantities."""
    voltages, loading = len(feeder.voltage_names), np.zeros(len(feeder.branches))
    loading[np.isfinite(feeder.rated_a)] = amounts[voltages + 1 :].reshape(2, -1).max(axis=0)
    return Margins(
        amounts[:voltages], amounts[:voltages], loading.clip(max=LARGEST_LOADING_MARGIN), float(amounts[voltages])
    )


def room_of(limits: Limits, flow: PowerFlow) -> tuple[np.ndarray, np.ndarray]:
    """How far each watched quantity is from its upper limit, and from its lower one, at each of many optima.

    A limit that an optimum breaks is broken anyway. No margin can keep it, so it counts as none.
    """
    feeder, room = flow.feeder, np.where(find_breaches(limits, flow, MET_PU) > 0, np.inf, -excesses(limits, flow))
    above_low, below_high, percent, under_cap = by_kind(feeder, room)
    spare, above_low = (
        np.tile(percent[:, np.isfinite(feeder.rated_a)] / 100, 2),
        np.where(limits.band(feeder)[0] > 0, above_low, np.inf),
    )
    upper, lower = (
        [below_high, np.full_like(under_cap, np.inf), spare],
        [above_low, under_cap, np.full_like(spare, np.inf)],
    )
    return np.hstack(upper), np.hstack(lower)
