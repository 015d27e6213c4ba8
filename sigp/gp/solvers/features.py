"""The Bayesian linear model on random features: the paper's Tables I and II, in D by D algebra."""

from functools import cached_property

import torch
from torch import Tensor

from sigp.gp.formulas import feature_precision
from sigp.gp.kernels.random_features import RandomFeatureGradientKernel
from sigp.gp.samples import Samples
from sigp.gp.solvers.base import Noise, gaussian_terms, whiten


class FeatureSolver:
    """See `base.Solver`. It equals the GP with the same kernel, and never forms the T (M + 1) by D matrix."""

    def __init__(self, samples: Samples, kernel: RandomFeatureGradientKernel, noise: Noise) -> None:
        self.samples, self.kernel, self.noise = samples, kernel, noise
        cosines, sines = kernel.features(samples.x)
        sines, frequencies = sines[samples.sloped], kernel.frequencies
        self.precision = feature_precision(cosines, sines, frequencies.mT @ frequencies, *noise, torch)
        self.slopes = samples.gradients * kernel.lengthscale
        # (S * V)' g, a sample at a time: O(D O) of memory in place of O(T D O).
        from_slopes = sum((slope @ frequencies) * sine for slope, sine in zip(self.slopes, sines, strict=True))
        self.projected = (samples.values.mT @ cosines / noise.value + from_slopes / noise.gradient).mT

    def evidence(self) -> tuple[Tensor, Tensor]:
        samples, noise, dimensions = self.samples, self.noise, self.samples.x.shape[1]
        explained, logdet = gaussian_terms(self.precision, self.projected)
        total = (samples.values**2).sum() / noise.value + (self.slopes**2).sum() / noise.gradient
        of_gradient = dimensions * noise.gradient.log() + self.kernel.metric(dimensions).logdet()
        return total - explained, logdet + len(samples.x) * noise.value.log() + len(samples.sloped) * of_gradient

    @cached_property
    def _root(self) -> Tensor:
        return torch.linalg.cholesky(self.precision)

    @cached_property
    def weights(self) -> Tensor:
        """The posterior mean of the features' weights, shape (D, O)."""
        return torch.cholesky_solve(self.projected, self._root)

    def mean(self, x: Tensor) -> Tensor:
        return self.kernel.features(x)[0] @ self.weights

    def gradient(self, x: Tensor) -> Tensor:
        sines = self.kernel.features(x)[1]
        return (sines[:, None] * self.weights.mT) @ self.kernel.frequencies.mT / self.kernel.lengthscale

    def variance(self, x: Tensor) -> Tensor:
        return (whiten(self._root, self.kernel.features(x)[0]) ** 2).sum(-1)

    def covariance(self, x: Tensor) -> Tensor:
        spread = whiten(self._root, self.kernel.features(x)[0])
        return spread @ spread.mT
