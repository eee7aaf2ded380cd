"""Automatic sensitivities beside equations derived by hand, in error and time.

Run `python -m benchmarks.derived_equations`. The derived equations are solved in NumPy by the
classical Runge-Kutta scheme with a fixed step, as Hernadi, Santoso and Yanto solve theirs.
"""

import timeit
from functools import partial

import numpy as np

import jaxest as jx
from jaxest.models import Competition, GeneralizedLotkaVolterra

TIMES = np.linspace(0, 40, 11)


def competition(count: int) -> Competition:
    draw = np.random.default_rng(count).uniform
    return Competition(
        r=draw(0.1, 0.3, count),
        alpha=draw(0.05, 0.3, (count, count)),
        K=draw(100, 150, count),
        y0=draw(10, 30, count),
    )


def lotka_volterra(count: int) -> GeneralizedLotkaVolterra:
    draw = np.random.default_rng(count).uniform
    A = draw(-0.1, 0.1, (count, count)) / count - 0.2 * np.eye(count)
    return GeneralizedLotkaVolterra(r=draw(0.1, 0.3, count), A=A, y0=draw(0.1, 0.5, count))


def competition_terms(model: Competition, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """The slope, and its partial derivatives by the state and by (r, alpha, K)."""
    r, K, eye = model.r, model.K, np.eye(len(x))
    alpha = np.where(eye == 1, 1, model.alpha)
    crowding, pressure = alpha @ x / K, r * x / K
    by_state = np.diag(r * (1 - crowding)) - pressure[:, None] * alpha
    by_alpha = np.kron(np.diag(-pressure), x) * (1 - eye).ravel()
    by_parameter = [np.diag(x * (1 - crowding)), by_alpha, np.diag(pressure * crowding)]
    return r * x * (1 - crowding), by_state, np.hstack(by_parameter)


def lotka_volterra_terms(model: GeneralizedLotkaVolterra, x: np.ndarray) -> tuple[np.ndarray, ...]:
    """The slope, and its partial derivatives by the state and by (r, A)."""
    growth = model.r + model.A @ x
    by_state = np.diag(growth) + x[:, None] * model.A
    return x * growth, by_state, np.hstack([np.diag(x), np.kron(np.diag(x), x)])


def derived(terms, model, step: float) -> np.ndarray:
    """Sensitivities at `TIMES` by time, state and parameter, with the initial values last."""
    count = len(model.y0)

    def slope(z):
        value, by_state, by_parameter = terms(model, z[:, 0])
        forcing = np.hstack([by_parameter, np.zeros((count, count))])
        return np.column_stack([value, by_state @ z[:, 1:] + forcing])

    z = np.column_stack([model.y0, np.zeros_like(terms(model, model.y0)[2]), np.eye(count)])
    rows = [z]
    for width in np.diff(TIMES):
        for _ in range(round(width / step)):
            k1 = slope(z)
            k2 = slope(z + step / 2 * k1)
            k3 = slope(z + step / 2 * k2)
            z = z + step / 6 * (k1 + 2 * k2 + 2 * k3 + slope(z + step * k3))
        rows.append(z)
    return np.array(rows)[..., 1:]


def automatic(model) -> np.ndarray:
    return np.asarray(jx.sensitivities(model, TIMES).values)


def column_error(values: np.ndarray, reference: np.ndarray) -> float:
    """The worst error, relative to the largest entry for the same parameter."""
    size = np.abs(reference).max(axis=(0, 1))
    return float(np.max(np.abs(values - reference).max(axis=(0, 1)) / np.where(size, size, 1)))


FAMILIES = {
    "competition": (competition, competition_terms),
    "Lotka-Volterra": (lotka_volterra, lotka_volterra_terms),
}


def main() -> None:
    print("Errors are against the derived equations at step 0.02; times are the best of three.")
    print(f"{'model':15} species parameters {'jaxest':>20} {'derived, step 0.1':>20}")
    for name, (build, terms) in FAMILIES.items():
        for count in (1, 2, 3, 10):
            model = build(count)
            reference, cells = derived(terms, model, 0.02), []
            for solve in (partial(automatic, model), partial(derived, terms, model, 0.1)):
                error = column_error(solve(), reference)
                seconds = min(timeit.repeat(solve, number=1, repeat=3))
                cells.append(f"{error:9.1e} {1e3 * seconds:7.2f} ms")
            print(f"{name:15} {count:7} {reference.shape[2]:10}", *cells)


if __name__ == "__main__":
    main()
