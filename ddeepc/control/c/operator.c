/* What an operator changes while the controller runs: limits, and inputs and outputs taken from it.
 *
 * The forecast needs every output, so one that is out of service is replaced by an estimate: the
 * last forecast of it, plus the step response to each later move (as in dynamic matrix control).
 * The estimate is held where the output was lost. That is the loop as it was designed, with a
 * perfect model, so it is stable. A target that followed the estimate's forecast would not be. */

static inline int dd_unmeasured(const dd_state *s, int column)
{
    return s->mode[column] == DD_LEAVING || s->mode[column] == DD_OUT_OF_SERVICE;
}

static inline void dd_adopt_fitted_limits(const dd_model *c, const dd_state *s)
{
    for (int i = 0; !s->counters[DD_HAS_LIMITS] && i < 3 * c->m + 2 * c->p; i++)
        s->limits[i] = c->limits[i];
    s->counters[DD_HAS_LIMITS] = 1;
}

/* Spreads the limits over the plan's rows. */
static void dd_apply_limits(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p, moves = c->knots * m, size = dd_plan_size(c);
    dd_adopt_fitted_limits(c, s);
    s->counters[DD_WARM] = s->counters[DD_NOT_AUTOMATIC] = 0;
    for (int i = 0; i < m + p; i++) {
        s->low[i] = dd_max((s->limits[i] - c->low[i]) / c->span[i], -DD_NONE);
        s->high[i] = dd_min((s->limits[m + p + i] - c->low[i]) / c->span[i], DD_NONE);
        s->counters[DD_NOT_AUTOMATIC] += s->mode[i] != DD_AUTOMATIC;
    }
    for (int j = 0; j < moves; j++) {
        s->lower[j] = s->low[j % m];
        s->upper[j] = s->high[j % m];
    }
    for (int j = 0; j < size - moves; j++) {
        const int i = j % p;
        const int open = c->row_of[c->knots + j / p] < c->skipped[i] || s->mode[m + i];
        s->lower[moves + j] = open ? -DD_NONE : s->low[m + i];
        s->upper[moves + j] = open ? DD_NONE : s->high[m + i];
    }
    for (int j = 0; j < c->rows - size; j++) {
        const int i = j % m, knot = j / m, apart = knot ? c->row_of[knot] - c->row_of[knot - 1] : 1;
        const real rate = dd_min(s->limits[2 * (m + p) + i] / c->span[i], DD_NONE);
        s->lower[size + j] = -(s->upper[size + j] = (real)apart * rate);
    }
}

/* Each argument is one row in the plant's units, or NULL to keep those limits. Returns 0, and
 * changes nothing, unless every low is below its high and every rate is above zero. */
static inline int dd_set_limits(const dd_model *c, const dd_state *s, const real *u_low,
                                const real *u_high, const real *y_low, const real *y_high,
                                const real *rate)
{
    const int m = c->m, p = c->p;
    const int first[5] = {0, m + p, m, 2 * m + p, 2 * (m + p)}, count[5] = {m, m, p, p, m};
    const real *given[5] = {u_low, u_high, y_low, y_high, rate};
    dd_adopt_fitted_limits(c, s);
    for (int k = 0; k < 5; k++) given[k] = given[k] ? given[k] : s->limits + first[k];
    for (int k = 0; k < 5; k += 2)
        for (int i = 0; i < count[k]; i++)
            if (!(k < 4 ? given[k][i] < given[k + 1][i] : given[k][i] > 0)) return 0;
    for (int k = 0; k < 5; k++)
        for (int i = 0; i < count[k]; i++)
            s->limits[first[k] + i] = dd_clip(given[k][i], -DD_NONE, DD_NONE);
    dd_apply_limits(c, s);
    return 1;
}

/* Takes an input (`column` below m) or an output from the controller, or gives it back. */
static inline void dd_set_mode(const dd_model *c, const dd_state *s, int column, int taken)
{
    int *mode = s->mode + column;
    if (column < c->m) *mode = taken ? DD_MANUAL : DD_AUTOMATIC;
    else if (*mode >= DD_OUT_OF_SERVICE) *mode = taken ? DD_OUT_OF_SERVICE : DD_RETURNING;
    else *mode = taken ? DD_LEAVING : DD_AUTOMATIC;
    dd_apply_limits(c, s);
}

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

/* An estimate's target gives way slowly, so that it leaves the measured outputs no offset. */
static inline real dd_yielding_target(const dd_model *c, real target, real estimate)
{
    return target + (estimate - target) * 2 / (real)c->forecast_rows;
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
