/* One step: record the measurement, propose a plan, project it if need be, give the command. */

/* False for NaN, for infinity, and for values too far from the data to be real. */
static inline int dd_sane(real scaled) { return dd_abs(scaled) < (real)1e6; }

/* True if `count` values, of the columns from `first` on, are all sane. */
static inline int dd_usable(const dd_model *c, int first, int count, const real *values)
{
    const real *low = c->low + first, *span = c->span + first;
    for (int i = 0; i < count; i++)
        if (!(dd_abs(values[i] - low[i]) < (real)1e6 * span[i])) return 0;
    return 1;
}

/* Scales such values, if all are sane. */
static inline int dd_take(const dd_model *c, int first, int count, const real *values, real *to)
{
    if (!dd_usable(c, first, count, values)) return 0;
    for (int i = 0; i < count; i++) to[i] = (values[i] - c->low[first + i]) / c->span[first + i];
    return 1;
}

/* Takes the latest `rows` rows, oldest first; the plant rested before them. 0 if one is bad. */
static inline int dd_reset(const dd_model *c, const dd_state *s, const real *u, const real *y,
                           const real *d, int rows)
{
    const int m = c->m, p = c->p, nd = c->disturbances, n = c->t_ini;
    real *u_ref = s->window + n * m + (n + 2) * p, *past_d = u_ref + m + 1;
    if (rows < 1 || (nd && !d)) return 0;
    for (int k = rows > n ? rows - n : 0; k < rows; k++)
        if (!dd_usable(c, 0, m, u + k * m) || !dd_usable(c, m, p, y + k * p) ||
            (nd && !dd_usable(c, m + p, nd, d + k * nd)))
            return 0;
    for (int k = 0; k <= n; k++) {
        const int row = k == n ? rows - 1 : rows - n + k > 0 ? rows - n + k : 0;
        if (k < n) dd_take(c, 0, m, u + row * m, s->window + k * m);
        dd_take(c, m, p, y + row * p, s->window + n * m + k * p);
        if (nd) dd_take(c, m + p, nd, d + row * nd, past_d + k * nd);
    }
    for (int i = 0; i < m; i++) {
        s->last[i] = u[(rows - 1) * m + i];
        u_ref[i] = c->rest[i];
    }
    u_ref[m] = 0;
    for (int j = 0; j < c->rows; j++) {
        s->lower[j] = c->lower[j];
        s->upper[j] = c->upper[j];
    }
    for (int i = 0; i <= DD_WARM; i++) s->counters[i] = 0;
    s->counters[DD_STARTED] = 1;
    return 1;
}

/* Brings the window up to date. Returns DD_HELD if there is nothing sound to act on. */
static int dd_record(const dd_model *c, const dd_state *s, const real *y, const real *y_ref,
                     const real *u_ref, const real *applied, const real *d)
{
    const int m = c->m, p = c->p, nd = c->disturbances, n = c->t_ini;
    const int missed = s->counters[DD_MISSED];
    real *past_u = s->window, *past_y = past_u + n * m;
    real *now = past_y + n * p, *target = now + p, *past_d = target + p + m + 1;
    int status = 0;

    if (s->counters[DD_STEPPED]) {
        for (int i = 0; i < (n - 1) * m; i++) past_u[i] = past_u[i + m];
        for (int i = 0; i < n * p; i++) past_y[i] = past_y[i + p];
        for (int i = 0; i < n * nd; i++) past_d[i] = past_d[i + nd];
    }
    s->counters[DD_STEPPED] = 1;
    for (int i = 0; i < m; i++) {
        if (applied && dd_usable(c, i, 1, applied + i)) s->last[i] = applied[i];
        else if (applied) status = DD_APPLIED_MISSING;
        past_y[i - m] = (s->last[i] - c->low[i]) / c->span[i];
    }
    for (int i = 0; i < nd; i++)
        if (!d || !dd_take(c, m + p + i, 1, d + i, past_d + n * nd + i))
            status |= DD_DISTURBANCE_MISSING;

    if (!y || !dd_take(c, m, p, y, now)) {
        s->counters[DD_MISSED] += missed < 1000000;
        return status | DD_HELD;
    }
    /* Missed rows hold the last good value. A straight line keeps the return from looking
     * like a jump of the plant. */
    for (int back = 1; back <= missed && back <= n; back++)
        for (int i = 0; i < p; i++) {
            real *filled = now - back * p + i;
            *filled = now[i] + (*filled - now[i]) * (real)back / (real)(missed + 1);
        }
    s->counters[DD_MISSED] = 0;
    for (int i = 0; i < p; i++)
        if (now[i] < c->near_low[i] || now[i] > c->near_high[i]) status |= DD_OUTSIDE_DATA;

    if (!y_ref || !dd_take(c, m, p, y_ref, target)) return status | DD_HELD;
    if (c->needs_u_ref && !(u_ref && dd_take(c, 0, m, u_ref, target + p))) return status | DD_HELD;
    if (c->kind >= DD_GATED && c->constrained) {
        /* Aiming beyond a limit would set the network against the projection. */
        const int row = dd_plan_size(c) - p;
        for (int i = 0; i < p; i++)
            target[i] = dd_clip(target[i], c->lower[row + i], c->upper[row + i]);
    }
    for (int i = 0; c->approach[0] > 0 && i < p; i++) {
        const real below = now[i] - c->approach[1 + i], above = c->approach[1 + p + i] - now[i];
        target[i] = dd_clip(target[i], now[i] - c->approach[0] * dd_max(below, DD_NEAR_EDGE),
                            now[i] + c->approach[0] * dd_max(above, DD_NEAR_EDGE));
    }
    return status;
}

/* Makes the proposal the plan. Returns DD_PROJECTED if it breaks a limit. */
static inline int dd_adopt(const dd_model *c, const dd_state *s)
{
    const int rows = c->rows;
    const real *restrict lower = s->lower, *restrict upper = s->upper;
    real *restrict plan = s->plan;
    int broken = 0;
    for (int j = 0; j < rows; j++) {
        const real value = plan[j] = s->proposal[j];
        broken |= (value < lower[j] - DD_TOLERANCE) | (value > upper[j] + DD_TOLERANCE);
    }
    return broken && c->constrained ? DD_PROJECTED : 0;
}

static int dd_plan(const dd_model *c, const dd_state *s)
{
    dd_propose(c, s);
    return dd_adopt(c, s);
}

/* The furthest value from `from`, in the direction of `change`, that rounding keeps within it. */
static inline real dd_reach(real from, real change)
{
    const real to = from + change;
    if (!(dd_abs(to - from) > dd_abs(change))) return to;
    return to - (change > 0 ? 1 : -1) * DD_EPSILON * (dd_abs(to) + dd_abs(change));
}

/* A plan can pass an output limit where that is soft, or skips the first rows. The measurement
 * counts too, since regularised DeePC may plan from a past that was not the measured one. */
static inline int dd_passes_output_limit(const dd_model *c, const dd_state *s)
{
    const int p = c->p, size = dd_plan_size(c);
    int passes = 0;
    for (int i = 0; i < p; i++) {
        const real low = c->lower[size - p + i] - DD_SLIGHT;
        const real high = c->upper[size - p + i] + DD_SLIGHT;
        const real now = s->window[c->t_ini * (c->m + p) + i];
        passes |= (now < low) | (now > high);
        for (int j = c->knots * c->m + i; j < size; j += p)
            passes |= (s->plan[j] < low) | (s->plan[j] > high);
    }
    return passes;
}

/* Writes the command. Whatever happened before, it is finite and within the limits. */
static int dd_command(const dd_model *c, const dd_state *s, int status, real *u)
{
    const int m = c->m, p = c->p, moves = c->knots * m;
    const real *latest_u = s->window + (c->t_ini - 1) * m;
    const real *latest_y = s->window + c->t_ini * (m + p);
    for (int i = 0; i < m; i++)
        if (!(status & DD_HELD) && !dd_sane(s->plan[i])) status |= DD_HELD;
    if (status & DD_HELD) {
        for (int j = 0; j < moves; j++) s->plan[j] = latest_u[j % m];
        for (int j = 0; j < c->checks * p; j++) s->plan[moves + j] = latest_y[j % p];
    } else if (c->kind != DD_PERCEPTRON && c->constrained && dd_passes_output_limit(c, s)) {
        status |= DD_SOFTENED;
    }
    for (int i = 0; i < m; i++) {
        /* As a change, so that a plan at rest repeats the last input exactly. */
        real value = s->last[i] + (s->plan[i] - latest_u[i]) * c->span[i];
        if (c->constrained) {
            const real from = dd_clip(s->last[i], c->u_low[i], c->u_high[i]);
            const real low = dd_clip(dd_reach(from, -c->rate[i]), c->u_low[i], from);
            const real high = dd_clip(dd_reach(from, c->rate[i]), from, c->u_high[i]);
            const real close = 2 * DD_TOLERANCE * c->span[i];
            if (value <= low + close || value >= high - close) status |= DD_SATURATED;
            /* The QP meets a limit only to its tolerance, but a shut valve should read shut. */
            if (value <= c->u_low[i] + close) value = c->u_low[i];
            if (value >= c->u_high[i] - close) value = c->u_high[i];
            value = dd_clip(value, low, high);
        }
        u[i] = s->last[i] = value;
    }
    s->counters[DD_WARM] = (status & (DD_PROJECTED | DD_UNFINISHED | DD_HELD)) == DD_PROJECTED;
    return s->counters[DD_STATUS] = status;
}

static int dd_step(const dd_model *c, const dd_state *s, const real *y, const real *y_ref,
                   const real *u_ref, const real *applied, const real *d, real *u)
{
    int status = dd_record(c, s, y, y_ref, u_ref, applied, d);
    if (!(status & DD_HELD) && dd_plan(c, s)) status |= dd_project(c, s);
    return dd_command(c, s, status, u);
}
