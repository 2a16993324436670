/* For training: one closed loop on a model of the plant, and its gradient by backpropagation through
 * time. It is not exported. design/closed_loops.py sets it up, and tests/design/eager.py states the
 * same loop in PyTorch. All values are scaled.
 *
 * Each step leaves a record on a tape. The backward pass adds the gradient by each layer's sums, so
 * that the weights' gradients are a few large matrix products, which are left to BLAS. */

#include <math.h>
#include <string.h>

#include "derivative.c"

/* A loop that runs away stays finite. */
#define DD_RUNAWAY 30.0f

/* The parts of a record. Its window is two rows each of u, y and d, then y_ref and the state. */
enum {
    DD_WINDOW, DD_SUMS, DD_POINT, DD_HIDDEN, DD_GAINS, DD_PRODUCTS, DD_UNITS, DD_SLOPES, DD_FOLLOWS,
    DD_BY_SUMS, DD_BY_GATE, DD_RECORD
};
/* The layers. Each is followed by its transpose, with a bias of zero. */
enum {
    DD_FIRST, DD_ON_POINT = 2, DD_GATE = 4, DD_STEERING = 6, DD_PLANT = 8, DD_READOUT = 10,
    DD_LOOP_LAYERS = 12
};

typedef struct {
    int steps, count, width, points, order, units; /* the last two are the plant's */
    int at[DD_RECORD + 1]; /* where each part of a record starts; last, its size */
    dd_layer layer[DD_LOOP_LAYERS]; /* the plant's are those of the first member */
    const float *point_low, *point_high;
    const int *member; /* of each episode */
    /* As in design/episodes.py. Those with a time axis are [step][episode][column]. */
    const float *state, *first_u, *references, *disturbances, *noise, *shocks, *gain, *late, *load;
    float *u, *y; /* the results; for the backward pass, the cost's gradient by them */
    float *tape;  /* [episode][step][record]; with no slopes, there will be no backward pass */
    float *scratch, gradient_bound; /* four vectors as long as a record */
} dd_loop;

static inline float *dd_copy(float *to, const float *from, int count)
{
    return (float *)memcpy(to, from, sizeof(float) * (size_t)count) + count;
}

static inline dd_layer dd_of_member(const dd_loop *l, int layer, int episode)
{
    dd_layer own = l->layer[layer];
    own.weight += (size_t)l->member[episode] * own.inputs * own.outputs;
    own.bias += l->member[episode] * own.outputs;
    return own;
}

static inline void dd_dense_onto(dd_layer layer, const float *bias, const float *in, float *out)
{
    layer.bias = bias;
    dd_dense(&layer, in, out);
}

/* From a record's window to the proposal and the estimator's next state, which are left in `out`. */
static void dd_policy(const dd_loop *l, float *record, float *out)
{
    const int w = l->width;
    float *sums = record + l->at[DD_SUMS], *point = record + l->at[DD_POINT];
    float *hidden = record + l->at[DD_HIDDEN], *gains = record + l->at[DD_GAINS];
    float *products = record + l->at[DD_PRODUCTS];
    dd_dense(l->layer + DD_FIRST, record, w ? sums : out);
    if (!w) return;
    for (int i = 0; i < l->points; i++)
        point[i] = (float)dd_clip(sums[2 * w + i], l->point_low[i], l->point_high[i]);
    dd_dense_onto(l->layer[DD_ON_POINT], sums, point, hidden);
    for (int i = 0; i < w; i++) hidden[i] = hidden[i] > 0 ? hidden[i] : 0;
    dd_dense(l->layer + DD_GATE, hidden, gains);
    for (int i = 0; i < w; i++) gains[i] /= 1 + fabsf(gains[i]);
    for (int i = 0; i < w; i++) products[i] = gains[i] * sums[w + i];
    dd_dense_onto(l->layer[DD_STEERING], sums + 2 * w + l->points, products, out);
}

/* From the gradient by the proposal, which is in the record, to that by its window, in `out`. */
static void dd_policy_backward(const dd_loop *l, float *record, float *out)
{
    const int w = l->width;
    const float *sums = record + l->at[DD_SUMS], *gains = record + l->at[DD_GAINS];
    const float *hidden = record + l->at[DD_HIDDEN], *point = record + l->at[DD_POINT];
    float *by_sums = record + l->at[DD_BY_SUMS], *by_gate = record + l->at[DD_BY_GATE];
    dd_dense(l->layer + DD_STEERING + 1, by_sums + 2 * w + l->points, out);
    for (int i = 0; i < w; i++) {
        const float slope = 1 - fabsf(gains[i]);
        by_sums[w + i] = out[i] * gains[i];
        by_gate[i] = out[i] * sums[w + i] * slope * slope;
    }
    dd_dense(l->layer + DD_GATE + 1, by_gate, out);
    for (int i = 0; i < w; i++) by_sums[i] = hidden[i] > 0 ? out[i] : 0;
    dd_dense(l->layer + DD_ON_POINT + 1, by_sums, out);
    for (int i = 0; i < l->points; i++) by_sums[2 * w + i] = point[i] == sums[2 * w + i] ? out[i] : 0;
    dd_dense(l->layer + DD_FIRST + 1, by_sums, out);
}

static void dd_episode(const dd_model *c, const dd_state *s, const dd_loop *l, int e)
{
    const int m = c->m, p = c->p, nd = c->disturbances, n = l->order, room = l->at[DD_RECORD];
    const int sloped = l->at[DD_FOLLOWS] > l->at[DD_SLOPES];
    const dd_layer plant = dd_of_member(l, DD_PLANT, e), readout = dd_of_member(l, DD_READOUT, e);
    const float *first_u = l->first_u + e * m, *gain = l->gain + e * m;
    float *window = l->scratch, *x = window + room, *sums = x + room, *out = sums + room;
    float *u = window + m, *y = u + m + p, *d = y + p + nd, *state = d + nd + p;
    dd_copy(x, l->state + e * n, n);
    dd_copy(dd_copy(window, first_u, m), first_u, m);
    for (int i = 0; i < p; i++) y[i - p] = y[i] = x[i] + l->noise[e * p + i];
    for (int i = 0; i < nd; i++) d[i - nd] = d[i] = l->disturbances[e * nd + i];
    memset(dd_copy(d + nd, l->references + e * p, p), 0, sizeof(float) * (size_t)c->states);
    s->counters[DD_WARM] = 0;
    for (int t = 0; t < l->steps; t++) {
        const size_t now = (size_t)t * l->count + e, next = now + l->count;
        float *record = l->tape + ((size_t)e * l->steps + t) * room;
        float *units = record + l->at[DD_UNITS], *follows = record + l->at[DD_FOLLOWS];
        dd_copy(record, window, (int)(state - window) + c->states);
        dd_policy(l, record, out);
        dd_copy(state, out + (c->knots + 1) * m, c->states);
        dd_copy(u - m, u, m);
        dd_first_move(c, s, out, u, sloped ? record + l->at[DD_SLOPES] : 0);
        dd_copy(l->u + now * m, u, m);

        /* The gain's error acts on the change from the first input. */
        for (int i = 0; i < m; i++)
            x[n + i] = first_u[i] + l->load[e * m + i] +
                       gain[i] * (u[i] + l->late[e] * (u[i - m] - u[i]) - first_u[i]);
        dd_copy(x + n + m, d, nd);
        dd_dense(&plant, x, sums);
        /* tanh, through the much quicker exponential. */
        for (int k = 0; k < l->units; k++) units[k] = 1 - 2 / (1 + expf(2 * sums[n + k]));
        dd_dense_onto(readout, sums, units, out);
        for (int i = 0; i < n; i++) {
            follows[i] = fabsf(out[i] += l->shocks[now * n + i]) <= DD_RUNAWAY;
            x[i] = (float)dd_clip(out[i], -DD_RUNAWAY, DD_RUNAWAY);
        }
        dd_copy(l->y + now * p, x, p);
        dd_copy(y - p, y, p);
        for (int i = 0; i < p; i++) y[i] = x[i] + l->noise[next * p + i];
        dd_copy(dd_copy(d - nd, d, nd), l->disturbances + next * nd, nd);
    }
}

/* `window` and `x` hold the gradient by those of the step that follows. */
static void dd_episode_backward(const dd_model *c, const dd_loop *l, int e)
{
    const int m = c->m, p = c->p, n = l->order, room = l->at[DD_RECORD], size = (c->knots + 1) * m;
    const dd_layer plant = dd_of_member(l, DD_PLANT + 1, e), readout = dd_of_member(l, DD_READOUT + 1, e);
    float *window = l->scratch, *x = window + room, *sums = x + room, *out = sums + room;
    float *u = window + m, *y = u + m + p, *state = y + 2 * p + 2 * c->disturbances;
    memset(window, 0, sizeof(float) * 2 * (size_t)room);
    for (int t = l->steps - 1; t >= 0; t--) {
        const size_t now = (size_t)t * l->count + e;
        float *record = l->tape + ((size_t)e * l->steps + t) * room;
        const float *units = record + l->at[DD_UNITS], *follows = record + l->at[DD_FOLLOWS];
        float *proposal = record + l->at[DD_BY_SUMS] + 2 * l->width + l->points;
        for (int i = 0; i < n; i++) sums[i] = follows[i] * (x[i] + (i < p ? y[i] + l->y[now * p + i] : 0));
        dd_dense(&readout, sums, out);
        for (int k = 0; k < l->units; k++) sums[n + k] = out[k] * (1 - units[k] * units[k]);
        dd_dense(&plant, sums, x);

        for (int j = 0; j < size; j++) proposal[j] = 0;
        dd_copy(proposal + size, state, c->states);
        for (int i = 0; i < m; i++) {
            const float *slope = record + l->at[DD_SLOPES] + i * size, felt = l->gain[e * m + i] * x[n + i];
            const float whole = u[i] + l->u[now * m + i] + (1 - l->late[e]) * felt;
            const float tamed = (float)dd_clip(whole, -l->gradient_bound, l->gradient_bound);
            u[i - m] += l->late[e] * felt;
            for (int j = 0; j < size; j++) proposal[j] += tamed * slope[j];
        }
        dd_policy_backward(l, record, out);
        for (int i = 0; i < m; i++) out[m + i] += u[i - m];
        for (int i = 0; i < p; i++) out[2 * m + p + i] += y[i - p];
        dd_copy(window, out, (int)(state - window) + c->states);
    }
}
