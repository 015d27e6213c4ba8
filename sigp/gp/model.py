"""A Gaussian process that learns from values and gradients."""

import copy
import math
from collections.abc import Callable
from typing import Literal

import gpytorch
import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from sigp.errors import InputError
from sigp.gp.fitting import maximize
from sigp.gp.kernels.base import GradientKernel, RadialGradientKernel
from sigp.gp.kernels.random_features import RandomFeatureGradientKernel
from sigp.gp.kernels.rbf import RBFGradientKernel
from sigp.gp.samples import Samples
from sigp.gp.solvers.base import Noise, Solver
from sigp.gp.solvers.experts import ExpertsSolver, Partition
from sigp.gp.solvers.features import FeatureSolver
from sigp.gp.solvers.structured import StructuredSolver

MAX_EXACT_ROWS = 2500  # T = 50 where M is large; a likelihood and its gradient then take about a second
_LOG_NOISE_RANGE = (math.log(1e-9), math.log(1e3))  # the floor keeps every Cholesky factorization sound


class GradientGP(gpytorch.models.GP):
    """A zero-mean GP given noisy values and gradients. Its outputs share their hyperparameters.

    It works in float64 on the CPU, and no GPyTorch setting changes its algorithm.

    Args:
        x: Inputs, shape (T, M).
        values: Shape (T,) or (T, O).
        gradients: Shape (T, M) or (T, O, M), all NaN for a sample without one; None for a plain GP.
        kernel: One of this package's kernels, without a batch shape. Default: isotropic RBF, with a
            lengthscale of the inputs' spread.

    Attributes:
        covar_module: The kernel in a `ScaleKernel`.
        solver_name: "structured" (exact), "experts" (past `MAX_EXACT_ROWS`), or "features" (exact for
            the random-feature kernel).
    """

    def __init__(
        self,
        x: Tensor,
        values: Tensor,
        gradients: Tensor | None = None,
        *,
        kernel: GradientKernel | None = None,
    ) -> None:
        super().__init__()
        samples = Samples.checked(x, values, gradients)
        self._output_shape = tuple(values.shape[1:])
        if kernel is None:
            kernel = RBFGradientKernel().double()
            kernel.lengthscale = spread(samples.x)
        _check_kernel(kernel, samples.x.shape[1])
        by_logarithm = Positive(transform=torch.exp, inv_transform=torch.log)
        self.covar_module = gpytorch.kernels.ScaleKernel(kernel, outputscale_constraint=by_logarithm).double()
        self.register_parameter("log_noise", torch.nn.Parameter(torch.full((2,), -7.0, dtype=torch.float64)))
        self._set_samples(samples)

    def _set_samples(self, samples: Samples) -> None:
        self._samples = samples
        self.solver_name: Literal["structured", "experts", "features"] = "structured"
        if isinstance(self.kernel, RandomFeatureGradientKernel):
            self.solver_name = "features"
        elif len(samples.x) + len(samples.sloped) * len(samples.basis) > MAX_EXACT_ROWS:
            self.solver_name, self._partition = "experts", Partition.of(samples)

    @property
    def kernel(self) -> GradientKernel:
        """The kernel, without its scale."""
        return self.covar_module.base_kernel

    @property
    def value_noise(self) -> Tensor:
        """The variance of the noise on a value. `log_noise[0]` is the logarithm of its share of the signal's."""
        return self.log_noise[0].exp() * self.covar_module.outputscale

    @property
    def gradient_noise(self) -> Tensor:
        """The noise on a gradient has this times the kernel's metric as its covariance. See `log_noise[1]`."""
        return self.log_noise[1].exp() * self.covar_module.outputscale

    def _solver(self) -> Solver:
        noise, kernel, samples = Noise(*self.log_noise.exp()), self.kernel, self._samples
        if isinstance(kernel, RandomFeatureGradientKernel):
            return FeatureSolver(samples, kernel, noise)
        profile, metric = kernel.profile, kernel.metric(samples.x.shape[1])
        if self.solver_name == "experts":
            return ExpertsSolver(samples, self._partition, profile, metric, noise)
        return StructuredSolver(samples, profile, metric, noise)

    def log_marginal_likelihood(self) -> Tensor:
        """The log density of all observations, differentiable once in the hyperparameters."""
        return self._log_density(*self._solver().evidence(), self.covar_module.outputscale)

    def _log_density(self, square: Tensor, logdet: Tensor, scale: Tensor) -> Tensor:
        outputs = self._samples.values.shape[1]
        return -0.5 * (square / scale + outputs * (logdet + self._samples.count * (2 * math.pi * scale).log()))

    def fit(self, *, iterations: int = 50, callback: Callable[[], None] | None = None) -> "GradientGP":
        """Maximize the likelihood over the hyperparameters that require a gradient, by L-BFGS.

        `callback` is called after each iteration. Returns this model.
        """
        observations, scaled = self._samples.count * self._samples.values.shape[1], self.covar_module

        def objective() -> Tensor:
            square, logdet = self._solver().evidence()
            if scaled.raw_outputscale.requires_grad:  # its best value has a closed form
                scaled.outputscale = (square.detach() / observations).clamp(1e-100)
            return self._log_density(square, logdet, scaled.outputscale.detach()) / observations

        ranges = dict.fromkeys(self.kernel.parameters(), (-math.inf, math.inf))
        start = self.kernel.raw_lengthscale.detach()
        ranges[self.kernel.raw_lengthscale] = (float(start.min()) - 9, float(start.max()) + 9)
        maximize(objective, {**ranges, self.log_noise: _LOG_NOISE_RANGE}, iterations, callback)
        return self

    def condition(self, x: Tensor, values: Tensor, gradients: Tensor | None = None) -> "GradientGP":
        """A new model that has these samples too, and the same hyperparameters."""
        return self._with_samples(self._samples + Samples.checked(x, values, gradients))

    def separate(self) -> list["GradientGP"]:
        """A model of shape (T,) for each output, whose hyperparameters can be fitted apart."""
        models = [self._with_samples(self._samples.column(o)) for o in range(self._samples.values.shape[1])]
        for model in models:
            model._output_shape = ()
        return models

    def _with_samples(self, samples: Samples) -> "GradientGP":
        shared = (self._samples, getattr(self, "_partition", None))
        model = copy.deepcopy(self, {id(part): part for part in shared})
        model._set_samples(samples)
        return model

    def _inputs(self, x: Tensor) -> Tensor:
        x, dimensions = torch.as_tensor(x, dtype=torch.float64), self._samples.x.shape[1]
        if x.ndim != 2 or x.shape[1] != dimensions or not len(x):
            raise InputError(f"x needs the shape (S, {dimensions}); it has {tuple(x.shape)}.")
        return x

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of the noise-free function at x, each (S,) or (S, O)."""
        x, solver = self._inputs(x), self._solver()
        mean = solver.mean(x)
        variance = (self.covar_module.outputscale * solver.variance(x).clamp(0))[:, None].expand_as(mean)
        return mean.reshape(len(x), *self._output_shape), variance.reshape(len(x), *self._output_shape)

    def predict_gradient(self, x: Tensor) -> Tensor:
        """The posterior mean of the gradient at x, shape (S, M) or (S, O, M)."""
        x = self._inputs(x)
        return self._solver().gradient(x).reshape(len(x), *self._output_shape, -1)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The joint posterior of the values at x, with the outputs as its batch."""
        x, solver = self._inputs(x), self._solver()
        covariance = self.covar_module.outputscale * solver.covariance(x)
        mean = solver.mean(x).mT.reshape(*self._output_shape, len(x))
        return MultivariateNormal(mean, to_linear_operator(covariance.expand(*mean.shape, len(x))))


def spread(x: Tensor) -> Tensor:
    """The root mean square distance between inputs, or 1 where they are all the same."""
    distance = (2 * x.detach().var(0, correction=0).sum()).sqrt()
    return torch.where(distance > 1e-12 * x.detach().abs().max(), distance, 1.0)


def _check_kernel(kernel: GradientKernel, dimensions: int) -> None:
    if not isinstance(kernel, RadialGradientKernel | RandomFeatureGradientKernel):
        raise InputError(f"GradientGP needs a kernel of sigp.gp, not {type(kernel).__name__}.")
    if kernel.batch_shape or kernel.active_dims is not None:
        raise InputError("GradientGP needs a kernel without batch_shape and active_dims.")
    own = len(kernel.frequencies) if isinstance(kernel, RandomFeatureGradientKernel) else kernel.ard_num_dims
    if own not in (None, dimensions):
        raise InputError(f"The kernel is for {own} inputs, and x has {dimensions}.")
