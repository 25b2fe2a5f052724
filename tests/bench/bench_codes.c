/* Lacuna beside itself: its fields and codes, and how LDPC scales and how many symbols it needs. */
#include "plugin/common/bytes.h"
#include "tests/bench/sample.h"

#include <lacuna/stripe.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void race_fields(void)
{
	static const struct {
		const char *name;
		enum lacuna_code code;
		unsigned field_bits;
	} rivals[] = { { "GF(2^4)", LACUNA_RS, 4 },
		       { "GF(2^16)", LACUNA_RS, 16 },
		       { "RLNC", LACUNA_RLNC, 8 } };
	char label[64];

	race_begin("Encoding 10+4 beside Reed-Solomon in GF(2^8)", "this", "GF(2^8)");
	for (size_t i = 0; i < ARRAY_SIZE(rivals); i++) {
		for (size_t size = 4 << 10; size <= 1 << 20; size *= 16) {
			struct lacuna_params params = { LACUNA_RS, 10, 14, .symbol_size = size };
			struct sample plain = sample_new(params, 10);

			params.code = rivals[i].code;
			params.field_bits = rivals[i].field_bits;

			struct sample rival = sample_new(params, 11);
			snprintf(label, sizeof(label), "%s %zu KiB", rivals[i].name, size >> 10);
			race(label, sample_encoder(&rival), sample_encoder(&plain));
			sample_free(&rival);
			sample_free(&plain);
		}
	}
}

#define K 10
#define M 4

struct stripe_job {
	struct lacuna_stripe *stripe;
	size_t size;
	uint8_t *fragments[K + M], *present[K + M], *wanted[K + M];
};

static void encode_stripe(void *context)
{
	struct stripe_job *job = context;

	insist(lacuna_stripe_encode(job->stripe, (const uint8_t *const *)job->fragments,
				    job->fragments + K, job->size) == 0,
	       "cannot encode");
}

static void decode_stripe(void *context)
{
	struct stripe_job *job = context;

	insist(lacuna_stripe_decode(job->stripe, (const uint8_t *const *)job->present, job->wanted,
				    job->size) == 0,
	       "cannot decode");
}

static struct stripe_job stripe_job_new(enum lacuna_code code, size_t size)
{
	struct stripe_job job = { .size = size };

	insist(lacuna_stripe_new(&job.stripe, code, K, M) == 0, "cannot make a stripe");
	for (unsigned i = 0; i < K + M; i++) {
		job.fragments[i] = new_noise(lacuna_stripe_parity_size(job.stripe, size));
		job.present[i] = i < M ? NULL : job.fragments[i];
		job.wanted[i] = i < M ? new_noise(size) : NULL;
	}
	encode_stripe(&job);
	decode_stripe(&job);
	for (unsigned i = 0; i < M; i++)
		insist(memcmp(job.wanted[i], job.fragments[i], size) == 0, "wrong output");
	return job;
}

static void stripe_job_free(struct stripe_job *job)
{
	for (unsigned i = 0; i < K + M; i++) {
		free(job->fragments[i]);
		free(job->wanted[i]);
	}
	lacuna_stripe_free(job->stripe);
}

static void race_stripes(void)
{
	enum {
		SIZE = 32 << 10
	};
	struct stripe_job plain = stripe_job_new(LACUNA_RS, SIZE);
	char label[64];

	race_begin("Stripes of 10+4 with 32 KiB fragments, four lost, beside rs", "this", "rs");
	for (enum lacuna_code code = LACUNA_LDPC_STAIRCASE; code <= LACUNA_RLNC; code++) {
		struct stripe_job rival = stripe_job_new(code, SIZE);

		for (int decoding = 0; decoding < 2; decoding++) {
			void (*run)(void *) = decoding ? decode_stripe : encode_stripe;

			snprintf(label, sizeof(label), "%s %s", decoding ? "decode" : "encode",
				 lacuna_code_name(code));
			race(label, (struct contender){ run, &rival, K * SIZE },
			     (struct contender){ run, &plain, K * SIZE });
		}
		stripe_job_free(&rival);
	}
	stripe_job_free(&plain);
}

static struct sample ldpc_sample(enum lacuna_code code, uint32_t k, size_t size, uint32_t seed)
{
	return sample_new((struct lacuna_params){ code, k, k * 3 / 2, size, .n1 = 5, .seed = seed },
			  k * 5 / 4);
}

/* With a quarter more symbols than k, peeling alone decodes. Linear time would be a ratio of 1. */
static void race_block_sizes(void)
{
	char label[64];

	race_begin("LDPC at rate 2/3, N1=5, as blocks grow", "k=50000", "k=5000");
	for (enum lacuna_code code = LACUNA_LDPC_STAIRCASE; code <= LACUNA_LDPC_TRIANGLE; code++) {
		for (size_t size = 16; size <= 1024; size *= 64) {
			struct sample large = ldpc_sample(code, 50000, size, 1),
				      small = ldpc_sample(code, 5000, size, 1);

			snprintf(label, sizeof(label), "encode %s %zu B", lacuna_code_name(code),
				 size);
			race(label, sample_encoder(&large), sample_encoder(&small));
			snprintf(label, sizeof(label), "peel %s %zu B", lacuna_code_name(code),
				 size);
			race(label, sample_decoder(&large), sample_decoder(&small));
			sample_free(&large);
			sample_free(&small);
		}
	}
}

static uint32_t symbols_needed(const struct sample *sample)
{
	struct lacuna_decoder *decoder;
	uint32_t count = 0;

	insist(lacuna_decoder_new(&decoder, sample->codec, sample->decoded) == 0, "out of memory");
	for (; lacuna_decoder_solve(decoder) < 0; count++)
		insist(count < sample->params.n &&
			       lacuna_decoder_add(decoder, sample->order[count],
						  sample->symbols + sample->order[count]) == 0,
		       "cannot decode");
	insist(memcmp(sample->decoded, sample->symbols, sample->params.k) == 0, "wrong output");
	lacuna_decoder_free(decoder);
	return count;
}

static void report_overhead(enum lacuna_code code)
{
	enum {
		TRIALS = 2000
	};
	uint64_t total = 0;

	for (uint32_t seed = 1; seed <= TRIALS; seed++) {
		struct sample sample = ldpc_sample(code, 1000, 1, seed);

		total += symbols_needed(&sample);
		sample_free(&sample);
	}
	printf("%s needs %.4f k\n", lacuna_code_name(code), (double)total / TRIALS / 1000);
}

int main(void)
{
	race_fields();
	race_stripes();
	race_block_sizes();
	puts("\n# Mean number of random symbols to decode k=1000, n=1500, N1=5");
	report_overhead(LACUNA_LDPC_STAIRCASE);
	report_overhead(LACUNA_LDPC_TRIANGLE);
	return 0;
}
