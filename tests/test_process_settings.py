"""What importing and using jaxest does to the process."""

import os
import subprocess
import sys

from jaxest._cache import private_folder, trim
from jaxest._config import with_loop_kernels

REPORT = "import sys, jax, jaxest; print(jax.config.jax_enable_x64, jax.config.jax_compilation_cache_dir, "


def run(code, **changes):
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX", "XLA"))}
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=kept | changes, capture_output=True, text=True, check=True
    ).stdout


def test_import_sets_the_precision_and_loads_nothing_heavy():
    heavy = "{'pandas', 'matplotlib', 'scipy.stats', 'optax', 'sympy', 'dask', 'petab', 'libsbml'}"
    started = "bool(jax._src.xla_bridge._backends)"
    assert run(f"{REPORT}{heavy} & set(sys.modules), {started})") == "True None set() False\n"


def test_the_users_precision_is_respected():
    assert run(f"{REPORT})", JAX_ENABLE_X64="0") == "False None\n"


def test_the_users_xla_flags_are_kept():
    own = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=7"
    assert with_loop_kernels(own) == own
    merged = with_loop_kernels("--a=1 --xla_backend_extra_options=b=2")
    assert merged.startswith("--a=1 ") and merged.endswith("=1000000000,b=2")
    assert merged.count("--xla_backend_extra_options") == 1


def test_a_solve_leaves_its_program_in_the_cache(tmp_path):
    run(
        "import jaxest as jx; jx.simulate(jx.models.Logistic(), [1.0])",
        JAXEST_CACHE_DIR=str(tmp_path),
    )
    assert list(tmp_path.glob("*/*trajectory*"))


def test_the_cache_is_private_and_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEST_CACHE_DIR", str(tmp_path))
    private_folder().chmod(0o777)
    assert private_folder() is None
    monkeypatch.setenv("JAXEST_CACHE_DIR", "off")
    assert private_folder() is None
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXEST_CACHE_DIR", str(tmp_path / "file"))
    assert private_folder() is None


def test_trimming_deletes_only_the_oldest_entries(tmp_path):
    for age, name in enumerate(("new-cache", "old-cache", "notes.txt")):
        (tmp_path / name).write_bytes(b"x" * 10)
        os.utime(tmp_path / name, (1000 - age, 1000 - age))
    trim(tmp_path, 15)
    assert {path.name for path in tmp_path.iterdir()} == {"new-cache", "notes.txt"}
