"""What importing and using jaxest does to the process. Each subprocess checks several things."""

import inspect
import os
import subprocess
import sys
import textwrap
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxest as jx
from jaxest._cache import private_folder, trim
from jaxest._compiler import with_loop_kernels
from jaxest._precision import default_to_64_bits, turns_off

OFF = "jax.config.update('jax_enable_x64', False)"
TIMES = np.linspace(0, 10, 6)


def run(code, **changes):
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX", "XLA"))}
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, env=kept | changes, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


class Decay(jx.ODE):
    states = ("x",)
    k: float = 0.3
    y0: tuple = (1.0,)

    def vector_field(self, t, y):
        return -self.k * y


class Exponential(jx.Curve):
    k: float = 0.5
    a: float = 1.0

    def observe(self, t):
        return {"x": self.a * jnp.exp(-self.k * t)}


@pytest.fixture
def set_globally():
    """Unlike a context manager, this reaches every thread."""
    before = jax.config.values
    changed = set()

    def update(**settings):
        changed.update(settings)
        for name, value in settings.items():
            jax.config.update(name, value)

    yield update
    for name in changed:
        jax.config.update(name, before[name])


def test_import_sets_only_the_precision_and_loads_nothing_heavy():
    run(
        """
        import os, sys, jax
        settings, environment = jax.config.values, dict(os.environ)
        import jaxest
        assert jax.config.values.items() >= (settings | {"jax_enable_x64": True}).items()
        assert os.environ == environment and not jax._src.xla_bridge._backends
        heavy = "pandas matplotlib scipy.stats optax sympy dask petab libsbml"
        later = "jaxest._analysis jaxest._homotopy jaxest._fit.shooting"
        assert not set(f"{heavy} {later}".split()) & set(sys.modules)

        # A result opens and prints although its verb has not been imported.
        assert "Equilibria of Logistic" in repr(jaxest.load(os.environ["STORED"]))
        assert not hasattr(jaxest, "equilibrium") and jaxest.equilibria.has_own_settings
    """,
        STORED=os.path.join(os.path.dirname(__file__), "samples/format-1/equilibria.jaxest"),
    )


def test_a_precision_chosen_in_code_before_the_import_stands():
    assert run(f"import jax; {OFF}; import jaxest; print(jax.config.jax_enable_x64)") == "False\n"


@pytest.mark.parametrize("place", ["nowhere", "environment", "module", "notebook"])
def test_a_precision_chosen_elsewhere_stands(place, set_globally, monkeypatch, tmp_path):
    set_globally(jax_enable_x64=False)
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    module = types.ModuleType("users_settings")
    if place == "environment":
        monkeypatch.setenv("JAX_ENABLE_X64", "0")
    elif place == "module":
        (tmp_path / "settings.py").write_text(f"import jax\n{OFF}")
        vars(module).update(jax=jax, __file__=str(tmp_path / "settings.py"))
        monkeypatch.setitem(sys.modules, module.__name__, module)
    elif place == "notebook":
        vars(module).update(In=["", f"{OFF} + (", OFF, "import jaxest"])
        monkeypatch.setitem(sys.modules, "__main__", module)
    default_to_64_bits()
    assert jax.config.jax_enable_x64 == (place == "nowhere")


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (OFF, True),
        ("config.update('jax_enable_x64', options.double)", True),
        (f"def set_up(): {OFF}\nset_up()", True),
        (f"def never_called(): {OFF}", False),
        ("jax.config.update('jax_enable_x64', True)", False),
        ("print(jax.config.read('jax_enable_x64'), False)", False),
        (f'script = "{OFF}"  # {OFF}', False),
    ],
)
def test_only_a_call_that_turns_the_setting_off_counts(source, expected):
    code = compile(source, "<test>", "exec")
    assert turns_off(code) == expected
    assert not turns_off(code, end=0)


def test_every_public_function_has_its_own_settings():
    functions = [name for name in jx.__all__ if inspect.isfunction(getattr(jx, name))]
    assert len(functions) > 20
    assert [n for n in functions if not hasattr(getattr(jx, n), "has_own_settings")] == []


def test_results_have_64_bits_whatever_the_users_settings(set_globally, recwarn):
    users = {
        "jax_enable_x64": False,
        "jax_numpy_dtype_promotion": "strict",
        "jax_debug_nans": True,
        "jax_debug_infs": True,
        "jax_check_tracer_leaks": True,
        "jax_transfer_guard_host_to_device": "disallow",
    }
    set_globally(**users)
    solved = jx.simulate(Decay(), TIMES, rtol=1e-12, atol=1e-14)
    assert np.abs(solved["x"] - np.exp(-0.3 * TIMES)).max() < 1e-11

    # The wiggle is orthogonal to the Jacobian, so the optimum is known, and 32 bits would lose it.
    curve = 2 * np.exp(-0.3 * TIMES)
    wiggle = 1e-9 * np.linalg.svd(np.array([curve, TIMES * curve]))[2][-1]
    data = jx.Data(TIMES, {"x": curve + wiggle})
    problem = jx.Problem(Exponential(), data, estimate={"k": (0.01, 5), "a": (0.1, 10)})
    fit = jx.fit(problem, starts=4, executor=jx.Threads(2))
    assert list(fit.estimates) == ["k", "a"]
    assert fit.estimates == pytest.approx({"k": 0.3, "a": 2}, rel=1e-10)
    assert problem.nll(fit.estimates) - fit.nll == pytest.approx(0, abs=1e-4)
    assert "converged" in str(fit).lower()
    assert jax.config.values.items() >= users.items()
    assert [warning for warning in recwarn if "truncated" in str(warning.message)] == []

    set_globally(jax_disable_jit=True)
    assert jx.fit(problem, starts=4, executor=jx.Threads(2)).estimates == pytest.approx(
        fit.estimates
    )


def test_a_profile_through_a_callback_keeps_64_bits(set_globally):
    data = jx.Data(TIMES, {"x": [2.0, 1.12, 0.59, 0.34, 0.17, 0.1]})
    fit = jx.fit(jx.Problem(Exponential(), data, estimate={"k": (0.01, 5), "a": (0.1, 10)}))
    set_globally(jax_enable_x64=False)
    found = jx.profile(fit, ["k"], derived={"half": lambda model: np.log(2) / float(model.k)})
    assert found.intervals["half"] == pytest.approx(
        np.log(2) / np.array(found.intervals["k"])[::-1], rel=1e-3
    )


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap])
def test_a_transform_in_32_bits_names_the_fix(transform, set_globally):
    set_globally(jax_enable_x64=False)
    last = transform(lambda k: jx.simulate(Exponential(k=k), TIMES)["x"][-1])
    k = np.array([0.3]) if transform is jax.vmap else 0.3
    with pytest.raises(jx.InputError, match=r"with jax.enable_x64\(True\)"):
        last(k)
    with jax.enable_x64(True):
        expected = np.exp(-3) * (-10 if transform is jax.grad else 1)
        assert np.asarray(last(k)) == pytest.approx(expected, rel=1e-13)


def test_the_users_own_limit_on_loops_is_kept():
    extended = with_loop_kernels(b"")
    assert extended and with_loop_kernels(extended) == extended


def test_only_jaxests_loops_change_even_after_a_late_import_with_a_file_of_flags(tmp_path):
    (tmp_path / "flags").write_text("--xla_force_host_platform_device_count=3")
    run(
        """
        import warnings, jax, numpy as np
        warnings.simplefilter("error")

        def is_kernel(function, argument):
            return "xla_cpu_small_call" in jax.jit(function).lower(argument).compile().as_text()

        def own_scan_is_kernel():
            scan = lambda z: jax.lax.scan(lambda z, _: (z * z + z[::-1], None), z, length=99)
            return is_kernel(scan, np.ones(4096, np.complex64))

        before = own_scan_is_kernel()
        import jaxest as jx
        assert is_kernel(lambda r: jx.simulate(jx.models.Logistic(r=r), np.arange(99.0)).outputs, 1.0)
        assert own_scan_is_kernel() == before and jax.device_count() == 3
        """,
        XLA_FLAGS=str(tmp_path / "flags"),
        JAXEST_CACHE_DIR="off",
    )


def test_the_cache_heals_and_moves_to_the_users_folder(tmp_path):
    run(
        """
        import os, pathlib, shutil, warnings, jax, jaxest as jx
        warnings.simplefilter("error")
        ours = pathlib.Path(os.environ["JAXEST_CACHE_DIR"])
        theirs = ours.with_name("theirs")
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event))

        def is_read_from_disk():
            jax.clear_caches()
            events.clear()
            jx.simulate(jx.models.Logistic(), [1.0])
            return "/jax/compilation_cache/cache_misses" not in events

        assert not is_read_from_disk()
        assert jax.config.jax_persistent_cache_min_compile_time_secs == 1
        [entry] = ours.glob("*/*in_given_order*")
        os.truncate(entry, entry.stat().st_size // 2)
        assert not is_read_from_disk() and is_read_from_disk()

        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        shutil.rmtree(ours)
        jax.jit(lambda x: x + 1)(1.0)
        assert len(list(ours.glob("*/*"))) == 1
        jax.config.update("jax_compilation_cache_dir", str(theirs))
        jax.jit(lambda x: x + 2)(1.0)
        assert len(list(ours.glob("*/*"))) == len(list(theirs.glob("*-cache"))) == 1
        """,
        JAXEST_CACHE_DIR=str(tmp_path / "ours"),
    )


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
