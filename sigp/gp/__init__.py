"""Gaussian processes with gradient observations, for any GPyTorch user."""

from typing import TYPE_CHECKING

from sigp.support.lazy import lazy_names

if TYPE_CHECKING:
    from sigp.gp.kernels.base import RadialGradientKernel
    from sigp.gp.kernels.composite import ProductGradientKernel, SumGradientKernel
    from sigp.gp.kernels.matern52 import Matern52GradientKernel
    from sigp.gp.kernels.random_features import RandomFeatureGradientKernel
    from sigp.gp.kernels.rbf import RBFGradientKernel
    from sigp.gp.model import GradientGP

__all__ = [
    "GradientGP",
    "Matern52GradientKernel",
    "ProductGradientKernel",
    "RBFGradientKernel",
    "RadialGradientKernel",
    "RandomFeatureGradientKernel",
    "SumGradientKernel",
]
__getattr__ = lazy_names(
    __name__,
    {
        "model": ["GradientGP"],
        "kernels.matern52": ["Matern52GradientKernel"],
        "kernels.composite": ["ProductGradientKernel", "SumGradientKernel"],
        "kernels.rbf": ["RBFGradientKernel"],
        "kernels.base": ["RadialGradientKernel"],
        "kernels.random_features": ["RandomFeatureGradientKernel"],
    },
)
