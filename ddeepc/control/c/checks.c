/* Which readings to believe. checks.py has the defaults, and the live loop calls dd_check too.
 *
 * A failing sensor leaps, and a plant seldom does. So a reading that jumps is believed only when
 * later ones bear it out, and never if it has jumped out of its valid range. A reading that walks
 * out of a default range is an upset, which must be controlled. A stated range has no exception. */

/* So many readings in a row are doubted after a jump. */
#define DD_DOUBTED 2
/* Of the largest recent change, from one sample to the next. An upset lasts some tens. */
#define DD_PACE_KEPT ((real)0.9)

enum { DD_VALID_LOW, DD_VALID_HIGH, DD_LARGEST_JUMP, DD_STATED, DD_RULE_SIZE };
/* DD_DOUBTS is negative until there is a reading from which the next could jump. */
enum { DD_LAST_BELIEVED, DD_PACE, DD_LAST_DOUBTED, DD_DOUBTS, DD_MEMORY_SIZE };
enum { DD_BELIEVED, DD_CONFIRMED, DD_JUMPED, DD_INVALID };

static inline int dd_valid(const real *rule, real value)
{
    return value >= rule[DD_VALID_LOW] && value <= rule[DD_VALID_HIGH];
}

static inline void dd_start_check(real *memory, real value)
{
    memory[DD_LAST_BELIEVED] = value;
    memory[DD_PACE] = 0;
    memory[DD_DOUBTS] = -1;
}

/* Judges the next finite `value` of one signal. All is in the plant's units. */
static inline int dd_check(const real *rule, real *memory, real value)
{
    const real change = value - memory[DD_LAST_BELIEVED], doubts = memory[DD_DOUBTS];
    /* A plant that has lately moved fast may move faster still. */
    const real pace = DD_PACE_KEPT * memory[DD_PACE];
    const int near = dd_abs(change) <= rule[DD_LARGEST_JUMP] + 2 * memory[DD_PACE];
    int verdict = DD_BELIEVED;
    if (!dd_valid(rule, value) && (rule[DD_STATED] > 0 || !near)) {
        memory[DD_DOUBTS] = dd_min(doubts, 0);
        return DD_INVALID;
    }
    if (near || doubts < 0) {
        memory[DD_PACE] = near ? dd_max(dd_abs(change), pace) : 0;
    } else {
        const real earlier = memory[DD_LAST_DOUBTED];
        const int again = doubts > 0 && (earlier > memory[DD_LAST_BELIEVED]) == (change > 0);
        memory[DD_LAST_DOUBTED] = value;
        memory[DD_DOUBTS] = again ? doubts + 1 : 1;
        if (memory[DD_DOUBTS] <= DD_DOUBTED) return DD_JUMPED;
        memory[DD_PACE] = dd_max(dd_abs(value - earlier), pace);
        verdict = DD_CONFIRMED;
    }
    memory[DD_LAST_BELIEVED] = value;
    memory[DD_DOUBTS] = 0;
    return verdict;
}

static inline void dd_adopt_default_checks(const dd_model *c, const dd_state *s)
{
    const int size = DD_RULE_SIZE * (c->p + c->disturbances);
    for (int i = 0; !s->counters[DD_HAS_CHECKS] && i < size; i++) s->rules[i] = c->rules[i];
    s->counters[DD_HAS_CHECKS] = 1;
}

/* States the rule of an output or, from p on, a disturbance. Returns 0 if it makes no sense. */
static inline int dd_set_check(const dd_model *c, const dd_state *s, int signal, real low,
                               real high, real jump)
{
    if (signal < 0 || signal >= c->p + c->disturbances || !(low < high && jump > 0)) return 0;
    real *rule = s->rules + DD_RULE_SIZE * signal;
    dd_adopt_default_checks(c, s);
    rule[DD_VALID_LOW] = low;
    rule[DD_VALID_HIGH] = high;
    rule[DD_LARGEST_JUMP] = jump;
    rule[DD_STATED] = 1;
    return 1;
}

/* A jump may yet prove false. A hold within the horizon returns to the mean inputs before it. */
static void dd_keep_fallback(const dd_model *c, const dd_state *s)
{
    for (int i = 0; !s->counters[DD_UNPROVEN] && i < c->m; i++) {
        real sum = 0;
        for (int k = 0; k < c->t_ini; k++) sum += s->window[k * c->m + i];
        s->fallback[i] = c->low[i] + c->span[i] * sum / (real)c->t_ini;
    }
    s->counters[DD_UNPROVEN] = c->horizon;
}

/* Copies y and d to `believed`, with an unusable value for each that is missing or not believed.
 * Returns the status that the readings call for. */
static inline int dd_check_readings(const dd_model *c, const dd_state *s, const real *y,
                                    const real *d)
{
    const int m = c->m, p = c->p;
    int status = 0;
    for (int i = 0; i < p + c->disturbances; i++) {
        const real *reading = i < p ? (y ? y + i : 0) : d ? d + (i - p) : 0;
        real *memory = s->check_memory + DD_MEMORY_SIZE * i;
        int verdict = DD_INVALID;
        if (i < p && dd_unmeasured(s, m + i)) {
            memory[DD_DOUBTS] = -1;
            status |= DD_UNMEASURED;
        } else if (c->rare && i < p && c->intervals[i] > 1) {
            memory[DD_DOUBTS] = -1; /* samples.c judges it */
        } else if (reading && dd_usable(c, m + i, 1, reading)) {
            verdict = dd_check(s->rules + DD_RULE_SIZE * i, memory, *reading);
            if (verdict >= DD_JUMPED) status |= DD_IMPLAUSIBLE;
            if (i < p && (*reading < c->near_low[i] || *reading > c->near_high[i]))
                status |= DD_OUTSIDE_DATA;
        }
        /* A plant goes on moving while it is not read. */
        if (!reading || !dd_usable(c, m + i, 1, reading))
            memory[DD_PACE] += s->rules[DD_RULE_SIZE * i + DD_LARGEST_JUMP] / 4;
        s->believed[i] = verdict < DD_JUMPED ? *reading : dd_unusable(c, m + i);
        if (verdict == DD_CONFIRMED && i < p) dd_keep_fallback(c, s);
    }
    return status;
}

/* Scales a set-point of output i, unless it is unusable, or beyond every valid reading. */
static inline int dd_take_set_point(const dd_model *c, const dd_state *s, int i, const real *value,
                                    real *to)
{
    const real *rule = s->rules + DD_RULE_SIZE * i, *limits = s->limits + c->m + i;
    const int clipped = c->kind >= DD_GATED && c->constrained;
    const real aim = clipped ? dd_clip(*value, limits[0], limits[c->m + c->p]) : *value;
    /* A plant that runs outside the default range shows that this range is too narrow. */
    const real reading = s->check_memory[DD_MEMORY_SIZE * i + DD_LAST_BELIEVED];
    return (dd_valid(rule, aim) || !dd_valid(rule, reading)) && dd_take(c, c->m + i, 1, value, to);
}
