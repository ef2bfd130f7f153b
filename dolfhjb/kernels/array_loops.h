/* Operations on whole arrays at which NumPy is slow. */
#ifndef DOLFHJB_KERNELS_ARRAY_LOOPS
#define DOLFHJB_KERNELS_ARRAY_LOOPS

#include "dense.h"

/* sums[k] = costs[k] + decay sums[k + 1], with `after` beyond the last step */
PUBLIC void discounted_sums(
    long steps,
    const double *costs, /* [steps] */
    double after,
    double decay,
    double *sums)        /* [steps] */
{
    for (long k = steps - 1; k >= 0; k--) {
        after = costs[k] + decay * after;
        sums[k] = after;
    }
}

/* A polynomial at each x, by Horner's rule.
 * Requires: terms > 0 */
PUBLIC void horner(
    long terms,
    long count,
    const double *coefficients, /* [terms] from the constant one up */
    const double *x,            /* [count] */
    double *values)             /* [count] */
{
    fill(values, coefficients[terms - 1], count);
    for (long n = terms - 2; n >= 0; n--) {
        double coefficient = coefficients[n];
        for (long i = 0; i < count; i++) values[i] = values[i] * x[i] + coefficient;
    }
}

/* out = vectors @ matrix, for a few vectors and a large matrix. Each block of the matrix is read from memory
 * once, and from the cache for the other vectors. */
PUBLIC void multiply_by_blocks(
    long count,
    long rows,
    long columns,
    const double *vectors, /* [count, rows] */
    const double *matrix,  /* [rows, columns] */
    double *out)           /* [count, columns] */
{
    const long block = 16;
    fill(out, 0, count * columns);
    for (long first = 0; first < rows; first += block)
        for (long i = 0; i < count; i++)
            add_vector_matrix(out + i * columns, vectors + i * rows + first, matrix + first * columns,
                              smaller_count(block, rows - first), columns);
}

/* out[e, :, n] = blocks[n, e] @ trial[e], for each element e and each row n of a batch */
PUBLIC void multiply_element_blocks(
    long count,
    long elements,
    long outputs,
    long inputs,
    long columns,
    const double *blocks, /* [count, elements, outputs, inputs] */
    const double *trial,  /* [elements, inputs, columns] */
    double *out)          /* [elements, outputs, count, columns] */
{
    for (long e = 0; e < elements; e++)
        for (long i = 0; i < outputs; i++)
            for (long n = 0; n < count; n++)
                multiply(out + ((e * outputs + i) * count + n) * columns,
                         blocks + ((n * elements + e) * outputs + i) * inputs, trial + e * inputs * columns, 1,
                         inputs, columns);
}

/* z = y @ duals', summed in double precision though the duals are stored in single */
PUBLIC void project_by_single(
    long count,
    long d,
    long r,
    const double *y,    /* [count, d] */
    const float *duals, /* [r, d] */
    double *z)          /* [count, r] */
{
    for (long i = 0; i < r; i++)
        for (long n = 0; n < count; n++) {
            double total = 0;
            for (long j = 0; j < d; j++) total += duals[i * d + j] * y[n * d + j];
            z[n * r + i] = total;
        }
}

#endif
