/* The paper's method on the Asian call, with 32 chains side by side so that every inner loop
   vectorises. It keeps no error bar. benchmarks/costs.py compiles it. */
#include <math.h>
#include <stdint.h>

enum { LANES = 32, FIXINGS = 64 };
#define EACH_LANE for (int lane = 0; lane < LANES; lane++)

typedef struct { uint64_t a[LANES], b[LANES]; } Generator;

/* Vigna's xorshift128+, as a number in (0, 1). */
static inline void uniforms(Generator *g, double *out) {
    EACH_LANE {
        uint64_t x = g->a[lane], y = g->b[lane];
        x ^= x << 23;
        g->a[lane] = y;
        g->b[lane] = x ^ y ^ (x >> 18) ^ (y >> 5);
        out[lane] = ((int64_t)((g->b[lane] + y) >> 12) + 0.5) * 0x1p-52;
    }
}

static void normals(Generator *g, double z[FIXINGS][LANES]) {
    for (int i = 0; i < FIXINGS; i++) uniforms(g, z[i]);
    for (int i = 0; i < FIXINGS; i += 2) EACH_LANE {
        double radius = sqrt(-2 * log(z[i][lane])), turn = z[i + 1][lane] - 0.5;
        double cosine = cos(2 * M_PI * turn);
        z[i][lane] = radius * cosine;
        z[i + 1][lane] = copysign(radius * sqrt(1 - cosine * cosine), turn);
    }
}

static double block_total(int block, int steps) {
    const double drift = (0.05 - 0.3 * 0.3 / 2) / FIXINGS, spread = 0.3 / sqrt(FIXINGS);
    double shift[FIXINGS][LANES] = {{0}}, z[FIXINGS][LANES], total = 0;
    Generator g;
    EACH_LANE {
        g.a[lane] = (block * LANES + lane + 1) * 0x9E3779B97F4A7C15u;
        g.b[lane] = g.a[lane] * g.a[lane] + 1;
    }
    normals(&g, z); /* Similar seeds need a few turns to part. */
    for (int n = 1; n <= steps; n++) {
        double log_price[LANES] = {0}, prices[LANES] = {0}, log_ratio[LANES] = {0}, pull[LANES];
        normals(&g, z);
        for (int i = 0; i < FIXINGS; i++) EACH_LANE {
            log_price[lane] += drift + spread * (shift[i][lane] + z[i][lane]);
            prices[lane] += exp(log_price[lane]);
            log_ratio[lane] -= shift[i][lane] * (shift[i][lane] / 2 + z[i][lane]);
        }
        EACH_LANE {
            double w = 50 * fmax(prices[lane] / FIXINGS - 1, 0) * exp(log_ratio[lane] - 0.05);
            total += w;
            pull[lane] = 0.01 / sqrt(n) * w * w;
        }
        for (int i = 0; i < FIXINGS; i++) EACH_LANE
            shift[i][lane] = fmax(fmin(shift[i][lane] + pull[lane] * z[i][lane], 0.5), -0.5);
    }
    return total;
}

double asian(int chains, int steps) {
    double total = 0;
#pragma omp parallel for reduction(+ : total)
    for (int block = 0; block < chains / LANES; block++) total += block_total(block, steps);
    return total / chains / steps;
}
