"""Covariance formulas that serve torch in training and numpy at run time.

`xp` is either library; this module imports neither. Inputs z are whitened, so distance is Euclidean.

A profile gives three functions of the squared distance s = |d|^2, d = z_i - z_j:

    cov(f_i, f_j) = k        cov(f_i, grad f_j) = a d        cov(grad f_i, grad f_j) = a I - b d d'

where a = -2 k'(s) and b = 4 k''(s).
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

Array = Any
Profile = Callable[[Array, ModuleType], tuple[Array, Array, Array]]


def rbf(s: Array, xp: ModuleType) -> tuple[Array, Array, Array]:
    """k = exp(-s / 2)."""
    k = xp.exp(-0.5 * s)
    return k, k, k


def matern52(s: Array, xp: ModuleType) -> tuple[Array, Array, Array]:
    """k = (1 + r + r^2 / 3) exp(-r), with r = sqrt(5 s)."""
    r = xp.sqrt(5 * s.clip(1e-30))
    decay = xp.exp(-r)
    return (1 + r + r**2 / 3) * decay, 5 / 3 * (1 + r) * decay, 25 / 3 * decay


def span_covariance(
    z: Array, sloped: Array, profile: Profile, value_noise: Array, gradient_noise: Array, xp: ModuleType
) -> tuple[Array, Array]:
    """The two covariances into which noisy observations of a unit-variance GP split.

    Args:
        z: The samples in coordinates of their own span, shape (T, R).
        sloped: The indices of the U samples that have a gradient.
        profile: The kernel's profile.
        value_noise: Variance of the noise on each value.
        gradient_noise: Variance of the noise on each component of a gradient.
        xp: numpy or torch.

    Returns:
        The covariance of the T values and then the U R gradient components within the span; and the
        U by U covariance that each component outside the span has, independently of all else.
    """
    count, rank = z.shape
    d = z[:, None] - z
    k, a, b = profile((d**2).sum(-1), xp)
    mixed = (a[..., None] * d)[:, sloped].reshape(count, len(sloped) * rank)
    d, b = d[sloped][:, sloped], b[sloped][:, sloped]
    outside = a[sloped][:, sloped] + gradient_noise * xp.eye(len(sloped), dtype=z.dtype)
    identity = xp.eye(rank, dtype=z.dtype)[:, None]
    slopes = outside[:, None, :, None] * identity - (b[..., None] * d).swapaxes(1, 2)[..., None] * d[:, None]
    top = xp.concatenate([k + value_noise * xp.eye(count, dtype=z.dtype), mixed], axis=1)
    bottom = xp.concatenate([mixed.T, slopes.reshape(mixed.shape[1], mixed.shape[1])], axis=1)
    return xp.concatenate([top, bottom]), outside


def span_cross_covariance(
    new: Array, off_span: Array, z: Array, sloped: Array, profile: Profile, xp: ModuleType
) -> tuple[Array, Array]:
    """The covariance of values at S new points with the two parts of `span_covariance`.

    `new` holds the points' coordinates in the span, and `off_span` their squared distance from it. The
    second result is the covariance with a component outside the span, per unit of distance along it.
    """
    d = new[:, None] - z
    k, a, _ = profile((d**2).sum(-1) + off_span[:, None], xp)
    mixed = (a[..., None] * d)[:, sloped].reshape(new.shape[0], len(sloped) * z.shape[1])
    return xp.concatenate([k, mixed], axis=1), a[:, sloped]


def random_features(z: Array, frequencies: Array, phases: Array, xp: ModuleType) -> tuple[Array, Array]:
    """The paper's Z and S, shape (T, D): the features, and their slopes along their own frequencies."""
    angle, height = z @ frequencies + phases, (2 / phases.shape[-1]) ** 0.5
    return height * xp.cos(angle), -height * xp.sin(angle)


def feature_precision(
    cosines: Array,
    sines: Array,
    frequency_gram: Array,
    value_noise: Array,
    gradient_noise: Array,
    xp: ModuleType,
) -> Array:
    """The posterior precision of the features' weights, without forming the features' gradients.

    The stacked gradients are the Khatri-Rao product S * V, whose Gram matrix is (S'S) o (V'V):
    O(D^2 (T + M)) in place of O(D^2 T M).
    """
    prior = xp.eye(cosines.shape[1], dtype=cosines.dtype)
    return prior + (cosines.T / value_noise) @ cosines + ((sines.T / gradient_noise) @ sines) * frequency_gram
