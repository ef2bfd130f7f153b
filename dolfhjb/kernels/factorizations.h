/* Linear systems with few rows, where a library call costs more than the work. */
#ifndef DOLFHJB_KERNELS_FACTORIZATIONS
#define DOLFHJB_KERNELS_FACTORIZATIONS

#include "dense.h"

/* Overwrite the lower triangle of a matrix A with L, where A = L L'. False if A is not positive definite. */
KERNEL bool cholesky(double *matrix, long size)
{
    for (long j = 0; j < size; j++) {
        double *pivot_row = matrix + j * size;
        double pivot = pivot_row[j] - dot(pivot_row, pivot_row, j);
        if (!(pivot > 0 && isfinite(pivot))) return false;
        pivot_row[j] = sqrt(pivot);
        for (long i = j + 1; i < size; i++) {
            double *row = matrix + i * size;
            row[j] = (row[j] - dot(row, pivot_row, j)) / pivot_row[j];
        }
    }
    return true;
}

/* Overwrite b with the solution of L L' x = b. The rows of L lie `stride` entries apart. */
KERNEL void cholesky_solve(const double *factor, long stride, double *b, long size)
{
    for (long i = 0; i < size; i++) b[i] = (b[i] - dot(factor + i * stride, b, i)) / factor[i * stride + i];
    for (long i = size - 1; i >= 0; i--) {
        b[i] /= factor[i * stride + i];
        add(b, -b[i], factor + i * stride, i);
    }
}

KERNEL void swap_rows(double *matrix, long first, long second, long size)
{
    for (long j = 0; j < size; j++) {
        double kept = matrix[first * size + j];
        matrix[first * size + j] = matrix[second * size + j];
        matrix[second * size + j] = kept;
    }
}

/* Gauss-Jordan elimination with partial pivoting. It overwrites the matrix. */
KERNEL void invert(double *inverse, double *matrix, long size)
{
    set_identity(inverse, size);
    for (long k = 0; k < size; k++) {
        long best = k;
        for (long i = k + 1; i < size; i++)
            if (fabs(matrix[i * size + k]) > fabs(matrix[best * size + k])) best = i;
        swap_rows(matrix, k, best, size);
        swap_rows(inverse, k, best, size);
        double reciprocal = 1 / matrix[k * size + k];
        scale(matrix + k * size, reciprocal, size);
        scale(inverse + k * size, reciprocal, size);
        for (long i = 0; i < size; i++) {
            if (i == k) continue;
            double factor = -matrix[i * size + k];
            add(inverse + i * size, factor, inverse + k * size, size);
            add(matrix + i * size + k, factor, matrix + k * size + k, size - k);
        }
    }
}

#endif
