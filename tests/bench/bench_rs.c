/*
 * Reed-Solomon stripes.
 *
 *   bench_rs LIBRARY TITLE       beside ISA-L. With LACUNA_CPU=avx2, it is held to AVX2 as well
 *   bench_rs LIBRARY TITLE odd   the same in other shapes, at sizes that are not whole vectors
 *   bench_rs floor               beside the kernels' own arithmetic, run on registers alone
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
	unsigned scale = job->size % 1024 ? 0 : job->size < 1 << 20 ? 1 : 2;
	const char *units[] = { "B", "KiB", "MiB" };
	char label[64];

	snprintf(label, sizeof(label), "%s %u+%u %zu %s", job->decoding ? "decode" : "encode",
		 job->k, job->m, job->size >> 10 * scale, units[scale]);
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

static void beside_isal(const char *path, const char *title, bool odd)
{
	static const unsigned shapes[2][4][2] = { { { 4, 2 }, { 8, 3 }, { 10, 4 }, { 20, 4 } },
						  { { 6, 2 }, { 9, 3 }, { 7, 4 }, { 14, 4 } } };
	static const size_t sizes[2][4] = { { 4 << 10, 64 << 10, 1 << 20, 16 << 20 },
					    { 9363, 43691, 233017, 3000001 } };
	void *isal = open_peer(path);
	bool avx2 = strcmp(lacuna_cpu(), "avx2") == 0;
	/* Versions with GFNI choose the form of their tables by the CPU, too. */
	bool plain_tables = avx2 && dlsym(isal, "ec_init_tables_base");
	find_function(isal, plain_tables ? "ec_init_tables_base" : "ec_init_tables",
		      &isal_init_tables);
	find_function(isal, avx2 ? "ec_encode_data_avx2" : "ec_encode_data", &isal_encode);

	race_begin(title, "Lacuna", "ISA-L");
	for (size_t shape = 0; shape < ARRAY_SIZE(*shapes); shape++)
		for (size_t size = 0; size < ARRAY_SIZE(*sizes); size++)
			measure_both_ways(shapes[odd][shape][0], shapes[odd][shape][1],
					  sizes[odd][size]);
	race_end();
}

#ifdef __x86_64__
#define FLOOR_TURNS 1000

/* The arithmetic for one vector of input, and for two. `sums` lists a register for each row. */
#define AVX2_VECTOR(sums)                                                                          \
	"vpsrlw $4, %%ymm8, %%ymm10\n"                                                             \
	"vpand %%ymm8, %%ymm9, %%ymm11\n"                                                          \
	"vpand %%ymm10, %%ymm9, %%ymm10\n"                                                         \
	".irp sum," sums "\n"                                                                      \
	"vpshufb %%ymm11, %%ymm12, %%ymm14\n"                                                      \
	"vpshufb %%ymm10, %%ymm13, %%ymm15\n"                                                      \
	"vpxor %%ymm14, %%ymm15, %%ymm14\n"                                                        \
	"vpxor %%ymm14, %%ymm\\sum, %%ymm\\sum\n"                                                  \
	".endr\n"
#define GFNI_VECTORS(sums)                                                                         \
	".irp sum," sums "\n"                                                                      \
	"vgf2p8affineqb $0, %%zmm12, %%zmm8, %%zmm14\n"                                            \
	"vgf2p8affineqb $0, %%zmm13, %%zmm9, %%zmm15\n"                                            \
	"vpternlogq $0x96, %%zmm14, %%zmm15, %%zmm\\sum\n"                                         \
	".endr\n"

#define FLOOR(name, instructions)                                                                  \
	static void name(void *unused)                                                             \
	{                                                                                          \
		unsigned turns = FLOOR_TURNS;                                                      \
                                                                                                   \
		(void)unused;                                                                      \
		__asm__ volatile(".p2align 6\n1:\n" instructions "dec %0\njnz 1b\nvzeroupper"      \
				 : "+r"(turns)                                                     \
				 :                                                                 \
				 : "cc", "xmm0", "xmm1", "xmm2", "xmm3", "xmm4", "xmm5", "xmm6",   \
				   "xmm7", "xmm10", "xmm11", "xmm14", "xmm15");                    \
	}

FLOOR(avx2_two_rows, AVX2_VECTOR("0,1") AVX2_VECTOR("2,3"))
FLOOR(avx2_four_rows, AVX2_VECTOR("0,1,2,3") AVX2_VECTOR("4,5,6,7"))
FLOOR(gfni_two_rows, GFNI_VECTORS("0,1") GFNI_VECTORS("2,3"))
FLOOR(gfni_four_rows, GFNI_VECTORS("0,1,2,3") GFNI_VECTORS("4,5,6,7"))

static void race_floor(unsigned k, unsigned m, size_t size, struct contender floor)
{
	struct job job = { .k = k, .m = m, .size = size };
	char label[64];

	for (unsigned i = 0; i < k; i++)
		job.fragments[i] = new_noise(size);
	for (unsigned i = 0; i < m; i++)
		job.out[i] = new_noise(size);
	insist(lacuna_stripe_new(&job.stripe, LACUNA_RS, k, m) == 0, "cannot make a stripe");
	snprintf(label, sizeof(label), "encode %u+%u %zu B", k, m, size);
	race(label, (struct contender){ run_lacuna, &job, k * size }, floor);
	for (unsigned i = 0; i < k + m; i++) {
		free(job.fragments[i]);
		free(job.out[i]);
	}
	lacuna_stripe_free(job.stripe);
}

static void beside_floor(void)
{
	bool avx2 = strcmp(lacuna_cpu(), "avx2") == 0;
	size_t bytes = FLOOR_TURNS * (avx2 ? 2 * 32 : 4 * 64);
	struct contender two = { avx2 ? avx2_two_rows : gfni_two_rows, NULL, bytes };
	struct contender four = { avx2 ? avx2_four_rows : gfni_four_rows, NULL, bytes };

	if (!avx2 && strcmp(lacuna_cpu(), "gfni512") != 0) {
		puts("The floor is written for the avx2 and gfni512 kernels only.");
		return;
	}
	race_begin("The floor", "Lacuna", "Registers");
	race_floor(6, 2, 9363, two);
	race_floor(6, 2, 43691, two);
	race_floor(14, 4, 9363, four);
	race_floor(14, 4, 43691, four);
	race_end();
}
#else
static void beside_floor(void)
{
	puts("The floor is written for x86-64 only.");
}
#endif

int main(int argc, char **argv)
{
	if (argc == 2 && strcmp(argv[1], "floor") == 0)
		beside_floor();
	else if (argc == 3 || (argc == 4 && strcmp(argv[3], "odd") == 0))
		beside_isal(argv[1], argv[2], argc == 4);
	else
		give_up("usage: bench_rs LIBRARY TITLE [odd] | floor");
	return 0;
}
