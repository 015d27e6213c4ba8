"""What the controller believes of a feeder that it sees through sensors."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sigp.errors import SigpError
from sigp.loads.posterior import Filter, Posterior
from sigp.opf.powerflow import power_flow
from sigp.surrogate.model import Model

_STEP = 1e-3  # of the mean load


@dataclass(eq=False)
class Estimate:
    """The conditions and the voltages, with their uncertainty. Each is worked out when it is first asked for.

    Attributes:
        theta: The conditions: the loads' estimate, and the solar and the taps as they were reported.
        left_out: The readings that were not used, each with the reason: "missing", "wild" or "stuck"; for the
            `time`, "unreadable" or "lacking a zone".
        extra_impedance: By what share the voltage sensors show the feeder's impedances to lie above the model's.
    """

    theta: np.ndarray
    left_out: dict[str, str]
    extra_impedance: float
    _idle_pu: np.ndarray = field(repr=False)
    _setpoints: np.ndarray = field(repr=False)
    _model: Model = field(repr=False)
    _filter: Filter = field(repr=False)
    _posterior: Posterior = field(repr=False)

    @cached_property
    def theta_std(self) -> np.ndarray:
        """The standard deviations of the loads in `theta`, and 0 for the rest."""
        std = self._filter.load_std(self._posterior)
        return np.pad(std, (0, len(self.theta) - len(std)))

    @cached_property
    def v_pu(self) -> np.ndarray:
        """The voltages of `feeder.voltage_names`, once the new setpoints hold."""
        v_pu = power_flow(self._model.feeder, self.theta, self._setpoints).v_pu
        return v_pu + self.extra_impedance * (v_pu - self._idle_pu) if self.extra_impedance else v_pu

    @property
    def v_std_pu(self) -> np.ndarray:
        """Their standard deviations."""
        return self._posterior.watched_std[: len(self._model.feeder.voltage_names)].copy()

    @cached_property
    def setpoint_covariance(self) -> np.ndarray:
        """Of the setpoints that would be optimal for the true loads, shape (2G, 2G).

        It is J S J', with the loads' covariance S and the Jacobian J that the model has learned.
        """
        if self._model.from_values_alone:
            raise SigpError("This model learned from values alone, so it has no Jacobian to give the covariance.")
        loads, count = self._model.feeder.solar.start, len(self._setpoints)
        step = _STEP * max(abs(self.theta[:loads]).mean(), 1e-6)
        moves = step * np.eye(loads, len(self.theta))
        ahead, behind = (self._model.predict(self.theta + it)[:, :count] for it in (moves, -moves))
        jacobian = (ahead - behind).T / (2 * step)
        return self._filter.covariance_of(jacobian, self._posterior, jacobian)
