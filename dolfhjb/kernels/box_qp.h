/* The minimiser of slope . u + u' hessian u / 2 over a box, by a primal active set method. */
#ifndef DOLFHJB_KERNELS_BOX_QP
#define DOLFHJB_KERNELS_BOX_QP

#include "factorizations.h"

/* The entries of the workspace of box_minimum. */
PUBLIC long box_minimum_work(long m)
{
    return m * m + m;
}

/* Newton's step for the first `count` entries of `order`, with the others fixed. */
KERNEL void find_free_direction(double *direction, const double *hessian, const double *slope, const double *u,
                                const long *order, long count, long m, double *block)
{
    for (long a = 0; a < count; a++) {
        const double *row = hessian + order[a] * m;
        direction[a] = -slope[order[a]] - dot(row, u, m);
        for (long b = 0; b < count; b++) block[a * count + b] = row[order[b]];
    }
    cholesky(block, count);
    cholesky_solve(block, count, direction, count);
}

KERNEL void swap_places(long *order, long first, long second)
{
    long kept = order[first];
    order[first] = order[second];
    order[second] = kept;
}

/* Each iteration either stops at the first bound in its way and holds that entry there, or reaches the
 * minimum over the free entries and frees the held one whose gradient points inwards most. */
PUBLIC void box_minimum(
    long m,
    const double *hessian, /* [m, m] positive definite */
    const double *slope,   /* [m] */
    const double *lower,   /* [m] */
    const double *upper,   /* [m] */
    double *u,             /* [m] the result */
    double *work,          /* [box_minimum_work(m)] */
    long *index_work)      /* [m] */
{
    if (m == 1) {
        u[0] = clip(-slope[0] / hessian[0], lower[0], upper[0]);
        return;
    }
    double *direction = reserve(&work, m);
    long *order = index_work; /* the free entries, and then the held ones */
    long free_count = 0;
    for (long i = 0; i < m; i++) {
        u[i] = clip(0, lower[i], upper[i]);
        order[i] = i;
        if (lower[i] < upper[i]) swap_places(order, i, free_count++);
    }
    for (long iteration = 0; iteration < 10 * m + 10; iteration++) {
        find_free_direction(direction, hessian, slope, u, order, free_count, m, work);
        double length = 1;
        long blocking = -1;
        for (long a = 0; a < free_count; a++) {
            long i = order[a];
            double distance = (direction[a] > 0 ? upper[i] : lower[i]) - u[i];
            if (fabs(distance) < length * fabs(direction[a])) {
                length = distance / direction[a];
                blocking = a;
            }
        }
        for (long a = 0; a < free_count; a++) {
            long i = order[a];
            u[i] = clip(u[i] + length * direction[a], lower[i], upper[i]);
        }
        if (blocking >= 0) {
            long i = order[blocking];
            u[i] = direction[blocking] > 0 ? upper[i] : lower[i];
            swap_places(order, blocking, --free_count);
            continue;
        }
        double strongest = 0;
        long freed = -1;
        for (long a = free_count; a < m; a++) {
            long i = order[a];
            double gradient = slope[i] + dot(hessian + i * m, u, m);
            double inwards = u[i] >= upper[i] ? gradient : -gradient;
            if (lower[i] < upper[i] && inwards > strongest) {
                strongest = inwards;
                freed = a;
            }
        }
        if (freed < 0) return;
        swap_places(order, freed, free_count++);
    }
}

#endif
