/*
 * How Lacuna gets into liberasurecode, whose backends are a compiled-in table.
 *
 * An instance of ours is born as one of the null backend, and then given our id, ops and coder.
 * This library also stands in front of a few of liberasurecode's functions, and passes other
 * backends' calls on unchanged: to create by id, to check fragments before the front end trusts
 * them, and to lock the list of instances, which releases before 1.8.0 walk while it changes.
 */
#include "plugin/backend/coder.h"
#include "plugin/backend/ops.h"

#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>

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

/* NULL unless the descriptor is one of ours. */
static const struct coder *find_coder(int desc)
{
	ec_backend_t instance = find_instance(desc);

	return instance && instance->common.ops == &backend_ops ? instance->desc.backend_desc
								: NULL;
}

/* Makes an instance that owns the coder. */
static int adopt(struct coder *coder, ec_checksum_type_t checksum_type)
{
	struct ec_args args = { .k = (int)coder->k, .m = (int)coder->m, .ct = checksum_type };

	pthread_mutex_lock(&instances);
	int desc = stock.create(EC_BACKEND_NULL, &args);
	if (desc > 0) {
		ec_backend_t instance = stock.find(desc);
		struct ec_backend_common *common = &instance->common;

		common->ops->EXIT(instance->desc.backend_desc);
		common->id = coder->type->id;
		snprintf(common->name, sizeof(common->name), "%s", coder->type->name);
		common->ops = &backend_ops;
		common->ec_backend_version = FORMAT_VERSION;
		instance->desc.backend_desc = coder;
		instance->args.uargs.w = backend_ops.ELEMENTSIZE(coder);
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

int lacuna_backend_create(ec_backend_id_t id, const struct ec_args *args)
{
	if (!args)
		return -EINVALIDPARAMS;
	if (!LAYOUT_MATCHES(liberasurecode_get_version()))
		return -EBACKENDNOTAVAIL;

	struct coder *coder = malloc(sizeof(*coder));
	if (!coder)
		return -ENOMEM;

	/* The front end adds the checksum that args->ct asks for. */
	int rc = coder_open(coder, id, args->k, args->m, CHKSUM_NONE);
	if (rc == 0)
		rc = adopt(coder, args->ct);
	if (rc < 0)
		backend_ops.EXIT(coder);
	return rc;
}

int lacuna_backend_check(int desc, const char *fragment, uint64_t size)
{
	const struct coder *coder = find_coder(desc);

	return coder ? coder_check(coder, (const uint8_t *)fragment, size) : -EBACKENDNOTAVAIL;
}

/* Lists the intact fragments of the elected stripe. Returns their number or an error. */
static int choose(const struct coder *coder, char *const *fragments, int count, uint64_t size,
		  char *chosen[EC_MAX_FRAGMENTS])
{
	struct election election;
	int found = 0;

	if (!fragments)
		return -EINVALIDPARAMS;
	if (count <= 0)
		return -EINSUFFFRAGS;

	struct offer *offers = calloc((size_t)count, sizeof(*offers));
	if (!offers)
		return -ENOMEM;
	for (int i = 0; i < count; i++)
		offers[i] = (struct offer){ .bytes = (uint8_t *)fragments[i], .size = size };

	int rc = coder_elect(coder, offers, (size_t)count, &election);
	for (unsigned i = 0; rc == 0 && i < coder->k + coder->m; i++) {
		const struct offer *picked = coder_pick(coder, &election, i);

		if (picked)
			chosen[found++] = fragments[picked - offers];
	}
	free(offers);
	if (rc < 0)
		return rc;
	return found >= (int)coder->k ? found : -EINSUFFFRAGS;
}

int lacuna_backend_sift(int desc, char **fragments, int count, uint64_t size)
{
	const struct coder *coder = find_coder(desc);
	char *chosen[EC_MAX_FRAGMENTS];
	int found = coder ? choose(coder, fragments, count, size, chosen) : -EBACKENDNOTAVAIL;

	/* By swapping, so that the caller can still free every fragment. */
	for (int to = 0; to < found; to++) {
		int from = to;

		while (fragments[from] != chosen[to])
			from++;
		fragments[from] = fragments[to];
		fragments[to] = chosen[to];
	}
	return found;
}

static bool is_ours(ec_backend_id_t id)
{
	return backend_type(id) && !backend_type(id)->stock;
}

int liberasurecode_backend_available(const ec_backend_id_t backend_id)
{
	if (!is_ours(backend_id))
		return stock.available(backend_id);
	return LAYOUT_MATCHES(liberasurecode_get_version()) && stock.available(EC_BACKEND_NULL);
}

int liberasurecode_instance_create(const ec_backend_id_t id, struct ec_args *args)
{
	if (is_ours(id))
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
	const struct coder *coder = find_coder(desc);
	char *chosen[EC_MAX_FRAGMENTS];

	if (!coder)
		return stock.decode(desc, available_fragments, num_fragments, fragment_len,
				    force_metadata_checks, out_data, out_data_len);

	int found = choose(coder, available_fragments, num_fragments, fragment_len, chosen);
	if (found < 0)
		return found;
	return stock.decode(desc, chosen, found, fragment_len, false, out_data, out_data_len);
}

int liberasurecode_reconstruct_fragment(int desc, char **available_fragments, int num_fragments,
					uint64_t fragment_len, int destination_idx,
					char *out_fragment)
{
	const struct coder *coder = find_coder(desc);
	char *chosen[EC_MAX_FRAGMENTS];

	if (!coder)
		return stock.reconstruct(desc, available_fragments, num_fragments, fragment_len,
					 destination_idx, out_fragment);
	if ((unsigned)destination_idx >= coder->k + coder->m)
		return -EINVALIDPARAMS;

	int found = choose(coder, available_fragments, num_fragments, fragment_len, chosen);
	if (found < 0)
		return found;

	/* The front end would copy it, with the parts of its header that no checksum covers. */
	for (int i = 0; i < found; i++)
		if (((fragment_header_t *)chosen[i])->meta.idx == (unsigned)destination_idx)
			chosen[i] = chosen[--found];
	return stock.reconstruct(desc, chosen, found, fragment_len, destination_idx, out_fragment);
}
