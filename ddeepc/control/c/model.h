/* What a controller is made of. The Python extension and the exported C compile the same
 * kernel: `real` is double in the first and float in the second. Networks are always float. */

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Bad measurements are found by IEEE comparisons. Compile without -ffast-math."
#endif

#define DD_SINGLE (sizeof(real) == sizeof(float))
#define DD_EPSILON ((real)(DD_SINGLE ? 1.2e-7 : 2.3e-16))
/* A scaled value may pass its limit by this much. */
#define DD_TOLERANCE ((real)(DD_SINGLE ? 2e-6 : 1e-9))
/* An output limit that yields by less than this, scaled, counts as met. */
#define DD_SLIGHT ((real)1e-3)
/* Layer outputs are padded to a multiple of this, the widest vector. */
#define DD_LANES 16
#define DD_MAX_LAYERS 8

enum { DD_LINEAR, DD_PERCEPTRON, DD_GATED };

enum {
    DD_PROJECTED = 1,
    DD_SOFTENED = 2,
    DD_HELD = 4,
    DD_OUTSIDE_DATA = 8,
    DD_UNFINISHED = 16,
    DD_SATURATED = 32,
    DD_APPLIED_MISSING = 64
};

typedef struct {
    int inputs, outputs;
    const float *weight; /* [inputs][outputs] */
    const float *bias;
} dd_layer;

/* A plan is `horizon` rows of u, then of y, then, with rate limits, of the changes of u. */
typedef struct {
    int kind, constrained, needs_u_ref;
    int m, p, t_ini, horizon;
    int features, increments; /* a gated network's first `increments` features vanish at rest */
    int rows;                 /* values in a plan */
    int max_active, max_iterations;
    int layers;
    dd_layer layer[DD_MAX_LAYERS];
    const int *plus, *minus; /* feature i is window[plus[i]] - window[minus[i]] */
    const real *feature_low, *feature_high;
    const real *linear;                              /* DD_LINEAR: [features][plan] */
    const real *gram, *lower, *upper, *price, *compliance; /* the projection, in scaled units */
    const real *low, *span;                          /* scaling of u, then of y */
    const real *u_low, *u_high, *rate;               /* in the plant's units */
    const real *near_low, *near_high;                /* scaled y beyond is outside the data */
} dd_model;

enum { DD_STATUS, DD_STARTED, DD_STEPPED, DD_MISSED, DD_ACTIVE, DD_WARM };

typedef struct {
    real *window; /* scaled: t_ini rows of u, t_ini + 1 of y, y_ref, u_ref, and a zero */
    real *last;   /* the latest input, in the plant's units */
    real *x, *proposal, *plan;
    real *multiplier, *factor, *pivot, *direction;
    float *a, *b, *c, *values;
    int *index, *active, *side, *counters;
} dd_state;

static inline real dd_clip(real value, real low, real high)
{
    value = value < low ? low : value;
    return value > high ? high : value;
}

static inline real dd_abs(real value) { return value < 0 ? -value : value; }
