/* The exact law of a linear-quadratic problem with a box. runtime/constrained_lqr.py derives its matrices.
 *
 * A plan lines up the scaled controls of the next steps. The law is the first step of the plan in the box that
 * is nearest to the optimal plan without bounds.
 */
#ifndef DOLFHJB_KERNELS_CONSTRAINED_LQR
#define DOLFHJB_KERNELS_CONSTRAINED_LQR

#include "active_set.h"
#include "time_levels.h"

/* Without bounds, the plan is scales * (the controls from this level on) + gains @ (z - the level's state).
 * Requires: are_valid_levels(cycle, levels) && m <= planned && (levels - 1) * m + planned <= steps * m */
PUBLIC_STRUCT {
    long levels;
    long steps;
    long planned;
    long r;
    long m;
    const double *states;     /* [levels, r] of one optimal trajectory without bounds */
    const double *controls;   /* [steps, m] along it, and beyond */
    const double *scales;     /* [planned] 1 for the first step */
    const double *gains;      /* [planned, r] */
    const double *compliance; /* [planned, planned] as in active_set.h */
    const double *lower;      /* [planned] */
    const double *upper;      /* [planned] */
    double dt;                /* as in time_levels.h */
    long cycle;
} constrained_lqr;

/* The entries of the workspace of the functions below. */
PUBLIC long constrained_lqr_work(const constrained_lqr *law)
{
    return 3 * law->planned + law->r + nearest_in_box_work(law->planned);
}

/* The plans without bounds and with them. The rest is as in nearest_in_box.
 * Requires: 0 <= level && level < law->levels */
PUBLIC long make_plan(
    const constrained_lqr *law,
    const double *z,     /* [law->r] */
    long level,
    double *unbounded,   /* [law->planned] */
    double *bounded,     /* [law->planned] */
    long *entries,       /* [law->planned] */
    double *multipliers, /* [law->planned] */
    double *work,        /* [constrained_lqr_work(law)] */
    bool *flag_work)     /* [law->planned] */
{
    double *dz = reserve(&work, law->r);
    subtract(dz, z, law->states + level * law->r, law->r);
    for (long i = 0; i < law->planned; i++) unbounded[i] = law->scales[i] * law->controls[level * law->m + i];
    add_matrix_vector(unbounded, law->gains, dz, law->planned, law->r);
    return nearest_in_box(law->planned, law->compliance, unbounded, law->lower, law->upper, bounded, entries,
                          multipliers, work, flag_work);
}

/* The controls at a batch of states, interpolated between the time levels. */
PUBLIC void planned_controls(
    const constrained_lqr *law,
    long count,
    const double *z,  /* [count, law->r] */
    const double *t,  /* [count] */
    double *u,        /* [count, law->m] */
    double *work,     /* [constrained_lqr_work(law)] */
    long *index_work, /* [law->planned] */
    bool *flag_work)  /* [law->planned] */
{
    double *unbounded = reserve(&work, law->planned);
    double *bounded = reserve(&work, law->planned);
    double *multipliers = reserve(&work, law->planned);
    for (long n = 0; n < count; n++) {
        double *control = u + n * law->m;
        long levels[2];
        double shares[2];
        find_levels(t[n], law->dt, law->cycle, law->levels, levels, shares);
        fill(control, 0, law->m);
        for (int side = 0; side < 2 && shares[side] > 0; side++) {
            make_plan(law, z + n * law->r, levels[side], unbounded, bounded, index_work, multipliers, work, flag_work);
            add(control, shares[side], bounded, law->m);
        }
        for (long a = 0; a < law->m; a++) control[a] = clip(control[a], law->lower[a], law->upper[a]);
    }
}

#endif
