/* A prediction whose matrices are constant. runtime/linear_prediction.py says when they are, and forms them.
 *
 * A plan lines up the scaled controls of the next steps. The law is the first step of the plan in the box that
 * is nearest to the optimal plan without bounds.
 */
#ifndef DOLFHJB_KERNELS_LINEAR_PREDICTION
#define DOLFHJB_KERNELS_LINEAR_PREDICTION

#include "active_set.h"
#include "shepard.h"

/* Without bounds, the plan is scales * (the controls from this level on) + gains @ (z - the level's state).
 * Requires: are_valid_levels(region->cycle, levels) && m <= planned && (levels - 1) * m + planned <= steps * m */
PUBLIC_STRUCT {
    long levels;
    long steps;
    long planned;
    long m;
    const node_tree *region;  /* the nodes, which only mark where the law was tried */
    const double *states;     /* [levels, region->r] of one optimal trajectory without bounds */
    const double *controls;   /* [steps, m] along it, and beyond */
    const double *scales;     /* [planned] 1 for the first step */
    const double *gains;      /* [planned, region->r] */
    const double *compliance; /* [planned, planned] S of active_set.h */
    const double *weights;    /* [planned] 1 over its diagonal */
    const double *lower;      /* [planned] */
    const double *upper;      /* [planned] */
} linear_prediction;

/* The entries of the workspace of the functions below. */
PUBLIC long linear_prediction_work(const linear_prediction *law)
{
    return 2 * law->planned + 2 * law->region->r + nearest_in_box_work(law->planned);
}

/* The entries of their `index_work`. */
PUBLIC long linear_prediction_index_work(const linear_prediction *law)
{
    return 2 * law->planned;
}

KERNEL const double *stored_column(const void *source, long i)
{
    const linear_prediction *law = source;
    return law->compliance + i * law->planned;
}

/* Fill in the plans without bounds and with them. */
KERNEL active_bounds make_plan(const linear_prediction *law, const double *z, long level, double *unbounded,
                               double *bounded, double *work, long *index_work)
{
    const long r = law->region->r;
    const box_problem problem = {law->planned, unbounded, law->lower, law->upper, law->weights, stored_column, law};
    double *dz = reserve(&work, r);
    subtract(dz, z, law->states + level * r, r);
    for (long i = 0; i < law->planned; i++) unbounded[i] = law->scales[i] * law->controls[level * law->m + i];
    add_matrix_vector(unbounded, law->gains, dz, law->planned, r);
    return nearest_in_box(bounded, &problem, work, index_work);
}

/* The plans of make_plan. Returns the number of bounds that bind.
 * Requires: 0 <= level && level < law->levels */
PUBLIC long linear_plan(
    const linear_prediction *law,
    const double *z,     /* [law->region->r] */
    long level,
    double *unbounded,   /* [law->planned] */
    double *bounded,     /* [law->planned] */
    long *entries,       /* [law->planned] begins with those whose bounds bind */
    double *multipliers, /* [law->planned] begins with theirs */
    double *work,        /* [linear_prediction_work(law)] */
    long *index_work)    /* [linear_prediction_index_work(law)] */
{
    const active_bounds active = make_plan(law, z, level, unbounded, bounded, work, index_work);
    for (long i = 0; i < active.count; i++) entries[i] = active.entries[i];
    copy(multipliers, active.multipliers, active.count);
    return active.count;
}

/* Write the control to u, interpolated between the time levels, and return the distance to the nearest node. */
KERNEL double linear_prediction_control(const linear_prediction *law, const double *z, double t, double *u,
                                        double *work, long *index_work)
{
    double *unbounded = reserve(&work, law->planned);
    double *bounded = reserve(&work, law->planned);
    long levels[2];
    double shares[2];
    find_levels(t, law->region->dt, law->region->cycle, law->levels, levels, shares);
    fill(u, 0, law->m);
    for (int side = 0; side < 2 && shares[side] > 0; side++) {
        make_plan(law, z, levels[side], unbounded, bounded, work, index_work);
        add(u, shares[side], bounded, law->m);
    }
    for (long a = 0; a < law->m; a++) u[a] = clip(u[a], law->lower[a], law->upper[a]);
    long nodes[BLENDED_NODES];
    double weights[BLENDED_NODES];
    return weigh_nodes(law->region, z, t, nodes, weights, work);
}

/* The results of linear_prediction_control for a batch. */
PUBLIC void linear_prediction_controls(
    const linear_prediction *law,
    long count,
    const double *z,   /* [count, law->region->r] */
    const double *t,   /* [count] */
    double *u,         /* [count, law->m] */
    double *distances, /* [count] */
    double *work,      /* [linear_prediction_work(law)] */
    long *index_work)  /* [linear_prediction_index_work(law)] */
{
    for (long n = 0; n < count; n++)
        distances[n] = linear_prediction_control(law, z + n * law->region->r, t[n], u + n * law->m, work, index_work);
}

#endif
