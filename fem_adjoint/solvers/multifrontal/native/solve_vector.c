/* L Lᵀ x = b in place, for one vector in the order of elimination. `work` has room for the longest border. */

void solve_vector(const Blas *blas, const Fronts *fronts, const double *panels, double *x, double *work)
{
    for (int number = 0; number < fronts->count; number++) {
        Front front = front_at(fronts, number);
        const double *panel = panels + fronts->panel_starts[number];
        double *pivots = x + front.rows[0];
        ((Trsv)blas->dtrsv)("L", "N", "N", &front.pivots, panel, &front.height, pivots, &UNIT_STEP);
        memset(work, 0, front.border * sizeof(double));
        ((Gemv)blas->dgemv)("N", &front.border, &front.pivots, &ONE, panel + front.pivots, &front.height, pivots,
                            &UNIT_STEP, &ONE, work, &UNIT_STEP);
        for (int i = 0; i < front.border; i++) x[front.rows[front.pivots + i]] -= work[i];
    }
    for (int number = fronts->count - 1; number >= 0; number--) {
        Front front = front_at(fronts, number);
        const double *panel = panels + fronts->panel_starts[number];
        double *pivots = x + front.rows[0];
        for (int i = 0; i < front.border; i++) work[i] = x[front.rows[front.pivots + i]];
        ((Gemv)blas->dgemv)("T", &front.border, &front.pivots, &MINUS_ONE, panel + front.pivots, &front.height, work,
                            &UNIT_STEP, &ONE, pivots, &UNIT_STEP);
        ((Trsv)blas->dtrsv)("L", "T", "N", &front.pivots, panel, &front.height, pivots, &UNIT_STEP);
    }
}
