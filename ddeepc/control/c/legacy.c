/* What only the deep_rollout of formats 1 and 2 needs. It has no estimator, and plans from a window.
 *
 * Format 2 replaces an output that is out of service by the last forecast of it, plus the step
 * response to each later move (as in dynamic matrix control). */

/* Starts the estimate of each output that leaves service from the last step's forecast. Soon after
 * a jump that forecast may be false, so the output is taken to rest at the inputs before the jump. */
static void dd_begin_estimates(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p, past = dd_past(c), size = c->forecast_rows * p;
    const int unproven = s->counters[DD_UNPROVEN];
    const real *latest_u = s->window + (c->t_ini - 1) * m;
    real *now = s->window + c->t_ini * (m + p);
    for (int i = 0; i < p; i++) {
        if (s->mode[m + i] != DD_LEAVING) continue;
        for (int j = i; j < size; j += p) s->estimate[j] = now[i];
        for (int k = unproven ? past : 0; k < (unproven ? past + m : past); k++) {
            const int u = k - past;
            const real cause =
                u < 0 ? s->x[k] : latest_u[u] - (s->fallback[u] - c->low[u]) / c->span[u];
            const float *effect = s->forecast + k * size;
            for (int j = i; j < size; j += p) s->estimate[j] += cause * (real)effect[j];
        }
        now[p + i] = now[i];
        s->mode[m + i] = DD_OUT_OF_SERVICE;
    }
}

/* Adds the response to a `change` of an input or, from m on, of a disturbance. */
static void dd_expect(const dd_model *c, const dd_state *s, int cause, real change)
{
    const int p = c->p, size = c->forecast_rows * p;
    const float *steps = s->forecast + (dd_past(c) + cause) * size;
    for (int i = 0; i < p; i++)
        for (int j = i; s->mode[c->m + i] && j < size; j += p)
            s->estimate[j] += change * (real)steps[j];
}

/* Moves the estimates on by a row, and puts them in the window. The past of an output that returns
 * is shifted to meet its measurement in `y`, so that the estimate's error looks like no jump. */
static void dd_advance_estimates(const dd_model *c, const dd_state *s, const real *y)
{
    const int m = c->m, p = c->p, size = c->forecast_rows * p;
    real *past = s->window + c->t_ini * m, *now = past + c->t_ini * p, measured;
    for (int i = 0; i < p; i++) {
        real *end = s->estimate + size - p + i;
        if (!s->mode[m + i]) continue;
        const real slope = *end - end[-p];
        for (int j = i; j < size - p; j += p) s->estimate[j] = s->estimate[j + p];
        *end += c->pole[i] * slope; /* a level goes on filling after the last row */
        now[i] = s->estimate[i];
        if (s->mode[m + i] == DD_RETURNING && dd_take(c, m + i, 1, y + i, &measured)) {
            for (int j = i; j < (c->t_ini + 1) * p; j += p) past[j] += measured - s->estimate[i];
            s->mode[m + i] = DD_AUTOMATIC;
            dd_apply_limits(c, s);
        }
    }
}

/* Format 2 aims an unstable plant at most a share of the way to the logged range's edge. */
static inline real dd_approached(const dd_model *c, int i, real now, real target)
{
    const real below = now - c->approach[1 + i], above = c->approach[1 + c->p + i] - now;
    return dd_clip(target, now - c->approach[0] * dd_max(below, DD_NEAR_EDGE),
                   now + c->approach[0] * dd_max(above, DD_NEAR_EDGE));
}

/* deep_rollout of format 1: the network plans the inputs, and a linear layer the outputs. */
static void dd_gated(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p, moves = c->knots * m, size = dd_plan_size(c);
    const real *latest_u = s->window + (c->t_ini - 1) * m;
    const real *latest_y = s->window + c->t_ini * (m + p);
    float *x = s->a, *tail = x + c->increments, *b = s->b;
    real *restrict plan = s->proposal;

    dd_gates(c, s);
    dd_dense(&c->layer[3], x, b);

    /* The network was trained with its inputs saturating, so that is part of it. */
    for (int i = 0; i < m; i++) {
        real before = dd_anchor(c, s, i);
        for (int j = i; j < moves; j += m) {
            real u = latest_u[i] + (real)b[j];
            if (c->constrained) {
                if (c->rows > size)
                    u = dd_clip(u, before + s->lower[size + j], before + s->upper[size + j]);
                before = u = dd_clip(u, s->lower[j], s->upper[j]);
            }
            plan[j] = u;
            tail[j] = (float)(u - latest_u[i]);
        }
    }
    dd_dense(&c->layer[4], x, b);
    for (int j = 0; j < c->checks * p; j += p)
        for (int i = 0; i < p; i++) plan[moves + j + i] = latest_y[i] + (real)b[j + i];
}
