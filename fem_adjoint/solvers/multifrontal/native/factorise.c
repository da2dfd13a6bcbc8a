/* The multifrontal Cholesky factorisation (Duff and Reid 1983), with every dense step left to LAPACK and BLAS. */

/* Add the children's updates to the columns of a front from `from` up to `to`. `target` is that diagonal block's
   corner. `position` gives the place of each of the front's rows in it. */
static void add_updates(const Fronts *fronts, int number, const double *stack, const int *position, int *places,
                        int from, int to, double *target, int stride)
{
    for (int at = fronts->child_starts[number]; at < fronts->child_starts[number + 1]; at++) {
        Front child = front_at(fronts, fronts->children[at]);
        const double *update = stack + fronts->update_starts[fronts->children[at]];
        for (int i = 0; i < child.border; i++) places[i] = position[child.rows[child.pivots + i]] - from;
        for (int j = 0; j < child.border && places[j] < to - from; j++) {
            if (places[j] < 0) continue;
            double *restrict column = target + (int64_t)places[j] * stride;
            const double *restrict added = update + (int64_t)j * child.border;
            for (int i = j; i < child.border; i++) column[places[i]] += added[i];
        }
    }
}

/* Fill `panels` with L, and `pivots` with its diagonal. Returns 0 if the matrix is not positive definite.
   `work` holds two numbers for each pivot. */
int factorise(const Blas *blas, const Fronts *fronts, const Graph *graph, const double *values, double *panels,
              double *stack, int *work, double *pivots)
{
    int *position = work, *places = work + graph->size;
    for (int number = 0; number < fronts->count; number++) {
        Front front = front_at(fronts, number);
        double *panel = panels + fronts->panel_starts[number], *below = panel + front.pivots;
        double *update = stack + fronts->update_starts[number];
        for (int i = 0; i < front.height; i++) position[front.rows[i]] = i;
        for (int j = 0; j < front.pivots; j++) {
            int pivot = front.rows[j], row = graph->order[pivot];
            double *column = panel + (int64_t)j * front.height;
            memset(column + j, 0, (front.height - j) * sizeof(double));
            for (int entry = graph->starts[row]; entry < graph->starts[row + 1]; entry++) {
                int other = graph->rank[graph->columns[entry]];
                if (other >= pivot) column[position[other]] += values[entry];
            }
        }
        add_updates(fronts, number, stack, position, places, 0, front.pivots, panel, front.height);

        int failure;
        ((Potrf)blas->dpotrf)("L", &front.pivots, panel, &front.height, &failure);
        if (failure) return 0;
        for (int j = 0; j < front.pivots; j++) pivots[front.rows[j]] = panel[(int64_t)j * front.height + j];
        if (!front.border) continue;
        ((Trsm)blas->dtrsm)("R", "L", "T", "N", &front.border, &front.pivots, &ONE, panel, &front.height, below,
                            &front.height);
        ((Syrk)blas->dsyrk)("L", "N", &front.border, &front.pivots, &MINUS_ONE, below, &front.height, &ZERO, update,
                            &front.border);
        add_updates(fronts, number, stack, position, places, front.pivots, front.height, update, front.border);
    }
    return 1;
}
