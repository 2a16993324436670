/* The forward sensitivities of narx.py, which take most of an identification's time. They are in C
 * because each row needs the rows before it, and so that two threads can share the stretches. */

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>

#ifdef _MSC_VER
#define restrict __restrict
#endif
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__)
#define WIDEST_VECTORS __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define WIDEST_VECTORS
#endif

#define BOUND 1e5 /* an unstable guess must not overflow */

typedef struct {
    npy_intp steps, p, state, outer, units, inner;
} sizes;

/* One stretch. `past` is a ring of state + p rows, each with the derivatives of one output by the
 * stretch's start and then by theta. The other arrays are as `fill` describes them. */
WIDEST_VECTORS static void one_stretch(
    sizes n, const double *outer, const double *inner, const double *slope, const double *readout,
    const double *change, const double *transition, const double *weight, double *by_start,
    double *by_theta, double *past)
{
    const npy_intp size = n.p * n.outer + n.units * n.inner, width = n.state + size;
    const npy_intp ring = n.state + n.p;
    for (npy_intp k = 0; k < n.state; k++)
        for (npy_intp i = 0; i < width; i++) past[k * width + i] = i == k;
    for (npy_intp r = 0; r < n.steps * n.p; r++) {
        const npy_intp t = r / n.p, j = r % n.p;
        const double *a = transition + r * n.state;
        double *restrict row = past + (n.state + r) % ring * width;
        double *of_units = row + n.state + n.p * n.outer;
        npy_intp k = 0;
        for (npy_intp i = 0; i < n.state + n.p * n.outer; i++) row[i] = 0;
        for (npy_intp i = 0; i < n.outer; i++)
            row[n.state + j * n.outer + i] = change[j] * outer[t * n.outer + i];
        for (npy_intp unit = 0; unit < n.units; unit++) {
            const double factor = slope[t * n.units + unit] * readout[unit * n.p + j];
            for (npy_intp i = 0; i < n.inner; i++)
                of_units[unit * n.inner + i] = factor * inner[t * n.inner + i];
        }
#define PAST(k) (past + (t * n.p + (k)) % ring * width)
        for (; k + 3 <= n.state; k += 3) { /* three at a time, for fewer passes over the row */
            const double *restrict x = PAST(k), *restrict y = PAST(k + 1), *restrict z = PAST(k + 2);
            for (npy_intp i = 0; i < width; i++)
                row[i] += a[k] * x[i] + a[k + 1] * y[i] + a[k + 2] * z[i];
        }
        for (; k < n.state; k++) {
            const double *restrict x = PAST(k);
            for (npy_intp i = 0; i < width; i++) row[i] += a[k] * x[i];
        }
        for (npy_intp i = 0; i < width; i++) {
            const double above = row[i] < -BOUND ? -BOUND : row[i];
            row[i] = above > BOUND ? BOUND : above;
        }
        for (npy_intp i = 0; i < n.state; i++) by_start[r * n.state + i] = weight[r] * row[i];
        for (npy_intp i = 0; i < size; i++) by_theta[r * size + i] = weight[r] * row[n.state + i];
    }
}

enum { OUTER, INNER, SLOPE, READOUT, CHANGE, TRANSITION, WEIGHT, BY_START, BY_THETA, ARRAYS };

static PyObject *fill(PyObject *module, PyObject *args)
{
    PyArrayObject *given[ARRAYS];
    double *data[ARRAYS], *past;
    npy_intp count, size, each[ARRAYS];
    sizes n;
    (void)module;
    if (!PyArg_ParseTuple(args, "(nnnnnnn)OOOOOOOOO", &count, &n.steps, &n.p, &n.state, &n.outer,
                          &n.units, &n.inner, given, given + 1, given + 2, given + 3, given + 4,
                          given + 5, given + 6, given + 7, given + 8))
        return NULL;
    size = n.p * n.outer + n.units * n.inner;
    each[OUTER] = n.steps * n.outer, each[INNER] = n.steps * n.inner;
    each[SLOPE] = n.steps * n.units, each[READOUT] = n.units * n.p, each[CHANGE] = n.p;
    each[WEIGHT] = n.steps * n.p, each[BY_THETA] = each[WEIGHT] * size;
    each[TRANSITION] = each[BY_START] = each[WEIGHT] * n.state;
    for (int i = 0; i < ARRAYS; i++) {
        const int shared = i == READOUT || i == CHANGE;
        if (!PyArray_Check((PyObject *)given[i]) || PyArray_TYPE(given[i]) != NPY_DOUBLE ||
            !PyArray_ISCARRAY_RO(given[i]) || PyArray_SIZE(given[i]) != each[i] * (shared ? 1 : count))
            return PyErr_Format(PyExc_TypeError, "array %d is not float64, contiguous and fitting", i);
        data[i] = PyArray_DATA(given[i]);
        if (shared) each[i] = 0;
    }
    if (!(past = PyMem_Malloc(sizeof(double) * (n.state + n.p) * (n.state + size))))
        return PyErr_NoMemory();
    Py_BEGIN_ALLOW_THREADS
    for (npy_intp k = 0; k < count; k++) {
        one_stretch(n, data[0], data[1], data[2], data[3], data[4], data[5], data[6], data[7],
                    data[8], past);
        for (int i = 0; i < ARRAYS; i++) data[i] += each[i];
    }
    Py_END_ALLOW_THREADS
    PyMem_Free(past);
    return Py_NewRef(Py_None);
}

PyDoc_STRVAR(fill_doc,
"fill(sizes, outer, inner, slope, readout, change, transition, weight, by_start, by_theta)\n\n"
"Write the weighted derivatives of simulated outputs into the last two arrays.\n\n"
"sizes is (stretches, steps, outputs, state, outer's columns, units, inner's columns). At each\n"
"step, output j depends on its own weights through change[j] * outer, on those of a unit through\n"
"slope[unit] * readout[unit, j] * inner, and on the `state` outputs before it by transition[j].\n");

static PyMethodDef methods[] = {{"fill", fill, METH_VARARGS, fill_doc}, {NULL, NULL, 0, NULL}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_sensitivity", .m_size = -1,
                                 .m_methods = methods};

PyMODINIT_FUNC PyInit__sensitivity(void)
{
    import_array();
    return PyModule_Create(&definition);
}
