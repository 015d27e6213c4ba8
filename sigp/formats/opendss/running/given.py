"""Giving the source's voltage and the generators' power of an instant to the engine."""

import numpy as np

from sigp.formats.opendss.script.engine import Engine, Part, parts, source_emf
from sigp.grid.circuit import Circuit
from sigp.grid.conditions import nominal_theta

_COPIED = ("phases", "bus1", "conn", "kv", "model", "vminpu", "vmaxpu")


def given_generators(circuit: Circuit) -> dict[str, int]:
    """Those whose power theta gives, by the script's name for them, with their places in `circuit.generators`."""
    return {
        circuit.generators[n].name: n for n in np.flatnonzero((circuit.generation_entries >= 0).any(axis=0)).tolist()
    }


class Given:
    """The engine's parts that follow a circuit's `extra_conditions`. The script must be solved.

    A plain generator stands in for each, so that no dispatch, multiplier or state of charge comes between.
    """

    def __init__(self, dss: Engine, circuit: Circuit) -> None:
        self._circuit, self._last = circuit, b""
        self._sources: list[tuple[Part, float]] = []  # each with its `pu` at a source_pu of 1
        if circuit.source_entry >= 0:
            sources = parts(dss, "vsource")
            ratio = sum(abs(source_emf(it)).sum() for it in sources) / abs(np.asarray(circuit.source.emf)).sum()
            self._sources = [(it, it.number("pu") / (ratio * circuit.source_pu)) for it in sources]
        self._generators = {}
        for name, n in given_generators(circuit).items():
            own, self._generators[n] = Part(dss, name), Part(dss, f"generator.sigp_given_{n}")
            properties = " ".join(f'{it}="{own.text(it)}"' for it in _COPIED)
            own.edit("enabled=no")
            dss.Text.Command(f"new {self._generators[n].name} {properties} status=fixed")
        self.set(nominal_theta(circuit))

    def set(self, theta: np.ndarray) -> None:
        """An edit has the engine build its matrix anew, so none is made in vain."""
        circuit = self._circuit
        if (values := theta[len(theta) - len(circuit.extra_conditions) :].tobytes()) == self._last:
            return
        self._last, entries = values, circuit.generation_entries
        for source, pu in self._sources:
            source.edit(f"pu={pu * theta[circuit.source_entry]}")
        kw, kvar = np.where(entries >= 0, theta[entries], circuit.generation[1:])
        for n, generator in self._generators.items():
            generator.edit(f"kw={kw[n]} kvar={kvar[n]}")
