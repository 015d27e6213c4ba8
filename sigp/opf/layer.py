"""The OPF as a differentiable PyTorch layer."""

from typing import Any, Literal, NoReturn, get_args

import numpy as np
import torch
from torch import Tensor

from sigp.errors import InfeasibleError, InputError, SigpError, warn
from sigp.grid.conditions import as_theta
from sigp.grid.results import Solution
from sigp.opf.conic import Conic
from sigp.opf.opf import OPF
from sigp.support.memory import require_memory

Backend = Literal["cvxpylayers", "kkt"]

_AGREEMENT = 1e-3  # of the gradient's size


class OPFLayer(torch.nn.Module):
    """Maps theta, shape (..., M), to the optimal setpoints, in kW and kvar.

    It is differentiable once, in reverse and in forward mode, and works under `torch.func`. With no sun, the
    derivative in the solar is the one toward more.

    Args:
        opf: The problem.
        backend: "kkt" is exact to rounding error. "cvxpylayers" differentiates the relaxation's cone program in
            reverse mode, which is much slower. Where its gradient is off, "kkt"'s is returned with a warning.

    Raises:
        InfeasibleError: An instant has no feasible setpoints.
        SigpError: The relaxation is slack ("cvxpylayers"), or a derivative is asked for where none exists.
    """

    def __init__(self, opf: OPF, *, backend: Backend = "kkt") -> None:
        super().__init__()
        if backend not in get_args(Backend):
            raise InputError(f'Unknown backend "{backend}"; choose from {", ".join(get_args(Backend))}.')
        self.opf, self.backend = opf, backend
        self._conic = Conic(opf) if backend == "cvxpylayers" else None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_conic": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._conic = Conic(self.opf) if self.backend == "cvxpylayers" else None

    def forward(self, theta: Tensor) -> Tensor:
        solves = _Solves(self.opf, self._conic, theta.requires_grad and torch.is_grad_enabled())
        dtype = theta.dtype if theta.is_floating_point() else torch.float64
        return _Optimum.apply(solves, theta.cpu().double()).to(theta.device, dtype)


class _Solves:
    """The solutions of one call. A Jacobian that was not foreseen to be needed takes a second solve."""

    def __init__(self, opf: OPF, conic: Conic | None, foreseen: bool) -> None:
        self._opf, self.conic, self._foreseen = opf, conic, foreseen
        self._kept: dict[bytes, Solution] = {}

    def _each(self, theta: Tensor, jacobian: bool) -> list[Solution]:
        solutions, numbers = [], 2 * jacobian * len(self._opf.feeder.setpoint_names) * theta.numel()
        require_memory(numbers, "Differentiating this batch", "Take a smaller one, or run under torch.no_grad().")
        for n, row in enumerate(as_theta(_rows(theta), self._opf.feeder)):
            solution = self._kept.get(row.tobytes()) or self._opf.solve(row, jacobian=jacobian)
            if solution.status == "infeasible":
                raise InfeasibleError(f"Instant {n} of the batch: {solution.note}")
            if solution.status == "recovered" and self.conic is not None:
                raise SigpError(f'Instant {n} of the batch: the relaxation is slack. Use backend="kkt".')
            if jacobian:
                self._kept[row.tobytes()] = solution
            solutions.append(solution)
        return solutions

    def _stacked(self, theta: Tensor, arrays: list[Any], *shape: int) -> Tensor:
        return torch.from_numpy(np.array(arrays, dtype=float)).reshape(*theta.shape[:-1], *shape)

    def setpoints(self, theta: Tensor) -> Tensor:
        found = [it.setpoints for it in self._each(theta, self._foreseen)]
        return self._stacked(theta, found, len(self._opf.feeder.setpoint_names))

    def jacobians(self, theta: Tensor) -> Tensor:
        solutions = self._each(theta, True)
        for n, solution in enumerate(solutions):
            if solution.jacobian is None:
                raise SigpError(f"Instant {n} of the batch: {solution.note}")
            if solution.note:
                warn(f"Instant {n} of the batch: {solution.note}")
        return self._stacked(
            theta, [it.jacobian for it in solutions], len(self._opf.feeder.setpoint_names), theta.shape[-1]
        )

    def conic_differences(self, theta: Tensor, cotangents: Tensor) -> Tensor:
        """cvxpylayers' gradient less the exact one; nothing where that is more than its usual error."""
        assert self.conic is not None
        found = []
        for n, (row, solution, weights) in enumerate(
            zip(_rows(theta), self._each(theta, True), _rows(cotangents), strict=True)
        ):
            exact = weights @ solution.jacobian
            difference = self.conic.products(row, solution, weights[None])[0] - exact
            if not abs(difference).max() <= _AGREEMENT * max(abs(exact).max(), abs(weights).max()):
                warn(f'Instant {n} of the batch: cvxpylayers\' gradient is off, so that of backend="kkt" is returned.')
                difference[:] = 0.0
            found.append(difference)
        return self._stacked(theta, found, theta.shape[-1])


def _rows(values: Tensor) -> np.ndarray:
    return values.detach().reshape(-1, *values.shape[-1:]).numpy()


class _InNumpy(torch.autograd.Function):
    """A function of some `_Solves` and of tensors with any leading axes. By default it has no derivative."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.solves = inputs[0]
        ctx.save_for_backward(inputs[1])
        ctx.save_for_forward(inputs[1])

    @classmethod
    def vmap(cls, info: Any, axes: tuple[int | None, ...], solves: _Solves, *tensors: Tensor) -> tuple[Tensor, int]:
        leading = (
            it.expand(info.batch_size, *it.shape) if axis is None else it.movedim(axis, 0)
            for it, axis in zip(tensors, axes[1:], strict=True)
        )
        return cls.apply(solves, *leading), 0

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> Any:
        _refuse()

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Any:
        _refuse()


def _refuse() -> NoReturn:
    raise SigpError("The OPF layer has first derivatives only.")


class _Jacobian(_InNumpy):
    @staticmethod
    def forward(solves: _Solves, theta: Tensor) -> Tensor:
        return solves.jacobians(theta)


class _ConicDifference(_InNumpy):
    @staticmethod
    def forward(solves: _Solves, theta: Tensor, cotangents: Tensor) -> Tensor:
        return solves.conic_differences(theta, cotangents)


class _Optimum(_InNumpy):
    """Its derivatives are products in torch with the Jacobian, so each mode can be derived from the other."""

    @staticmethod
    def forward(solves: _Solves, theta: Tensor) -> Tensor:
        return solves.setpoints(theta)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[None, Tensor]:
        (theta,), (weights,) = ctx.saved_tensors, cotangents
        gradient = (weights[..., None, :] @ _Jacobian.apply(ctx.solves, theta))[..., 0, :]
        if ctx.solves.conic is not None:
            gradient = gradient + _ConicDifference.apply(ctx.solves, theta.detach(), weights.detach())
        return None, gradient

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return (_Jacobian.apply(ctx.solves, *ctx.saved_tensors) @ tangents[1][..., None])[..., 0]
