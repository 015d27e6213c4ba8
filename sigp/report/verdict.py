"""The banner: whether the curves or the controller can be used, and what speaks against it."""

from typing import Any, Literal, NamedTuple

from sigp.report.lost_solar import losses
from sigp.report.wording import amount, percent

Grade = Literal["good", "fair", "bad"]

COMPARED = ("curves", "fixed_curves", "ieee1547", "late", "no_control", "controller")  # where curves are judged

EXTRA = {"import": "extra import", "losses": "extra loss"}  # what lies above the optimum, by the objective
_SPEND = {"import": "import", "losses": "lose"}


class Verdict(NamedTuple):
    grade: Grade
    headline: str
    detail: str = ""


def verdict(metrics: dict[str, Any]) -> Verdict:
    """Of any curves, and otherwise of the controller.

    No result is good while a warning stands: conditions in the wrong units meet every limit.
    """
    found = _of_curves(metrics) if "curves" in metrics["strategies"] else of_controller(metrics)
    if found.grade == "bad" or not metrics["warnings"]:
        return found
    return Verdict("fair", "Check the warnings before you rely on this report.", f"{found.headline} {found.detail}")


def when_late(metrics: dict[str, Any]) -> str:
    """What the delay does to the controller's setpoints."""
    late, whose = metrics["strategies"]["late"], " needlessly" * bool(metrics["infeasible_instants"])
    broke = f"break a limit{whose} at {percent(late['violating_percent'])} of the instants"
    more = f"{amount(abs(late['extra_import_kwh']))} kWh {'more' if late['extra_import_kwh'] >= 0 else 'less'}"
    delay = "one row" if metrics["delay_minutes"] is None else f"{amount(metrics['delay_minutes'])} min"
    spend = _SPEND[metrics["minimize"]]
    which = "the setpoints for fully known loads" if metrics["risk"] else "the same setpoints"
    return (
        f"The controller's figures take each setpoint to act at its own instant. Applied {delay} late, {which} "
        f"{broke if late['violating_percent'] else f'break no limit{whose}'}, and {spend} {more} than the optimum."
    )


def beside_no_control(metrics: dict[str, Any], name: str) -> str:
    """What the "controller" or the "curves" change in all; nothing unless the taps answer them."""
    if name not in metrics["strategies"] or (metrics["regulators"] == "fixed" and not metrics["plant"]):
        return ""
    ours, idle = metrics["strategies"][name], metrics["strategies"]["no_control"]
    imports, losses = (
        f"{amount(abs(ours[it] - idle[it]))} kWh {'more' if ours[it] > idle[it] else 'less'}"
        for it in ("import_kwh", "loss_kwh")
    )
    moves = "".join(
        f" {device} move {ours[key]:,} step{'s' * (ours[key] != 1)}, against {idle[key]:,}."
        for device, key in (("Taps", "tap_moves"), ("Capacitors", "capacitor_moves"))
        if ours[key] or idle[key]
    )
    return f"With the {name}, the feeder imports {imports} than without control, and loses {losses}.{moves}"


def _of_curves(metrics: dict[str, Any]) -> Verdict:
    """What is broken with all inverters off is not their fault. Breaking it further is."""
    ours, risk = metrics["strategies"]["curves"], 100 * metrics["curves_risk"]
    over, hunting, unsolved = ours["over_by_solar_percent"], ours["hunting_percent"], ours["minutes_over"]["no_flow"]
    anyway = ours["over_limit_percent"] - over
    instants = f"{metrics['instants']:,} instant{'s' * (metrics['instants'] != 1)}"
    curves = "The renewed curves" if metrics["renewal"] else "The curves"
    if over:
        headline = f"{curves} break a limit at {percent(over)} of {instants}, where the risk allows {percent(risk)}."
    else:
        headline = f"{curves} {'do no harm' if anyway else 'meet every limit'} through {instants}."
    headline += f" Real inverters would hunt at {percent(hunting)} of them." * bool(hunting)
    headline += " At some, the feeder has no power flow." * bool(unsolved)
    details = [
        f"At {'another ' * bool(over)}{percent(anyway)} of them, a limit is broken anyway." * bool(anyway),
        _cost(ours, metrics["minimize"]),
        _worst_hit(metrics),
        "No inverter hunts." * (not hunting),
        _of_fixed(metrics["strategies"].get("fixed_curves"), metrics["minimize"]),
        _of_defaults(metrics["strategies"].get("ieee1547")),
    ]
    grade: Grade = "bad" if over > 2 * risk or hunting or unsolved else "fair" if over > risk or anyway else "good"
    return Verdict(grade, headline, " ".join(filter(None, details)))


def _of_fixed(figures: dict[str, Any] | None, minimize: str) -> str:
    if figures is None:
        return ""
    over, extra = percent(figures["over_by_solar_percent"]), figures["extra_import_percent"]
    cost = "" if extra is None else f", and the {EXTRA[minimize]} is {percent(extra)} of the losses"
    return f"Under the fixed curves, solar breaks a limit at {over} of the instants{cost}."


def _of_defaults(figures: dict[str, Any] | None) -> str:
    if figures is None:
        return ""
    over, worst = (percent(figures[it]) for it in ("over_by_solar_percent", "worst_curtailment_percent"))
    return (
        f"Under IEEE 1547's defaults, solar breaks a limit at {over} of the instants, and the worst hit loses {worst}."
    )


def _cost(figures: dict[str, Any], minimize: str) -> str:
    shares = {"its losses": figures["extra_import_percent"], "the solar": figures["extra_import_percent_of_solar"]}
    known = " and ".join(f"{percent(abs(it))} of {whole}" for whole, it in shares.items() if it is not None)
    more = "more" if figures["extra_import_kwh"] >= 0 else "less"
    return known and f"They {_SPEND[minimize]} {more} than the optimum by {known}."


def _worst_hit(metrics: dict[str, Any]) -> str:
    worst = max(losses(metrics, "curves"), key=lambda it: it.percent)
    if not round(worst.percent, 3):
        return "No inverter is curtailed."
    return f'The worst-hit inverter, "{worst.inverter}", loses {percent(worst.percent)} of its solar.'


def of_controller(metrics: dict[str, Any]) -> Verdict:
    """A limit that cannot be met is not the controller's fault. Breaking it further is."""
    instants, statuses, controller = metrics["instants"], metrics["statuses"], metrics["strategies"]["controller"]
    infeasible = statuses.get("infeasible", metrics["infeasible_instants"])
    harmed = 100 * controller["harmful_instants"] / instants
    over = max(controller["violating_percent"] or 0.0, harmed * metrics["curtailment"])
    broke = f"broke a limit{' needlessly' * bool(infeasible)} at {percent(over)} of the instants"
    cause = "were found that meet" if metrics["phases"] else "can meet"
    hopeless = f"At {infeasible:,} of {instants:,} instants no setpoints {cause} the limits." if infeasible else ""
    collapsed = controller["minutes_over"]["no_flow"]
    if collapsed and not over:
        return Verdict("bad", "At some instants the feeder has no power flow.", hopeless)
    if harmed and infeasible and not over and not metrics["curtailment"]:
        found = f"Reactive power alone is not enough: solar breaks a limit at {percent(harmed)} of the instants."
        return Verdict("bad", found, hopeless)
    if metrics["risk"]:
        risk, count = 100 * metrics["risk"], len(metrics["sensors"])
        found = (
            f"From {count} sensor{'s' * (count != 1)}, the controller {broke}, where the risk allows {percent(risk)}."
        )
        doubtful = over > risk or statuses["at_risk"] or infeasible
        return Verdict("bad" if over > 2 * risk else "fair" if doubtful else "good", found, hopeless)
    if over:
        return Verdict("bad", f"Do not use the controller: it {broke}.", hopeless)
    if infeasible or controller["minutes_over"]["any"]:
        return Verdict("fair", "The controller did no harm, but some limits are broken anyway.", hopeless)
    return Verdict("good", f"The controller met every limit at all {instants:,} instants.")
