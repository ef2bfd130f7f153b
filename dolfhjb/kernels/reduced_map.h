/* A function of w = (z, u) and of time: the dynamics or the sensors of an estimator's reduced model. */
#ifndef DOLFHJB_KERNELS_REDUCED_MAP
#define DOLFHJB_KERNELS_REDUCED_MAP

#include "program.h"
#include "time_table.h"

/* table(t) + terms(w) + w' hessians w / 2. A row of the table ends in the program's clock.
 * Requires: has_clock_slots(terms, table->width - terms->outputs)
 * Requires: quadratic_size == 0 || quadratic_size == terms->size */
PUBLIC_STRUCT {
    const program *terms;
    const time_table *table;
    long quadratic_size;    /* that of w, or 0 without a quadratic term */
    const double *hessians; /* [quadratic_size, quadratic_size, terms->outputs] */
} reduced_map;

KERNEL long map_work(const reduced_map *map)
{
    const program *f = map->terms;
    return map->table->width + f->slots + f->varying * f->size + map->quadratic_size * f->outputs;
}

/* Entry (j, i) of the Jacobian is the derivative of value i by w[j]. It is left alone unless it is asked for. */
PUBLIC void evaluate_map(
    const reduced_map *map,
    const double *w,  /* [map->terms->size] */
    double t,
    bool with_jacobian,
    double *value,    /* [map->terms->outputs] */
    double *jacobian, /* [map->terms->size, map->terms->outputs] */
    double *work)     /* [map_work(map)] */
{
    const program *f = map->terms;
    double *row = reserve(&work, map->table->width);
    double *values = reserve(&work, f->slots);
    double *tangents = reserve(&work, f->varying * f->size);
    interpolate_table(row, map->table, t);
    run_program(values, f, w, row + f->outputs, map->table->width - f->outputs);
    copy(value, row, f->outputs);
    add_value(value, f, w, values);
    if (with_jacobian) find_jacobian(jacobian, f, values, tangents);
    if (map->quadratic_size == 0) return;

    double *slopes = work;
    multiply(slopes, w, map->hessians, 1, f->size, f->size * f->outputs);
    for (long j = 0; j < f->size; j++) add(value, w[j] / 2, slopes + j * f->outputs, f->outputs);
    if (with_jacobian) add(jacobian, 1, slopes, f->size * f->outputs);
}

#endif
