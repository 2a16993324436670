/* The one QP that every method reduces to:
 *
 *     minimise |v|^2 / 2 + sum_i price_i * (excess of plan_i over its limits),
 *     plan = proposal + M v,
 *
 * with an infinite price on inputs. It is solved in the dual, which needs only gram = M M':
 * plan = proposal + gram * multiplier, with |multiplier_i| <= price_i. The price is an exact
 * penalty, so one solve meets every limit that can be met and gives up the other output limits.
 * A limit with `compliance` first yields quadratically; that is a term on the diagonal of gram.
 *
 * The algorithm is the dual active-set method of Goldfarb and Idnani (1983), in the form with
 * recursive LDL' updates that DAQP uses (Arnstrom, Bemporad and Axehill, IEEE TAC 67, 2022),
 * with bounds on the multipliers added. The working set W holds the rows that rest on a limit:
 *
 *   1. Solve gram[W, W] d = limit[W] - plan[W], through the factor L D L' of gram[W, W].
 *   2. Move the multipliers along d, until W's rows are on their limits or a multiplier reaches
 *      zero or its price (dd_advance). In the latter case take that row out of W, by a rank-one
 *      update of the factor (dd_remove), and go to 1.
 *   3. Find the row that is most wrong (dd_worst). If none is, the plan is optimal. Otherwise add
 *      it to W and to the factor (dd_append), and go to 1.
 *
 * No pass lowers the dual objective. Only step 3 needs the whole plan, at a cost of O(|W| rows), so
 * until then the multipliers' changes are kept as `pending`. side[i] is +1 on the lower
 * limit, -1 on the upper, twice that for a limit given up, and 0 for a slack row. */

#define DD_MOST_UPDATES 16

typedef struct {
    int rows, max_active, max_iterations;
    const real *gram, *price, *compliance, *lower, *upper;
    real *plan, *multiplier, *factor, *pivot, *direction, *pending;
    int *active, *side;
} dd_qp;

static inline real *dd_factor_row(const dd_qp *q, int k) { return q->factor + k * (k - 1) / 2; }

static inline real dd_limit(const dd_qp *q, int row)
{
    return q->side[row] > 0 ? q->lower[row] : q->upper[row];
}

static inline void dd_push(const dd_qp *q, int row, real force)
{
    const int rows = q->rows;
    const real *restrict gram = q->gram + row * rows;
    real *restrict plan = q->plan;
    for (int j = 0; j < rows; j++) plan[j] += force * gram[j];
}

/* Brings the plan up to date, with four rows of gram in each pass over it. */
static void dd_flush(const dd_qp *q, int count)
{
    const int rows = q->rows;
    real *restrict plan = q->plan;
    int k = 0;
    for (; k + 4 <= count; k += 4) {
        const int *row = q->active + k;
        const real *restrict a = q->gram + row[0] * rows, *restrict b = q->gram + row[1] * rows;
        const real *restrict c = q->gram + row[2] * rows, *restrict d = q->gram + row[3] * rows;
        const real w = q->pending[k], x = q->pending[k + 1];
        const real y = q->pending[k + 2], z = q->pending[k + 3];
        for (int j = 0; j < rows; j++) plan[j] += (w * a[j] + x * b[j]) + (y * c[j] + z * d[j]);
    }
    for (; k < count; k++) dd_push(q, q->active[k], q->pending[k]);
    for (k = 0; k < count; k++) q->pending[k] = 0;
}

/* Solves L x = x in place. */
static inline void dd_forward(const dd_qp *q, int count, real *x)
{
    int first = 0;
    while (first < count && x[first] == 0) first++;
    for (int i = first + 1; i < count; i++)
        x[i] -= dd_dot(dd_factor_row(q, i) + first, x + first, i - first);
}

/* Solves L D L' x = x in place. */
static inline void dd_solve(const dd_qp *q, int count, real *x)
{
    dd_forward(q, count, x);
    for (int i = 0; i < count; i++) x[i] /= q->pivot[i];
    for (int i = count - 1; i > 0; i--) {
        const real *factor = dd_factor_row(q, i), value = x[i];
        for (int j = 0; j < i; j++) x[j] -= factor[j] * value;
    }
}

/* Makes `row` the k-th active one. */
static void dd_append(const dd_qp *q, int k, int row)
{
    const real *gram = q->gram + row * q->rows;
    /* A row that depends on the others gets a tiny pivot. The long step that follows runs
     * along the dependence until some row leaves. */
    const real least = 4 * DD_EPSILON * gram[row] + (real)1e-18;
    real *factor = dd_factor_row(q, k), pivot = gram[row];
    for (int i = 0; i < k; i++) factor[i] = gram[q->active[i]];
    dd_forward(q, k, factor);
    for (int i = 0; i < k; i++) {
        const real scaled = factor[i] / q->pivot[i];
        pivot -= scaled * factor[i];
        factor[i] = scaled;
    }
    q->pivot[k] = pivot > least ? pivot : least;
    q->active[k] = row;
    q->pending[k] = 0;
}

/* Takes the k-th of `count` rows out of the factor, by a rank-one update. */
static void dd_remove(const dd_qp *q, int count, int k)
{
    real *column = q->direction, weight = q->pivot[k];
    for (int i = k; i < count - 1; i++) {
        const real *from = dd_factor_row(q, i + 1);
        real *to = dd_factor_row(q, i);
        column[i] = from[k];
        for (int j = 0; j < i; j++) to[j] = from[j + (j >= k)];
        q->active[i] = q->active[i + 1];
        q->pending[i] = q->pending[i + 1];
    }
    for (int j = k; j < count - 1; j++) {
        const real entry = column[j], pivot = q->pivot[j + 1] + weight * entry * entry;
        const real gain = entry * weight / pivot;
        weight *= q->pivot[j + 1] / pivot;
        q->pivot[j] = pivot;
        for (int i = j + 1; i < count - 1; i++) {
            real *factor = dd_factor_row(q, i) + j;
            column[i] -= entry * *factor;
            *factor += gain * column[i];
        }
    }
}

/* Moves the active rows towards their limits. Returns the one that stopped the move, or -1. */
static int dd_advance(const dd_qp *q, int count)
{
    real *direction = q->direction, length = 1;
    int stopped = -1, given_up = 0;
    for (int i = 0; i < count; i++) {
        /* Rows that are on their limits already shorten the solve. */
        const real gap = dd_limit(q, q->active[i]) - q->plan[q->active[i]];
        direction[i] = dd_abs(gap) < 2 * DD_EPSILON ? 0 : gap;
    }
    dd_solve(q, count, direction);
    for (int i = 0; i < count; i++) direction[i] -= q->pending[i];
    for (int i = 0; i < count; i++) {
        const int row = q->active[i], rising = (real)q->side[row] * direction[i] > 0;
        const real force = dd_abs(q->multiplier[row]), speed = dd_abs(direction[i]);
        const real room = rising ? q->price[row] - force : force;
        if (speed > 0 && room < length * speed) {
            length = room / speed;
            stopped = i;
            given_up = rising;
        }
    }
    for (int i = 0; i < count; i++) {
        q->multiplier[q->active[i]] += length * direction[i];
        q->pending[i] += length * direction[i];
    }
    if (stopped >= 0) {
        const int row = q->active[stopped];
        const real end = given_up ? (real)q->side[row] * q->price[row] : 0;
        const real rest = (q->pending[stopped] - q->multiplier[row]) + end;
        if (rest != 0) dd_push(q, row, rest);
        q->multiplier[row] = end;
        q->side[row] *= 2 * given_up;
    }
    return stopped;
}

/* The slack row furthest beyond a limit, or the given-up one furthest within it; -1 if none. */
static int dd_worst(const dd_qp *q)
{
    const real *restrict lower = q->lower, *restrict upper = q->upper, *restrict plan = q->plan;
    real worst = DD_TOLERANCE;
    int found = -1;
    for (int first = 0; first < q->rows; first += DD_LANES) {
        /* Most blocks have no candidate, which vector instructions find out quickly. */
        const int end = first + DD_LANES < q->rows ? first + DD_LANES : q->rows;
        int any = end - first < DD_LANES;
        if (!any)
            for (int j = first; j < first + DD_LANES; j++)
                any |= (dd_max(lower[j] - plan[j], plan[j] - upper[j]) > worst) |
                       (q->side[j] * q->side[j] > 1);
        for (int row = first; any && row < end; row++) {
            const real below = lower[row] - plan[row], above = plan[row] - upper[row];
            const int side = q->side[row];
            real excess = below > above ? below : above;
            if (side) excess = side == 2 ? -below : side == -2 ? -above : 0;
            if (excess > worst) {
                worst = excess;
                found = row;
            }
        }
    }
    return found;
}

/* Expects the proposal in `plan`. Starts from `count` active rows, with their multipliers and their
 * factor, or from nothing if `count` is negative. Leaves the number of active rows there.
 * `updates` counts those of the factor, which is made afresh before rounding errors pile up. */
static int dd_solve_qp(const dd_qp *q, int *count, int *updates)
{
    const int rows = q->rows;
    int status = DD_UNFINISHED, active = *count, given_up = 0;
    if (active < 0) {
        for (int row = 0; row < rows; row++) q->multiplier[row] = 0;
        for (int row = 0; row < rows; row++) q->side[row] = 0;
        active = *updates = 0;
    }
    for (int row = 0; row < rows; row++) given_up |= q->side[row] * q->side[row] > 1;
    for (int row = 0; given_up && row < rows; row++)
        if (q->side[row] * q->side[row] > 1) dd_push(q, row, q->multiplier[row]);
    for (int i = 0; *updates > DD_MOST_UPDATES && i < active; i++) dd_append(q, i, q->active[i]);
    if (*updates > DD_MOST_UPDATES) *updates = 0;
    for (int i = 0; i < active; i++) q->pending[i] = q->multiplier[q->active[i]];

    for (int iteration = 0; iteration < q->max_iterations; iteration++) {
        const int stopped = dd_advance(q, active);
        if (stopped >= 0) {
            dd_remove(q, active--, stopped);
            ++*updates;
            continue;
        }
        dd_flush(q, active);
        const int row = dd_worst(q);
        if (row < 0) status = 0;
        if (row < 0 || active == q->max_active) break;
        q->side[row] = q->side[row] ? q->side[row] / 2 : q->plan[row] < q->lower[row] ? 1 : -1;
        dd_append(q, active++, row);
    }
    if (status) dd_flush(q, active);
    for (int row = 0; row < rows; row++) q->plan[row] -= q->compliance[row] * q->multiplier[row];
    for (int row = 0; row < rows; row++) status |= q->side[row] * q->side[row] > 1 ? DD_SOFTENED : 0;
    *count = active;
    return status;
}

static inline dd_qp dd_plan_qp(const dd_model *c, const dd_state *s)
{
    const dd_qp q = {c->rows, c->max_active, c->max_iterations, c->gram, c->price, c->compliance,
                     s->lower, s->upper, s->plan, s->multiplier, s->factor, s->pivot,
                     s->direction, s->pending, s->active, s->side};
    return q;
}

/* Brings the plan within its limits. Starts from the last step's multipliers if it did so too. */
static int dd_project(const dd_model *c, const dd_state *s)
{
    const dd_qp q = dd_plan_qp(c, s);
    if (!s->counters[DD_WARM]) s->counters[DD_ACTIVE] = -1;
    return DD_PROJECTED | dd_solve_qp(&q, s->counters + DD_ACTIVE, s->counters + DD_UPDATES);
}
