/*
 * The seeds with which any k fragments of an LDPC or RLNC stripe decode: for each geometry, the
 * least that works. Stored data depends on every one, so the table may grow but never change.
 * search.c prints it.
 */
#include "plugin/stripe/stripe.h"

#define ROWS (STRIPE_TABLE_MAX_K + 1)

/* By k, then m - 1. */
/* clang-format off */
static const uint32_t staircase[ROWS][STRIPE_TABLE_MAX_M] = {
	[ 2] = {     1,     1,     1,     4 },
	[ 3] = {     1,     2,     1,     1 },
	[ 4] = {     1,     1,     1,     1 },
	[ 5] = {     1,     1,     1,     2 },
	[ 6] = {     1,     8,     2,     6 },
	[ 7] = {     2,     1,     4,    43 },
	[ 8] = {     2,     4,    12,     2 },
	[ 9] = {     3,     7,     8,     8 },
	[10] = {     5,     1,    32,   107 },
	[11] = {     1,     2,    12,   233 },
	[12] = {     1,     2,    11,    60 },
};
static const uint32_t triangle[ROWS][STRIPE_TABLE_MAX_M] = {
	[ 2] = {     1,     1,     1,     2 },
	[ 3] = {     1,     2,     1,     1 },
	[ 4] = {     1,     1,     3,     4 },
	[ 5] = {     1,     1,     4,     9 },
	[ 6] = {     1,     3,     2,     1 },
	[ 7] = {     1,     1,     2,     2 },
	[ 8] = {     1,     2,    12,     9 },
	[ 9] = {     3,     3,     3,    22 },
	[10] = {     2,     2,    16,    38 },
	[11] = {     1,    10,    19,    51 },
	[12] = {     1,     3,     5,   482 },
};
static const uint32_t rlnc[ROWS][STRIPE_TABLE_MAX_M] = {
	[ 2] = {     1,     1,     1,     1 },
	[ 3] = {     1,     1,     1,     1 },
	[ 4] = {     1,     1,     3,     4 },
	[ 5] = {     1,     1,     1,     1 },
	[ 6] = {     1,     1,     2,     2 },
	[ 7] = {     1,     1,     2,     3 },
	[ 8] = {     1,     1,     1,     4 },
	[ 9] = {     1,     2,     4,    16 },
	[10] = {     1,     1,     9,    35 },
	[11] = {     1,     1,     4,   143 },
	[12] = {     1,     1,    11,   439 },
};
/* clang-format on */

uint32_t stripe_seed(enum lacuna_code code, unsigned k, unsigned m)
{
	if (k > STRIPE_TABLE_MAX_K || m < 1 || m > STRIPE_TABLE_MAX_M)
		return 0;
	switch (code) {
	case LACUNA_LDPC_STAIRCASE:
		return staircase[k][m - 1];
	case LACUNA_LDPC_TRIANGLE:
		return triangle[k][m - 1];
	case LACUNA_RLNC:
		return rlnc[k][m - 1];
	default:
		return 0;
	}
}
