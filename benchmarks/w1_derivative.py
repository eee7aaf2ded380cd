"""Values and sensitivities of Gause's model and of a larger one, for many parameter draws, on one core."""

import ctypes
import os
import shutil
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np

from .harness import LOOP_FLAG, ONE_THREAD, Comparison, Contender, Job, Target, Unavailable
from .problems import derivatives, gause, pathway
from .problems.gause import NAMES, TIMES, Y0

TOLERANCE = 1e-8
DRAWS = derivatives.draws_around(gause.TRUTH, 256)
PATHWAY_DRAWS = derivatives.draws_around(pathway.TRUTH, 256)


def with_jaxest(draws) -> Job:
    model = gause.jaxest_model()
    return derivatives.with_jaxest(model, NAMES, TIMES, draws, rtol=TOLERANCE, atol=TOLERANCE)


def with_amici(draws) -> Job:
    from .peers import with_amici as peer

    eaten = "S * a * prey / (1 + a * prey) * predator"
    states = {
        "prey": (str(Y0[0]), f"r * prey * (1 - prey / K) - {eaten}"),
        "predator": (str(Y0[1]), f"kappa * {eaten} - d * predator"),
    }
    model = peer.ode_model("gause", dict(zip(NAMES, gause.TRUTH)), states)
    solver = peer.make_solver(model, rtol=TOLERANCE, atol=TOLERANCE, stiff=False)
    return Job(lambda: peer.sensitivities(model, solver, TIMES, draws), len(draws))


def with_casadi(draws) -> Job:
    """The sensitivity equations come from CasADi's own differentiation, as one expanded system."""
    import casadi

    y, by, theta = casadi.SX.sym("y", 2), casadi.SX.sym("by", 2, 6), casadi.SX.sym("theta", 6)
    rates = casadi.vertcat(*gause.rates(casadi.vertsplit(y), casadi.vertsplit(theta)))
    tangents = casadi.jacobian(rates, y) @ by + casadi.jacobian(rates, theta)
    system = {"x": casadi.veccat(y, by), "p": theta, "ode": casadi.veccat(rates, tangents)}
    options = {
        "reltol": TOLERANCE,
        "abstol": TOLERANCE,
        "linear_multistep_method": "adams",
        "nonlinear_solver_iteration": "functional",
    }
    each = casadi.integrator("gause", "cvodes", system, 0, TIMES, options).map(len(draws))

    def run():
        found = each(x0=[*Y0, *np.zeros(12)], p=draws.T)["xf"].full()
        return found.reshape(7, 2, len(draws), len(TIMES)).transpose(2, 3, 1, 0)

    return Job(run, len(draws))


def with_scipy(draws) -> Job:
    """With the derived equations, which are faster and more accurate than finite differences."""
    from scipy.integrate import odeint

    solve = partial(odeint, gause.derived_field(), gause.DERIVED_Y0, TIMES)

    def run():
        found = [solve(tuple(draw), rtol=TOLERANCE, atol=TOLERANCE) for draw in draws.tolist()]
        return np.reshape(found, (len(draws), len(TIMES), 2, 7))

    return Job(run, len(draws))


def with_diffrax(draws, *, vectorised: bool) -> Job:
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def solve(theta):
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, theta: jnp.stack(gause.rates(y, theta))),
            diffrax.Tsit5(),
            t0=TIMES[0],
            t1=TIMES[-1],
            dt0=None,
            y0=jnp.array(Y0),
            args=theta,
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(TOLERANCE, TOLERANCE),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys
        return ys, ys

    def one(theta):
        return jnp.dstack(jax.jacfwd(solve, has_aux=True)(theta)[::-1])

    each = jax.jit(jax.vmap(one) if vectorised else partial(jax.lax.map, one))
    return Job(lambda: np.asarray(each(draws)), len(draws))


def with_c(draws, *, controlled: int) -> Job:
    compiler = shutil.which(os.environ.get("CC", "cc"))
    if compiler is None:
        raise Unavailable("no C compiler")
    source, library = Path(__file__).parent / "peers/gause.c", Path(tempfile.mkdtemp(), "gause.so")
    flags = ["-O3", "-march=native", "-shared", "-fPIC"]
    subprocess.run([compiler, *flags, source, "-o", library, "-lm"], check=True)
    solve_all = ctypes.CDLL(str(library)).solve_all
    array, integer = np.ctypeslib.ndpointer(float, flags="C"), ctypes.c_int
    solve_all.argtypes = [array, integer, array, array, integer, ctypes.c_double, integer, array]
    z0, out = np.array([*Y0, *np.zeros(12)]), np.empty((len(draws), len(TIMES), 7, 2))

    def run():
        solve_all(draws, len(draws), z0, TIMES, len(TIMES), TOLERANCE, controlled, out)
        return out.transpose(0, 1, 3, 2)

    return Job(run, len(draws))


def pathway_with_jaxest(draws) -> Job:
    model, times = pathway.jaxest_model(), pathway.TIMES
    return derivatives.with_jaxest(model, ["theta"], times, draws, rtol=TOLERANCE, atol=TOLERANCE)


def pathway_with_amici(draws) -> Job:
    import sympy

    from .peers import with_amici as peer

    rates = pathway.rates(sympy.symbols(pathway.STATES), sympy.symbols(pathway.NAMES))
    formulas = [(str(y0), str(rate).replace("**", "^")) for y0, rate in zip(pathway.Y0, rates)]
    parameters = dict(zip(pathway.NAMES, pathway.TRUTH))
    model = peer.ode_model("pathway", parameters, dict(zip(pathway.STATES, formulas)))
    solver = peer.make_solver(model, rtol=TOLERANCE, atol=TOLERANCE, stiff=False)
    return Job(lambda: peer.sensitivities(model, solver, pathway.TIMES, draws), len(draws))


@cache
def reference() -> np.ndarray:
    return derivatives.by_complex_steps(gause.accurate_states, DRAWS)


@cache
def pathway_reference() -> np.ndarray:
    return derivatives.by_complex_steps(pathway.accurate_states, PATHWAY_DRAWS)


def comparisons(quick: bool) -> list[Comparison]:
    whole, few = (16, 16) if quick else (256, 64)

    def contender(
        name, prepare, count, requires=(), env=ONE_THREAD, draws=DRAWS, **options
    ) -> Contender:
        job, repeats = partial(prepare, draws[:count], **options), 15 if count == whole else 3
        return Contender(name, job, requires, env, repeats, launches=1 if quick else 5)

    contenders = [
        contender("jaxest", with_jaxest, whole),
        contender("AMICI", with_amici, few, ["amici"]),
        contender("CasADi", with_casadi, few, ["casadi"]),
        contender("SciPy", with_scipy, few),
        contender("diffrax, vmap", with_diffrax, whole, vectorised=True),
        contender("diffrax, lax.map", with_diffrax, whole, env=LOOP_FLAG, vectorised=False),
        contender("C, state controlled", with_c, whole, controlled=2),
        contender("C, all controlled", with_c, whole, controlled=14),
    ]
    targets = [
        Target("AMICI", 60, ["AMICI"]),
        Target("plain diffrax", None, ["diffrax, vmap"]),
        Target("diffrax with lax.map and the loop flag", 2.5, ["diffrax, lax.map"]),
        Target("C, error control on the state", None, ["C, state controlled"]),
        Target("C, error control on the derivatives too", 1, ["C, all controlled"]),
        Target("CasADi", None, ["CasADi"]),
        Target("SciPy", None, ["SciPy"]),
    ]
    return [
        Comparison(
            "w1-gause",
            "Gause's model, 75 times, 6 sensitivities, tolerance 1e-8",
            "Derivatives",
            contenders,
            lambda name, answers: derivatives.judge(answers[name], reference()),
            targets,
            one_core=True,
        ),
        Comparison(
            "w1-pathway",
            "a pathway of 8 states, 75 times, 15 sensitivities, tolerance 1e-8",
            "Derivatives",
            [
                contender("jaxest", pathway_with_jaxest, whole, draws=PATHWAY_DRAWS),
                contender("AMICI", pathway_with_amici, few, ["amici"], draws=PATHWAY_DRAWS),
            ],
            lambda name, answers: derivatives.judge(answers[name], pathway_reference()),
            [Target("AMICI", 15, ["AMICI"])],
            one_core=True,
        ),
    ]
