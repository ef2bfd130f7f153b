/* A smooth correction of the control, which some files of format 2 hold. No solve makes one.
 *
 * With x = z @ metric and the inverse multiquadric k = (1 + |x - centre|^2)^(-1/2), it is the sum over the
 * centres of  k weights[0] + k^3 (x - centre) . weights[1:].
 */
#ifndef DOLFHJB_KERNELS_TREND
#define DOLFHJB_KERNELS_TREND

#include "dense.h"

/* The centres come last in each array, so that loops over them vectorise. There may be none. */
PUBLIC_STRUCT {
    long r;
    long m;
    long count;
    const double *metric;  /* [r, r] */
    const double *centres; /* [r, count] */
    const double *weights; /* [m, 1 + r, count] */
} control_trend;

enum { CENTRES_AT_ONCE = 64 };

/* The terms of control `a` for at most CENTRES_AT_ONCE centres from `first` on. */
KERNEL double trend_terms(const control_trend *trend, const double *x, long a, long first)
{
    const long count = smaller_count(CENTRES_AT_ONCE, trend->count - first);
    const double *weights = trend->weights + a * (1 + trend->r) * trend->count + first;
    double squares[CENTRES_AT_ONCE] = {0};
    double slopes[CENTRES_AT_ONCE] = {0};
    double total = 0;
    for (long j = 0; j < trend->r; j++)
        for (long n = 0; n < count; n++) {
            double offset = x[j] - trend->centres[j * trend->count + first + n];
            squares[n] += offset * offset;
            slopes[n] += offset * weights[(1 + j) * trend->count + n];
        }
    for (long n = 0; n < count; n++) {
        double inverse = 1 / (1 + squares[n]);
        total += sqrt(inverse) * (weights[n] + inverse * slopes[n]);
    }
    return total;
}

/* out += trend(z). `work` has r entries. */
KERNEL void add_trend(double *out, const control_trend *trend, const double *z, double *work)
{
    multiply(work, z, trend->metric, 1, trend->r, trend->r);
    for (long first = 0; first < trend->count; first += CENTRES_AT_ONCE)
        for (long a = 0; a < trend->m; a++) out[a] += trend_terms(trend, work, a, first);
}

#endif
