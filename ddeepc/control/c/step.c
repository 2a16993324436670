/* One step: record the measurement, propose a plan, project it if need be, give the command. */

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

/* Returns what gave way, with DD_PROJECTED if the proposal breaks a limit. */
static int dd_plan(const dd_model *c, const dd_state *s, const real *y_ref, const dd_coming *coming)
{
    int status = 0;
    dd_features(c, s);
    if (DD_PREDICTS && dd_needs_targets(c, s)) status = dd_aim(c, s);
    dd_propose(c, s, y_ref, coming);
    return status | dd_adopt(c, s);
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
        const real low = s->low[c->m + i] - DD_SLIGHT, high = s->high[c->m + i] + DD_SLIGHT;
        const real now = s->window[c->t_ini * (c->m + p) + i];
        real least = now, most = now;
        if (s->mode[c->m + i] || !(dd_sane(low) || dd_sane(high))) continue;
        for (int j = c->knots * c->m + i; j < size; j += p) {
            least = dd_min(least, s->plan[j]);
            most = dd_max(most, s->plan[j]);
        }
        if (least < low || most > high) s->gave_way[c->m + i] |= passes = DD_SOFTENED;
    }
    return passes;
}

static inline int dd_ventures(const dd_model *c, const dd_state *s)
{
    const real *latest = s->window + (c->t_ini - 1) * c->m, *end = s->plan + (c->knots - 1) * c->m;
    for (int k = 0; k < c->cautions; k++) {
        const real *along = c->untried + k * c->m;
        if (dd_abs(dd_dot(along, end, c->m) - dd_dot(along, latest, c->m)) > DD_VENTURE) return 1;
    }
    return 0;
}

/* A command is held until the next reading. While readings have gaps, it is therefore the plan's
 * mean over the gap that is expected. A first move that was meant for one row would overshoot. */
static real dd_mean_input(const dd_model *c, const dd_state *s, int i)
{
    const int rows = s->counters[DD_GAP] + 1;
    real sum = 0;
    for (int row = 0, k = 0; row < rows; row++) {
        const real *knot = s->plan + i + c->m * (k += k + 1 < c->knots && row == c->row_of[k + 1]);
        sum += *knot;
        if (k + 1 < c->knots)
            sum += (knot[c->m] - *knot) * (real)(row - c->row_of[k]) / (real)(c->row_of[k + 1] - c->row_of[k]);
    }
    return sum / (real)rows;
}

/* The QP meets a sum's limit only to its tolerance, and may not have finished. The command is mended
 * within the ends that follow the anchor, or else is the anchor itself. */
static int dd_keep_sums(const dd_model *c, const dd_state *s, real *u)
{
    const int m = c->m, mended = dd_share(c, s, s->last, s->anchor + m, s->anchor + 2 * m);
    int status = 0;
    for (int i = 0; i < m; i++)
        if (!s->mode[i]) u[i] = s->last[i] = mended ? s->last[i] : s->anchor[i];
    for (int k = 0; k < c->sums; k++) {
        const real sum = s->plan[dd_plan_size(c) + k], close = 4 * DD_TOLERANCE;
        if (sum <= s->low[m + c->p + k] + close || sum >= s->high[m + c->p + k] - close) status = DD_SATURATED;
    }
    return status;
}

/* Writes the command. Whatever happened before, it is finite and within the limits. */
static int dd_command(const dd_model *c, const dd_state *s, int status, real *u)
{
    const int m = c->m, p = c->p, moves = c->knots * m;
    const real *latest_u = s->window + (c->t_ini - 1) * m;
    const real *latest_y = s->window + c->t_ini * (m + p);
    const real *u_low = s->limits, *u_high = u_low + m + p, *rate = u_high + m + p;
    for (int i = 0; i < m; i++)
        if (!(status & DD_HELD) && !dd_sane(s->plan[i])) status |= DD_HELD;
    if (status & DD_HELD) {
        for (int j = 0; j < moves; j++) s->plan[j] = latest_u[j % m];
        for (int j = 0; j < c->checks * p; j++) s->plan[moves + j] = latest_y[j % p];
    } else if (c->kind != DD_PERCEPTRON && c->constrained && dd_passes_output_limit(c, s)) {
        status |= DD_SOFTENED;
    }
    if (dd_ventures(c, s)) status |= DD_CAUTIOUS;
    for (int i = 0; i < m; i++) {
        /* As a change, so that a plan at rest repeats the last input exactly. */
        const real planned = s->counters[DD_GAP] && !(status & DD_HELD) ? dd_mean_input(c, s, i) : s->plan[i];
        real value = s->last[i] + (planned - latest_u[i]) * c->span[i];
        if (status & DD_HELD && s->counters[DD_UNPROVEN]) value = s->fallback[i];
        if (s->mode[i] == DD_MANUAL) { /* someone else may have set it beyond its limits */
            u[i] = dd_clip(s->last[i], u_low[i], u_high[i]);
            continue;
        }
        if (c->constrained) {
            const real from = c->sums ? s->anchor[i] : dd_clip(s->last[i], u_low[i], u_high[i]);
            const real low = dd_clip(dd_reach(from, -rate[i]), u_low[i], from);
            const real high = dd_clip(dd_reach(from, rate[i]), from, u_high[i]);
            const real close = 2 * DD_TOLERANCE * c->span[i];
            if (value <= low + close || value >= high - close) status |= DD_SATURATED;
            /* The QP meets a limit only to its tolerance, but a shut valve should read shut. */
            if (value <= u_low[i] + close) value = u_low[i];
            if (value >= u_high[i] - close) value = u_high[i];
            value = dd_clip(value, low, high);
            if (c->sums) s->anchor[m + i] = low, s->anchor[2 * m + i] = high;
        }
        u[i] = s->last[i] = value;
    }
    if (c->sums && c->constrained) status |= dd_keep_sums(c, s, u);
    s->counters[DD_UNPROVEN] -= s->counters[DD_UNPROVEN] && !(status & DD_HELD);
    s->counters[DD_WARM] = (status & (DD_PROJECTED | DD_UNFINISHED | DD_HELD)) == DD_PROJECTED;
    return s->counters[DD_STATUS] = status;
}

static int dd_step(const dd_model *c, const dd_state *s, const real *y, const real *y_ref,
                   const real *u_ref, const real *applied, const real *d, const real *age,
                   const dd_coming *coming, real *u)
{
    int status = dd_record(c, s, y, y_ref, u_ref, applied, d, age, coming);
    if (!(status & DD_HELD)) status |= dd_plan(c, s, y_ref, coming);
    if (status & DD_PROJECTED) status |= dd_project(c, s);
    return dd_command(c, s, status, u);
}
