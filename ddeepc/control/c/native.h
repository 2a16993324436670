/* The kernel in double precision, behind a table of functions named DD_ENTRY.
 *
 * With GCC on x86-64 it is compiled three times, and module.c picks the widest vectors that the
 * processor has. So one build runs everywhere. */

#ifdef _MSC_VER
#define restrict __restrict
#endif

#include "wide.h"

typedef double real;
#include "model.h"
#include "operator.c"
#include "sums.c"
#include "checks.c"
#include "preview.c"
#include "network.c"
#include "estimator.c"
#include "samples.c"
#include "legacy.c"
#include "window.c"
#include "proposal.c"
#include "projection.c"
#include "targets.c"
#include "step.c"
#include "rollout.c"

typedef struct {
    int (*step)(const dd_model *, const dd_state *, const real *const *in, const dd_coming *, real *u);
    void (*episode)(const dd_model *, const dd_state *, const dd_loop *, int episode);
} dd_entries;
extern const dd_entries dd_anywhere, dd_avx2, dd_avx512;

static int dd_step_entry(const dd_model *c, const dd_state *s, const real *const *in,
                         const dd_coming *coming, real *u)
{
    return dd_step(c, s, in[0], in[1], in[2], in[3], in[4], in[5], coming, u);
}

static void dd_episode_entry(const dd_model *c, const dd_state *s, const dd_loop *l, int episode)
{
    if (l->gradient_bound > 0) dd_episode_backward(c, l, episode);
    else dd_episode(c, s, l, episode);
}

const dd_entries DD_ENTRY = {dd_step_entry, dd_episode_entry};
