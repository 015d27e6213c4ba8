"""Projected Adam on the mean import plus priced excesses. The prices move until the risk and the fairness are met.

Few scenarios come near a limit. So each step tries some in turn, for their cost and to see how near they come, and some
of the nearest, for their excess.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sigp.tuning.ranges import P1, P2, SCALE, VW1, VW2, Ranges
from sigp.tuning.trials import Prices, Scenarios, Trials

MOST_PRICE = 1e5

_TAIL = 6.0  # times the aim: the share of the scenarios that count as near
_STEPS_A_PASS, _STEPS_A_TAIL = 125, 6  # the most between two trials of a scenario, and of a near one; or prices swing
_MOMENTUM, _MEMORY, _LOSS_MEMORY = 0.8, 0.98, 0.9
_FLOOR = 0.03  # of a curve's mean gradient, under which a point's own no longer lengthens its step
_DARK = 0.05  # of a rating: a roof that stays under it gets no cap
_STEADY, _SPIKE = 5, 4.0  # after so many steps, a curve's gradient is cut at so many times its usual size
_TIDY_EVERY = 10
_LEAST_PRICE = 0.03
_MOST_RELIEF = 30.0  # 0.001 pu less of what is broken anyway is then worth about the losses of all the reactive power
_PRICE_GAIN, _LOAD_GAIN = 0.07, 0.01
_FAIR_AIM = 0.9  # of the most curtailment, as its price needs some excess to rise
_FAIRNESS_GAINS, _MOST_FAIRNESS, _NO_LOSS = (0.6, 0.006), 10.0, 0.002


class Schedule(NamedTuple):
    """A run of the descent.

    Attributes:
        steps: How many.
        rates: The length of the first step and of the last, in units of `SCALE`.
        roundings: Likewise; see `Prices`.
        in_turn: The least number of scenarios that a step tries for their cost.
        nearest: The least that it tries for their excess.
        averaged: The number of steps at the end whose mean is the result.
    """

    steps: int
    rates: tuple[float, float]
    roundings: tuple[float, float]
    in_turn: int = 24
    nearest: int = 16
    averaged: int = 30


@dataclass(eq=False)
class Descent:
    """Curves on their way.

    Attributes:
        ranges: What they must stay within.
        shares: Their points.
        earliest_watt: The voltage under which only a scenario's excess can move the start of volt-watt.
        aim: The share of the scenarios that may break a limit.
        most_lost: The share of its solar that an inverter may lose.
        unfairness: By inverter, the logarithm of the lasting price that keeps it to that.
        price: That of an excess.
        relief: That of what is broken anyway.
        margin: How far inside the limits to aim.
        load_price: See `Prices`.
    """

    ranges: Ranges
    shares: np.ndarray
    earliest_watt: np.ndarray
    aim: float
    most_lost: float
    unfairness: np.ndarray
    price: float = 10.0
    relief: float = 3.0
    margin: float = 0.0
    load_price: float = 0.0

    def run(self, trials: Trials, scenarios: Scenarios, schedule: Schedule) -> Iterator[None]:
        """Yields after each step."""
        (steps, rates, roundings, _, _, averaged), last_tried = schedule, np.full(len(scenarios), -1)
        first: Any = 0.0
        second, mean, lost_kw, solar_kw = first, first, 0 * self.unfairness, 0 * self.unfairness
        rise_kw = np.zeros(2)
        for step, done in enumerate(np.linspace(0, 1, steps)):
            rows, weights = self._choose(scenarios, schedule, last_tried, step)
            rounding = roundings[0] * (roundings[1] / roundings[0]) ** done
            of_curtailment = self._price_curtailment(lost_kw / np.maximum(solar_kw, 1e-12))
            of_excess = self.price * (1 + of_curtailment.mean())
            prices = Prices(of_excess, self.relief, self.margin, rounding, of_curtailment, self.load_price)
            outcome, gradient = trials.differentiate(self.shares, scenarios, rows, weights, prices)

            if step >= _STEADY:  # near the top of an inverter's circle, one scenario can swamp hundreds of steps
                most = _SPIKE * np.sqrt((second * SCALE**2).sum(axis=1, keepdims=True)) + 1e-300
                gradient /= np.maximum(np.linalg.norm(gradient * SCALE, axis=1, keepdims=True) / most, 1)
            first, second = _blend(first, gradient, _MOMENTUM, step), _blend(second, gradient**2, _MEMORY, step)
            size = np.sqrt(second) * SCALE
            freedom = SCALE**2 / (size + _FLOOR * size.mean(axis=1, keepdims=True) + 1e-12)
            rate = rates[1] + (rates[0] - rates[1]) * (1 + np.cos(np.pi * done)) / 2
            self.shares = self.ranges.nearest(self.shares - rate * freedom * first, freedom)
            if step % _TIDY_EVERY == _TIDY_EVERY - 1 and self.ranges.sun is None:
                self._tighten(scenarios)
            mean = mean + self.shares * (step >= steps - averaged) / averaged

            lost_kw = _blend(lost_kw, weights[0] @ outcome.curtailed_kw, _LOSS_MEMORY, step)
            solar_kw = _blend(solar_kw, weights[0] @ outcome.solar_kw, _LOSS_MEMORY, step)
            self._move_prices(scenarios)
            if trials.prices_load:
                rise_kw = _blend(rise_kw, weights[0] @ outcome.rise_kw, _LOSS_MEMORY, step)
                self._move_load_price(*rise_kw)
            yield
        self.shares = self.ranges.rounded(mean)

    def by_curve(self, of_inverters: np.ndarray) -> np.ndarray:
        """The same, or the largest if they all share one curve."""
        return of_inverters if len(of_inverters) == len(self.shares) else of_inverters.max(keepdims=True)

    def allow_caps(self, sunniest: np.ndarray) -> None:
        """For a limit that no local voltage shows. A cap that the sun never reached would have no gradient."""
        if self.ranges.sun is not None:
            return
        highest = np.where(sunniest > _DARK, sunniest.clip(max=1).round(2), 1.0)
        self.ranges = replace(self.ranges, highest_cap=self.by_curve(highest))
        self.shares = self.ranges.rounded(self.shares)

    def flatten(self, hunts: np.ndarray) -> None:
        """The curves of the inverters that hunt."""
        self.ranges = replace(self.ranges, steepest=self.ranges.steepest * np.where(self.by_curve(hunts), 0.6, 1))
        self.shares = self.ranges.rounded(self.shares)

    def _tighten(self, scenarios: Scenarios) -> None:
        """Make volt-watt stricter where no scenario pays for it. It then has a gradient, and guards a worse day."""
        shares, highest = self.shares, self.by_curve(np.nanmax(scenarios.readings, axis=0, initial=0.0))
        earlier = (shares[:, VW1] - np.maximum(highest, self.earliest_watt)).clip(0)
        shares[:, [VW1, VW2]] -= earlier[:, None]
        shares[highest <= shares[:, VW1], P2] = 0.0
        slope = (shares[:, P1] - shares[:, P2]) / (shares[:, VW2] - shares[:, VW1])
        further = np.minimum(shares[:, P2] / np.maximum(slope, 1e-9), self.ranges.box[1, :, VW2] - shares[:, VW2])
        further *= highest < shares[:, VW2]
        shares[:, VW2], shares[:, P2] = shares[:, VW2] + further, shares[:, P2] - slope * further

    def _choose(
        self, scenarios: Scenarios, schedule: Schedule, last_tried: np.ndarray, step: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """A step's rows, and the weights of their costs and of their excesses."""
        count = max(schedule.in_turn, len(scenarios) // _STEPS_A_PASS)
        in_turn = np.unique((step * count + np.arange(count)) % len(scenarios))
        seen = np.flatnonzero(np.isfinite(scenarios.worst))
        tail = seen[np.argsort(-scenarios.worst[seen], kind="stable")][
            : max(int(_TAIL * self.aim * len(seen)), schedule.nearest)
        ]
        nearest = tail[np.argsort(last_tried[tail], kind="stable")][: max(schedule.nearest, len(tail) // _STEPS_A_TAIL)]
        rows = np.union1d(in_turn, nearest)
        last_tried[nearest] = step
        of_excess = len(tail) / max(len(seen) * len(nearest), 1)
        return rows, np.array([np.isin(rows, in_turn) / len(in_turn), np.isin(rows, nearest) * of_excess])

    def _move_prices(self, scenarios: Scenarios) -> None:
        seen, over = (np.count_nonzero(scenarios.worst > it) for it in (-np.inf, -self.margin))
        anyway, allowed = np.count_nonzero(scenarios.beyond & (scenarios.worst <= 0)), seen * self.aim
        self.relief = _moved(self.relief, anyway, allowed / 2, _MOST_RELIEF)
        self.price = _moved(self.price, over, allowed - min(anyway, allowed / 2), MOST_PRICE)

    def _move_load_price(self, drawn_kw: float, lost_kw: float) -> None:
        """Given their rise over no control's. Up only while losses are saved, and loads take over half of that.

        Past that point the regulators may well undo a lower voltage, and leave only its losses.
        """
        too_much = np.clip(min(drawn_kw + lost_kw / 2, -lost_kw) / (abs(lost_kw) + 1e-12), -1, 1)
        self.load_price = float(np.clip(self.load_price + _LOAD_GAIN * too_much, 0, 1))

    def _price_curtailment(self, lost: np.ndarray) -> np.ndarray:
        """Its logarithm follows each inverter's excess loss, and slowly that loss's sum: the sum alone would swing.

        Where not all can keep to the most, only the prices' ratios move on, which makes the largest loss least.
        """
        if self.most_lost >= 1:
            return 0 * lost
        too_much = np.log((lost + _NO_LOSS) / (_FAIR_AIM * self.most_lost + _NO_LOSS)).clip(-1, 2)
        self.unfairness = (self.unfairness + _FAIRNESS_GAINS[1] * too_much).clip(0)
        worth = np.exp((self.unfairness + _FAIRNESS_GAINS[0] * too_much).clip(0))
        past = max(np.log(worth.mean() / _MOST_FAIRNESS), 0)
        self.unfairness = (self.unfairness - past).clip(0)
        return (worth / np.exp(past) - 1).clip(0)


def _moved(price: float, breaches: Any, allowed: float, most: float) -> float:
    too_often = np.clip((breaches + 0.5) / (allowed + 0.5), 1 / 3, 3)
    return float(np.clip(price * too_often**_PRICE_GAIN, _LEAST_PRICE, most))


def _blend(mean: np.ndarray, new: np.ndarray, memory: float, step: int) -> np.ndarray:
    """An exponential mean that has no bias at its start."""
    return mean + (new - mean) * (1 - memory) / (1 - memory ** (step + 1))
