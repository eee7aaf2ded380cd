/* Gause's model (Holling, k = 1) and its sensitivity equations by Dormand-Prince 5(4), with the
   method's fourth-order interpolant. z holds prey, predator, then that pair for each parameter. */
#include <math.h>
#include <string.h>

enum { P = 6, N = 2 * (1 + P) };
#define EACH for (int i = 0; i < N; i++)

static inline void field(const double *p, const double *restrict z, double *restrict out) {
    const double r = p[0], capacity = p[1], satiety = p[2], a = p[3], kappa = p[4], d = p[5];
    const double x = z[0], y = z[1], hunger = 1 / (1 + a * x), fed = a * x * hunger;
    const double crowding = x / capacity, slope = satiety * y * hunger * hunger;
    const double xy = -satiety * fed, xx = r * (1 - 2 * crowding) - slope * a;
    const double yx = kappa * slope * a, yy = -kappa * xy - d;
    const double x_by[P] = {x * (1 - crowding), r * crowding * crowding, -fed * y, -slope * x, 0, 0};
    const double y_by[P] = {0, 0, kappa * fed * y, kappa * slope * x, -xy * y, -y};
    out[0] = r * x * (1 - crowding) + xy * y;
    out[1] = yy * y;
    for (int j = 0; j < P; j++) {
        out[2 + 2 * j] = xx * z[2 + 2 * j] + xy * z[3 + 2 * j] + x_by[j];
        out[3 + 2 * j] = yx * z[2 + 2 * j] + yy * z[3 + 2 * j] + y_by[j];
    }
}

/* Error control sees the first `controlled` entries of z, each sensitivity times its parameter. */
static void solve(const double *p, const double *z0, const double *ts, int times, double tolerance,
                  int controlled, double *out) {
    double z[N], w[N], floor[N], k1[N], k2[N], k3[N], k4[N], k5[N], k6[N], k7[N];
    double t = ts[0], h = 0.01;
    EACH z[i] = out[i] = z0[i], floor[i] = i < 2 ? 1 : 1 / p[i / 2 - 1];
    field(p, z, k1);
    for (int next = 1; next < times;) {
        EACH w[i] = z[i] + h * (1. / 5 * k1[i]);
        field(p, w, k2);
        EACH w[i] = z[i] + h * (3. / 40 * k1[i] + 9. / 40 * k2[i]);
        field(p, w, k3);
        EACH w[i] = z[i] + h * (44. / 45 * k1[i] - 56. / 15 * k2[i] + 32. / 9 * k3[i]);
        field(p, w, k4);
        EACH w[i] = z[i] + h * (19372. / 6561 * k1[i] - 25360. / 2187 * k2[i] +
                                64448. / 6561 * k3[i] - 212. / 729 * k4[i]);
        field(p, w, k5);
        EACH w[i] = z[i] + h * (9017. / 3168 * k1[i] - 355. / 33 * k2[i] + 46732. / 5247 * k3[i] +
                                49. / 176 * k4[i] - 5103. / 18656 * k5[i]);
        field(p, w, k6);
        EACH w[i] = z[i] + h * (35. / 384 * k1[i] + 500. / 1113 * k3[i] + 125. / 192 * k4[i] -
                                2187. / 6784 * k5[i] + 11. / 84 * k6[i]);
        field(p, w, k7);

        double squares = 0;
        for (int i = 0; i < controlled; i++) {
            double error = 71. / 57600 * k1[i] - 71. / 16695 * k3[i] + 71. / 1920 * k4[i] -
                           17253. / 339200 * k5[i] + 22. / 525 * k6[i] - 1. / 40 * k7[i];
            double size = fabs(z[i]) > fabs(w[i]) ? fabs(z[i]) : fabs(w[i]);
            error *= h / (tolerance * (floor[i] + size));
            squares += error * error;
        }
        squares /= controlled;

        if (squares <= 1) {
            for (; next < times && ts[next] <= t + h; next++) {
                const double s = (ts[next] - t) / h;
                EACH {
                    double rise = w[i] - z[i], bend = h * k1[i] - rise;
                    double quartic = h * (-12715105075. / 11282082432 * k1[i] +
                                          87487479700. / 32700410799 * k3[i] -
                                          10690763975. / 1880347072 * k4[i] +
                                          701980252875. / 199316789632 * k5[i] -
                                          1453857185. / 822651844 * k6[i] +
                                          69997945. / 29380423 * k7[i]);
                    double cubic = rise - h * k7[i] - bend + (1 - s) * quartic;
                    out[next * N + i] = z[i] + s * (rise + (1 - s) * (bend + s * cubic));
                }
            }
            t += h;
            memcpy(z, w, sizeof z);
            memcpy(k1, k7, sizeof k1);
        }
        const double factor = 0.9 * pow(squares, -0.1);
        h *= factor < 0.2 ? 0.2 : factor > 10 ? 10 : factor;
    }
}

void solve_all(const double *draws, int count, const double *z0, const double *ts, int times,
               double tolerance, int controlled, double *out) {
    for (int n = 0; n < count; n++)
        solve(draws + n * P, z0, ts, times, tolerance, controlled, out + n * times * N);
}
