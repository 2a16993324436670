/* Limits on weighted sums of the inputs. They are as hard as each input's own. */

/* Moves the inputs that are not in manual until every sum is within its limits, and says whether
 * that succeeded. Each stays within `low` and `high`. All is in the plant's units. */
static int dd_share(const dd_model *c, const dd_state *s, real *u, const real *low, const real *high)
{
    const int m = c->m;
    const real *least = s->limits + 3 * m + 2 * c->p, *most = least + c->sums;
    int broken = 1;
    /* Projections in turn. One sum needs a pass for each input that meets a bound. */
    for (int pass = 0; broken && pass < 20 * c->sums + m; pass++) {
        broken = 0;
        for (int k = 0; k < c->sums; k++) {
            const real *weight = c->sum_weights + k * m, sum = dd_dot(weight, u, m);
            const real excess = sum - dd_clip(sum, least[k], most[k]);
            real ease = 0, margin = 0;
            if (excess == 0) continue;
            broken = 1;
            for (int i = 0; i < m; i++) {
                const real lever = weight[i] * c->span[i];
                if (!s->mode[i] && (excess * lever > 0 ? u[i] > low[i] : u[i] < high[i]))
                    ease += lever * lever;
                margin += DD_EPSILON * 4 * dd_abs(weight[i] * u[i]) + DD_EPSILON * dd_abs(lever);
            }
            const real force = ease > 0 ? (excess + (excess > 0 ? margin : -margin)) / ease : 0;
            for (int i = 0; i < m; i++)
                if (!s->mode[i])
                    u[i] = dd_clip(u[i] - force * weight[i] * c->span[i] * c->span[i], low[i], high[i]);
        }
    }
    return !broken;
}

/* Brings the latest inputs within all limits, as `anchor`. A sum that an input in manual keeps beyond
 * its limit may stay as it is, so that a plan is always possible. */
static void dd_find_anchor(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p, size = dd_plan_size(c);
    const real *last = s->last, *low = s->limits, *high = low + m + p;
    for (int i = 0; i < m; i++) s->anchor[i] = s->mode[i] ? last[i] : dd_clip(last[i], low[i], high[i]);
    dd_share(c, s, s->anchor, low, high);
    for (int k = 0; k < c->sums; k++) {
        const int column = m + p + c->disturbances + k;
        const real sum = (dd_dot(c->sum_weights + k * m, s->anchor, m) - c->low[column]) / c->span[column];
        for (int j = size + k; j < dd_first_rate(c); j += c->sums) {
            s->lower[j] = dd_min(s->low[m + p + k], sum - DD_TOLERANCE);
            s->upper[j] = dd_max(s->high[m + p + k], sum + DD_TOLERANCE);
        }
    }
}

/* Each argument is one row in the plant's units. Returns 0, and changes nothing, unless every low
 * is below its high. */
static inline int dd_set_sum_limits(const dd_model *c, const dd_state *s, const real *low,
                                    const real *high)
{
    real *limits = s->limits + 3 * c->m + 2 * c->p;
    for (int k = 0; k < c->sums; k++)
        if (!(low[k] < high[k])) return 0;
    dd_adopt_fitted_limits(c, s);
    for (int k = 0; k < c->sums; k++) {
        limits[k] = dd_max(low[k], -DD_NONE);
        limits[c->sums + k] = dd_min(high[k], DD_NONE);
    }
    dd_apply_limits(c, s);
    return 1;
}
