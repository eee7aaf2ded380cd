"""Turn saved runs, one for each Python version, into the tables and the plot of the manual."""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

from .harness import report
from .w9_published import is_published, published_table

Key = tuple[str, str]


def label(run: dict) -> str:
    python = ".".join(run["versions"]["Python"].split(".")[:2])
    return f"Python {python}, JAX {run['versions']['jax']}"


def merged(runs: Sequence[dict]) -> list[dict]:
    """Join the runs made with the same versions. A later comparison replaces one of its name."""
    joined: dict[str, dict] = {}
    for run in runs:
        earlier = joined.get(label(run), {"comparisons": []})["comparisons"]
        by_name = {each["name"]: each for each in [*earlier, *run["comparisons"]]}
        joined[label(run)] = {**run, "comparisons": [by_name[name] for name in sorted(by_name)]}
    return list(joined.values())


def ratios(runs: Sequence[dict]) -> dict[Key, dict[str, dict]]:
    """Each ratio, by workload and label, then by run."""
    found: dict[Key, dict[str, dict]] = {}
    for run in runs:
        for comparison in (each for each in run["comparisons"] if not is_published(each)):
            name = comparison["name"].capitalize() + " (quick size)" * comparison["quick"]
            for ratio in comparison["ratios"]:
                found.setdefault((name, ratio["label"]), {})[label(run)] = ratio
    return found


def target_of(by_run: dict[str, dict]) -> float | None:
    return next(iter(by_run.values()))["target"]


def markdown(runs: Sequence[dict], *, details: bool) -> str:
    labels = [label(run) for run in runs]
    rows = [
        [*key, report.times(target_of(by_run))]
        + [report.result(by_run[name]) if name in by_run else "-" for name in labels]
        for key, by_run in ratios(runs).items()
    ]
    parts = [report.table(["Workload", "jaxest against", "Target", *labels], rows)]
    for run in runs:
        parts.append(report.machine_line(run))
        if published := [each for each in run["comparisons"] if is_published(each)]:
            parts.append(published_table(published))
        if details:
            parts += map(report.contender_table, run["comparisons"])
    return "\n\n".join(parts)


def plot(runs: Sequence[dict], path: Path) -> None:
    from matplotlib.figure import Figure

    rows = {key: by_run for key, by_run in ratios(runs).items() if target_of(by_run) is not None}
    figure = Figure(figsize=(10, 1.4 + 0.32 * len(rows)), layout="constrained")
    axes = figure.subplots()
    axes.axvline(1, color="0.6", linewidth=0.8)
    targets = [target_of(by_run) for by_run in rows.values()]
    axes.plot(targets, range(len(rows)), "k|", markersize=16, markeredgewidth=2, label="Target")
    for index, run in enumerate(runs):
        values = [by_run.get(label(run), {}).get("value") for by_run in rows.values()]
        shift = 0.3 * (index - (len(runs) - 1) / 2)
        heights = [row + shift for row in range(len(rows))]
        axes.plot(values, heights, "osD^"[index % 4], markersize=5, label=label(run))
    axes.set_yticks(range(len(rows)), [": ".join(key) for key in rows])
    axes.set(xscale="log", ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlabel("Ratio (further right is better for jaxest)")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.grid(color="0.92")
    figure.legend(loc="outside upper center", ncols=1 + len(runs), frameon=False)
    figure.savefig(path, dpi=130)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.publish", description=__doc__)
    parser.add_argument("results", nargs="+", type=Path, help="JSON from `python -m benchmarks`")
    parser.add_argument("--plot", type=Path, help="where to save the plot of ratios and targets")
    parser.add_argument("--details", action="store_true", help="add each contender's figures")
    options = parser.parse_args(argv)
    runs = merged([json.loads(path.read_text()) for path in options.results])
    print(markdown(runs, details=options.details))
    if options.plot:
        plot(runs, options.plot)


if __name__ == "__main__":
    main()
