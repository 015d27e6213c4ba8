"""The banner: whether the controller can be used, and what speaks against it."""

from typing import Any, Literal, NamedTuple

from sigp.report.wording import amount, percent


class Verdict(NamedTuple):
    grade: Literal["good", "fair", "bad"]
    headline: str
    detail: str = ""


def verdict(metrics: dict[str, Any]) -> Verdict:
    """No result is good while a warning stands: conditions in the wrong units meet every limit."""
    found = _of_limits(metrics)
    if found.grade == "bad" or not metrics["warnings"]:
        return found
    return Verdict("fair", "Check the warnings before you rely on this report.", f"{found.headline} {found.detail}")


def in_practice(metrics: dict[str, Any]) -> list[str]:
    """What the delay does to the controller's setpoints, and what the curves do, which have none."""

    def result(name: str) -> str:
        it, whose = metrics["strategies"][name], " needlessly" * bool(metrics["infeasible_instants"])
        found = f"break a limit{whose} at {percent(it['violating_percent'])} of the instants"
        more = f"{amount(abs(it['extra_import_kwh']))} kWh {'more' if it['extra_import_kwh'] >= 0 else 'less'}"
        return f"{found if it['violating_percent'] else f'break no limit{whose}'}, and import {more} than the optimum."

    delay = "one row" if metrics["delay_minutes"] is None else f"{amount(metrics['delay_minutes'])} min"
    which = "the setpoints for fully known loads" if metrics["risk"] else "the same setpoints"
    late = f"The controller's figures take each setpoint to act at its own instant. Applied {delay} late, {which}"
    return [f"{late} {result('late')}", *[f"The curves {result(it)}" for it in {"curves"} & set(metrics["strategies"])]]


def _of_limits(metrics: dict[str, Any]) -> Verdict:
    """A limit that cannot be met is not the controller's fault. Breaking it further is."""
    instants, statuses, controller = metrics["instants"], metrics["statuses"], metrics["strategies"]["controller"]
    infeasible = statuses.get("infeasible", metrics["infeasible_instants"])
    over = max(controller["violating_percent"] or 0.0, 100 * controller["harmful_instants"] / instants)
    broke = f"broke a limit{' needlessly' * bool(infeasible)} at {percent(over)} of the instants"
    cause = "were found that meet" if metrics["phases"] else "can meet"
    hopeless = f"At {infeasible:,} of {instants:,} instants no setpoints {cause} the limits." if infeasible else ""
    collapsed = controller["minutes_over"]["no_flow"]
    if collapsed and not over:
        return Verdict("bad", "At some instants the feeder has no power flow.", hopeless)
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
