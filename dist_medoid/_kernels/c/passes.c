/* One read of memory for each pass over float32 gradients on a CPU. native.py calls these.
 *
 * Nothing here knows of Python or torch, so one build serves every version of both.
 */

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define TILE 4
#define LINE 16 /* floats in a line of the cache */
#define STRETCHES 8
#define CACHED_COLUMNS 2048
#define BLENDED_COLUMNS 256
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
/* The hardware's own prefetcher stops at the end of each page. */
#define PREFETCH(place) __builtin_prefetch((const char *)(place) + 2048)
#define UNROLL _Pragma("GCC unroll 8")

/* The pairs come first, in torch.pdist's order, and then the norms. */
static inline int64_t place(int64_t count, int64_t i, int64_t j) {
    if (i == j) return count * (count - 1) / 2 + i;
    return i * (2 * count - i - 1) / 2 + j - i - 1;
}

/* From the rows' inner products to their squares, unless a pair would lose over 4 bits. */
static int add_if_exact(double *products, int64_t count, double *squares) {
    double *pair = products, *norms = products + place(count, 0, 0);
    for (int64_t i = 0; i < count; i++)
        for (int64_t j = i + 1; j < count; j++, pair++) {
            *pair = norms[i] + norms[j] - 2 * *pair;
            if (!(16 * *pair >= norms[i] + norms[j])) return 0;
        }
    for (int64_t at = 0; at < count * (count + 1) / 2; at++) squares[at] += products[at];
    return 1;
}

#define NAME(name) name##_baseline
#define TARGET
#define LANES 2
#define WIDEN(values) __builtin_convertvector(values, wide)
#include "passes.h"

#if defined(__x86_64__)
#include <immintrin.h> /* GCC splits a generic widening in two */

#define NAME(name) name##_avx2
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define WIDEN(values) _mm256_cvtps_pd(values)
#include "passes.h"

#define NAME(name) name##_avx512
#define TARGET __attribute__((target("avx512f,fma")))
#define LANES 8
#define WIDEN(values) _mm512_cvtps_pd(values)
#include "passes.h"

#define FOR(level, name) ((level) == 2 ? name##_avx512 : (level) ? name##_avx2 : name##_baseline)

int best_level(void) {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return __builtin_cpu_supports("avx512f") ? 2 : 1;
}
#else
#define FOR(level, name) name##_baseline

int best_level(void) { return 0; }
#endif

/* Adds to `squares`. */
void distances(int level, const float *rows, int64_t count, int64_t stride, int64_t columns,
               double *squares) {
    FOR(level, distances)(rows, count, stride, columns, squares);
}

/* The sum of squares that the values had before they were scaled. */
double square_then_scale(int level, float *values, int64_t length, float factor) {
    return FOR(level, square_then_scale)(values, length, factor);
}

/* Adds to `cells`. Block b of the values reads its signs from `shifts[b]` on. */
void sketch(int level, const float *values, int64_t length, const float *signs,
            const int64_t *shifts, int64_t block, double *cells, int64_t cell_count) {
    FOR(level, sketch)(values, length, signs, shifts, block, cells, cell_count);
}

/* `out` may be one of the rows. */
void blend(int level, const float *const *rows, const float *weights, int64_t count, int64_t start,
           int64_t stop, float *out) {
    FOR(level, blend)(rows, weights, count, start, stop, out);
}
