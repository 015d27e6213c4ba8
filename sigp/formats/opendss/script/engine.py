"""Running a script in an OpenDSS engine of its own, solving it, and asking about its elements."""

import json
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from sigp.errors import InputError, import_extra

Engine: TypeAlias = Any

CONTROLS_OFF, CONTROLS_STATIC = -1, 0
TOLERANCES = (1e-10, 1e-9, 1e-8, 1e-7, 1e-6)  # rounding in a stiff circuit can keep the engine from the first
_LEAST_OHMS = 1e-9  # per kV squared; 100 MVA then drop 1e-7 pu
_WHOLE_MATRIX = 2
_TOO_MANY_CONTROL_ITERATIONS = "Max Control Iterations"


@contextmanager
def run_script(path: Path) -> Iterator[Engine]:
    """An engine that has run the script: no window or shell opens, and reports go to a scratch folder."""
    library = import_extra("opendssdirect", "grids")
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    if '"' in str(path.resolve()) or "\n" in str(path.resolve()):
        raise InputError(f"{path}: OpenDSS cannot open a path with a quote or a line break in it.")
    switches = [getattr(library.Basic, f"Allow{name}") for name in ("ChangeDir", "Editor", "DOScmd", "Forms")]
    before = [switch() for switch in switches]  # these are shared by all engines in the process
    try:
        for switch in switches:
            switch(False)
        dss = library.NewContext()
        with tempfile.TemporaryDirectory() as scratch:
            dss.Basic.DataPath(scratch)
            try:
                dss.Text.Command(f'redirect "{path.resolve()}"')
            except library.DSSException as error:
                if _TOO_MANY_CONTROL_ITERATIONS not in str(error):  # `take_snapshots` allows more
                    raise
            yield dss
    except (library.DSSException, UnicodeError) as error:
        raise InputError(f"{path}: OpenDSS says: {' '.join(str(error).split())}") from error
    finally:
        for switch, value in zip(switches, before, strict=True):
            switch(value)


def take_snapshots(dss: Engine) -> None:
    """Have the engine solve one instant at a time. Controls that are on settle at once."""
    control_mode = dss.Solution.ControlMode()
    dss.Text.Command("set mode=snapshot loadmodel=powerflow maxiterations=200 maxcontroliter=200")
    dss.Solution.ControlMode(CONTROLS_OFF if control_mode == CONTROLS_OFF else CONTROLS_STATIC)


def converge(dss: Engine, tolerances: Sequence[float] = TOLERANCES) -> bool:
    """Solve to the tightest tolerance that the engine reaches. Controls that hunt stay where they stopped."""
    for tolerance in tolerances:
        dss.Solution.Convergence(tolerance)
        try:
            dss.Text.Command("solve")  # unlike the interface, a command goes on after an error
        except dss.DSSException as error:
            if _TOO_MANY_CONTROL_ITERATIONS not in str(error):
                raise
            with frozen_controls(dss):
                return converge(dss, tolerances)
        if dss.Solution.Converged() and 0 < abs(node_volts(dss)).max() < np.inf:  # a singular matrix gives zeros
            return True
    return False


def restart(dss: Engine) -> None:
    """Forget a solution that has diverged, and iterate on a matrix that holds the present loads."""
    dss.Text.Command("batchedit load..* class=1")  # any edit renews a load's matrix, and its class plays no part
    rebuild(dss)
    dss.YMatrix.SolutionInitialized(False)


def solve_script(dss: Engine, path: Path) -> list[str]:
    """Solve the script's own instant. Returns the names of the jumpers that were given more impedance."""
    take_snapshots(dss)
    jumpers = _soften_jumpers(dss)
    hertz = dss.Solution.Frequency()
    for source in parts(dss, "vsource"):
        if (own := source.number("frequency")) != hertz:
            raise InputError(
                f'{path}: "{source.name}" is at {own:g} Hz and the circuit at {hertz:g} Hz, so the source gives 0 V. '
                f"Put `Set DefaultBaseFrequency={hertz:g}` before `New Circuit`, and give the source no other."
            )
    if not converge(dss):
        raise InputError(
            f'{path}: OpenDSS\'s own power flow does not converge, least of all at "{_restless_node(dss)}". '
            "Check the kW and kV of the devices there and the impedance that feeds them, or try `Set LoadMult=0.5`."
        )
    return jumpers


def _soften_jumpers(dss: Engine) -> list[str]:
    """Added to a jumper's admittance, its neighbours' lose their digits, in the engine as in sigp."""
    dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
    jumpers = []
    for part in parts(dss, "line", "reactor"):
        siemens = abs(as_complex(part.active.YPrim())).max()
        dss.Circuit.SetActiveBus(dss.CktElement.BusNames()[0])
        if not 2 < (factor := siemens * _LEAST_OHMS * 3 * dss.Bus.kVBase() ** 2) < np.inf:
            continue
        if part.kind == "line":
            dss.Lines.Name(part.own_name)
            for matrix in (dss.Lines.RMatrix, dss.Lines.XMatrix):  # an `Edit` would drop its code, and so its rating
                if (wanted := factor * np.array(matrix())).any():
                    matrix(wanted)  # the engine takes it in other units than it gives it in
                    matrix(wanted * abs(wanted).max() / abs(np.array(matrix())).max())
        elif {"r", "x", "z"} & set(part.stated()):
            part.edit(f"r={factor * part.number('r')} x={factor * part.number('x')}")
        else:
            continue
        jumpers.append(part.name)
    if jumpers:
        restart(dss)
    return jumpers


def _restless_node(dss: Engine) -> str:
    """The one that a further iteration moves most."""
    before = np.array(dss.Circuit.AllBusMagPu())
    dss.Text.Command("set controlmode=off miniterations=1 maxiterations=1")
    dss.Text.Command("solve")
    return dss.Circuit.AllNodeNames()[int(abs(dss.Circuit.AllBusMagPu() - before).argmax())]


@contextmanager
def frozen_controls(dss: Engine) -> Iterator[None]:
    """Taps and switches stay where they are."""
    before = dss.Solution.ControlMode()
    dss.Solution.ControlMode(CONTROLS_OFF)
    try:
        yield
    finally:
        dss.Solution.ControlMode(before)


def rebuild(dss: Engine) -> None:
    """Bring the admittance matrices of edited elements up to date."""
    dss.Solution.BuildYMatrix(_WHOLE_MATRIX, False)


def as_complex(pairs: Any) -> np.ndarray:
    """From real and imaginary parts in turn."""
    return np.array(pairs, dtype=float).view(complex)


def node_volts(dss: Engine) -> np.ndarray:
    """To ground, in the order of `AllNodeNames`."""
    return as_complex(dss.Circuit.AllBusVolts())


def volts_by_node(dss: Engine) -> dict[str, complex]:
    return dict(zip(dss.Circuit.AllNodeNames(), node_volts(dss).tolist(), strict=True))


def option(dss: Engine, name: str) -> str:
    """What `Set` has made of an option."""
    dss.Text.Command(f"get {name}")
    return dss.Text.Result().strip().lower()


class Part:
    """One of the script's elements. The engine answers for one at a time, so each question makes it the active one.

    Attributes:
        name: With its kind, in lower case: "line.l1".
        kind: "line".
        own_name: "l1".
    """

    def __init__(self, dss: Engine, name: str) -> None:
        self.dss, self.name = dss, name.lower()
        self.kind, _, self.own_name = self.name.partition(".")

    @property
    def active(self) -> Any:
        """The engine's interface to it."""
        self.dss.Circuit.SetActiveElement(self.name)
        return self.dss.CktElement

    def text(self, name: str) -> str:
        """A property, in lower case."""
        self.dss.Text.Command(f"? {self.name}.{name}")
        return self.dss.Text.Result().strip().lower()

    def number(self, name: str) -> float:
        """A property that is one number."""
        return float(self.text(name))

    def numbers(self, name: str) -> list[float]:
        """A property that is an array."""
        return [float(it) for it in self.text(name).strip("[]()").replace(",", " ").split()]

    def flag(self, name: str) -> bool:
        """A property that is yes or no."""
        return self.text(name) in ("yes", "true")

    def stated(self) -> list[str]:
        """The properties that were given a value, in lower case and in the order in which they got it."""
        self.dss.Basic.SetActiveClass(self.kind)
        self.dss.ActiveClass.Name(self.own_name)
        return [name.lower() for name in json.loads(self.dss.Element.ToJSON())]

    def edit(self, assignments: str) -> None:
        """As the script's `Edit` would."""
        self.dss.Text.Command(f"edit {self.name} {assignments}")

    def terminals(self) -> tuple[tuple[str, ...], ...]:
        """The node of each conductor, terminal by terminal."""
        element = self.active
        buses, numbers, size = element.BusNames(), element.NodeOrder(), element.NumConductors()
        terminals = tuple(
            tuple(f"{bus.partition('.')[0].lower()}.{it}" for it in numbers[n * size : (n + 1) * size])
            for n, bus in enumerate(buses)
        )
        if self.kind != "autotrans":
            return terminals
        high, phases = terminals[0], element.NumPhases()
        return (*high[:phases], *(f"{buses[0].partition('.')[0].lower()}.0" for _ in high[phases:])), *terminals[1:]

    def admittance(self) -> np.ndarray:
        """Its primitive admittance matrix, in siemens."""
        entries = as_complex(self.active.YPrim())
        matrix = entries.reshape(round(len(entries) ** 0.5), -1).T.copy()
        if self.kind == "autotrans":
            # The first terminal's last conductors end the series winding, and are really the second one's phases.
            phases = self.active.NumPhases()
            for side in (matrix, matrix.T):
                side[2 * phases : 3 * phases] += side[phases : 2 * phases]
                side[phases : 2 * phases] = 0
        return matrix

    def drawn_kva(self) -> complex:
        return complex(as_complex(self.active.Powers()).sum())

    def open_phases(self) -> list[bool]:
        """For each phase, whether it is open at any terminal."""
        element = self.active
        ends = range(1, element.NumTerminals() + 1)
        return [any(element.IsOpen(end, n + 1) for end in ends) for n in range(element.NumPhases())]


def source_emf(source: Part) -> np.ndarray:
    """Behind each conductor of both terminals: the voltage across it, and the drop in its impedance."""
    volts, amperes = as_complex(source.active.Voltages()), as_complex(source.active.Currents())
    size = len(volts) // 2
    drop = np.linalg.lstsq(source.admittance()[:size, :size], amperes[:size], rcond=1e-15)[0]
    return np.r_[volts[:size] - volts[size:] - drop, np.zeros(size)]


def parts(dss: Engine, *kinds: str) -> list[Part]:
    """The enabled elements of these kinds, in the script's order."""
    found = (Part(dss, name) for name in dss.Circuit.AllElementNames())
    return [it for it in found if it.kind in kinds and it.active.Enabled()]
