/* The problem of riccati.h with bounds on the controls, by Mehrotra's predictor-corrector method.
 *
 * Each bound has a slack s > 0 and a multiplier l > 0. An iteration takes Newton's step towards s l = target,
 * which is a Riccati sweep with l / s added to the Hessian in u. Arrays of slacks and multipliers hold those of
 * all lower bounds, and then those of all upper bounds.
 */
#ifndef DOLFHJB_KERNELS_INTERIOR_POINT
#define DOLFHJB_KERNELS_INTERIOR_POINT

#include "riccati.h"

/* How the iterations end. ddp/interior_point.py has the same numbers. */
enum { SOLVED, OUT_OF_ITERATIONS, NOT_CONVEX };

/* The products s l at the beginning and at the end, relative to the cost of a step. */
#define FIRST_BARRIER 1e-1
#define LAST_BARRIER 1e-7
/* The share of the way to the nearest bound that an iteration may go. */
#define FRACTION_TO_BOUNDARY 0.995
/* The share of the first iterate's residual that may be left at the end. */
#define LAST_INFEASIBILITY 1e-4

typedef struct {
    long count;
    double *slacks;
    double *multipliers;
    double *targets;
    double *slack_changes;
    double *multiplier_changes;
} bound_variables;

/* The mean of s l after a move of this length. */
KERNEL double mean_complementarity(const bound_variables *bounds, double length)
{
    double total = 0;
    for (long i = 0; i < bounds->count; i++)
        total += (bounds->slacks[i] + length * bounds->slack_changes[i]) *
                 (bounds->multipliers[i] + length * bounds->multiplier_changes[i]);
    return total / bounds->count;
}

/* Find the changes of the multipliers from those of the slacks. Returns how far both stay positive. */
KERNEL double find_multiplier_changes(const bound_variables *bounds)
{
    double fastest = 1e-300;
    for (long i = 0; i < bounds->count; i++) {
        double slack = bounds->slacks[i];
        double multiplier = bounds->multipliers[i];
        double change = (bounds->targets[i] - multiplier * bounds->slack_changes[i]) / slack - multiplier;
        bounds->multiplier_changes[i] = change;
        fastest = larger(larger(fastest, -bounds->slack_changes[i] / slack), -change / multiplier);
    }
    return 1 / fastest;
}

/* The gradient at du = 0 of the barrier's quadratic model around the iterate `du`. */
KERNEL void find_barrier_slope(double *slope, const bound_variables *bounds, const double *barrier,
                               const double *du)
{
    const long half = bounds->count / 2;
    for (long i = 0; i < half; i++)
        slope[i] = bounds->targets[half + i] / bounds->slacks[half + i] - bounds->targets[i] / bounds->slacks[i] -
                   barrier[i] * du[i];
}

/* The changes that take the iterate `du` to the controls in x. */
KERNEL void find_slack_changes(const bound_variables *bounds, const riccati *sweep, long head, const double *x,
                               const double *du)
{
    const long m = sweep->m;
    for (long k = 0; k < head; k++)
        for (long a = 0; a < m; a++) {
            double change = x[k * (sweep->r + m) + sweep->r + a] - du[k * m + a];
            bounds->slack_changes[k * m + a] = change;
            bounds->slack_changes[(head + k) * m + a] = -change;
        }
}

/* Solve on the first `head` steps, and return how the iterations ended. It fills in the sweep too.
 * Requires: head <= sweep->steps */
PUBLIC long mehrotra(
    const riccati *sweep,
    long head,
    const double *gradients, /* [sweep->steps, sweep->r + sweep->m] */
    const double *stiffness, /* [sweep->m] added to the Hessian in u, to hold fixed controls still */
    double typical_cost,     /* of a step */
    long most_iterations,
    double *du,              /* [head, sweep->m] the iterate, which begins strictly inside the box */
    double *slacks,          /* [2, head, sweep->m] its distances from the bounds */
    double *x,               /* [sweep->steps + 1, sweep->r + sweep->m] the solution */
    double *costates,        /* [sweep->steps + 1, sweep->r] as in sweep_vectors */
    double *barrier,         /* [head, sweep->m] the barrier's curvature at the solution */
    double *barrier_slope,   /* [head, sweep->m] and its slope */
    double *work)            /* [9 * head * sweep->m + riccati_work(sweep)] */
{
    const long half = head * sweep->m;
    const double last_target = LAST_BARRIER * typical_cost;
    bound_variables bounds = {.count = 2 * half, .slacks = slacks};
    bounds.multipliers = reserve(&work, bounds.count);
    bounds.targets = reserve(&work, bounds.count);
    bounds.slack_changes = reserve(&work, bounds.count);
    bounds.multiplier_changes = reserve(&work, bounds.count);
    double *diagonal = reserve(&work, half);
    double infeasibility = 1;
    for (long i = 0; i < bounds.count; i++) bounds.multipliers[i] = FIRST_BARRIER * typical_cost / slacks[i];

    for (long iteration = 0; iteration < most_iterations; iteration++) {
        for (long i = 0; i < half; i++)
            barrier[i] = bounds.multipliers[i] / slacks[i] + bounds.multipliers[half + i] / slacks[half + i];
        copy(diagonal, barrier, half);
        for (long k = 0; k < head; k++) add(diagonal + k * sweep->m, 1, stiffness, sweep->m);
        if (!sweep_hessians(sweep, head, diagonal, work)) return NOT_CONVEX;
        double gap = dot(slacks, bounds.multipliers, bounds.count) / bounds.count;
        bool is_last = gap < 2 * last_target && infeasibility < LAST_INFEASIBILITY;

        /* The predictor aims at s l = 0. The last sweep aims at the present gap, and gives the solution. */
        fill(bounds.targets, is_last ? gap : 0, bounds.count);
        find_barrier_slope(barrier_slope, &bounds, barrier, du);
        sweep_vectors(sweep, head, gradients, barrier_slope, costates, x, work);
        if (is_last) return SOLVED;
        find_slack_changes(&bounds, sweep, head, x, du);
        double length = smaller(1, find_multiplier_changes(&bounds));

        /* The corrector aims lower the further the predictor got, and makes up for its second-order term. */
        double ratio = mean_complementarity(&bounds, length) / gap;
        double target = larger(gap * ratio * ratio * ratio, last_target);
        for (long i = 0; i < bounds.count; i++)
            bounds.targets[i] = target - length * bounds.slack_changes[i] * bounds.multiplier_changes[i];
        find_barrier_slope(barrier_slope, &bounds, barrier, du);
        sweep_vectors(sweep, head, gradients, barrier_slope, costates, x, work);
        find_slack_changes(&bounds, sweep, head, x, du);
        length = smaller(1, FRACTION_TO_BOUNDARY * find_multiplier_changes(&bounds));

        add(du, length, bounds.slack_changes, half);
        add(slacks, length, bounds.slack_changes, bounds.count);
        add(bounds.multipliers, length, bounds.multiplier_changes, bounds.count);
        infeasibility *= 1 - length;
    }
    return OUT_OF_ITERATIONS;
}

#endif
