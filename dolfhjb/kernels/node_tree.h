/* The nodes nearest to a state, from a k-d tree on each time level.
 *
 * The tree is implicit. A range of more than LEAF_SIZE nodes is split at its middle, and entry
 * middle / (LEAF_SIZE / 2) of `boxes` holds the bounding boxes of its two halves. runtime/node_tree.py builds it.
 */
#ifndef DOLFHJB_KERNELS_NODE_TREE
#define DOLFHJB_KERNELS_NODE_TREE

#include "dense.h"
#include "time_levels.h"

/* An exported law stores its Hessians in single precision where that loses nothing. */
#ifndef KERNELS_SINGLE_HESSIANS
typedef double hessian_entry;
#else
typedef float hessian_entry;
#endif

enum {
    LEAF_SIZE = 12,
    NEIGHBOURS = 4, /* the nodes that are blended on a level. A search finds one more */
    TREE_DEPTH = 40 /* more than that of any tree with a 32-bit number of nodes */
};

/* Nodes, sorted by their time level and then as the tree needs them.
 * Requires: is_valid_tree(self) */
PUBLIC_STRUCT {
    long nodes;
    long r;
    long offset_count;
    long box_count;
    long axes;
    long curved_nodes;             /* all, or none if their Hessians do not count in the distance */
    long hessian_count;
    const double *metric;          /* [r, r] the key of z is z @ metric */
    const double *keys;            /* [nodes, r] */
    const long *offsets;           /* [offset_count] where each level begins, and where the last one ends */
    const double *boxes;           /* [box_count, 2, 2, axes] least and greatest leading entries of the keys */
    const double *states;          /* [curved_nodes, r] */
    const long *hessian_numbers;   /* [curved_nodes] */
    const hessian_entry *hessians; /* [hessian_count, r * (r + 1) / 2] lower triangles, by rows */
    double dt;                     /* as in time_levels.h */
    long cycle;
} node_tree;

KERNEL bool is_valid_tree(const node_tree *tree)
{
    if (tree->nodes < 1 || tree->axes > tree->r) return false;
    if (tree->curved_nodes != 0 && tree->curved_nodes != tree->nodes) return false;
    if (!are_valid_levels(tree->cycle, tree->offset_count - 1) || tree->offsets[0] < 0) return false;
    for (long level = 0; level + 1 < tree->offset_count; level++) {
        long low = tree->offsets[level];
        long high = tree->offsets[level + 1];
        if (high < low || high > tree->nodes) return false;
        if (high - low > LEAF_SIZE && high / (LEAF_SIZE / 2) >= tree->box_count) return false;
    }
    for (long node = 0; node < tree->curved_nodes; node++)
        if (tree->hessian_numbers[node] < 0 || tree->hessian_numbers[node] >= tree->hessian_count) return false;
    return true;
}

/* The nearest nodes found so far, the nearest first. An empty place is infinitely far. */
typedef struct {
    long nodes[NEIGHBOURS + 1];
    double squares[NEIGHBOURS + 1];
} nearest_nodes;

KERNEL const hessian_entry *node_hessian(const node_tree *tree, long node)
{
    return tree->hessians + tree->hessian_numbers[node] * (tree->r * (tree->r + 1) / 2);
}

/* dz' hessian dz, where dz leads from the node to z */
KERNEL double curved_square(const node_tree *tree, long node, const double *z, double *dz)
{
    const long r = tree->r;
    const hessian_entry *row = node_hessian(tree, node);
    double total = 0;
    subtract(dz, z, tree->states + node * r, r);
    for (long i = 0; i < r; i++) {
        double below = 0;
        for (long j = 0; j < i; j++) below += row[j] * dz[j];
        total += dz[i] * (2 * below + row[i] * dz[i]);
        row += i + 1;
    }
    return total;
}

/* A node is farther where its own Hessian says so: a model from a steep place holds only close by. */
KERNEL void consider_node(nearest_nodes *found, const node_tree *tree, long node, const double *z,
                          const double *key, double *work)
{
    const double *node_key = tree->keys + node * tree->r;
    int place = NEIGHBOURS;
    double square = 0;
    for (long j = 0; j < tree->r; j++) square += (node_key[j] - key[j]) * (node_key[j] - key[j]);
    if (square < found->squares[place] && tree->curved_nodes > 0)
        square = larger(square, fabs(curved_square(tree, node, z, work)));
    if (!(square < found->squares[place])) return;
    for (; place > 0 && found->squares[place - 1] > square; place--) {
        found->nodes[place] = found->nodes[place - 1];
        found->squares[place] = found->squares[place - 1];
    }
    found->nodes[place] = node;
    found->squares[place] = square;
}

KERNEL double square_to_box(const double *key, const double *box, long axes)
{
    double square = 0;
    for (long j = 0; j < axes; j++) {
        double outside = larger(larger(box[j] - key[j], key[j] - box[axes + j]), 0);
        square += outside * outside;
    }
    return square;
}

/* The nodes from `low` up to `high`, none of which has a squared distance below `least`. */
typedef struct {
    long low;
    long high;
    double least;
} node_range;

/* A depth-first search, which takes the nearer half of a range first. `work` has r entries. */
KERNEL void find_nearest(nearest_nodes *found, const node_tree *tree, long level, const double *z,
                         const double *key, double *work)
{
    node_range stack[TREE_DEPTH];
    int depth = 0;
    for (int place = 0; place <= NEIGHBOURS; place++) {
        found->nodes[place] = smaller_count(tree->offsets[level], tree->nodes - 1);
        found->squares[place] = HUGE_VAL;
    }
    stack[depth++] = (node_range){tree->offsets[level], tree->offsets[level + 1], 0};
    while (depth > 0) {
        node_range range = stack[--depth];
        if (range.least >= found->squares[NEIGHBOURS]) continue;
        if (range.high - range.low <= LEAF_SIZE) {
            for (long node = range.low; node < range.high; node++) consider_node(found, tree, node, z, key, work);
            continue;
        }
        long middle = range.low + (range.high - range.low) / 2;
        const double *boxes = tree->boxes + middle / (LEAF_SIZE / 2) * 4 * tree->axes;
        node_range left = {range.low, middle, square_to_box(key, boxes, tree->axes)};
        node_range right = {middle, range.high, square_to_box(key, boxes + 2 * tree->axes, tree->axes)};
        stack[depth++] = left.least < right.least ? right : left;
        stack[depth++] = left.least < right.least ? left : right;
    }
}

#endif
