"""A network's tap controllers. They read the positive sequence, as in `runpp`, and move one step at a time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sigp.formats.circuits.pandapower.names import element_names, ports_of
from sigp.formats.circuits.pandapower.study import Study
from sigp.formats.feeders.pandapower.tables import serving
from sigp.grid.controls import Regulator, is_sound
from sigp.grid.elements import Element

_OF_TAPS = ("DiscreteTapControl", "ContinuousTapControl")
_NOT_MODELLED = ("VmSetTapControl", "DiscreteShuntController", "BinarySearchControl", "DroopControl")
_CONTINUOUS_BAND = 1.2  # in steps, so that no step crosses it


def tap_controllers(net: Any) -> Iterator[tuple[Any, int]]:
    """Each row of `net.controller` that moves a two-winding transformer's tap, with that transformer's index."""
    for row in serving(net, "controller").itertuples():
        if _is_one_of(row.object, _OF_TAPS) and getattr(row.object, "element", "trafo") == "trafo":
            yield from ((row, int(index)) for index in np.ravel(row.object.element_index))


def read_controllers(study: Study, elements: Sequence[Element]) -> dict[str, Any]:
    """A circuit's `controls` and `unmodelled`."""
    names, controls = element_names(study.original, "trafo"), []
    positions = {it.setting.name: it.setting.positions for it in elements if it.setting}
    unmodelled = [
        f"controller.{row.Index}: a {type(row.object).__name__}, so it has no effect"
        for row in serving(study.net, "controller").itertuples()
        if _is_one_of(row.object, _NOT_MODELLED)
    ]
    for row, index in tap_controllers(study.net):
        if index not in study.net.trafo.index:
            continue
        trafo, setting = study.net.trafo.loc[index], f"tap:{names['trafo', index]}"
        if (bus := int(trafo[f"{row.object.side}_bus"])) not in study.buses or study.at_source(bus):
            continue  # as in pandapower, it has nothing to do
        control = _regulator(study, row, trafo, bus, setting, positions[setting]) if positions.get(setting) else None
        if control is None or not is_sound(control):
            unmodelled.append(f'controller.{row.Index}: the band or the tap changer of "{setting}", so it stays')
            continue
        controls.append(control)
        if not hasattr(row.object, "vm_lower_pu"):
            unmodelled.append(f"{control.name}: a continuous tap, so it moves in whole steps")
    return {"controls": tuple(controls), "unmodelled": tuple(unmodelled)}


def _regulator(study: Study, row: Any, trafo: Any, bus: int, setting: str, positions: Sequence[float]) -> Regulator:
    """Its volts are per unit."""
    controller, step = row.object, positions[1] - positions[0]
    own = np.ravel(controller.element_index).tolist().index(trafo.name)

    def number(name: str) -> float:
        return float(np.resize(getattr(controller, name), own + 1)[own])

    if hasattr(controller, "vm_lower_pu"):
        low, high = number("vm_lower_pu"), number("vm_upper_pu")
    else:
        low, high = (number("vm_set_pu") + it * _CONTINUOUS_BAND * step for it in (-0.5, 0.5))
    # It steps however little it is out of its band, so it must not expect more of a step than the band's width.
    gain = min(1.0, (high - low) / step)
    return Regulator(
        name=f"controller.{row.Index}",
        setting=setting,
        positions=np.array(positions),
        ports=ports_of(study.buses[bus], "wye"),
        pt_ratio=float(1e3 * study.net.bus.vn_kv[bus] / np.sqrt(3)),
        pt_phase="sequence",
        delay_s=float(np.min(row.level)),
        set_volts=(low + high) / 2,
        band_volts=high - low,
        volts_per_tap=gain if trafo.tap_side == controller.side else -gain,
    )


def _is_one_of(controller: object, classes: Sequence[str]) -> bool:
    return any(it.__name__ in classes for it in type(controller).__mro__)
