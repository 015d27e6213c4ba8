"""A feeder from any source. This stands above `formats`, since an import is checked by a power flow."""

import os
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from sigp.errors import InputError, SigpWarning
from sigp.formats.circuits.circuit_file import is_circuit_file, read_circuit_file
from sigp.formats.circuits.inverters import with_inverters
from sigp.formats.feeder_table import place_inverters, read_feeder_table
from sigp.formats.feeders.placeholders import NO_EXPORT
from sigp.formats.limits.overruling import overrule
from sigp.formats.limits.table import read_limits
from sigp.formats.opendss.script.recognizing import is_script
from sigp.formats.tables.decoding import MAX_MODEL_BYTES
from sigp.formats.tables.table import Dialect, TableSource
from sigp.grid.bundled import BUNDLED, bundled_circuit, bundled_feeder
from sigp.grid.circuit import Circuit
from sigp.grid.feeder import Feeder
from sigp.opf.powerflow import power_flow
from sigp.support.lazy import is_frame

_MODEL_SUFFIXES = (".json", ".m", ".mat")


def read_feeder(
    source: Any,
    *,
    phases: bool = False,
    inverters: TableSource | Mapping[str, float] | None = None,
    generators_as_inverters: bool = False,
    limits: TableSource | None = None,
    substation: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Feeder | Circuit:
    """Read a feeder. What is merged, frozen or left out is told in warnings of the class `SigpWarning`.

    Args:
        source: A feeder table (CSV, TSV, xlsx or a DataFrame); a pandapower network, or its .json file;
            a MATPOWER .m or .mat file; an OpenDSS script; a circuit's own .json file, which needs no
            `phases`; or "ieee13" or "ieee123".
        phases: Read every conductor, as a `Circuit`. Without it, the result is a balanced `Feeder`.
        inverters: A table `bus,kva`, or ratings by bus. They take the place of the source's own.
            On a circuit, the table is `name,bus,kva` with a bus such as 34.1, or `load,kva`.
            A table may also have `p_max_kw`, `q_min_kvar`, `q_max_kvar` and `min_pf`.
        generators_as_inverters: Take an OpenDSS script's generators as inverters, as older scripts mean them.
        limits: A table with `place` and any of the feeder table's limits, such as `v_max_pu` or `max_a`. They
            overrule the source's and the OPF's, looser or tighter. "none" lifts one, and an empty cell leaves it.
        substation: The source bus of the feeder that is wanted, where a network has several.
        encoding: Of a table that is neither Unicode nor Windows-1252.
        decimal: A table's decimal mark, where its numbers do not tell.
        sheet: Of a workbook in which several fit.
    """
    dialect, substation = Dialect(encoding, decimal, sheet), None if substation is None else str(substation)
    rulings = [] if limits is None else read_limits(limits, dialect)
    with ExitStack() as stack:
        if any(it.limit == "max_export_kw" for it in rulings):  # the remedy that the warning names has been taken
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", f".*{NO_EXPORT}", SigpWarning)
        if is_script(source):
            grid = _read_script(Path(source), phases, inverters, generators_as_inverters, substation, dialect)
        elif generators_as_inverters:
            raise InputError(
                "--generators-as-inverters is for OpenDSS scripts. For any other source, give --inverters."
            )
        else:
            grid = _read_grid(source, phases, inverters, substation, dialect)
    return overrule(grid, rulings) if rulings else grid


def _read_script(
    path: Path,
    phases: bool,
    inverters: TableSource | Mapping[str, float] | None,
    generators_as_inverters: bool,
    substation: str | None,
    dialect: Dialect,
) -> Feeder | Circuit:
    from sigp.formats.opendss.balanced.equivalent import read_equivalent
    from sigp.formats.opendss.circuit import read_circuit

    if not phases:
        feeder = read_equivalent(
            _model_file(path),
            substation,
            power_flow,
            generators_as_inverters=generators_as_inverters,
            with_inverters=inverters is not None,
        )
        return place_inverters(feeder, inverters, dialect)
    circuit = _fed_from(read_circuit(_model_file(path), power_flow, generators_as_inverters), substation)
    return circuit if inverters is None else with_inverters(circuit, inverters, dialect)


def _read_grid(
    source: Any,
    phases: bool,
    inverters: TableSource | Mapping[str, float] | None,
    substation: str | None,
    dialect: Dialect,
) -> Feeder | Circuit:
    is_path = isinstance(source, str | os.PathLike)
    if phases or _is_circuit_file(source):
        circuit = _read_circuit(source, substation)
        return circuit if inverters is None else with_inverters(circuit, inverters, dialect)
    if _is_bundled(source):
        feeder = bundled_feeder(str(source))
    elif is_frame(source) or (is_path and Path(source).suffix.lower() not in _MODEL_SUFFIXES):
        feeder = read_feeder_table(source, dialect)
    else:
        feeder = _read_model(Path(source) if is_path else source, substation)
    if substation not in (None, feeder.bus[0]):
        raise InputError(f'"{substation}" is not the substation of this feeder; "{feeder.bus[0]}" is.')
    return place_inverters(feeder, inverters, dialect)


def _is_bundled(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and str(source) in BUNDLED and not Path(source).is_file()


def _suffix(source: Any) -> str:
    return Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else ""


def _is_circuit_file(source: Any) -> bool:
    return _suffix(source) == ".json" and is_circuit_file(_model_file(Path(source)))


def _read_circuit(source: Any, substation: str | None) -> Circuit:
    from sigp.formats.circuits.pandapower.reader import read_net
    from sigp.formats.feeders.pandapower import is_net, load_net

    if is_net(source):
        return read_net(source, "the network", substation, power_flow)
    if _is_bundled(source):
        circuit = bundled_circuit(str(source))
    elif _is_circuit_file(source):
        circuit = read_circuit_file(Path(source))
    elif _suffix(source) == ".json":
        return read_net(load_net(Path(source)), str(source), substation, power_flow)
    else:
        named = source if isinstance(source, str | os.PathLike) else f"A {type(source).__name__}"
        raise InputError(
            f"{named} has no phases: a feeder table or a MATPOWER case is balanced. "
            "Leave out --phases (in Python, phases=True), or give an OpenDSS script or a pandapower network."
        )
    return _fed_from(circuit, substation)


def _fed_from(circuit: Circuit, substation: str | None) -> Circuit:
    if substation is not None and substation.lower() != circuit.bus[0]:
        raise InputError(f'"{substation}" is not the substation of this circuit; "{circuit.bus[0]}" is.')
    return circuit


def _model_file(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    if path.stat().st_size > MAX_MODEL_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_MODEL_BYTES // 10**6} MB for a network model.")
    return path


def _read_model(source: Any, substation: str | None) -> Feeder:
    from sigp.formats.feeders import matpower, pandapower, radial

    if pandapower.is_net(source):
        return radial.to_feeder(pandapower.read_net(source, "the network"), substation)
    if not isinstance(source, Path):
        raise InputError(f"A feeder cannot be read from a {type(source).__name__}.")
    if _model_file(source).suffix.lower() == ".json":
        return radial.to_feeder(pandapower.read_net(pandapower.load_net(source), str(source)), substation)
    return radial.to_feeder(matpower.read_case(source), substation)
