/* Functions of time, interpolated linearly between evenly spaced rows. */
#ifndef DOLFHJB_KERNELS_TIME_TABLE
#define DOLFHJB_KERNELS_TIME_TABLE

#include "time_levels.h"

/* Beyond its ends, a table repeats, or else stays at its first or last row.
 * Requires: count > 0 && spacing > 0 */
PUBLIC_STRUCT {
    long count;
    long width;
    const double *rows; /* [count, width] */
    double first_time;
    double spacing;
    bool repeats;
} time_table;

/* It is safe for any t. */
KERNEL void interpolate_table(double *out, const time_table *table, double t)
{
    double position = (t - table->first_time) / table->spacing;
    if (table->repeats)
        position = wrap_around(position, (double)table->count);
    else
        position = position > 0 ? smaller(position, (double)(table->count - 1)) : 0;
    long earlier = smaller_count((long)position, table->count - 1);
    const double *before = table->rows + earlier * table->width;
    const double *after = table->rows + (earlier + 1) % table->count * table->width;
    for (long i = 0; i < table->width; i++) out[i] = before[i] + (position - earlier) * (after[i] - before[i]);
}

#endif
