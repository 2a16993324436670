/* Kernel._rollout, which module.c includes. design/closed_loops.py makes the shapes agree. */

#define LOOP_SIZE(name)                                                                \
    if (!(found = entry(given, #name))) goto done;                                     \
    l.name = (int)PyLong_AsLong(found)
#define LOOP_ARRAY(name, type) if (!(l.name = hold(arrays, entry(given, #name), type))) goto done

/* _rollout(given, layers, first, end, gradient_bound): runs those episodes, or with a bound above
 * zero their backward pass. Other threads may run meanwhile, on other kernels. */
static PyObject *kernel_rollout(Kernel *self, PyObject *args)
{
    PyObject *given, *layers, *found, *arrays;
    dd_loop l;
    const int *at;
    int first, end;
    if (unbound(self) || !PyArg_ParseTuple(args, "O!O!iif", &PyDict_Type, &given, &PyList_Type,
                                           &layers, &first, &end, &l.gradient_bound))
        return NULL;
    if (!(arrays = PyList_New(0))) return NULL;
    LOOP_SIZE(steps); LOOP_SIZE(count); LOOP_SIZE(order); LOOP_SIZE(width); LOOP_SIZE(points);
    LOOP_SIZE(units); LOOP_ARRAY(member, NPY_INT); LOOP_ARRAY(point_low, NPY_FLOAT);
    LOOP_ARRAY(point_high, NPY_FLOAT); LOOP_ARRAY(state, NPY_FLOAT); LOOP_ARRAY(first_u, NPY_FLOAT);
    LOOP_ARRAY(references, NPY_FLOAT); LOOP_ARRAY(disturbances, NPY_FLOAT);
    LOOP_ARRAY(noise, NPY_FLOAT); LOOP_ARRAY(shocks, NPY_FLOAT); LOOP_ARRAY(gain, NPY_FLOAT);
    LOOP_ARRAY(late, NPY_FLOAT); LOOP_ARRAY(load, NPY_FLOAT); LOOP_ARRAY(u, NPY_FLOAT);
    LOOP_ARRAY(y, NPY_FLOAT); LOOP_ARRAY(tape, NPY_FLOAT); LOOP_ARRAY(scratch, NPY_FLOAT);
    if (!(at = hold(arrays, entry(given, "at"), NPY_INT)) ||
        !hold_layers(arrays, layers, DD_LOOP_LAYERS, l.layer) || PyErr_Occurred())
        goto done;
    memcpy(l.at, at, sizeof l.at);
    Py_BEGIN_ALLOW_THREADS
    for (int e = first; e < end; e++) native->episode(&self->model, &self->state, &l, e);
    Py_END_ALLOW_THREADS
done:
    Py_DECREF(arrays);
    if (PyErr_Occurred()) return NULL;
    return Py_NewRef(Py_None);
}
