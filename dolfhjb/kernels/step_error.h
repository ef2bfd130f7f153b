/* Whether a substep is good enough. discrete/stiffness.py explains these tests, and takes them on batches. */
#ifndef DOLFHJB_KERNELS_STEP_ERROR
#define DOLFHJB_KERNELS_STEP_ERROR

#include "stepper.h"

/* For each entry, the largest magnitude in its field. `out` may be `entries`. */
KERNEL void find_field_sizes(double *out, const double *entries, const held_stepper *stepper)
{
    for (long j = 0; j < stepper->r; j++) {
        out[j] = fabs(entries[j]);
        out[stepper->fields[j]] = larger(out[stepper->fields[j]], out[j]);
    }
    for (long j = 0; j < stepper->r; j++) out[j] = out[stepper->fields[j]];
}

/* The largest weighted gap between the end of substep n and its second-order estimate, which is stage 3.
 * It leaves the weights in the context's first vector. */
KERNEL double substep_error(const step_context *context, long n)
{
    const held_stepper *stepper = context->stepper;
    const step_limits *limits = stepper->limits;
    const long r = stepper->r;
    const double *start = stage_of(stepper, n, 0);
    const double *first = start + r;
    const double *second = start + 2 * r;
    const double *third = start + 3 * r;
    const double *end = start + 4 * r;
    const double *force = context->remainders;
    const double *expected = context->remainders + (STAGES + 1) * r;
    double *weights = context->vectors;
    double *sizes = context->vectors + r;
    if (!all_finite(end, r)) return HUGE_VAL;

    for (long j = 0; j < r; j++) sizes[j] = larger(fabs(start[j]), fabs(end[j]));
    find_field_sizes(sizes, sizes, stepper);
    double level = 0;
    for (long j = 0; j < r; j++) level = larger(level, smaller(sizes[j] / stepper->scales[j], 1));

    double error = 0;
    for (long j = 0; j < r; j++) {
        double move = first[j] - start[j];
        bool swings = (second[j] - start[j]) * move < limits->swing_back * move * move;
        bool chatters = !(fabs(third[j] - start[j] - 2 * move) > limits->chatter * fabs(move));
        bool is_damped = fabs(expected[j]) > limits->damped * fabs(force[j]);

        /* A small field that is fast is weighed by its own size. */
        weights[j] = larger(sizes[j], (level + limits->negligible) * stepper->scales[j]);
        if (stepper->is_renewable && swings && !chatters)
            weights[j] = larger(sizes[j], limits->least_swinging_weight * weights[j]);
        else if (stepper->renewed_work[n] && is_damped)
            weights[j] = larger(sizes[j], limits->least_damped_weight * weights[j]);

        error = larger(error, fabs(end[j] - third[j]) / weights[j]);
        if (stepper->is_renewable && is_damped)
            error = larger(error, limits->gap_factor * fabs(second[j] - first[j]) / weights[j]);
    }
    return error;
}

/* Find the entries whose force W damps, and predicts badly. `probe` gets their move to stage 1, and zeros
 * elsewhere. Returns whether there are any. It reads the weights that substep_error has left. */
KERNEL bool find_suspects(double *probe, const step_context *context, long n)
{
    const held_stepper *stepper = context->stepper;
    const step_limits *limits = stepper->limits;
    const long r = stepper->r;
    const double *start = stage_of(stepper, n, 0);
    const double *weights = context->vectors;
    double *force = context->vectors + 2 * r;
    double *expected = context->vectors + 3 * r;
    double *miss = context->vectors + 4 * r;
    double *sizes = context->vectors + 5 * r;
    find_field_sizes(force, context->remainders, stepper);
    find_field_sizes(expected, context->remainders + (STAGES + 1) * r, stepper);
    find_field_sizes(miss, context->remainders + r, stepper);
    find_field_sizes(sizes, start, stepper);
    bool has_suspects = false;
    for (long j = 0; j < r; j++) {
        double move = start[r + j] - start[j];
        bool drifts = force[j] * stepper->dt > limits->least_drift * weights[j];
        bool is_trusted = stepper->renewed_work[n] && !(fabs(move) > limits->trusted_move * sizes[j]);
        bool is_damped = expected[j] > limits->damped_share * force[j];
        probe[j] = 0;
        if (drifts && !is_trusted && is_damped && miss[j] > limits->suspect_share * expected[j]) {
            probe[j] = copysign(larger(fabs(move), limits->least_move * fabs(start[j])), move);
            has_suspects = true;
        }
    }
    return has_suspects;
}

/* Whether W has frozen an entry by a stiffness that the force does not have, which the error would not show. */
KERNEL bool is_scheme_wrong(step_context *context, const double *scheme, long n)
{
    const held_stepper *stepper = context->stepper;
    const long r = stepper->r;
    double *probe = context->vectors + r;
    if (!find_suspects(probe, context, n)) return false;

    /* Move the suspects alone, and compare the force's change with W's prediction. */
    double *moved = context->vectors + 2 * r;
    double *predicted = context->vectors + 3 * r;
    double *miss = context->vectors + 4 * r;
    double *probe_sizes = context->vectors + 5 * r;
    multiply(predicted, probe, scheme + TERMS * r * r, 1, r, r);
    copy(moved, stage_of(stepper, n, 0), r);
    add(moved, 1, probe, r);
    move_at_stage_time(context, moved, n, 0);
    find_force(miss, &context->point);
    add(miss, -1, context->remainders, r);
    add(miss, -1, predicted, r);
    find_field_sizes(miss, miss, stepper);
    find_field_sizes(predicted, predicted, stepper);
    find_field_sizes(probe_sizes, probe, stepper);
    for (long j = 0; j < r; j++) {
        bool is_stiff = substep_length(stepper, n) / 2 * predicted[j] > probe_sizes[j];
        if (probe[j] != 0 && is_stiff && miss[j] > stepper->limits->wrong_share * predicted[j]) return true;
    }
    return false;
}

#endif
