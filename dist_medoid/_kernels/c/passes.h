/* The passes, for one instruction set. passes.c includes this once for each.
 *
 * Values are widened to double before anything is done to them, so nothing overflows or
 * underflows. LANES is how many doubles a register holds.
 */

typedef double NAME(wide) __attribute__((vector_size(8 * LANES)));
typedef float NAME(narrow) __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
#define wide NAME(wide)
#define narrow NAME(narrow)
#define INLINE static inline __attribute__((always_inline)) TARGET

/* The first `count` values, and zeros after them. */
INLINE wide NAME(load)(const float *values, int64_t count) {
    narrow loaded = {0};
    if (count >= LANES) loaded = *(const narrow *)values;
    else memcpy(&loaded, values, 4 * count);
    return WIDEN(loaded);
}

INLINE double NAME(total)(wide lanes) {
    double total = 0;
    for (int lane = 0; lane < LANES; lane++) total += lanes[lane];
    return total;
}

INLINE void NAME(add_column)(wide sums[TILE][TILE], const float *const a[TILE],
                             const float *const b[TILE], int64_t at, int64_t count, int same,
                             int by_products) {
    wide x[TILE], y[TILE];
    UNROLL for (int i = 0; i < TILE; i++) {
        x[i] = NAME(load)(a[i] + at, count);
        y[i] = same ? x[i] : NAME(load)(b[i] + at, count);
    }
    UNROLL for (int i = 0; i < TILE; i++) UNROLL for (int j = 0; j < TILE; j++) {
        if (same && j < i) continue;
        wide difference = same && i == j ? x[i] : x[i] - y[j];
        sums[i][j] += by_products ? x[i] * y[j] : difference * difference;
    }
}

/* TILE rows from `first` against TILE rows from `second`, with every sum in a register. */
INLINE void NAME(tile)(const float *rows, int64_t count, int64_t stride, int64_t columns,
                       int64_t first, int64_t second, int same, int by_products,
                       double *squares) {
    const float *a[TILE], *b[TILE];
    wide sums[TILE][TILE] = {{{0}}};
    for (int i = 0; i < TILE; i++) { /* past the end, the last row stands in and is not stored */
        a[i] = rows + stride * LEAST(first + i, count - 1);
        b[i] = rows + stride * LEAST(second + i, count - 1);
    }
    int64_t at = 0;
    for (; at + LINE <= columns; at += LINE) {
        if (same) UNROLL for (int i = 0; i < TILE; i++) PREFETCH(a[i] + at);
        _Pragma("GCC unroll 1") /* unrolled, AVX2's sums would not stay in their registers */
        for (int lane = 0; lane < LINE; lane += LANES)
            NAME(add_column)(sums, a, b, at + lane, LANES, same, by_products);
    }
    for (; at < columns; at += LANES)
        NAME(add_column)(sums, a, b, at, columns - at, same, by_products);
    UNROLL for (int i = 0; i < TILE; i++) UNROLL for (int j = 0; j < TILE; j++) {
        if (first + i <= second + j && second + j < count)
            squares[place(count, first + i, second + j)] += NAME(total)(sums[i][j]);
    }
}

INLINE void NAME(all_tiles)(const float *rows, int64_t count, int64_t stride, int64_t columns,
                            int by_products, double *squares) {
    for (int64_t first = 0; first < count; first += TILE) {
        NAME(tile)(rows, count, stride, columns, first, first, 1, by_products, squares);
        for (int64_t second = first + TILE; second < count; second += TILE)
            NAME(tile)(rows, count, stride, columns, first, second, 0, by_products, squares);
    }
}

/* Products take half the arithmetic of differences. From the first block in which they would
 * cancel, differences take over. */
static TARGET void NAME(distances)(const float *rows, int64_t count, int64_t stride,
                                   int64_t columns, double *squares) {
    /* With one tile there is nothing to keep in cache, and long runs suit the prefetcher. */
    int64_t block = count <= TILE ? 16 * CACHED_COLUMNS : CACHED_COLUMNS, start = 0;
    size_t bytes = count * (count + 1) / 2 * sizeof(double);
    double *products = columns >= CACHED_COLUMNS ? malloc(bytes) : NULL;
    for (; products && start < columns; start += block) {
        memset(products, 0, bytes);
        NAME(all_tiles)(rows + start, count, stride, LEAST(block, columns - start), 1, products);
        if (!add_if_exact(products, count, squares)) break;
    }
    free(products);
    for (; start < columns; start += block)
        NAME(all_tiles)(rows + start, count, stride, LEAST(block, columns - start), 0, squares);
}

/* Several stretches are read side by side, since one alone leaves most of a core's loads idle. */
static TARGET double NAME(square_then_scale)(float *values, int64_t length, float factor) {
    wide sums[STRETCHES] = {{0}};
    int64_t width = length / (16 * STRETCHES) * 16, at = STRETCHES * width;
    for (int64_t line = 0; line < width; line += 16) {
        UNROLL for (int i = 0; i < STRETCHES; i++) {
            float *first = values + i * width + line;
            __builtin_prefetch(first + 256, 0, 2);
            UNROLL for (int lane = 0; lane < 16; lane += LANES) {
                wide x = NAME(load)(first + lane, LANES);
                sums[i] += x * x;
                if (factor != 1) *(narrow *)(first + lane) *= factor;
            }
        }
    }
    double total = 0;
    for (int i = 0; i < STRETCHES; i++) total += NAME(total)(sums[i]);
    for (; at < length; at++) {
        total += (double)values[at] * values[at];
        if (factor != 1) values[at] *= factor;
    }
    return total;
}

static TARGET void NAME(sketch)(const float *values, int64_t length, const float *signs,
                                const int64_t *shifts, int64_t block, double *restrict cells,
                                int64_t cell_count) {
    for (int64_t start = 0; start < length; start += cell_count) {
        const float *sign = signs + shifts[start / block] + start % block, *value = values + start;
        int64_t width = LEAST(cell_count, length - start);
        for (int64_t i = 0; i < width; i++) cells[i] += value[i] * sign[i];
    }
}

/* Each product is stored before it is added, so that no compiler fuses the two: every rank must
 * round alike, whatever its hardware. */
static TARGET void NAME(blend)(const float *const *rows, const float *weights, int64_t count,
                               int64_t start, int64_t stop, float *out) {
    float total[BLENDED_COLUMNS], term[BLENDED_COLUMNS];
    for (; start < stop; start += BLENDED_COLUMNS) {
        int64_t width = LEAST(BLENDED_COLUMNS, stop - start);
        for (int64_t i = 0; i < width; i++) total[i] = rows[0][start + i] * weights[0];
        for (int64_t row = 1; row < count; row++) {
            for (int64_t i = 0; i < width; i++) term[i] = rows[row][start + i] * weights[row];
            __asm__ volatile("" : : "r"(term), "r"(total) : "memory");
            for (int64_t i = 0; i < width; i++) total[i] += term[i];
        }
        memcpy(out + start, total, 4 * width);
    }
}

#undef wide
#undef narrow
#undef INLINE
#undef NAME
#undef TARGET
#undef LANES
#undef WIDEN
