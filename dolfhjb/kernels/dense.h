/* Sums and products of dense vectors and matrices. The result is the first argument, and overlaps no other. */
#ifndef DOLFHJB_KERNELS_DENSE
#define DOLFHJB_KERNELS_DENSE

#include "common.h"

typedef enum { AS_IS, TRANSPOSED } matrix_form;

KERNEL void fill(double *out, double value, long size)
{
    for (long i = 0; i < size; i++) out[i] = value;
}

KERNEL void copy(double *restrict out, const double *restrict source, long size)
{
    for (long i = 0; i < size; i++) out[i] = source[i];
}

KERNEL void scale(double *out, double factor, long size)
{
    for (long i = 0; i < size; i++) out[i] *= factor;
}

/* out += factor source */
KERNEL void add(double *restrict out, double factor, const double *restrict source, long size)
{
    long in_fours = 0;
#ifndef __ASSOCIATIVE_MATH__ /* as for an exported law at -O2, where only a loop of known length is vectorised */
    in_fours = size - size % 4;
    for (long i = 0; i < in_fours; i += 4)
        for (int k = 0; k < 4; k++) out[i + k] += factor * source[i + k];
#endif
    for (long i = in_fours; i < size; i++) out[i] += factor * source[i];
}

/* out = a - b */
KERNEL void subtract(double *restrict out, const double *a, const double *b, long size)
{
    for (long i = 0; i < size; i++) out[i] = a[i] - b[i];
}

KERNEL void add_to_diagonal(double *matrix, double value, long size)
{
    for (long i = 0; i < size; i++) matrix[i * size + i] += value;
}

KERNEL void set_identity(double *matrix, long size)
{
    fill(matrix, 0, size * size);
    add_to_diagonal(matrix, 1, size);
}

KERNEL bool all_finite(const double *entries, long size)
{
    for (long i = 0; i < size; i++)
        if (!isfinite(entries[i])) return false;
    return true;
}

KERNEL double dot(const double *a, const double *b, long size)
{
    double total = 0;
    long in_fours = 0;
#ifndef __ASSOCIATIVE_MATH__ /* The compiler may not split the sum, and each addition would wait for the last. */
    double sums[4] = {0, 0, 0, 0};
    in_fours = size - size % 4;
    for (long i = 0; i < in_fours; i += 4)
        for (int k = 0; k < 4; k++) sums[k] += a[i + k] * b[i + k];
    total = (sums[0] + sums[1]) + (sums[2] + sums[3]);
#endif
    for (long i = in_fours; i < size; i++) total += a[i] * b[i];
    return total;
}

/* out += vector @ matrix, by four rows at a time */
KERNEL void add_vector_matrix(double *restrict out, const double *vector, const double *matrix, long rows,
                              long columns)
{
    const long in_fours = rows - rows % 4;
    for (long i = 0; i < in_fours; i += 4) {
        const double *row = matrix + i * columns;
        for (long j = 0; j < columns; j++)
            out[j] += vector[i] * row[j] + vector[i + 1] * row[columns + j] +
                      vector[i + 2] * row[2 * columns + j] + vector[i + 3] * row[3 * columns + j];
    }
    for (long i = in_fours; i < rows; i++) add(out, vector[i], matrix + i * columns, columns);
}

/* out += matrix @ vector, by four rows at a time */
KERNEL void add_matrix_vector(double *restrict out, const double *matrix, const double *vector, long rows,
                              long columns)
{
    const long in_fours = rows - rows % 4;
    for (long i = 0; i < in_fours; i += 4) {
        const double *row = matrix + i * columns;
        double first = 0;
        double second = 0;
        double third = 0;
        double fourth = 0;
        for (long j = 0; j < columns; j++) {
            first += row[j] * vector[j];
            second += row[columns + j] * vector[j];
            third += row[2 * columns + j] * vector[j];
            fourth += row[3 * columns + j] * vector[j];
        }
        out[i] += first;
        out[i + 1] += second;
        out[i + 2] += third;
        out[i + 3] += fourth;
    }
    for (long i = in_fours; i < rows; i++) out[i] += dot(matrix + i * columns, vector, columns);
}

#ifdef KERNELS_USE_BLAS
typedef void (*dgemm_function)(const char *, const char *, const int *, const int *, const int *, const double *,
                               const double *, const int *, const double *, const int *, const double *,
                               double *, const int *);

/* Set by the host, or null. */
static dgemm_function blas_dgemm;

/* Below so many multiplications, the call costs more than a plain loop. */
enum { LEAST_BLAS_WORK = 300 };

/* BLAS stores by columns, so it is asked for the transposed product. */
KERNEL void add_blas_product(double *out, double factor, const double *a, matrix_form form_a, const double *b,
                             matrix_form form_b, int rows, int inner, int columns)
{
    const double one = 1;
    int stride_a = form_a == AS_IS ? inner : rows;
    int stride_b = form_b == AS_IS ? columns : inner;
    blas_dgemm(form_b == AS_IS ? "N" : "T", form_a == AS_IS ? "N" : "T", &columns, &rows, &inner, &factor, b,
               &stride_b, a, &stride_a, &one, out, &columns);
}
#endif

/* out += factor row @ B, by four columns at a time. Entry k of the row is row[k * stride], and entry (k, j) of B
 * is b[k * down + j * across]. */
KERNEL inline void add_row_product(double *restrict out, double factor, const double *row, long stride,
                                   const double *b, long down, long across, long inner, long columns)
{
    const long in_fours = columns - columns % 4;
    for (long j = 0; j < in_fours; j += 4) {
        double sums[4] = {0, 0, 0, 0};
        for (long k = 0; k < inner; k++) {
            const double *entries = b + k * down + j * across;
            sums[0] += row[k * stride] * entries[0];
            sums[1] += row[k * stride] * entries[across];
            sums[2] += row[k * stride] * entries[2 * across];
            sums[3] += row[k * stride] * entries[3 * across];
        }
        for (int n = 0; n < 4; n++) out[j + n] += factor * sums[n];
    }
    for (long j = in_fours; j < columns; j++) {
        double sum = 0;
        for (long k = 0; k < inner; k++) sum += row[k * stride] * b[k * down + j * across];
        out[j] += factor * sum;
    }
}

/* out += factor A @ B, where A is `a` or its transpose and has shape (rows, inner), and B likewise */
KERNEL void add_product(double *restrict out, double factor, const double *a, matrix_form form_a, const double *b,
                        matrix_form form_b, long rows, long inner, long columns)
{
#ifdef KERNELS_USE_BLAS
    if (blas_dgemm && rows * inner * columns >= LEAST_BLAS_WORK) {
        add_blas_product(out, factor, a, form_a, b, form_b, (int)rows, (int)inner, (int)columns);
        return;
    }
#endif
    /* Entry (i, k) of A is a[i * down + k * across]. */
    const long down = form_a == AS_IS ? inner : 1;
    const long across = form_a == AS_IS ? 1 : rows;
    for (long i = 0; i < rows; i++) {
        if (form_b == AS_IS)
            add_row_product(out + i * columns, factor, a + i * down, across, b, columns, 1, inner, columns);
        else
            add_row_product(out + i * columns, factor, a + i * down, across, b, 1, inner, inner, columns);
    }
}

/* out = a @ b */
KERNEL void multiply(double *restrict out, const double *a, const double *b, long rows, long inner, long columns)
{
    fill(out, 0, rows * columns);
    if (rows == 1)
        add_vector_matrix(out, a, b, inner, columns);
    else
        add_product(out, 1, a, AS_IS, b, AS_IS, rows, inner, columns);
}

#endif
