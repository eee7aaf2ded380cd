"""Launch each contender, check the answers, then take the ratios."""

import importlib.util
import os
import pickle
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import median

from .spec import Comparison, Contender, Measurement, Target, Unavailable, rate
from .worker import Record

_WORKER = "import sys; from benchmarks.harness.worker import main; main(*sys.argv[1:])"


class Crashed(Exception):
    """A contender's process ended without an answer."""


@dataclass(frozen=True)
class Ratio:
    """A target's result. `value` is None when a side is absent or wrong; `note` then says which."""

    label: str
    target: float | None
    value: float | None
    note: str

    @property
    def met(self) -> bool | None:
        return (
            None if self.value is None or self.target is None else bool(self.value >= self.target)
        )


@dataclass(frozen=True)
class Outcome:
    comparison: Comparison
    measurements: dict[str, Measurement]
    unavailable: dict[str, str]
    crashed: dict[str, str]
    ratios: list[Ratio]

    @property
    def sound(self) -> bool:
        return not self.crashed and all(m.verdict.right for m in self.measurements.values())


def compare(
    module: str, comparison: Comparison, contenders: Sequence[Contender], *, quick: bool
) -> Outcome:
    launched: dict[str, list[tuple[Record, float]]] = {}
    unavailable, crashed = {}, {}
    # Contenders take turns, so that a slow spell of the machine falls on all of them.
    for turn in range(max((each.launches for each in contenders), default=0)):
        for contender in contenders:
            name = contender.name
            if turn >= contender.launches or name in unavailable or name in crashed:
                continue
            print(f"{comparison.name}: {name}", file=sys.stderr, flush=True)
            try:
                found = _time(module, comparison, contender, quick)
                launched.setdefault(name, []).append(found)
            except Unavailable as reason:
                unavailable[name] = str(reason)
            except Crashed as reason:
                crashed[name] = str(reason)
    timed = {name: _pooled(each) for name, each in launched.items() if name not in crashed}
    answers = {name: record.answer for name, (record, _) in timed.items()}
    measurements = {
        name: Measurement(
            record.count,
            median(record.seconds),
            cold,
            record.peak_bytes,
            comparison.check(name, answers),
            len(record.seconds),
        )
        for name, (record, cold) in timed.items()
    }
    ratios = [take_ratio(target, measurements) for target in comparison.targets]
    return Outcome(comparison, measurements, unavailable, crashed, ratios)


def take_ratio(target: Target, measurements: Mapping[str, Measurement]) -> Ratio:
    blank = Ratio(target.label, target.factor, None, "")
    right = {name: m for name, m in measurements.items() if m.verdict.right}
    absent = [name for name in (target.subject, *target.peers) if name not in right]
    lacking = f"no right answer from {', '.join(absent)}" if absent else ""
    scores = {name: target.by(right[name]) for name in target.peers if name in right}
    if not target.peers and not absent:
        return replace(blank, value=target.by(right[target.subject]))
    if target.subject in absent or not scores:
        return replace(blank, note=lacking)
    best = max(scores, key=scores.__getitem__)
    if scores[best] == 0:
        return replace(blank, note=f"nothing useful from {', '.join(scores)}")
    counts = right[target.subject].count, right[best].count
    sizes = f"rates at {counts[0]:,} and {counts[1]:,}"
    notes = [
        f"against {best}",
        sizes if target.by is rate and len(set(counts)) > 1 else "",
        lacking,
    ]
    value = target.by(right[target.subject]) / scores[best]
    return replace(blank, value=value, note="; ".join(filter(None, notes)))


def _time(
    module: str, comparison: Comparison, contender: Contender, quick: bool
) -> tuple[Record, float]:
    missing = [name for name in contender.requires if importlib.util.find_spec(name) is None]
    if missing:
        raise Unavailable(f"not installed: {', '.join(missing)}")
    arguments = [module, comparison.name, contender.name, "quick" if quick else "full"]
    with tempfile.TemporaryDirectory() as scratch:
        launch = partial(_launch, arguments, contender.env, comparison.one_core, Path(scratch))
        if contender.primed:
            launch()
        return launch()


def _pooled(launches: Sequence[tuple[Record, float]]) -> tuple[Record, float]:
    records, colds = zip(*launches)
    seconds = [each for record in records for each in record.seconds]
    return replace(records[-1], seconds=seconds), median(colds)


def _launch(
    arguments: list[str], settings: Mapping[str, str], one_core: bool, folder: Path
) -> tuple[Record, float]:
    output = folder / "record.pickle"
    env = {**os.environ, "JAXEST_CACHE_DIR": str(folder / "cache"), "TMPDIR": str(folder)}
    env.pop("JAX_COMPILATION_CACHE_DIR", None)
    began = time.time()
    process = subprocess.run(
        [sys.executable, "-Xfaulthandler", "-c", _WORKER, *arguments, str(output)],
        cwd=Path(__file__).parents[2],
        env={**env, **settings},
        preexec_fn=_pin if one_core else None,
        capture_output=True,
        text=True,
    )
    if process.returncode:
        print(process.stderr[-4000:], file=sys.stderr)
        errors = re.findall(r"^[\w.]+(?:Error|Exception)\b.*", process.stderr, re.MULTILINE)
        raise Crashed(errors[-1][:120] if errors else f"exit status {process.returncode}")
    record = pickle.loads(output.read_bytes())
    if isinstance(record, Unavailable):
        raise record
    return record, record.cold_seconds or record.first_answer_at - began


def _pin() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
