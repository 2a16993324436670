/* From the window to a proposed plan, and the limits on it at this step. */

/* Adds the latest values to a plan of `changes`, and narrows the input limits to the trusted range.
 * That stretches to where the input is, and to where the plan ends, which the set-point needs.
 * An input in manual is planned to stay where it is. */
static inline void dd_from_changes(const dd_model *c, const dd_state *s, const float *changes)
{
    const int m = c->m, p = c->p, moves = c->knots * m, size = dd_plan_size(c);
    const real *latest_u = s->window + (c->t_ini - 1) * m;
    const real *latest_y = s->window + c->t_ini * (m + p);
    real *restrict plan = s->proposal;
    for (int i = 0; i < m; i++) {
        const real now = latest_u[i], end = now + (real)changes[moves - m + i];
        const real from = dd_anchor(c, s, i), goal = s->counters[DD_STEERED] ? s->goal[i] : now;
        const real least = dd_min(dd_min(from, end), dd_min(goal, c->trusted_low[i]));
        const real most = dd_max(dd_max(from, end), dd_max(goal, c->trusted_high[i]));
        const real low = s->mode[i] == DD_MANUAL ? now : dd_clip(least, s->low[i], s->high[i]);
        const real high = s->mode[i] == DD_MANUAL ? now : dd_clip(most, s->low[i], s->high[i]);
        for (int j = i; j < moves; j += m) {
            plan[j] = now + (real)changes[j];
            s->lower[j] = low;
            s->upper[j] = high;
        }
    }
    for (int i = 0; i < p; i++)
        for (int j = moves + i; j < size; j += p) plan[j] = latest_y[i] + (real)changes[j];
}

/* The linear predictive controller, with the network's correction folded into its layer. */
static void dd_predictive(const dd_model *c, const dd_state *s, const real *y_ref,
                          const dd_coming *coming)
{
    if (c->layers > 1) dd_gates(c, s);
    dd_dense(&c->layer[c->layers - 1], s->a, s->b);
    if (coming) dd_preview(c, s, y_ref, coming, s->b);
    dd_from_changes(c, s, s->b);
}

/* A perceptron and the linear last layer each give a part of the plan less the latest values. */
static void dd_incremental(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p, moves = c->knots * m, size = dd_plan_size(c);
    const real *latest_u = s->window + (c->t_ini - 1) * m;
    const real *latest_y = s->window + c->t_ini * (m + p);
    real *restrict plan = s->proposal;
    dd_dense(&c->layer[c->layers - 1], s->a, s->c);
    dd_perceptron(c, s, c->layers - 1);
    for (int j = 0; j < size; j++) plan[j] += (real)s->c[j];
    for (int i = 0; i < m; i++)
        for (int j = i; j < moves; j += m) plan[j] += latest_u[i];
    for (int i = 0; i < p; i++)
        for (int j = moves + i; j < size; j += p) plan[j] += latest_y[i];
}

/* Adds the rows that follow from the planned inputs: their sums and their changes. */
static inline void dd_complete(const dd_model *c, const dd_state *s)
{
    const int m = c->m, size = dd_plan_size(c), rates = dd_first_rate(c);
    real *plan = s->proposal;
    for (int j = 0; j < rates - size; j++)
        plan[size + j] = dd_dot(c->sum_rows + j % c->sums * m, plan + j / c->sums * m, m);
    for (int j = 0; j < c->rows - rates; j++)
        plan[rates + j] = plan[j] - (j < m ? dd_anchor(c, s, j) : plan[j - m]);
}

static void dd_features(const dd_model *c, const dd_state *s)
{
    const int n = c->states, features = c->features - n;
    const real *restrict window = s->window;
    real *restrict x = s->x + n;
    float *restrict a = s->a + n;
    for (int i = -n; i < 0; i++) x[i] = (real)(a[i] = s->state[n + i]);
    for (int i = 0; i < features; i++) x[i] = window[c->plus[i]] - window[c->minus[i]];
    for (int i = 0; i < features; i++) {
        x[i] = dd_clip(x[i], c->feature_low[i], c->feature_high[i]);
        a[i] = (float)x[i];
    }
}

/* Expects the features. */
static void dd_propose(const dd_model *c, const dd_state *s, const real *y_ref,
                       const dd_coming *coming)
{
    if (c->kind == DD_LINEAR) dd_linear(c, s);
    else if (c->kind == DD_PERCEPTRON) dd_perceptron(c, s, c->layers);
    else if (c->kind == DD_INCREMENTAL) dd_incremental(c, s);
    else if (c->kind == DD_GATED) dd_gated(c, s);
    else dd_predictive(c, s, y_ref, coming);
    dd_complete(c, s);
}
