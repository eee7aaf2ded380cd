"""The manual's recipes on a real SLURM, which `scripts/test-slurm` starts."""

import collections
import os
import re
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import jaxest as jx

pytestmark = pytest.mark.skipif(
    not os.environ.get("JAXEST_PRIVATE_SLURM"), reason="scripts/test-slurm runs these"
)

ROOT = Path(__file__).parents[2]
STARTS = 200
SMALLER = {
    "1_000_000": str(STARTS),
    "ib0": "lo",
    "cores=32": "cores=1",
    "--cpus-per-task=32": "--cpus-per-task=1",
    "--ntasks=10": "--ntasks=2",
    "maximum_jobs=10": "maximum_jobs=2",
    "maximum_jobs=4": "maximum_jobs=2",
}

# The model notes who evaluates it. It sleeps until the test lets it finish, to spare the CPU.
GROWTH = """
import os, time
import jax
import jaxest as jx

def note(slope):
    names = ("SLURM_JOB_ID", "SLURM_PROCID", "CUDA_VISIBLE_DEVICES", "JAX_PLATFORMS")
    with open("evaluations", "a") as file:
        print(*(os.environ.get(name, "-") for name in names), file=file)
    time.sleep(0 if os.path.exists("hurry") else 0.1)
    return 0 * slope

class Line(jx.Curve):
    slope: float = 1.0

    def observe(self, t):
        slope = jax.lax.stop_gradient(self.slope)
        zero = jax.pure_callback(note, jax.ShapeDtypeStruct((), float), slope, vmap_method="sequential")
        return {"y": (self.slope + zero) * t}

problem = jx.Problem(Line(), jx.Data([1, 2, 3], {"y": [2.1, 3.9, 6.0]}), estimate={"slope": (0, 5)})
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A user's folder, with each file that the manual gives."""
    page = (ROOT / "docs" / "clusters.md").read_text()
    for text, name in re.findall(r"```\w+\n((?:#!.*?\n)?# (\w+\.\w+)\n.*?)```", page, re.S):
        for large, small in SMALLER.items():
            text = text.replace(large, small)
        (tmp_path / name).write_text(text)
    (tmp_path / "growth.py").write_text(GROWTH)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    monkeypatch.setenv("JAXEST_NUM_THREADS", "1")
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    yield
    shell("scancel --me")
    print(logs())
    wait_until(lambda: not shell("squeue --noheader"))


def shell(command):
    return subprocess.check_output(command, shell=True, text=True).strip()


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


def wait_until(condition):
    deadline = time.monotonic() + 400
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.5)


def submit(arguments):
    return shell(f"sbatch --parsable --open-mode=append {arguments}")


def state(job):
    return shell(f"squeue --noheader --states=all --format=%T --jobs={job}")


def ending(job):
    wait_until(lambda: state(job) not in ("PENDING", "RUNNING", "COMPLETING"))
    return state(job)


def logs():
    return "".join(path.read_text() for path in sorted(Path().glob("slurm-*.out")))


def evaluators():
    """The job, the rank, the GPU and the platforms of each process that has evaluated the model."""
    lines = Path("evaluations").read_text().splitlines() if Path("evaluations").exists() else []
    return {tuple(line.split()) for line in lines}


def saved():
    """The starts in the checkpoint. One that was computed twice appears twice."""
    positions = []
    for path in Path().glob("growth.checkpoint/*/chunk-*.npz"):
        with np.load(path) as chunk:
            positions.extend(chunk["positions"].tolist())
    return sorted(positions)


def finish(job):
    Path("hurry").touch()
    assert ending(job) == "COMPLETED"
    assert saved() == list(range(STARTS))
    fit = jx.load("growth.jaxest")
    assert fit.estimates["slope"] == pytest.approx(27.9 / 14)
    np.testing.assert_allclose(fit.starts["slope"], 27.9 / 14, rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "processes"),
    [("one_node.sh", 1), ("many_nodes.sh", 2), ('--requeue --wrap "python separate_jobs.py"', 2)],
    ids=["one node", "many nodes", "separate jobs"],
)
def test_a_job_that_is_killed_and_requeued_resumes(arguments, processes):
    job = submit(arguments)
    wait_until(lambda: saved() and len(evaluators()) >= processes)
    shell(f"scontrol requeue {job}")
    wait_until(lambda: state(job) == "PENDING")
    assert 0 < len(saved()) < STARTS
    finish(job)
    assert "Restarts=1" in shell(f"scontrol show job {job}")
    wait_until(lambda: not shell("squeue --noheader"))  # No worker is left behind.
    wait_until(lambda: "dask" not in shell("ps -e -o args"))


@pytest.mark.parametrize("recipe", ["gpu_jobs.py", "many_nodes.sh"])
def test_each_gpu_worker_gets_a_gpu_of_its_own(recipe):
    if recipe == "gpu_jobs.py":
        job = submit('--wrap "JAX_PLATFORMS=cpu python gpu_jobs.py"')
    else:
        edit(recipe, "--cpus-per-task=1", "--cpus-per-task=1 --gpus-per-task=1")
        edit(recipe, "\npython", "\nJAX_PLATFORMS=cpu python")
        job = submit(recipe)
    wait_until(lambda: len(evaluators()) >= 2)
    assert {each[2:] for each in evaluators()} == {("0", "-"), ("1", "-")}
    finish(job)


def test_an_adaptive_cluster_replaces_a_job_at_its_wall_time():
    edit("separate_jobs.py", "02:00:00", "00:01:00")
    edit("separate_jobs.py", "maximum_jobs=2", "maximum_jobs=1")
    edit("growth.py", "0.1", "0.5")
    job = submit('--wrap "python separate_jobs.py"')
    wait_until(lambda: len(evaluators()) >= 2)
    assert "DUE TO TIME LIMIT" in logs()
    finish(job)


def test_a_fixed_cluster_says_that_its_jobs_have_reached_the_wall_time():
    edit("separate_jobs.py", "02:00:00", "00:01:00")
    edit("separate_jobs.py", "adapt(minimum_jobs=1, maximum_jobs=2)", "scale(jobs=1)")
    edit("growth.py", "0.1", "0.5")
    assert ending(submit('--wrap "python separate_jobs.py"')) == "FAILED"
    assert "DUE TO TIME LIMIT" in logs()
    assert re.search("RuntimeWarning: Every Dask worker is gone.*RuntimeError", logs(), re.S)
    assert f"holds {len(saved())} of {STARTS} items" in logs()
    finish(submit('--wrap "python separate_jobs.py"'))


def test_srun_does_not_repeat_a_batch():
    Path("hurry").touch()
    assert ending(submit('--ntasks=2 --wrap "srun python one_node.py"')) == "FAILED"
    assert "under srun were given the same 'fit'" in logs()
    counts = collections.Counter(Path("evaluations").read_text().splitlines())
    assert sum(count >= STARTS for count in counts.values()) == 1
    assert saved() == list(range(STARTS))
