#include "tests/unit/unit.h"

#include <CUnit/Basic.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void unit_stop(const char *condition, const char *file, unsigned line)
{
	CU_assertImplementation(CU_FALSE, line, condition, file, "", CU_TRUE);
	abort(); /* not reached: CUnit jumps out of the test */
}

uint64_t unit_seed(void)
{
	const char *seed = getenv("LACUNA_SEED");

	return seed ? strtoull(seed, NULL, 0) : 1;
}

void *unit_alloc(size_t size)
{
	void *memory = calloc(1, size ? size : 1);

	REQUIRE(memory);
	return memory;
}

static bool chosen(const char *name, int argc, char **argv)
{
	for (int i = 1; i < argc; i++)
		if (strcmp(argv[i], name) == 0)
			return true;
	return argc == 1;
}

int main(int argc, char **argv)
{
	if (argc == 2 && strcmp(argv[1], "--list") == 0) {
		for (const struct unit_test *test = unit_tests; test->name; test++)
			puts(test->name);
		return 0;
	}
	if (CU_initialize_registry() != CUE_SUCCESS)
		return 2;

	CU_pSuite suite = CU_add_suite(argv[0], NULL, NULL);
	for (const struct unit_test *test = unit_tests; test->name; test++)
		if (chosen(test->name, argc, argv) && !CU_add_test(suite, test->name, test->run))
			return 2;
	CU_basic_set_mode(CU_BRM_VERBOSE);
	CU_basic_run_tests();

	unsigned run = CU_get_number_of_tests_run(), failed = CU_get_number_of_tests_failed();
	CU_cleanup_registry();
	if (failed)
		printf("Repeat with LACUNA_SEED=%" PRIu64 "\n", unit_seed());
	printf("%u passed, %u failed\n", run - failed, failed);
	return failed || run == 0;
}
