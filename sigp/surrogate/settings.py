"""How a model is fitted."""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal, get_args

from sigp.errors import InputError

Method = Literal["auto", "gp", "si-gp", "rf-gp", "rf-si-gp"]
Select = Literal["active", "even"]

BUDGET, FEATURES = 27, 1600  # the paper's choices
MAX_SAMPLES = 2000  # the default model's table of misses grows with the square
_MAX_FEATURES = 20_000


def check_budget(budget: int) -> None:
    """Refuse a number of OPF solves that no model takes."""
    if not isinstance(budget, Integral) or not 2 <= budget <= MAX_SAMPLES:
        raise InputError(f"The budget must be a whole number from 2 to {MAX_SAMPLES:,}, not {budget}.")


def check_sample_count(count: int) -> None:
    """Refuse more samples than a model takes."""
    if count > MAX_SAMPLES:
        raise InputError(f"A model takes at most {MAX_SAMPLES:,} samples, and these are {count:,}.")


@dataclass(frozen=True)
class Settings:
    """The arguments of `sigp.train` that a model keeps, so that it can be fitted again with more samples."""

    method: Method = "auto"
    seed: int = 0
    features: int = FEATURES
    ard: bool = False
    per_output: bool = False

    def __post_init__(self) -> None:
        if self.method not in get_args(Method):
            raise InputError(f'Unknown method "{self.method}"; choose from {", ".join(get_args(Method))}.')
        if self.method == "auto" and (self.ard or self.per_output):
            raise InputError("ard and per_output belong to the paper's methods; auto fits its own metric.")
        if self.features != FEATURES and not self.method.startswith("rf"):
            raise InputError(f'features belongs to rf-gp and rf-si-gp, not to "{self.method}".')
        if not (1 <= self.features <= _MAX_FEATURES and 0 <= self.seed < 2**63):
            raise InputError(f"features must be 1 to {_MAX_FEATURES:,}, and the seed 0 or more.")
        for name in ("seed", "features"):
            object.__setattr__(self, name, int(getattr(self, name)))
