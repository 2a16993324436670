/* Where the plant should come to rest when not everything can be met: the target calculation of
 * industrial predictive control (Qin and Badgwell, Control Engineering Practice 11, 2003).
 *
 * In the steady state, y = y_free + gain (u - u_latest). A level has none until its flows balance,
 * so its row is taken far ahead, where any imbalance has grown large. Such a row is then shrunk
 * towards the present value, by `balance`, to keep the QPs well scaled. Small QPs choose u in turn,
 * and each keeps all that those before it have achieved:
 *
 *   1. If the output limits conflict, meet those of each rank in least squares.
 *   2. Meet the set-points in least squares.
 *   3. Bring the levels that float towards the middle, and the inputs to their targets.
 *   4. Take a short step towards the cheapest steady state.
 *
 * Each solve also stays near the last one's u. That settles inputs that are free, and vanishes as
 * the two converge (a proximal point iteration). The plan then heads for outputs and inputs that
 * agree with each other, so it leaves no offset. Every QP has the rows [inputs, outputs that are
 * held, outputs that are wished for, sums]. */

/* The prices look this far ahead, in logged ranges. In one horizon the inputs cover at most the
 * second, and this many times the distance that is left. So a limit is approached ever more slowly,
 * while the measurements correct the model's gain. */
#define DD_OUTLOOK ((real)3)
#define DD_STRIDE ((real)1.5)
#define DD_CLOSING ((real)3)
/* A saving must exceed so many of its standard deviations over the plausible models. */
#define DD_ESTABLISHED ((real)2.5)
/* A set-point gives way with a time constant of the horizon over this. */
#define DD_YIELDING ((real)6)
/* Scaled. A limit that stops a further saving counts as active from this far. */
#define DD_APPROACHED ((real)0.05)

/* Each QP keeps its own multipliers, factor and working set, from which its next solve starts. */
enum { DD_FOR_SET_POINTS, DD_FOR_TARGETS, DD_FOR_PRICES, DD_AIM_QPS };
enum { DD_AIM_PLAN, DD_AIM_LOWER, DD_AIM_UPPER, DD_AIM_MULTIPLIERS, DD_AIM_FREE = 3 + DD_AIM_QPS };

static inline int dd_aim_rows(const dd_model *c) { return c->m + 2 * c->p + c->sums; }

static inline real *dd_aim_part(const dd_model *c, const dd_state *s, int part)
{
    return s->aim + part * dd_aim_rows(c);
}

/* The QP's working set, then the side of each row, then two counts. */
static inline int *dd_aim_index(const dd_model *c, const dd_state *s, int which)
{
    return s->aim_index + which * (2 * dd_aim_rows(c) + 2);
}

static inline const real *dd_gains(const dd_model *c, int output)
{
    return c->settled + output * (dd_past(c) + c->m) + dd_past(c);
}

static inline real dd_shrunk(const dd_model *c, const dd_state *s, int output, real value)
{
    const real now = s->window[c->t_ini * (c->m + c->p) + output];
    return value + (now - value) * (1 - c->balance[output]);
}

/* Whether the last plan ended on an input's limit, or met an output's. Others only slow it down. */
static inline int dd_ended_on_limit(const dd_model *c, const dd_state *s)
{
    const int size = dd_plan_size(c), rates = dd_first_rate(c);
    int limited = 0;
    for (int j = (c->knots - 1) * c->m; j < size; j++)
        limited |= (s->plan[j] < s->lower[j] + DD_SLIGHT) | (s->plan[j] > s->upper[j] - DD_SLIGHT);
    for (int j = rates - c->sums; j < rates; j++) limited |= s->side[j] != 0;
    return limited;
}

static inline int dd_needs_targets(const dd_model *c, const dd_state *s)
{
    const int last = s->counters[DD_STATUS];
    return c->kind == DD_PREDICTIVE && c->constrained &&
           (c->aims || s->counters[DD_NOT_AUTOMATIC] || s->counters[DD_CONFLICT] ||
            s->counters[DD_STEERED] || s->counters[DD_PRICED] || last & DD_SET_POINT_UNMET ||
            (last & DD_PROJECTED && dd_ended_on_limit(c, s)));
}

/* Fills the QPs' rows with the steady state of these inputs. */
static inline void dd_rest_at(const dd_model *c, const dd_state *s, const real *u)
{
    const int m = c->m, p = c->p;
    const real *latest_u = s->window + (c->t_ini - 1) * m, *y_free = dd_aim_part(c, s, DD_AIM_FREE);
    for (int i = 0; i < m; i++) s->aim[i] = u[i];
    for (int j = 0; j < p; j++) {
        const real *gains = dd_gains(c, j);
        real y = y_free[j];
        for (int i = 0; i < m; i++) y += (u[i] - latest_u[i]) * gains[i];
        s->aim[m + j] = s->aim[m + p + j] = y;
    }
    for (int k = 0; k < c->sums; k++) s->aim[m + 2 * p + k] = dd_dot(c->sum_rows + k * m, u, m);
}

/* Moves the inputs `u` to the solution of one of the QPs. Returns the solver's status. */
static int dd_settle(const dd_model *c, const dd_state *s, int which, real *u)
{
    const int m = c->m, rows = dd_aim_rows(c), kind = which == DD_FOR_TARGETS;
    const real *latest_u = s->window + (c->t_ini - 1) * m;
    real *factor = s->aim_factor + which * rows * (rows + 1) / 2;
    int *index = dd_aim_index(c, s, which), *count = index + 2 * rows, *warm = s->counters + DD_AIM_WARM;
    const dd_qp q = {rows, rows, 10 * rows, c->aim_gram + kind * rows * rows,
                     c->aim_price + kind * rows, c->aim_compliance + kind * rows,
                     dd_aim_part(c, s, DD_AIM_LOWER), dd_aim_part(c, s, DD_AIM_UPPER), s->aim,
                     dd_aim_part(c, s, DD_AIM_MULTIPLIERS + which), factor + rows, factor,
                     s->direction, s->pending, index, index + rows};
    /* An operator's modes take bounds away, and an active row needs its own. */
    if (!(*warm >> which & 1) || s->counters[DD_NOT_AUTOMATIC]) *count = -1;
    dd_rest_at(c, s, u);
    const int status = dd_solve_qp(&q, count, count + 1);
    *warm &= ~(1 << which);
    if (!status && dd_sane(s->aim[m]) && !s->counters[DD_NOT_AUTOMATIC]) *warm |= 1 << which;
    for (int i = 0; i < m; i++)
        u[i] = dd_clip(dd_sane(s->aim[i]) ? s->aim[i] : latest_u[i], q.lower[i], q.upper[i]);
    return status;
}

static inline real dd_missed(const dd_model *c, const dd_state *s, int row)
{
    return dd_max(dd_aim_part(c, s, DD_AIM_LOWER)[row] - s->aim[row],
                  s->aim[row] - dd_aim_part(c, s, DD_AIM_UPPER)[row]);
}

/* Bounds an output's row by what is scaled as the output is. */
static inline void dd_bound(const dd_model *c, const dd_state *s, int row, int output, int wanted,
                            real low, real high)
{
    wanted &= !s->mode[c->m + output];
    dd_aim_part(c, s, DD_AIM_LOWER)[row] = wanted ? dd_shrunk(c, s, output, low) : -DD_NONE;
    dd_aim_part(c, s, DD_AIM_UPPER)[row] = wanted ? dd_shrunk(c, s, output, high) : DD_NONE;
}

/* Holds an output within its limits, or no further beyond them than it now comes to rest. */
static inline void dd_hold_output(const dd_model *c, const dd_state *s, int j)
{
    const int row = c->m + j;
    dd_aim_part(c, s, DD_AIM_LOWER)[row] = dd_min(dd_shrunk(c, s, j, s->low[row]), s->aim[row]);
    dd_aim_part(c, s, DD_AIM_UPPER)[row] = dd_max(dd_shrunk(c, s, j, s->high[row]), s->aim[row]);
}

/* Comes as near to what is wished for as what is held allows. */
static int dd_compromise(const dd_model *c, const dd_state *s)
{
    int status = 0;
    for (int pass = 0, missed = 1; missed && pass < 3; pass++) {
        status = dd_settle(c, s, DD_FOR_SET_POINTS, s->goal);
        missed = 0;
        for (int j = 0; j < c->p; j++) missed |= dd_missed(c, s, c->m + c->p + j) > DD_SLIGHT;
    }
    return status;
}

/* Leaves each output held to what its rank allows. */
static void dd_meet_ranks(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p;
    for (int j = 0; j < p; j++) dd_bound(c, s, m + j, j, 0, 0, 0);
    for (int rank = 0; rank < c->ranks; rank++) {
        for (int j = 0; j < p; j++)
            dd_bound(c, s, m + p + j, j, c->rank[j] == rank, s->low[m + j], s->high[m + j]);
        s->counters[DD_AIM_WARM] &= ~(1 << DD_FOR_SET_POINTS);
        dd_compromise(c, s);
        for (int j = 0; j < p; j++)
            if (c->rank[j] == rank && !s->mode[m + j]) dd_hold_output(c, s, j);
    }
    s->counters[DD_AIM_WARM] &= ~(1 << DD_FOR_SET_POINTS);
}

/* The plan must not fight for a limit that has yielded to a higher rank. It gets as much room
 * again, since a plan that is wedged between two limits would answer all noise. */
static inline void dd_pass_on_yields(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p;
    for (int j = 0; j < p; j++) {
        const real below = dd_shrunk(c, s, j, s->low[m + j]) - dd_aim_part(c, s, DD_AIM_LOWER)[m + j];
        const real above = dd_aim_part(c, s, DD_AIM_UPPER)[m + j] - dd_shrunk(c, s, j, s->high[m + j]);
        if (c->rank[j] && !s->mode[m + j])
            dd_limit_output(c, s, j, s->low[m + j] - 2 * below / c->balance[j],
                            s->high[m + j] + 2 * above / c->balance[j]);
    }
}

/* Marks the set-points that give way. Returns whether an output's limit took part. */
static int dd_meet_set_points(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p, past = dd_past(c);
    const real *latest_u = s->window + (c->t_ini - 1) * m;
    const real *now = s->window + c->t_ini * (m + p), *target = now + p;
    const int *side = dd_aim_index(c, s, DD_FOR_SET_POINTS) + dd_aim_rows(c);
    real *lower = dd_aim_part(c, s, DD_AIM_LOWER), *upper = dd_aim_part(c, s, DD_AIM_UPPER);
    int limited = 0;
    for (int i = 0; i < m; i++) {
        if (s->mode[i] || !s->counters[DD_STEERED]) s->goal[i] = latest_u[i];
        lower[i] = s->mode[i] ? latest_u[i] : s->low[i];
        upper[i] = s->mode[i] ? latest_u[i] : s->high[i];
    }
    for (int k = 0; k < c->sums; k++) {
        lower[m + 2 * p + k] = s->lower[dd_plan_size(c) + k];
        upper[m + 2 * p + k] = s->upper[dd_plan_size(c) + k];
    }
    for (int j = 0; j < p; j++) {
        dd_aim_part(c, s, DD_AIM_FREE)[j] = now[j] + dd_dot(s->x, c->settled + j * (past + m), past);
        dd_bound(c, s, m + j, j, 1, s->low[m + j], s->high[m + j]);
    }
    for (int ranked = c->ranks < 2;; ranked = 1) {
        for (int j = 0; j < p; j++) dd_bound(c, s, m + p + j, j, c->tracked[j], target[j], target[j]);
        if (!dd_compromise(c, s) || ranked) break;
        dd_meet_ranks(c, s);
    }
    if (c->ranks > 1) dd_pass_on_yields(c, s);
    for (int j = 0; j < p; j++) {
        limited |= side[m + j] != 0;
        if (dd_missed(c, s, m + p + j) > DD_UNMET) s->gave_way[m + j] |= DD_SET_POINT_UNMET;
    }
    return limited;
}

/* Without targets or prices, inputs go to their usual values. */
static void dd_meet_targets(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p;
    const real *now = s->window + c->t_ini * (m + p);
    real *lower = dd_aim_part(c, s, DD_AIM_LOWER), *upper = dd_aim_part(c, s, DD_AIM_UPPER);
    /* What an operator's change has set free stays where it is. */
    int usual = !s->counters[DD_NOT_AUTOMATIC] && !s->counters[DD_PRICED];
    for (int i = 0; i < m; i++) usual &= !dd_sane(c->targets[i]);
    for (int i = 0; i < m; i++)
        if (usual || (dd_sane(c->targets[i]) && !s->mode[i]))
            s->goal[i] = usual ? c->rest[i] : c->targets[i];
    for (int j = 0; j < p; j++) {
        const real low = s->low[m + j], high = s->high[m + j];
        const real middle = dd_sane(low) && dd_sane(high) ? (low + high) / 2 : dd_clip(now[j], low, high);
        dd_hold_output(c, s, j);
        if (c->tracked[j]) lower[m + p + j] = upper[m + p + j] = s->aim[m + j];
        else if (c->floats[j]) dd_bound(c, s, m + p + j, j, 1, middle, middle);
    }
    dd_settle(c, s, DD_FOR_TARGETS, s->goal);
}

/* Newton's iteration from above, which needs no library. */
static inline real dd_root(real square)
{
    real root = dd_max(square, 1), next;
    for (int k = 0; k < 200 && (next = (root + square / root) / 2) < root; k++) root = next;
    return root;
}

/* Whether this move saves more than the doubt about the gains could explain. An error in an
 * output's gain costs its price, and what it takes to hold that output: the QP's multiplier. */
static int dd_established(const dd_model *c, const dd_state *s, const real *move)
{
    const int m = c->m;
    const real *multiplier = dd_aim_part(c, s, DD_AIM_MULTIPLIERS + DD_FOR_PRICES) + m;
    const real saving = -dd_dot(s->slope, move, m);
    real variance = 0;
    for (int j = 0; j < c->p; j++) {
        const real worth = s->slope[m + j] - multiplier[j] / DD_OUTLOOK;
        for (int i = 0; i < m; i++)
            variance += worth * worth * move[i] * dd_dot(c->doubt + (j * m + i) * m, move, m);
    }
    return saving > DD_TOLERANCE && saving * saving > DD_ESTABLISHED * DD_ESTABLISHED * variance;
}

static void dd_lower_cost(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p;
    real *lower = dd_aim_part(c, s, DD_AIM_LOWER), *upper = dd_aim_part(c, s, DD_AIM_UPPER);
    real *move = dd_aim_part(c, s, DD_AIM_FREE) + p;
    dd_rest_at(c, s, s->goal);
    for (int i = 0; i < m; i++) {
        /* An input with no limit or working range goes one logged range beyond its log. */
        const real low = dd_max(s->low[i], c->trusted_low[i]), high = dd_min(s->high[i], c->trusted_high[i]);
        const int spoken_for = s->mode[i] || dd_sane(c->targets[i]);
        lower[i] = spoken_for ? s->goal[i] : dd_min(s->goal[i], dd_sane(low) ? low : -1);
        upper[i] = spoken_for ? s->goal[i] : dd_max(s->goal[i], dd_sane(high) ? high : 2);
        move[i] = s->goal[i] - DD_OUTLOOK * s->slope[i];
    }
    for (int j = 0; j < p; j++) {
        dd_hold_output(c, s, j);
        dd_bound(c, s, m + p + j, j, 0, 0, 0);
        if (!c->tracked[j] && !c->floats[j]) continue;
        lower[m + j] = s->aim[m + j] - 10 * DD_TOLERANCE;
        upper[m + j] = s->aim[m + j] + 10 * DD_TOLERANCE;
    }
    const int rows = c->rare && c->history > c->forecast_rows ? c->history : c->forecast_rows;
    const int failed = dd_settle(c, s, DD_FOR_PRICES, move);
    real largest = DD_STRIDE / DD_CLOSING;
    for (int i = 0; i < m; i++) largest = dd_max(largest, dd_abs(move[i] -= s->goal[i]));
    if (!failed && dd_established(c, s, move))
        for (int i = 0; i < m; i++) s->goal[i] += move[i] * DD_STRIDE / largest / (real)rows;
    dd_rest_at(c, s, s->goal);
}

/* One price for each input and then each output, for one of the plant's units. Returns 0, and
 * changes nothing, unless all are finite. */
static inline int dd_set_prices(const dd_model *c, const dd_state *s, const real *prices)
{
    const int m = c->m, p = c->p;
    real largest = 0;
    for (int i = 0; i < m + p; i++) {
        if (!(dd_abs(prices[i] * c->span[i]) < DD_NONE)) return 0;
        largest = dd_max(largest, dd_abs(prices[i] * c->span[i]));
    }
    for (int i = 0; i < m + p; i++) s->slope[i] = largest > 0 ? prices[i] * c->span[i] / largest : 0;
    for (int j = 0; j < p; j++)
        for (int i = 0; i < m; i++) s->slope[i] += s->slope[m + j] * dd_gains(c, j)[i];
    const real size = dd_root(dd_dot(s->slope, s->slope, m));
    s->counters[DD_PRICED] = size > DD_TOLERANCE;
    for (int i = 0; s->counters[DD_PRICED] && i < m + p; i++) s->slope[i] /= size;
    return s->counters[DD_HAS_PRICES] = 1;
}

/* Returns by how much a set-point gives way. A set-point bypasses the estimator, and would pass on
 * all the noise of the forecast. So while the `wanted` one stays, this follows it smoothly. */
static inline real dd_shortfall(const dd_model *c, const dd_state *s, int j, real wanted, int steered)
{
    const real missed = s->aim[c->m + j] - dd_shrunk(c, s, j, wanted);
    const int counts = !s->mode[c->m + j] && dd_sane(missed) && dd_abs(missed) > DD_SLIGHT;
    const real now = counts ? missed / c->balance[j] : 0;
    real *own = s->shortfall + 2 * j;
    const int smooth = DD_ESTIMATES && steered && !s->mode[c->m + j] && dd_abs(own[1] - wanted) < DD_SLIGHT;
    own[0] = smooth ? own[0] + (now - own[0]) * dd_min(DD_YIELDING / (real)c->forecast_rows, 1) : now;
    own[1] = wanted;
    return own[0] = dd_abs(own[0]) > DD_TOLERANCE ? own[0] : 0;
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
    int *conflict = s->counters + DD_CONFLICT, status = 0, measured = 1;
    if (!s->counters[DD_HAS_PRICES]) dd_set_prices(c, s, c->prices);
    *conflict = dd_meet_set_points(c, s) ? *conflict + (*conflict <= patience) : 0;
    const int steers = *conflict > patience || c->aims > 1 || s->counters[DD_NOT_AUTOMATIC] ||
                       s->counters[DD_PRICED];
    for (int j = 0; steers && j < p; j++)
        if (c->tracked[j]) target[j] += dd_shortfall(c, s, j, target[j], steered);
    /* No target or saving is pursued at the expense of an output that nobody measures. */
    for (int j = m; j < m + p; j++) measured &= !s->mode[j] && !(s->gave_way[j] & DD_OVERDUE);
    if (steers && measured) dd_meet_targets(c, s);
    if (measured && s->counters[DD_PRICED]) dd_lower_cost(c, s);
    for (int i = 0; i < m; i++) {
        rest[i] = steers ? s->goal[i] : c->rest[i];
        if (steers && dd_sane(c->targets[i]) && !s->mode[i] && dd_abs(rest[i] - c->targets[i]) > DD_UNMET)
            s->gave_way[i] |= DD_TARGET_UNMET;
    }
    s->counters[DD_STEERED] = steers;
    if (steers || steered) dd_features(c, s);
    for (int i = 0; i < m + p; i++) status |= s->gave_way[i];
    return status;
}

/* Which limit of an input, an output or a sum holds back the last plan, or the steady state that it
 * heads for: -1 for the low one, 1 for the high one, 0 for neither. */
static inline int dd_active_limit(const dd_model *c, const dd_state *s, int column)
{
    const int m = c->m, p = c->p, size = dd_plan_size(c);
    const int output = column >= m && column < m + p, row = column < m + p ? column : column + p;
    const int stride = column < m ? m : output ? p : c->sums;
    const int first = column < m ? column : output ? c->knots * m + column - m : size + column - m - p;
    real low = s->low[column], high = s->high[column];
    if (!c->constrained || !s->counters[DD_STEPPED] || (column < m + p && s->mode[column])) return 0;
    /* An input's limit counts if the command rests on it, and an output's if the plan meets it. */
    for (int j = first; j < (output ? size : first + 1); j += stride)
        if (s->plan[j] < low + DD_SLIGHT || s->plan[j] > high - DD_SLIGHT)
            return s->plan[j] < low + DD_SLIGHT ? -1 : 1;
    if (!s->counters[DD_STEERED]) return 0;
    const int *side = dd_aim_index(c, s, DD_FOR_PRICES) + dd_aim_rows(c);
    const real near = s->counters[DD_PRICED] && side[row] ? DD_APPROACHED : DD_SLIGHT;
    if (output) low = dd_shrunk(c, s, column - m, low), high = dd_shrunk(c, s, column - m, high);
    const real below = s->aim[row] - low, above = high - s->aim[row];
    if (dd_min(below, above) > near * (output ? c->balance[column - m] : 1)) return 0;
    return below < above ? -1 : 1;
}
