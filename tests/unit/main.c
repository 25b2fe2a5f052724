/* Runs the tests that are named, or all. A fuzzer that links the rig has a main() of its own. */
#include "tests/unit/unit.h"

#include <CUnit/Basic.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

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
