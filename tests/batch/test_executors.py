import collections
import math
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxest as jx
from jaxest._batch import Apply, Task, job, loop, threads
from jaxest._batch.blas import one_blas_thread
from jaxest._batch.cores import available_cores, cpu_quota
from jaxest._batch.devices import _compile
from jaxest._batch.job import Job
from jaxest._batch.lanes import Lanes
from jaxest._lanes.schedule import Plan

from .tasks import COLLATZ, Collatz, check_collatz, run_batch

EXECUTORS = [jx.Threads(1), jx.Threads(3), jx.Threads(2, lanes=3), jx.Devices(lanes=4)]
each_executor = pytest.mark.parametrize("executor", EXECUTORS, ids=repr)


@each_executor
@given(numbers=st.lists(st.integers(1, 10**6), max_size=40))
def test_results_are_right_and_in_order(executor, numbers):
    check_collatz(run_batch(COLLATZ, np.array(numbers, int), executor=executor), numbers)


@each_executor
def test_items_survive_being_cut_off_after_every_iteration(executor, monkeypatch):
    monkeypatch.setattr(job, "SLICE_SECONDS", 0)
    numbers = np.arange(1, 20)
    check_collatz(run_batch(COLLATZ, numbers, executor=executor), numbers)


def test_more_items_than_the_buffer_holds():
    numbers = np.arange(1, 7000)
    check_collatz(run_batch(COLLATZ, numbers), numbers)


def draw(shared, item):
    noise = jax.random.uniform(jax.random.fold_in(shared["key"], item["seed"]))
    return {
        "sum": shared["matrix"] @ item["vector"],
        "noise": noise,
        "none": jnp.zeros(0),
        "two": 2,
    }


@each_executor
def test_apply_takes_and_gives_pytrees(executor):
    shared = {"key": jax.random.key(0), "matrix": jnp.arange(6.0).reshape(2, 3), "name": "text"}
    items = {"seed": np.arange(5), "vector": np.arange(15.0).reshape(5, 3)}
    found = run_batch(Apply(draw, shared), items, executor=executor)
    np.testing.assert_allclose(found["sum"], items["vector"] @ np.arange(6.0).reshape(2, 3).T)
    assert found["noise"][3] == jax.random.uniform(jax.random.fold_in(shared["key"], 3))
    assert found["none"].shape == (5, 0) and found["two"].tolist() == [2] * 5
    assert all(type(leaf) is np.ndarray for leaf in found.values())


def test_one_trace_and_one_compilation_serve_all_sizes_values_and_threads(monkeypatch):
    calls = collections.Counter()

    def counted(name, function):
        return lambda *arguments: (calls.update([name]), function(*arguments))[1]

    methods = ("start", "advance", "finished", "result")
    Counted = type("Counted", (Collatz,), {m: counted(m, getattr(Collatz, m)) for m in methods})
    compile_ = counted("compile", loop.compile_interruptibly)
    monkeypatch.setattr(loop, "compile_interruptibly", compile_)
    for size, weight, count in [(50, 0.5, 4), (1, 2.0, 1), (3000, 3.0, 2)]:
        numbers = np.arange(1, size + 1)
        found = run_batch(Counted(np.array(weight)), numbers, executor=jx.Threads(count))
        check_collatz(found, numbers, weight)
    run_batch(Counted(jnp.array(1.0)), numbers[:3], executor=jx.Devices(lanes=2))
    assert calls == dict.fromkeys([*methods, "compile"], 1)


def test_static_values_select_the_program():
    numbers = np.arange(1, 5)
    for weight in (1.0, 2.0):
        check_collatz(run_batch(Collatz(weight), numbers), numbers, weight)


def test_the_loop_is_one_native_kernel():
    run_batch(COLLATZ, np.arange(1, 3))
    text = Job(COLLATZ, np.arange(1, 3)).traced._programs[loop.OneLane].compiled.as_text()
    entry = text[text.index("\nENTRY") :]
    assert "xla_cpu_small_call" in entry and " while(" not in entry


def test_no_item_waits_behind_a_slow_one(monkeypatch):
    monkeypatch.setattr(job, "SLICE_SECONDS", 0)
    others_done, call, delivered = threading.Event(), loop.OneLane.__call__, []

    def held_up(self, shared, items, state, *limits):
        if state is not None and items[0][0] == 27:
            assert others_done.wait(60)
        return call(self, shared, items, state, *limits)

    def deliver(positions, _):
        delivered.extend(positions)
        if len(delivered) == 63:
            others_done.set()

    monkeypatch.setattr(loop.OneLane, "__call__", held_up)
    jx.Threads(2)._run(Job(COLLATZ, np.array([27] + [4] * 63)), np.arange(64), deliver)
    assert sorted(delivered) == list(range(64)) and delivered[-1] == 0


def test_finished_lanes_are_refilled_while_a_slow_one_goes_on(monkeypatch):
    monkeypatch.setattr(job, "SLICE_SECONDS", 0)  # Deliveries then show the order of finishing.
    delivered = []
    work = Job(COLLATZ, np.array([27] + [4] * 63))  # 111 steps, and 2 each for the rest.
    jx.Devices(lanes=4)._run(work, np.arange(64), lambda positions, _: delivered.extend(positions))
    assert delivered[-1] == 0


class Countdown(Task):
    """Would never return from `advance` on a finished state, or from `result` on another."""

    def start(self, item):
        return item

    def advance(self, state):
        return jax.lax.while_loop(lambda left: left <= 0, lambda left: left - 1, state) - 1

    def finished(self, state):
        return state == 0

    def result(self, state):
        return jax.lax.while_loop(lambda left: left > 0, lambda left: left + 1, state)


@each_executor
def test_methods_see_only_the_states_that_they_are_meant_for(executor):
    assert (
        run_batch(Countdown(), np.array([0, 3, 90, 1, 0, 7]), executor=executor).tolist() == [0] * 6
    )


def test_large_results_get_a_small_buffer_and_few_lanes(monkeypatch):
    task = Apply(lambda shared, item: item * shared, np.ones(2**17))
    np.testing.assert_array_equal(run_batch(task, np.arange(3.0))[:, -1], [0, 1, 2])
    traced = Job(task, np.arange(3.0)).traced
    assert traced._programs[loop.OneLane].rows == 1
    monkeypatch.setattr("jaxest._batch.devices._UNKNOWN_MEMORY", 2**23)
    assert _compile(traced, tuple(jax.devices()[:1]), 32, False)[0].lanes <= 2


def test_an_error_on_one_thread_reaches_the_caller(monkeypatch):
    def fail(*_):
        raise MemoryError("no room")

    monkeypatch.setattr(threads.OneLane, "__call__", fail)
    with pytest.raises(MemoryError, match="no room"):
        run_batch(COLLATZ, np.arange(1, 50), executor=jx.Threads(3))


def test_lanes_lower_for_cuda_without_host_callbacks():
    lanes = Lanes(Job(COLLATZ, np.arange(3)).traced, Plan(2048, on_cpu=False))
    text = jax.export.export(jax.jit(lanes.function), platforms=["cuda"])(
        *lanes.arguments
    ).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text


def test_lanes_are_spread_over_all_devices(run_script):
    script = """
        import jaxest as jx, numpy as np
        from jaxest._batch.job import Job
        from tasks import COLLATZ, check_collatz, run_batch

        for numbers in (np.arange(1, 3), np.arange(1, 200)):
            check_collatz(run_batch(COLLATZ, numbers, executor=jx.Devices(lanes=5)), numbers)
        [runners] = Job(COLLATZ, numbers).traced._programs.values()
        used = {runner.sharding for runner in runners if runner.first_budget > 1}
        print(sum(runner.lanes for runner in runners), len(used))
    """
    assert run_script(script, XLA_FLAGS="--xla_force_host_platform_device_count=3") == "15 3\n"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jx.Threads(0), "number of threads"),
        (lambda: jx.Threads(lanes=0), "lanes"),
        (lambda: jx.Devices(lanes=2.5), "lanes"),
        (lambda: jx.Devices(devices=[]), "list of distinct JAX devices"),
        (lambda: jx.Devices(devices="gpu"), "list of distinct JAX devices"),
        (lambda: run_batch(COLLATZ, np.ones(2, int), executor="dask"), "Client"),
        (lambda: run_batch(COLLATZ, np.ones(2, int), progress="yes"), "True, False or None"),
        (lambda: run_batch(COLLATZ, (np.ones(2), np.ones(3))), "leading axis"),
        (lambda: run_batch(COLLATZ, 3), "leading axis"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(jx.InputError, match=message):
        call()


def test_a_state_that_changes_type_is_refused():
    class Drifting(Countdown):
        def advance(self, state):
            return state / 2

    with pytest.raises(TypeError, match="Drifting.advance must keep"):
        run_batch(Drifting(), np.arange(3))


def test_the_environment_sets_the_number_of_threads(monkeypatch):
    monkeypatch.setenv("JAXEST_NUM_THREADS", "7")
    assert available_cores() == 7
    monkeypatch.setenv("JAXEST_NUM_THREADS", "all")
    with pytest.raises(jx.InputError, match="JAXEST_NUM_THREADS"):
        available_cores()


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 2.5),
        ("3:cpu:/a", {"cpu/a/cpu.cfs_quota_us": "400", "cpu/a/cpu.cfs_period_us": "100"}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, math.inf),
        ("", {}, math.inf),
    ],
)
def test_container_quotas(tmp_path, membership, files, expected):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cpu_quota(tmp_path, tmp_path / "membership") == expected


def test_overlapping_batches_leave_blas_as_they_found_it():
    import scipy.linalg.cython_lapack  # noqa: F401
    from threadpoolctl import threadpool_info

    def threads():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    before, first, second = threads(), one_blas_thread(), one_blas_thread()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert set(threads()) == {1}
    second.__exit__(None, None, None)
    assert threads() == before
