/*
 * The program that finds the table in seeds.c: `make plugin/stripe/search`, and run it with the
 * largest k to search, or with nothing for the whole table.
 */
#include "plugin/stripe/stripe.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

/* Tries the losses of m fragments of which `lost_data` are data. Returns 0 if all decode. */
static int try_losses(const struct stripe_shape *shape, const void *coder, int lost_data)
{
	const struct striper *striper = striper_of(shape->code);
	unsigned all = (1U << (shape->k + shape->m)) - 1, data = (1U << shape->k) - 1;

	for (unsigned lost = 0; lost <= all; lost++) {
		if (__builtin_popcount(lost) != (int)shape->m ||
		    __builtin_popcount(lost & data) != lost_data)
			continue;

		struct fragment_set present = { { all & ~lost } };
		void *plan;
		int rc = striper->plan(coder, &present, &plan);

		if (rc < 0)
			return rc;
		striper->free_plan(plan);
	}
	return 0;
}

/* Losses of little data come first: they have the fewest spare equations, and fail soonest. */
static int try_seed(const struct stripe_shape *shape)
{
	const struct striper *striper = striper_of(shape->code);
	void *coder;
	int rc = striper->create(&coder, shape);

	if (rc < 0)
		return rc;
	for (int lost_data = 1; lost_data <= (int)shape->m && rc == 0; lost_data++)
		rc = try_losses(shape, coder, lost_data);
	striper->destroy(coder);
	return rc;
}

static bool print_table(const char *name, enum lacuna_code code, unsigned max_k)
{
	printf("static const uint32_t %s[ROWS][STRIPE_TABLE_MAX_M] = {\n", name);
	for (unsigned k = STRIPE_TABLE_MIN_K; k <= max_k; k++) {
		printf("\t[%2u] = {", k);
		for (unsigned m = 1; m <= STRIPE_TABLE_MAX_M; m++) {
			struct stripe_shape shape = { code, k, m, .seed = 1 };
			int rc;

			while ((rc = try_seed(&shape)) == -ENODATA)
				shape.seed++;
			if (rc < 0)
				return false;
			printf(" %5u%s", shape.seed, m < STRIPE_TABLE_MAX_M ? "," : " },\n");
		}
		fflush(stdout);
	}
	return puts("};") >= 0;
}

int main(int argc, char **argv)
{
	unsigned long max_k = argc > 1 ? strtoul(argv[1], NULL, 10) : STRIPE_TABLE_MAX_K;

	if (argc > 2 || max_k < STRIPE_TABLE_MIN_K || max_k > STRIPE_TABLE_MAX_K) {
		fprintf(stderr, "usage: %s [K], where K is from %d to %d\n", argv[0],
			STRIPE_TABLE_MIN_K, STRIPE_TABLE_MAX_K);
		return 2;
	}
	if (!print_table("staircase", LACUNA_LDPC_STAIRCASE, max_k) ||
	    !print_table("triangle", LACUNA_LDPC_TRIANGLE, max_k) ||
	    !print_table("rlnc", LACUNA_RLNC, max_k)) {
		perror(argv[0]);
		return 2;
	}
	return 0;
}
