"""The banner: whether the controller can be used, and what speaks against it."""

from typing import Any, Literal, NamedTuple

from sigp.report.wording import percent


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
