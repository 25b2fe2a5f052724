/*
 * What the CUnit programs share. Each defines unit_tests[]; unit.c supplies main(), which runs
 * them all, or those named as arguments, or lists them for --list.
 */
#ifndef LACUNA_TESTS_UNIT_H
#define LACUNA_TESTS_UNIT_H

#include <CUnit/CUnit.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct unit_test {
	const char *name;
	void (*run)(void);
};

/* clang-format off */
#define TEST(function) { #function, function }
/* clang-format on */

/* Ends with an entry of zeros. */
extern const struct unit_test unit_tests[];

/* CHECK records a failure and goes on; REQUIRE ends the test. Only for the test's own thread. */
#define CHECK(condition)                                                                           \
	CU_assertImplementation(!!(condition), __LINE__, #condition, __FILE__, "", 0)
#define REQUIRE(condition)                                                                         \
	((condition) ? (void)CHECK(true) : unit_stop(#condition, __FILE__, __LINE__))

_Noreturn void unit_stop(const char *condition, const char *file, unsigned line);

/* The seed of this run: LACUNA_SEED, or 1. It is printed when a test fails. */
uint64_t unit_seed(void);

/* A seeded generator. Start a state from unit_seed(). */
uint64_t unit_random(uint64_t *state);
uint64_t unit_below(uint64_t *state, uint64_t limit);
void unit_fill(uint64_t *state, void *bytes, size_t size);

/* Zeroed memory, or the end of the test. */
void *unit_alloc(size_t size) __attribute__((returns_nonnull, malloc));

#endif
