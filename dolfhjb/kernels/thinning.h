/* Which steps of a path are worth a node. */
#ifndef DOLFHJB_KERNELS_THINNING
#define DOLFHJB_KERNELS_THINNING

#include "dense.h"

/* Strike from `keep` each step that the last one kept on its time level makes needless: because it is very
 * close, or fairly close with a value that the other's quadratic model predicts. */
PUBLIC void thin_path(
    long steps,
    long r,
    const double *keys,     /* [steps, r] the states in coordinates whose distances count */
    const double *states,   /* [steps, r] */
    const double *values,   /* [steps] */
    const double *costates, /* [steps, r] */
    const double *hessians, /* [steps, r, r] */
    const double *near,     /* [steps] the squared distance that is very close */
    const double *far,      /* [steps] the one that is no longer fairly close */
    const double *errors,   /* [steps] the error that a prediction may have */
    long cycle,             /* the steps after which the time levels repeat, or 0 for never */
    bool *keep,             /* [steps] */
    double *work)           /* [r] */
{
    double *change = work;
    for (long level = 0; level < smaller_count(cycle, steps); level++) {
        long last = -1;
        for (long k = level; k < steps; k += smaller_count(cycle, steps)) {
            if (keep[k] && last >= 0) {
                subtract(change, keys + k * r, keys + last * r, r);
                double square = dot(change, change, r);
                subtract(change, states + k * r, states + last * r, r);
                double predicted = values[last] + dot(costates + last * r, change, r);
                for (long i = 0; i < r; i++) predicted += change[i] * dot(hessians + (last * r + i) * r, change, r) / 2;
                keep[k] = square > near[k] && (square > far[k] || fabs(predicted - values[k]) > errors[k]);
            }
            if (keep[k]) last = k;
        }
    }
}

#endif
