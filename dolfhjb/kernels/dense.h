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

/* Below so many multiplications, the call costs more than the loops further down. */
enum { LEAST_BLAS_WORK = 4000 };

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

/* Entry (i, k) of a matrix is entries[i * down + k * across]. */
typedef struct {
    const double *entries;
    long down;
    long across;
} matrix_view;

/* Products are formed in panels of at most so many columns, whose sums stay in registers. */
enum { PANEL_WIDTH = 12 };

/* out += factor A @ B for `width` columns. The rows of out lie `columns` apart. */
INLINE_KERNEL void add_panel(double *restrict out, double factor, matrix_view a, matrix_view b, long rows, long inner,
                             long columns, int width)
{
    for (long i = 0; i < rows; i++) {
        double sums[PANEL_WIDTH];
        UNROLLED for (int j = 0; j < width; j++) sums[j] = 0;
        for (long k = 0; k < inner; k++) {
            const double entry = a.entries[i * a.down + k * a.across];
            UNROLLED for (int j = 0; j < width; j++) sums[j] += entry * b.entries[k * b.down + j * b.across];
        }
        UNROLLED for (int j = 0; j < width; j++) out[i * columns + j] += factor * sums[j];
    }
}

/* Each width has a call of its own, as a short loop is only quick if the compiler knows its length. */
INLINE_KERNEL void add_panels(double *restrict out, double factor, matrix_view a, matrix_view b, long rows, long inner,
                              long columns)
{
    for (long left = columns; left > 0; left -= PANEL_WIDTH) {
        switch (left) {
        case 1: add_panel(out, factor, a, b, rows, inner, columns, 1); return;
        case 2: add_panel(out, factor, a, b, rows, inner, columns, 2); return;
        case 3: add_panel(out, factor, a, b, rows, inner, columns, 3); return;
        case 4: add_panel(out, factor, a, b, rows, inner, columns, 4); return;
        case 5: add_panel(out, factor, a, b, rows, inner, columns, 5); return;
        case 6: add_panel(out, factor, a, b, rows, inner, columns, 6); return;
        case 7: add_panel(out, factor, a, b, rows, inner, columns, 7); return;
        case 8: add_panel(out, factor, a, b, rows, inner, columns, 8); return;
        case 9: add_panel(out, factor, a, b, rows, inner, columns, 9); return;
        case 10: add_panel(out, factor, a, b, rows, inner, columns, 10); return;
        case 11: add_panel(out, factor, a, b, rows, inner, columns, 11); return;
        default: add_panel(out, factor, a, b, rows, inner, columns, PANEL_WIDTH);
        }
        out += PANEL_WIDTH;
        b.entries += PANEL_WIDTH * b.across;
    }
}

/* out += factor vector @ matrix */
KERNEL void add_scaled_vector_matrix(double *restrict out, double factor, const double *vector, const double *matrix,
                                     long rows, long columns)
{
    add_panels(out, factor, (matrix_view){vector, 0, 1}, (matrix_view){matrix, columns, 1}, 1, rows, columns);
}

KERNEL void add_vector_matrix(double *restrict out, const double *vector, const double *matrix, long rows,
                              long columns)
{
    add_scaled_vector_matrix(out, 1, vector, matrix, rows, columns);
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
    const matrix_view left = {a, form_a == AS_IS ? inner : 1, form_a == AS_IS ? 1 : rows};
    if (form_b == AS_IS)
        add_panels(out, factor, left, (matrix_view){b, columns, 1}, rows, inner, columns);
    else
        add_panels(out, factor, left, (matrix_view){b, 1, inner}, rows, inner, columns);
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
