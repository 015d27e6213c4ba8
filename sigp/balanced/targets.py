"""Where the targets sit among the OPF's unknowns and duals."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sigp.balanced.layout import Layout
from sigp.balanced.network import Network, base_amperes
from sigp.grid.feeder import Feeder


class Targets(NamedTuple):
    """How to read targets off x and the duals of both balances: `unit * entry + offset`, or the entry's root."""

    entry: np.ndarray
    unit: np.ndarray
    offset: np.ndarray
    root: np.ndarray

    @classmethod
    def locate(cls, names: Iterable[str], feeder: Feeder, network: Network, load_price: float) -> "Targets":
        layout, base_kva, amperes = Layout.of(network), network.base_kva, base_amperes(feeder, network.base_kva)
        inverter = {bus: i for i, bus in enumerate(feeder.inverters)}
        rows = []
        for name in names:
            kind, _, bus = name.partition(":")
            n, i = feeder.index[bus], inverter.get(bus, 0)
            rows.append(
                {
                    "p_kw": (layout.p.start + i, base_kva, 0, False),
                    "q_kvar": (layout.q.start + i, base_kva, 0, False),
                    "v_pu": (layout.v.start + (n or network.substation), 1, 0, True),
                    "flow_kw": (layout.P.start + n - 1, base_kva, 0, False),
                    "flow_kvar": (layout.Q.start + n - 1, base_kva, 0, False),
                    "current_a": (layout.l.start + n - 1, amperes[n], 0, True),
                    "price_p": (layout.size + n - 1, 1, load_price, False),  # the duals leave out the load itself
                    "price_q": (layout.size + len(network.order) + n - 1, 1, 0, False),
                }[kind]
            )
        return cls(*(np.array(column) for column in zip(*rows, strict=True)))

    def read(self, x: np.ndarray, duals: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The targets, and their derivatives in their entries. A current of zero is given the slope zero."""
        raw = np.concatenate([x, duals["balance_p"], duals["balance_q"]])[self.entry]
        value = np.where(self.root, np.sqrt(abs(raw)), raw)
        slope = np.divide(0.5, value, out=np.where(self.root, 0.0, 1.0), where=self.root & (value > 1e-7))
        return self.unit * value + self.offset, self.unit * slope
