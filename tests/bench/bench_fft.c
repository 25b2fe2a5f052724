/*
 * Reed-Solomon in large blocks.
 *
 *   bench_fft peer LIBRARY   beside Leopard-RS, which is another code with the same k and m
 *   bench_fft growth         the time of a block as n doubles
 *   bench_fft methods        each method's time and its estimate, and which one is chosen
 *
 * Decoding starts from k symbols. Lacuna copies each of them, and allocates as it goes;
 * Leopard is given pointers, and a work space that is made before the clock starts.
 */
#include "plugin/common/bytes.h"
#include "plugin/rs/plan.h"
#include "tests/bench/sample.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define LEOPARD_VERSION 2
#define LEOPARD_SIZE 1024
#define TOO_SLOW 2e11 /* picoseconds */

static struct {
	int (*init)(int version);
	unsigned (*encode_count)(unsigned k, unsigned m), (*decode_count)(unsigned k, unsigned m);
	int (*encode)(uint64_t size, unsigned k, unsigned m, unsigned count, void **sources,
		      void **work);
	int (*decode)(uint64_t size, unsigned k, unsigned m, unsigned count, void **sources,
		      void **repair, void **work);
} leopard;

struct peer_job {
	unsigned k, m, count;
	void **symbols; /* NULL if lost */
	void **work;
};

static struct sample block_of(uint32_t k, uint32_t m, size_t size)
{
	return sample_new((struct lacuna_params){ LACUNA_RS, k, k + m, size, .field_bits = 16 }, k);
}

static void peer_encode(void *context)
{
	struct peer_job *job = context;

	insist(leopard.encode(LEOPARD_SIZE, job->k, job->m, job->count, job->symbols, job->work) ==
		       0,
	       "Leopard cannot encode");
}

static void peer_decode(void *context)
{
	struct peer_job *job = context;

	insist(leopard.decode(LEOPARD_SIZE, job->k, job->m, job->count, job->symbols,
			      job->symbols + job->k, job->work) == 0,
	       "Leopard cannot decode");
}

static void **pointers_into(uint8_t *bytes, size_t count)
{
	void **pointers = (void **)new_noise(count * sizeof(*pointers));

	for (size_t i = 0; i < count; i++)
		pointers[i] = bytes + i * LEOPARD_SIZE;
	return pointers;
}

/* Loses sources at random, and takes the first repair symbols in their place. */
static void race_decoders(struct sample *sample, struct peer_job *job, uint8_t *symbols,
			  uint32_t lost)
{
	uint32_t k = job->k, received = 0;
	char label[64];

	for (uint32_t esi = 0, left = lost; esi < k + job->m; esi++) {
		bool is_lost = esi < k ? random_below(k - esi) < left : esi >= k + lost;

		left -= is_lost && esi < k;
		job->symbols[esi] = is_lost ? NULL : symbols + (size_t)esi * LEOPARD_SIZE;
		if (!is_lost)
			sample->order[received++] = esi;
	}
	snprintf(label, sizeof(label), "decode %u+%u, %u lost", k, job->m, lost);
	race(label, sample_decoder(sample),
	     (struct contender){ peer_decode, job, (size_t)k * LEOPARD_SIZE });
	for (size_t i = 0; i < k; i++)
		insist(job->symbols[i] ||
			       memcmp(job->work[i], symbols + i * LEOPARD_SIZE, LEOPARD_SIZE) == 0,
		       "wrong output from Leopard");
}

static void race_peer(uint32_t k, uint32_t m)
{
	struct sample sample = block_of(k, m, LEOPARD_SIZE);
	size_t size = (size_t)k * LEOPARD_SIZE, most = leopard.decode_count(k, m);
	uint8_t *symbols = new_noise((size_t)(k + m) * LEOPARD_SIZE),
		*work = new_noise(most * LEOPARD_SIZE);
	struct peer_job job = { k, m, leopard.encode_count(k, m), pointers_into(symbols, k + m),
				pointers_into(work, most) };
	char label[64];

	snprintf(label, sizeof(label), "encode %u+%u", k, m);
	race(label, sample_encoder(&sample), (struct contender){ peer_encode, &job, size });

	memcpy(symbols + size, work, (size_t)m * LEOPARD_SIZE);
	job.count = most;
	race_decoders(&sample, &job, symbols, m / 10);
	race_decoders(&sample, &job, symbols, m);

	free(job.symbols);
	free(job.work);
	free(symbols);
	free(work);
	sample_free(&sample);
}

static void beside_peer(const char *path)
{
	void *peer = open_peer(path);

	find_function(peer, "leo_init_", &leopard.init);
	find_function(peer, "leo_encode_work_count", &leopard.encode_count);
	find_function(peer, "leo_decode_work_count", &leopard.decode_count);
	find_function(peer, "leo_encode", &leopard.encode);
	find_function(peer, "leo_decode", &leopard.decode);
	insist(leopard.init(LEOPARD_VERSION) == 0, "Leopard cannot start");

	race_begin("Large blocks of 1 KiB symbols", "Lacuna", "Leopard");
	race_peer(1000, 200);
	race_peer(2000, 200);
	race_peer(32768, 3277);
	race_peer(57344, 5734); /* the most that Leopard can protect by a tenth */
	race_peer(8192, 8192);
	race_end();
}

static void encode_one(void *context)
{
	struct sample *sample = context;

	insist(lacuna_codec_encode_one(sample->codec, sample->symbols, sample->params.n - 1,
				       sample->decoded) == 0,
	       "cannot encode");
}

static void growth(void)
{
	printf("\n# Rate 1/2 in GF(2^16) (%s kernels; milliseconds)\n%6s %6s %9s %9s %11s\n",
	       lacuna_cpu(), "size", "n", "encode", "decode", "one symbol");
	for (size_t size = 2; size <= 1024; size *= 512) {
		for (uint32_t k = 128; k <= 32768; k *= 2) {
			struct sample sample = block_of(k, min_u64(k, 65535 - k), size);

			printf("%6zu %6u %9.3f", size, sample.params.n,
			       1e3 * median_seconds(sample_encoder(&sample)));
			printf(" %9.3f", 1e3 * median_seconds(sample_decoder(&sample)));
			printf(" %11.4f\n",
			       1e3 * median_seconds((struct contender){ encode_one, &sample, 0 }));
			sample_free(&sample);
		}
	}
}

struct planned {
	struct rs_job job;
	struct rs_plan plan;
};

static void run_planned(void *context)
{
	struct planned *planned = context;

	insist(rs_run(&planned->job, planned->plan) == 0, "out of memory");
}

static void time_methods(const struct rs_job *job)
{
	const struct gf_kernels *kernels = job->code->field->kernels;
	enum rs_method chosen = rs_plan(rs_shape_of(job), kernels, SIZE_MAX).method;
	double seconds[RS_METHODS], least = INFINITY;

	for (enum rs_method method = RS_DIRECT; method < RS_METHODS; method++) {
		struct planned planned = { *job,
					   rs_plan_method(rs_shape_of(job), kernels, method) };

		if (method != chosen && planned.plan.time > TOO_SLOW) {
			printf(" %21s", "");
			continue;
		}
		seconds[method] = median_seconds((struct contender){ run_planned, &planned, 0 });
		least = fmin(least, seconds[method]);
		printf(" %10.1f (%7.2f)%c", seconds[method] * 1e6,
		       seconds[method] * 1e12 / planned.plan.time, method == chosen ? '*' : ' ');
	}
	printf(" %6.2f\n", seconds[chosen] / least);
}

static void compare_methods(unsigned bits, uint32_t k, uint32_t m, size_t size)
{
	struct rs_symbol *list = (struct rs_symbol *)new_noise((k + m) * sizeof(*list));
	uint8_t *bytes = new_noise((k + m) * size);
	struct gf_field field;
	struct rs_code code;

	insist(gf_field_init(&field, bits) == 0 && rs_init(&code, &field, false, k, k + m) == 0,
	       "out of memory");
	for (uint32_t esi = 0; esi < k + m; esi++)
		list[esi] = (struct rs_symbol){ bytes + esi * size, esi, code.products[esi] };
	printf("%4u %5u+%-5u %5zu", bits, k, m, size);
	time_methods(&(struct rs_job){ &code, size, list, list + k, k, m });
	rs_release(&code);
	gf_field_release(&field);
	free(bytes);
	free(list);
}

static void methods(void)
{
	static const uint32_t blocks[][3] = {
		{ 8, 32, 16 },     { 8, 200, 55 },     { 8, 128, 127 },      { 12, 100, 50 },
		{ 12, 1000, 200 }, { 16, 32, 32 },     { 16, 128, 128 },     { 16, 1000, 20 },
		{ 16, 1000, 200 }, { 16, 8192, 8192 }, { 16, 20000, 10000 }, { 16, 32768, 32767 },
	};

	printf("\n# Encoding (%s kernels; microseconds, and over the estimate; * is chosen)\n"
	       "%4s %-11s %5s %21s %21s %21s %6s\n",
	       lacuna_cpu(), "bits", "    k+m", "size", "direct", "Toeplitz", "whole field",
	       "loss");
	for (size_t i = 0; i < ARRAY_SIZE(blocks); i++)
		for (size_t size = 6; size <= 1536; size *= 16)
			compare_methods(blocks[i][0], blocks[i][1], blocks[i][2], size);
}

int main(int argc, char **argv)
{
	if (argc == 3 && strcmp(argv[1], "peer") == 0)
		beside_peer(argv[2]);
	else if (argc == 2 && strcmp(argv[1], "growth") == 0)
		growth();
	else if (argc == 2 && strcmp(argv[1], "methods") == 0)
		methods();
	else
		give_up("usage: bench_fft peer LIBRARY | growth | methods");
	return 0;
}
