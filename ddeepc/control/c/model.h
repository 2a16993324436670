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
/* Scaled. The edge of the logged range counts as at least this far off, so that it can be passed. */
#define DD_NEAR_EDGE ((real)0.1)
/* Layer outputs are padded to a multiple of this, the widest vector. */
#define DD_LANES 16
#define DD_MAX_LAYERS 8

enum { DD_LINEAR, DD_PERCEPTRON, DD_GATED, DD_PREDICTIVE };

enum {
    DD_PROJECTED = 1,
    DD_SOFTENED = 2,
    DD_HELD = 4,
    DD_OUTSIDE_DATA = 8,
    DD_UNFINISHED = 16,
    DD_SATURATED = 32,
    DD_APPLIED_MISSING = 64,
    DD_DISTURBANCE_MISSING = 128
};

typedef struct {
    int inputs, outputs;
    const float *weight; /* [inputs][outputs] */
    const float *bias;
} dd_layer;

/* A plan is `knots` rows of u, `checks` rows of y and, with rate limits, the changes of u from knot
 * to knot. Only DD_PREDICTIVE leaves out any rows of its horizon. */
typedef struct {
    int kind, constrained, needs_u_ref;
    int m, p, disturbances, t_ini, knots, checks;
    int features, increments; /* a gated network's first `increments` features vanish at rest */
    int rows;                 /* values in a plan */
    int max_active, max_iterations;
    int layers;
    dd_layer layer[DD_MAX_LAYERS];
    const int *plus, *minus; /* feature i is window[plus[i]] - window[minus[i]] */
    const real *feature_low, *feature_high;
    const real *linear;                              /* DD_LINEAR: [features][plan] */
    const real *gram, *lower, *upper, *price, *compliance; /* the projection, in scaled units */
    const real *low, *span;                          /* scaling of u, y and d */
    const real *u_low, *u_high, *rate;               /* in the plant's units */
    const real *near_low, *near_high;                /* scaled y beyond is outside the data */
    const real *rest, *trusted_low, *trusted_high;   /* DD_PREDICTIVE: scaled inputs */
    const real *approach; /* DD_PREDICTIVE: a share, or 0; then the logged outputs' lows and highs */
} dd_model;

enum { DD_STATUS, DD_STARTED, DD_STEPPED, DD_MISSED, DD_ACTIVE, DD_WARM };

typedef struct {
    real *window; /* scaled: t_ini rows of u, t_ini + 1 of y, y_ref, u_ref, 0, t_ini + 1 of d */
    real *last;   /* the latest input, in the plant's units */
    real *x, *proposal, *plan;
    real *lower, *upper; /* the limits on the plan at this step */
    real *multiplier, *factor, *pivot, *direction;
    float *a, *b, *c, *values;
    int *index, *active, *side, *counters;
} dd_state;

static inline int dd_plan_size(const dd_model *c) { return c->knots * c->m + c->checks * c->p; }

static inline real dd_clip(real value, real low, real high)
{
    value = value < low ? low : value;
    return value > high ? high : value;
}

static inline real dd_min(real a, real b) { return a < b ? a : b; }
static inline real dd_max(real a, real b) { return a > b ? a : b; }
static inline real dd_abs(real value) { return value < 0 ? -value : value; }
