"""Generators that are inverters, as older scripts write their solar. In the engine, each becomes a PV system."""

from collections.abc import Iterable
from math import hypot

from sigp.formats.opendss.script.engine import Engine, Part, parts
from sigp.grid.capability import OVERSIZING
from sigp.grid.circuit import Circuit
from sigp.grid.elements import bus_of

_COPIED = ("phases", "bus1", "conn", "kv", "vminpu", "vmaxpu", "daily", "yearly")


def take_over_all(dss: Engine) -> list[str]:
    """Convert every generator that produces. Returns their old names."""
    _convert(dss, generators := producing(dss))
    return [it.name for it in generators]


def take_over_as(dss: Engine, circuit: Circuit) -> dict[str, list[str]]:
    """Convert the generators that the circuit has inverters in the place of. Returns the commands, by new name."""
    kept, buses = {it.name for it in circuit.generators}, {bus_of(it.ports[0][0]) for it in circuit.pv_systems}
    lacking = (it for it in producing(dss) if it.name not in kept)
    return _convert(dss, [it for it in lacking if it.text("bus1").partition(".")[0] in buses])


def producing(dss: Engine) -> list[Part]:
    """The generators that are connected and have active power."""
    return [it for it in parts(dss, "generator") if it.number("kw") > 0 and not all(it.open_phases())]


def _convert(dss: Engine, generators: Iterable[Part]) -> dict[str, list[str]]:
    taken, commands = set(dss.PVsystems.AllNames()), {}
    for it in generators:
        stated, kw, kvar = it.stated(), it.number("kw"), it.number("kvar")
        share = 1.0 if it.text("status") == "fixed" else dss.Solution.GenMult()
        kva = it.number("kva") if {"kva", "mva"} & set(stated) else OVERSIZING * hypot(kw, kvar)
        gives, takes = (
            max(sign * it.number(limit), 0.0) if limit in stated else kva
            for sign, limit in ((1, "maxkvar"), (-1, "minkvar"))
        )
        name = f"generator_{it.own_name}" if it.own_name in taken else it.own_name
        copied = " ".join(f'{key}="{value}"' for key in _COPIED if (value := it.text(key)))
        commands[name] = [
            f"edit {it.name} enabled=no",
            f"new pvsystem.{name} {copied} kva={kva} pmpp={kw} irradiance={share} kvarmax={gives} kvarmaxabs={takes} "
            f"kvar={share * kvar} %cutin=0 %cutout=0",
        ]
        for command in commands[name]:
            dss.Text.Command(command)
    return commands
