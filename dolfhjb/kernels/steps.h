/* Steps of one state at a time, with the halving and the renewal of discrete/stepping.py. */
#ifndef DOLFHJB_KERNELS_STEPS
#define DOLFHJB_KERNELS_STEPS

#include "step_error.h"

/* Find the force at stage i of substep n. Returns whether it is finite, and the cost too if that is checked. */
KERNEL bool try_force(step_context *context, long n, int i, bool checks_cost)
{
    const long r = context->stepper->r;
    double *force = context->remainders + i * r;
    move_at_stage_time(context, stage_of(context->stepper, n, i), n, i < STAGES ? i : STAGES - 1);
    find_force(force, &context->point);
    return all_finite(force, r) && (!checks_cost || isfinite(running_cost(&context->point)));
}

/* Like try_force. But an entry that had stopped at the edge of the model's domain, and has crossed it by a
 * negligible amount, is put back first. discrete/domain.py explains this. */
KERNEL bool find_force_inside(step_context *context, long n, int i, bool checks_cost)
{
    if (try_force(context, n, i, checks_cost)) return true;
    if (i == 0) return false;
    const held_stepper *stepper = context->stepper;
    const double *start = stage_of(stepper, n, 0);
    double *stage = stage_of(stepper, n, i);
    for (long j = 0; j < stepper->r; j++) {
        double slowest = stepper->limits->negligible * stepper->scales[j] / stepper->dt;
        bool has_stopped = fabs(context->remainders[j]) <= slowest;
        if (has_stopped && fabs(stage[j] - start[j]) <= slowest * substep_length(stepper, n)) stage[j] = start[j];
    }
    return try_force(context, n, i, checks_cost);
}

/* Form the stages and the end of substep n. Returns whether they lie inside the model's domain. */
KERNEL bool form_stages(step_context *context, const double *scheme, long n, bool is_near_edge)
{
    const held_stepper *stepper = context->stepper;
    for (int i = 0; i < STAGES; i++) {
        if (!find_force_inside(context, n, i, is_near_edge)) return false;
        form_next_stage(scheme, i, stage_of(stepper, n, 0), context->remainders, 1, stepper->r);
    }
    const double *last = stage_of(stepper, n, STAGES - 1);
    const double *end = stage_of(stepper, n, STAGES);
    bool is_doubtful = is_near_edge;
    for (long j = 0; j < stepper->r; j++)
        if (stepper->is_renewable && end[j] < 0 && last[j] >= 0) is_doubtful = true;
    return !is_doubtful || find_force_inside(context, n, STAGES, is_near_edge);
}

/* Take the step from z at time t under u, and record it on the tape. Returns the number of substeps, which is 0
 * after a blow-up. `slack` is the factor on the error that a substep may have. */
KERNEL long take_substeps(step_context *context, const double *z, const double *u, double t, double slack)
{
    const held_stepper *stepper = context->stepper;
    const step_limits *limits = stepper->limits;
    const int64_t whole = INT64_C(1) << limits->deepest_halving;
    int64_t position = 0; /* in units of the shortest substep */
    long n = 0;
    long halvings = 0;
    long short_substeps = 0;
    bool is_renewed = false;
    bool is_near_edge = false;
    context->u = u;
    context->t = t;
    copy(stage_of(stepper, 0, 0), z, stepper->r);
    while (position < whole) {
        if (n + 1 == tape_length(limits)) return 0;
        stepper->offsets_work[n] = stepper->dt * ((double)position / (double)whole);
        stepper->halvings_work[n] = halvings;
        stepper->renewed_work[n] = is_renewed;
        const double *scheme = prepare_scheme(context, n);
        bool is_inside = form_stages(context, scheme, n, is_near_edge);
        double error = is_inside ? substep_error(context, n) : HUGE_VAL;
        if (stepper->is_renewable && error <= limits->unstable && is_scheme_wrong(context, scheme, n)) error = HUGE_VAL;
        bool is_shortest = halvings == limits->deepest_halving ||
                           substep_length(stepper, n) < limits->shortest_share * stepper->offsets_work[n] ||
                           (halvings >= limits->max_halvings && short_substeps >= limits->short_substeps);

        if (!is_inside && !is_near_edge) {
            is_near_edge = true; /* try again, with the cost and the end checked too */
        } else if (error <= (is_shortest ? limits->unstable : slack * limits->tolerance)) {
            copy(stage_of(stepper, n + 1, 0), stage_of(stepper, n, STAGES), stepper->r);
            n++;
            position += whole >> halvings;
            is_renewed = false;
            if (halvings > limits->max_halvings) short_substeps++;
            while (halvings > 0 && position % (whole >> (halvings - 1)) == 0) halvings--;
        } else if (is_shortest) {
            return 0;
        } else if (stepper->is_renewable && !is_renewed && (error > limits->unstable || halvings % 5 == 4)) {
            is_renewed = true;
        } else {
            halvings++;
        }
    }
    return n;
}

/* The discounted cost of the step on the tape. NaN after a blow-up. */
KERNEL double step_cost(step_context *context, long substeps)
{
    double total = substeps > 0 ? 0 : NAN;
    for (long n = 0; n < substeps; n++)
        for (int i = 0; i < STAGES; i++) {
            move_to_stage(context, n, i);
            total += stage_weight(context->stepper, n, i) * running_cost(&context->point);
        }
    return total;
}

KERNEL bool is_below(const double *entries, double limit, long size)
{
    for (long j = 0; j < size; j++)
        if (!(fabs(entries[j]) < limit)) return false;
    return true;
}

/* Take several runs, each from z[0] under u = offsets + gains z, clipped to the bounds.
 * Requires: stepper->r + m == stepper->model->force->size && (fed_back == 0 || fed_back == stepper->r) */
PUBLIC void follow_schedules(
    const held_stepper *stepper,
    long steps,
    long runs,
    long m,
    long fed_back,
    const double *t,       /* [runs] when each begins */
    long *lengths,         /* [runs] of each in steps. One that blows up is cut to the steps before, and ends in NaN */
    const double *offsets, /* [steps, runs, m] */
    const double *gains,   /* [steps, runs, m, fed_back] */
    const double *bounds,  /* [2, m] */
    double limit,          /* a state with an entry of this size has blown up */
    double slack,          /* as in take_substeps */
    double *z,             /* [steps + 1, runs, stepper->r] */
    double *u,             /* [steps, runs, m] */
    double *costs)         /* [steps, runs] */
{
    const long r = stepper->r;
    step_context context = make_context(stepper);
    for (long run = 0; run < runs; run++)
        for (long k = 0; k < smaller_count(lengths[run], steps); k++) {
            const long place = k * runs + run;
            const double *state = z + place * r;
            double *next = z + (place + runs) * r;
            double *held = u + place * m;
            for (long a = 0; a < m; a++) {
                double wanted = offsets[place * m + a] + dot(gains + (place * m + a) * fed_back, state, fed_back);
                held[a] = clip(wanted, bounds[a], bounds[m + a]);
            }
            long substeps = take_substeps(&context, state, held, t[run] + k * stepper->dt, slack);
            costs[place] = step_cost(&context, substeps);
            copy(next, stage_of(stepper, substeps, 0), r);
            if (substeps == 0 || !is_below(next, limit, r)) {
                fill(next, NAN, r);
                lengths[run] = k;
            }
        }
}

#endif
