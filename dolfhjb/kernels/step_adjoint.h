/* The gradient of a step's cost + costate . end by (z, u), by the discrete adjoint. */
#ifndef DOLFHJB_KERNELS_STEP_ADJOINT
#define DOLFHJB_KERNELS_STEP_ADJOINT

#include "steps.h"

/* A norm of a gradient's part in z that does not depend on the units. */
KERNEL double costate_size(const double *gradient, const held_stepper *stepper)
{
    double total = 0;
    for (long j = 0; j < stepper->r; j++) total += fabs(gradient[j]) * stepper->scales[j];
    return total;
}

KERNEL long adjoint_work(const held_stepper *stepper)
{
    return (2 * STAGES + 2) * stepper->r + stepper->model->force->size;
}

/* Carry the part of `gradient` in z back over substep n, and add to its part in u. This is form_next_stage in
 * reverse. Returns the size of what the cost has added. */
KERNEL double pull_back_substep(double *gradient, step_context *context, long n, double *work)
{
    const held_stepper *stepper = context->stepper;
    const long r = stepper->r;
    const long size = context->point.size;
    const double *scheme = prepare_scheme(context, n);
    double *stages = reserve(&work, (STAGES + 1) * r); /* these two hold adjoints */
    double *remainders = reserve(&work, STAGES * r);
    double *linear = reserve(&work, r);
    double *slope = reserve(&work, size);
    double added = 0;
    fill(stages, 0, STAGES * r);
    fill(remainders, 0, STAGES * r);
    copy(stages + STAGES * r, gradient, r);
    for (int i = STAGES - 1; i >= 0; i--) {
        const double *next = stages + (i + 1) * r;
        add(stages + STAGE_BASES[i] * r, 1, next, r);
        for (int term = FIRST_TERMS[i]; term < FIRST_TERMS[i + 1]; term++)
            add_matrix_vector(remainders + TERM_REMAINDERS[term] * r, scheme + term * r * r, next, r, r);

        move_to_stage(context, n, i);
        find_cost_gradient(slope, &context->point);
        scale(slope, stage_weight(stepper, n, i), size);
        added += costate_size(slope, stepper);
        add_force_pullback(slope, &context->point, remainders + i * r);
        add(stages + i * r, 1, slope, r);
        add(gradient + r, 1, slope + r, size - r);
        if (i == 0) break;

        fill(linear, 0, r);
        add_matrix_vector(linear, scheme + TERMS * r * r, remainders + i * r, r, r);
        add(remainders, -1, remainders + i * r, r);
        add(stages + i * r, -1, linear, r);
        add(stages, 1, linear, r);
    }
    copy(gradient, stages, r);
    return added;
}

/* The gradient of the step on the tape. Returns the largest factor by which it grew in one substep. */
KERNEL double pull_back_tape(double *gradient, step_context *context, long substeps, const double *costate,
                             double *work)
{
    const held_stepper *stepper = context->stepper;
    double growth = 0;
    fill(gradient, 0, context->point.size);
    copy(gradient, costate, stepper->r);
    for (long n = substeps - 1; n >= 0; n--) {
        double before = costate_size(gradient, stepper);
        before += pull_back_substep(gradient, context, n, work);
        double after = costate_size(gradient, stepper);
        if (after > growth * before) growth = after / before;
    }
    return growth;
}

/* Take each step, and find its gradient. A sweep that may have been unstable is repeated with W renewed.
 * Requires: stepper->r + m == stepper->model->force->size */
PUBLIC void step_gradients(
    const held_stepper *stepper,
    long count,
    long m,
    const double *z,        /* [count, stepper->r] */
    const double *u,        /* [count, m] */
    const double *t,        /* [count] */
    const double *costates, /* [count, stepper->r] */
    bool with_costs,
    double *costs,          /* [count] left alone unless they are asked for */
    double *gradients,      /* [count, stepper->r + m] */
    double *work)           /* [stepper->r + m + adjoint_work(stepper)] */
{
    const long r = stepper->r;
    double *repeated = reserve(&work, r + m);
    step_context context = make_context(stepper);
    for (long k = 0; k < count; k++) {
        double *gradient = gradients + k * (r + m);
        long substeps = take_substeps(&context, z + k * r, u + k * m, t[k], 1);
        if (with_costs) costs[k] = step_cost(&context, substeps);
        double growth = pull_back_tape(gradient, &context, substeps, costates + k * r, work);
        if (stepper->is_renewable && growth > stepper->limits->suspect_growth) {
            renew_tape(stepper, substeps);
            double renewed_growth = pull_back_tape(repeated, &context, substeps, costates + k * r, work);
            if (growth > 2 * renewed_growth) copy(gradient, repeated, r + m);
        }
        if (substeps == 0) fill(gradient, NAN, r + m);
    }
}

#endif
