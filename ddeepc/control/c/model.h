/* What a controller is made of. The Python extension and the exported C compile the same
 * kernel: `real` is double in the first and float in the second. Networks are always float. */

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Bad measurements are found by IEEE comparisons. Compile without -ffast-math."
#endif

/* An export sets these to constants, which drops the code of the other kinds. */
#ifndef DD_PREDICTS
#define DD_PREDICTS 1
#define DD_ESTIMATES (c->states > 0)
#endif

#define DD_SINGLE (sizeof(real) == sizeof(float))
#define DD_EPSILON ((real)(DD_SINGLE ? 1.2e-7 : 2.3e-16))
/* A scaled value may pass its limit by this much. */
#define DD_TOLERANCE ((real)(DD_SINGLE ? 2e-6 : 1e-9))
/* An output limit that yields by less than this, scaled, counts as met. */
#define DD_SLIGHT ((real)1e-3)
/* Scaled. The edge of the logged range counts as at least this far off, so that it can be passed. */
#define DD_NEAR_EDGE ((real)0.1)
/* Scaled. A set-point or an input target that is missed by less than this counts as met. */
#define DD_UNMET ((real)5e-3)
/* Scaled. A plan that goes this far along an untried combination of inputs is reported. */
#define DD_VENTURE ((real)0.02)
/* Stands for no limit. */
#define DD_NONE ((real)1e30)
/* Layer outputs are padded to a multiple of this, the widest vector. */
#define DD_LANES 16
#define DD_MAX_LAYERS 8

enum { DD_LINEAR, DD_PERCEPTRON, DD_GATED, DD_PREDICTIVE, DD_INCREMENTAL };

enum {
    DD_PROJECTED = 1,
    DD_SOFTENED = 2,
    DD_HELD = 4,
    DD_OUTSIDE_DATA = 8,
    DD_UNFINISHED = 16,
    DD_SATURATED = 32,
    DD_APPLIED_MISSING = 64,
    DD_DISTURBANCE_MISSING = 128,
    DD_SET_POINT_UNMET = 256,
    DD_TARGET_UNMET = 512,
    DD_IMPLAUSIBLE = 1024,
    DD_UNMEASURED = 2048,
    DD_CAUTIOUS = 4096,
    DD_OVERDUE = 8192
};

/* Who has an input or an output. One that is leaving or returning changes over at the next step. */
enum { DD_AUTOMATIC, DD_MANUAL, DD_LEAVING, DD_OUT_OF_SERVICE, DD_RETURNING };

typedef struct {
    int inputs, outputs;
    const float *weight; /* [inputs][outputs] */
    const float *bias;
} dd_layer;

/* A plan is `knots` rows of u, `checks` rows of y, `knots` rows of the limited sums and, with rate
 * limits, the changes of u from knot to knot. Only DD_PREDICTIVE leaves out rows of its horizon. */
typedef struct {
    int kind, constrained, needs_u_ref;
    int m, p, disturbances, t_ini, horizon, knots, checks; /* t_ini: the window's rows */
    int states, filter_width; /* of the estimator; its state is the first of the features */
    int memory;               /* rows that a reset makes use of */
    int features, increments; /* a gated network's first `increments` features vanish at rest */
    int rows;                 /* values in a plan */
    int max_active, max_iterations;
    int forecast_rows;        /* DD_PREDICTIVE: how far it looks ahead */
    int aims;                 /* whether targets.c runs at every step: 1 to report, 2 to steer */
    int cautions;             /* rows of `untried` */
    int sums, ranks;          /* how many sums are limited, and how many ranks the limits have */
    int rare, history;        /* whether an output is rare, and the rows that samples.c can keep */
    int layers;
    dd_layer layer[DD_MAX_LAYERS];
    const int *plus, *minus; /* each further one is window[plus[i]] - window[minus[i]] */
    const float *filter;     /* a layer's weight, then its bias */
    const real *at_once, *innovations, *gate, *quiet; /* see estimator.c */
    const real *feature_low, *feature_high;
    const real *linear;                              /* DD_LINEAR: [features][plan] */
    const real *gram, *price, *compliance;           /* the projection, in scaled units */
    const int *row_of;                               /* each knot's row, then each check's */
    const int *skipped;                              /* rows that each output's limits leave alone */
    const real *low, *span;                          /* scaling of u, y, d and the sums */
    const real *limits;                              /* as fitted; laid out as the state's */
    const real *rules;                               /* the defaults of checks.c */
    const real *near_low, *near_high;                /* y beyond is outside the data; unscaled */
    const real *rest, *trusted_low, *trusted_high;   /* DD_PREDICTIVE: scaled inputs */
    const real *approach; /* DD_PREDICTIVE: a share, or 0; then the logged outputs' lows and highs */
    const real *untried;  /* [cautions][inputs]: combinations whose moves weigh more */
    const int *tracked;   /* whether each output has a set-point */
    const real *targets;  /* scaled inputs; DD_NONE for none */
    const real *settled;  /* [outputs][past increments, then inputs]: the steady state */
    const real *balance;  /* of each output: the share of a change that `settled` shows */
    const real *doubt;    /* [outputs][inputs][inputs]: the covariance of its gains */
    const real *prices;   /* as fitted: of each input, then each output */
    const int *rank;      /* of each output's limits; those of rank 0 give way last */
    const int *floats;    /* whether each output is a level with only a range */
    const real *sum_weights, *sum_rows; /* [sums][inputs]: in the plant's units, and scaled */
    const real *intervals, *period;     /* the usual rows between each output's samples; one value */
    const real *pole;     /* format 2: how each output's slope decays after the last row */
    const real *aim_gram, *aim_price, *aim_compliance; /* the two kinds of QP in targets.c */
} dd_model;

/* What is known of the rows after this one. Row 0 is now, and the last row holds. */
typedef struct {
    int y_ref_rows, d_rows;
    const float *table; /* [row][outputs, then disturbances][plan]: the effect of a step there */
} dd_coming;

/* A reset clears those before DD_HAS_LIMITS. */
enum {
    DD_STATUS, DD_STARTED, DD_STEPPED, DD_MISSED, DD_ACTIVE, DD_WARM, DD_STEERED, DD_PREVIEWED,
    DD_UNPROVEN, DD_UNSTEADY, DD_GAP, DD_GUESSED, DD_AIM_WARM, DD_CONFLICT,
    DD_AGED, DD_HAS_PAST, DD_KEPT, DD_OLDEST,
    DD_HAS_LIMITS, DD_HAS_CHECKS, DD_HAS_PRICES, DD_PRICED, DD_NOT_AUTOMATIC, DD_UPDATES
};

typedef struct {
    real *window; /* scaled: t_ini rows of u, t_ini + 1 of y, y_ref, u_ref, 0, t_ini + 1 of d */
    real *last;   /* the latest input, in the plant's units */
    /* For checks.c, in the plant's units: a row for each output, then each disturbance. */
    real *rules, *check_memory, *believed;
    real *fallback; /* the inputs before the last jump of an output */
    real *x, *proposal, *plan;
    real *lower, *upper; /* the limits on the plan at this step */
    /* In the plant's units: lows of u and y, their highs, the rates, the sums' lows and highs. */
    real *limits;
    real *low, *high;    /* of u, y and the sums, scaled */
    real *anchor;        /* for sums.c: the latest input within all limits, then room for two rows */
    real *slope;         /* the cost's unit gradient by the inputs, then the outputs' share of it */
    real *shortfall;     /* for each output: by how much its set-point gives way, and that set-point */
    real *samples, *kept, *earlier_window; /* for samples.c */
    float *earlier_filter;
    int *earlier_counters;
    real *goal;          /* the scaled inputs at which the plant should come to rest */
    real *aim;           /* room for targets.c */
    real *aim_factor;
    real *estimate;      /* [forecast_rows][outputs]: of those out of service, from now on */
    real *coming_d;      /* [forecast_rows][disturbances]: their scaled changes at each row */
    real *multiplier, *factor, *pivot, *direction, *pending;
    float *state, *covariance, *pace; /* the estimator's */
    float *a, *b, *c, *values;
    int *index, *active, *side, *counters, *aim_index;
    int *mode;     /* of each input, then each output */
    int *gave_way; /* likewise, the status bits that concern it */
    /* [past increments, inputs, disturbances][forecast_rows][outputs]; needed only for an output
     * that is out of service, so that a linker can drop it from a program that has none. */
    const float *forecast;
} dd_state;

static inline int dd_plan_size(const dd_model *c) { return c->knots * c->m + c->checks * c->p; }

static inline int dd_first_rate(const dd_model *c) { return dd_plan_size(c) + c->knots * c->sums; }

/* How many features describe the past. */
static inline int dd_past(const dd_model *c) { return c->increments - c->p - c->m; }

static inline real dd_clip(real value, real low, real high)
{
    value = value < low ? low : value;
    return value > high ? high : value;
}

static inline real dd_min(real a, real b) { return a < b ? a : b; }
static inline real dd_max(real a, real b) { return a > b ? a : b; }
static inline real dd_abs(real value) { return dd_max(-value, value); }

/* Several sums run side by side, since one would wait for each addition. */
static inline real dd_dot(const real *a, const real *b, int count)
{
    const int whole = count & ~3;
    real sum[4] = {0}, rest = 0;
    for (int j = 0; j < whole; j += 4)
        for (int k = 0; k < 4; k++) sum[k] += a[j + k] * b[j + k];
    for (int k = 0; k < (count & 3); k++) rest += a[whole + k] * b[whole + k];
    return (sum[0] + sum[1]) + (sum[2] + sum[3]) + rest;
}

/* False for NaN, for infinity, and for values too far from the data to be real. */
static inline int dd_sane(real scaled) { return dd_abs(scaled) < (real)1e6; }

/* True if `count` values, of the columns from `first` on, are all sane. */
static inline int dd_usable(const dd_model *c, int first, int count, const real *values)
{
    const real *low = c->low + first, *span = c->span + first;
    for (int i = 0; i < count; i++)
        if (!(dd_abs(values[i] - low[i]) < (real)1e6 * span[i])) return 0;
    return 1;
}

static inline real dd_unusable(const dd_model *c, int column)
{
    return c->low[column] + (real)2e6 * c->span[column];
}

/* Scales such values, if all are sane. */
static inline int dd_take(const dd_model *c, int first, int count, const real *values, real *to)
{
    if (!dd_usable(c, first, count, values)) return 0;
    for (int i = 0; i < count; i++) to[i] = (values[i] - c->low[first + i]) / c->span[first + i];
    return 1;
}
