/* The state estimator: a Kalman filter on the model of the plant and its unmeasured disturbances.
 *
 * The state says what the outputs will do if no input moves again. It is their next change,
 * followed by values that give the later ones, so all of it vanishes at rest. With the moves du and
 * dd, and the innovation e, a step is
 *
 *     e = y - (last y + state[:p] + at_once du),    state = [state, du, dd, e] filter
 *
 * That is the filter's steady state, which holds while every reading comes. A missing reading is a
 * skipped correction. It leaves the state less certain than usual, by `covariance`, and until that
 * has died away the readings are taken one by one, with the gains that it calls for. */

/* An innovation may exceed its gate by this many times the recent ones. */
#define DD_GROWTH 2.0f
/* In innovations' variances. Below the first, the filter is steady again. Above the second, a
 * reading replaces the estimate anyway, and float32 could no longer subtract. */
#define DD_STEADY 1e-3f
#define DD_UNKNOWN 1e4f
/* The readings after a reset that may show that the plant did not rest. That is put down to so many
 * rows of unknown moves, of this scaled size in six standard deviations, as `quiet` is. */
#define DD_FIRST_READINGS 3
#define DD_UNKNOWN_MOVES 10
#define DD_UNKNOWN_MOVE 0.6f

/* Limits an innovation, so that one false reading does little. A real change is followed ever
 * faster. `doubt` is its variance over the usual one. */
static inline float dd_credible(const dd_model *c, const dd_state *s, int i, real e, float doubt)
{
    const float most = (float)c->gate[i] * (1 + doubt) / 2 + DD_GROWTH * s->pace[i];
    const float believed = (float)dd_clip(e, -most, most), size = believed < 0 ? -believed : believed;
    const float kept = s->pace[i] < (float)DD_NONE ? s->pace[i] / DD_GROWTH : 0;
    s->pace[i] = size > kept ? size : kept;
    return believed;
}

static inline dd_layer dd_filter(const dd_model *c)
{
    const int causes = c->states + c->m + c->disturbances + c->p;
    const dd_layer filter = {causes, c->filter_width, c->filter, c->filter + causes * c->filter_width};
    return filter;
}

/* Carries one row or column of the covariance of [the state's error, e] over to the next step. */
static void dd_carry(const dd_model *c, const dd_state *s, float *line, int stride)
{
    const int n = c->states, p = c->p, first = n + c->m + c->disturbances;
    const dd_layer filter = dd_filter(c);
    for (int i = 0; i < first; i++) s->b[i] = i < n ? line[i * stride] : 0;
    for (int i = 0; i < p; i++) s->b[first + i] = line[(n + i) * stride];
    dd_dense(&filter, s->b, s->c);
    for (int i = 0; i < n; i++) line[i * stride] = s->c[i] + (i < p ? s->b[i] + s->b[first + i] : 0);
}

/* Takes the readings that there are, one by one. `now` comes with the expected outputs. The
 * corrections go to that and to `causes`, which are the filter's inputs. */
static void dd_correct_in_turn(const dd_model *c, const dd_state *s, const real *y, real *now,
                               float *causes)
{
    const int n = c->states, m = c->m, p = c->p, size = n + p;
    float *covariance = s->covariance, *gain = s->b, *e = causes + n + m + c->disturbances;
    int unsteady = 0;
    for (int j = 0; j < size; j++)
        for (int k = j < n && s->counters[DD_UNSTEADY] ? n : 0; k < size; k++)
            covariance[j * size + k] = j < n || k < n ? 0 : (float)c->innovations[(j - n) * p + k - n];
    for (int i = 0; i < p; i++) e[i] = 0;
    for (int i = 0; i < p; i++) {
        const float usual = (float)c->innovations[i * p + i];
        real reading;
        if (s->mode[m + i] || !dd_take(c, m + i, 1, y + i, &reading)) continue;
        for (int j = 0; j < size; j++) gain[j] = covariance[i * size + j] + covariance[(n + i) * size + j];
        const float variance = (float)dd_max(gain[i] + gain[n + i], DD_STEADY * usual);
        const float step = dd_credible(c, s, i, reading - now[i], (float)dd_max(variance / usual, 1)) / variance;
        for (int j = 0; j < n; j++) causes[j] += step * gain[j];
        for (int j = 0; j < p; j++) e[j] += step * gain[n + j];
        for (int j = 0; j < p; j++) now[j] += (real)(step * (gain[j] + gain[n + j]));
        for (int j = 0; j < size; j++)
            for (int k = 0; k < size; k++) covariance[j * size + k] -= gain[j] / variance * gain[k];
    }
    for (int j = 0; j < size; j++) dd_carry(c, s, covariance + j * size, 1);
    for (int j = 0; j < n; j++) dd_carry(c, s, covariance + j, size);
    for (int j = 0; j < n; j++) {
        float *row = covariance + j * size;
        /* One Newton step towards the square root, which needs no library. */
        const float shrink = row[j] > DD_UNKNOWN ? 2 / (1 + row[j] / DD_UNKNOWN) : 1;
        for (int k = 0; k < j; k++) row[k] = covariance[k * size + j];
        for (int k = 0; shrink < 1 && k < n; k++) row[k] *= shrink, covariance[k * size + j] *= shrink;
        unsteady |= j < p && row[j] > DD_STEADY * (float)c->innovations[j * p + j];
    }
    s->counters[DD_UNSTEADY] = unsteady;
}

/* After a reset from one row, rest is only a guess. If one of the first readings belies it, the
 * state is what unknown moves may have left, and the filter finds it as fast as the readings allow. */
static void dd_doubt_rest(const dd_model *c, const dd_state *s, const real *y, const real *expected)
{
    const int n = c->states, m = c->m, size = n + c->p;
    int moving = 0;
    s->counters[DD_GUESSED]--;
    for (int i = 0; i < c->p; i++)
        moving |= dd_abs((y[i] - c->low[m + i]) / c->span[m + i] - expected[i]) > c->quiet[i];
    if (!moving) return;
    const dd_layer filter = dd_filter(c);
    float noise = 0;
    for (int j = 0; j < n * size; j++) s->covariance[j] = 0;
    for (int i = 0; i < m; i++) {
        for (int j = 0; j < filter.inputs; j++) s->b[j] = j == n + i;
        for (int age = 0; age < DD_UNKNOWN_MOVES; age++) {
            dd_dense(&filter, s->b, s->c);
            for (int j = 0; j < n + m; j++) s->b[j] = j < n ? s->c[j] : 0;
            for (int j = 0; j < n; j++)
                for (int k = 0; k < n; k++) s->covariance[j * size + k] += s->b[j] * s->b[k];
        }
    }
    for (int j = 0; j < c->p; j++) noise += (float)(c->quiet[j] * c->quiet[j]) / (float)c->p;
    for (int j = 0; j < n * size; j++) s->covariance[j] *= DD_UNKNOWN_MOVE * DD_UNKNOWN_MOVE / noise;
    s->counters[DD_GUESSED] = 0;
    s->counters[DD_UNSTEADY] = 1;
}

/* Makes room in the window for a new row, which starts as a copy of the last. */
static inline void dd_shift(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p, nd = c->disturbances, n = c->t_ini;
    real *past_u = s->window, *past_y = past_u + n * m, *past_d = past_y + (n + 2) * p + m + 1;
    for (int i = 0; i < (n - 1) * m; i++) past_u[i] = past_u[i + m];
    for (int i = 0; i < n * p; i++) past_y[i] = past_y[i + p];
    for (int i = 0; i < n * nd; i++) past_d[i] = past_d[i + nd];
}

/* Moves the estimate on to the window's newest row, whose readings are `y`, in the plant's units.
 * That row's outputs become the ones that are believed. */
static inline void dd_estimate(const dd_model *c, const dd_state *s, const real *y, int complete)
{
    const int n = c->states, m = c->m, p = c->p, nd = c->disturbances;
    const real *u = s->window + (c->t_ini - 1) * m;
    real *now = s->window + c->t_ini * (m + p);
    const real *d = now + 2 * p + m + 1 + c->t_ini * nd;
    const dd_layer filter = dd_filter(c);
    float *restrict causes = s->a, *restrict state = s->state, *e = causes + n + m + nd;
    for (int j = 0; j < n; j++) causes[j] = state[j];
    for (int i = 0; i < m; i++) causes[n + i] = (float)(u[i] - u[i - m]);
    for (int i = 0; i < nd; i++) causes[n + m + i] = (float)(d[i] - d[i - nd]);
    for (int j = 0; j < p; j++) {
        real change = (real)state[j];
        for (int i = 0; i < m; i++) change += c->at_once[j * m + i] * (u[i] - u[i - m]);
        now[j] = now[j - p] + change;
    }
    if (complete && s->counters[DD_GUESSED]) dd_doubt_rest(c, s, y, now);
    if (!complete || s->counters[DD_UNSTEADY]) {
        dd_correct_in_turn(c, s, y, now, causes);
    } else {
        for (int j = 0; j < p; j++) {
            const real reading = (y[j] - c->low[m + j]) / c->span[m + j], error = reading - now[j];
            e[j] = dd_credible(c, s, j, error, 1);
            now[j] = e[j] == (float)error ? reading : now[j] + (real)e[j];
        }
    }
    dd_dense(&filter, causes, state);
    /* An unstable model runs away without readings, and subnormal numbers are slow. */
    for (int j = 0; j < n; j++) {
        const float value = state[j], within = value > 1e3f ? 1e3f : value < -1e3f ? -1e3f : value;
        state[j] = value * value > 1e-36f ? within : 0;
    }
}

/* An output leaves service. Soon after a jump the estimate may be false, so the plant is then taken
 * to rest at the inputs before the jump. */
static void dd_lose_outputs(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p;
    real *u = s->window + (c->t_ini - 1) * m, *now = s->window + c->t_ini * (m + p);
    for (int i = 0; i < p; i++) {
        if (s->mode[m + i] != DD_LEAVING) continue;
        for (int j = 0; s->counters[DD_UNPROVEN] && j < c->states; j++) s->state[j] = 0;
        for (int j = 0; s->counters[DD_UNPROVEN] && j < m; j++)
            u[j - m] = (s->fallback[j] - c->low[j]) / c->span[j];
        now[p + i] = now[i - p];
        s->mode[m + i] = DD_OUT_OF_SERVICE;
    }
}

/* Runs the estimator on the fresh readings. Returns DD_HELD unless all that must come were `measured`. */
static inline int dd_observe(const dd_model *c, const dd_state *s, const real *y, int measured)
{
    const int m = c->m, p = c->p;
    int *counters = s->counters, complete = c->rare || counters[DD_AGED] ? dd_usable(c, m, p, y) : measured;
    if (counters[DD_NOT_AUTOMATIC]) dd_lose_outputs(c, s);
    for (int i = m; counters[DD_NOT_AUTOMATIC] && i < m + p; i++) complete &= !s->mode[i];
    dd_estimate(c, s, y, complete);
    /* A sensor may come back mended or replaced, so its first reading says nothing of the loads. */
    for (int i = m; counters[DD_NOT_AUTOMATIC] && measured && i < m + p; i++) {
        real *now = s->window + c->t_ini * (m + p) + i - m;
        if (s->mode[i] != DD_RETURNING || !dd_take(c, i, 1, y + i - m, now)) continue;
        s->mode[i] = DD_AUTOMATIC;
        counters[DD_HAS_PAST] = 0;
        dd_apply_limits(c, s);
    }
    if (!measured) {
        counters[DD_MISSED] += counters[DD_MISSED] + 1 < c->forecast_rows;
        return DD_HELD;
    }
    /* The next gap is expected to be like the last few. */
    counters[DD_GAP] = (counters[DD_GAP] + counters[DD_MISSED] + (counters[DD_MISSED] > 0)) / 2;
    counters[DD_MISSED] = 0;
    return 0;
}
