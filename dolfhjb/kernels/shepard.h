/* Shepard's weights of the nodes nearest to a state, on the two time levels around its time. */
#ifndef DOLFHJB_KERNELS_SHEPARD
#define DOLFHJB_KERNELS_SHEPARD

#include "node_tree.h"

enum { BLENDED_NODES = 2 * NEIGHBOURS };

/* Franke and Little's weights (1 / d - 1 / d_out)^2, scaled to add up to `share`. They interpolate, and vanish
 * at the distance d_out of the first node that is left out. */
KERNEL void find_level_weights(double *weights, const double *squares, double share)
{
    double closest = sqrt(squares[0]);
    double total = 0;
    for (int i = 0; i < NEIGHBOURS; i++) {
        double root = closest / sqrt(squares[i]) - closest / sqrt(squares[NEIGHBOURS]);
        weights[i] = squares[i] < squares[NEIGHBOURS] && closest > 0 ? root * root : 0;
        total += weights[i];
    }
    if (total > 0)
        scale(weights, share / total, NEIGHBOURS);
    else
        weights[0] = share;
}

/* Fill in BLENDED_NODES nodes and their weights, and return the distance to the nearest. `work` has 2 r entries. */
KERNEL double weigh_nodes(const node_tree *tree, const double *z, double t, long *nodes, double *weights,
                          double *work)
{
    double *key = reserve(&work, tree->r);
    double nearest = HUGE_VAL;
    long levels[2];
    double shares[2];
    multiply(key, z, tree->metric, 1, tree->r, tree->r);
    find_levels(t, tree->dt, tree->cycle, tree->offset_count - 1, levels, shares);
    for (int i = 0; i < BLENDED_NODES; i++) {
        nodes[i] = 0;
        weights[i] = 0;
    }
    for (int side = 0; side < 2 && shares[side] > 0; side++) {
        nearest_nodes found;
        find_nearest(&found, tree, levels[side], z, key, work);
        find_level_weights(weights + side * NEIGHBOURS, found.squares, shares[side]);
        for (int i = 0; i < NEIGHBOURS; i++) nodes[side * NEIGHBOURS + i] = found.nodes[i];
        nearest = smaller(nearest, sqrt(found.squares[0]));
    }
    return nearest;
}

/* The results of weigh_nodes for a batch. */
PUBLIC void blend_weights(
    const node_tree *tree,
    long count,
    const double *z,   /* [count, tree->r] */
    const double *t,   /* [count] */
    long *nodes,       /* [count, BLENDED_NODES] */
    double *weights,   /* [count, BLENDED_NODES] */
    double *distances, /* [count] */
    double *work)      /* [2 * tree->r] */
{
    for (long n = 0; n < count; n++)
        distances[n] =
            weigh_nodes(tree, z + n * tree->r, t[n], nodes + n * BLENDED_NODES, weights + n * BLENDED_NODES, work);
}

#endif
