/* Between a strip and `count` rows of an ordinary array. Each prefetch is of memory that is visited out of order. */

enum { BAND = 64 };

/* Column i of `rows` becomes row rank[i] of the strip, padded with zeros. */
void fill_strip(const double *rows, int count, int size, const int *rank, double *strip, int width)
{
    for (int i = 0; i < size; i++) {
        double *target = strip + (int64_t)rank[i] * width;
        if (i + 8 < size)
            for (int k = 0; k < width; k += 8) __builtin_prefetch(strip + (int64_t)rank[i + 8] * width + k, 1);
        for (int k = i % 8; k < count; k += 8) __builtin_prefetch(rows + (int64_t)k * size + i + BAND);
        for (int k = 0; k < count; k++) target[k] = rows[(int64_t)k * size + i];
        for (int k = count; k < width; k++) target[k] = 0;
    }
}

INLINED int multiply_bands(int span, const Matrix *matrix, const Lanes *strip, double *result, const int64_t *places,
                           int count)
{
    Lanes band[BAND][WIDE / LANES], zeros = {0}; /* until they meet a number that is not finite */
    int height = matrix->height, last = matrix->starts[height] - 1;
    for (int top = 0; top < height; top += BAND) {
        int rows = least(height - top, BAND);
        for (int i = 0; i < rows; i++) {
            Lanes sums[WIDE / LANES];
            for (int k = 0; k < span; k++) sums[k] = (Lanes){0};
            for (int entry = matrix->starts[top + i]; entry < matrix->starts[top + i + 1]; entry++) {
                const Lanes *source = strip + (int64_t)matrix->columns[entry] * span;
                const Lanes *later = strip + (int64_t)matrix->columns[least(entry + 32, last)] * span;
                for (int k = 0; k < span; k += 8 / LANES) __builtin_prefetch(later + k);
                for (int k = 0; k < span; k++) sums[k] += matrix->values[entry] * source[k];
            }
            for (int k = 0; k < span; k++) band[i][k] = sums[k], zeros += 0 * sums[k];
            for (int k = i % 8; k < count; k += 8) __builtin_prefetch(result + places[k] * height + top + i, 1, 2);
        }
        for (int k = 0; k < count; k++)
            for (int i = 0; i < rows; i++) result[places[k] * height + top + i] = ((double *)band[i])[k];
    }
    int finite = 1;
    for (int k = 0; k < LANES; k++) finite &= zeros[k] == 0;
    return finite;
}

/* The matrix times vector k of the strip becomes row places[k] of `result`. Returns whether all is finite. */
int multiply_strip(const Matrix *matrix, const double *strip, int width, double *result, const int64_t *places,
                   int count)
{
    if (width == WIDE) return multiply_bands(WIDE / LANES, matrix, (const Lanes *)strip, result, places, count);
    return multiply_bands(NARROW / LANES, matrix, (const Lanes *)strip, result, places, count);
}
