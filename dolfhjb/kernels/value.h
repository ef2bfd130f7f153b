/* The Shepard blend of the nodes' models V(z) = value + costate . dz + dz' hessian dz / 2, and of their derivatives. */
#ifndef DOLFHJB_KERNELS_VALUE
#define DOLFHJB_KERNELS_VALUE

#include "shepard.h"

/* The tree holds the states and the Hessians.
 * Requires: tree->curved_nodes > 0 */
PUBLIC_STRUCT {
    const node_tree *tree;
    const double *values;   /* [tree->nodes] */
    const double *costates; /* [tree->nodes, tree->r] */
} node_values;

/* out = matrix @ vector, for a symmetric matrix of which the lower triangle is given by rows */
KERNEL void multiply_symmetric(double *restrict out, const hessian_entry *row, const double *vector, long size)
{
    for (long i = 0; i < size; i++) {
        double total = row[i] * vector[i];
        for (long j = 0; j < i; j++) {
            total += row[j] * vector[j];
            out[j] += row[j] * vector[i];
        }
        out[i] = total;
        row += i + 1;
    }
}

/* matrix += factor times such a symmetric matrix */
KERNEL void add_symmetric(double *matrix, double factor, const hessian_entry *row, long size)
{
    for (long i = 0; i < size; i++) {
        for (long j = 0; j <= i; j++) {
            matrix[i * size + j] += factor * row[j];
            matrix[j * size + i] = matrix[i * size + j];
        }
        row += i + 1;
    }
}

/* Return the value at z. Fill in the distance to the nearest node, the costate, and the Hessian unless that is
 * null. `work` has 2 r entries. */
KERNEL double blend_value(const node_values *model, const double *z, double t, double *distance, double *costate,
                          double *hessian, double *work)
{
    const node_tree *tree = model->tree;
    const long r = tree->r;
    double *dz = work;
    double *change = work + r;
    double value = 0;
    long nodes[BLENDED_NODES];
    double weights[BLENDED_NODES];
    *distance = weigh_nodes(tree, z, t, nodes, weights, work);
    fill(costate, 0, r);
    if (hessian) fill(hessian, 0, r * r);
    for (int i = 0; i < BLENDED_NODES; i++) {
        if (!(weights[i] > 0)) continue;
        const double *node_costate = model->costates + nodes[i] * r;
        subtract(dz, z, tree->states + nodes[i] * r, r);
        multiply_symmetric(change, node_hessian(tree, nodes[i]), dz, r);
        value += weights[i] * (model->values[nodes[i]] + dot(node_costate, dz, r) + dot(change, dz, r) / 2);
        add(costate, weights[i], node_costate, r);
        add(costate, weights[i], change, r);
        if (hessian) add_symmetric(hessian, weights[i], node_hessian(tree, nodes[i]), r);
    }
    return value;
}

/* The values and the costates of a batch. */
PUBLIC void blend_values(
    const node_values *model,
    long count,
    const double *z,  /* [count, model->tree->r] */
    const double *t,  /* [count] */
    double *values,   /* [count] */
    double *costates, /* [count, model->tree->r] */
    double *work)     /* [2 * model->tree->r] */
{
    const long r = model->tree->r;
    double distance;
    for (long n = 0; n < count; n++)
        values[n] = blend_value(model, z + n * r, t[n], &distance, costates + n * r, 0, work);
}

#endif
