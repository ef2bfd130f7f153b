/* One step of an estimator's reduced model, with its derivative. The work is the same for every state. */
#ifndef DOLFHJB_KERNELS_ROSENBROCK
#define DOLFHJB_KERNELS_ROSENBROCK

#include "factorizations.h"
#include "reduced_map.h"

/* The root of 6 g^3 - 18 g^2 + 9 g - 1 that makes the scheme of rosenbrock_advance L-stable. */
#define ROSENBROCK_GAMMA 0.435866521508459

/* Does the job of evaluate_map for dynamics that are the host's own code. Returns false if it has failed. */
typedef bool (*dynamics_callback)(const double *w, double t, bool with_jacobian, double *value, double *jacobian);

/* The state z has n entries.
 * Requires: n == map->terms->outputs && n <= map->terms->size && m == map->terms->size - n
 * Requires: substeps >= 0 */
PUBLIC_STRUCT {
    long n;
    long m;
    const reduced_map *map;     /* z', or z after a step if there are no substeps */
    dynamics_callback own_code; /* takes the map's place unless it is null */
    double dt;
    long substeps;
} filter_model;

KERNEL long dynamics_work(const filter_model *model)
{
    const long n = model->n;
    return (n + model->m) * (n + 1) + 3 * n * n + 4 * n + map_work(model->map);
}

KERNEL void evaluate_dynamics(const filter_model *model, const double *w, double t, bool with_jacobian,
                              double *value, double *jacobian, double *work)
{
    if (!model->own_code) {
        evaluate_map(model->map, w, t, with_jacobian, value, jacobian, work);
    } else if (!model->own_code(w, t, with_jacobian, value, jacobian)) {
        fill(value, NAN, model->n);
        fill(jacobian, NAN, (model->n + model->m) * model->n);
    }
}

/* Move w by one substep, and multiply `transition` by the substep's derivative.
 *
 * The scheme is exprb32 (Hochbruck, Ostermann and Schweitzer, 2009). Its phi_1(h J) is replaced by S P, of third
 * order, with S = (1 - gamma h J)^-1 and a quadratic P in S. */
KERNEL void rosenbrock_advance(const filter_model *model, double *w, double middle, double *transition,
                               double *work)
{
    const long n = model->n;
    const double h = model->dt / model->substeps;
    const double highest = 0.5 / ROSENBROCK_GAMMA + ROSENBROCK_GAMMA - 2;
    double *jacobian = reserve(&work, (n + model->m) * n);
    double *resolvent = reserve(&work, n * n);  /* S */
    double *polynomial = reserve(&work, n * n); /* P */
    double *matrix = reserve(&work, n * n);
    double *force = reserve(&work, n);
    double *move = reserve(&work, n);
    double *defect = reserve(&work, n);
    double *vector = reserve(&work, n);

    evaluate_dynamics(model, w, middle, true, force, jacobian, work);
    set_identity(matrix, n);
    add(matrix, -ROSENBROCK_GAMMA * h, jacobian, n * n);
    invert(resolvent, matrix, n);
    for (long i = 0; i < n * n; i++) matrix[i] = highest * resolvent[i];
    add_to_diagonal(matrix, 1 - ROSENBROCK_GAMMA - highest, n);
    multiply(polynomial, resolvent, matrix, n, n, n);
    add_to_diagonal(polynomial, ROSENBROCK_GAMMA, n);

    /* The exponential Euler step. */
    multiply(vector, force, resolvent, 1, n, n);
    multiply(move, vector, polynomial, 1, n, n);
    scale(move, h, n);
    add(w, 1, move, n);

    /* The correction, from what the linearisation misses there. */
    evaluate_dynamics(model, w, middle, false, defect, jacobian, work);
    add_vector_matrix(force, move, jacobian, n, n);
    add(defect, -1, force, n);
    multiply(vector, defect, resolvent, 1, n, n);
    add(w, h / 3, vector, n);

    /* The derivative is 1 + (S - 1) P / gamma. */
    add_to_diagonal(resolvent, -1, n);
    multiply(matrix, resolvent, polynomial, n, n, n);
    copy(polynomial, transition, n * n);
    add_product(transition, 1 / ROSENBROCK_GAMMA, polynomial, AS_IS, matrix, AS_IS, n, n, n);
}

/* Move z over the step from t. Entry (j, i) of `transition` is the derivative of the new z[i] by the old z[j]. */
PUBLIC void advance_estimate(
    const filter_model *model,
    double *z,          /* [model->n] */
    const double *u,    /* [model->m] */
    double t,
    double *transition, /* [model->n, model->n] */
    double *work)       /* [dynamics_work(model)] */
{
    const long n = model->n;
    double *w = reserve(&work, n + model->m);
    copy(w, z, n);
    copy(w + n, u, model->m);
    if (model->substeps == 0) {
        double *jacobian = reserve(&work, (n + model->m) * n);
        evaluate_dynamics(model, w, t, true, z, jacobian, work);
        copy(transition, jacobian, n * n);
        return;
    }
    set_identity(transition, n);
    for (long i = 0; i < model->substeps; i++)
        rosenbrock_advance(model, w, t + model->dt / model->substeps * (i + 0.5), transition, work);
    copy(z, w, n);
}

#endif
