/*
 * How Lacuna gets into liberasurecode, whose backends are a compiled-in table.
 *
 * An instance of ours is born as one of the null backend, and then given our id, ops and coder.
 * This library also stands in front of a few of liberasurecode's functions, and passes other
 * backends' calls on unchanged: to create by id, to decode without the front end, which trusts
 * fragments, and to lock the list of instances, which releases before 1.8.0 walk while it changes.
 */
#include "plugin/backend/front.h"
#include "plugin/backend/ops.h"
#include "plugin/backend/serving.h"

#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>
#include <syslog.h>

/* This release changed the table of ops, and began to lock the list of instances itself. */
#define VERSION_1_8 0x010800U

#ifdef ISSYSTEMATIC
#define LAYOUT_MATCHES(version) ((version) >> 8 == LIBERASURECODE_VERSION >> 8)
#else
#define LAYOUT_MATCHES(version) ((version) < VERSION_1_8)
#endif

/* liberasurecode's own versions of the functions at the end of this file. */
static struct {
	__typeof__(liberasurecode_backend_available) *available;
	__typeof__(liberasurecode_instance_create) *create;
	__typeof__(liberasurecode_instance_destroy) *destroy;
	__typeof__(liberasurecode_backend_instance_get_by_desc) *find;
	__typeof__(liberasurecode_decode) *decode;
	__typeof__(liberasurecode_reconstruct_fragment) *reconstruct;
} stock;

/* Held around every change to the list of instances, and every walk that would lack a lock. */
static pthread_mutex_t instances = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;

/* liberasurecode comes after this library in the search order, or else before it. */
static void *stock_function(const char *name)
{
	void *function = dlsym(RTLD_NEXT, name);

	return function ? function : dlsym(RTLD_DEFAULT, name);
}

__attribute__((constructor)) static void find_stock_functions(void)
{
	stock.available = stock_function("liberasurecode_backend_available");
	stock.create = stock_function("liberasurecode_instance_create");
	stock.destroy = stock_function("liberasurecode_instance_destroy");
	stock.find = stock_function("liberasurecode_backend_instance_get_by_desc");
	stock.decode = stock_function("liberasurecode_decode");
	stock.reconstruct = stock_function("liberasurecode_reconstruct_fragment");
}

static ec_backend_t find_instance(int desc)
{
	pthread_mutex_lock(&instances);
	ec_backend_t instance = stock.find(desc);
	pthread_mutex_unlock(&instances);
	return instance;
}

/* Holds the coder of a descriptor, which another thread may destroy. NULL unless it is ours. */
static struct shared_coder *hold_coder(int desc)
{
	struct shared_coder *shared = NULL;

	pthread_mutex_lock(&instances);
	ec_backend_t instance = stock.find(desc);
	if (instance && (instance->common.ops == &own_ops || instance->common.ops == &served_ops)) {
		shared = instance->desc.backend_desc;
		shared->holders++;
	}
	pthread_mutex_unlock(&instances);
	return shared;
}

/* Makes an instance that owns the coder. */
static int adopt(struct shared_coder *shared)
{
	struct coder *coder = &shared->coder;
	struct ec_args args = { .k = (int)coder->k,
				.m = (int)coder->m,
				.ct = coder->checksum_type };

	pthread_mutex_lock(&instances);
	int desc = stock.create(EC_BACKEND_NULL, &args);
	if (desc > 0) {
		ec_backend_t instance = stock.find(desc);
		struct ec_backend_common *common = &instance->common;

		common->ops->EXIT(instance->desc.backend_desc);
		common->id = coder->type->id;
		snprintf(common->name, sizeof(common->name), "%s", coder->type->name);
		common->ops = coder->type->stock ? &served_ops : &own_ops;
		common->ec_backend_version = coder->type->version;
		instance->desc.backend_desc = shared;
		instance->args.uargs.w = common->ops->ELEMENTSIZE(coder);
	}
	pthread_mutex_unlock(&instances);
	return desc;
}

const char *lacuna_backend_refusal(ec_backend_id_t id, int k, int m)
{
	if (!LAYOUT_MATCHES(liberasurecode_get_version()))
		return "Lacuna was built against another release of liberasurecode; rebuild it";
	return coder_refusal(id, k, m);
}

/* ISA-L and Jerasure take a word size in bits, and we code only what they do by default. */
static bool word_size_fits(const struct backend_type *type, int w)
{
	if (w <= 0 || !type->stock || type->stock == LACUNA_STOCK_LIBERASURECODE_RS_VAND)
		return true;
	return w == (type->stock == LACUNA_STOCK_JERASURE_RS_VAND ? 16 : 8);
}

int lacuna_backend_create(ec_backend_id_t id, const struct ec_args *args)
{
	if (!args)
		return -EINVALIDPARAMS;
	if (!LAYOUT_MATCHES(liberasurecode_get_version()))
		return -EBACKENDNOTAVAIL;

	struct shared_coder *shared = malloc(sizeof(*shared));
	if (!shared)
		return -ENOMEM;
	atomic_init(&shared->holders, 1);

	int rc = coder_open(&shared->coder, id, args->k, args->m, args->ct);
	if (rc == 0)
		rc = word_size_fits(shared->coder.type, args->w) ? adopt(shared) : -EINVALIDPARAMS;
	if (rc < 0)
		shared_coder_let_go(shared);
	return rc;
}

int lacuna_backend_check(int desc, const char *fragment, uint64_t size)
{
	struct shared_coder *shared = hold_coder(desc);
	if (!shared)
		return -EBACKENDNOTAVAIL;

	int rc = coder_check(&shared->coder, (const uint8_t *)fragment, size);
	shared_coder_let_go(shared);
	return rc;
}

int lacuna_backend_sift(int desc, char **fragments, int count, uint64_t size)
{
	struct shared_coder *shared = hold_coder(desc);
	if (!shared)
		return -EBACKENDNOTAVAIL;

	int rc = front_sift(&shared->coder, (struct fragment_list){ fragments, count, size });
	shared_coder_let_go(shared);
	return rc;
}

/* 1 if the id is ours or served, 0 if it is liberasurecode's, or an error in the list of names. */
static int takes(ec_backend_id_t id)
{
	const struct backend_type *type = backend_type(id);

	if (!type || !type->stock)
		return type != NULL;

	struct serving serving = serving_read(SWIFT_CONF);
	if (!serving.unknown[0])
		return serving_has(&serving, type);

	/* This is where liberasurecode gives the reasons for its own errors. */
	syslog(LOG_ERR, "$" SERVE_VARIABLE " or " SWIFT_CONF " names %s, which Lacuna cannot serve",
	       serving.unknown);
	return -EBACKENDNOTSUPP;
}

int liberasurecode_backend_available(const ec_backend_id_t backend_id)
{
	if (takes(backend_id) <= 0)
		return stock.available(backend_id);
	return LAYOUT_MATCHES(liberasurecode_get_version()) && stock.available(EC_BACKEND_NULL);
}

/* A stock backend keeps the arguments that only it takes, such as m = 0 or another word size. */
static bool left_to_stock(const struct backend_type *type, const struct ec_args *args)
{
	return type->stock && args &&
	       (coder_refusal(type->id, args->k, args->m) || !word_size_fits(type, args->w));
}

int liberasurecode_instance_create(const ec_backend_id_t id, struct ec_args *args)
{
	int taken = takes(id);

	if (taken < 0)
		return taken;
	if (taken && !left_to_stock(backend_type(id), args))
		return lacuna_backend_create(id, args);

	pthread_mutex_lock(&instances);
	int desc = stock.create(id, args);
	pthread_mutex_unlock(&instances);
	return desc;
}

int liberasurecode_instance_destroy(int desc)
{
	pthread_mutex_lock(&instances);
	int rc = stock.destroy(desc);
	pthread_mutex_unlock(&instances);
	return rc;
}

/* From 1.8.0 the caller holds liberasurecode's lock, under which taking ours could deadlock. */
ec_backend_t liberasurecode_backend_instance_get_by_desc(int desc)
{
	return liberasurecode_get_version() < VERSION_1_8 ? find_instance(desc) : stock.find(desc);
}

int liberasurecode_decode(int desc, char **available_fragments, int num_fragments,
			  uint64_t fragment_len, int force_metadata_checks, char **out_data,
			  uint64_t *out_data_len)
{
	struct fragment_list list = { available_fragments, num_fragments, fragment_len };
	struct shared_coder *shared = hold_coder(desc);

	if (!shared)
		return stock.decode(desc, available_fragments, num_fragments, fragment_len,
				    force_metadata_checks, out_data, out_data_len);

	int rc = front_decode(&shared->coder, list, out_data, out_data_len);
	shared_coder_let_go(shared);
	return rc;
}

int liberasurecode_reconstruct_fragment(int desc, char **available_fragments, int num_fragments,
					uint64_t fragment_len, int destination_idx,
					char *out_fragment)
{
	struct fragment_list list = { available_fragments, num_fragments, fragment_len };
	struct shared_coder *shared = hold_coder(desc);

	if (!shared)
		return stock.reconstruct(desc, available_fragments, num_fragments, fragment_len,
					 destination_idx, out_fragment);

	int rc = front_reconstruct(&shared->coder, list, destination_idx, out_fragment);
	shared_coder_let_go(shared);
	return rc;
}
