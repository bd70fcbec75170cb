/* Keeping a sliding window in order. windows.py has the plain form, which sorts it anew. */

#include <math.h>
#include <stdint.h>

static inline double least(double a, double b) { return a < b ? a : b; }
static inline double most(double a, double b) { return a > b ? a : b; }

/* Each column of `ordered` ascends. Its `old` value gives way to its `new` one, with no branch, so
 * that all columns move at once. inf stands for NaN. */
static void replace(double *restrict ordered, int64_t steps, int64_t columns,
                    const double *restrict old, const double *restrict new) {
    double below[columns];
    for (int64_t c = 0; c < columns; c++) below[c] = -INFINITY;
    for (int64_t step = 1; step < steps; step++, ordered += columns) {
        for (int64_t c = 0; c < columns; c++) {
            double here = ordered[c], above = ordered[columns + c];
            double kept = here < old[c] ? here : above;
            ordered[c] = most(below[c], least(new[c], kept));
            below[c] = kept;
        }
    }
    for (int64_t c = 0; c < columns; c++) ordered[c] = most(below[c], new[c]);
}

/* `old` and `new` have a value for each of `rows` and each column. */
void slide(double *ordered, int64_t *counts, const int64_t *rows, const double *old,
           const double *new, int64_t row_count, int64_t steps, int64_t columns) {
    double leaving[columns], coming[columns];
    for (int64_t i = 0; i < row_count; i++, old += columns, new += columns) {
        for (int64_t c = 0; c < columns; c++) {
            counts[rows[i] * columns + c] += (old[c] != old[c]) - (new[c] != new[c]);
            leaving[c] = least(old[c], INFINITY), coming[c] = least(new[c], INFINITY);
        }
        replace(ordered + rows[i] * steps * columns, steps, columns, leaving, coming);
    }
}
