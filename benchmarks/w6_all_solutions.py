"""W6: the 5,000 flour-beetle problems of Berman et al., solved for all their roots.

Five ranges, ten degrees and 100 draws. Both sides go from the counts to every complex root of each
Taylor system. The peer is given the systems reduced by hand, to d^2 + d paths with none diverging;
jaxest is given a `Problem` for each draw. Building those counts towards the cold time only.
"""

import math

import numpy as np

from .harness import ONE_THREAD, Comparison, Contender, Job, Target, Verdict, pooled

NAMES = ("b", "c_el", "c_ea", "c_pa", "mu_l", "mu_a")
BASE = np.array([6.598, 0.01209, 0.01155, 0.0047, 0.2055, 0.007629])
SPREADS = (0.05, 0.1, 0.2, 0.25, 0.5)
# The share of all roots that each must find. The peer loses some that lie far from the bounds.
SHARE = {"jaxest": 0.999, "pypolsys": 0.9}


def draws(count):
    """Each draw's range, and its counts at four times."""
    spreads = np.repeat(SPREADS, count)
    shifts = np.random.default_rng(0).uniform(-1, 1, (len(spreads), 6))
    b, c_el, c_ea, c_pa, mu_l, mu_a = (BASE * (1 + spreads[:, None] * shifts)).T
    rows = [np.outer([250.0, 5.0, 100.0], np.ones(len(spreads)))]
    for _ in range(3):
        larvae, pupae, adults = rows[-1]
        born = b * adults * np.exp(-c_el * larvae - c_ea * adults)
        grown = pupae * np.exp(-c_pa * adults) + adults * (1 - mu_a)
        rows.append(np.array([born, larvae * (1 - mu_l), grown]))
    return list(zip(spreads, np.transpose(rows, (2, 0, 1))))


def with_jaxest(count, degrees):
    import jax.numpy as jnp

    import jaxest as jx

    class Beetles(jx.Map):
        states = ("L", "P", "A")
        b: float = 1.0
        c_el: float = 0.01
        c_ea: float = 0.01
        c_pa: float = 0.01
        mu_l: float = 0.5
        mu_a: float = 0.5
        y0: tuple = (250.0, 5.0, 100.0)

        def step(self, n, y):
            larvae, pupae, adults = y
            return (
                self.b * adults * jnp.exp(-self.c_el * larvae - self.c_ea * adults),
                larvae * (1 - self.mu_l),
                pupae * jnp.exp(-self.c_pa * adults) + adults * (1 - self.mu_a),
            )

    def problem(spread, counts):
        bounds = dict(zip(NAMES, zip(BASE * (1 - spread), BASE * (1 + spread))))
        return jx.Problem(Beetles(), jx.Data(range(4), dict(zip("LPA", counts.T))), estimate=bounds)

    def roots(result):
        by_first = {block.parameters[0]: block.roots for block in result.blocks}
        return by_first["b"], by_first["c_pa"]

    def run():
        return [roots(r) for degree in degrees for r in jx.solve_all(problems, degree=degree)]

    problems = [problem(*case) for case in draws(count)]
    return Job(run, len(problems) * len(degrees))


def with_pypolsys(count, degrees, tracking_tolerance=1e-4):
    from pypolsys import polsys, utils

    def solve(exponents, equations):
        # Its quicker Horner scheme wants a full grid of terms, with degree 0 for those absent.
        size, grid = len(equations), exponents.max(axis=0) + 1
        places = np.ravel_multi_index(exponents.T, grid)
        powers = np.zeros((grid.prod(), size), np.int32)
        coefficients = np.zeros((size, grid.prod()), complex)
        powers[places], coefficients[:, places] = exponents, equations
        terms = np.full(size, grid.prod(), np.int32)
        polsys.init_poly(size, terms, coefficients.ravel(), np.tile(powers, (size, 1)))
        polsys.init_partition(*utils.make_h_part(size))
        polsys.solve(tracking_tolerance, 1e-12, 0.0, True)
        return polsys.myroots[:size].T.copy()

    def series(rates, middle, exponents):
        """Of exp(-rates . c), in the relative offsets u of c = middle * (1 + u)."""
        slopes = -np.asarray(rates) * middle
        factorials = np.array([math.factorial(k) for k in range(exponents.max() + 1)], float)
        return np.exp(slopes.sum()) * np.prod(slopes**exponents / factorials[exponents], axis=1)

    def one(degree, counts):
        larvae, pupae, adults = counts.T
        pairs = np.array(
            [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)], np.int32
        )
        q = [adults[t] / larvae[t + 1] * series(counts[t, ::2], BASE[1:3], pairs) for t in range(3)]
        u = solve(pairs, [q[1] - q[0], q[2] - q[0]])
        larval = np.c_[1 / (np.prod(u[:, None] ** pairs, axis=2) @ q[0]), BASE[1:3] * (1 + u)]
        powers = np.arange(degree + 1, dtype=np.int32)[:, None]
        deaths = [pupae[t] / adults[t] * series([adults[t]], BASE[3], powers) for t in range(2)]
        for t in range(2):
            deaths[t][0] += 1 - adults[t + 1] / adults[t]
        u = solve(powers, [deaths[1] - deaths[0]])
        return larval, np.c_[BASE[3] * (1 + u), u**powers.T @ deaths[0]]

    cases = draws(count)
    chunks = [(degree, first) for degree in degrees for first in range(0, len(cases), 10)]
    run = pooled(lambda chunk: [one(chunk[0], c) for _, c in cases[chunk[1] : chunk[1] + 10]])
    return Job(lambda: [pair for part in run(chunks) for pair in part], len(cases) * len(degrees))


def taylor(rates, c, middle, degree):
    """The series of exp(-rates . c) and its gradient, never written out, which keeps its digits."""
    offset, scale = (middle - c) @ rates, np.exp(-middle @ rates)
    terms = np.array([offset**k / math.factorial(k) for k in range(degree + 1)])
    return scale * terms.sum(axis=0), -scale * np.outer(terms[:-1].sum(axis=0), rates)


def true_roots(degree, counts, larval, adult):
    """How many distinct roots were found to six digits, judging by a Newton step."""
    larvae, pupae, adults = counts.T
    c, c_pa = np.nan_to_num(larval[:, 1:]), np.nan_to_num(adult[:, :1])
    q = [
        [adults[t] / larvae[t + 1] * part for part in taylor(counts[t, ::2], c, BASE[1:3], degree)]
        for t in range(3)
    ]
    values, slopes = (np.stack([q[t][i] - q[0][i] for t in (1, 2)], axis=1) for i in (0, 1))
    larval_step = np.linalg.solve(slopes, values[..., None])[..., 0]
    s = [
        [pupae[t] / adults[t] * part for part in taylor(adults[[t]], c_pa, BASE[3:4], degree)]
        for t in range(2)
    ]
    gap = s[1][0] - s[0][0] - adults[2] / adults[1] + adults[1] / adults[0]
    total = 0
    for roots, step in ((c, larval_step), (c_pa, gap[:, None] / (s[1][1] - s[0][1]))):
        good = roots[abs(step).max(axis=1) < 1e-6 * abs(roots).max(axis=1)]
        same = abs(good[:, None] - good).max(axis=2) < 1e-5 * abs(good).max(axis=1)
        total += np.sum(~np.tril(same, -1).any(axis=1))
    return int(total)


def comparisons(quick):
    count, degrees = (2, range(1, 6)) if quick else (100, range(1, 11))
    expected = count * len(SPREADS) * sum(degree**2 + degree for degree in degrees)

    def check(name, answers):
        """Each system has d^2 + d roots, so a solver that finds that many has the same roots."""
        cases = [(degree, counts) for degree in degrees for _, counts in draws(count)]
        with np.errstate(all="ignore"):
            found = sum(true_roots(*case, *pair) for case, pair in zip(cases, answers[name]))
        return Verdict(found >= SHARE[name] * expected, f"{found:,} of {expected:,} roots")

    contenders = [
        Contender("jaxest", lambda: with_jaxest(count, degrees)),
        Contender(
            "pypolsys",
            lambda: with_pypolsys(count, degrees),
            requires=["pypolsys"],
            env=ONE_THREAD,
            repeats=0,
        ),
    ]
    title = "All roots of the flour-beetle Taylor systems"
    targets = [Target("pypolsys", 10, ["pypolsys"])]
    return [Comparison("w6", title, "problem", contenders, check, targets)]
