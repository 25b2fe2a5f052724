/* The backend through liberasurecode's C API. */
#include "plugin/common/bytes.h"
#include "tests/unit/unit.h"

#include <dlfcn.h>
#include <lacuna/backend.h>
#include <pthread.h>
#include <stdatomic.h>
#include <syslog.h>
#include <unistd.h>

static const ec_backend_id_t backends[] = {
	LACUNA_BACKEND_RS,
	LACUNA_BACKEND_RLNC,
	LACUNA_BACKEND_LDPC_STAIRCASE,
	LACUNA_BACKEND_LDPC_TRIANGLE,
};

/* Ours, or liberasurecode's own, which is all that a program gets if it loads that first. */
struct front_end {
	__typeof__(liberasurecode_decode) *decode;
	__typeof__(liberasurecode_reconstruct_fragment) *reconstruct;
};

static const struct front_end guarded = { liberasurecode_decode,
					  liberasurecode_reconstruct_fragment };

struct coded {
	int desc, k, width;
	char *segment, **data, **parity, *fragments[EC_MAX_FRAGMENTS];
	uint64_t length, size;
};

enum outcome {
	RIGHT,
	REFUSED,
	WRONG,
};

/* liberasurecode reports each error to syslog, or else to the console. */
__attribute__((constructor)) static void silence_syslog(void)
{
	setlogmask(LOG_MASK(LOG_EMERG));
}

static struct front_end stock_front_end(void)
{
	void *library = dlopen("liberasurecode.so.1", RTLD_NOW | RTLD_NOLOAD);

	REQUIRE(library);
	struct front_end stock = { dlsym(library, "liberasurecode_decode"),
				   dlsym(library, "liberasurecode_reconstruct_fragment") };
	dlclose(library);
	REQUIRE(stock.decode && stock.reconstruct && stock.decode != guarded.decode);
	return stock;
}

static int create(ec_backend_id_t id, int k, int m)
{
	struct ec_args args = { .k = k, .m = m, .hd = m, .ct = CHKSUM_NONE };

	return liberasurecode_instance_create(id, &args);
}

static bool try_code(struct coded *coded, ec_backend_id_t id, int k, int m, size_t length,
		     uint64_t seed)
{
	*coded = (struct coded){ create(id, k, m), k, k + m, malloc(length + 1), .length = length };
	if (coded->desc <= 0 || !coded->segment)
		return false;
	unit_fill(&seed, coded->segment, length);
	if (liberasurecode_encode(coded->desc, coded->segment, length, &coded->data, &coded->parity,
				  &coded->size) != 0)
		return false;
	for (int i = 0; i < k + m; i++)
		coded->fragments[i] = i < k ? coded->data[i] : coded->parity[i - k];
	return true;
}

static void code(struct coded *coded, ec_backend_id_t id, int k, int m, size_t length,
		 uint64_t salt)
{
	REQUIRE(try_code(coded, id, k, m, length, unit_seed() + salt));
}

static bool release(struct coded *coded)
{
	free(coded->segment);
	return liberasurecode_encode_cleanup(coded->desc, coded->data, coded->parity) == 0 &&
	       liberasurecode_instance_destroy(coded->desc) == 0;
}

static enum outcome decode(const struct front_end *front, const struct coded *coded,
			   char **fragments, int count)
{
	char *bytes;
	uint64_t length;

	if (front->decode(coded->desc, fragments, count, coded->size, 0, &bytes, &length) < 0)
		return REFUSED;

	bool right = length == coded->length && memcmp(bytes, coded->segment, length) == 0;
	liberasurecode_decode_cleanup(coded->desc, bytes);
	return right ? RIGHT : WRONG;
}

static enum outcome rebuild(const struct front_end *front, const struct coded *coded,
			    char **fragments, int count, int index)
{
	char *fragment = malloc(coded->size);
	enum outcome outcome = REFUSED;

	if (fragment &&
	    front->reconstruct(coded->desc, fragments, count, coded->size, index, fragment) == 0)
		outcome =
			memcmp(fragment, coded->fragments[index], coded->size) == 0 ? RIGHT : WRONG;
	free(fragment);
	return outcome;
}

static void check_loss(const struct coded *coded, uint32_t lost)
{
	char *kept[EC_MAX_FRAGMENTS];
	int count = 0;

	for (int i = coded->width; i-- > 0;)
		if (!(lost >> i & 1))
			kept[count++] = coded->fragments[i];
	REQUIRE(decode(&guarded, coded, kept, count) == RIGHT);
	for (int i = 0; i < coded->width; i++)
		REQUIRE(!(lost >> i & 1) || rebuild(&guarded, coded, kept, count, i) == RIGHT);
}

static void check_every_loss(ec_backend_id_t id)
{
	for (int k = 2; k <= 12; k++) {
		for (int m = 1; m <= 4; m++) {
			struct coded coded;

			code(&coded, id, k, m, 128 * (size_t)k - 3, 0);
			for (uint32_t lost = 0; lost < 1U << (k + m); lost++)
				if (__builtin_popcount(lost) == m)
					check_loss(&coded, lost);
			CHECK(release(&coded));
		}
	}
}

static void any_k_decode_and_rebuild_with_rs(void)
{
	check_every_loss(LACUNA_BACKEND_RS);
}

static void any_k_decode_and_rebuild_with_rlnc(void)
{
	check_every_loss(LACUNA_BACKEND_RLNC);
}

static void any_k_decode_and_rebuild_with_staircase(void)
{
	check_every_loss(LACUNA_BACKEND_LDPC_STAIRCASE);
}

static void any_k_decode_and_rebuild_with_triangle(void)
{
	check_every_loss(LACUNA_BACKEND_LDPC_TRIANGLE);
}

static void rs_takes_every_geometry_up_to_32_fragments(void)
{
	uint64_t state = unit_seed();

	for (int width = 2; width <= 32; width++) {
		for (int m = 1; m < width; m++) {
			struct coded coded;
			uint32_t lost = 0;

			code(&coded, LACUNA_BACKEND_RS, width - m, m, unit_below(&state, 2000), 0);
			while (__builtin_popcount(lost) < m)
				lost |= 1U << unit_below(&state, (uint64_t)width);
			check_loss(&coded, lost);
			CHECK(release(&coded));
		}
	}
}

static void sizes_follow_from_the_length_alone(void)
{
	static const size_t lengths[] = { 0, 1, 9, 10, 11, 1279, 1280, 1281, 163841, 1 << 20 };

	for (size_t b = 0; b < ARRAY_SIZE(backends); b++) {
		for (size_t i = 0; i < ARRAY_SIZE(lengths); i++) {
			struct coded coded;

			code(&coded, backends[b], 10, 4, lengths[i], 0);
			CHECK(coded.size - sizeof(fragment_header_t) ==
			      (size_t)liberasurecode_get_fragment_size(coded.desc,
								       (int)lengths[i]));
			CHECK(liberasurecode_verify_stripe_metadata(coded.desc, coded.fragments,
								    14) == 0);
			CHECK(!is_invalid_fragment(coded.desc, coded.fragments[13]));
			check_loss(&coded, 0);
			check_loss(&coded, 0x0a05);
			CHECK(release(&coded));
		}
	}
}

/* Puts an intruder in the place of one fragment of a 4+2 stripe, with and without spares. */
static void check_intruder(const struct coded *coded, char *intruder, int place)
{
	struct front_end stock = stock_front_end();
	int lost = place == 0 ? 1 : 0;
	char *all[6], *degraded[5];

	memcpy(all, coded->fragments, sizeof(all));
	all[place] = intruder;
	for (int i = 0; i < 5; i++)
		degraded[i] = all[i + (i >= lost)];

	CHECK(decode(&guarded, coded, all, 6) == RIGHT);
	CHECK(decode(&guarded, coded, all, 4) != WRONG);
	CHECK(decode(&guarded, coded, degraded, 5) == RIGHT);
	CHECK(decode(&guarded, coded, degraded, 4) != WRONG);
	CHECK(rebuild(&guarded, coded, all, 6, place) == RIGHT);
	CHECK(rebuild(&guarded, coded, degraded, 5, lost) == RIGHT);
	CHECK(rebuild(&guarded, coded, degraded, 4, lost) != WRONG);

	/* The stock front end of 1.6.2 writes past its arrays for an index of k+m. */
	if (((fragment_header_t *)intruder)->meta.idx >= 6)
		return;
	CHECK(decode(&stock, coded, degraded, 5) != WRONG);
	CHECK(rebuild(&stock, coded, degraded, 5, lost) != WRONG);

	int count = lacuna_backend_sift(coded->desc, all, 6, coded->size);
	CHECK(count >= 5 && decode(&stock, coded, all, count) == RIGHT);
}

static void a_flipped_bit_never_gives_wrong_bytes(void)
{
	for (size_t b = 0; b < ARRAY_SIZE(backends); b++) {
		struct coded coded;

		code(&coded, backends[b], 4, 2, 500, 0);
		char *copy = unit_alloc(coded.size);
		for (int place = 0; place < 6; place++) {
			for (size_t at = 0; at < coded.size; at++) {
				bool uncovered = at >= offsetof(fragment_header_t, libec_version) &&
						 at < sizeof(fragment_header_t);

				memcpy(copy, coded.fragments[place], coded.size);
				copy[at] ^= (char)(1 << (at + (size_t)place) % 8);
				CHECK(uncovered ||
				      lacuna_backend_check(coded.desc, copy, coded.size) < 0);
				check_intruder(&coded, copy, place);
			}
		}
		free(copy);
		CHECK(release(&coded));
	}
}

static void a_stranger_never_gives_wrong_bytes(void)
{
	for (size_t b = 0; b < ARRAY_SIZE(backends); b++) {
		struct coded coded, strangers[5];

		code(&coded, backends[b], 4, 2, 512, 0);
		code(&strangers[0], backends[b], 4, 2, 512, 1);
		code(&strangers[1], backends[b], 4, 2, 511, 0);
		code(&strangers[2], backends[b], 4, 3, 512, 0);
		code(&strangers[3], backends[b ^ 1], 4, 2, 512, 0);
		code(&strangers[4], EC_BACKEND_LIBERASURECODE_RS_VAND, 4, 2, 4 * (coded.size - 80),
		     0);
		for (size_t s = 0; s < ARRAY_SIZE(strangers); s++) {
			REQUIRE(strangers[s].size == coded.size);
			for (int place = 0; place < 6; place++)
				check_intruder(&coded, strangers[s].fragments[place], place);
		}
		check_intruder(&coded, strangers[2].fragments[6], 5);
		CHECK(lacuna_backend_check(coded.desc, strangers[2].fragments[0], coded.size) ==
		      -EBACKENDNOTSUPP);
		for (size_t s = 0; s < ARRAY_SIZE(strangers); s++)
			CHECK(release(&strangers[s]));
		CHECK(release(&coded));
	}
}

static void short_fragments_and_bad_indexes_are_refused(void)
{
	struct coded coded;
	char *cut[6], out[1];

	code(&coded, LACUNA_BACKEND_RS, 4, 2, 4000, 0);
	CHECK(liberasurecode_reconstruct_fragment(coded.desc, coded.fragments, 5, coded.size, 6,
						  out) == -EINVALIDPARAMS);
	CHECK(liberasurecode_reconstruct_fragment(coded.desc, coded.fragments, 5, coded.size, -1,
						  out) == -EINVALIDPARAMS);
	CHECK(decode(&guarded, &coded, coded.fragments, 3) == REFUSED);
	for (coded.size--; coded.size > 0; coded.size /= 2) {
		for (int i = 0; i < 6; i++)
			cut[i] = memcpy(unit_alloc(coded.size), coded.fragments[i], coded.size);
		CHECK(decode(&guarded, &coded, cut, 6) == REFUSED);
		CHECK(rebuild(&guarded, &coded, cut, 5, 5) == REFUSED);
		for (int i = 0; i < 6; i++)
			free(cut[i]);
	}
	CHECK(release(&coded));
}

static void needed_fragments_avoid_the_lost_and_the_excluded(void)
{
	int desc = create(LACUNA_BACKEND_LDPC_TRIANGLE, 4, 2), needed[6];

	CHECK(liberasurecode_fragments_needed(desc, (int[]){ 1, -1 }, (int[]){ 3, -1 }, needed) ==
	      0);
	CHECK(memcmp(needed, (int[]){ 0, 2, 4, 5, -1 }, 5 * sizeof(int)) == 0);
	CHECK(liberasurecode_fragments_needed(desc, (int[]){ 1, 2, -1 }, (int[]){ 3, -1 },
					      needed) == -EINSUFFFRAGS);
	CHECK(liberasurecode_fragments_needed(desc, (int[]){ 6, -1 }, (int[]){ -1 }, needed) ==
	      -EINVALIDPARAMS);
	CHECK(liberasurecode_instance_destroy(desc) == 0);
}

static void unsupported_geometries_are_refused_with_a_reason(void)
{
	CHECK(liberasurecode_backend_available(LACUNA_BACKEND_RLNC));
	CHECK(!liberasurecode_backend_available((ec_backend_id_t)0xE4));
	CHECK(create((ec_backend_id_t)0xE4, 4, 2) == -EBACKENDNOTSUPP);
	CHECK(liberasurecode_instance_create(LACUNA_BACKEND_RS, NULL) == -EINVALIDPARAMS);
	CHECK(create(LACUNA_BACKEND_RS, 0, 2) == -EINVALIDPARAMS);
	CHECK(create(LACUNA_BACKEND_RS, -1, 2) == -EINVALIDPARAMS);
	CHECK(create(LACUNA_BACKEND_RS, INT32_MAX, INT32_MAX) == -EINVALIDPARAMS);
	CHECK(create(LACUNA_BACKEND_RS, EC_MAX_FRAGMENTS, 1) == -EINVALIDPARAMS);
	CHECK(create(LACUNA_BACKEND_LDPC_STAIRCASE, 20, 4) == -EINVALIDPARAMS);
	CHECK(strstr(lacuna_backend_refusal(LACUNA_BACKEND_RLNC, 20, 4), "use rs"));
	CHECK(!lacuna_backend_refusal(LACUNA_BACKEND_RLNC, 10, 4));
}

static void built_in_backends_are_untouched(void)
{
	struct front_end stock = stock_front_end();
	struct coded ours, theirs;

	code(&ours, LACUNA_BACKEND_RS, 4, 2, 1000, 0);
	code(&theirs, EC_BACKEND_LIBERASURECODE_RS_VAND, 4, 2, 1000, 0);
	CHECK(liberasurecode_backend_available(EC_BACKEND_LIBERASURECODE_RS_VAND));
	CHECK(theirs.size == sizeof(fragment_header_t) + 250);
	CHECK(decode(&stock, &theirs, theirs.fragments + 2, 4) == RIGHT);
	CHECK(lacuna_backend_check(theirs.desc, theirs.fragments[0], theirs.size) ==
	      -EBACKENDNOTAVAIL);
	check_loss(&theirs, 0x11);
	check_loss(&ours, 0x11);
	CHECK(release(&ours));
	CHECK(release(&theirs));
}

static atomic_uint thread_failures;

static void *churn(void *shared)
{
	struct coded *common = shared;

	for (unsigned round = 0; round < 1000; round++) {
		struct coded own;
		bool well =
			try_code(&own, backends[round % 50 ? round % 2 : 2], 3, 2, round, round) &&
			decode(&guarded, &own, own.fragments + 2, 3) == RIGHT &&
			decode(&guarded, common, common->fragments + round % 3, 4) == RIGHT;

		thread_failures += !release(&own) || !well;
	}
	return NULL;
}

static void threads_create_and_destroy_while_others_code(void)
{
	pthread_t threads[8];
	struct coded common;

	code(&common, LACUNA_BACKEND_LDPC_TRIANGLE, 4, 2, 3000, 0);
	for (size_t i = 0; i < ARRAY_SIZE(threads); i++)
		REQUIRE(pthread_create(&threads[i], NULL, churn, &common) == 0);
	for (size_t i = 0; i < ARRAY_SIZE(threads); i++)
		CHECK(pthread_join(threads[i], NULL) == 0);
	CHECK(thread_failures == 0);
	CHECK(release(&common));
}

static atomic_uint decodes;

static void *decode_until_refused(void *shared)
{
	struct coded *coded = shared;
	uint64_t length;
	char *bytes;

	while (liberasurecode_decode(coded->desc, coded->fragments + 2, 4, coded->size, 0, &bytes,
				     &length) == 0) {
		thread_failures += memcmp(bytes, coded->segment, length) != 0;
		free(bytes);
		decodes++;
	}
	decodes++;
	return NULL;
}

static void a_decode_outlasts_the_destruction_of_its_instance(void)
{
	struct coded coded;
	pthread_t thread;

	code(&coded, LACUNA_BACKEND_RS, 4, 2, 1 << 20, 0);
	for (int round = 0; round < 10; round++) {
		struct coded doomed = coded;

		doomed.desc = create(LACUNA_BACKEND_RS, 4, 2);
		decodes = 0;
		REQUIRE(pthread_create(&thread, NULL, decode_until_refused, &doomed) == 0);
		while (decodes == 0)
			usleep(100);
		CHECK(liberasurecode_instance_destroy(doomed.desc) == 0);
		CHECK(pthread_join(thread, NULL) == 0);
	}
	CHECK(thread_failures == 0);
	CHECK(release(&coded));
}

const struct unit_test unit_tests[] = {
	TEST(any_k_decode_and_rebuild_with_rs),
	TEST(any_k_decode_and_rebuild_with_rlnc),
	TEST(any_k_decode_and_rebuild_with_staircase),
	TEST(any_k_decode_and_rebuild_with_triangle),
	TEST(rs_takes_every_geometry_up_to_32_fragments),
	TEST(sizes_follow_from_the_length_alone),
	TEST(a_flipped_bit_never_gives_wrong_bytes),
	TEST(a_stranger_never_gives_wrong_bytes),
	TEST(short_fragments_and_bad_indexes_are_refused),
	TEST(needed_fragments_avoid_the_lost_and_the_excluded),
	TEST(unsupported_geometries_are_refused_with_a_reason),
	TEST(built_in_backends_are_untouched),
	TEST(threads_create_and_destroy_while_others_code),
	TEST(a_decode_outlasts_the_destruction_of_its_instance),
	{ 0 },
};
