/* The window: the controller's history, the fresh measurements and the set-points. */

/* Returns the row of output i that is nearest to `row` and has a value, or -1. */
static inline int dd_sampled_row(const dd_model *c, const real *y, int rows, int row, int i)
{
    for (int k = row; k >= 0; k--)
        if (dd_usable(c, c->m + i, 1, y + k * c->p + i)) return k;
    for (int k = row; k < rows; k++)
        if (dd_usable(c, c->m + i, 1, y + k * c->p + i)) return k;
    return -1;
}

/* Takes the latest `rows` rows, oldest first; the plant rested before them. 0 if one is bad. */
static inline int dd_reset(const dd_model *c, const dd_state *s, const real *u, const real *y,
                           const real *d, int rows)
{
    const int m = c->m, p = c->p, nd = c->disturbances, n = c->t_ini;
    const int first = rows > c->memory ? rows - c->memory : 0, started = s->counters[DD_STARTED];
    real *now = s->window + n * (m + p), *u_ref = now + 2 * p, *now_d = u_ref + m + 1 + n * nd;
    if (rows < 1 || (nd && !d)) return 0;
    for (int k = first; k < rows; k++)
        if (!dd_usable(c, 0, m, u + k * m) || !dd_measured(c, s, y + k * p) ||
            (nd && !dd_usable(c, m + p, nd, d + k * nd)))
            return 0;
    for (int i = 0; i < p; i++)
        if (!dd_unmeasured(s, m + i) && dd_sampled_row(c, y, rows, first, i) < 0) return 0;
    for (int i = m; i < m + p; i++) s->mode[i] = dd_unmeasured(s, i) ? DD_LEAVING : DD_AUTOMATIC;
    dd_apply_limits(c, s);
    dd_adopt_default_checks(c, s);
    for (int i = 0; i < DD_HAS_LIMITS; i++) s->counters[i] = 0;
    for (int i = 0; i < c->states; i++) s->state[i] = 0;
    for (int i = 0; !started && i < p; i++) now[i] = (real)0.5;
    for (int k = first - n; k < rows; k++) {
        const int row = k > first ? k : first, estimated = DD_ESTIMATES && k > first;
        if (nd) dd_take(c, m + p, nd, d + row * nd, now_d);
        for (int i = 0; !estimated && i < p; i++)
            if (!s->mode[m + i]) dd_take(c, m + i, 1, y + dd_sampled_row(c, y, rows, row, i) * p + i, now + i);
        for (int i = 0; estimated && i < p; i++) {
            const int held = c->intervals[i] > 1 && y[row * p + i] == y[(row - 1) * p + i];
            s->believed[i] = held ? dd_unusable(c, m + i) : y[row * p + i];
        }
        if (estimated)
            dd_estimate(c, s, s->believed, !s->counters[DD_NOT_AUTOMATIC] && dd_usable(c, m, p, s->believed));
        /* With no innovations to compare with, the next is believed whole. */
        for (int i = 0; i < p; i++) s->pace[i] = (float)DD_NONE;
        dd_shift(c, s);
        dd_take(c, 0, m, u + row * m, s->window + (n - 1) * m);
    }
    for (int i = 0; i < m; i++) {
        s->last[i] = u[(rows - 1) * m + i];
        u_ref[i] = c->rest[i];
    }
    for (int i = 0; i < p + nd; i++) {
        const real scaled = i < p ? now[i] : now_d[i - p];
        dd_start_check(s->check_memory + DD_MEMORY_SIZE * i, c->low[m + i] + scaled * c->span[m + i]);
    }
    for (int i = 0; i < DD_SAMPLE_SIZE * p; i++)
        s->samples[i] = i % DD_SAMPLE_SIZE == DD_LAST_READING ? y[(rows - 1) * p + i / DD_SAMPLE_SIZE] : 0;
    for (int i = 0; i < c->features; i++) s->x[i] = 0;
    u_ref[m] = 0;
    s->counters[DD_GUESSED] = rows == 1 && c->memory > 1 && !c->rare ? DD_FIRST_READINGS : 0;
    return s->counters[DD_STARTED] = 1;
}

/* Takes the fresh measurements, where there is no estimator. Returns DD_HELD if one is bad. */
static inline int dd_measure(const dd_model *c, const dd_state *s, const real *y)
{
    const int m = c->m, p = c->p, n = c->t_ini, missed = s->counters[DD_MISSED];
    real *now = s->window + n * (m + p);
    if (!dd_measured(c, s, y)) {
        s->counters[DD_MISSED] += missed < 1000000;
        return DD_HELD;
    }
    for (int i = 0; i < p; i++) {
        if (s->mode[m + i]) continue;
        now[i] = (y[i] - c->low[m + i]) / c->span[m + i];
        /* Missed rows hold the last good value. A straight line keeps the return from looking
         * like a jump of the plant. */
        for (int back = 1; back <= missed && back <= n; back++) {
            real *filled = now - back * p + i;
            *filled = now[i] + (*filled - now[i]) * (real)back / (real)(missed + 1);
        }
    }
    s->counters[DD_MISSED] = 0;
    return 0;
}

/* Takes the set-points. Of `rows` coming ones, each output aims at the first that it can reach. */
static inline int dd_refer(const dd_model *c, const dd_state *s, const real *y_ref, int rows)
{
    const int m = c->m, p = c->p;
    real *now = s->window + c->t_ini * (m + p), *target = now + p;
    int status = 0;
    for (int i = 0; i < p; i++) {
        if (!c->tracked[i] || s->mode[m + i]) {
            target[i] = c->tracked[i] ? dd_yielding_target(c, target[i], now[i]) : now[i];
            continue;
        }
        if (!y_ref || !dd_usable(c, m + i, 1, y_ref + i)) return DD_HELD;
        if (!dd_take_set_point(c, s, i, y_ref + i, target + i)) return DD_HELD | DD_IMPLAUSIBLE;
        for (int row = 1; row < rows && row <= c->skipped[i]; row++)
            dd_take_set_point(c, s, i, y_ref + row * p + i, target + i);
        if (c->kind >= DD_GATED && c->constrained) {
            /* Aiming beyond a limit would set the network against the projection. */
            const real wanted = target[i];
            target[i] = dd_clip(wanted, s->low[m + i], s->high[m + i]);
            if (c->kind == DD_PREDICTIVE && dd_abs(wanted - target[i]) > DD_UNMET)
                s->gave_way[m + i] |= status = DD_SET_POINT_UNMET;
        }
        if (c->approach[0] > 0) target[i] = dd_approached(c, i, now[i], target[i]);
    }
    return status;
}

/* Brings the window up to date. Returns DD_HELD if there is nothing sound to act on. */
static int dd_record(const dd_model *c, const dd_state *s, const real *y, const real *y_ref,
                     const real *u_ref, const real *applied, const real *d, const real *age,
                     const dd_coming *coming)
{
    const int m = c->m, p = c->p, nd = c->disturbances, n = c->t_ini;
    const int estimating = DD_PREDICTS && !DD_ESTIMATES && s->counters[DD_NOT_AUTOMATIC] && s->forecast;
    real *past_u = s->window, *past_y = past_u + n * m;
    real *rest = past_y + (n + 2) * p, *past_d = rest + m + 1;
    int status = dd_check_readings(c, s, y, d);
    const int measured = dd_measured(c, s, s->believed);

    for (int i = 0; i < m + p; i++) s->gave_way[i] = 0;
    for (int i = 0; age && c->history && i < p; i++) s->counters[DD_AGED] |= age[i] > 0;
    const int keeps = DD_ESTIMATES && c->history && (c->rare || s->counters[DD_AGED]);
    if (keeps) status |= dd_take_samples(c, s, y, age);
    if (estimating) dd_begin_estimates(c, s);
    if (s->counters[DD_STEPPED]) dd_shift(c, s);
    s->counters[DD_STEPPED] = 1;
    for (int i = 0; i < m; i++) {
        const real before = past_y[i - m];
        if (applied && dd_usable(c, i, 1, applied + i)) s->last[i] = applied[i];
        else if (applied) status |= DD_APPLIED_MISSING;
        past_y[i - m] = (s->last[i] - c->low[i]) / c->span[i];
        if (estimating) dd_expect(c, s, i, past_y[i - m] - before);
    }
    if (c->sums) dd_find_anchor(c, s);
    if (estimating) dd_advance_estimates(c, s, s->believed);
    for (int i = 0; i < nd; i++) {
        const real before = past_d[n * nd + i];
        if (!dd_take(c, m + p + i, 1, s->believed + p + i, past_d + n * nd + i))
            status |= DD_DISTURBANCE_MISSING;
        if (estimating) dd_expect(c, s, m + i, past_d[n * nd + i] - before);
    }
    s->counters[DD_PREVIEWED] = DD_PREDICTS && coming && coming->d_rows > 1;
    if (s->counters[DD_PREVIEWED]) dd_take_coming(c, s, d, coming->d_rows);

    status |= DD_ESTIMATES ? dd_observe(c, s, s->believed, measured) : dd_measure(c, s, s->believed);
    if (keeps) dd_keep_row(c, s);
    if (status & DD_HELD) return status;
    if (c->needs_u_ref && !(u_ref && dd_take(c, 0, m, u_ref, rest))) return status | DD_HELD;
    return status | dd_refer(c, s, y_ref, coming && !(c->approach[0] > 0) ? coming->y_ref_rows : 1);
}
