import errno
import json
import os
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import jaxest as jx
from jaxest._batch import checkpoint, loop, store

from .tasks import COLLATZ, Collatz, Watched, check_collatz, run_batch

NUMBERS = np.arange(1, 41)
SAMPLE = Path(__file__).parent / "checkpoint_v1"
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def resume(path, **options):
    """Finish the run, check it, and return the positions that had to be computed."""
    executor = Watched(**options)
    check_collatz(run_batch(COLLATZ, NUMBERS, executor=executor, checkpoint=path), NUMBERS)
    return executor.ran


def test_an_interrupted_run_resumes_on_another_executor(tmp_path):
    path = tmp_path / "new" / "run"
    with pytest.raises(KeyboardInterrupt) as stop:
        resume(path, stop_after=30)
    assert "holds 30 of 40 items" in stop.value.__notes__[0]
    assert resume(path, inner=jx.Devices(lanes=4)) == list(range(30, 40))
    assert resume(str(path)) == []


def test_labels_keep_stages_apart(tmp_path):
    for _ in range(2):
        for label, numbers in {"a/b": NUMBERS, "A b": NUMBERS[:5], "..": NUMBERS[3:]}.items():
            check_collatz(run_batch(COLLATZ, numbers, checkpoint=tmp_path, label=label), numbers)
    assert sum(path.is_dir() for path in tmp_path.iterdir()) == 3


@pytest.mark.parametrize(
    ("task", "numbers", "message"),
    [
        (Collatz(np.array(np.nextafter(0.5, 1))), NUMBERS, "change in the data"),
        (COLLATZ, NUMBERS[::-1], "change in the items"),
        (COLLATZ, NUMBERS[:-1], "change in the items"),
    ],
)
def test_another_problem_is_refused(tmp_path, task, numbers, message):
    resume(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(jx.InputError, match=message):
        run_batch(task, numbers, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_what_is_not_ours_is_left_alone(tmp_path):
    thesis = tmp_path / "thesis.tex"
    thesis.write_text("three years")
    for path, message in [
        (thesis, "is a file"),
        (tmp_path, "holds other files"),
        (thesis / "run", "cannot be used"),
        (True, "path of a folder"),
        ("", "path of a folder"),
    ]:
        with pytest.raises(jx.InputError, match=message):
            resume(path)
    assert list(tmp_path.iterdir()) == [thesis] and thesis.read_text() == "three years"


def test_the_stored_sample_of_version_1_resumes(tmp_path):
    assert resume(shutil.copytree(SAMPLE, tmp_path / "run")) == list(range(30, 40))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("jaxest-*.json", json.dumps({"format": store.FORMAT, "version": 2}), "Upgrade jaxest"),
        ("jaxest-*.json", '{"form', "damaged"),
        ("stage.json", "{}", "damaged"),
        ("stage.json", "", "damaged"),
    ],
)
def test_a_newer_or_damaged_description_is_refused(tmp_path, name, text, message):
    resume(tmp_path)
    next(tmp_path.rglob(name)).write_text(text)
    with pytest.raises(jx.InputError, match=message):
        resume(tmp_path)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-30], lambda b: b[:200] + b"\x01" * 8 + b[208:]]
)
def test_damaged_chunks_are_computed_again(tmp_path, damage):
    path = shutil.copytree(SAMPLE, tmp_path / "run")
    [chunk] = path.rglob("*.npz")
    chunk.write_bytes(damage(chunk.read_bytes()))
    with pytest.warns(RuntimeWarning, match="damaged files"):
        assert len(resume(path)) == 40
    assert resume(path) == []


@pytest.mark.parametrize("failing", [range(0, 99), range(1, 99), range(2, 99), range(0, 3)])
def test_a_full_disk_is_reported_and_loses_no_result(tmp_path, monkeypatch, failing):
    writes = iter(range(99))

    def fsync(_):
        if next(writes) in failing:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning) as warned:
        patch.setattr(os, "fsync", fsync)
        patch.setattr(checkpoint, "_LEAST_INTERVAL", 0)
        patch.setattr(checkpoint, "_MOST_INTERVAL", 0)
        resume(tmp_path)
    assert "No space left" in str(warned[0].message)
    assert not list(tmp_path.rglob(".jaxest-partial*"))
    if len(failing) == 3:  # Room was made during the run.
        assert len(warned) == 1 and resume(tmp_path) == []
    else:
        assert "40 could not be saved" in str(warned[1].message)
        assert len(resume(tmp_path)) == 40


def test_of_two_problems_that_race_for_a_path_one_wins(tmp_path):
    def attempt(path, weight):
        try:
            found = run_batch(Collatz(np.array(weight)), NUMBERS, checkpoint=path)
        except jx.InputError as error:
            assert "another problem" in str(error)
            return None
        check_collatz(found, NUMBERS, weight)
        return weight

    with ThreadPoolExecutor(4) as pool:
        for race in range(10):
            outcomes = list(pool.map(attempt, [tmp_path / str(race)] * 4, [1.0, 2.0, 1.0, 2.0]))
            assert outcomes in ([1.0, None] * 2, [None, 2.0] * 2)


KILLED = """
    import multiprocessing, random, time
    import numpy as np
    import jaxest as jx
    from jaxest._batch import checkpoint
    from tasks import COLLATZ, Watched, check_collatz, run_batch

    NUMBERS = np.arange(1, 8000)

    class Slow(Watched):
        def _run(self, job, pending, deliver):
            def slowly(positions, rows):
                deliver(positions, rows)
                self.running.set()
                time.sleep(0.001)
            super()._run(job, pending, slowly)

    def work(running):
        checkpoint._LEAST_INTERVAL = checkpoint._MOST_INTERVAL = 0  # Be caught writing.
        executor = Slow(inner=jx.Threads(2))
        executor.running = running
        run_batch(COLLATZ, NUMBERS, executor=executor, checkpoint="run")

    fork = multiprocessing.get_context("fork")
    random.seed(0)
    for _ in range(10):  # Two processes at a time share the checkpoint.
        events = [fork.Event(), fork.Event()]
        pair = [fork.Process(target=work, args=(event,)) for event in events]
        for process in pair:
            process.start()
        for process, running in zip(pair, events):
            assert running.wait(300)
            time.sleep(random.uniform(0, 0.05))
            process.kill()
        for process in pair:
            process.join()
            assert process.exitcode in (-9, 0)
    last = Watched()
    check_collatz(run_batch(COLLATZ, NUMBERS, executor=last, checkpoint="run"), NUMBERS)
    assert len(last.ran) < len(NUMBERS)
"""


@posix_only
def test_twenty_kills_at_random_moments(run_script, tmp_path):
    run_script(KILLED, PYTHONWARNINGS="error::RuntimeWarning")
    assert len(list(tmp_path.rglob("*.npz"))) > 1


ENDLESS = """
    import signal
    import numpy as np
    import jaxest as jx
    from tasks import COLLATZ, run_batch

    signal.signal(signal.SIGINT, signal.default_int_handler)
    numbers = np.array([5, 6, 7, 0])  # Zero never reaches 1.
    run_batch(COLLATZ, numbers, executor=jx.Threads(2), checkpoint="run")
"""


@posix_only
def test_ctrl_c_ends_the_process_in_the_middle_of_an_item(launch, tmp_path):
    child = launch(ENDLESS)
    while sum(map(_items_in, tmp_path.glob("run/*/*.npz"))) < 3:
        assert child.poll() is None, child.stderr.read()
        time.sleep(0.05)
    child.send_signal(signal.SIGINT)
    _, errors = child.communicate(timeout=120)
    assert child.returncode == -signal.SIGINT and "holds 3 of 4 items" in errors


@posix_only
def test_ctrl_c_does_not_wait_for_native_code(monkeypatch):
    interrupted, call = threading.Event(), loop.OneLane.__call__

    def endless(*arguments):
        assert threading.current_thread() is not threading.main_thread()
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        interrupted.wait(60)
        return call(*arguments)

    monkeypatch.setattr(loop.OneLane, "__call__", endless)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run_batch(Collatz(7.0), NUMBERS[:1])  # A program that has not been timed yet.
    finally:
        signal.signal(signal.SIGINT, handler)
        interrupted.set()


def _items_in(path):
    with np.load(path) as chunk:
        return len(chunk["positions"])
