"""Stiff models: Robertson's reactions and Boehm's problem."""

from functools import cache, partial

import numpy as np

from .harness import ONE_THREAD, Comparison, Contender, Job, Target
from .problems import derivatives, petab

NAMES = ("k1", "k2", "k3")
RATES = np.array([0.04, 3e7, 1e4])
DRAWS = derivatives.draws_around(RATES, 32)
TIMES = np.logspace(-4, 5, 40)
TOLERANCES = {"rtol": 1e-8, "atol": 1e-12}
PYPESTO = ("pypesto", "amici", "fides", "petab")


def robertson_with_jaxest(draws) -> Job:
    import jaxest as jx

    class Robertson(jx.ODE):
        states = ("a", "b", "c")
        k1: float = 0.04
        k2: float = 3e7
        k3: float = 1e4
        y0: tuple = (1.0, 0.0, 0.0)

        def vector_field(self, t, y):
            a, b, c = y
            net, made = self.k1 * a - self.k3 * b * c, self.k2 * b**2
            return -net, net - made, made

    return derivatives.with_jaxest(Robertson(), NAMES, TIMES, draws, **TOLERANCES)


def robertson_with_amici(draws) -> Job:
    from .peers import with_amici as peer

    net, made = "(k1 * a - k3 * b * c)", "k2 * b^2"
    states = {"a": ("1", f"-{net}"), "b": ("0", f"{net} - {made}"), "c": ("0", made)}
    model = peer.ode_model("robertson", dict(zip(NAMES, RATES)), states)
    solver = peer.make_solver(model, stiff=True, **TOLERANCES)
    return Job(lambda: peer.sensitivities(model, solver, TIMES, draws), len(draws))


@cache
def robertson_reference() -> np.ndarray:
    """The derived sensitivity equations in the log rates, by LSODA at tolerance 1e-12."""
    from scipy.integrate import odeint

    stoichiometry = np.array([[-1, 0, 1], [1, -1, -1], [0, 1, 0]])

    def field(z, t, k1, k2, k3):
        z = z.reshape(3, 4)
        a, b, c = z[:, 0]
        fluxes = np.array([k1 * a, k2 * b * b, k3 * b * c])
        by_state = np.array([[k1, 0, 0], [0, 2 * k2 * b, 0], [0, k3 * c, k3 * b]])
        tangents = by_state @ z[:, 1:] + np.diag(fluxes)
        return (stoichiometry @ np.column_stack([fluxes, tangents])).ravel()

    def solve(draw):
        z = odeint(
            field, np.eye(12)[0], [0, *TIMES], (*draw,), rtol=1e-12, atol=1e-18, mxstep=10**4
        )
        return z[1:].reshape(-1, 3, 4) / [1, *draw]

    return np.array([solve(draw) for draw in DRAWS[:4]])


def robertson(draws) -> Comparison:
    return Comparison(
        "w5-robertson",
        "Robertson to t = 1e5, 40 times, 3 sensitivities, rtol 1e-8, atol 1e-12",
        "Derivatives",
        [
            Contender("jaxest", partial(robertson_with_jaxest, draws), repeats=5),
            Contender("AMICI", partial(robertson_with_amici, draws), ["amici"], repeats=5),
        ],
        lambda name, answers: derivatives.judge(answers[name], robertson_reference()),
        [Target("AMICI", 2, ["AMICI"])],
        one_core=True,
    )


def boehm_derivative(count: int) -> Comparison:
    def contender(name, prepare, requires) -> Contender:
        return Contender(name, partial(prepare, count=count), requires, ONE_THREAD, repeats=5)

    return Comparison(
        "w5-boehm-derivative",
        f"{petab.BOEHM}, likelihood and gradient at the nominal parameters",
        "Derivatives",
        [
            contender("jaxest", partial(petab.derivative_with_jaxest, petab.BOEHM), ["libsbml"]),
            contender("pyPESTO", partial(petab.derivative_with_pypesto, petab.BOEHM), PYPESTO),
        ],
        partial(petab.check_derivative, petab.BOEHM),
        [Target("pyPESTO", 2, ["pyPESTO"])],
        one_core=True,
    )


def boehm_multistart(count: int) -> Comparison:
    """Optima are so rare here that pyPESTO has to run all the starts, which it does once."""
    ours = partial(petab.multistart_with_jaxest, petab.BOEHM, count)
    theirs = partial(petab.multistart_with_pypesto, petab.BOEHM, count)
    return Comparison(
        "w5-boehm-starts",
        f"{petab.BOEHM}, multistart",
        "Optima",
        [
            Contender("jaxest", ours, ["libsbml"], repeats=1),
            Contender("pyPESTO", theirs, PYPESTO, ONE_THREAD, repeats=0),
        ],
        partial(petab.check_multistart, petab.BOEHM),
        [Target("pyPESTO", 5, ["pyPESTO"])],
    )


def comparisons(quick: bool) -> list[Comparison]:
    return [
        robertson(DRAWS[:4] if quick else DRAWS),
        boehm_derivative(10),
        boehm_multistart(4 if quick else 100),
    ]
