"""The GPU kernel, run by Pallas's interpreter on the CPU, and what happens when it fails."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxest as jx
from benchmarks.harness import a100
from jaxest._batch import kernels
from jaxest._batch.job import Job
from jaxest._batch.lanes import CompiledLanes, Lanes
from jaxest._batch.task import Apply
from jaxest._lanes.jaxprs import STEPS, marked
from jaxest._lanes.kernel import launch, scalars
from jaxest._lanes.kernel.trial import Verdict
from jaxest._lanes.schedule import Plan

pytestmark = pytest.mark.usefixtures("quick_compilation")
LEVELS, RATES = np.array([2.0, 2.0, 5.0, 40.0]), np.linspace(1.01, 3, 90)


def growth(finish=lambda x: x, grow=jnp.multiply):
    """A task with a solver's loops: the first power of a rate that reaches each level."""

    def powers(levels, rate):
        def reach(x, level):
            with marked(STEPS):
                x = lax.while_loop(lambda x: x < level, lambda x: grow(x, rate), x)
            return x, finish(x)

        with marked(STEPS):
            return lax.scan(reach, 1.0, levels)[1]

    return Job(Apply(powers, LEVELS), RATES)


def check_growth(job, lanes=8):
    """Returns the program that ran in the end."""
    results = job.empty_results()
    job.run(jx.Devices(lanes=lanes), np.arange(job.size), results)
    exact = RATES[:, None] ** np.ceil(np.log(LEVELS) / np.log(RATES[:, None]))
    np.testing.assert_allclose(results[0], exact, rtol=1e-12)
    [[runner]] = job.traced._programs.values()
    return runner


@pytest.fixture(autouse=True)
def interpreted(monkeypatch):
    monkeypatch.setenv("JAXEST_GPU_KERNEL", "interpret")


def test_lanes_that_do_not_fill_their_last_warp_and_a_block_that_is_left_to_xla():
    def slowly(x):
        return lax.while_loop(lambda y: y < x, lambda y: jnp.minimum(y + 50, x), 0.0)

    runner = check_growth(growth(finish=slowly), lanes=40)
    [kernel] = runner.source.plan.kernels.values()
    assert len(kernel.others) == 1 and runner.program.verdicts == [Verdict.AGREES]


def test_a_step_that_a_kernel_cannot_take_runs_in_xla_without_a_warning():
    job = growth(grow=lambda x, rate: x * jnp.sort(jnp.array([0, rate]))[1])
    assert not check_growth(job).source.plan.kernels


def test_a_kernel_that_does_not_compile_gives_way(monkeypatch):
    monkeypatch.setenv("JAXEST_GPU_KERNEL", "on")  # Pallas refuses to compile for a CPU.
    with pytest.warns(RuntimeWarning, match="could not be compiled") as caught:
        job = growth()
        check_growth(job)
        check_growth(job)
    assert len(caught) == 1


def test_a_kernel_that_rounds_to_32_bits_gives_way(monkeypatch):
    def rounded(x, y):
        return lax.reduce_precision(x * y, 8, 23) if x.dtype == float else x * y

    monkeypatch.setitem(scalars.OPERATIONS, "mul", rounded)
    with pytest.warns(RuntimeWarning, match="disagreed with XLA"):
        assert not check_growth(growth()).source.plan.kernels


def test_a_kernel_that_is_right_only_for_single_passes_gives_way(monkeypatch):
    call = launch.CycleKernel.__call__

    def drifting(self, values, passes):
        found = call(self, values, passes)
        changed = {r: x + (passes > 1) for r, x in found.written.items() if x.dtype == float}
        return found._replace(written=found.written | changed)

    monkeypatch.setattr(launch.CycleKernel, "__call__", drifting)
    with pytest.warns(RuntimeWarning, match="disagreed with XLA"):
        check_growth(growth())


def test_a_kernel_that_does_not_launch_gives_way(monkeypatch):
    call = CompiledLanes.__call__

    def refuse_kernels(self, *arguments):
        if self.verdicts.size:
            raise jax.errors.JaxRuntimeError("too many resources requested for launch")
        return call(self, *arguments)

    monkeypatch.setattr(CompiledLanes, "__call__", refuse_kernels)
    with pytest.warns(RuntimeWarning, match="could not be run.*too many resources"):
        check_growth(growth())


def test_a_jax_without_the_backend_gives_way(monkeypatch):
    monkeypatch.setitem(sys.modules, launch.__name__, None)
    with pytest.warns(RuntimeWarning, match="could not be built"):
        check_growth(growth())


def test_only_a_recent_nvidia_gpu_gets_a_kernel(monkeypatch):
    def mode(platform, capability):
        device = type("Device", (), {"platform": platform, "compute_capability": capability})
        return kernels.kernel_mode([device])

    monkeypatch.delenv("JAXEST_GPU_KERNEL")
    assert [mode("gpu", each) for each in ("8.0", "12.1", "7.5", "gfx90a")] == ["on"] * 2 + [
        "off"
    ] * 2
    assert kernels.kernel_mode(jax.devices("cpu")) == "off"
    monkeypatch.setenv("JAXEST_GPU_KERNEL", "off")
    assert mode("gpu", "9.0") == "off"
    monkeypatch.setenv("JAXEST_GPU_KERNEL", "yes")
    with pytest.raises(jx.InputError, match="on, off or interpret"):
        mode("gpu", "9.0")


class Decay(jx.ODE):
    states = ("x",)
    rate: float = 1.0
    y0: tuple = (3.0,)

    def vector_field(self, t, y):
        return (-self.rate * y[0],)


class Dosed(Decay):
    def doses(self):
        return [jx.Dose(1.2, "x", 2.0)]


class Switched(Decay):
    def vector_field(self, t, y):
        return (-self.rate * jnp.where(t > 1.2, 2, 1) * y[0],)


class Binding(jx.ODE):
    states = ("x", "fast")
    rate: float = 1.0
    y0: tuple = (3.0, 0.0)

    def vector_field(self, t, y):
        return -self.rate * y[0], 1e5 * (y[0] - y[1])


TIMES = np.linspace(0, 4, 9)
PLAIN = 3 * np.exp(-0.7 * TIMES)
MODELS = {
    "smooth": (Decay(), PLAIN, None),
    "dosed": (Dosed(), PLAIN + 2 * np.exp(-0.7 * (TIMES - 1.2)) * (TIMES > 1.2), None),
    "switched": (Switched(), PLAIN * np.exp(-0.7 * np.maximum(TIMES - 1.2, 0)), None),
    "stiff": (Binding(), PLAIN, jx.Rodas5P()),
}


class Recording(jx.Devices):
    jobs = []

    def _run(self, job, pending, deliver):
        self.jobs.append(job)
        super()._run(job, pending, deliver)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_in_the_kernel_finds_the_exact_rate_and_lowers_for_cuda(name):
    model, exact, solver = MODELS[name]
    data = jx.Data(TIMES, {"x": exact})
    problem = jx.Problem(
        model, data, estimate={"rate": (0.05, 5)}, noise=jx.Normal(0.1), solver=solver
    )
    fit = jx.fit(problem, starts=40, executor=Recording(lanes=32))
    np.testing.assert_allclose(fit.starts["rate"], 0.7, rtol=1e-5)
    traced = Recording.jobs.pop().traced
    [[runner]] = traced._programs.values()
    assert runner.program.verdicts == [Verdict.AGREES]

    lanes = kernels.with_kernels(Lanes(traced, Plan(2048, on_cpu=False)), "on")
    with a100.as_target():
        lowered = (
            jax.jit(lanes.function).trace(*lanes.arguments).lower(lowering_platforms=("cuda",))
        )
    assert set(re.findall(r"custom_call @([\w.$]+)", lowered.as_text())) == {"__gpu$xla.gpu.triton"}
