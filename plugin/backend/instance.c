/*
 * How Lacuna gets into liberasurecode, whose backends are a compiled-in table.
 *
 * An instance of ours is born as one of the null backend, and then given our id, ops and coder.
 * This library also stands in front of a few of liberasurecode's functions, and passes other
 * backends' calls on unchanged: to create by id, to decode without the front end, which trusts
 * fragments, and to lock the list of instances, which releases before 1.8.0 walk while it changes.
 */
#include "plugin/backend/coder.h"
#include "plugin/backend/ops.h"
#include "plugin/backend/serving.h"
#include "plugin/common/bytes.h"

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

/* NULL unless the descriptor is one of ours. */
static const struct coder *find_coder(int desc)
{
	ec_backend_t instance = find_instance(desc);

	if (!instance || (instance->common.ops != &own_ops && instance->common.ops != &served_ops))
		return NULL;
	return instance->desc.backend_desc;
}

/* Makes an instance that owns the coder. */
static int adopt(struct coder *coder)
{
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
		instance->desc.backend_desc = coder;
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

	struct coder *coder = malloc(sizeof(*coder));
	if (!coder)
		return -ENOMEM;

	int rc = coder_open(coder, id, args->k, args->m, args->ct);
	if (rc == 0)
		rc = word_size_fits(coder->type, args->w) ? adopt(coder) : -EINVALIDPARAMS;
	if (rc < 0)
		own_ops.EXIT(coder);
	return rc;
}

int lacuna_backend_check(int desc, const char *fragment, uint64_t size)
{
	const struct coder *coder = find_coder(desc);

	return coder ? coder_check(coder, (const uint8_t *)fragment, size) : -EBACKENDNOTAVAIL;
}

/* Holds an election among fragments of one size. If it succeeds, free the election's offers. */
static int elect(const struct coder *coder, char *const *fragments, int count, uint64_t size,
		 struct election *election)
{
	if (!fragments)
		return -EINVALIDPARAMS;
	if (count < (int)coder->k)
		return -EINSUFFFRAGS;

	struct offer *offers = calloc((size_t)count, sizeof(*offers));
	if (!offers)
		return -ENOMEM;
	for (int i = 0; i < count; i++)
		offers[i] = (struct offer){ .bytes = (uint8_t *)fragments[i], .size = size };

	int rc = coder_elect(coder, offers, (size_t)count, election);
	if (rc < 0)
		free(offers);

	/* The stock backends give this error for a bad header, before they count. */
	for (int i = 0; i < count && rc == -EINSUFFFRAGS && coder->type->stock; i++)
		if (coder_check(coder, (uint8_t *)fragments[i], size) == -EBADHEADER)
			rc = -EBADHEADER;
	return rc;
}

int lacuna_backend_sift(int desc, char **fragments, int count, uint64_t size)
{
	const struct coder *coder = find_coder(desc);
	char *chosen[EC_MAX_FRAGMENTS];
	struct election election;
	int found = 0;

	int rc = coder ? elect(coder, fragments, count, size, &election) : -EBACKENDNOTAVAIL;
	if (rc < 0)
		return rc;
	for (unsigned i = 0; i < coder->k + coder->m; i++) {
		const struct offer *picked = coder_pick(coder, &election, i);

		if (picked)
			chosen[found++] = fragments[picked - election.offers];
	}
	free(election.offers);
	if (found < (int)coder->k)
		return -EINSUFFFRAGS;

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

/* Where k sound fragments leave its matrix singular, the stock isa_l_rs_vand returns -1. */
static int error_as_stock(const struct coder *coder, const struct election *election, int rc)
{
	unsigned sound = 0;

	if (rc != -EINSUFFFRAGS)
		return rc;
	for (unsigned i = 0; i < coder->k + coder->m; i++)
		sound += coder_pick(coder, election, i) != NULL;
	return sound >= coder->k ? -1 : rc;
}

/* liberasurecode_decode_cleanup() frees the segment. */
static int decode_elected(const struct coder *coder, const struct election *election,
			  char **out_data, uint64_t *out_data_len)
{
	uint8_t *segment = malloc(max_u64(coder->k * election->sizes.block, 1));

	int rc = segment ? coder_decode(coder, election, segment) : -ENOMEM;
	if (rc < 0) {
		free(segment);
		return error_as_stock(coder, election, rc);
	}
	*out_data = (char *)segment;
	*out_data_len = election->sizes.length;
	return 0;
}

int liberasurecode_decode(int desc, char **available_fragments, int num_fragments,
			  uint64_t fragment_len, int force_metadata_checks, char **out_data,
			  uint64_t *out_data_len)
{
	const struct coder *coder = find_coder(desc);
	struct election election;

	if (!coder)
		return stock.decode(desc, available_fragments, num_fragments, fragment_len,
				    force_metadata_checks, out_data, out_data_len);
	if (!out_data || !out_data_len)
		return -EINVALIDPARAMS;

	int rc = elect(coder, available_fragments, num_fragments, fragment_len, &election);
	if (rc < 0)
		return rc;
	rc = decode_elected(coder, &election, out_data, out_data_len);
	free(election.offers);
	return rc;
}

/* It works in a buffer of its own, as the caller's may be one of the fragments that it offers. */
static int rebuild_elected(const struct coder *coder, const struct election *election,
			   unsigned index, char *out_fragment)
{
	uint8_t *wanted[EC_MAX_FRAGMENTS] = { NULL };

	wanted[index] = malloc(election->sizes.fragment);

	int rc = wanted[index] ? coder_rebuild(coder, election, wanted) : -ENOMEM;
	if (rc == 0)
		memcpy(out_fragment, wanted[index], election->sizes.fragment);
	free(wanted[index]);
	return error_as_stock(coder, election, rc);
}

int liberasurecode_reconstruct_fragment(int desc, char **available_fragments, int num_fragments,
					uint64_t fragment_len, int destination_idx,
					char *out_fragment)
{
	const struct coder *coder = find_coder(desc);
	struct election election;

	if (!coder)
		return stock.reconstruct(desc, available_fragments, num_fragments, fragment_len,
					 destination_idx, out_fragment);
	if (!out_fragment || (unsigned)destination_idx >= coder->k + coder->m)
		return -EINVALIDPARAMS;

	int rc = elect(coder, available_fragments, num_fragments, fragment_len, &election);
	if (rc < 0)
		return rc;
	rc = rebuild_elected(coder, &election, (unsigned)destination_idx, out_fragment);
	free(election.offers);
	return rc;
}
