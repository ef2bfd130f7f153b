/* The helpers of the generated wrappers. This is the only C file that knows Python.
 *
 * A helper that fails sets a Python exception and `has_failed`. After that the others do nothing, so a wrapper
 * can call several and then look once.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#define KERNELS_USE_BLAS
#include "dense.h"

enum { MOST_ARRAYS = 32, MOST_WORKSPACES = 4 };
typedef enum { READ, WRITE } access_mode;

/* No product of two extents can overflow below this. */
#define LARGEST_EXTENT 2000000000L

/* What a call or a struct holds on to. */
typedef struct {
    const char *owner;
    bool has_failed;
    int view_count;
    int workspace_count;
    Py_buffer views[MOST_ARRAYS];
    void *workspaces[MOST_WORKSPACES];
} arguments;

static PyObject *numpy;
static PyObject *handle_name;

KERNEL arguments *begin(arguments *held, const char *owner)
{
    held->owner = owner;
    held->has_failed = false;
    held->view_count = 0;
    held->workspace_count = 0;
    return held;
}

/* Returns null, for a wrapper that has failed. */
KERNEL PyObject *release(arguments *held)
{
    while (held->view_count > 0) PyBuffer_Release(&held->views[--held->view_count]);
    while (held->workspace_count > 0) PyMem_Free(held->workspaces[--held->workspace_count]);
    return NULL;
}

/* For a helper whose exception is set. */
KERNEL void *failure(arguments *held)
{
    held->has_failed = true;
    return NULL;
}

/* ---- Checks ---- */

KERNEL bool has_count(arguments *held, Py_ssize_t count, Py_ssize_t expected)
{
    if (count != expected)
        PyErr_Format(PyExc_TypeError, "%s takes %zd arguments, but got %zd", held->owner, expected, count);
    return count == expected;
}

KERNEL void require(arguments *held, bool holds, const char *requirement)
{
    if (holds || held->has_failed) return;
    PyErr_Format(PyExc_ValueError, "%s requires %s", held->owner, requirement);
    failure(held);
}

KERNEL void check_extent(arguments *held, int view, const char *name, int axis, long expected)
{
    Py_ssize_t found = held->views[view].shape[axis];
    if (held->has_failed || (found == expected && found <= LARGEST_EXTENT)) return;
    PyErr_Format(PyExc_ValueError, "%s needs %ld entries along axis %d of %s, but got %zd", held->owner,
                 found == expected ? LARGEST_EXTENT : expected, axis, name, found);
    failure(held);
}

/* ---- From Python objects to C values ---- */

KERNEL double take_double(arguments *held, PyObject *object)
{
    if (held->has_failed) return 0;
    double value = PyFloat_AsDouble(object);
    if (value == -1 && PyErr_Occurred()) failure(held);
    return value;
}

KERNEL long take_long(arguments *held, PyObject *object)
{
    if (held->has_failed) return 0;
    int overflow;
    long value = PyLong_AsLongAndOverflow(object, &overflow);
    if (overflow) PyErr_Format(PyExc_ValueError, "%s got an integer that is too large", held->owner);
    if (value == -1 && PyErr_Occurred()) failure(held);
    return value;
}

KERNEL bool take_bool(arguments *held, PyObject *object)
{
    if (held->has_failed) return false;
    int truth = PyObject_IsTrue(object);
    if (truth < 0) failure(held);
    return truth > 0;
}

/* Whether the object is a contiguous, aligned array of this type. If so, `view` holds it. */
KERNEL bool open_view(Py_buffer *view, PyObject *object, char code, size_t entry_size, access_mode mode)
{
    int flags = PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | (mode == WRITE ? PyBUF_WRITABLE : 0);
    if (PyObject_GetBuffer(object, view, flags) < 0) {
        PyErr_Clear();
        return false;
    }
    bool has_type = view->format[0] == code || (code == 'l' && view->format[0] == 'q');
    bool is_aligned = (uintptr_t)view->buf % entry_size == 0;
    if (has_type && is_aligned && (size_t)view->itemsize == entry_size) return true;
    PyBuffer_Release(view);
    return false;
}

/* An array that is only read may have any layout, and any type that NumPy casts safely. It is then copied. */
KERNEL void *take_array(arguments *held, PyObject *object, const char *name, char code, size_t entry_size,
                        int axes, access_mode mode)
{
    require(held, held->view_count < MOST_ARRAYS, "fewer arrays");
    if (held->has_failed) return NULL;
    Py_buffer *view = &held->views[held->view_count];
    bool is_open = open_view(view, object, code, entry_size, mode);
    if (!is_open && mode == READ) {
        PyObject *copied = PyObject_CallMethod(object, "astype", "Css", code, "C", "safe");
        if (!copied) return failure(held);
        is_open = open_view(view, copied, code, entry_size, mode);
        Py_DECREF(copied);
    }
    if (!is_open) {
        PyErr_Format(PyExc_TypeError, "%s needs %s as a writable C-contiguous array of type '%c'", held->owner,
                     name, code);
        return failure(held);
    }
    held->view_count++;
    if (view->ndim != axes) {
        PyErr_Format(PyExc_ValueError, "%s needs %d axes in %s, but got %d", held->owner, axes, name, view->ndim);
        return failure(held);
    }
    return view->buf;
}

/* The object is a library.Struct, which keeps its handle alive. */
KERNEL void *take_struct(arguments *held, PyObject *object, const char *type)
{
    if (held->has_failed) return NULL;
    PyObject *handle = PyObject_GetAttr(object, handle_name);
    if (!handle) return failure(held);
    void *pointer = PyCapsule_GetPointer(handle, type);
    Py_DECREF(handle);
    return pointer ? pointer : failure(held);
}

/* A workspace for the time of one call. */
KERNEL void *allocate(arguments *held, size_t entry_size, long count)
{
    require(held, held->workspace_count < MOST_WORKSPACES, "fewer workspaces");
    if (held->has_failed) return NULL;
    void *memory = (size_t)count <= PY_SSIZE_T_MAX / entry_size ? PyMem_Malloc(count * entry_size) : NULL;
    if (!memory) {
        PyErr_NoMemory();
        return failure(held);
    }
    held->workspaces[held->workspace_count++] = memory;
    return memory;
}

/* ---- Structs. A handle is a capsule that points to one, and has its arguments as the context. ---- */

KERNEL void free_handle(PyObject *handle)
{
    arguments *held = PyCapsule_GetContext(handle);
    release(held);
    PyMem_Free(held);
}

KERNEL PyObject *new_handle(const char *type, size_t size, PyObject *const *given, Py_ssize_t count)
{
    if (count != 1 || !PyDict_Check(given[0])) return PyErr_Format(PyExc_TypeError, "%s takes a dict", type);
    arguments *held = PyMem_Malloc(sizeof(arguments) + size);
    if (!held) return PyErr_NoMemory();
    PyObject *handle = PyCapsule_New(begin(held, type) + 1, type, free_handle);
    if (handle)
        PyCapsule_SetContext(handle, held);
    else
        PyMem_Free(held);
    return handle;
}

/* Returns null, for a wrapper that has failed. */
KERNEL PyObject *discard(PyObject *handle)
{
    Py_DECREF(handle);
    return NULL;
}

KERNEL PyObject *field(arguments *held, PyObject *fields, const char *name)
{
    if (held->has_failed) return NULL;
    PyObject *value = PyDict_GetItemString(fields, name);
    if (value) return value;
    PyErr_Format(PyExc_TypeError, "%s needs the field %s", held->owner, name);
    return failure(held);
}

/* Gives the reference to `value`, which may be null after an error, to the dict. */
KERNEL void set_field(arguments *held, PyObject *fields, const char *name, PyObject *value)
{
    if (!value || PyDict_SetItemString(fields, name, value) < 0) failure(held);
    Py_XDECREF(value);
}

KERNEL void set_size(arguments *held, PyObject *fields, const char *name, long size)
{
    if (!held->has_failed) set_field(held, fields, name, PyLong_FromLong(size));
}

/* A workspace that lasts as long as the struct. */
KERNEL void *add_zeros(arguments *held, PyObject *fields, const char *name, char code, size_t entry_size,
                       long count)
{
    if (!held->has_failed) set_field(held, fields, name, PyObject_CallMethod(numpy, "zeros", "lC", count, code));
    return take_array(held, field(held, fields, name), name, code, entry_size, 1, WRITE);
}

/* ---- The module ---- */

/* Takes the capsule in which SciPy exports dgemm. */
static PyObject *use_blas(PyObject *module, PyObject *capsule)
{
    (void)module;
    void *address = PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule));
    if (!address) return NULL;
    blas_dgemm = (dgemm_function)(intptr_t)address;
    Py_RETURN_NONE;
}

static PyObject *create_module(PyMethodDef *methods)
{
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "kernels", NULL, -1, NULL, NULL, NULL, NULL, NULL};
    definition.m_methods = methods;
    numpy = PyImport_ImportModule("numpy");
    if (!numpy) return NULL;
    handle_name = PyUnicode_InternFromString("handle");
    return handle_name ? PyModule_Create(&definition) : NULL;
}
