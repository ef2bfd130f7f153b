/* The Gauss-Newton step of a prediction: the best change of a run under its expansion, with the controls in the box.
 *
 * A Riccati sweep gives the best change without bounds, which is well conditioned for an unstable model too. The
 * active set method then moves it into the box. Each bound that binds costs one more sweep over vectors, which
 * finds how all the controls answer a push on that one.
 */
#ifndef DOLFHJB_KERNELS_PREDICTION_QP
#define DOLFHJB_KERNELS_PREDICTION_QP

#include "active_set.h"
#include "prediction_run.h"
#include "riccati.h"

/* The vectors of the changes line up the controls of all steps. */
typedef struct {
    riccati sweep;
    double *x;          /* (steps + 1, r + m) the change of each point */
    double *costates;   /* (steps + 1, r) */
    double *no_slopes;  /* (steps, r + m) zeros */
    double *push;       /* on the controls */
    double *damping;    /* of the controls */
    double *target;     /* the change without bounds */
    double *lower;
    double *upper;
    double *weights;
    double *change;     /* the result */
    double *compliance; /* its columns begin with NaN until they are asked for */
    double *sweep_work;
    double *box_work;
} prediction_qp;

KERNEL long prediction_qp_work(const prediction *law)
{
    const long r = law->r;
    const long m = law->blend->m;
    const long planned = law->steps * m;
    const riccati sizes = {.r = r, .m = m};
    const long for_steps = (law->steps + 1) * (r * r + 2 * m * (r + m) + 3 * r + 2 * m);
    return for_steps + planned * (planned + 7) + riccati_work(&sizes) + nearest_in_box_work(planned);
}

/* `work` has prediction_qp_work(law) entries. */
KERNEL prediction_qp make_prediction_qp(const predictor *self, double *work)
{
    const long r = self->law->r;
    const long m = self->law->blend->m;
    const long steps = self->steps;
    const long planned = steps * m;
    prediction_qp qp = {.sweep = {.steps = steps, .r = r, .m = m, .decay = self->decay}};
    qp.sweep.jacobian_count = steps;
    qp.sweep.hessian_count = steps;
    qp.sweep.values = reserve(&work, (steps + 1) * r * r);
    qp.sweep.rows = reserve(&work, planned * (r + m));
    qp.sweep.factors = reserve(&work, planned * m);
    qp.sweep.gains = reserve(&work, planned * r);
    qp.x = reserve(&work, (steps + 1) * (r + m));
    qp.costates = reserve(&work, (steps + 1) * r);
    qp.no_slopes = reserve(&work, steps * (r + m));
    qp.push = reserve(&work, planned);
    qp.damping = reserve(&work, planned);
    qp.target = reserve(&work, planned);
    qp.lower = reserve(&work, planned);
    qp.upper = reserve(&work, planned);
    qp.weights = reserve(&work, planned);
    qp.change = reserve(&work, planned);
    qp.sweep_work = reserve(&work, riccati_work(&qp.sweep));
    qp.compliance = reserve(&work, planned * planned);
    qp.box_work = work;
    fill(qp.no_slopes, 0, steps * (r + m));
    return qp;
}

/* Fill in x under the present push. A null costate at the end stands for zeros. */
KERNEL void find_free_change(const prediction_qp *qp, const double *gradients, const double *end_costate)
{
    const riccati *sweep = &qp->sweep;
    double *last = qp->costates + sweep->steps * sweep->r;
    fill(last, 0, sweep->r);
    if (end_costate) copy(last, end_costate, sweep->r);
    sweep_vectors(sweep, sweep->steps, gradients, qp->push, qp->costates, qp->x, qp->sweep_work);
}

KERNEL void line_up_controls(double *out, const prediction_qp *qp)
{
    const riccati *sweep = &qp->sweep;
    for (long k = 0; k < sweep->steps; k++)
        copy(out + k * sweep->m, qp->x + k * (sweep->r + sweep->m) + sweep->r, sweep->m);
}

/* A sweep counts the cost of each step from that step on, so a push on control i is made larger by its discount. */
KERNEL double undiscounted(const prediction_qp *qp, long i)
{
    return pow(qp->sweep.decay, -(double)(i / qp->sweep.m));
}

KERNEL const double *swept_column(const void *source, long i)
{
    const prediction_qp *qp = source;
    const long planned = qp->sweep.steps * qp->sweep.m;
    double *column = qp->compliance + i * planned;
    if (!isnan(column[0])) return column;
    qp->push[i] = -undiscounted(qp, i);
    find_free_change(qp, qp->no_slopes, 0);
    qp->push[i] = 0;
    line_up_controls(column, qp);
    return column;
}

/* Factorise the problem. Where it is not convex, the controls are damped by growing multiples of the curvature
 * that the value gives them. Returns false if that does not help. */
KERNEL bool factorise_damped(prediction_qp *qp, const prediction *law, const predicted_run *run)
{
    const long r = law->r;
    const long m = law->blend->m;
    const long planned = qp->sweep.steps * m;
    fill(qp->damping, 0, planned);
    if (sweep_hessians(&qp->sweep, qp->sweep.steps, qp->damping, qp->sweep_work)) return true;
    for (long i = 0; i < planned; i++) {
        const long row = i / m * (r + m) + r + i % m;
        const double *response = run->jacobians + row * r;
        multiply(qp->sweep_work, response, law->mean_hessian, 1, r, r);
        qp->damping[i] = dot(qp->sweep_work, response, r) + fabs(run->hessians[row * (r + m) + r + i % m]);
    }
    for (int attempt = 0; attempt < 4; attempt++) {
        if (sweep_hessians(&qp->sweep, qp->sweep.steps, qp->damping, qp->sweep_work)) return true;
        scale(qp->damping, 8, planned);
    }
    return false;
}

/* Fill in x and the gains. Returns false if there is no such change. `index_work` has 2 steps m entries. */
KERNEL bool find_change(prediction_qp *qp, const prediction *law, const predicted_run *run, const terminal_cost *end,
                        long *index_work)
{
    const long r = law->r;
    const long m = law->blend->m;
    const long steps = qp->sweep.steps;
    const long planned = steps * m;
    qp->sweep.jacobians = run->jacobians;
    qp->sweep.hessians = run->hessians;
    copy(qp->sweep.values + steps * r * r, end->hessian, r * r);
    if (!factorise_damped(qp, law, run)) return false;
    fill(qp->push, 0, planned);
    find_free_change(qp, run->gradients, end->costate);
    line_up_controls(qp->target, qp);

    bool is_inside = true;
    for (long i = 0; i < planned; i++) {
        const double u = run->points[i / m * (r + m) + r + i % m];
        const double root = qp->sweep.factors[i * m + i % m];
        qp->lower[i] = law->blend->lower[i % m] - u;
        qp->upper[i] = law->blend->upper[i % m] - u;
        qp->weights[i] = root * root;
        qp->compliance[i * planned] = NAN;
        if (qp->target[i] < qp->lower[i] || qp->target[i] > qp->upper[i]) is_inside = false;
    }
    if (!is_inside) {
        const box_problem problem = {planned, qp->target, qp->lower, qp->upper, qp->weights, swept_column, qp};
        const active_bounds active = nearest_in_box(qp->change, &problem, qp->box_work, index_work);
        for (long n = 0; n < active.count; n++)
            qp->push[active.entries[n]] = active.multipliers[n] * undiscounted(qp, active.entries[n]);
        find_free_change(qp, run->gradients, end->costate);
        for (long k = 0; k < steps; k++) copy(qp->x + k * (r + m) + r, qp->change + k * m, m);
        /* A control that is held at its bound gets no feedback. */
        for (long n = 0; n < active.count; n++) fill(qp->sweep.gains + active.entries[n] * r, 0, r);
    }
    return all_finite(qp->x, steps * (r + m) + r);
}

#endif
