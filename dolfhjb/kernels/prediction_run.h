/* The runs of a prediction: a few steps of the reduced model from one time level, and the nodes' value after them. */
#ifndef DOLFHJB_KERNELS_PREDICTION_RUN
#define DOLFHJB_KERNELS_PREDICTION_RUN

#include "blend.h"
#include "step_sensitivities.h"
#include "value.h"

/* A step has fewer substeps than this, which bounds the work of a call. */
enum { PREDICTION_TAPE = 64 };

/* The model's table has `level_rows` rows for each time level, from the beginning of its step to the end. So data
 * may jump between steps. The fields from `limits` on are as in stepper.h.
 * Requires: values->tree == blend->tree && r == blend->tree->r && !model->load && 0 < steps && steps <= 1000
 * Requires: regulator->tree->r == r && regulator->m == blend->m
 * Requires: model->force->outputs == r && model->force->size == r + blend->m && 0 < iterations && iterations <= 100
 * Requires: level_rows > 0 && model->table->count >= level_rows && are_valid_fields(fields, r)
 * Requires: tape_length(limits) <= PREDICTION_TAPE && 0 < ready && ready <= limits->deepest_halving */
PUBLIC_STRUCT {
    long r;
    long ready;
    long steps;
    long iterations;
    const node_blend *blend;
    const node_values *values;
    const double *mean_hessian; /* [r, r] of the value, positive definite */
    const node_blend *regulator; /* of the nodes at rest, or else the blend itself */
    const reduced_model *model;
    long level_rows;
    const step_limits *limits;
    double discount;
    double slack;
    const double *scales;  /* [r] */
    const long *fields;    /* [r] */
    const double *schemes; /* [ready, SCHEME_MATRICES, r, r] */
    bool is_renewable;
} prediction;

/* A run, and its expansion in the form that riccati.h takes. */
typedef struct {
    double *points; /* (steps + 1, r + m) */
    double *gradients;
    double *jacobians;
    double *hessians;
    double cost; /* of its steps. Not finite after a blow-up */
} predicted_run;

/* What one call works with. Its parts point to each other, so it must stay where it was set up. */
typedef struct {
    const prediction *law;
    long level; /* at which the runs begin */
    long steps;
    double decay;
    time_table table; /* of the step that is being taken */
    reduced_model model;
    held_stepper stepper;
    step_context context;
    step_expansion expansion;
    long halvings[PREDICTION_TAPE];
    bool renewed[PREDICTION_TAPE];
    bool formed[PREDICTION_TAPE];
} predictor;

KERNEL long deeper_schemes_work(const prediction *law)
{
    return (law->limits->deepest_halving + 2 - law->ready) * SCHEME_MATRICES * law->r * law->r;
}

KERNEL long predictor_work(const prediction *law)
{
    const long tape = tape_length(law->limits) * ((STAGES + 1) * law->r + 1);
    return deeper_schemes_work(law) + tape + context_work(law->model) + expansion_work(law->model);
}

/* `work` has predictor_work(law) entries. */
KERNEL void set_up_predictor(predictor *self, const prediction *law, double *work)
{
    const double dt = law->blend->tree->dt;
    self->law = law;
    self->decay = exp(-law->discount * dt);
    self->table = *law->model->table;
    self->table.count = law->level_rows;
    self->model = *law->model;
    self->model.table = &self->table;
    self->stepper = (held_stepper){
        .r = law->r,
        .ready = law->ready,
        .model = &self->model,
        .limits = law->limits,
        .dt = dt,
        .discount = law->discount,
        .scales = law->scales,
        .fields = law->fields,
        .schemes = law->schemes,
        .is_renewable = law->is_renewable,
        .formed_work = self->formed,
        .halvings_work = self->halvings,
        .renewed_work = self->renewed,
    };
    for (long place = 0; place < PREDICTION_TAPE; place++) self->formed[place] = false;
    self->stepper.work = reserve(&work, context_work(law->model));
    self->expansion = make_expansion(&self->stepper, reserve(&work, expansion_work(law->model)));
    self->stepper.offsets_work = reserve(&work, tape_length(law->limits));
    self->stepper.stages_work = reserve(&work, tape_length(law->limits) * (STAGES + 1) * law->r);
    self->stepper.schemes_work = work;
    self->context = make_context(&self->stepper);
}

/* Unless the levels repeat, runs end at the last one, whose nodes know the cost that follows. */
KERNEL void begin_at_level(predictor *self, long level)
{
    const node_tree *tree = self->law->blend->tree;
    self->level = level;
    self->steps = self->law->steps;
    if (tree->cycle == 0) self->steps = smaller_count(self->steps, tree->offset_count - 2 - level);
}

KERNEL double step_time(const predictor *self, long k)
{
    return (double)(self->level + k) * self->stepper.dt;
}

KERNEL long run_work(const prediction *law)
{
    const long size = law->model->force->size;
    return size + law->steps * size * (2 + law->r + size);
}

/* `work` has run_work(law) entries. */
KERNEL predicted_run make_run(const prediction *law, double *work)
{
    const long size = law->model->force->size;
    predicted_run run = {0};
    run.points = reserve(&work, (law->steps + 1) * size);
    run.gradients = reserve(&work, law->steps * size);
    run.jacobians = reserve(&work, law->steps * size * law->r);
    run.hessians = work;
    return run;
}

/* Take step k from its point, whose control is filled in. Returns false if it blows up. */
KERNEL bool extend_run(predicted_run *run, predictor *self, long k, bool with_expansion)
{
    const prediction *law = self->law;
    const time_table *table = law->model->table;
    const long r = law->r;
    const long size = law->model->force->size;
    const long level = (self->level + k) % (table->count / law->level_rows);
    double *point = run->points + k * size;
    self->table.rows = table->rows + level * law->level_rows * table->width;

    const long substeps = take_substeps(&self->context, point, point + r, 0, law->slack);
    if (k == 0) run->cost = 0;
    run->cost += pow(self->decay, (double)k) * step_cost(&self->context, substeps);
    if (!isfinite(run->cost)) return false;
    copy(point + size, stage_of(&self->stepper, substeps, 0), r);
    if (!with_expansion) return true;
    self->expansion.kinds = 1;
    self->expansion.gradient = run->gradients + k * size;
    self->expansion.seconds = run->hessians + k * size * size;
    find_step_expansion(run->jacobians + k * size * r, &self->expansion, &self->context, substeps, 0);
    return true;
}

/* The cost after a run, as a convex quadratic about the end of that run. */
typedef struct {
    const double *centre;
    double value;
    double *costate;
    double *hessian;
} terminal_cost;

/* Negative curvature would lure the end away to where the quadratic does not hold. So growing multiples of the
 * mean Hessian are added until there is none. `work` has r * (r + 2) entries. */
KERNEL void find_terminal_cost(terminal_cost *end, const predictor *self, const predicted_run *run, double *work)
{
    const prediction *law = self->law;
    const long area = law->r * law->r;
    end->centre = run->points + self->steps * law->model->force->size;
    const double t = step_time(self, self->steps);
    double distance;
    end->value = blend_value(law->values, end->centre, t, &distance, end->costate, end->hessian, work);
    for (double shift = 1.0 / 256; shift < 1e4; shift *= 2) {
        copy(work, end->hessian, area);
        add(work, 1.0 / 256, law->mean_hessian, area);
        if (cholesky(work, law->r)) return;
        add(end->hessian, shift, law->mean_hessian, area);
    }
}

/* The cost of a run and of all that follows it. `work` has 2 r entries. */
KERNEL double total_cost(const predictor *self, const predicted_run *run, const terminal_cost *end, double *work)
{
    const long r = self->law->r;
    double *dz = work;
    double *change = work + r;
    subtract(dz, run->points + self->steps * self->law->model->force->size, end->centre, r);
    multiply(change, dz, end->hessian, 1, r, r);
    const double after = end->value + dot(end->costate, dz, r) + dot(change, dz, r) / 2;
    return run->cost + pow(self->decay, (double)self->steps) * after;
}

#endif
