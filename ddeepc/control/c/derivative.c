/* For training: the input that the QP makes of a proposal, and its derivative. It is not exported.
 *
 * While the working set W stays the same, plan = proposal - gram[:, W] gram[W, W]^-1 proposal[W]
 * plus a constant. So the derivative takes one more solve with the factor that the QP leaves
 * (as in Amos and Kolter, "OptNet", ICML 2017). */

/* `given` holds the knots less the latest input, then that input; all scaled. Writes the first
 * input to `u`, and its derivative by `given` to `slopes` unless that is NULL, one row for each
 * input. Expects a reset state and no output limits. */
static void dd_first_move(const dd_model *c, const dd_state *s, const float *given, float *u,
                          float *slopes)
{
    const int m = c->m, moves = c->knots * m, size = dd_plan_size(c), rates = dd_first_rate(c);
    const dd_qp q = dd_plan_qp(c, s);
    int count = 0;
    for (int j = 0; j < size; j++) s->b[j] = j < moves ? given[j] : 0;
    for (int i = 0; i < m; i++) s->window[(c->t_ini - 1) * m + i] = given[moves + i];
    for (int i = 0; c->sums && i < m; i++) s->last[i] = c->low[i] + c->span[i] * given[moves + i];
    if (c->sums) dd_find_anchor(c, s);
    dd_from_changes(c, s, s->b);
    dd_complete(c, s);
    if (dd_adopt(c, s)) {
        s->counters[DD_WARM] = !(dd_project(c, s) & DD_UNFINISHED);
        count = s->counters[DD_ACTIVE];
    } else {
        s->counters[DD_WARM] = 0;
    }
    for (int i = 0; i < m; i++) u[i] = (float)dd_clip(s->plan[i], s->low[i], s->high[i]);
    for (int i = 0; slopes && i < m; i++) {
        float *slope = slopes + i * (moves + m);
        for (int j = 0; j < moves + m; j++) slope[j] = j == i || j == moves + i;
        for (int k = 0; k < count; k++) s->direction[k] = c->gram[i * c->rows + s->active[k]];
        dd_solve(&q, count, s->direction);
        for (int k = 0; k < count; k++) {
            const int row = s->active[k], knot = row < moves ? row : row - rates;
            const float share = (float)s->direction[k];
            if (row >= size && row < rates) {
                const real *weights = c->sum_rows + (row - size) % c->sums * m;
                for (int j = 0; j < m; j++) {
                    slope[(row - size) / c->sums * m + j] -= share * (float)weights[j];
                    slope[moves + j] -= share * (float)weights[j];
                }
                continue;
            }
            slope[knot] -= share;
            if (row < moves) slope[moves + row % m] -= share;
            else if (knot >= m) slope[knot - m] += share;
        }
    }
}
