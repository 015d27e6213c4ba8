"""Maximizing a function of torch parameters within bounds."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters


def maximize(
    objective: Callable[[], Tensor],
    ranges: Mapping[torch.nn.Parameter, tuple[float, float]],
    iterations: int,
    callback: Callable[[], None] | None,
) -> None:
    """Run L-BFGS-B on those parameters that require a gradient, and leave them at the best point found."""
    free = [parameter for parameter in ranges if parameter.requires_grad]

    def descend(vector: np.ndarray) -> tuple[float, np.ndarray]:
        vector_to_parameters(torch.tensor(vector), free)
        with torch.enable_grad():
            loss = -objective()
        slopes = torch.autograd.grad(loss, free, allow_unused=True, materialize_grads=True)
        return loss.item(), torch.cat([slope.flatten() for slope in slopes]).numpy()

    if free:
        # The optimizer's idle BLAS threads would spin on the cores that torch needs.
        with threadpool_limits({"libscipy_openblas": 1}):
            best = minimize(
                descend,
                parameters_to_vector(free).detach().numpy(),
                jac=True,
                method="L-BFGS-B",
                bounds=[ranges[parameter] for parameter in free for _ in range(parameter.numel())],
                options={"maxiter": iterations, "ftol": 1e-7},
                callback=None if callback is None else lambda _: callback(),
            )
        vector_to_parameters(torch.tensor(best.x), free)
    with torch.no_grad():
        objective()  # it may set dependent parameters, and the last trial need not have been the best
