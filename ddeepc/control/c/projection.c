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
 * No pass lowers the dual objective, and each costs O(|W| rows). side[i] is +1 on the lower
 * limit, -1 on the upper, twice that for a limit given up, and 0 for a slack row. */

static inline real *dd_factor_row(const dd_state *s, int k) { return s->factor + k * (k - 1) / 2; }

static inline real dd_limit(const dd_state *s, int row)
{
    return s->side[row] > 0 ? s->lower[row] : s->upper[row];
}

static inline void dd_push(const dd_model *c, const dd_state *s, int row, real force)
{
    const int rows = c->rows;
    const real *restrict gram = c->gram + row * rows;
    real *restrict plan = s->plan;
    for (int j = 0; j < rows; j++) plan[j] += force * gram[j];
}

/* Solves L x = x in place. */
static inline void dd_forward(const dd_state *s, int count, real *x)
{
    for (int i = 1; i < count; i++) {
        const real *row = dd_factor_row(s, i);
        real sum = x[i];
        for (int j = 0; j < i; j++) sum -= row[j] * x[j];
        x[i] = sum;
    }
}

/* Solves L D L' x = x in place. */
static inline void dd_solve(const dd_state *s, int count, real *x)
{
    dd_forward(s, count, x);
    for (int i = 0; i < count; i++) x[i] /= s->pivot[i];
    for (int i = count - 1; i > 0; i--) {
        const real *factor = dd_factor_row(s, i), value = x[i];
        for (int j = 0; j < i; j++) x[j] -= factor[j] * value;
    }
}

/* Makes `row` the k-th active one. */
static void dd_append(const dd_model *c, const dd_state *s, int k, int row)
{
    const real *gram = c->gram + row * c->rows;
    /* A row that depends on the others gets a tiny pivot. The long step that follows runs
     * along the dependence until some row leaves. */
    const real least = 4 * DD_EPSILON * gram[row] + (real)1e-18;
    real *factor = dd_factor_row(s, k), pivot = gram[row];
    for (int i = 0; i < k; i++) factor[i] = gram[s->active[i]];
    dd_forward(s, k, factor);
    for (int i = 0; i < k; i++) {
        const real scaled = factor[i] / s->pivot[i];
        pivot -= scaled * factor[i];
        factor[i] = scaled;
    }
    s->pivot[k] = pivot > least ? pivot : least;
    s->active[k] = row;
}

/* Takes the k-th of `count` rows out of the factor, by a rank-one update. */
static void dd_remove(const dd_state *s, int count, int k)
{
    real *column = s->direction, weight = s->pivot[k];
    for (int i = k; i < count - 1; i++) {
        const real *from = dd_factor_row(s, i + 1);
        real *to = dd_factor_row(s, i);
        column[i] = from[k];
        for (int j = 0; j < i; j++) to[j] = from[j + (j >= k)];
        s->active[i] = s->active[i + 1];
    }
    for (int j = k; j < count - 1; j++) {
        const real entry = column[j], pivot = s->pivot[j + 1] + weight * entry * entry;
        const real gain = entry * weight / pivot;
        weight *= s->pivot[j + 1] / pivot;
        s->pivot[j] = pivot;
        for (int i = j + 1; i < count - 1; i++) {
            real *factor = dd_factor_row(s, i) + j;
            column[i] -= entry * *factor;
            *factor += gain * column[i];
        }
    }
}

/* Moves the active rows towards their limits. Returns the one that stopped the move, or -1. */
static int dd_advance(const dd_model *c, const dd_state *s, int count)
{
    real *direction = s->direction, length = 1;
    int stopped = -1, given_up = 0;
    for (int i = 0; i < count; i++)
        direction[i] = dd_limit(s, s->active[i]) - s->plan[s->active[i]];
    dd_solve(s, count, direction);
    for (int i = 0; i < count; i++) {
        const int row = s->active[i], rising = (real)s->side[row] * direction[i] > 0;
        const real force = dd_abs(s->multiplier[row]), speed = dd_abs(direction[i]);
        const real room = rising ? c->price[row] - force : force;
        if (speed > 0 && room < length * speed) {
            length = room / speed;
            stopped = i;
            given_up = rising;
        }
    }
    for (int i = 0; i < count; i++) {
        s->multiplier[s->active[i]] += length * direction[i];
        dd_push(c, s, s->active[i], length * direction[i]);
    }
    if (stopped >= 0) {
        const int row = s->active[stopped];
        s->multiplier[row] = given_up ? (real)s->side[row] * c->price[row] : 0;
        s->side[row] *= 2 * given_up;
    }
    return stopped;
}

/* The slack row furthest beyond a limit, or the given-up one furthest within it; -1 if none. */
static int dd_worst(const dd_model *c, const dd_state *s)
{
    real worst = DD_TOLERANCE;
    int found = -1;
    for (int row = 0; row < c->rows; row++) {
        const real below = s->lower[row] - s->plan[row], above = s->plan[row] - s->upper[row];
        const int side = s->side[row];
        real excess = below > above ? below : above;
        if (side) excess = side == 2 ? -below : side == -2 ? -above : 0;
        if (excess > worst) {
            worst = excess;
            found = row;
        }
    }
    return found;
}

/* Expects plan == proposal. Starts from the last step's multipliers if it projected too. */
static int dd_project(const dd_model *c, const dd_state *s)
{
    int status = DD_PROJECTED | DD_UNFINISHED, count = s->counters[DD_ACTIVE];
    if (!s->counters[DD_WARM]) {
        count = 0;
        for (int row = 0; row < c->rows; row++) {
            s->multiplier[row] = 0;
            s->side[row] = 0;
        }
    }
    for (int row = 0; row < c->rows; row++)
        if (s->side[row]) dd_push(c, s, row, s->multiplier[row]);
    /* Factored afresh, so that rounding errors do not pile up over steps. */
    for (int i = 0; i < count; i++) dd_append(c, s, i, s->active[i]);

    for (int iteration = 0; iteration < c->max_iterations; iteration++) {
        const int stopped = dd_advance(c, s, count);
        if (stopped >= 0) {
            dd_remove(s, count--, stopped);
            continue;
        }
        const int row = dd_worst(c, s);
        if (row < 0) status = DD_PROJECTED;
        if (row < 0 || count == c->max_active) break;
        s->side[row] = s->side[row] ? s->side[row] / 2 : s->plan[row] < s->lower[row] ? 1 : -1;
        dd_append(c, s, count++, row);
    }
    for (int row = 0; row < c->rows; row++) {
        s->plan[row] -= c->compliance[row] * s->multiplier[row];
        if (s->side[row] == 2 || s->side[row] == -2) status |= DD_SOFTENED;
    }
    s->counters[DD_ACTIVE] = count;
    return status;
}
