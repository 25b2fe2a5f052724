/*
 * lacuna_ec._coder: a coder for Python, which works straight into the bytes that it returns.
 *
 * This is only the crossing between the two languages; driver.py gives it PyECLib's manners. A
 * failure raises Error with liberasurecode's code. Other threads run while a segment is coded.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "plugin/backend/coder.h"
#include "plugin/backend/serving.h"

struct coder_object {
	PyObject base;
	struct coder coder;
};

/* Fragments lent by Python, and the stripe that they stand for. */
struct loan {
	Py_buffer *views;
	struct offer *offers;
	size_t count;
	struct election election;
};

static PyObject *error_class;

static const struct coder *coder_of(PyObject *self)
{
	return &((struct coder_object *)self)->coder;
}

static PyObject *fail(int rc)
{
	if (rc == -ENOMEM)
		return PyErr_NoMemory();

	PyObject *code = PyLong_FromLong(-rc);
	if (code)
		PyErr_SetObject(error_class, code);
	Py_XDECREF(code);
	return NULL;
}

/* Returns the result of work that ended with `rc`, or drops it and raises. */
static PyObject *result_or_fail(PyObject *result, int rc)
{
	if (rc == 0)
		return result;
	Py_DECREF(result);
	return fail(rc);
}

static bool length_allowed(Py_ssize_t length)
{
	if (length >= 0 && length <= LACUNA_BACKEND_MAX_LENGTH)
		return true;
	PyErr_Format(PyExc_ValueError, "a segment holds 0 to %d bytes, not %zd",
		     LACUNA_BACKEND_MAX_LENGTH, length);
	return false;
}

/* Whatever this returns, end_loan() must follow. */
static bool begin_loan(struct loan *loan, const struct coder *coder, PyObject *fragments)
{
	size_t count = (size_t)PyTuple_GET_SIZE(fragments);

	*loan = (struct loan){ .views = PyMem_Calloc(count, sizeof(*loan->views)),
			       .offers = PyMem_Calloc(count, sizeof(*loan->offers)) };
	if (!loan->views || !loan->offers) {
		fail(-ENOMEM);
		return false;
	}

	for (; loan->count < count; loan->count++) {
		PyObject *fragment = PyTuple_GET_ITEM(fragments, loan->count);
		Py_buffer *view = &loan->views[loan->count];

		if (PyObject_GetBuffer(fragment, view, PyBUF_SIMPLE) < 0)
			return false;
		loan->offers[loan->count] =
			(struct offer){ .bytes = view->buf, .size = (size_t)view->len };
	}

	int rc = coder_elect(coder, loan->offers, count, &loan->election);
	if (rc < 0)
		fail(rc);
	return rc == 0;
}

static void end_loan(struct loan *loan)
{
	for (size_t i = 0; i < loan->count; i++)
		PyBuffer_Release(&loan->views[i]);
	PyMem_Free(loan->views);
	PyMem_Free(loan->offers);
}

/* Unwritten bytes for a fragment, and where to write them. */
static PyObject *new_fragment(const struct sizes *sizes, uint8_t **bytes)
{
	PyObject *fragment = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)sizes->fragment);

	if (fragment)
		*bytes = (uint8_t *)PyBytes_AS_STRING(fragment);
	return fragment;
}

static PyObject *new_stripe(const struct coder *coder, const struct sizes *sizes,
			    uint8_t *fragments[])
{
	PyObject *list = PyList_New(coder->k + coder->m);

	for (unsigned i = 0; list && i < coder->k + coder->m; i++) {
		PyObject *fragment = new_fragment(sizes, &fragments[i]);

		if (fragment)
			PyList_SET_ITEM(list, i, fragment);
		else
			Py_CLEAR(list);
	}
	return list;
}

static PyObject *encode_view(const struct coder *coder, const Py_buffer *segment)
{
	struct sizes sizes = coder_sizes(coder, (size_t)segment->len);
	uint8_t *fragments[EC_MAX_FRAGMENTS];

	PyObject *list = new_stripe(coder, &sizes, fragments);
	if (!list)
		return NULL;

	PyThreadState *thread = PyEval_SaveThread();
	int rc = coder_encode(coder, &sizes, segment->buf, fragments);
	PyEval_RestoreThread(thread);
	return result_or_fail(list, rc);
}

static PyObject *encode(PyObject *self, PyObject *arguments)
{
	Py_buffer segment;

	if (!PyArg_ParseTuple(arguments, "y*", &segment))
		return NULL;

	PyObject *list = length_allowed(segment.len) ? encode_view(coder_of(self), &segment) : NULL;
	PyBuffer_Release(&segment);
	return list;
}

static PyObject *decode_elected(const struct coder *coder, const struct election *election)
{
	const struct sizes *sizes = &election->sizes;

	PyObject *segment = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(coder->k * sizes->block));
	if (!segment)
		return NULL;

	PyThreadState *thread = PyEval_SaveThread();
	int rc = coder_decode(coder, election, (uint8_t *)PyBytes_AS_STRING(segment));
	PyEval_RestoreThread(thread);
	if (rc == 0 && _PyBytes_Resize(&segment, (Py_ssize_t)sizes->length) < 0)
		return NULL;
	return result_or_fail(segment, rc);
}

static PyObject *decode(PyObject *self, PyObject *arguments)
{
	PyObject *fragments, *segment = NULL;
	struct loan loan;

	if (!PyArg_ParseTuple(arguments, "O!", &PyTuple_Type, &fragments))
		return NULL;
	if (begin_loan(&loan, coder_of(self), fragments))
		segment = decode_elected(coder_of(self), &loan.election);
	end_loan(&loan);
	return segment;
}

/* Returns the index of a fragment, or raises and returns -1. */
static Py_ssize_t index_from(const struct coder *coder, PyObject *number)
{
	Py_ssize_t index = PyNumber_AsSsize_t(number, NULL);

	if (index >= 0 && index < coder->k + coder->m)
		return index;
	if (!PyErr_Occurred())
		PyErr_Format(PyExc_ValueError, "there is no fragment %R", number);
	return -1;
}

/* An unwritten fragment for each of the indexes. One that is asked for twice is made once. */
static PyObject *new_wanted(const struct coder *coder, const struct sizes *sizes, PyObject *indexes,
			    uint8_t *wanted[])
{
	PyObject *list = PyList_New(PyTuple_GET_SIZE(indexes)), *made[EC_MAX_FRAGMENTS] = { NULL };

	for (Py_ssize_t i = 0; list && i < PyTuple_GET_SIZE(indexes); i++) {
		Py_ssize_t index = index_from(coder, PyTuple_GET_ITEM(indexes, i));

		if (index >= 0 && made[index])
			Py_INCREF(made[index]);
		else if (index >= 0)
			made[index] = new_fragment(sizes, &wanted[index]);

		if (index >= 0 && made[index])
			PyList_SET_ITEM(list, i, made[index]);
		else
			Py_CLEAR(list);
	}
	return list;
}

static PyObject *rebuild_elected(const struct coder *coder, const struct election *election,
				 PyObject *indexes)
{
	uint8_t *wanted[EC_MAX_FRAGMENTS] = { NULL };

	PyObject *list = new_wanted(coder, &election->sizes, indexes, wanted);
	if (!list)
		return NULL;

	PyThreadState *thread = PyEval_SaveThread();
	int rc = coder_rebuild(coder, election, wanted);
	PyEval_RestoreThread(thread);
	return result_or_fail(list, rc);
}

static PyObject *rebuild(PyObject *self, PyObject *arguments)
{
	const struct coder *coder = coder_of(self);
	PyObject *fragments, *indexes, *list = NULL;
	struct loan loan;

	if (!PyArg_ParseTuple(arguments, "O!O!", &PyTuple_Type, &fragments, &PyTuple_Type,
			      &indexes))
		return NULL;
	if (begin_loan(&loan, coder, fragments))
		list = rebuild_elected(coder, &loan.election, indexes);
	end_loan(&loan);
	return list;
}

static PyObject *check_with(int (*checker)(const struct coder *, const uint8_t *, size_t),
			    PyObject *self, PyObject *bytes)
{
	Py_buffer view;

	if (PyObject_GetBuffer(bytes, &view, PyBUF_SIMPLE) < 0)
		return NULL;

	int rc = checker(coder_of(self), view.buf, (size_t)view.len);
	PyBuffer_Release(&view);
	return PyLong_FromLong(-rc);
}

static PyObject *check(PyObject *self, PyObject *fragment)
{
	return check_with(coder_check, self, fragment);
}

static PyObject *check_first(PyObject *self, PyObject *archive)
{
	return check_with(coder_check_first, self, archive);
}

static PyObject *get_sizes(PyObject *self, PyObject *arguments)
{
	Py_ssize_t length;

	if (!PyArg_ParseTuple(arguments, "n", &length) || !length_allowed(length))
		return NULL;

	struct sizes sizes = coder_sizes(coder_of(self), (size_t)length);
	return Py_BuildValue("nn", (Py_ssize_t)sizes.block, (Py_ssize_t)sizes.fragment);
}

static PyObject *get_version(PyObject *self, PyObject *unused)
{
	(void)unused;
	return PyLong_FromUnsignedLong(coder_of(self)->type->version);
}

static PyObject *new_coder(PyTypeObject *type, PyObject *arguments, PyObject *keywords)
{
	static char *names[] = { "backend", "k", "m", "checksum_type", NULL };
	int backend, k, m, checksum_type;

	if (!PyArg_ParseTupleAndKeywords(arguments, keywords, "iiii", names, &backend, &k, &m,
					 &checksum_type))
		return NULL;

	const char *refusal = coder_refusal(backend, k, m);
	if (refusal)
		return PyErr_Format(PyExc_ValueError, "%s", refusal);

	struct coder_object *self = (struct coder_object *)type->tp_alloc(type, 0);
	if (!self)
		return NULL;
	return result_or_fail(&self->base, coder_open(&self->coder, backend, k, m, checksum_type));
}

static void free_coder(PyObject *self)
{
	coder_close(&((struct coder_object *)self)->coder);
	Py_TYPE(self)->tp_free(self);
}

static PyMethodDef methods[] = {
	{ "encode", encode, METH_VARARGS, "The k+m fragments of a segment." },
	{ "decode", decode, METH_VARARGS, "The segment that a tuple of fragments holds." },
	{ "rebuild", rebuild, METH_VARARGS, "From a tuple of fragments, those of some indexes." },
	{ "check", check, METH_O, "0 for an intact fragment, or the code of its fault." },
	{ "check_first", check_first, METH_O, "The same for an archive's first, or a header." },
	{ "sizes", get_sizes, METH_VARARGS, "The block and fragment sizes at a segment length." },
	{ "version", get_version, METH_NOARGS, "The backend_version of the fragments it makes." },
	{ 0 },
};

static PyTypeObject coder_class = {
	.ob_base = { PyObject_HEAD_INIT(NULL) 0 },
	.tp_name = "lacuna_ec._coder.Coder",
	.tp_basicsize = sizeof(struct coder_object),
	.tp_flags = Py_TPFLAGS_DEFAULT,
	.tp_new = new_coder,
	.tp_dealloc = free_coder,
	.tp_methods = methods,
};

/* The ids by ec_type, of the backend_types that have their bit set in `chosen`. */
static PyObject *types_by_name(uint32_t chosen)
{
	PyObject *types = PyDict_New();

	for (size_t i = 0; types && backend_types[i].name; i++) {
		if (!(chosen >> i & 1))
			continue;

		PyObject *id = PyLong_FromLong(backend_types[i].id);
		if (!id || PyDict_SetItemString(types, backend_types[i].name, id) < 0)
			Py_CLEAR(types);
		Py_XDECREF(id);
	}
	return types;
}

static PyObject *serving(PyObject *module, PyObject *swift_conf)
{
	PyObject *path;

	(void)module;
	if (!PyUnicode_FSConverter(swift_conf, &path))
		return NULL;

	struct serving named = serving_read(PyBytes_AS_STRING(path));
	Py_DECREF(path);
	return Py_BuildValue("NN", types_by_name(named.types),
			     PyUnicode_DecodeFSDefault(named.unknown));
}

static PyMethodDef functions[] = {
	{ "serving", serving, METH_O, "The ec_types that are named, and the first unknown name." },
	{ 0 },
};

static PyModuleDef definition = { PyModuleDef_HEAD_INIT, .m_name = "lacuna_ec._coder", .m_size = -1,
				  .m_methods = functions };

static int add_types(PyObject *module, const char *name, bool stock)
{
	uint32_t chosen = 0;

	for (size_t i = 0; backend_types[i].name; i++)
		chosen |= (uint32_t)((backend_types[i].stock != 0) == stock) << i;

	PyObject *types = types_by_name(chosen);
	int rc = types ? PyObject_SetAttrString(module, name, types) : -1;
	Py_XDECREF(types);
	return rc;
}

PyMODINIT_FUNC PyInit__coder(void);

PyMODINIT_FUNC PyInit__coder(void)
{
	PyObject *module = PyModule_Create(&definition);
	if (!module)
		return NULL;

	error_class = PyErr_NewException("lacuna_ec._coder.Error", NULL, NULL);
	if (!error_class || PyObject_SetAttrString(module, "Error", error_class) < 0 ||
	    PyModule_AddType(module, &coder_class) < 0 ||
	    add_types(module, "OWN_TYPES", false) < 0 ||
	    add_types(module, "STOCK_TYPES", true) < 0 ||
	    PyModule_AddStringConstant(module, "SWIFT_CONF", SWIFT_CONF) < 0 ||
	    PyModule_AddIntConstant(module, "MAX_LENGTH", LACUNA_BACKEND_MAX_LENGTH) < 0)
		Py_CLEAR(module);
	return module;
}
