"""A run as plain data, and that data as Markdown tables."""

import importlib.metadata
import platform
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from .runner import Outcome
from .spec import rate
from .tools import cores

_PACKAGES = (
    "jaxest jax diffrax equinox numpy scipy amici pypesto fides casadi lmfit optimistix pypolsys"
)


def describe_machine() -> dict:
    versions = {"Python": platform.python_version()}
    for name in _PACKAGES.split():
        found = next(iter(importlib.metadata.distributions(name=name)), None)
        if found is not None:
            versions[name] = found.version
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    processor = model[1] if model else platform.processor() or platform.machine()
    return {"hardware": f"{processor}, {cores()} cores, {platform.system()}", "versions": versions}


def describe_outcome(outcome: Outcome, *, quick: bool) -> dict:
    comparison = outcome.comparison
    return {
        "name": comparison.name,
        "title": comparison.title,
        "unit": comparison.unit,
        "one_core": comparison.one_core,
        "quick": quick,
        "contenders": {n: {**asdict(m), "rate": rate(m)} for n, m in outcome.measurements.items()},
        "unavailable": outcome.unavailable,
        "crashed": outcome.crashed,
        "ratios": [{**asdict(ratio), "met": ratio.met} for ratio in outcome.ratios],
    }


def machine_line(run: dict) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
    return f"{run['hardware']}. {versions}."


def contender_table(comparison: dict) -> str:
    rows = [
        [
            name,
            f"{m['count']:,} × {m['runs']}",
            duration(m["warm_seconds"] / m["count"]),
            figure(m["rate"]),
            duration(m["cold_seconds"]),
            f"{m['peak_bytes'] / 1e6:,.0f} MB",
            ("" if m["verdict"]["right"] else "WRONG: ") + (m["verdict"]["note"] or "checked"),
        ]
        for name, m in comparison["contenders"].items()
    ]
    rows += [[name, *"-----", why] for name, why in comparison["unavailable"].items()]
    rows += [[name, *"-----", f"CRASHED: {why}"] for name, why in comparison["crashed"].items()]
    per_second = f"{comparison['unit']}/s"
    header = ["", "Count × runs", "Warm, each", per_second, "Cold", "Peak memory", "Answer"]
    remarks = " (one core)" * comparison["one_core"] + " (quick size)" * comparison["quick"]
    return f"{comparison['name']}: {comparison['title']}{remarks}\n\n{table(header, rows)}"


def ratio_table(comparisons: Sequence[dict]) -> str:
    rows = [
        [comparison["name"], ratio["label"], times(ratio["target"]), result(ratio), ratio["note"]]
        for comparison in comparisons
        for ratio in comparison["ratios"]
    ]
    return table(["Workload", "Ratio", "Target", "Measured", "Note"], rows)


def result(ratio: dict) -> str:
    return times(ratio["value"]) + (" (missed)" if ratio["met"] is False else "")


def times(value: float | None) -> str:
    return "-" if value is None else f"{figure(value)}×"


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def duration(seconds: float) -> str:
    for size, unit in ((1, "s"), (1e-3, "ms")):
        if seconds >= size:
            return f"{figure(seconds / size)} {unit}"
    return f"{figure(seconds * 1e6)} µs"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(3, *map(len, column)) for column in zip(header, *rows)]
    lines = [header, ["-" * width for width in widths], *rows]
    return "\n".join(
        "| " + " | ".join(cell.ljust(width) for cell, width in zip(line, widths)) + " |"
        for line in lines
    )
