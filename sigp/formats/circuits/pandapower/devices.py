"""A network's loads and static generators. All have constant power, as in `runpp_3ph`."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sigp.formats.circuits.pandapower.names import LOADS, PHASES, SGENS, element_names, ports_of
from sigp.formats.circuits.pandapower.study import Study
from sigp.formats.feeders.generators import Generator
from sigp.formats.feeders.pandapower.generation import inverters_of, review_inverters
from sigp.formats.feeders.pandapower.tables import labels
from sigp.grid.capability import OVERSIZING
from sigp.grid.devices import Device, PVSystem

_UNTYPED = 'connected in wye, whose type is not "wye" or "delta" and which runpp_3ph therefore skips'


class _Entry(NamedTuple):
    """A row of pandapower's, and its devices: one, or one for each phase where their powers differ."""

    kind: str
    label: str
    row: Any
    devices: list[Device]


def read_loads(study: Study) -> list[Device]:
    """An asymmetric load on several phases is a load for each, since conditions give one power for a load."""
    entries = list(_entries(study, LOADS))
    _warn_of_untyped(study, [it.label for it in entries])
    return [device for entry in entries for device in entry.devices]


def read_generation(study: Study) -> tuple[list[PVSystem], list[Device]]:
    """The static generators that are inverters, and those whose power stays as it is."""
    inverters: list[PVSystem] = []
    fixed: list[Device] = []
    frozen, ours = [], {kind: inverters_of(study.original, kind) for kind in SGENS}
    for kind, found in ours.items():
        fed = {index: it for index, it in found.items() if index in study.net[kind].index}
        review_inverters(study.remarks, study.original, kind, fed)
    for entry in _entries(study, SGENS):
        if whole := ours[entry.kind].get(entry.row.Index):
            inverters += _inverters(entry, whole)
            if entry.label in study.untyped:
                study.remarks.add(f"inverters {_UNTYPED}; write_setpoints sets their type", entry.label)
        else:
            fixed += entry.devices
            frozen.append(entry.label)
    study.remarks.add(
        "static generators that are not controllable, draw power or have no size, kept as they are", *frozen
    )
    _warn_of_untyped(study, frozen)
    return inverters, fixed


def _warn_of_untyped(study: Study, labelled: list[str]) -> None:
    study.remarks.add_warning(
        f"loads and fixed generators {_UNTYPED}",
        *(it for it in labelled if it in study.untyped),
        advice='Without them it may find a limit broken that sigp finds met. Set their type to "wye".',
    )


def _entries(study: Study, kinds: tuple[str, ...]) -> Iterator[_Entry]:
    names = element_names(study.original, *kinds)
    for kind in kinds:
        for label, it in zip(labels(kind, study.net[kind]), study.net[kind].itertuples(), strict=True):
            ports = ports_of(study.buses[it.bus], it.type)
            volts = float(1e3 * study.net.bus.vn_kv[it.bus] / (1 if it.type == "delta" else np.sqrt(3)))
            devices = [
                Device(
                    name=names[kind, it.Index] + suffix,
                    ports=ports[phases],
                    rated_volts=volts,
                    kw=float(1e3 * it.scaling * mva.real),
                    kvar=float(1e3 * it.scaling * mva.imag),
                )
                for suffix, phases, mva in _parts(kind, it)
            ]
            yield _Entry(kind, label, it, devices)


def _parts(kind: str, row: Any) -> list[tuple[str, slice, complex]]:
    """The suffix, the phases and the power of each device. An element without power has all three phases."""
    if not kind.startswith("asymmetric"):
        return [("", slice(3), complex(row.p_mw, row.q_mvar))]
    mva = [complex(getattr(row, f"p_{phase}_mw"), getattr(row, f"q_{phase}_mvar")) for phase in PHASES]
    if kind in SGENS and len(set(mva)) == 1:
        return [("", slice(3), sum(mva))]
    used = [k for k in range(3) if mva[k] or not any(mva)]
    return [(f"_{PHASES[k]}" if len(used) > 1 else "", slice(k, k + 1), mva[k]) for k in used]


def _inverters(entry: _Entry, whole: Generator) -> Iterator[PVSystem]:
    """Phases with different powers share the rating and the limits in proportion to those powers."""
    sizes = np.array([abs(mva) for _, _, mva in _parts(entry.kind, entry.row)])
    for device, share in zip(entry.devices, (sizes / sizes.sum()).tolist() if len(sizes) > 1 else [1.0], strict=True):
        own = {name: share * getattr(whole, name) for name in ("kva", "p_max_kw", "q_min_kvar", "q_max_kvar")}
        yield PVSystem(**vars(device), **own, peak_kw=own["kva"] / OVERSIZING)
