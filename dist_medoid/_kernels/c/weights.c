/* A guard's weights for one bucket. weights.py has the plain form, and names every argument. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

enum { EXCLUDED = 1, OPPOSED = 2, OVERFLOWING = 4, BROKEN = 8 };
enum { SQUARES, ERRORS, FACTORS, WEIGHTS, COUNTED, TOTALS };

typedef struct {
    double by_error, lenient, ceiling, easy, typical, by_norm, opposed, floor, cap;
} Limits;

typedef struct {
    int64_t ranks, turns, pooled, rank, strict, counts_absent, accumulating, scaled, applies;
} Setup;

/* Unlike fmin and fmax these keep a NaN in `a`, which stands for no limit. */
static double at_most(double a, double b) { return b < a ? b : a; }
static double at_least(double a, double b) { return b > a ? b : a; }

static int ascending(const void *a, const void *b) {
    double x = *(const double *)a, y = *(const double *)b;
    return (x > y) - (x < y);
}

static double chunk_mean(const double *gathered, const Setup *setup, int64_t chunk, int64_t kind) {
    double sum = 0;
    for (int64_t source = chunk * setup->pooled; source < (chunk + 1) * setup->pooled; source++) {
        const double *row = gathered + source % setup->ranks * (2 * setup->turns + 1);
        double scale = row[2 * setup->turns];
        sum += row[kind * setup->turns + source / setup->ranks] / (scale * scale);
    }
    return sum / setup->pooled;
}

static double factor_of(double square, double error, double last_factor, int opposed,
                        const Limits *past, double peers, double easy_share) {
    int is_easy = error < past->easy && square > past->typical;
    double gain = last_factor == 1 && !is_easy ? past->lenient : past->by_error;
    double within = at_most(past->ceiling / error, 1);
    double explained = gain * error * (within * within * within);
    double limit = explained > 0 ? explained : past->by_norm;
    if (opposed) limit = at_most(limit, past->opposed);
    limit = at_least(at_least(limit, past->floor), peers);
    if (explained > 0 && is_easy) limit = easy_share * explained;
    return square > limit ? at_most(limit / square * (limit / square), sqrt(past->cap / square)) : 1;
}

void guard_weights(const double *gathered, const Limits *past, const int32_t *flags,
                   const double *before, const Setup *setup, double largest, double strict_room,
                   double peers_room, double easy_share, double *figures) {
    int64_t chunks = setup->ranks * setup->turns / setup->pooled;
    double *squares = figures + SQUARES * chunks, *errors = figures + ERRORS * chunks;
    double *factors = figures + FACTORS * chunks, *weights = figures + WEIGHTS * chunks;
    double *counted = figures + COUNTED * chunks, *totals = figures + TOTALS * chunks;

    int64_t usable = 0, excluded = 0, present = 0, overflows = 0, overflows_again = 0;
    for (int64_t c = 0; c < chunks; c++) {
        squares[c] = chunk_mean(gathered, setup, c, SQUARES);
        errors[c] = chunk_mean(gathered, setup, c, ERRORS);
        totals[c] = before[TOTALS * chunks + c] + squares[c];
        int finite = totals[c] < largest, here = !(squares[c] < 0);
        int overflow = !finite && !(flags[c] & BROKEN);
        usable += finite && here;
        excluded += finite && here && flags[c] & EXCLUDED;
        present += here && (finite || overflow);
        overflows += overflow;
        overflows_again += overflow && flags[c] & OVERFLOWING;
        counted[c] = finite && (here || setup->counts_absent);
    }

    double *sorted = weights; /* which are not yet worked out */
    int64_t peers = 0;
    for (int64_t c = 0; c < chunks; c++) {
        if (flags[c] & EXCLUDED && 2 * excluded < usable) counted[c] = 0;
        if (counted[c] && squares[c] > 0) sorted[peers++] = squares[c];
    }
    qsort(sorted, peers, sizeof *sorted, ascending);
    double by_median = peers ? strict_room * sorted[(peers - 1) / 2] : INFINITY;
    double strict_limit = at_most(by_median, past->by_norm);
    double by_quartile = peers > 1 ? peers_room * sorted[(peers - 1) / 4] : 0;

    double kept = 0, most_kept = 0, parts = 0;
    for (int64_t c = 0; c < chunks; c++) {
        int opposed = flags[c] & OPPOSED && !setup->strict;
        if (setup->strict) factors[c] = squares[c] > strict_limit ? strict_limit / squares[c] : 1;
        else factors[c] = factor_of(squares[c], errors[c], before[FACTORS * chunks + c], opposed,
                                    past, by_quartile, easy_share);
        kept += factors[c] * counted[c];
        most_kept = at_least(most_kept, factors[c] * counted[c]);
        parts += counted[c] * (opposed ? factors[c] : 1);
    }

    double count = setup->accumulating ? kept / most_kept : at_least(parts, 1);
    int passed_on = setup->scaled && (2 * overflows >= present || overflows_again);
    for (int64_t c = 0; c < chunks; c++)
        weights[c] = usable && !passed_on ? factors[c] * counted[c] * chunks / count : NAN;
}
