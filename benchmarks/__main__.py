"""Run jaxest beside its peers, check the answers, and print the ratios against their targets."""

import argparse
import importlib
import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from .harness import BUILD, Comparison, report
from .harness.runner import compare


def discover(quick: bool) -> Iterator[tuple[str, Comparison]]:
    for path in sorted(Path(__file__).parent.glob("w[0-9]*_*.py")):
        module = f"{__package__}.{path.stem}"
        for comparison in importlib.import_module(module).comparisons(quick):
            yield module, comparison


def selects(word: str, comparison: Comparison) -> bool:
    """`w5` selects `w5-boehm`; an optional comparison takes more than its workload's number."""
    named = f"{comparison.name}-".lower().startswith(f"{word}-".lower())
    return named and ("-" in word or not comparison.optional)


def begins_with_any(name: str, words: Sequence[str]) -> bool:
    return name.lower().startswith(tuple(word.lower() for word in words))


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    version = "{}.{}".format(*sys.version_info)
    add = parser.add_argument
    add("workloads", nargs="*", help="such as w1 or w5-boehm (default: all but the optional)")
    add("--only", nargs="+", metavar="NAME", help="the contenders whose names begin so")
    add("--skip", nargs="+", metavar="NAME", default=[], help="all but these contenders")
    add("--quick", action="store_true", help="small sizes, to see that everything runs")
    add("--list", action="store_true", help="list the comparisons and their contenders")
    add("--json", type=Path, default=BUILD / f"results-{version}.json", help="where to save")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = make_parser()
    options = parser.parse_args(argv)
    known = list(discover(options.quick))
    if options.list:
        for _, each in known:
            names = ", ".join(contender.name for contender in each.contenders)
            print(f"{each.name}{' (optional)' * each.optional}: {each.title}\n    {names}")
        return 0
    for word in options.workloads:
        if not any(selects(word, each) for _, each in known):
            parser.error(f"no workload {word!r}; --list shows them")
    chosen = [
        (module, each)
        for module, each in known
        if any(selects(word, each) for word in options.workloads or [each.name.split("-")[0]])
    ]
    names = [contender.name for _, each in chosen for contender in each.contenders]
    for word in [*(options.only or []), *options.skip]:
        if not any(begins_with_any(name, [word]) for name in names):
            parser.error(f"no contender {word!r} in these workloads; --list shows them")
    return run(chosen, options)


def run(chosen: Sequence[tuple[str, Comparison]], options: argparse.Namespace) -> int:
    results, sound = {**report.describe_machine(), "comparisons": []}, True
    options.json.parent.mkdir(parents=True, exist_ok=True)
    for module, comparison in chosen:
        contenders = [
            each
            for each in comparison.contenders
            if begins_with_any(each.name, options.only or [""])
            and not begins_with_any(each.name, options.skip)
        ]
        if not contenders:
            continue
        outcome = compare(module, comparison, contenders, quick=options.quick)
        sound &= outcome.sound
        results["comparisons"].append(report.describe_outcome(outcome, quick=options.quick))
        options.json.write_text(json.dumps(results, indent=1, default=lambda x: x.item()))
        print(f"\n{report.contender_table(results['comparisons'][-1])}\n", flush=True)
    print(f"{report.ratio_table(results['comparisons'])}\n\n{report.machine_line(results)}")
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
