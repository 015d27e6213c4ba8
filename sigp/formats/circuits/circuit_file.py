"""sigp's own file for a circuit: strict JSON that holds everything, under a format's name and version."""

import json
import re
import sys
from pathlib import Path
from typing import Any, NoReturn

from sigp.errors import InputError, name_some
from sigp.formats.tables.decoding import MAX_MODEL_BYTES, read_text
from sigp.grid.circuit import Circuit
from sigp.grid.grid import SETTING_RANGES
from sigp.support.storage import PathLike, replacing

FORMAT, VERSION = "sigp circuit", 3
_CONTROL_TEXTS = ("setting", "element", "limit_ports", "quantity", "pt_phase", "ct_phase", "unmodelled")
_TEXTS = ("name", "node", "reference", "nodes", "terminals", "ports", *_CONTROL_TEXTS)
_UNBOUNDED = ("max_a", "up_to_pu", "v_max_pu")  # where null is infinity
_MAY_BE_EMPTY = ("outlets", "elements", "loads", "generators", "pv_systems", "active", "reactive", "terms")
_MARK = re.compile(rf'"format"\s*:\s*"{FORMAT}"')


def is_circuit_file(path: Path) -> bool:
    """Whether a .json file is ours, and not pandapower's. One that is cut short still tells."""
    return _MARK.search(read_text(path)) is not None


def read_circuit_file(path: Path) -> Circuit:
    """Read what `write_circuit_file` wrote, in this version or an earlier one."""
    try:
        content = json.loads(read_text(path), parse_constant=_refuse_constant)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: the circuit file is cut short or damaged ({error}).") from error
    version = content.get("version") if isinstance(content, dict) else None
    if not isinstance(version, int | float) or version < 1:
        raise InputError(f"{path}: the circuit file is damaged: it has no version number.")
    if version > VERSION:
        raise InputError(
            f"{path}: format version {version} is newer than this sigp, which reads up to {VERSION}. Upgrade sigp."
        )
    if not isinstance(content.get("circuit"), dict):
        raise InputError(f'{path}: the circuit file is damaged: it has no "circuit".')
    if place := _first_mistyped(content["circuit"], ""):
        raise InputError(f"{path}: the circuit file is damaged: circuit{place} holds the wrong kind of value.")
    circuit = Circuit.from_description(content["circuit"], str(path))
    if unsound := _unsound(circuit):
        raise InputError(f"{path}: the circuit file is damaged at {name_some(unsound)}.")
    return circuit


def write_circuit_file(circuit: Circuit, path: PathLike) -> None:
    """Write a .json file, or to standard output if the path is "-"."""
    content = {"format": FORMAT, "version": VERSION, "circuit": circuit.describe()}
    text = json.dumps(content, allow_nan=False, separators=(",", ":")) + "\n"
    if str(path) == "-":
        sys.stdout.write(text)
        return
    if Path(path).suffix.lower() != ".json":
        raise InputError(f"{path}: a circuit is written as JSON, and no table can hold it. End the name in .json.")
    if len(text) > MAX_MODEL_BYTES:
        raise InputError(f"{path}: it would be over the limit of {MAX_MODEL_BYTES // 10**6} MB for a network model.")
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _first_mistyped(value: dict[str, Any] | list[Any], field: str) -> str:
    """The path to text that stands for a number, or the reverse; empty if there is none."""
    for key, it in value.items() if isinstance(value, dict) else enumerate(value):
        inner = key if isinstance(key, str) else field
        if isinstance(it, dict | list) and (it or inner in _MAY_BE_EMPTY):
            if below := _first_mistyped(it, inner):
                return f"[{key!r}]{below}"
        elif not isinstance(it, str if inner in _TEXTS else int | float) and not (it is None and inner in _UNBOUNDED):
            return f"[{key!r}]"
    return ""


def _unsound(circuit: Circuit) -> list[str]:
    """What no reader of another format can get wrong, and `Circuit` does not check."""
    found = [it.name for it in circuit.outlets if not it.base_volts > 0]
    for element in circuit.elements:
        matrices = [element.admittance, *(element.setting.terms.values() if element.setting else ())]
        unknown = element.setting and element.setting.name.partition(":")[0] not in SETTING_RANGES
        if unknown or any(it.shape != (len(element.nodes),) * 2 for it in matrices):
            found.append(element.name)
    return found


def _refuse_constant(word: str) -> NoReturn:
    raise ValueError(f"{word} is not a number")
