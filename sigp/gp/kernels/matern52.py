"""The Matérn 5/2 kernel with gradients."""

from sigp.gp.formulas import matern52
from sigp.gp.kernels.base import RadialGradientKernel


class Matern52GradientKernel(RadialGradientKernel):
    """k = (1 + r + r^2 / 3) exp(-r) with r^2 = 5 d' A d, and its derivatives. It bears kinks better than RBF.

    Inputs (..., n, M) and (..., m, M) give an operator of shape (..., n (M + 1), m (M + 1)).
    """

    profile = staticmethod(matern52)
