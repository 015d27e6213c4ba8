"""The two GPs in time that the loads are made of, fitted by likelihood.

A load over its own mean is f(t) + g(t). All loads share f: a daily pattern, and a level that wanders. Each has its
own g, and all of those share one kernel. So f is fitted to the mean over the loads, and g to a bounded number of
windows from single loads. A gap is a point that is left out, and neither fit grows with the number of loads.
"""

from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, PeriodicKernel, ScaleKernel
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from sigp.gp.fitting import maximize

DAY = 1440.0  # minutes
_ITERATIONS = 40
_LOG_RANGE = (-12.0, 10.0)


class Memory(NamedTuple):
    """The kernel variance exp(-|dt| / minutes), beside white noise."""

    variance: float
    minutes: float
    white: float


class LoadGP(gpytorch.models.ExactGP):
    """An Ornstein-Uhlenbeck process in minutes, with a daily pattern if `daily`. A batch shares all parameters.

    Args:
        minutes: Shape (..., T, 1).
        values: Shape (..., T).
        typical_minutes: The median of the prior on how long the process remembers.
        daily: Add a periodic kernel.
    """

    def __init__(self, minutes: Tensor, values: Tensor, typical_minutes: float, *, daily: bool) -> None:
        super().__init__(minutes, values, gpytorch.likelihoods.GaussianLikelihood(noise_constraint=_positive()))
        spread = max(float(values.var()), 1e-4)
        self.mean_module = gpytorch.means.ConstantMean()
        self.wandering = _scaled(MaternKernel(0.5, **_lengthscale(typical_minutes, 1.0)), 0.3 * spread)
        self.pattern = _scaled(PeriodicKernel(**_lengthscale(0.3, 0.5)), 0.7 * spread) if daily else None
        self.double()
        self.mean_module.constant, self.likelihood.noise = values.mean(), 0.05 * spread
        self.wandering.base_kernel.lengthscale, self.wandering.outputscale = typical_minutes, 0.3 * spread
        if self.pattern is not None:
            self.pattern.base_kernel.initialize(lengthscale=0.3, period_length=DAY).raw_period_length.requires_grad_(
                False
            )
            self.pattern.outputscale = 0.7 * spread

    def forward(self, minutes: Tensor) -> gpytorch.distributions.MultivariateNormal:
        covariance = (
            self.wandering(minutes) if self.pattern is None else self.wandering(minutes) + self.pattern(minutes)
        )
        return gpytorch.distributions.MultivariateNormal(self.mean_module(minutes), covariance)

    def fit(self) -> "LoadGP":
        """Maximize the marginal likelihood, with the weak priors."""
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        (minutes,), values = self.train_inputs, self.train_targets
        with gpytorch.settings.fast_computations(False, False, False):
            ranges = dict.fromkeys(self.parameters(), _LOG_RANGE)
            maximize(lambda: likelihood(self(minutes), values).mean(), ranges, _ITERATIONS, None)
        return self.requires_grad_(False)

    @property
    def memory(self) -> Memory:
        wandering = self.wandering
        return Memory(
            float(wandering.outputscale), float(wandering.base_kernel.lengthscale), float(self.likelihood.noise)
        )

    def daily_pattern(self, minutes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and variance of the pattern alone: what is known of another day."""
        assert self.pattern is not None
        (seen,), asked = self.train_inputs, torch.from_numpy(minutes)[:, None]
        cross, prior = self.pattern(seen, asked).to_dense(), self.likelihood(self.forward(seen))
        weights = torch.linalg.solve(prior.covariance_matrix, cross)
        mean = self.mean_module.constant + weights.T @ (self.train_targets - prior.mean)
        return mean.numpy(), (self.pattern.outputscale - (weights * cross).sum(0)).clamp(0).numpy()


class TrendGP(LoadGP):
    """With a second, slower process: the level of the last hours, to which the first one returns."""

    def __init__(self, minutes: Tensor, values: Tensor, typical_minutes: float, slow_minutes: float) -> None:
        super().__init__(minutes, values, typical_minutes, daily=False)
        spread = max(float(values.var()), 1e-4)
        self.slow = _scaled(MaternKernel(0.5, **_lengthscale(slow_minutes, 0.5)), 0.5 * spread).double()
        self.slow.base_kernel.lengthscale, self.slow.outputscale = slow_minutes, 0.5 * spread

    def forward(self, minutes: Tensor) -> gpytorch.distributions.MultivariateNormal:
        covariance = self.wandering(minutes) + self.slow(minutes)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(minutes), covariance)

    @property
    def kernel(self) -> np.ndarray:
        """The variances of the two processes, their memories, the white noise and the mean."""
        fast, variance, minutes = self.memory, float(self.slow.outputscale), float(self.slow.base_kernel.lengthscale)
        return np.array([fast.variance, variance, fast.minutes, minutes, fast.white, float(self.mean_module.constant)])


def _positive() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)


def _lengthscale(median: float, spread: float) -> dict[str, object]:
    return {"lengthscale_constraint": _positive(), "lengthscale_prior": LogNormalPrior(float(np.log(median)), spread)}


def _scaled(kernel: Kernel, median: float) -> ScaleKernel:
    return ScaleKernel(
        kernel, outputscale_constraint=_positive(), outputscale_prior=LogNormalPrior(float(np.log(median)), 1.0)
    )
