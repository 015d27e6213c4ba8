"""What a script states and a circuit does not hold, so that nothing is lost in silence."""

from collections.abc import Collection
from pathlib import Path

from sigp.errors import InputError, name_some, naming
from sigp.formats.feeders.remarks import Remarks
from sigp.formats.opendss.script.bases import review_bases
from sigp.formats.opendss.script.devices import cut_off_kw, loses_kvar_at_low_power
from sigp.formats.opendss.script.engine import Engine, Part, option, solve_script
from sigp.formats.opendss.script.generators import take_over_all

BRANCHES = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault", "gictransformer")
INVERTER_CONTROLS = ("invcontrol", "expcontrol")
MULTIPHASE = 0
USE_PHASES = "Read it with --phases (in Python, phases=True)."

_READ = (*BRANCHES, "vsource", "load", "generator", "storage", "pvsystem", "monitor", "energymeter", "sensor")
FROZEN = {
    "controls whose taps and capacitor states are conditions, by default as solved": ("regcontrol", "capcontrol"),
    "inverter controls, whose place sigp's setpoints take": INVERTER_CONTROLS,
    "switch controls and protection, frozen as solved": ("swtcontrol", "relay", "recloser", "fuse"),
    "dispatchers, frozen as solved": ("storagecontroller", "gendispatcher", "espvlcontrol"),
}
_FROZEN_IF_BALANCED = dict.fromkeys(
    ("regcontrol", "capcontrol"), "controls frozen as solved, with their taps and states"
)
_SHAPES = ("daily", "yearly", "duty")
_UNUSED: dict[
    str, dict[str, tuple[str, ...]]
] = {  # by kind: what is assumed, where the script gives any of these properties
    "vsource": {"sources whose shape counts only through source_pu in the conditions": _SHAPES},
    "generator": {"generators whose shape counts only through gen_kw in the conditions": _SHAPES},
    "storage": {"batteries whose shape counts only through gen_kw in the conditions": _SHAPES},
    "load": {
        "loads whose CVR curve is left out, as in any snapshot": ("cvrcurve",),
        "loads whose emergency voltage limit is left out": ("vminemerg",),
    },
    "pvsystem": {
        "PV systems whose pv_kw is taken as AC power, after their efficiency and temperature curves": (
            "effcurve",
            "p-tcurve",
        )
    },
    "energymeter": {"meters whose kVA limits are left out": ("kvanormal", "kvaemerg")},
}


def review_and_solve(
    dss: Engine, path: Path, remarks: Remarks, *, generators_as_inverters: bool, balanced: bool = False
) -> None:
    """Solve the script's own instant, and refuse or remark on all that the import does not take as it is."""
    replaced = take_over_all(dss) if generators_as_inverters else []
    remarks.add("generators taken as inverters", *replaced)
    with naming(path):
        _review_options(dss, remarks)
        _review_elements(dss, remarks, replaced, balanced)
    remarks.add(
        "jumpers whose impedance is raised to 1e-9 ohm per kV squared, to keep digits", *solve_script(dss, path)
    )
    with naming(path):
        review_bases(dss, remarks)


def _review_options(dss: Engine, remarks: Remarks) -> None:
    """The script's `Set` commands, before any is changed."""
    if dss.Settings.CktModel() != MULTIPHASE:
        raise InputError("it is a positive-sequence model (CktModel=Positive). Read it without --phases.")
    words, numbers = {"mode": "snap", "loadmodel": "powerflow"}, {"emergvminpu": 0.9, "emergvmaxpu": 1.08}
    changed = [f"{name}={word}" for name, usual in words.items() if (word := option(dss, name)) != usual]
    changed += [f"{name}={it}" for name, usual in numbers.items() if (it := float(option(dss, name))) != usual]
    remarks.add("options left out, as the circuit is one power flow within normal limits", *changed)


def _review_elements(dss: Engine, remarks: Remarks, replaced: Collection[str], balanced: bool) -> None:
    """Refuse the kinds that sigp has no model of, and remark on what it leaves out of the others.

    The `balanced` equivalent refuses nothing here, as it holds any device at its solved power.
    """
    frozen, unknown = {kind: what for what, kinds in FROZEN.items() for kind in kinds}, []
    frozen |= _FROZEN_IF_BALANCED if balanced else {}
    for part in (Part(dss, name) for name in dss.Circuit.AllElementNames() if name.lower() not in replaced):
        if not part.active.Enabled():
            remarks.add("disabled elements, left out", part.name)
        elif part.kind in frozen:
            remarks.add(frozen[part.kind], part.name)
        elif part.kind == "fault":
            remarks.add("faults, which stay on the network at every instant", part.name)
        elif part.kind not in _READ:
            unknown.append(part.name)
        elif part.kind in _UNUSED:
            _review_properties(part, remarks, balanced)
    if balanced:
        remarks.add("elements that sigp has no model of", *unknown)
    elif unknown:
        raise InputError(f"sigp has no model of {name_some(unknown)}. Disable it, or write it as a load or generator.")


def _review_properties(part: Part, remarks: Remarks, balanced: bool) -> None:
    stated = set(part.stated())
    for what, names in _UNUSED[part.kind].items():
        if any(part.text(name) not in ("", "0") for name in stated.intersection(names)):
            remarks.add(what, part.name)
    if balanced:
        if part.kind in ("load", "pvsystem") and any(part.text(name) for name in stated.intersection(_SHAPES)):
            remarks.add("loads and PV systems whose shapes a balanced equivalent leaves out", part.name)
    elif part.kind == "load" and "rneut" in stated:
        _review_neutral(part, remarks)
    elif part.kind in ("generator", "storage", "pvsystem"):
        _refuse_unmodelled(part)
        if part.kind != "pvsystem":
            remarks.add("generators and batteries, held at their solved power unless conditions give it", part.name)
    if part.kind == "pvsystem":
        _review_low_power(part, remarks)


def _review_low_power(system: Part, remarks: Remarks) -> None:
    if cut_off_kw(system):
        remarks.add("PV systems whose pv_kw must be 0 when %cutin or %cutout has them off", system.name)
    if loses_kvar_at_low_power(system):
        remarks.add_warning(
            "PV systems held at 0 kvar, as OpenDSS gives them no reactive power in low sun or when far curtailed",
            system.name,
            advice="To use their reactive power, set %PminNoVars=0, and with %PminkvarMax also %CutIn=0 %CutOut=0.",
        )
    elif cut_off_kw(system) and system.flag("varfollowinverter"):
        remarks.add("PV systems that get no reactive power at night, as they have VarFollowInverter", system.name)


def _review_neutral(load: Part, remarks: Remarks) -> None:
    """The engine puts a load's Rneut in its matrix, and each iteration takes some of it out again."""
    star_point = load.text("bus1").split(".")[1 + load.active.NumPhases() :]
    if load.text("conn") == "delta" or star_point in ([], ["0"]) or load.number("rneut") < 0:
        return
    if load.number("rneut") == load.number("xneut") == 0:
        raise InputError(f'"{load.name}" has Rneut=0, which OpenDSS does not hold. Put its neutral on node 0 instead.')
    what = "loads whose Rneut and Xneut have no effect, as in OpenDSS's converged flow"
    remarks.add_warning(what, load.name, advice="Earth them by a Reactor.")


def _refuse_unmodelled(part: Part) -> None:
    model, is_generator = part.number("model"), part.kind == "generator"
    causes = {
        "holds its voltage (model=3). Give it model=1 and its kvar": is_generator and model == 3,
        "has a user-written model. Give it model=1": model == (6 if is_generator else 3),
        "forms the grid (ControlMode=GFM). Make it GFL": not is_generator and part.text("controlmode") == "gfm",
        "balances its currents, where sigp shares the power equally. Set Balanced=no": (
            part.active.NumPhases() == 3 and part.flag("balanced") and (not is_generator or model == 7)
        ),
    }
    for cause, applies in causes.items():
        if applies:
            raise InputError(f'sigp cannot model "{part.name}", which {cause}, or disable it.')
