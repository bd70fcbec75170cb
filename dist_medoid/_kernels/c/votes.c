/* Counting SignAgreement's votes, each -1, 0 or 1. votes.py has the plain form. */

#include <stdint.h>

/* `total` starts at zero. The results have a value for each row. */
void tally(const int8_t *votes, int64_t rows, int64_t stride, int64_t columns,
           int16_t *restrict total, int64_t *restrict shared, int64_t *restrict cast) {
    for (int64_t row = 0; row < rows; row++)
        for (int64_t c = 0; c < columns; c++) total[c] += votes[row * stride + c];
    for (int64_t row = 0; row < rows; row++, votes += stride) {
        int32_t products = 0, squares = 0;
        for (int64_t c = 0; c < columns; c++) {
            int16_t vote = votes[c];
            products += vote * total[c], squares += vote * vote;
        }
        shared[row] = products, cast[row] = squares;
    }
}
