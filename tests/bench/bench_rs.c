/*
 * Reed-Solomon stripes beside ISA-L: bench_rs LIBRARY TITLE. With LACUNA_CPU=avx2, ISA-L is held to
 * AVX2 as well.
 *
 * Both work on the same buffers with the same matrix, and decoding rebuilds m data fragments.
 * ISA-L's tables are made before the clock starts; Lacuna finds its plan in every call.
 */
#include "plugin/common/bytes.h"
#include "tests/bench/race.h"

#include <dlfcn.h>
#include <lacuna/stripe.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MAX_K 20
#define MAX_M 4

static void (*isal_init_tables)(int k, int rows, uint8_t *matrix, uint8_t *tables);
static void (*isal_encode)(int size, int k, int rows, uint8_t *tables, uint8_t **in, uint8_t **out);

/* Makes m outputs from k inputs, which for decoding are fragments m to k + m - 1. */
struct job {
	struct lacuna_stripe *stripe;
	bool decoding;
	unsigned k, m;
	size_t size;
	uint8_t *fragments[MAX_K + MAX_M]; /* NULL if lost */
	uint8_t *out[MAX_K + MAX_M];
	_Alignas(64) uint8_t tables[32 * MAX_K * MAX_M];
};

static uint8_t **inputs(struct job *job)
{
	return job->fragments + (job->decoding ? job->m : 0);
}

static void run_lacuna(void *context)
{
	struct job *job = context;
	const uint8_t *const *fragments = (const uint8_t *const *)job->fragments;
	int rc = job->decoding ? lacuna_stripe_decode(job->stripe, fragments, job->out, job->size)
			       : lacuna_stripe_encode(job->stripe, fragments, job->out, job->size);

	insist(rc == 0, "Lacuna reports an error");
}

static void run_isal(void *context)
{
	struct job *job = context;

	isal_encode((int)job->size, (int)job->k, (int)job->m, job->tables, inputs(job), job->out);
}

/* Coding the identity matrix gives the matrix itself. */
static void make_isal_tables(struct job *job)
{
	uint8_t identity[MAX_K][MAX_K] = { { 0 } }, matrix[MAX_M * MAX_K];
	struct job probe = *job;

	probe.size = job->k;
	for (unsigned i = 0; i < job->k; i++) {
		identity[i][i] = 1;
		inputs(&probe)[i] = identity[i];
	}
	for (unsigned i = 0; i < job->m; i++)
		probe.out[i] = matrix + i * job->k;
	run_lacuna(&probe);
	isal_init_tables((int)job->k, (int)job->m, matrix, job->tables);
}

static void check(struct job *job, void (*run)(void *), uint8_t *const expected[])
{
	for (unsigned i = 0; i < job->m; i++)
		memset(job->out[i], 0, job->size);
	run(job);
	for (unsigned i = 0; i < job->m; i++)
		insist(memcmp(job->out[i], expected[i], job->size) == 0, "wrong output");
}

static void measure(struct job *job, uint8_t *const expected[])
{
	bool mebibytes = job->size >= 1 << 20;
	char label[64];

	snprintf(label, sizeof(label), "%s %u+%u %zu %s", job->decoding ? "decode" : "encode",
		 job->k, job->m, job->size >> (mebibytes ? 20 : 10), mebibytes ? "MiB" : "KiB");
	make_isal_tables(job);
	check(job, run_lacuna, expected);
	check(job, run_isal, expected);
	race(label, (struct contender){ run_lacuna, job, job->k * job->size },
	     (struct contender){ run_isal, job, job->k * job->size });
}

static void measure_both_ways(unsigned k, unsigned m, size_t size)
{
	struct job job = { .k = k, .m = m, .size = size };
	uint8_t *fragments[MAX_K + MAX_M] = { NULL };

	for (unsigned i = 0; i < k + m; i++)
		job.fragments[i] = fragments[i] = new_noise(size);
	for (unsigned i = 0; i < m; i++)
		job.out[i] = new_noise(size);
	insist(lacuna_stripe_new(&job.stripe, LACUNA_RS, k, m) == 0 &&
		       lacuna_stripe_encode(job.stripe, (const uint8_t *const *)fragments,
					    fragments + k, size) == 0,
	       "cannot make a stripe");

	measure(&job, fragments + k);
	job.decoding = true;
	memset(job.fragments, 0, m * sizeof(job.fragments[0]));
	measure(&job, fragments);

	for (unsigned i = 0; i < k + m; i++) {
		free(fragments[i]);
		free(job.out[i]);
	}
	lacuna_stripe_free(job.stripe);
}

int main(int argc, char **argv)
{
	static const unsigned shapes[][2] = { { 4, 2 }, { 8, 3 }, { 10, 4 }, { 20, 4 } };
	static const size_t sizes[] = { 4 << 10, 64 << 10, 1 << 20, 16 << 20 };

	insist(argc == 3, "usage: bench_rs LIBRARY TITLE");

	void *isal = open_peer(argv[1]);
	bool avx2 = strcmp(lacuna_cpu(), "avx2") == 0;
	/* Versions with GFNI choose the form of their tables by the CPU, too. */
	bool plain_tables = avx2 && dlsym(isal, "ec_init_tables_base");
	find_function(isal, plain_tables ? "ec_init_tables_base" : "ec_init_tables",
		      &isal_init_tables);
	find_function(isal, avx2 ? "ec_encode_data_avx2" : "ec_encode_data", &isal_encode);

	race_begin(argv[2], "Lacuna", "ISA-L");
	for (size_t shape = 0; shape < ARRAY_SIZE(shapes); shape++)
		for (size_t size = 0; size < ARRAY_SIZE(sizes); size++)
			measure_both_ways(shapes[shape][0], shapes[shape][1], sizes[size]);
	race_end();
	return 0;
}
