"""The objective of continuous shooting for generalized Lotka-Volterra, for NumPy and for CasADi.

Both minimise ½‖W(s - d)‖² + ½ m λ/(n ℓ) ‖s' - f‖² + m α Σ Huber(A) from splines that interpolate
the data. Each solver maps a start (r, A) to the optimum's (objective, r, A).
"""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class Study:
    times: np.ndarray
    data: np.ndarray
    """Experiments × times × species."""
    knots: int
    points: int
    equation_weight: float
    sparsity: float
    threshold: float = 1e-3

    @property
    def sigmas(self) -> np.ndarray:
        return self.data.std(axis=(0, 1), ddof=1) / 10

    @property
    def weights(self) -> tuple[float, float]:
        """Of a squared defect, and of Huber's function."""
        return self.equation_weight * len(self.times) / self.points, self.sparsity * self.data.size

    def bases(self):
        """Not-a-knot B-splines at the data and at the points, their slopes there, and a start."""
        from scipy.interpolate import BSpline, CubicSpline, make_interp_spline

        sites = np.linspace(self.times[0], self.times[-1], self.knots)
        through = CubicSpline(self.times, self.data, axis=1)(sites)
        start = make_interp_spline(sites, through, axis=1)
        splines = BSpline(start.t, np.eye(self.knots), 3)
        points = np.linspace(self.times[0], self.times[-1], self.points)
        return splines(self.times), splines(points), splines(points, 1), np.swapaxes(start.c, 0, 1)


def dense_gauss_newton(study: Study):
    """Levenberg-Marquardt on the full Jacobian, which is written out by hand."""
    from scipy.linalg import cho_factor, cho_solve

    at_data, values, slopes, first = study.bases()
    (weight, sparsity), edge = study.weights, study.threshold
    experiments, _, n = study.data.shape
    count, each, identity = n + n * n, study.knots * n, np.eye(n)
    measuring = np.kron(at_data, np.diag(1 / study.sigmas))
    measured, of_slopes = measuring.T @ measuring, np.kron(slopes, identity)

    def residuals(x):
        r, a, c = x[:n], x[n:count].reshape(n, n), x[count:].reshape(experiments, -1, n)
        y, size = values @ c, np.abs(a)
        rates = r + y @ a.T
        misfit, defect = (at_data @ c - study.data) / study.sigmas, slopes @ c - y * rates
        huber = np.where(size < edge, a**2 / (2 * edge), size - edge / 2).sum()
        value = 0.5 * np.sum(misfit**2) + 0.5 * weight * np.sum(defect**2) + sparsity * huber
        return value, a, y, rates, misfit, defect

    def expansion(x, a, y, rates, misfit, defect):
        gradient, matrix = np.zeros(x.size), np.zeros((x.size, x.size))
        for e in range(experiments):
            by_r = y[e][:, :, None] * identity
            by_a = by_r[..., None] * y[e][:, None, None, :]
            by_y = rates[e][:, :, None] * identity + y[e][:, :, None] * a
            by_c = of_slopes - (values[:, None, :, None] * by_y[:, :, None]).reshape(-1, each)
            jacobian = np.hstack([-by_r.reshape(-1, n), -by_a.reshape(-1, n * n), by_c])
            gram, pull = weight * (jacobian.T @ jacobian), weight * (defect[e].ravel() @ jacobian)
            own = slice(count + e * each, count + (e + 1) * each)
            matrix[:count, :count] += gram[:count, :count]
            matrix[own, :count], matrix[own, own] = (
                gram[count:, :count],
                gram[count:, count:] + measured,
            )
            gradient[:count] += pull[:count]
            gradient[own] = pull[count:] + misfit[e].ravel() @ measuring
        a, entries = a.ravel(), np.arange(n, count)
        gradient[entries] += sparsity * np.clip(a / edge, -1, 1)
        inwards = np.clip(gradient[entries] * np.sign(a), 0, sparsity)
        matrix[entries, entries] += np.where(abs(a) > edge, inwards, sparsity) / np.maximum(
            abs(a), edge
        )
        return gradient, matrix

    def solve(start):
        x, damping = np.concatenate([start, first.ravel()]), 1e-9
        value, *state = residuals(x)
        for _ in range(500):
            gradient, matrix = expansion(x, *state)
            while damping < 1e9:
                damped = matrix.copy()
                damped[np.diag_indices(x.size)] *= 1 + damping
                factor = cho_factor(damped, lower=True, overwrite_a=True, check_finite=False)
                step = -cho_solve(factor, gradient, check_finite=False)
                trial, *found = residuals(x + step)
                if trial < value + 1e-9:
                    break
                damping = max(10 * damping, 1e-5)
            x, value, state, damping = x + step, trial, found, max(damping / 10, 1e-9)
            if -0.5 * gradient @ step < 1e-7:
                break
        return np.concatenate([[value], x[:count]])

    return solve


def casadi_ipopt(study: Study):
    """Sparse exact derivatives. Huber's function is a smooth problem in two more variables."""
    import casadi as ca

    *bases, first = study.bases()
    at_data, values, slopes = (ca.sparsify(ca.DM(basis)) for basis in bases)
    (weight, sparsity), n = study.weights, study.data.shape[2]
    r, entries, up, down = (ca.SX.sym("p", size) for size in (n, n * n, n * n, n * n))
    splines = [ca.SX.sym("c", study.knots, n) for _ in study.data]
    value = sparsity * (ca.sum1(up + down) + ca.sumsqr(entries - up + down) / (2 * study.threshold))
    for c, data in zip(splines, study.data):
        y = values @ c
        rates = ca.repmat(r.T, study.points) + y @ ca.reshape(entries, n, n)
        value += 0.5 * ca.sumsqr((at_data @ c - data) @ np.diag(1 / study.sigmas))
        value += 0.5 * weight * ca.sumsqr(slopes @ c - y * rates)
    x = ca.vertcat(r, entries, *map(ca.vec, splines), up, down)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}}
    solver = ca.nlpsol("splines", "ipopt", {"x": x, "f": value}, options)
    lower = np.concatenate([np.full(n + n * n + first.size, -np.inf), np.zeros(2 * n * n)])

    def solve(start):
        parts = [np.maximum(start[n:], 0), np.maximum(-start[n:], 0)]
        found = solver(x0=np.concatenate([start, first.swapaxes(1, 2).ravel(), *parts]), lbx=lower)
        return np.concatenate([[float(found["f"])], found["x"].full().ravel()[: start.size]])

    return solve
