"""The default method: the blend of one-sample experts, with the inverters' own kinks in closed form."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sigp.gp.blend.compiled import blend_rows
from sigp.gp.blend.fitting import TINY, Blend, fit_blend, squared_distances
from sigp.grid.capability import Capability, clip_rows, region_of
from sigp.grid.grid import Grid
from sigp.opf.dataset import Dataset
from sigp.support.compiling import compiled, specialize

_COVERAGE, _SIGMAS = 0.95, 1.96
_LEFT_OUT = 0.8  # most instants are easier than a sample that is left out
_DRIFT_QUANTILE = 0.65  # of an output's errors: the larger ones are at kinks, which the experts' variance covers
_LEAST_INFLATION = 0.1  # samples that all sit on a limit predict each other exactly, which proves little
_RESOLUTION = 1e-8  # of a rating: less curtailment than this is rounding, and no deviation is smaller


@dataclass(frozen=True)
class BlendPart:
    """Any outputs, by a blend."""

    blend: Blend

    def predict(self, theta: np.ndarray, with_std: bool) -> tuple[np.ndarray, np.ndarray]:
        return blend_rows(self.blend, theta, with_std, False)

    def arrays(self) -> dict[str, np.ndarray]:
        return self.blend._asdict()

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "BlendPart":
        return cls(Blend.from_arrays(arrays))


@dataclass(frozen=True)
class SetpointPart:
    """The setpoints. The blend learns every q, then the curtailment of the inverters that were seen to curtail.

    Curtailment is the most that an inverter could give, less p. It is zero at most instants, and has no kink at
    the rating.
    """

    blend: Blend
    curtailing: np.ndarray
    first_pv: int
    capability: Capability

    def predict(self, theta: np.ndarray, with_std: bool) -> tuple[np.ndarray, np.ndarray]:
        setpoints, std = self._setpoints(theta, with_std, False, *self.fields)
        if not with_std:
            return setpoints, std
        count = len(self.capability.rating)
        spread = np.zeros_like(setpoints)
        spread[:, count:], spread[:, self.curtailing] = std[:, :count], std[:, count:]
        return setpoints, spread.clip(_RESOLUTION * self._ratings, self._ratings)

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's clipped setpoints as the others predict them, and the blend's standard deviations."""
        setpoints, std = _setpoints(self.blend.x, True, True, *self.fields)
        clip_rows(setpoints, self.blend.x, self.first_pv, self.capability)
        return setpoints, std

    @cached_property
    def fields(self) -> tuple[Blend, np.ndarray, int, Capability]:
        return self.blend, self.curtailing, self.first_pv, self.capability

    @cached_property
    def _setpoints(self) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        return specialize(_setpoints, self.blend.x, True, False, *self.fields)

    def __reduce__(self) -> tuple[Any, ...]:
        return SetpointPart, self.fields  # without the compiled function

    @cached_property
    def _ratings(self) -> np.ndarray:
        return np.tile(self.capability.rating, 2)

    def arrays(self) -> dict[str, np.ndarray]:
        return {**self.blend._asdict(), "curtailing": self.curtailing}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any], feeder: Grid) -> "SetpointPart":
        return cls(Blend.from_arrays(arrays), arrays["curtailing"], feeder.solar.start, feeder.supply.capability)


@compiled
def _setpoints(
    theta: np.ndarray,
    with_std: bool,
    leave_out: bool,
    blend: Blend,
    curtailing: np.ndarray,
    first_pv: int,
    capability: Capability,
) -> tuple[np.ndarray, np.ndarray]:
    """Setpoints from the blend's q and curtailment, and the blend's standard deviations.

    A Taylor step along the rating's circle lands outside it. A curtailing inverter is drawn back along
    the radius, by no more than it already gives up; any other is left for the clip to shorten its q.
    """
    rating, count = capability.rating, len(capability.rating)
    learned, std = blend_rows(blend, theta, with_std, leave_out)
    setpoints = np.empty((len(theta), 2 * count))
    for s in range(len(theta)):
        pv, p, q = theta[s, first_pv:], setpoints[s, :count], setpoints[s, count:]
        for i in range(count):
            p[i], q[i] = region_of(capability, i, pv[i]).top, learned[s, i]
        for k, i in enumerate(curtailing):
            kept = min(max(p[i] - learned[s, count + k], 0.0), p[i])
            p[i] = max(
                kept * rating[i] / max(np.hypot(kept, q[i]), rating[i]), 2 * kept - min(pv[i], capability.p_max[i])
            )
    return setpoints, std


def fit_setpoints(dataset: Dataset) -> SetpointPart:
    """The setpoints' part, not yet calibrated."""
    feeder, count = dataset.feeder, len(dataset.feeder.inverters)
    rating, pv, top = feeder.rating_kva, dataset.theta[:, feeder.solar], feeder.supply.capability.top
    curtailment = np.minimum(pv, top) - dataset.values[:, :count]
    curtailing = np.flatnonzero((curtailment > _RESOLUTION * rating).any(axis=0))

    gradients = np.empty((len(dataset), count + len(curtailing), dataset.jacobians.shape[2]), dtype=np.float32)
    for t, jacobian in enumerate(dataset.jacobians):
        gradients[t, :count], gradients[t, count:] = jacobian[count : 2 * count], -jacobian[curtailing]
    if gradients.size:
        gradients[:, count + np.arange(len(curtailing)), feeder.solar.start + curtailing] += (pv < top)[:, curtailing]
    values = np.hstack([dataset.values[:, count : 2 * count], curtailment[:, curtailing]])
    return SetpointPart(
        fit_blend(dataset.theta, values, gradients), curtailing, feeder.solar.start, feeder.supply.capability
    )


def fit_auto(dataset: Dataset, groups: list[np.ndarray]) -> list[SetpointPart | BlendPart]:
    """Calibrated parts for the setpoints, and for each further group of outputs."""
    setpoints = fit_setpoints(dataset)
    others = [
        BlendPart(fit_blend(dataset.theta, dataset.values[:, group], dataset.jacobians[:, group].astype(np.float32)))
        for group in groups
    ]
    _calibrate_setpoints(setpoints)
    for blend in (part.blend for part in others):
        mean, std = blend_rows(blend, blend.x, True, True)
        _calibrate(blend, slice(None), mean, std)
    return [setpoints, *others]


def _calibrate_setpoints(part: SetpointPart) -> None:
    blend, count = part.blend, len(part.capability.rating)
    setpoints, std = part.left_out()
    p, q = np.hsplit(setpoints, 2)
    _calibrate(blend, slice(count), q, std[:, :count])
    if len(part.curtailing):
        curtailment = (np.minimum(blend.x[:, part.first_pv :][:, :count], part.capability.top) - p)[:, part.curtailing]
        _calibrate(blend, slice(count, None), curtailment, std[:, count:])


def _calibrate(blend: Blend, outputs: slice, mean: np.ndarray, std: np.ndarray) -> None:
    """Fit these outputs' bands to the predictions of each sample without itself."""
    errors, apart = abs(mean - blend.values[:, outputs]), blend.distances(blend.x, squared_distances(blend.x, blend.x))
    np.fill_diagonal(apart, np.inf)
    blend.inflation[outputs] = max(_LEFT_OUT * np.quantile(errors / std, _COVERAGE) / _SIGMAS, _LEAST_INFLATION)
    blend.drift[outputs] = np.quantile(errors, _DRIFT_QUANTILE, axis=0) ** 2 / (np.median(apart.min(axis=1)) + TINY)
