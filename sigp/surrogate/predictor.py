"""A model's frozen parts, and how they predict together."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sigp.errors import InputError
from sigp.grid.capability import Capability, clip_rows
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits
from sigp.surrogate.auto import BlendPart, SetpointPart
from sigp.surrogate.frozen import ExactPart, ExpertsPart, FeaturePart, under

Part = SetpointPart | BlendPart | ExactPart | ExpertsPart | FeaturePart

_KINDS: dict[str, Any] = {
    "setpoints": SetpointPart,
    "blend": BlendPart,
    "exact": ExactPart,
    "experts": ExpertsPart,
    "features": FeaturePart,
}
_BLOCK = 512  # rows at a time, which bounds the scratch memory


@dataclass(frozen=True, eq=False)
class Predictor:
    """Each part gives some of the outputs, in order. It checks no input."""

    feeder: Grid
    parts: tuple[Part, ...]
    capability: Capability

    def predict(self, theta: np.ndarray, with_std: bool, clip: bool) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation at each row; without `with_std`, the second has no columns."""
        if len(theta) > _BLOCK:
            blocks = [self.predict(theta[s : s + _BLOCK], with_std, clip) for s in range(0, len(theta), _BLOCK)]
            return np.vstack([mean for mean, _ in blocks]), np.vstack([std for _, std in blocks])
        if len(self.parts) == 1:
            mean, std = self.parts[0].predict(theta, with_std)
        else:
            means, stds = zip(*(part.predict(theta, with_std) for part in self.parts), strict=True)
            mean, std = np.concatenate(means, axis=1), np.concatenate(stds, axis=1)
        if clip:
            clip_rows(mean, theta, self.feeder.solar.start, self.capability)
        return mean, std

    def kinds(self) -> list[str]:
        """The name of each part's kind, for a file's header."""
        return [kind for part in self.parts for kind, part_type in _KINDS.items() if type(part) is part_type]

    def arrays(self) -> dict[str, np.ndarray]:
        """The weights, for a file."""
        return {f"{n}/{name}": it for n, part in enumerate(self.parts) for name, it in part.arrays().items()}

    @classmethod
    def from_arrays(
        cls, kinds: list[str], arrays: dict[str, Any], feeder: Grid, limits: Limits, source: str
    ) -> "Predictor":
        """The inverse of `kinds` and `arrays`."""
        if unknown := set(kinds) - set(_KINDS):
            raise InputError(f"{source}: it holds a part of a newer kind ({', '.join(unknown)}). Upgrade sigp.")
        parts = []
        for n, kind in enumerate(kinds):
            own = under(f"{n}/", arrays)
            parts.append(
                SetpointPart.from_arrays(own, feeder) if kind == "setpoints" else _KINDS[kind].from_arrays(own)
            )
        return cls(feeder, tuple(parts), limits.capability(feeder.supply.capability))
