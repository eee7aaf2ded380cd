"""Lotka-Volterra fits to the Hudson's Bay pelts, with lognormal noise, by each tool.

Every tool works in the logarithms of the parameters, inside the same bounds, and answers with the
sum of squared log residuals that it reached from each start.
"""

import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..harness import Job, Verdict, cores, latin_hypercube, pooled, reference_data

NAMES = ("alpha", "beta", "gamma", "delta", "y0[0]", "y0[1]")
LOWER = np.array([0.05, 1e-3, 0.05, 1e-3, 1, 1])
UPPER = np.array([5, 0.5, 5, 0.5, 100, 100])
BEST_RSS = 2.0186612
RTOL, ATOL = 1e-8, 1e-10


def starts(count: int) -> np.ndarray:
    return latin_hypercube(LOWER, UPPER, count)


@dataclass(frozen=True)
class Reached(Verdict):
    """`early_share` is the share of the first starts, which every contender compared has run."""

    early_share: float = 0.0


def judge(rss: np.ndarray, early: int) -> Reached:
    reached = np.abs(rss / BEST_RSS - 1) < 1e-3
    best = np.where(np.isnan(rss), np.inf, rss).min()
    note = f"{reached.sum()} reach the optimum; best RSS {best:.6f}"
    if len(rss) > early:
        note += f"; {reached[:early].sum()} of the first {early}"
    right = bool(abs(best / BEST_RSS - 1) < 1e-4)
    return Reached(right, note, int(reached.sum()), float(reached[:early].mean()))


def read() -> tuple[np.ndarray, np.ndarray]:
    table = np.loadtxt(reference_data("hare_lynx.csv"), delimiter=",", skiprows=1)
    return table[:, 0] - 1900, table[:, 1:]


def with_jaxest(points: np.ndarray, *, printed: bool = False, executor=None) -> Job:
    import jaxest as jx

    class PredatorPrey(jx.ODE):
        states = ("hare", "lynx")
        alpha: float = 0.5
        beta: float = 0.02
        gamma: float = 0.8
        delta: float = 0.02
        y0: tuple = (30.0, 4.0)

        def vector_field(self, t, y):
            hare, lynx = y
            return hare * (self.alpha - self.beta * lynx), lynx * (self.delta * hare - self.gamma)

    data = jx.read_data(reference_data("hare_lynx.csv"), time="year")
    bounds = dict(zip(NAMES, zip(LOWER.tolist(), UPPER.tolist())))
    problem = jx.Problem(PredatorPrey(), data, t0=1900, noise=jx.LogNormal(), estimate=bounds)
    listed, size = [dict(zip(NAMES, point)) for point in points.tolist()], read()[1].size

    def run():
        fit = jx.fit(problem, starts=listed, executor=executor)
        if printed:
            print(fit)
        return fit

    def rss(fit):
        # With the noise level estimated, nll is size/2 × log(RSS) plus a constant.
        nll = fit.starts.sort_index()["nll"].to_numpy(float)
        return fit.rss * np.exp(2 * (nll - fit.nll) / size)

    return Job(run, len(points), rss)


def _derived_field(z, t, alpha, beta, gamma, delta):
    """The state and its sensitivities to the log parameters: 7 numbers for hare, 7 for lynx."""
    x, x0, x1, x2, x3, x4, x5, y, y0, y1, y2, y3, y4, y5 = z.tolist()
    xx, xy, yx, yy = alpha - beta * y, -beta * x, delta * y, delta * x - gamma
    return (
        xx * x,
        xx * x0 + xy * y0 + alpha * x,
        xx * x1 + xy * y1 + xy * y,
        xx * x2 + xy * y2,
        xx * x3 + xy * y3,
        xx * x4 + xy * y4,
        xx * x5 + xy * y5,
        yy * y,
        yx * x0 + yy * y0,
        yx * x1 + yy * y1,
        yx * x2 + yy * y2 - gamma * y,
        yx * x3 + yy * y3 + yx * x,
        yx * x4 + yy * y4,
        yx * x5 + yy * y5,
    )


def _field(z, t, alpha, beta, gamma, delta):
    hare, lynx = z.tolist()
    return hare * (alpha - beta * lynx), lynx * (delta * hare - gamma)


def _odeint_residuals():
    """The residuals, and their Jacobian from the derived equations, in the log parameters."""
    from scipy.integrate import odeint

    warnings.simplefilter("ignore")
    ts, counts = read()
    observed = np.log(counts)

    def solve(field, z0, theta):
        return odeint(field, z0, ts, tuple(theta[:4].tolist()), rtol=RTOL, atol=ATOL, mxstep=5000)

    def residuals(x):
        theta = np.exp(x)
        return (np.log(np.fmax(solve(_field, theta[4:], theta), ATOL)) - observed).ravel()

    def jacobian(x):
        theta, z0 = np.exp(x), np.zeros((2, 7))
        z0[:, 0] = z0[[0, 1], [5, 6]] = theta[4:]
        z = solve(_derived_field, z0.ravel(), theta).reshape(-1, 7)
        return np.nan_to_num(np.where(z[:, :1] > ATOL, z[:, 1:] / z[:, :1], 0))

    return residuals, jacobian


def _on_every_core(fit, points: np.ndarray) -> Job:
    fit_all = pooled(fit)
    return Job(lambda: np.array(fit_all(np.log(points))), len(points))


def with_scipy(points: np.ndarray) -> Job:
    from scipy.optimize import least_squares

    residuals, jacobian = _odeint_residuals()
    bounds = np.log(LOWER), np.log(UPPER)
    return _on_every_core(lambda x: 2 * least_squares(residuals, x, jacobian, bounds).cost, points)


def with_lmfit(points: np.ndarray) -> Job:
    import lmfit

    residuals, jacobian = _odeint_residuals()

    def unpack(function):
        return lambda parameters: function(np.array([p.value for p in parameters.values()]))

    def fit(start):
        parameters = lmfit.Parameters()
        for index, (value, low, high) in enumerate(zip(start, np.log(LOWER), np.log(UPPER))):
            parameters.add(f"x{index}", value, min=low, max=high)
        options = {"Dfun": unpack(jacobian), "max_nfev": 600}  # SciPy's limit.
        return lmfit.minimize(unpack(residuals), parameters, **options).chisqr

    return _on_every_core(fit, points)


def with_pypesto(points: np.ndarray, *, rebuild: bool = False) -> Job:
    import amici.sim.sundials as sundials
    import pypesto

    from ..peers import with_amici as peer

    ts, counts = read()
    parameters = dict.fromkeys([*NAMES[:4], "hare0", "lynx0"], 1.0)
    states = {
        "hare": ("hare0", "hare * (alpha - beta * lynx)"),
        "lynx": ("lynx0", "lynx * (delta * hare - gamma)"),
    }
    cache = Path(tempfile.mkdtemp()) if rebuild else peer.CACHE
    model = peer.ode_model("hare_lynx", parameters, states, noise="log-normal", cache=cache)
    model.set_parameter_scale(sundials.ParameterScaling.ln)
    model.set_timepoints(ts)
    data = sundials.ExpData(model.get())
    data.set_measurements(counts.ravel())
    solver = peer.make_solver(model, rtol=RTOL, atol=ATOL, stiff=False)
    objective = pypesto.AmiciObjective(model, solver, [data])
    fit_all = peer.multistart(pypesto.Problem(objective, np.log(LOWER), np.log(UPPER)))
    constant = np.log(np.sqrt(2 * np.pi) * counts).sum()
    return Job(lambda: 2 * (np.array(fit_all(np.log(points)), float) - constant), len(points))


def with_optimistix(points: np.ndarray) -> Job:
    """Levenberg-Marquardt takes no bounds, so a logistic map keeps the parameters inside them."""
    from concurrent.futures import ThreadPoolExecutor

    import diffrax
    import jax
    import jax.numpy as jnp
    import optimistix

    jax.config.update("jax_enable_x64", True)
    ts, counts = read()
    low, width = np.log(LOWER), np.log(UPPER / LOWER)

    def field(t, y, theta):
        return y * jnp.stack([theta[0] - theta[1] * y[1], theta[3] * y[0] - theta[2]])

    def residuals(free, _):
        theta = jnp.exp(low + width * jax.nn.sigmoid(free))
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            t0=ts[0],
            t1=ts[-1],
            dt0=None,
            y0=theta[4:],
            args=theta,
            saveat=diffrax.SaveAt(ts=ts),
            stepsize_controller=diffrax.PIDController(RTOL, ATOL),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys
        return jnp.log(jnp.maximum(ys, ATOL)) - np.log(counts)

    def fit(start):
        free = jax.scipy.special.logit((jnp.log(start) - low) / width)
        solver = optimistix.LevenbergMarquardt(rtol=1e-5, atol=1e-5)
        solution = optimistix.least_squares(residuals, solver, free, max_steps=100, throw=False)
        return jnp.sum(solution.state.f_info.residual**2)

    # One start after another on each core: under vmap, all would wait for the slowest.
    compiled, threads = jax.jit(fit).lower(points[0]).compile(), ThreadPoolExecutor(cores())
    return Job(lambda: np.array([*threads.map(lambda x: float(compiled(x)), points)]), len(points))
