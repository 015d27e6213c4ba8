"""Taps and capacitor states: reading and moving them in the engine, and how they change an admittance matrix."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sigp.formats.feeders.remarks import Remarks
from sigp.formats.opendss.script.engine import Engine, Part, parts, rebuild
from sigp.grid.elements import Element, Setting

_FEW_TRANSFORMERS = 32  # with more, most serve homes, and a column for each would swamp the conditions
_ROUNDING = 1e-11  # of a matrix's largest entry


class Tap:
    """One winding's tap, in per unit."""

    powers = (0, -1, -2)
    trials = (0.5, 1.0, 2.0)  # powers of two, which add no rounding

    def __init__(self, part: Part, winding: int) -> None:
        self.part, self.name, self._winding = part, f"tap:{part.own_name}", winding

    def get(self) -> float:
        """Where it stands."""
        return self.part.numbers("taps")[self._winding - 1]

    def set(self, value: float) -> None:
        """By a command, since the engine's interface would clip it to MinTap and MaxTap."""
        self.part.edit(f"wdg={self._winding} tap={float(value)!r}")

    def positions(self) -> np.ndarray:
        """From MinTap to MaxTap."""
        self.part.edit(f"wdg={self._winding}")
        low, high, steps = (self.part.number(it) for it in ("mintap", "maxtap", "numtaps"))
        return np.linspace(low, high, max(int(steps), 0) + 1).round(12)


class Bank:
    """The share of a capacitor that is switched on."""

    powers = (1,)
    trials = (1.0,)

    def __init__(self, part: Part) -> None:
        self.part, self.name = part, f"on:{part.own_name}"
        steps = np.array(part.numbers("cuf")) if part.number("numsteps") > 1 else np.ones(1)
        self._shares = steps / steps.sum() if steps.any() else np.full(len(steps), 1 / len(steps))

    def get(self) -> float:
        """Its steps in service. A control switches it off by opening its terminal."""
        return 0.0 if all(self.part.open_phases()) else round(float(self._shares @ self.part.numbers("states")), 12)

    def positions(self) -> np.ndarray:
        """With none of its steps on, with one, and so on."""
        return np.cumsum([0, *self._shares]).round(12)

    def set(self, value: float) -> None:
        """Switch on as many steps as come nearest to this share."""
        count = int(abs(self.positions() - value).argmin())
        self.part.edit(f"states={[int(n < count) for n in range(len(self._shares))]}")
        (self.part.active.Close if count else self.part.active.Open)(1, 0)


Adjustable = Tap | Bank


def tapped_windings(dss: Engine) -> dict[str, int]:
    """By its transformer's name, the winding that each regulator moves, be its control enabled or not."""
    controls = (Part(dss, it) for it in dss.Circuit.AllElementNames() if it.lower().startswith("regcontrol."))
    return {it.text("transformer").rpartition(".")[2]: int(it.number("tapwinding")) for it in controls}


def find_adjustables(dss: Engine, *, every_tap: bool = False) -> list[Adjustable]:
    """Each regulator's tap, winding 2's of the other transformers where they are few, and each capacitor."""
    transformers, regulated = parts(dss, "transformer", "autotrans"), tapped_windings(dss)
    items: dict[str, Adjustable] = {}
    for part in transformers:
        by_hand = (every_tap or len(transformers) <= _FEW_TRANSFORMERS) and part.active.NumTerminals() == 2
        if part.own_name in regulated or (by_hand and part.kind == "transformer"):
            items.setdefault(part.own_name, Tap(part, regulated.get(part.own_name, 2)))
    return [*items.values(), *map(Bank, parts(dss, "capacitor"))]


def controlled_names(dss: Engine) -> set[str]:
    """The settings that an enabled control moves."""
    moves = {"regcontrol": ("tap", "transformer"), "capcontrol": ("on", "capacitor")}
    return {f"{moves[it.kind][0]}:{it.text(moves[it.kind][1]).rpartition('.')[2]}" for it in parts(dss, *moves)}


def with_settings(dss: Engine, elements: Sequence[Element], remarks: Remarks) -> tuple[Element, ...]:
    """Fit each adjustable's terms to the engine's matrices at trial values. This leaves them anywhere."""
    items, by_name = find_adjustables(dss), {it.name: it for it in elements}
    values, regulated = [item.get() for item in items], tapped_windings(dss)
    tried = [_matrices(dss, items, [it.trials[n % len(it.trials)] for it in items]) for n in range(len(Tap.trials))]
    proofs = [1.0375 if isinstance(it, Tap) else 0.0 for it in items]
    for item, value, proof, at_proof, *at_trials in zip(
        items, values, proofs, _matrices(dss, items, proofs), *tried, strict=True
    ):
        element, terms = by_name[item.part.name], _fit(item, at_trials)
        if _gives(terms, value, element.admittance) and _gives(terms, proof, at_proof):
            rest = terms.pop(0, np.zeros_like(element.admittance))
            under_load = isinstance(item, Bank) or item.part.own_name in regulated
            setting = Setting(
                item.name, value, terms, tuple(np.unique(item.positions()).tolist()) if under_load else ()
            )
            by_name[element.name] = replace(element, admittance=rest, setting=setting)
        else:
            remarks.add("taps and capacitors that conditions cannot set, frozen as solved", element.name)
    return tuple(by_name.values())


def _matrices(dss: Engine, items: Sequence[Adjustable], values: Sequence[float]) -> list[np.ndarray]:
    for item, value in zip(items, values, strict=True):
        item.set(value)
    rebuild(dss)
    return [item.part.admittance() for item in items]


def _fit(item: Adjustable, matrices: Sequence[np.ndarray]) -> dict[int, np.ndarray]:
    """The matrices Y_k of Y(x) = sum x^k Y_k."""
    known = np.array(matrices[: len(item.trials)])
    terms = np.tensordot(np.linalg.inv(np.power.outer(item.trials, item.powers)), known, 1)
    terms[abs(terms) < 1e-14 * abs(known).max(axis=0)] = 0
    return dict(zip(item.powers, terms, strict=True))


def _gives(terms: dict[int, np.ndarray], value: float, matrix: np.ndarray) -> bool:
    size = max(abs(it).max() for it in terms.values())
    open_conductor = 2e-12  # siemens, which the engine leaves on the diagonal
    return abs(sum(value**k * it for k, it in terms.items()) - matrix).max() <= _ROUNDING * size + open_conductor
