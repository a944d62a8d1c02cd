"""A Plan as text for a terminal."""

from proxy.planner.plan import Plan, Step

_PATTERN_WIDTH = 96


def describe(plan: Plan) -> str:
    lines = [f"{plan.outcome}: {plan.reason}"]
    if plan.written_calls is not None:
        lines.append(
            f"estimated calls: {plan.written_calls} as written, {plan.planned_calls} planned"
        )
    for group in plan.groups:
        steps = [step for step in plan.steps if step.group == group.number]
        basis = "statistics" if group.basis == "statistics" else plan.method
        lines += [
            "",
            f"{group.context} at line {group.line}, by {basis}",
            "  written order: " + " ".join(str(n) for n in range(1, len(steps) + 1)),
            "  planned order: " + " ".join(str(step.written_position) for step in steps),
        ]
        for step in steps:
            lines += ["", f"  {step.written_position}. {_one_line(step.text)}"]
            lines += [f"     {', '.join(_figures(step))}", f"     {step.reason}"]
    return "\n".join(lines) + "\n"


def _figures(step: Step) -> list[str]:
    figures = [f"line {step.line}"]
    if step.score is not None:
        figures.append(f"score {step.score:g}")
    if step.counts:
        at_least = "at least " if step.counts.capped else ""
        distinct = ", ".join(f"{count} ?{name}" for name, count in step.counts.distinct.items())
        figures.append(f"{at_least}{step.counts.rows} rows" + (distinct and f" ({distinct})"))
    if step.strategy:
        figures.append(step.strategy)
    if step.kind == "service" and step.planned_calls is not None:
        figures.append(f"calls {step.written_calls} -> {step.planned_calls}")
    return figures


def _one_line(text: str) -> str:
    # Control characters in a query must not reach the terminal.
    line = "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))
    return line if len(line) <= _PATTERN_WIDTH else line[: _PATTERN_WIDTH - 3] + "..."
