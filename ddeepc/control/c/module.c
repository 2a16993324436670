/* The kernel as a Python type, so that `Controller.step` runs no Python code. */

#define PY_SSIZE_T_CLEAN
#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>

#define DD_ENTRY dd_anywhere
#include "native.h"

static const dd_entries *native = &dd_anywhere;

typedef struct {
    PyObject_HEAD
    dd_model model;
    dd_state state;
    PyObject *arrays; /* keeps alive what the two above point into; NULL until bound */
    const float *ahead; /* for dd_coming; NULL unless the program is adjustable */
    int solves;       /* false: the subclass's `_solve` replaces the projection */
} Kernel;

enum { ARGUMENTS = 6 };
static const char *const argument_text[ARGUMENTS] = {"y", "y_ref", "u_ref", "applied", "d", "age"};
static PyObject *argument_names[ARGUMENTS];

static int is_plain(PyObject *object, int type)
{
    PyArrayObject *array = (PyArrayObject *)object;
    return PyArray_CheckExact(object) && PyArray_TYPE(array) == type && PyArray_ISCARRAY_RO(array);
}

static void *hold(PyObject *arrays, PyObject *array, int type)
{
    if (!array) return NULL;
    if (!is_plain(array, type)) {
        PyErr_SetString(PyExc_TypeError, "the kernel needs contiguous arrays of its own types");
        return NULL;
    }
    return PyList_Append(arrays, array) < 0 ? NULL : PyArray_DATA((PyArrayObject *)array);
}

static PyObject *entry(PyObject *table, const char *name)
{
    PyObject *found = PyDict_GetItemString(table, name);
    return found ? found : PyErr_Format(PyExc_KeyError, "the kernel needs %s", name);
}

/* Takes a list of `count` pairs of a weight, [...][inputs][outputs], and a bias. */
static int hold_layers(PyObject *arrays, PyObject *list, int count, dd_layer *layers)
{
    if (PyList_Size(list) != count) {
        PyErr_SetString(PyExc_ValueError, "the kernel cannot hold these layers");
        return 0;
    }
    for (int i = 0; i < count; i++) {
        PyArrayObject *weight, *bias;
        if (!PyArg_ParseTuple(PyList_GetItem(list, i), "OO", &weight, &bias) ||
            !(layers[i].weight = hold(arrays, (PyObject *)weight, NPY_FLOAT)) ||
            !(layers[i].bias = hold(arrays, (PyObject *)bias, NPY_FLOAT)))
            return 0;
        layers[i].inputs = (int)PyArray_DIM(weight, PyArray_NDIM(weight) - 2);
        layers[i].outputs = (int)PyArray_DIM(bias, PyArray_NDIM(bias) - 1);
    }
    return 1;
}

#define SIZE(name)                                                                     \
    if (!(found = entry(sizes, #name))) goto failed;                                   \
    c.name = (int)PyLong_AsLong(found)
#define TABLE(name, type) if (!(c.name = hold(arrays, entry(tables, #name), type))) goto failed
#define STATE(name, type) if (!(s.name = hold(arrays, entry(state, #name), type))) goto failed

/* _bind(sizes, tables, layers, state, solves); program.py makes the shapes agree. */
static PyObject *kernel_bind(Kernel *self, PyObject *args)
{
    PyObject *sizes, *tables, *layers, *state, *found, *arrays;
    dd_model c = {0};
    dd_state s = {0};
    const float *ahead = NULL;
    int solves;
    if (!PyArg_ParseTuple(args, "O!O!O!O!p", &PyDict_Type, &sizes, &PyDict_Type, &tables,
                          &PyList_Type, &layers, &PyDict_Type, &state, &solves))
        return NULL;
    if (!(arrays = PyList_New(0))) return NULL;
    SIZE(kind); SIZE(constrained); SIZE(needs_u_ref); SIZE(m); SIZE(p); SIZE(t_ini);
    SIZE(disturbances); SIZE(knots); SIZE(checks); SIZE(features); SIZE(increments); SIZE(rows);
    SIZE(max_active); SIZE(max_iterations); SIZE(forecast_rows); SIZE(aims); SIZE(layers);
    SIZE(cautions); SIZE(sums); SIZE(ranks); SIZE(rare); SIZE(history);
    SIZE(horizon); SIZE(states); SIZE(filter_width); SIZE(memory);
    TABLE(filter, NPY_FLOAT); TABLE(at_once, NPY_DOUBLE); TABLE(innovations, NPY_DOUBLE);
    TABLE(gate, NPY_DOUBLE); TABLE(quiet, NPY_DOUBLE); TABLE(balance, NPY_DOUBLE);
    STATE(state, NPY_FLOAT); STATE(covariance, NPY_FLOAT);
    STATE(pace, NPY_FLOAT);
    TABLE(plus, NPY_INT); TABLE(minus, NPY_INT); TABLE(row_of, NPY_INT); TABLE(skipped, NPY_INT);
    TABLE(tracked, NPY_INT); TABLE(feature_low, NPY_DOUBLE); TABLE(feature_high, NPY_DOUBLE);
    TABLE(linear, NPY_DOUBLE); TABLE(gram, NPY_DOUBLE); TABLE(price, NPY_DOUBLE);
    TABLE(compliance, NPY_DOUBLE); TABLE(low, NPY_DOUBLE); TABLE(span, NPY_DOUBLE);
    TABLE(limits, NPY_DOUBLE); TABLE(near_low, NPY_DOUBLE); TABLE(near_high, NPY_DOUBLE);
    TABLE(untried, NPY_DOUBLE); TABLE(doubt, NPY_DOUBLE); TABLE(prices, NPY_DOUBLE);
    TABLE(rank, NPY_INT); TABLE(floats, NPY_INT); TABLE(sum_weights, NPY_DOUBLE);
    TABLE(sum_rows, NPY_DOUBLE); TABLE(intervals, NPY_DOUBLE); TABLE(period, NPY_DOUBLE);
    STATE(anchor, NPY_DOUBLE); STATE(slope, NPY_DOUBLE); STATE(samples, NPY_DOUBLE);
    STATE(kept, NPY_DOUBLE); STATE(earlier_window, NPY_DOUBLE); STATE(earlier_filter, NPY_FLOAT);
    STATE(earlier_counters, NPY_INT); STATE(shortfall, NPY_DOUBLE);
    TABLE(rest, NPY_DOUBLE); TABLE(trusted_low, NPY_DOUBLE); TABLE(trusted_high, NPY_DOUBLE);
    TABLE(approach, NPY_DOUBLE); TABLE(targets, NPY_DOUBLE); TABLE(settled, NPY_DOUBLE);
    TABLE(aim_gram, NPY_DOUBLE); TABLE(aim_price, NPY_DOUBLE); TABLE(aim_compliance, NPY_DOUBLE);
    TABLE(pole, NPY_DOUBLE); TABLE(rules, NPY_DOUBLE);
    STATE(rules, NPY_DOUBLE); STATE(check_memory, NPY_DOUBLE); STATE(believed, NPY_DOUBLE);
    STATE(fallback, NPY_DOUBLE);
    STATE(window, NPY_DOUBLE); STATE(last, NPY_DOUBLE); STATE(x, NPY_DOUBLE);
    STATE(proposal, NPY_DOUBLE); STATE(plan, NPY_DOUBLE); STATE(lower, NPY_DOUBLE);
    STATE(upper, NPY_DOUBLE); STATE(limits, NPY_DOUBLE); STATE(low, NPY_DOUBLE);
    STATE(high, NPY_DOUBLE); STATE(goal, NPY_DOUBLE); STATE(aim, NPY_DOUBLE);
    STATE(estimate, NPY_DOUBLE); STATE(coming_d, NPY_DOUBLE); STATE(multiplier, NPY_DOUBLE);
    STATE(factor, NPY_DOUBLE); STATE(pivot, NPY_DOUBLE); STATE(direction, NPY_DOUBLE);
    STATE(pending, NPY_DOUBLE); STATE(aim_factor, NPY_DOUBLE);
    STATE(a, NPY_FLOAT); STATE(b, NPY_FLOAT); STATE(c, NPY_FLOAT); STATE(values, NPY_FLOAT);
    STATE(index, NPY_INT); STATE(active, NPY_INT); STATE(side, NPY_INT); STATE(counters, NPY_INT);
    STATE(aim_index, NPY_INT); STATE(mode, NPY_INT); STATE(gave_way, NPY_INT);
    if ((found = PyDict_GetItemString(tables, "ahead")) &&
        !((ahead = hold(arrays, found, NPY_FLOAT)) &&
          (s.forecast = hold(arrays, entry(tables, "forecast"), NPY_FLOAT))))
        goto failed;
    if (!hold_layers(arrays, layers, Py_MIN(c.layers, DD_MAX_LAYERS), c.layer)) goto failed;
    self->model = c;
    self->state = s;
    self->solves = solves;
    self->ahead = ahead;
    dd_apply_limits(&c, &s);
    dd_adopt_default_checks(&c, &s);
    found = self->arrays;
    self->arrays = arrays;
    Py_XDECREF(found);
    return Py_NewRef(Py_None);
failed:
    Py_DECREF(arrays);
    return NULL;
}

static int unbound(const Kernel *self)
{
    if (!self->arrays) PyErr_SetString(PyExc_RuntimeError, "the kernel is not bound");
    return !self->arrays;
}

/* True if `array` holds `rows` rows of `columns` values of this type. */
static int is_table(PyArrayObject *array, int type, npy_intp rows, npy_intp columns)
{
    return is_plain((PyObject *)array, type) && PyArray_SIZE(array) == rows * columns;
}

static PyObject *kernel_reset(Kernel *self, PyObject *args)
{
    const dd_model *c = &self->model;
    PyArrayObject *u, *y, *d;
    int rows;
    if (unbound(self) || !PyArg_ParseTuple(args, "OOOi", &u, &y, &d, &rows)) return NULL;
    if (!is_table(u, NPY_DOUBLE, rows, c->m) || !is_table(y, NPY_DOUBLE, rows, c->p) ||
        !is_table(d, NPY_DOUBLE, rows, c->disturbances))
        return PyErr_Format(PyExc_TypeError, "_reset needs three float64 tables of equal length");
    return PyBool_FromLong(
        dd_reset(c, &self->state, PyArray_DATA(u), PyArray_DATA(y), PyArray_DATA(d), rows));
}

/* _set_limits(limits): laid out as the state's, and already checked. */
static PyObject *kernel_set_limits(Kernel *self, PyObject *limits)
{
    const dd_model *c = &self->model;
    const int m = c->m, p = c->p;
    const real *low, *high;
    if (unbound(self)) return NULL;
    if (!is_table((PyArrayObject *)limits, NPY_DOUBLE, 1, 3 * m + 2 * (p + c->sums)))
        return PyErr_Format(PyExc_TypeError, "_set_limits needs one float64 row");
    low = PyArray_DATA((PyArrayObject *)limits);
    high = low + m + p;
    return PyBool_FromLong(
        dd_set_limits(c, &self->state, low, high, low + m, high + m, high + m + p) &&
        dd_set_sum_limits(c, &self->state, high + 2 * m + p, high + 2 * m + p + c->sums));
}

static PyObject *kernel_set_prices(Kernel *self, PyObject *prices)
{
    if (unbound(self)) return NULL;
    if (!is_table((PyArrayObject *)prices, NPY_DOUBLE, 1, self->model.m + self->model.p) ||
        self->model.kind != DD_PREDICTIVE)
        return PyErr_Format(PyExc_TypeError, "_set_prices needs one float64 row, and a forecast");
    return PyBool_FromLong(
        dd_set_prices(&self->model, &self->state, PyArray_DATA((PyArrayObject *)prices)));
}

static PyObject *kernel_active_limit(Kernel *self, PyObject *args)
{
    const dd_model *c = &self->model;
    int column;
    if (unbound(self) || !PyArg_ParseTuple(args, "i", &column)) return NULL;
    if (column < 0 || column >= c->m + c->p + c->sums)
        return PyErr_Format(PyExc_ValueError, "_active_limit needs an input, an output or a sum");
    return PyLong_FromLong(dd_active_limit(c, &self->state, column));
}

static PyObject *kernel_set_mode(Kernel *self, PyObject *args)
{
    int column, taken;
    if (unbound(self) || !PyArg_ParseTuple(args, "ip", &column, &taken)) return NULL;
    if (column < 0 || column >= self->model.m + self->model.p || !self->ahead)
        return PyErr_Format(PyExc_ValueError, "_set_mode needs a column of an adjustable program");
    dd_set_mode(&self->model, &self->state, column, taken);
    return Py_NewRef(Py_None);
}

#include "rollout_method.c"

static int sort_arguments(PyObject *const *args, Py_ssize_t count, PyObject *keywords,
                          PyObject **given)
{
    if (count > ARGUMENTS) {
        PyErr_SetString(PyExc_TypeError, "step() takes y, y_ref, u_ref, applied, d and age");
        return 0;
    }
    for (Py_ssize_t i = 0; i < count; i++) given[i] = args[i];
    for (Py_ssize_t k = 0; keywords && k < PyTuple_Size(keywords); k++) {
        PyObject *name = PyTuple_GetItem(keywords, k);
        int i = 0;
        while (i < ARGUMENTS && name != argument_names[i]) i++;
        if (i == ARGUMENTS)
            for (i = 0; i < ARGUMENTS && PyUnicode_Compare(name, argument_names[i]);) i++;
        if (i == ARGUMENTS || given[i]) {
            PyErr_Format(PyExc_TypeError, "step() got an unknown or repeated argument %R", name);
            return 0;
        }
        given[i] = args[count + k];
    }
    if (!given[0]) PyErr_SetString(PyExc_TypeError, "step() needs y");
    return given[0] != NULL;
}

/* True if every argument is ready for the kernel as it stands. */
static int point_at(const Kernel *self, PyObject *const *given, const real **in, dd_coming *coming)
{
    const dd_model *c = &self->model;
    const int sizes[ARGUMENTS] = {c->p, c->p, c->m, c->m, c->disturbances, c->p};
    coming->y_ref_rows = coming->d_rows = 1;
    coming->table = NULL;
    for (int i = 0; i < ARGUMENTS; i++) {
        PyArrayObject *array = (PyArrayObject *)given[i];
        in[i] = NULL;
        if (i == 2 && !self->model.needs_u_ref) continue;
        if (!given[i] || given[i] == Py_None) {
            int needed = i == 2 || (i == 4 && c->disturbances);
            for (int j = 0; i == 1 && j < c->p; j++) needed |= c->tracked[j];
            if (needed) return 0;
        } else if (i == 5 && !c->history) {
            return 0;
        } else if (is_plain(given[i], NPY_DOUBLE) && PyArray_NDIM(array) == 1 &&
                   PyArray_DIM(array, 0) == sizes[i]) {
            in[i] = PyArray_DATA(array);
        } else if ((i == 1 || i == 4) && self->ahead && is_plain(given[i], NPY_DOUBLE) &&
                   PyArray_NDIM(array) == 2 && PyArray_SIZE(array) &&
                   PyArray_DIM(array, 1) == sizes[i]) {
            const npy_intp rows = PyArray_DIM(array, 0);
            *(i == 1 ? &coming->y_ref_rows : &coming->d_rows) = (int)Py_MIN(rows, c->forecast_rows);
            coming->table = self->ahead;
            in[i] = PyArray_DATA(array);
        } else {
            return 0;
        }
    }
    return self->state.counters[DD_STARTED];
}

static int step_with_solver(Kernel *self, const real *const *in, const dd_coming *coming, real *u)
{
    const dd_model *c = &self->model;
    const dd_state *s = &self->state;
    int status = dd_record(c, s, in[0], in[1], in[2], in[3], in[4], in[5], coming);
    if (!(status & DD_HELD)) {
        const int planned = dd_plan(c, s, in[1], coming), broken = planned & DD_PROJECTED;
        PyObject *flags = PyObject_CallMethod((PyObject *)self, "_solve", "i", broken);
        if (!flags) return -1;
        status |= (planned - broken) | (int)PyLong_AsLong(flags);
        Py_DECREF(flags);
    }
    return dd_command(c, s, status, u);
}

static PyObject *kernel_step(Kernel *self, PyObject *const *args, Py_ssize_t count,
                             PyObject *keywords)
{
    PyObject *given[ARGUMENTS] = {NULL}, *prepared = NULL, *u;
    const real *in[ARGUMENTS];
    dd_coming coming;
    npy_intp m = self->model.m;
    if (unbound(self) || !sort_arguments(args, count, keywords, given)) return NULL;
    if (!point_at(self, given, in, &coming)) {
        /* Python converts anything unusual, or says what is wrong with it. */
        for (int i = 0; i < ARGUMENTS; i++) given[i] = given[i] ? given[i] : Py_None;
        prepared = PyObject_CallMethod((PyObject *)self, "_prepare", "OOOOOO", given[0], given[1],
                                       given[2], given[3], given[4], given[5]);
        if (!prepared) return NULL;
        if (!PyArg_UnpackTuple(prepared, "_prepare", ARGUMENTS, ARGUMENTS, given, given + 1,
                               given + 2, given + 3, given + 4, given + 5) ||
            !point_at(self, given, in, &coming)) {
            Py_DECREF(prepared);
            return PyErr_Format(PyExc_TypeError, "_prepare left the arguments unusable");
        }
    }
    if ((u = PyArray_SimpleNew(1, &m, NPY_DOUBLE))) {
        real *out = PyArray_DATA((PyArrayObject *)u);
        const dd_coming *ahead = coming.table ? &coming : NULL;
        if (self->solves) native->step(&self->model, &self->state, in, ahead, out);
        else if (step_with_solver(self, in, ahead, out) < 0) Py_CLEAR(u);
    }
    Py_XDECREF(prepared);
    return u;
}

static void kernel_dealloc(Kernel *self)
{
    PyTypeObject *type = Py_TYPE((PyObject *)self);
    Py_XDECREF(self->arrays);
    ((freefunc)PyType_GetSlot(type, Py_tp_free))(self);
    Py_DECREF((PyObject *)type);
}

PyDoc_STRVAR(step_doc,
"step($self, /, y, y_ref=None, u_ref=None, applied=None, d=None, age=None)\n--\n\n"
"Return the input to apply now, shape (inputs,). All values are in the plant's units.\n\n"
"Parameters\n----------\n"
"y : array, shape (outputs,)\n"
"    The fresh measurement. None, NaN or infinity holds the last command, and so does a\n"
"    value that is not believed; see `set_checks`. For an output that was rare in the log,\n"
"    NaN or a repeated value means no new sample, and holds nothing.\n"
"y_ref : array, shape (outputs,) or (rows, outputs)\n"
"    The set-point. It may change at any step. deep_rollout also takes rows: now, then\n"
"    those that are coming. The last one holds. It is not needed if no output has one.\n"
"u_ref : array, shape (inputs,), optional\n"
"    The set-point's steady-state input, for the methods that need it.\n"
"applied : array, shape (inputs,), optional\n"
"    What the actuator really did over the last period, if not the last command.\n"
"d : array, shape (disturbances,) or (rows, disturbances), optional\n"
"    The fresh values of the measured disturbances, and any that are coming.\n"
"age : array, shape (outputs,), optional\n"
"    How long ago each value of y was sampled, in the unit of the period. NaN stands for 0.\n");

static PyMethodDef kernel_methods[] = {
    {"step", (PyCFunction)(void (*)(void))kernel_step, METH_FASTCALL | METH_KEYWORDS, step_doc},
    {"_bind", (PyCFunction)kernel_bind, METH_VARARGS, NULL},
    {"_reset", (PyCFunction)kernel_reset, METH_VARARGS, NULL},
    {"_rollout", (PyCFunction)kernel_rollout, METH_VARARGS, NULL},
    {"_set_limits", (PyCFunction)kernel_set_limits, METH_O, NULL},
    {"_set_prices", (PyCFunction)kernel_set_prices, METH_O, NULL},
    {"_active_limit", (PyCFunction)kernel_active_limit, METH_VARARGS, NULL},
    {"_set_mode", (PyCFunction)kernel_set_mode, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static PyType_Slot kernel_slots[] = {
    {Py_tp_new, (void *)PyType_GenericNew},
    {Py_tp_dealloc, (void *)kernel_dealloc},
    {Py_tp_methods, kernel_methods},
    {0, NULL},
};

static PyType_Spec kernel_spec = {
    "ddeepc.control._kernel.Kernel", sizeof(Kernel), 0,
    Py_TPFLAGS_DEFAULT | Py_TPFLAGS_BASETYPE | Py_TPFLAGS_IMMUTABLETYPE, kernel_slots,
};

/* check(rule, memory, value): dd_check, for signals that no kernel reads. */
static PyObject *module_check(PyObject *module, PyObject *args)
{
    PyArrayObject *memory;
    real rule[DD_RULE_SIZE], value;
    (void)module;
    if (!PyArg_ParseTuple(args, "(dddd)Od", rule, rule + 1, rule + 2, rule + 3, &memory, &value))
        return NULL;
    if (!is_table(memory, NPY_DOUBLE, 1, DD_MEMORY_SIZE) || !PyArray_ISWRITEABLE(memory))
        return PyErr_Format(PyExc_TypeError, "check needs a float64 row as its memory");
    return PyLong_FromLong(dd_check(rule, PyArray_DATA(memory), value));
}

static PyMethodDef functions[] = {{"check", module_check, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_kernel", .m_size = -1,
                                 .m_methods = functions};

PyMODINIT_FUNC PyInit__kernel(void)
{
    PyObject *module, *type;
    import_array();
#if DD_WIDER_VECTORS
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        native = __builtin_cpu_supports("avx512vl") ? &dd_avx512 : &dd_avx2;
#endif
    for (int i = 0; i < ARGUMENTS; i++)
        if (!(argument_names[i] = PyUnicode_InternFromString(argument_text[i]))) return NULL;
    if (!(module = PyModule_Create(&definition))) return NULL;
    type = PyType_FromSpec(&kernel_spec);
    if (!type || PyModule_AddObjectRef(module, "Kernel", type) < 0) Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
