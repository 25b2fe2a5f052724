#include "tests/bench/race.h"

#include "plugin/common/bytes.h"

#include <dlfcn.h>
#include <lacuna/code.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define SAMPLE_SECONDS 0.0002
#define RACE_SECONDS 0.4
#define MIN_SAMPLES 15
#define MAX_SAMPLES 501
#define LONE_SAMPLES 7

static double log_sum, least;
static unsigned races;

void give_up(const char *why)
{
	fprintf(stderr, "benchmark failed: %s\n", why);
	exit(1);
}

uint32_t random_below(uint32_t limit)
{
	static uint64_t state = 1;

	state = state * 6364136223846793005U + 1442695040888963407U;
	return (state >> 32) * limit >> 32;
}

uint8_t *new_noise(size_t size)
{
	uint8_t *bytes = aligned_alloc(64, round_up(size, 64));

	insist(bytes, "out of memory");
	for (size_t at = 0; at < size; at += 4)
		memcpy(bytes + at, &(uint32_t){ random_below(UINT32_MAX) }, 4);
	return bytes;
}

void *open_peer(const char *path)
{
	void *peer = dlopen(path, RTLD_NOW | RTLD_LOCAL);

	if (!peer)
		give_up(dlerror());
	return peer;
}

void find_function(void *peer, const char *name, void *function_pointer)
{
	void *address = dlsym(peer, name);

	insist(address, name);
	memcpy(function_pointer, &address, sizeof(address));
}

static double now(void)
{
	struct timespec time;

	insist(clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time) == 0, "cannot read the CPU clock");
	return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

static double seconds_for(struct contender contender, unsigned runs)
{
	double start = now();

	for (unsigned i = 0; i < runs; i++)
		contender.run(contender.context);
	return now() - start;
}

static int compare(const void *a, const void *b)
{
	double left = *(const double *)a, right = *(const double *)b;

	return (left > right) - (left < right);
}

static unsigned runs_in_a_sample(struct contender contender)
{
	unsigned runs = 1;

	while (seconds_for(contender, runs) < SAMPLE_SECONDS)
		runs *= 2;
	return runs;
}

double median_seconds(struct contender contender)
{
	unsigned runs = runs_in_a_sample(contender);
	double seconds[LONE_SAMPLES];

	for (unsigned i = 0; i < LONE_SAMPLES; i++)
		seconds[i] = seconds_for(contender, runs) / runs;
	qsort(seconds, LONE_SAMPLES, sizeof(double), compare);
	return seconds[LONE_SAMPLES / 2];
}

void race_begin(const char *title, const char *ours, const char *theirs)
{
	printf("\n# %s (%s kernels; GB/s of source data)\n%-32s %10s %10s %7s\n", title,
	       lacuna_cpu(), "", ours, theirs, "ratio");
	log_sum = 0;
	least = INFINITY;
	races = 0;
}

void race(const char *label, struct contender ours, struct contender theirs)
{
	struct contender both[] = { ours, theirs };
	double speeds[2][MAX_SAMPLES], medians[2];
	unsigned runs[] = { runs_in_a_sample(ours), runs_in_a_sample(theirs) }, samples = 0;

	for (double end = now() + RACE_SECONDS;
	     samples < MIN_SAMPLES || (samples < MAX_SAMPLES && now() < end); samples++) {
		for (int side = 0; side < 2; side++) {
			/* Each starts from its own cache, not its rival's. */
			both[side].run(both[side].context);
			speeds[side][samples] = (double)both[side].bytes * runs[side] /
						seconds_for(both[side], runs[side]) / 1e9;
		}
	}
	for (int side = 0; side < 2; side++) {
		qsort(speeds[side], samples, sizeof(double), compare);
		medians[side] = speeds[side][samples / 2];
	}

	double ratio = medians[0] / medians[1];
	printf("%-32s %10.3f %10.3f %7.2f\n", label, medians[0], medians[1], ratio);
	fflush(stdout);
	log_sum += log(ratio);
	least = fmin(least, ratio);
	races++;
}

void race_end(void)
{
	printf("geometric mean %.2f, least %.2f\n", exp(log_sum / races), least);
}
