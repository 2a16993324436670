/* What an operator changes while the controller runs: limits, and inputs and outputs taken from it. */

static inline int dd_unmeasured(const dd_state *s, int column)
{
    return s->mode[column] == DD_LEAVING || s->mode[column] == DD_OUT_OF_SERVICE;
}

/* True if every output that is in service has a sane value, or is rare. */
static inline int dd_measured(const dd_model *c, const dd_state *s, const real *y)
{
    for (int i = 0; i < c->p; i++)
        if (!dd_usable(c, c->m + i, 1, y + i) && !dd_unmeasured(s, c->m + i) && c->intervals[i] <= 1)
            return 0;
    return 1;
}

static inline void dd_adopt_fitted_limits(const dd_model *c, const dd_state *s)
{
    for (int i = 0; !s->counters[DD_HAS_LIMITS] && i < 3 * c->m + 2 * (c->p + c->sums); i++)
        s->limits[i] = c->limits[i];
    s->counters[DD_HAS_LIMITS] = 1;
}

/* Gives the plan's rows of one output these scaled limits. */
static inline void dd_limit_output(const dd_model *c, const dd_state *s, int i, real low, real high)
{
    for (int k = 0; k < c->checks; k++) {
        const int open = c->row_of[c->knots + k] < c->skipped[i] || s->mode[c->m + i];
        s->lower[c->knots * c->m + k * c->p + i] = open ? -DD_NONE : low;
        s->upper[c->knots * c->m + k * c->p + i] = open ? DD_NONE : high;
    }
}

/* Spreads the limits over the plan's rows. */
static void dd_apply_limits(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p, moves = c->knots * m, rates = dd_first_rate(c);
    dd_adopt_fitted_limits(c, s);
    s->counters[DD_WARM] = s->counters[DD_AIM_WARM] = s->counters[DD_NOT_AUTOMATIC] = 0;
    for (int i = 0; i < m + p; i++) {
        s->low[i] = dd_max((s->limits[i] - c->low[i]) / c->span[i], -DD_NONE);
        s->high[i] = dd_min((s->limits[m + p + i] - c->low[i]) / c->span[i], DD_NONE);
        s->counters[DD_NOT_AUTOMATIC] += s->mode[i] != DD_AUTOMATIC;
    }
    for (int j = 0; j < moves; j++) {
        s->lower[j] = s->low[j % m];
        s->upper[j] = s->high[j % m];
    }
    for (int i = 0; i < p; i++) dd_limit_output(c, s, i, s->low[m + i], s->high[m + i]);
    for (int k = 0; k < c->sums; k++) {
        const int column = m + p + c->disturbances + k;
        const real *own = s->limits + 3 * m + 2 * p + k;
        s->low[m + p + k] = dd_max((own[0] - c->low[column]) / c->span[column], -DD_NONE);
        s->high[m + p + k] = dd_min((own[c->sums] - c->low[column]) / c->span[column], DD_NONE);
    }
    for (int j = 0; j < c->rows - rates; j++) {
        const int i = j % m, knot = j / m, apart = knot ? c->row_of[knot] - c->row_of[knot - 1] : 1;
        const real rate = dd_min(s->limits[2 * (m + p) + i] / c->span[i], DD_NONE);
        s->lower[rates + j] = -(s->upper[rates + j] = (real)apart * rate);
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
    if (column >= c->m) s->counters[DD_HAS_PAST] = s->counters[DD_KEPT] = 0;
    dd_apply_limits(c, s);
}

/* The estimate of an output out of service is held where it was lost. That is the loop as it was
 * designed, with a perfect model, so it is stable. A target that followed the estimate's forecast
 * would not be. It gives way slowly, so that it leaves the measured outputs no offset. */
static inline real dd_yielding_target(const dd_model *c, real target, real estimate)
{
    return target + (estimate - target) * 2 / (real)c->forecast_rows;
}

/* The latest scaled input, brought within its limits: rate limits count from here. */
static inline real dd_anchor(const dd_model *c, const dd_state *s, int i)
{
    const real latest = s->window[(c->t_ini - 1) * c->m + i];
    if (c->sums) return (s->anchor[i] - c->low[i]) / c->span[i];
    return s->mode[i] == DD_MANUAL ? latest : dd_clip(latest, s->low[i], s->high[i]);
}
