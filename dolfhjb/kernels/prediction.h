/* The law that predicts: model predictive control, with the nodes' value as its terminal cost.
 *
 * The reduced model runs a few steps under the blend. Gauss-Newton steps then improve that run, each with a line
 * search, so the result is never predicted to cost more than the blend's. The law is the run's first control.
 */
#ifndef DOLFHJB_KERNELS_PREDICTION
#define DOLFHJB_KERNELS_PREDICTION

#include "prediction_qp.h"

/* The line search tries the full step, and halves it so often. */
enum { LINE_SEARCH_HALVINGS = 3 };
/* Another iteration follows only one that has saved more than this share of the cost. */
#define NOTABLE_SAVING 1e-3
/* The blend is as good as a prediction close to a node, and further off near rest. That is taken to hold where
 * the product of the two distances is below this share of the grid's squared radius. */
#define BLEND_SUFFICES 4e-4
/* A run that costs less than the blend's by this share lies on another branch of the value. */
#define OTHER_BRANCH 0.01
/* Changes of the cost below this share of it are rounding and the error of the steps. */
#define COST_NOISE 1e-10

KERNEL long scratch_work(const prediction *law)
{
    return law->r * (law->r + 3) + blend_work(law->blend);
}

/* The entries of the workspace of the functions below. */
PUBLIC long prediction_work(const prediction *law)
{
    const long own = law->blend->m + law->r * (law->r + 1) + scratch_work(law);
    return own + 2 * run_work(law) + prediction_qp_work(law) + predictor_work(law);
}

/* The entries of their `index_work`. */
PUBLIC long prediction_index_work(const prediction *law)
{
    return 2 * law->steps * law->blend->m;
}

/* Run from z under a blend. Returns false if that blows up. */
KERNEL bool run_blend(predicted_run *run, predictor *self, const node_blend *blend, const double *z,
                      bool with_expansion, double *work, long *index_work)
{
    const long r = self->law->r;
    copy(run->points, z, r);
    for (long k = 0; k < self->steps; k++) {
        double *point = run->points + k * (r + blend->m);
        blend_control(blend, point, step_time(self, k), point + r, work, index_work);
        if (!extend_run(run, self, k, with_expansion)) return false;
    }
    return true;
}

/* The cost of a run and the nodes' value after it, plus `caution` times the error of that value, which is the
 * squared distance from the nodes. `work` has 3 r entries. */
KERNEL double blended_cost(const predicted_run *run, const predictor *self, double caution, double *work)
{
    const node_values *values = self->law->values;
    const double *end = run->points + self->steps * self->law->model->force->size;
    const double t = step_time(self, self->steps);
    double distance;
    const double value = blend_value(values, end, t, &distance, work, 0, work + self->law->r);
    return run->cost + pow(self->decay, (double)self->steps) * (value + caution * distance * distance);
}

KERNEL bool expand_run(predicted_run *run, predictor *self)
{
    for (long k = 0; k < self->steps; k++)
        if (!extend_run(run, self, k, true)) return false;
    return true;
}

/* Fill in the run to be improved, with its expansion. Returns false if there is none. Beside a jump of the optimal
 * control, the nearest nodes may let go of a state that could still be caught. The regulator tries to catch it. */
KERNEL bool choose_run(predicted_run *run, predicted_run *other, predictor *self, const double *z, double *work,
                       long *index_work)
{
    const prediction *law = self->law;
    const bool has_run = run_blend(run, self, law->blend, z, true, work, index_work);
    if (law->regulator == law->blend || !run_blend(other, self, law->regulator, z, false, work, index_work))
        return has_run;
    if (has_run) {
        const double cost = blended_cost(run, self, 1, work);
        if (!(blended_cost(other, self, 1, work) < cost - OTHER_BRANCH * fabs(cost))) return true;
    }
    copy(run->points, other->points, self->steps * law->model->force->size);
    return expand_run(run, self);
}

/* Follow `share` of the change under its feedback, which keeps an unstable model near it. False after a blow-up. */
KERNEL bool run_change(predicted_run *trial, predictor *self, const predicted_run *run, const prediction_qp *qp,
                       double share, double *error)
{
    const node_blend *blend = self->law->blend;
    const long r = self->law->r;
    const long m = blend->m;
    copy(trial->points, run->points, r);
    for (long k = 0; k < self->steps; k++) {
        const double *before = run->points + k * (r + m);
        const double *change = qp->x + k * (r + m);
        double *point = trial->points + k * (r + m);
        for (long j = 0; j < r; j++) error[j] = point[j] - before[j] - share * change[j];
        for (long a = 0; a < m; a++) {
            const double feedback = dot(qp->sweep.gains + (k * m + a) * r, error, r);
            point[r + a] = clip(before[r + a] + share * change[r + a] + feedback, blend->lower[a], blend->upper[a]);
        }
        if (!extend_run(trial, self, k, false)) return false;
    }
    return true;
}

/* The terminal cost is a quadratic, which does not see a cliff of the value. The nodes at a trial's end do. */
KERNEL bool crosses_cliff(const predicted_run *trial, const predictor *self, double before, double *work)
{
    return blended_cost(trial, self, -1, work) > before + OTHER_BRANCH * fabs(before);
}

/* Write the control at the predictor's level to u, and return the predicted value. */
KERNEL double predict_on_level(predictor *self, const double *z, double *u, double *distance, double *work,
                               long *index_work)
{
    const prediction *law = self->law;
    const long r = law->r;
    const double grid_cost = law->blend->radius * law->blend->radius;
    double *scratch = reserve(&work, scratch_work(law));
    terminal_cost end = {0};
    end.costate = reserve(&work, r);
    end.hessian = reserve(&work, r * r);
    predicted_run run = make_run(law, reserve(&work, run_work(law)));
    predicted_run trial = make_run(law, reserve(&work, run_work(law)));
    const double from_rest = blend_control(law->regulator, z, step_time(self, 0), u, scratch, index_work);
    *distance = blend_control(law->blend, z, step_time(self, 0), u, scratch, index_work);
    const bool blend_suffices = *distance * from_rest <= BLEND_SUFFICES * grid_cost;
    if (blend_suffices) self->steps = 0;
    /* A shorter run may end before a blow-up, and still show how to avoid it. */
    while (self->steps > 0 && !choose_run(&run, &trial, self, z, scratch, index_work)) self->steps /= 4;
    if (self->steps == 0)
        return blend_value(law->values, z, step_time(self, 0), distance, end.costate, 0, scratch);

    copy(u, run.points + r, law->blend->m);
    prediction_qp qp = make_prediction_qp(self, work);
    for (long iteration = 1;; iteration++) {
        find_terminal_cost(&end, self, &run, scratch);
        const double before = total_cost(self, &run, &end, scratch);
        if (!find_change(&qp, law, &run, &end, index_work)) return before;
        const double allowed = before + COST_NOISE * fabs(before);
        double after = HUGE_VAL;
        for (int halvings = 0; halvings <= LINE_SEARCH_HALVINGS && !(after <= allowed); halvings++)
            if (run_change(&trial, self, &run, &qp, ldexp(1, -halvings), scratch) &&
                !crosses_cliff(&trial, self, before, scratch))
                after = total_cost(self, &trial, &end, scratch);
        if (!(after <= allowed)) return before;
        copy(run.points, trial.points, (self->steps + 1) * law->model->force->size);
        copy(u, run.points + r, law->blend->m);
        /* A constant in the cost must not hide a saving, so the scale is at most that of the grid. */
        const double cost_scale = smaller(fabs(before), grid_cost);
        const bool has_settled = before - after <= NOTABLE_SAVING * cost_scale;
        if (has_settled || iteration == law->iterations || !expand_run(&run, self)) return after;
    }
}

/* Write the control to u and the value to `value`, both interpolated between the time levels. Returns the
 * distance to the nearest node. */
KERNEL double predict(const prediction *law, const double *z, double t, double *u, double *value, double *work,
                      long *index_work)
{
    const node_blend *blend = law->blend;
    double *on_level = reserve(&work, blend->m);
    double nearest = HUGE_VAL;
    long levels[2];
    double shares[2];
    predictor self;
    set_up_predictor(&self, law, reserve(&work, predictor_work(law)));
    find_levels(t, blend->tree->dt, blend->tree->cycle, blend->tree->offset_count - 1, levels, shares);
    fill(u, 0, blend->m);
    *value = 0;
    for (int side = 0; side < 2 && shares[side] > 0; side++) {
        double distance;
        begin_at_level(&self, levels[side]);
        *value += shares[side] * predict_on_level(&self, z, on_level, &distance, work, index_work);
        add(u, shares[side], on_level, blend->m);
        nearest = smaller(nearest, distance);
    }
    for (long a = 0; a < blend->m; a++) u[a] = clip(u[a], blend->lower[a], blend->upper[a]);
    return nearest;
}

/* Like blend_control. */
KERNEL double prediction_control(const prediction *law, const double *z, double t, double *u, double *work,
                                 long *index_work)
{
    double value;
    return predict(law, z, t, u, &value, work, index_work);
}

/* The results of predict for a batch. */
PUBLIC void predict_batch(
    const prediction *law,
    long count,
    const double *z,   /* [count, law->r] */
    const double *t,   /* [count] */
    double *u,         /* [count, law->blend->m] */
    double *values,    /* [count] */
    double *distances, /* [count] */
    double *work,      /* [prediction_work(law)] */
    long *index_work)  /* [prediction_index_work(law)] */
{
    for (long n = 0; n < count; n++)
        distances[n] = predict(law, z + n * law->r, t[n], u + n * law->blend->m, values + n, work, index_work);
}

#endif
