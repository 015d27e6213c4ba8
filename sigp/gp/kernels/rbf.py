"""The Gaussian kernel with gradients."""

from sigp.gp.formulas import rbf
from sigp.gp.kernels.base import RadialGradientKernel


class RBFGradientKernel(RadialGradientKernel):
    """k = exp(-d' A d / 2), and its derivatives (Rasmussen and Williams, 2006, section 9.4).

    Inputs (..., n, M) and (..., m, M) give an operator of shape (..., n (M + 1), m (M + 1)).
    """

    profile = staticmethod(rbf)
