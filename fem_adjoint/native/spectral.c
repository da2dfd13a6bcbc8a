/* Explicit waves on spectral elements, by sum factorisation, with one cell in each vector lane.

   The caller defines DIM, N (nodes along an edge), COMPONENTS (1 for sound, DIM for a solid), whether the
   cells are ALIGNED with the axes or DISTORTED, and SLOPES[N][N], the derivative of each basis function (column) at
   each node (row) of the unit interval. Moduli hold the quadrature weight and the Jacobian's determinant, and are
   shaped (batch, node, modulus, lane). */

enum { NODES = DIM == 2 ? N * N : N * N * N, MODULI = COMPONENTS == 1 ? 1 : 2 };
/* A loop over nodes is unrolled only where a batch then stays in registers. */
enum { UNROLLED = NODES <= 16 ? NODES : 1 };
/* Moduli are read in bursts, so they are fetched this many Lanes ahead. */
enum { AHEAD = (NODES > 32 ? 1 : 3) * NODES * MODULI };
/* Unlike Lanes these are aligned, so that none on the stack straddles two cache lines. */
typedef double Aligned __attribute__((vector_size(8 * LANES), may_alias));
typedef Aligned Gradient[COMPONENTS][DIM][NODES];

#define EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)
#define EACH_NODE _Pragma("GCC unroll UNROLLED") for (int node = 0; node < NODES; node++)

/* The field ahead of a front falls through the subnormal numbers, which many processors take far longer over. */
#if defined(__x86_64__)
INLINED uint64_t get_mode(void) { return __builtin_ia32_stmxcsr(); }
INLINED void set_mode(uint64_t mode) { __builtin_ia32_ldmxcsr(mode); }
enum { FLUSH = 0x8040 };
#elif defined(__aarch64__)
INLINED uint64_t get_mode(void) { uint64_t mode; __asm__ volatile("mrs %0, fpcr" : "=r"(mode)); return mode; }
INLINED void set_mode(uint64_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode) : "memory"); }
enum { FLUSH = 1 << 24 };
#else
INLINED uint64_t get_mode(void) { return 0; }
INLINED void set_mode(uint64_t mode) {}
enum { FLUSH = 0 };
#endif

int lanes(void) { return LANES; }

/* The derivative along one axis, or its transpose, which `adds` to what is there. */
INLINED void differentiate(int axis, int transposed, int adds, const Lanes *restrict in, Lanes *restrict out) {
    const int stride = axis == DIM - 1 ? 1 : axis == DIM - 2 ? N : N * N;
    for (int outer = 0; outer < NODES; outer += N * stride)
        _Pragma("GCC unroll UNROLLED") for (int start = outer; start < outer + stride; start++) {
            Lanes line[N];
            EACH(j, N) line[j] = in[start + j * stride];
            EACH(i, N) {
                Lanes sum = (transposed ? SLOPES[0][i] : SLOPES[i][0]) * line[0];
                if (adds) sum += out[start + i * stride];
                EACH(j, N - 1) {
                    const double slope = transposed ? SLOPES[j + 1][i] : SLOPES[i][j + 1];
                    if (slope != 0) sum += slope * line[j + 1];
                }
                out[start + i * stride] = sum;
            }
        }
}

/* Gathering and scattering are bound by the number of loads, and one load serves two lanes. */
INLINED int64_t entry(const Cells *cells, int64_t batch, int node, int lane) {
    const uint64_t both = cells->nodes[(batch * NODES + node) * (LANES / 2) + lane / 2];
    return lane % 2 ? both >> 32 : (uint32_t)both;
}

INLINED int64_t first_entry(const Cells *cells, int64_t batch, int node, int c) {
    return cells->nodes[batch] + cells->offsets[node] + c * cells->apart;
}

INLINED void reference_gradient(const Cells *cells, int64_t batch, const double *restrict field, Gradient gradient) {
    for (int c = 0; c < COMPONENTS; c++) {
        Aligned values[NODES];
        if (cells->offsets)
            EACH_NODE values[node] = *(const Lanes *)(field + first_entry(cells, batch, node, c));
        else
            EACH_NODE {
                Lanes value = {0};
                EACH(lane, LANES) value[lane] = field[entry(cells, batch, node, lane) + c];
                values[node] = value;
            }
        EACH(axis, DIM) differentiate(axis, 0, 0, values, gradient[c][axis]);
    }
}

INLINED void scatter(const Cells *cells, int64_t batch, int c, const Aligned *values, double *restrict forces) {
    if (cells->offsets) {
        EACH_NODE *(Lanes *)(forces + first_entry(cells, batch, node, c)) -= values[node];
        return;
    }
    /* This puts the values in memory, from which a lane is cheaper to take than from a register. */
    __asm__ volatile("" : : "r"(values) : "memory");
    EACH_NODE EACH(lane, LANES) forces[entry(cells, batch, node, lane) + c] -= ((const double *)(values + node))[lane];
}

INLINED void inverse_at(const Cells *cells, int64_t batch, int node, Lanes *inverse) {
    const int64_t place = DISTORTED ? batch * NODES + node : cells->alike[batch];
    const Lanes *stored = (const Lanes *)cells->inverse + place * DIM * DIM;
    EACH(k, DIM * DIM) inverse[k] = stored[k];
}

INLINED void in_space(Gradient gradient, int node, const Lanes *inverse, Lanes slope[COMPONENTS][DIM]) {
    EACH(c, COMPONENTS) EACH(j, DIM) {
        slope[c][j] = gradient[c][ALIGNED ? j : 0][node] * inverse[(ALIGNED ? j : 0) * DIM + j];
        if (!ALIGNED) EACH(axis, DIM - 1) slope[c][j] += gradient[c][axis + 1][node] * inverse[(axis + 1) * DIM + j];
    }
}

INLINED Lanes trace(Lanes slope[COMPONENTS][DIM]) {
    Lanes sum = slope[0][0];
    EACH(c, COMPONENTS - 1) sum += slope[c + 1][c + 1];
    return sum;
}

/* The stress for a unit stiffness, or a unit shear modulus. */
INLINED Lanes unit_stress(Lanes slope[COMPONENTS][DIM], int c, int j) {
    if (COMPONENTS == 1) return slope[c][j];
    return slope[c][j] + slope[j % COMPONENTS][c];
}

/* Fetches the entries that a later batch is the first to reach. They are read in an order that hardware cannot guess. */
INLINED void prefetch(const Cells *cells, int64_t batch, const double *first, const double *second) {
    if (batch + 2 < cells->batches)
        for (int64_t i = cells->reached[batch + 1]; i < cells->reached[batch + 2]; i += 8) {
            __builtin_prefetch(first + i);
            __builtin_prefetch(second + i);
        }
}

INLINED void subtract_batch(const Cells *cells, int64_t batch, const double *moduli, int64_t moduli_batch,
                           const double *field, double *restrict forces) {
    Gradient gradient;
    prefetch(cells, batch, field, forces);
    reference_gradient(cells, batch, field, gradient);
    for (int node = 0; node < NODES; node++) {
        const Lanes *modulus = (const Lanes *)moduli + (moduli_batch * NODES + node) * MODULI;
        Lanes slope[COMPONENTS][DIM], inverse[DIM * DIM], stress[COMPONENTS][DIM];
        EACH(k, MODULI) __builtin_prefetch(modulus + AHEAD + k);
        inverse_at(cells, batch, node, inverse);
        if (ALIGNED && COMPONENTS == 1) {
            EACH(j, DIM) gradient[0][j][node] *= modulus[0] * (inverse[j * DIM + j] * inverse[j * DIM + j]);
            continue;
        }
        in_space(gradient, node, inverse, slope);
        EACH(c, COMPONENTS) EACH(j, DIM) stress[c][j] = modulus[MODULI - 1] * unit_stress(slope, c, j);
        if (COMPONENTS > 1) EACH(c, COMPONENTS) stress[c][c] += modulus[0] * trace(slope);
        EACH(c, COMPONENTS) EACH(axis, DIM) {
            Lanes flux = stress[c][ALIGNED ? axis : 0] * inverse[axis * DIM + (ALIGNED ? axis : 0)];
            if (!ALIGNED) EACH(j, DIM - 1) flux += stress[c][j + 1] * inverse[axis * DIM + j + 1];
            gradient[c][axis][node] = flux;
        }
    }
    for (int c = 0; c < COMPONENTS; c++) {
        Aligned values[NODES];
        EACH(axis, DIM) differentiate(axis, 1, axis > 0, gradient[c][axis], values);
        scatter(cells, batch, c, values, forces);
    }
}

void subtract_forces(const Cells *cells, const double *moduli, const double *field, double *forces) {
    const uint64_t mode = get_mode();
    set_mode(mode | FLUSH);
    for (int64_t batch = 0; batch < cells->batches; batch++) subtract_batch(cells, batch, moduli, batch, field, forces);
    set_mode(mode);
}

INLINED void solve_coupled(const Step *step, int64_t apart, const double *before, double *row) {
    for (int64_t k = 0; k < step->coupled_count; k++) {
        const int64_t start = step->coupled[k], block = k * COMPONENTS * COMPONENTS;
        double right[COMPONENTS];
        EACH(i, COMPONENTS) {
            right[i] = row[start + i * apart];
            row[start + i * apart] = 0;
            EACH(j, COMPONENTS) right[i] -= step->coupled_far[block + i * COMPONENTS + j] * before[start + j * apart];
        }
        EACH(i, COMPONENTS) EACH(j, COMPONENTS)
            row[start + i * apart] += step->coupled_inverse[block + i * COMPONENTS + j] * right[j];
    }
}

/* Takes `count` steps from row `first` of the window. K has no fixed rows going forward, and no fixed columns back. */
void step_rows(const Cells *given, const Step *rule, double *window, int64_t first, int64_t count, int backward) {
    /* These copies stay in registers, since no store to a field can reach them. */
    const Cells own_cells = *given, *cells = &own_cells;
    const Step own_step = *rule, *step = &own_step;
    const uint64_t mode = get_mode();
    const int64_t size = cells->size, onward = backward ? -size : size;
    const double *restrict inverse = step->inverse, *restrict near = step->near, *restrict far = step->far;
    set_mode(mode | FLUSH);
    for (int64_t taken = 0; taken < count; taken++) {
        double *row = window + first * size + taken * onward, *last = row - onward, *before = last - onward;
        double *masked = backward ? last : row;
        for (int64_t k = 0; k < step->fixed_count; k++) {
            step->held[k] = masked[step->fixed[k]];
            masked[step->fixed[k]] = 0;
        }
        /* Entries are finished as soon as no later batch touches them, while they are still in cache. */
        for (int64_t batch = 0, i = 0; batch <= cells->batches; batch++) {
            const int64_t end = cells->finished[batch];
#define AT(array) (*(Lanes *)(array + i))
            for (; i + LANES <= end; i += LANES)
                if (step->plain[i / LANES]) AT(row) = AT(inverse) * AT(row) + (2 * AT(last) - AT(before));
                else AT(row) = AT(inverse) * (AT(row) - AT(near) * AT(last) - AT(far) * AT(before));
            if (batch < cells->batches) subtract_batch(cells, batch, step->moduli, step->alike[batch], last, row);
        }
        for (int64_t i = size - size % LANES; i < size; i++)
            row[i] = inverse[i] * (row[i] - near[i] * last[i] - far[i] * before[i]);
        for (int64_t k = 0; k < step->fixed_count; k++) masked[step->fixed[k]] = step->held[k];
        solve_coupled(step, cells->apart, before, row);
    }
    set_mode(mode);
}

/* Subtracts, for each modulus at each node, the weighted sum over rows of the product of the two fields' strains. */
void correlate_strains(const Cells *cells, int64_t rows, const double *adjoint, const double *field,
                       const double *weights, double *sums) {
    const uint64_t mode = get_mode();
    set_mode(mode | FLUSH);
    for (int64_t row = 0; row < rows; row++)
        for (int64_t batch = 0; batch < cells->batches; batch++) {
            Gradient left, right;
            prefetch(cells, batch, adjoint + row * cells->size, field + row * cells->size);
            reference_gradient(cells, batch, adjoint + row * cells->size, left);
            reference_gradient(cells, batch, field + row * cells->size, right);
            for (int node = 0; node < NODES; node++) {
                Lanes a[COMPONENTS][DIM], b[COMPONENTS][DIM], inverse[DIM * DIM], work = {0};
                Lanes *sum = (Lanes *)sums + (batch * NODES + node) * MODULI;
                EACH(k, MODULI) __builtin_prefetch(sum + AHEAD + k, 1);
                inverse_at(cells, batch, node, inverse);
                in_space(left, node, inverse, a);
                in_space(right, node, inverse, b);
                EACH(c, COMPONENTS) EACH(j, DIM) work += a[c][j] * unit_stress(b, c, j);
                sum[MODULI - 1] -= weights[row] * work;
                if (COMPONENTS > 1) sum[0] -= weights[row] * trace(a) * trace(b);
            }
        }
    set_mode(mode);
}

/* The same for pairs of entries, of the adjoint field and of a time derivative that has three weights in each row.
   With no lists the pairs are the diagonal. */
void correlate_pairs(int64_t size, int64_t rows, const double *adjoint, const double *window, const double *weights,
                     int64_t pairs, const int *left, const int *right, double *restrict sums) {
    const uint64_t mode = get_mode();
    set_mode(mode | FLUSH);
    for (int64_t row = 0; row < rows; row++) {
        const double *w = weights + 3 * row, *a = adjoint + row * size, *u = window + row * size;
#define TERM(k, lag, j) (w[3 * (k) + (lag)] * u[((k) + (lag)) * size + (j)])
#define RATE(k, j) (TERM(k, 0, j) + TERM(k, 1, j) + TERM(k, 2, j))
        if (left)
            for (int64_t p = 0; p < pairs; p++) sums[p] -= a[left[p]] * RATE(0, right[p]);
        else if (row + 4 > rows)
            for (int64_t p = 0; p < pairs; p++) sums[p] -= a[p] * RATE(0, p);
        else {
            /* Four rows at once share most of their fields, and one pass over the sums. */
            for (int64_t p = 0; p < pairs; p++) EACH(k, 4) sums[p] -= a[k * size + p] * RATE(k, p);
            row += 3;
        }
    }
    set_mode(mode);
}
