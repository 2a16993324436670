/* Readings that are rare or late, as an analyser's or a laboratory's.
 *
 * Between samples the estimator skips that output's correction. A late result belongs to an earlier
 * row. So the latest rows are kept, with a copy of the estimator as it was before them. The result
 * is put into its row, and the rows are filtered again. The estimate is then exactly what it would
 * have been, had the result come on time. */

/* A sample is overdue after so many of its usual intervals. */
#define DD_PATIENCE 3

/* What is kept of each output's samples. The first is its last reading, and DD_NONE after a gap. */
enum { DD_LAST_READING, DD_LAST_AGE, DD_WAITED, DD_REFUSED, DD_SAMPLE_SIZE };

/* A kept row has the scaled u and d, the estimated y, and the readings in the plant's units. */
static inline int dd_kept_size(const dd_model *c) { return c->m + c->disturbances + 2 * c->p; }

static inline real *dd_kept_row(const dd_model *c, const dd_state *s, int row)
{
    return s->kept + (s->counters[DD_OLDEST] + row) % c->history * dd_kept_size(c);
}

static inline int dd_window_size(const dd_model *c)
{
    return (c->t_ini + 1) * (c->m + c->p + c->disturbances) + c->p + 1;
}

/* The estimator as it was before the kept rows. */
static inline dd_state dd_earlier(const dd_model *c, const dd_state *s)
{
    dd_state earlier = *s;
    earlier.window = s->earlier_window;
    earlier.state = s->earlier_filter;
    earlier.pace = earlier.state + c->filter_width;
    earlier.covariance = earlier.pace + c->p;
    earlier.counters = s->earlier_counters;
    return earlier;
}

static void dd_copy_estimator(const dd_model *c, const dd_state *from, const dd_state *to)
{
    const int size = c->states + c->p, window = dd_window_size(c), wishes = c->t_ini * (c->m + c->p) + c->p;
    for (int j = 0; j < window; j++)
        if (j < wishes || j > wishes + c->p + c->m) to->window[j] = from->window[j];
    for (int j = 0; j < c->states; j++) to->state[j] = from->state[j];
    for (int j = 0; j < c->p; j++) to->pace[j] = from->pace[j];
    for (int j = 0; j < size * size; j++) to->covariance[j] = from->covariance[j];
    to->counters[DD_UNSTEADY] = from->counters[DD_UNSTEADY];
    to->counters[DD_GUESSED] = from->counters[DD_GUESSED];
}

/* Moves an estimator on by a kept row, and notes its estimates there. */
static void dd_filter_again(const dd_model *c, const dd_state *s, real *row)
{
    const int m = c->m, p = c->p, nd = c->disturbances;
    real *now = s->window + c->t_ini * (m + p), *d = now + 2 * p + m + 1 + c->t_ini * nd;
    dd_shift(c, s);
    for (int i = 0; i < m; i++) s->window[(c->t_ini - 1) * m + i] = row[i];
    for (int i = 0; i < nd; i++) d[i] = row[m + i];
    dd_estimate(c, s, row + m + nd + p, dd_usable(c, m, p, row + m + nd + p));
    for (int i = 0; i < p; i++) row[m + nd + i] = now[i];
}

/* Brings the estimator up to the last row again, after a late result has changed the past. */
static void dd_revise(const dd_model *c, const dd_state *s)
{
    const dd_state earlier = dd_earlier(c, s);
    dd_copy_estimator(c, &earlier, s);
    for (int row = 0; row < s->counters[DD_KEPT]; row++) dd_filter_again(c, s, dd_kept_row(c, s, row));
}

/* Whether this reading of a rare output is a new sample, and not the last one held. */
static inline int dd_is_new(real *memory, real reading, real age)
{
    const int differs = reading != memory[DD_LAST_READING] || age < memory[DD_LAST_AGE];
    memory[DD_LAST_READING] = reading;
    memory[DD_LAST_AGE] = age;
    return differs;
}

/* Judges a rare output's sample against the estimate for its time. One that is far off is believed
 * only when the next bears it out. */
static inline int dd_plausible(const dd_model *c, const dd_state *s, int i, real reading, real estimate)
{
    const real *rule = s->rules + DD_RULE_SIZE * i;
    const real error = reading - c->low[c->m + i] - c->span[c->m + i] * estimate;
    real *refused = s->samples + DD_SAMPLE_SIZE * i + DD_REFUSED;
    const int near = dd_abs(error) <= rule[DD_LARGEST_JUMP];
    const int valid = dd_valid(rule, reading) || (near && !(rule[DD_STATED] > 0));
    const int believed = valid && (near || error * *refused > 0);
    *refused = believed ? 0 : error;
    return believed;
}

/* Takes the rare and the late readings out of `believed`, and into the rows that they belong to.
 * The window still ends at the last row. Returns the status that the samples call for. */
static int dd_take_samples(const dd_model *c, const dd_state *s, const real *y, const real *age)
{
    const int m = c->m, p = c->p, nd = c->disturbances, kept = s->counters[DD_KEPT];
    const real *now = s->window + c->t_ini * (m + p);
    int status = 0, revised = 0;
    for (int i = 0; i < p; i++) {
        real *memory = s->samples + DD_SAMPLE_SIZE * i;
        const real rows = age && age[i] > 0 ? age[i] / c->period[0] + (real)0.5 : 0;
        const int late = (int)dd_min(rows, (real)kept), rare = c->intervals[i] > 1;
        real *row = late ? dd_kept_row(c, s, kept - late) + m + nd : 0;
        if (dd_unmeasured(s, m + i)) memory[DD_WAITED] = memory[DD_REFUSED] = 0;
        if (rare && !dd_unmeasured(s, m + i)) {
            const int read = y && dd_usable(c, m + i, 1, y + i);
            const real estimate = late ? row[i] : now[i] + (real)s->state[i];
            if (dd_is_new(memory, read ? y[i] : DD_NONE, rows) && read &&
                (s->mode[m + i] == DD_RETURNING || dd_plausible(c, s, i, y[i], estimate))) {
                s->believed[i] = y[i];
                memory[DD_WAITED] = 0;
            }
            if (memory[DD_REFUSED] != 0) s->gave_way[m + i] |= DD_IMPLAUSIBLE;
            memory[DD_WAITED] = dd_min(memory[DD_WAITED] + 1, (real)1e6);
            if (memory[DD_WAITED] > DD_PATIENCE * c->intervals[i] + 1) s->gave_way[m + i] |= DD_OVERDUE;
            status |= s->gave_way[m + i];
        }
        if (!late || s->mode[m + i] || !dd_usable(c, m + i, 1, s->believed + i)) continue;
        row[p + i] = s->believed[i];
        s->believed[i] = dd_unusable(c, m + i);
        revised = 1;
    }
    if (revised) dd_revise(c, s);
    return status;
}

/* Keeps the row that has just been estimated. No result reaches back past an output's change of mode. */
static void dd_keep_row(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p, nd = c->disturbances;
    const real *now = s->window + c->t_ini * (m + p), *d = now + 2 * p + m + 1 + c->t_ini * nd;
    const dd_state earlier = dd_earlier(c, s);
    int *kept = s->counters + DD_KEPT;
    if (!s->counters[DD_HAS_PAST]) {
        dd_copy_estimator(c, s, &earlier);
        s->counters[DD_HAS_PAST] = 1;
        *kept = 0;
        return;
    }
    if (*kept == c->history) {
        dd_filter_again(c, &earlier, dd_kept_row(c, s, 0));
        s->counters[DD_OLDEST] = (s->counters[DD_OLDEST] + 1) % c->history;
        --*kept;
    }
    real *row = dd_kept_row(c, s, (*kept)++);
    for (int i = 0; i < m; i++) row[i] = s->window[(c->t_ini - 1) * m + i];
    for (int i = 0; i < nd; i++) row[m + i] = d[i];
    for (int i = 0; i < p; i++) row[m + nd + i] = now[i], row[m + nd + p + i] = s->believed[i];
}
