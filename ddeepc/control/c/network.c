/* From the window to a proposed plan. */

/* `width` is a constant wherever this is inlined, so the sums stay in vector registers. */
static inline void dd_columns(const dd_layer *layer, int first, int width, int count,
                              const int *restrict index, const float *restrict values,
                              float *restrict out)
{
    float sum[5 * DD_LANES];
    for (int j = 0; j < width; j++) sum[j] = layer->bias[first + j];
    for (int i = 0; i < count; i++) {
        const float *restrict row = layer->weight + first + index[i];
        const float value = values[i];
        for (int j = 0; j < width; j++) sum[j] += value * row[j];
    }
    for (int j = 0; j < width; j++) out[first + j] = sum[j];
}

/* With `rectify`, ReLU is applied to `in` by skipping the rows that it zeroes, about half. */
static void dd_dense(const dd_layer *layer, const dd_state *s, const float *restrict in,
                     int rectify, float *restrict out)
{
    int *restrict index = s->index;
    const int inputs = layer->inputs, outputs = layer->outputs;
    const float *values = in;
    int count = 0;
    if (rectify) {
        float *restrict kept = s->values;
        for (int i = 0; i < inputs; i++) {
            index[count] = i * outputs;
            kept[count] = in[i];
            count += in[i] > 0;
        }
        values = kept;
    } else {
        for (; count < inputs; count++) index[count] = count * outputs;
    }
    for (int first = 0; first < outputs;) {
        const int left = (outputs - first) / DD_LANES;
        const int blocks = left <= 5 ? left : left == 6 ? 3 : left <= 8 ? 4 : 5;
        switch (blocks) {
        case 1: dd_columns(layer, first, 1 * DD_LANES, count, index, values, out); break;
        case 2: dd_columns(layer, first, 2 * DD_LANES, count, index, values, out); break;
        case 3: dd_columns(layer, first, 3 * DD_LANES, count, index, values, out); break;
        case 4: dd_columns(layer, first, 4 * DD_LANES, count, index, values, out); break;
        default: dd_columns(layer, first, 5 * DD_LANES, count, index, values, out); break;
        }
        first += blocks * DD_LANES;
    }
}

/* The latest scaled input, brought within its limits: rate limits count from here. */
static inline real dd_anchor(const dd_model *c, const dd_state *s, int i)
{
    return dd_clip(s->window[(c->t_ini - 1) * c->m + i], c->lower[i], c->upper[i]);
}

static void dd_linear(const dd_model *c, const dd_state *s)
{
    const int size = c->horizon * (c->m + c->p);
    real *restrict plan = s->proposal;
    for (int j = 0; j < size; j++) plan[j] = 0;
    for (int i = 0; i < c->features; i++) {
        const real *restrict row = c->linear + i * size;
        const real value = s->x[i];
        for (int j = 0; j < size; j++) plan[j] += value * row[j];
    }
}

/* The paper's network, with [U_f; Y_f] folded into its last layer. */
static void dd_perceptron(const dd_model *c, const dd_state *s)
{
    const int size = c->horizon * (c->m + c->p);
    float *in = s->a, *out = s->b;
    for (int i = 0; i < c->layers; i++) {
        float *done = out;
        dd_dense(&c->layer[i], s, in, i > 0, out);
        out = in;
        in = done;
    }
    for (int j = 0; j < size; j++) s->proposal[j] = (real)in[j];
}

/* Gains that depend on the situation, times features that vanish at rest on target. */
static void dd_gated(const dd_model *c, const dd_state *s)
{
    const int m = c->m, p = c->p, moves = c->horizon * m, size = c->horizon * (m + p);
    const int width = c->layer[1].inputs;
    const real *latest_u = s->window + (c->t_ini - 1) * m;
    const real *latest_y = s->window + c->t_ini * (m + p);
    float *x = s->a, *tail = x + c->increments, *b = s->b, *gate = s->c;
    real *restrict plan = s->proposal;

    dd_dense(&c->layer[0], s, x, 0, b);
    dd_dense(&c->layer[1], s, b, 1, gate);
    dd_dense(&c->layer[2], s, x, 0, b);
    for (int j = 0; j < width; j++) {
        const float negated = -gate[j];
        tail[j] = b[j] * gate[j] / (1 + (gate[j] > negated ? gate[j] : negated));
    }
    dd_dense(&c->layer[3], s, x, 0, b);

    /* The network was trained with its inputs saturating, so that is part of it. */
    for (int i = 0; i < m; i++) {
        real before = dd_anchor(c, s, i);
        for (int j = i; j < moves; j += m) {
            real u = latest_u[i] + (real)b[j];
            if (c->constrained) {
                if (c->rows > size)
                    u = dd_clip(u, before + c->lower[size + j], before + c->upper[size + j]);
                before = u = dd_clip(u, c->lower[j], c->upper[j]);
            }
            plan[j] = u;
            tail[j] = (float)(u - latest_u[i]);
        }
    }
    dd_dense(&c->layer[4], s, x, 0, b);
    for (int j = 0; j < c->horizon * p; j += p)
        for (int i = 0; i < p; i++) plan[moves + j + i] = latest_y[i] + (real)b[j + i];
}

static void dd_propose(const dd_model *c, const dd_state *s)
{
    const int m = c->m, size = c->horizon * (m + c->p), features = c->features;
    const real *restrict window = s->window;
    real *restrict x = s->x, *plan = s->proposal;
    float *restrict a = s->a;
    for (int i = 0; i < features; i++) x[i] = window[c->plus[i]] - window[c->minus[i]];
    for (int i = 0; i < features; i++) {
        x[i] = dd_clip(x[i], c->feature_low[i], c->feature_high[i]);
        a[i] = (float)x[i];
    }
    if (c->kind == DD_LINEAR) dd_linear(c, s);
    else if (c->kind == DD_PERCEPTRON) dd_perceptron(c, s);
    else dd_gated(c, s);
    for (int j = 0; j < c->rows - size; j++)
        plan[size + j] = plan[j] - (j < m ? dd_anchor(c, s, j) : plan[j - m]);
}
