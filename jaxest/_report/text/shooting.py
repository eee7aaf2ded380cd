"""The report of continuous and multiple shooting, which a fit's report appends."""

from ..._fit.shooting.result import ShootingDetails
from .document import Report, Table, report_of


@report_of(ShootingDetails)
def describe(details: ShootingDetails) -> Report:
    facts = {"estimates from": details.finished_by}
    if details.spline_distance is not None:
        facts["splines"] = (
            f"{details.knots:,} knots, {details.points:,} points, last weight {details.weight:.4g}"
        )
        state, distance = max(details.spline_distance.items(), key=lambda item: item[1])
        solution = "solutions over short segments" if details.restarted else "a true solution"
        facts[f"splines from {solution}"] = (
            f"{100 * distance:.2g}% of the spread of {state}, the furthest state"
            if distance < float("inf")
            else "there is none: it fails before the last time"
        )
    if details.segments is not None:
        facts["segments"] = (
            f"{details.segments:,}, with jumps up to {details.largest_jump:.1g} of a state's spread"
        )
    facts["growth of a change in the initial state"] = f"{details.growth:.2g} times"
    yield Table.of_facts(facts, "Shooting")
