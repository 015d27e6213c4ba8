"""The AC power flow as a differentiable PyTorch layer."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from sigp.curves.batch import BatchFlow
from sigp.errors import InputError, SigpError, warn
from sigp.grid.conditions import as_theta
from sigp.grid.curves import COLUMNS, NO_CONTROL, misshapen, on_ratings
from sigp.grid.grid import Grid


class LayerFlow(NamedTuple):
    """As in a `PowerFlow`, with the batch's axes first. A row that is not `converged` is NaN, and has no gradient."""

    v_pu: Tensor
    import_kw: Tensor
    loss_kw: Tensor
    setpoints: Tensor
    converged: Tensor


class FlowLayer(torch.nn.Module):
    """The AC power flow of a feeder or a circuit, differentiable once, in reverse mode, by its adjoint.

    It computes in float64 on the CPU, and answers in its inputs' type and on their device.
    """

    def __init__(self, feeder: Grid) -> None:
        super().__init__()
        self.feeder = feeder
        self._idle: list[BatchFlow] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_idle": []}

    def forward(self, theta: Tensor, setpoints: Tensor | None = None, *, curves: Tensor | None = None) -> LayerFlow:
        """Leading axes broadcast. A warning names any rows that have no flow. By default there is no control.

        Args:
            theta: The conditions, shape (..., M).
            setpoints: Shape (..., 2G). They are injected as they are, even past the solar or the rating.
            curves: In their place, what the inverters follow: the twelve numbers of `read_curves`, shape (..., G, 12).
        """
        if setpoints is not None and curves is not None:
            raise InputError("Give setpoints or curves, not both.")
        given = [it for it in (theta, setpoints, curves) if it is not None]
        if others := [type(it).__name__ for it in given if not isinstance(it, Tensor)]:
            raise InputError(f"The layer takes tensors, and not a {others[0]}.")
        dtype, count = reduce(torch.promote_types, (it.dtype for it in given)), len(self.feeder.inverters)
        if setpoints is not None:
            control, shape = setpoints, torch.Size([2 * count])
        else:
            control = torch.from_numpy(on_ratings(NO_CONTROL, self.feeder.rating_kva)) if curves is None else curves
            shape = torch.Size([count, len(COLUMNS)])
        batch, own = _batch_shape(theta, control, shape), control.shape[: -len(shape)]
        table = torch.arange(own.numel()).reshape(own).expand(batch).flatten()
        rows = theta.cpu().double().expand(*batch, -1).reshape(len(table), theta.shape[-1])
        control = control.cpu().double().reshape(own.numel(), *shape)
        if setpoints is None:
            _check_curves(control.detach().numpy(), self.feeder)
            outputs = _Flow.apply(self, rows, control, table.contiguous().numpy())
        else:
            outputs = _Flow.apply(self, rows, control[table], None)
        if not (converged := outputs[1].isfinite()).all():
            warn(f"There is no power flow at {_name_rows(~converged.numpy())}. Its outputs are NaN; see `converged`.")
        dtype = dtype if dtype.is_floating_point else torch.float64
        v_pu, import_kw, loss_kw, powers = (it.reshape(batch + it.shape[1:]).to(theta.device, dtype) for it in outputs)
        return LayerFlow(v_pu, import_kw, loss_kw, powers, converged.reshape(batch).to(theta.device))

    @contextmanager
    def _solver(self) -> Iterator[BatchFlow]:
        """One that no other thread is using."""
        try:
            solver = self._idle.pop()
        except IndexError:
            solver = BatchFlow(self.feeder, np.arange(len(self.feeder.voltage_names)))
        yield solver
        self._idle.append(solver)


def _batch_shape(theta: Tensor, control: Tensor, shape: torch.Size) -> torch.Size:
    what = f"The {'setpoints' if len(shape) == 1 else 'curves'} have shape {tuple(control.shape)}"
    if control.shape[-len(shape) :] != shape:
        raise InputError(f"{what}; this feeder needs (..., {', '.join(map(str, shape))}).")
    try:
        return torch.broadcast_shapes(theta.shape[:-1], control.shape[: -len(shape)])
    except RuntimeError:
        raise InputError(f"{what}, which does not fit conditions of {tuple(theta.shape)}.") from None


def _check_curves(points: np.ndarray, feeder: Grid) -> None:
    unknown = ((~np.isfinite(points[..., k]), k, "is not a finite number") for k in range(len(COLUMNS)))
    for broken, k, cause in (*unknown, *misshapen(points)):
        for n, i in np.argwhere(broken)[:1]:
            raise InputError(f'Curves, inverter "{feeder.inverters[i]}", {COLUMNS[k]}: {points[n, i, k]:g} {cause}.')


def _name_rows(marked: np.ndarray) -> str:
    rows = np.flatnonzero(marked)
    more = f" and {len(rows) - 8} more" * (len(rows) > 8)
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:8]))}{more} of the batch"


class _Flow(torch.autograd.Function):
    """Of rows of theta, and of tables of curves; or without `table`, of setpoints."""

    @staticmethod
    def forward(ctx: Any, layer: FlowLayer, theta: Tensor, control: Tensor, table: np.ndarray | None) -> Any:
        rows, given = as_theta(theta.detach().numpy(), layer.feeder), control.detach().numpy()
        with layer._solver() as solver:
            ctx.solved = solver.hold(rows, given) if table is None else solver.follow(rows, given, table)
        ctx.layer, ctx.held = layer, table is None
        ctx.save_for_backward(theta)  # `solved` shares its memory, so torch must notice a change in place
        return tuple(torch.from_numpy(it).contiguous() for it in ctx.solved[:4])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *weights: Tensor) -> Any:
        (theta,) = ctx.saved_tensors
        with ctx.layer._solver() as solver:
            found = solver.differentiate(ctx.solved, *(it.numpy() for it in weights))
        if found.failed.any():
            raise SigpError(
                f"There is no gradient at {_name_rows(found.failed)}. Either the loss is not finite, as when it has "
                "rows that are not `converged` in it, or the flow is about to collapse."
            )
        of_control = found.setpoints if ctx.held else found.points
        return None, torch.from_numpy(found.theta[:, : theta.shape[1]]), torch.from_numpy(of_control), None
