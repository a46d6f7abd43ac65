/* One midpoint step of a settling, flocculating sediment on a periodic line. Fourth-order differences. */
#include <math.h>
#include <stdlib.h>

static void rate(int n, const double *c, const double *mixing, double dx, double speed, double growth, double *out)
{
    for (int i = 0; i < n; i++) {
        double a = c[(i + n - 2) % n], b = c[(i + n - 1) % n], d = c[(i + 1) % n], e = c[(i + 2) % n];
        double slope = (a - 8 * b + 8 * d - e) / (12 * dx);
        double bend = (-a + 16 * b - 30 * c[i] + 16 * d - e) / (12 * dx * dx);
        out[i] = mixing[i] * bend - speed * pow(1 - c[i], 4.65) * slope - growth * c[i] * log(c[i] / 0.3);
    }
}

void step(int n, double *c, const double *mixing, double dt, double dx, double speed, double growth)
{
    double *k = malloc(2 * n * sizeof *k), *half = k + n;
    rate(n, c, mixing, dx, speed, growth, k);
    for (int i = 0; i < n; i++)
        half[i] = c[i] + 0.5 * dt * k[i];
    rate(n, half, mixing, dx, speed, growth, k);
    for (int i = 0; i < n; i++)
        c[i] += dt * k[i];
    free(k);
}
