"""Current and voltage limits. OpenDSS has a default for each, so only one that the script states is a limit."""

from collections.abc import Iterable, Mapping
from math import inf, sqrt

import numpy as np

from sigp.formats.feeders.remarks import Remarks
from sigp.formats.opendss.script.engine import Engine, Part, option
from sigp.grid.devices import Device
from sigp.grid.elements import bus_of

_SWITCH_OHMS = 2e-6  # per kV squared: a line with less is a switch, whatever the script calls it
_USUAL_BAND = {"normvminpu": (0.95, 0.0), "normvmaxpu": (1.05, inf)}  # OpenDSS's default, and "no limit"
_DEFAULT_LINE_AMPS = 400.0
_TRANSFORMERS = ("transformer", "autotrans")
_FROM_CODE = ["ratings", "normamps", "emergamps"]  # a line code leaves these as stated, in this order


class Ratings:
    """Reads `Element.max_a`, and remembers what each line code or transformer code states."""

    def __init__(self, remarks: Remarks) -> None:
        self._remarks = remarks
        self._codes: dict[str, list[str]] = {}

    def max_a(self, part: Part) -> np.ndarray | None:
        """The normal rating, on the phase conductors of every terminal."""
        stated, element = self._stated(part), part.active
        amperes, size, phases = element.NormalAmps(), element.NumConductors(), element.NumPhases()
        if "seasons" in stated and part.number("seasons") > 1:
            self._remarks.add("seasonal ratings, left out", part.name)
        if not (amperes > 0 and stated & {"normamps", "normhkva"}):
            if stated & {"emergamps", "emerghkva"}:
                self._remarks.add("emergency ratings with no normal one, left out", part.name)
            elif part.kind in _TRANSFORMERS:
                self._remarks.add("transformers without normhkva, whose kVA is no limit", part.name)
            return None
        self._remarks.add("elements whose stated normal rating is a current limit", part.name)
        limits = np.full((part.active.NumTerminals(), size), np.inf)
        limits[:, :phases] = amperes
        if part.kind in _TRANSFORMERS:
            rated = np.array(part.numbers("kvas")) / part.numbers("kvs")
            limits *= (rated / rated[0])[:, None]
        return limits.ravel()

    def _stated(self, part: Part) -> set[str]:
        own = part.stated()
        if "xfmrcode" in own:
            return {*own, *self._code(part, "xfmrcode")}
        if part.kind != "line":
            return set(own)
        if part.active.NormalAmps() != _DEFAULT_LINE_AMPS or "geometry" in own:  # a wire has no default rating
            return {*own, "normamps"}
        if "linecode" in own:
            start = own.index("ratings") if "ratings" in own else len(own)
            copied = [name for name, usual in zip(own[start:], _FROM_CODE, strict=False) if name == usual]
            return (set(own) - set(copied)) | set(self._code(part, "linecode"))
        return set(own)

    def _code(self, part: Part, kind: str) -> list[str]:
        name = f"{kind}.{part.text(kind)}"
        if name not in self._codes:  # `like` copies that a code was stated, and not which
            self._codes[name] = [] if name.endswith(".") else Part(part.dss, name).stated()
        return self._codes[name]


def voltage_limits(dss: Engine, kv: Mapping[str, float], loads: Iterable[Device]) -> dict[str, tuple[float, float]]:
    """By bus of `kv`: the script's normal band where it is not OpenDSS's default, and each load's own least voltage."""
    low, high = (
        none if (value := float(option(dss, name))) == usual else value for name, (usual, none) in _USUAL_BAND.items()
    )
    bands = dict.fromkeys(kv, (low, high))
    for load in loads:
        dss.Loads.Name(load.name)
        if least := dss.Loads.VminNorm():
            bus = bus_of(load.ports[0][0])
            rated_pu = load.rated_volts * sqrt(3) / (1e3 * kv[bus])
            span = min((1, sqrt(3), 2), key=lambda it: abs(it - rated_pu))  # to neutral, between phases, or split
            bands[bus] = max(bands[bus][0], least * rated_pu / span), high
    return bands


def is_closed_switch(line: Part, kv: float) -> bool:
    """Whether it makes its two buses one, so that the source's freedom from voltage limits passes over it."""
    siemens = abs(line.admittance().diagonal()).min()
    return bool(siemens * _SWITCH_OHMS * kv**2 > 1 or (siemens > 1 and line.flag("switch")))
