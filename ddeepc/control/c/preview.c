/* Set-points and disturbances that are known ahead. The plan is linear in them, so each change
 * adds its own row of a table. A value that is not valid is taken to be as the one before. */

/* Keeps the changes of the disturbances after now. `d` has `rows` rows. */
static void dd_take_coming(const dd_model *c, const dd_state *s, const real *d, int rows)
{
    const int m = c->m, p = c->p, nd = c->disturbances, n = c->t_ini;
    for (int i = 0; i < nd; i++) {
        real value = s->window[(n + 1) * (m + p) + p + 1 + n * nd + i];
        for (int row = 1; row < c->forecast_rows; row++) {
            const real before = value;
            if (d && row < rows && dd_valid(s->rules + DD_RULE_SIZE * (p + i), d[row * nd + i]))
                dd_take(c, m + p + i, 1, d + row * nd + i, &value);
            s->coming_d[row * nd + i] = value - before;
        }
    }
}

static inline void dd_add_step(const dd_model *c, const dd_coming *coming, int row, int column,
                               real change, float *plan)
{
    const int size = dd_plan_size(c);
    const float *effect = coming->table + (row * (c->p + c->disturbances) + column) * size;
    for (int j = 0; dd_abs(change) > 0 && j < size; j++) plan[j] += (float)change * effect[j];
}

/* Adds to the changes in `plan` what the rows ahead call for. */
static void dd_preview(const dd_model *c, const dd_state *s, const real *y_ref,
                       const dd_coming *coming, float *plan)
{
    const int m = c->m, p = c->p, nd = c->disturbances;
    const int rows = coming->y_ref_rows < c->forecast_rows ? coming->y_ref_rows : c->forecast_rows;
    for (int i = 0; i < p; i++) {
        real value = 0, before = 0;
        /* An unstable plant's gradual approach overrules them. */
        if (!c->tracked[i] || s->mode[m + i] || c->approach[0] > 0) continue;
        for (int row = 0; row < rows; row++, before = value) {
            dd_take_set_point(c, s, i, y_ref + row * p + i, &value);
            if (c->constrained) value = dd_clip(value, s->low[m + i], s->high[m + i]);
            if (row > c->skipped[i]) dd_add_step(c, coming, row, i, value - before, plan);
        }
    }
    for (int row = 1; s->counters[DD_PREVIEWED] && row < c->forecast_rows; row++)
        for (int i = 0; i < nd; i++)
            dd_add_step(c, coming, row, p + i, s->coming_d[row * nd + i], plan);
}
