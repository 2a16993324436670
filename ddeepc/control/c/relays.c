/* Inputs with two values, as in relays.py. Only the export uses this. */

typedef struct {
    int input;
    real least[2], value[2]; /* when off, and when on */
} dd_relay;

/* `debts` has a ring of `rows` for each relay, whose latest entry is at `*now`. */
static void dd_without_ripple(const real *ripples, const real *debts, const int *now, int rows,
                              int count, int p, const real *y, real *smooth)
{
    for (int j = 0; j < p; j++) smooth[j] = y[j];
    for (int k = 0; k < rows; k++)
        for (int r = 0; r < count; r++)
            for (int j = 0; j < p; j++)
                smooth[j] -= debts[(*now + k) % rows * count + r] * ripples[(k * count + r) * p + j];
}

/* Returns the relay's value for the next period, and brings its state, age and debt up to date. */
static real dd_switch(const dd_relay *relay, real duty, int *on, int *age, real *debt)
{
    const real share = dd_clip((duty - relay->value[0]) / (relay->value[1] - relay->value[0]), 0, 1);
    const real by_on = relay->least[1] * (1 - share), by_off = relay->least[0] * share;
    const real state = (real)*on, owed = (*debt + (share - state) / 2) * (1 - 2 * state);
    const int due = share != state && (2 * owed >= (by_on > by_off ? by_on : by_off) || share == 1 - state);
    if (due && (real)*age >= relay->least[*on]) *on = !*on, *age = 0;
    *age += (real)*age < relay->least[*on];
    *debt += share - (real)*on;
    return relay->value[*on];
}
