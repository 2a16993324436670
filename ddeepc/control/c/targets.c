/* Where the plant should come to rest when not everything can be met: the target calculation of
 * industrial predictive control (Qin and Badgwell, Control Engineering Practice 11, 2003).
 *
 * In the steady state, y = y_free + gain (u - u_latest). A level has none until its flows balance,
 * so its row is taken far ahead, where any imbalance has grown large. Such a row is then shrunk
 * towards the present value, by `balance`, to keep the QPs well scaled. Two small QPs choose u:
 *
 *   1. Within the input limits, and the output limits as far as can be, meet the set-points in
 *      least squares. Each solve also stays near the last one's u, which settles inputs that are
 *      free, and vanishes as the two converge (a proximal point iteration).
 *   2. Keeping all that the first achieved, bring the inputs to their targets.
 *
 * The plan then heads for outputs and inputs that agree with each other, so it leaves no offset.
 * Both QPs have the rows [inputs, outputs for their limits, outputs for their set-points]. */

/* Each QP keeps its own multipliers, factor and working set, from which its next solve starts. */
enum { DD_AIM_PLAN, DD_AIM_LOWER, DD_AIM_UPPER, DD_AIM_MULTIPLIERS, DD_AIM_OUTPUTS = 5 };

static inline real dd_shrunk(const dd_model *c, const dd_state *s, int output, real value)
{
    const real now = s->window[c->t_ini * (c->m + c->p) + output];
    return value + (now - value) * (1 - c->balance[output]);
}

/* Whether the last plan ended on an input's limit, or met an output's. Others only slow it down. */
static inline int dd_ended_on_limit(const dd_model *c, const dd_state *s)
{
    const int size = dd_plan_size(c);
    int limited = 0;
    for (int j = (c->knots - 1) * c->m; j < size; j++)
        limited |= (s->plan[j] < s->lower[j] + DD_SLIGHT) | (s->plan[j] > s->upper[j] - DD_SLIGHT);
    return limited;
}

static inline int dd_needs_targets(const dd_model *c, const dd_state *s)
{
    const int last = s->counters[DD_STATUS];
    return c->kind == DD_PREDICTIVE && c->constrained &&
           (c->aims || s->counters[DD_NOT_AUTOMATIC] || s->counters[DD_CONFLICT] ||
            s->counters[DD_STEERED] || last & DD_SET_POINT_UNMET ||
            (last & DD_PROJECTED && dd_ended_on_limit(c, s)));
}

/* Solves one of the two QPs, nearest to the inputs in `goal`, and leaves its inputs there.
 * Returns whether an output's limit took part. */
static int dd_settle(const dd_model *c, const dd_state *s, int which)
{
    const int m = c->m, p = c->p, rows = m + 2 * p, past = dd_past(c);
    const real *latest_u = s->window + (c->t_ini - 1) * m;
    const real *y_free = s->aim + DD_AIM_OUTPUTS * rows;
    real *plan = s->aim, *factor = s->aim_factor + which * rows * (rows + 1) / 2;
    int *index = s->aim_index + which * (2 * rows + 2), *count = index + 2 * rows;
    const dd_qp q = {rows, rows, 10 * rows, c->aim_gram + which * rows * rows,
                     c->aim_price + which * rows, c->aim_compliance + which * rows,
                     s->aim + DD_AIM_LOWER * rows, s->aim + DD_AIM_UPPER * rows, plan,
                     s->aim + (DD_AIM_MULTIPLIERS + which) * rows, factor + rows, factor,
                     s->direction, s->pending, index, index + rows};
    int limited = 0, *warm = s->counters + DD_AIM_WARM;
    /* An operator's modes take bounds away, and an active row needs its own. */
    if (!(*warm >> which & 1) || s->counters[DD_NOT_AUTOMATIC]) *count = -1;
    for (int i = 0; i < m; i++) plan[i] = s->goal[i];
    for (int j = 0; j < p; j++) {
        real y = y_free[j];
        for (int i = 0; i < m; i++) y += (plan[i] - latest_u[i]) * c->settled[j * (past + m) + past + i];
        plan[m + j] = plan[m + p + j] = y;
    }
    *warm &= ~(1 << which);
    if (!dd_solve_qp(&q, count, count + 1) && dd_sane(plan[m]) && !s->counters[DD_NOT_AUTOMATIC])
        *warm |= 1 << which;
    for (int i = 0; i < m; i++)
        s->goal[i] = dd_clip(dd_sane(plan[i]) ? plan[i] : latest_u[i], q.lower[i], q.upper[i]);
    for (int j = 0; j < p; j++) limited |= q.side[m + j] != 0;
    return limited;
}

/* The first QP. Marks the set-points that give way; returns whether an output's limit took part. */
static int dd_meet_set_points(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p, rows = m + 2 * p, past = dd_past(c);
    const real *latest_u = s->window + (c->t_ini - 1) * m;
    const real *now = s->window + c->t_ini * (m + p), *target = now + p;
    real *lower = s->aim + DD_AIM_LOWER * rows, *upper = s->aim + DD_AIM_UPPER * rows;
    real *y_free = s->aim + DD_AIM_OUTPUTS * rows;
    int limited = 0, missed = 1;
    for (int i = 0; i < m; i++) {
        if (s->mode[i] || !s->counters[DD_STEERED]) s->goal[i] = latest_u[i];
        lower[i] = s->mode[i] ? latest_u[i] : s->low[i];
        upper[i] = s->mode[i] ? latest_u[i] : s->high[i];
    }
    for (int j = 0; j < p; j++) {
        const int in_service = !s->mode[m + j], tracked = in_service && c->tracked[j];
        y_free[j] = now[j] + dd_dot(s->x, c->settled + j * (past + m), past);
        lower[m + j] = in_service ? dd_shrunk(c, s, j, s->low[m + j]) : -DD_NONE;
        upper[m + j] = in_service ? dd_shrunk(c, s, j, s->high[m + j]) : DD_NONE;
        lower[m + p + j] = tracked ? dd_shrunk(c, s, j, target[j]) : -DD_NONE;
        upper[m + p + j] = tracked ? dd_shrunk(c, s, j, target[j]) : DD_NONE;
    }
    for (int pass = 0; missed && pass < 3; pass++) {
        limited = dd_settle(c, s, 0);
        missed = 0;
        for (int j = m + p; j < rows; j++)
            missed |= dd_max(lower[j] - s->aim[j], s->aim[j] - upper[j]) > DD_SLIGHT;
    }
    for (int j = m + p; j < rows; j++)
        if (dd_max(lower[j] - s->aim[j], s->aim[j] - upper[j]) > DD_UNMET)
            s->gave_way[j - p] |= DD_SET_POINT_UNMET;
    return limited;
}

/* The second QP, which follows the first. Without targets, inputs go to their usual values. */
static void dd_meet_targets(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p, rows = m + 2 * p;
    real *lower = s->aim + DD_AIM_LOWER * rows, *upper = s->aim + DD_AIM_UPPER * rows;
    /* What an operator's change has set free stays where it is. Above all, no target is pursued at
     * the expense of an output that nobody measures. */
    int usual = !s->counters[DD_NOT_AUTOMATIC], measured = 1;
    for (int i = 0; i < m; i++) usual &= !dd_sane(c->targets[i]);
    for (int j = m; j < m + p; j++) measured &= !s->mode[j];
    for (int i = 0; measured && i < m; i++)
        if (usual || (dd_sane(c->targets[i]) && !s->mode[i]))
            s->goal[i] = usual ? c->rest[i] : c->targets[i];
    for (int j = m; j < m + p; j++) {
        lower[j] = dd_min(dd_shrunk(c, s, j - m, s->low[j]), s->aim[j]);
        upper[j] = dd_max(dd_shrunk(c, s, j - m, s->high[j]), s->aim[j]);
        if (dd_sane(lower[p + j])) lower[p + j] = upper[p + j] = s->aim[j];
    }
    if (measured) dd_settle(c, s, 1);
    for (int i = 0; i < m; i++)
        if (dd_sane(c->targets[i]) && !s->mode[i] && dd_abs(s->goal[i] - c->targets[i]) > DD_UNMET)
            s->gave_way[i] |= DD_TARGET_UNMET;
}

/* Returns what gives way. If the plan's own QP would choose otherwise, it also steers: it replaces
 * the window's set-points and resting inputs by ones that can be met. */
static int dd_aim(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p, steered = s->counters[DD_STEERED];
    real *target = s->window + c->t_ini * (m + p) + p, *rest = target + p;
    /* A passing upset can look like a load that no input could balance. So set-points give way to
     * an output's limit only once the conflict has lasted; until then the plan keeps the limit. */
    const int patience = DD_ESTIMATES ? c->forecast_rows / 3 : 0;
    int *conflict = s->counters + DD_CONFLICT;
    *conflict = dd_meet_set_points(c, s) ? *conflict + (*conflict <= patience) : 0;
    const int steers = *conflict > patience || c->aims > 1 || s->counters[DD_NOT_AUTOMATIC];
    int status = 0;
    for (int j = 0; steers && j < p; j++) {
        const real missed = s->aim[m + j] - dd_shrunk(c, s, j, target[j]);
        if (c->tracked[j] && !s->mode[m + j] && dd_sane(missed) && dd_abs(missed) > DD_SLIGHT)
            target[j] += missed / c->balance[j];
    }
    if (steers) dd_meet_targets(c, s);
    for (int i = 0; i < m; i++) rest[i] = steers ? s->goal[i] : c->rest[i];
    s->counters[DD_STEERED] = steers;
    if (steers || steered) dd_features(c, s);
    for (int i = 0; i < m + p; i++) status |= s->gave_way[i];
    return status;
}
