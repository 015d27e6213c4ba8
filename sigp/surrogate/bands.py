"""The standard deviations of the default model's setpoints.

The blend's own are too wide at most instants, as its samples are chosen where it is least sure, and too narrow where
a limit binds that no sample shows. So each reactive setpoint's is made anew from what the experts, a power flow of the
prediction and the samples' errors say. A small regression weighs that evidence. It is the same for every feeder:
`tools/fit_bands.py` wrote its weights.
"""

import json
from dataclasses import dataclass
from functools import cache, cached_property
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from sigp.gp.blend.compiled import variance_parts
from sigp.gp.blend.fitting import squared_distances
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits
from sigp.opf.powerflow import within_capability
from sigp.surrogate.auto import SetpointPart
from sigp.surrogate.probe import Findings, Probe

_OF_REPAIR = 0.5  # of the move that would mend a broken limit: a certain error, so the regression has no say in it
_OF_DISTANCE = 1e-4  # of the way from the nearest sample, as all samples may have had every inverter on a bound
_NEGLIGIBLE = 1e-3  # of the scale
_FAR_PU, _ON_LIMIT_PU = 0.05, 1e-5
_BINDING = 1e-5  # of all ratings: a sample is on a limit that a smaller move would reach
_BLOCK_CELLS = 20_000  # inverters times instants at a time, which bounds the scratch memory


class Evidence(NamedTuple):
    """About the reactive setpoints of S instants.

    Attributes:
        features: Without units, shape (S, G, F).
        scale: The blend's own standard deviations, pooled and shared out by rating; shape (S, G).
        least: What is added in squares, whatever the regression says; shape (S, G).
    """

    features: Any
    scale: Any
    least: Any


def reactive_std(evidence: Evidence, weights: dict[str, Any], xp: Any = np) -> Any:
    """The scale times a factor, which one layer of tanh keeps bounded on any input. `xp` is numpy or torch."""
    hidden = xp.tanh(evidence.features @ weights["hidden"] + weights["hidden_bias"])
    return xp.hypot(evidence.scale * xp.exp(hidden @ weights["output"] + weights["output_bias"]), evidence.least)


@cache
def _weights() -> dict[str, np.ndarray]:
    stored = json.loads(files("sigp.surrogate").joinpath("bands.json").read_text(encoding="utf-8"))
    return {name: np.array(it) for name, it in stored.items()}


@dataclass(frozen=True, eq=False)
class Bands:
    """Of one model. `optima` are its samples' setpoints."""

    part: SetpointPart
    feeder: Grid
    limits: Limits
    optima: np.ndarray

    def __call__(self, theta: np.ndarray) -> np.ndarray:
        """The standard deviations, shape (S, 2G). None exceeds the rating, and without a power flow they are that."""
        rating = self.feeder.rating_kva
        std, size = np.empty((len(theta), 2 * len(rating))), max(_BLOCK_CELLS // len(rating), 1)
        for rows in (slice(s, s + size) for s in range(0, len(theta), size)):
            active, evidence = self.examine(theta[rows])
            std[rows] = np.hstack([active, reactive_std(evidence, _weights())])
        return np.fmin(std, np.tile(rating, 2))

    def examine(self, theta: np.ndarray) -> tuple[np.ndarray, Evidence]:
        """The active setpoints' standard deviations, and the evidence on the reactive ones."""
        rating, count = self.feeder.rating_kva, len(self.feeder.inverters)
        unclipped, std = self.part.predict(theta, True)
        setpoints = within_capability(self.feeder, theta, unclipped.copy())
        findings = self._probe(theta, setpoints, self._unmet)
        own, repair = std[:, count:], findings.repair
        distance = np.sqrt(squared_distances(theta, self.part.blend.x).min(axis=1, keepdims=True) / (rating @ rating))
        scale = rating * np.hypot(own.sum(axis=1, keepdims=True) / rating.sum(), _OF_DISTANCE * distance)

        spreads = np.sqrt(variance_parts(self.part.blend, theta)[..., :count])
        sizes = np.stack(np.broadcast_arrays(own, *spreads, *self._sample_errors, repair[:, count:]), axis=-1)
        pooled = sizes.sum(axis=1, keepdims=True) / scale.sum(axis=1)[:, None, None]
        features = np.broadcast_arrays(
            *np.moveaxis(np.log(sizes / scale[..., None] + _NEGLIGIBLE) / 2, -1, 0),
            *np.moveaxis(np.log(pooled + _NEGLIGIBLE) / 2, -1, 0),
            np.arcsinh(self._room(theta, setpoints, unclipped[:, count:]) / own) / 3,
            np.log(rating / rating.mean()) / 2,
            *_of_limits(findings, scale.mean(axis=1, keepdims=True)),
        )
        active, widened = np.hsplit(np.hypot(std, _OF_REPAIR * repair), 2)
        # Inverters that could each mend the limit share the move. If no sample shows how, any one may make all of it.
        sharing = findings.shares[:, count:].sum(axis=1, keepdims=True).clip(1) if self._binding.any() else 1.0
        shared = _OF_REPAIR * repair[:, count:] / sharing
        return active, Evidence(np.stack(features, axis=-1), scale, shared if self._may_narrow else widened)

    @property
    def _may_narrow(self) -> bool:
        """The regression has seen no model from values alone, and none of file format 1, which has no drift."""
        return bool(self.part.blend.slopes.shape[1] and self.part.blend.drift.any())

    def _room(self, theta: np.ndarray, setpoints: np.ndarray, q: np.ndarray) -> np.ndarray:
        """How far q lies inside what each inverter can give. Far outside, the clip leaves no error."""
        p = setpoints[:, : q.shape[1]]
        low, high = (
            within_capability(self.feeder, theta, np.hstack([p, np.full_like(q, it)]))[:, q.shape[1] :]
            for it in (-np.inf, np.inf)
        )
        return np.minimum(high - q, q - low)

    @cached_property
    def _sample_errors(self) -> list[np.ndarray]:
        """Each q's median error at a sample that is left out: among those where no limit binds, and the others."""
        errors = np.hsplit(abs(self.part.left_out()[0] - self.optima), 2)[1]
        return [np.median(errors[it] if it.any() else errors, axis=0) for it in (~self._binding, self._binding)]

    @cached_property
    def _binding(self) -> np.ndarray:
        """The samples at which a limit binds."""
        move = self._probe(self.part.blend.x, self.optima, self._unmet).move[:, 0]
        return move > -_BINDING * self.feeder.rating_kva.sum()

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self.feeder, self.limits, self.part.blend.x[0], self.optima[0])

    @cached_property
    def _unmet(self) -> np.ndarray:
        return self._probe.unmet(self.part.blend.x, self.optima)


def _of_limits(findings: Findings, scale: np.ndarray) -> list[np.ndarray]:
    """The optimum is on a limit or well inside it, so a prediction that misses one narrowly shows its error."""
    excesses = (findings.excess_pu, findings.own_excess_pu)
    return [
        *(np.arcsinh(it.clip(-_FAR_PU, _FAR_PU) / _ON_LIMIT_PU) / 4 for it in excesses),
        np.arcsinh(3 * (findings.move / scale).clip(-1 / _NEGLIGIBLE, 1 / _NEGLIGIBLE)) / 3,
        np.hsplit(findings.shares, 2)[1],
    ]
