/* The networks, and the linear map of conventional DeePC. */

/* Compilers vectorise the plain loop erratically, so the vectors are spelt out. They must be
 * the machine's own width: wider ones go through memory, ten times more slowly. */
#if defined(__GNUC__) && defined(__AVX512F__)
#define DD_VECTOR 16
#elif defined(__GNUC__) && defined(__AVX__)
#define DD_VECTOR 8
#elif defined(__GNUC__) && (defined(__SSE2__) || defined(__aarch64__))
#define DD_VECTOR 4
#else
#define DD_VECTOR 1
#endif

#if DD_VECTOR > 1
#define DD_UNROLLED _Pragma("GCC unroll 20")
#define DD_INLINE static inline __attribute__((always_inline))
typedef float dd_vector __attribute__((vector_size(4 * DD_VECTOR), aligned(4), may_alias));
#else
#define DD_UNROLLED
#define DD_INLINE static inline
typedef float dd_vector;
#endif

/* As many blocks of DD_LANES sums as fit in the registers. */
#define DD_BLOCKS (DD_VECTOR == 16 ? 10 : 5)

/* Sums `count` rows, times their values: those at the offsets in `index`, or else the first.
 * `blocks` is a constant wherever this is inlined, so the sums stay in registers. */
DD_INLINE void dd_columns(const dd_layer *layer, int first, int blocks, int count,
                          const int *index, const float *values, float *out)
{
    const int width = blocks * (DD_LANES / DD_VECTOR), stride = layer->outputs;
    const float *weight = layer->weight + first;
    const dd_vector *bias = (const dd_vector *)(layer->bias + first);
    dd_vector sum[DD_BLOCKS * (DD_LANES / DD_VECTOR)];
    int i = 0;
    DD_UNROLLED for (int j = 0; j < width; j++) sum[j] = bias[j];
    if (!index && width <= 4) {
        /* So few sums would each wait for their last addition. A second set fills the wait. */
        dd_vector odd[4] = {0};
        for (; i + 1 < count; i += 2) {
            const dd_vector *row = (const dd_vector *)(weight + i * stride);
            const dd_vector *next = (const dd_vector *)(weight + (i + 1) * stride);
            DD_UNROLLED for (int j = 0; j < width; j++) {
                sum[j] += values[i] * row[j];
                odd[j] += values[i + 1] * next[j];
            }
        }
        DD_UNROLLED for (int j = 0; j < width; j++) sum[j] += odd[j];
    }
    for (; i < count; i++) {
        const dd_vector *row = (const dd_vector *)(weight + (index ? index[i] : i * stride));
        const float value = values[i];
        DD_UNROLLED for (int j = 0; j < width; j++) sum[j] += value * row[j];
    }
    DD_UNROLLED for (int j = 0; j < width; j++) ((dd_vector *)(out + first))[j] = sum[j];
}

DD_INLINE void dd_rows(const dd_layer *layer, int count, const int *index, const float *values,
                       float *out)
{
    for (int first = 0; first < layer->outputs;) {
        const int left = (layer->outputs - first) / DD_LANES;
        const int blocks = left >= DD_BLOCKS ? DD_BLOCKS : left >= 4 ? 4 : left >= 2 ? 2 : 1;
        if (blocks == DD_BLOCKS) dd_columns(layer, first, DD_BLOCKS, count, index, values, out);
        else if (blocks == 4) dd_columns(layer, first, 4, count, index, values, out);
        else if (blocks == 2) dd_columns(layer, first, 2, count, index, values, out);
        else dd_columns(layer, first, 1, count, index, values, out);
        first += blocks * DD_LANES;
    }
}

static void dd_dense(const dd_layer *layer, const float *in, float *out)
{
    dd_rows(layer, layer->inputs, 0, in, out);
}

/* A layer after a ReLU. Reading weights is what takes the time, and this skips about half. */
static void dd_rectified(const dd_layer *layer, const dd_state *s, const float *in, float *out)
{
    int *restrict index = s->index;
    float *restrict kept = s->values;
    const int inputs = layer->inputs, stride = layer->outputs;
    int count = 0;
    DD_UNROLLED for (int i = 0; i < inputs; i++) {
        const float value = in[i];
        index[count] = i * stride;
        kept[count] = value;
        count += value > 0;
    }
    dd_rows(layer, count, index, kept, out);
}

static void dd_linear(const dd_model *c, const dd_state *s)
{
    const int size = dd_plan_size(c);
    real *restrict plan = s->proposal;
    for (int j = 0; j < size; j++) plan[j] = 0;
    for (int i = 0; i < c->features; i++) {
        const real *restrict row = c->linear + i * size;
        const real value = s->x[i];
        for (int j = 0; j < size; j++) plan[j] += value * row[j];
    }
}

/* The paper's network, with [U_f; Y_f] folded into the last of its `layers`. */
static void dd_perceptron(const dd_model *c, const dd_state *s, int layers)
{
    const int size = dd_plan_size(c);
    float *in = s->b, *out = s->a;
    dd_dense(&c->layer[0], s->a, in);
    for (int i = 1; i < layers; i++) {
        float *done = out;
        dd_rectified(&c->layer[i], s, in, out);
        out = in;
        in = done;
    }
    for (int j = 0; j < size; j++) s->proposal[j] = (real)in[j];
}

/* Gains that depend on the situation, times features that vanish at rest on target. They take the
 * place of the features that follow those. */
DD_INLINE void dd_gates(const dd_model *c, const dd_state *s)
{
    const int width = c->layer[1].inputs;
    float *x = s->a, *tail = x + c->increments, *b = s->b, *gate = s->c;
    dd_dense(&c->layer[0], x, b);
    dd_rectified(&c->layer[1], s, b, gate);
    dd_dense(&c->layer[2], x, b);
    for (int j = 0; j < width; j++) {
        const float negated = -gate[j];
        tail[j] = b[j] * gate[j] / (1 + (gate[j] > negated ? gate[j] : negated));
    }
}
