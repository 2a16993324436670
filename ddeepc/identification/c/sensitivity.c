/* The simulation of state_space.py and its forward sensitivities, which take most of an
 * identification's time. They are in C because each row needs the one before it, and so that two
 * threads can share the stretches.
 *
 * D[t] = dx[t]/d(start, weights) obeys the linearised model: D[t+1] = A[t] D[t] + df/d(weights). */

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <Python.h>
#include <math.h>
#include <numpy/arrayobject.h>

#ifdef _MSC_VER
#define restrict __restrict
#endif
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDEST_VECTORS __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define WIDEST_VECTORS
#endif

/* A simulation that runs away stays finite, and so do its derivatives. */
#define STATE_BOUND 1e3
#define SLOPE_BOUND 1e5

enum { OUTER, INNER, U, Y, WEIGHT, STATES, JACOBIAN, ARRAYS };

typedef struct {
    npy_intp rows, known, n, m, p, units, fitted, width;
    double *array[ARRAYS], *scratch;
} stretch;

static inline double bounded(double value, double bound)
{
    value = value < -bound ? -bound : value;
    return value > bound ? bound : value;
}

/* From the derivatives `now` of a state, whose `features` are given, to those of the next. */
WIDEST_VECTORS static void propagate(const stretch *s, const double *features, int corrected,
                                     const double *now, double *next, double *a)
{
    const npy_intp n = s->n, units = s->units, z = n + s->m + 1, width = s->width;
    const double *outer = s->array[OUTER], *inner = s->array[INNER];
    for (npy_intp i = 0; i < n; i++) {
        double *restrict row = next + i * width;
        npy_intp k = 0;
        for (npy_intp j = 0; j < width; j++) row[j] = 0;
        for (npy_intp j = 0; j < s->fitted; j++) row[n + j * n + i] = features[j];
        for (npy_intp j = 0; j < n; j++)
            a[j] = outer[j * n + i] - (corrected && j < s->p ? outer[(z + units + j) * n + i] : 0);
        for (npy_intp h = 0; h < units; h++) {
            const double slope = outer[(z + h) * n + i] * (1 - features[z + h] * features[z + h]);
            for (npy_intp j = 0; j < n; j++) a[j] += slope * inner[j * units + h];
            for (npy_intp j = 0; s->fitted && j < z; j++)
                row[n + s->fitted * n + j * units + h] = slope * features[j];
        }
        for (; k + 3 <= n; k += 3) { /* three at a time, for fewer passes over the row */
            const double *x = now + k * width, *y = x + width, *w = y + width;
            for (npy_intp j = 0; j < width; j++)
                row[j] += a[k] * x[j] + a[k + 1] * y[j] + a[k + 2] * w[j];
        }
        for (; k < n; k++)
            for (npy_intp j = 0; j < width; j++) row[j] += a[k] * now[k * width + j];
        for (npy_intp j = 0; j < width; j++) row[j] = bounded(row[j], SLOPE_BOUND);
    }
}

WIDEST_VECTORS static void one_stretch(const stretch *s)
{
    const npy_intp n = s->n, m = s->m, p = s->p, units = s->units, z = n + m + 1, width = s->width;
    const double *outer = s->array[OUTER], *inner = s->array[INNER];
    double *features = s->scratch, *a = features + z + units + p, *now = a + n, *next = now + n * width;
    for (npy_intp j = 0; j < n * width; j++) now[j] = j / width == j % width;
    for (npy_intp t = 0; t < s->rows; t++) {
        double *x = s->array[STATES] + t * n, *after = x + n, *done = now;
        for (npy_intp j = 0; width && j < p; j++) {
            const double weight = s->array[WEIGHT][t * p + j];
            double *restrict to = s->array[JACOBIAN] + (t * p + j) * width;
            for (npy_intp k = 0; k < width; k++) to[k] = weight * now[j * width + k];
        }
        if (t + 1 == s->rows) break;
        for (npy_intp j = 0; j < z; j++) features[j] = j < n ? x[j] : j < n + m ? s->array[U][t * m + j - n] : 1;
        for (npy_intp h = 0; h < units; h++) {
            double sum = 0;
            for (npy_intp j = 0; j < z; j++) sum += features[j] * inner[j * units + h];
            features[z + h] = 1 - 2 / (1 + exp(2 * bounded(sum, 30))); /* tanh, but quicker */
        }
        for (npy_intp j = 0; j < p; j++)
            features[z + units + j] = t < s->known ? s->array[Y][t * p + j] - x[j] : 0;
        for (npy_intp i = 0; i < n; i++) after[i] = 0;
        for (npy_intp j = 0; j < z + units + p; j++)
            for (npy_intp i = 0; i < n; i++) after[i] += features[j] * outer[j * n + i];
        for (npy_intp i = 0; i < n; i++) after[i] = bounded(after[i], STATE_BOUND);
        if (width) propagate(s, features, t < s->known, now, next, a);
        now = next;
        next = done;
    }
}

static PyObject *fill(PyObject *module, PyObject *args)
{
    PyArrayObject *given[ARRAYS];
    npy_intp count, z, each[ARRAYS];
    stretch s;
    (void)module;
    if (!PyArg_ParseTuple(args, "(nnnnnnnnn)OOOOOOO", &count, &s.rows, &s.known, &s.n, &s.m, &s.p,
                          &s.units, &s.fitted, &s.width, given, given + 1, given + 2, given + 3,
                          given + 4, given + 5, given + 6))
        return NULL;
    z = s.n + s.m + 1;
    if (s.known > s.rows || s.p > s.n || s.fitted > z + s.units + s.p ||
        (s.width && s.width != s.n + (s.fitted ? s.fitted * s.n + z * s.units : 0)))
        return PyErr_Format(PyExc_ValueError, "the sizes do not agree");
    each[OUTER] = (z + s.units + s.p) * s.n, each[INNER] = z * s.units;
    each[U] = s.rows * s.m, each[Y] = s.known * s.p, each[STATES] = s.rows * s.n;
    each[WEIGHT] = s.width ? s.rows * s.p : 0, each[JACOBIAN] = s.rows * s.p * s.width;
    for (int i = 0; i < ARRAYS; i++) {
        if (!PyArray_Check((PyObject *)given[i]) || PyArray_TYPE(given[i]) != NPY_DOUBLE ||
            !PyArray_ISCARRAY_RO(given[i]) || PyArray_SIZE(given[i]) != each[i] * (i < U ? 1 : count))
            return PyErr_Format(PyExc_TypeError, "array %d is not float64, contiguous and fitting", i);
        s.array[i] = PyArray_DATA(given[i]);
    }
    if (!(s.scratch = PyMem_Malloc(sizeof(double) * (z + s.units + s.p + s.n * (1 + 2 * s.width)))))
        return PyErr_NoMemory();
    Py_BEGIN_ALLOW_THREADS
    for (npy_intp k = 0; k < count; k++) {
        one_stretch(&s);
        for (int i = U; i < ARRAYS; i++) s.array[i] += each[i];
    }
    Py_END_ALLOW_THREADS
    PyMem_Free(s.scratch);
    return Py_NewRef(Py_None);
}

PyDoc_STRVAR(fill_doc,
"fill(sizes, outer, inner, u, y, weight, states, jacobian)\n\n"
"Simulate each stretch from the first of its `states`, and write the others.\n\n"
"sizes is (stretches, rows, rows of y, states, inputs, outputs, units, fitted, width). Unless the\n"
"width is 0, `jacobian` gets the outputs' derivatives, times `weight`, by the first state. If any\n"
"rows of `outer` are `fitted`, it also gets those by them and by `inner`.\n");

static PyMethodDef methods[] = {{"fill", fill, METH_VARARGS, fill_doc}, {NULL, NULL, 0, NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_sensitivity", .m_size = -1,
                                 .m_methods = methods};

PyMODINIT_FUNC PyInit__sensitivity(void)
{
    import_array();
    return PyModule_Create(&definition);
}
