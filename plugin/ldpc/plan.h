/*
 * Decodes LDPC by inactivation, which succeeds whenever the known symbols determine the sources.
 *
 * When peeling (peel.h) finds no row with one unknown, an unknown is declared inactive, which is to
 * say known by name, and peeling goes on. In the end each peeled symbol is a known value plus some
 * inactive ones, and the rows that peeling did not use are equations in the inactive symbols alone.
 * That system, the core, is dense but small, and Gaussian elimination solves it.
 *
 * All of this depends only on which symbols are known. So it is worked out first, as a plan, and
 * no byte of a symbol is touched unless the plan succeeds.
 */
#ifndef LACUNA_LDPC_PLAN_H
#define LACUNA_LDPC_PLAN_H

#include "plugin/common/cost.h"
#include "plugin/ldpc/peel.h"

/* The core takes the square of this in bits: 512 MiB. */
#define LDPC_MAX_INACTIVE 65536

struct ldpc_plan {
	uint32_t row_count; /* later rows end in unknown repair symbols, and so say nothing */

	struct ldpc_step *steps;
	uint32_t step_count;
	uint32_t plain_steps; /* how many come before the first inactivation */

	uint32_t *inactive;
	uint32_t inactive_count;

	/*
	 * The core, factored. Equation i comes from row core_rows[i]. Its bits below i name the
	 * equations that elimination added to it, and those above, the inactive symbols left in it.
	 */
	uint32_t *core_rows;
	uint64_t **core;
	uint64_t *core_bits;
	uint32_t core_count; /* at least inactive_count, if the plan is to succeed */
};

/*
 * Why a plan failed: up to 64 independent codewords that are zero at every known symbol. Adding
 * one to a solution gives another, so there can be no success until symbols rule them all out.
 */
struct ldpc_doubt {
	uint32_t shortfall;    /* at least this many more symbols are needed */
	unsigned count;        /* of codewords that are not yet ruled out */
	uint64_t *codewords;   /* the caller's n entries; bit i of each belongs to codeword i */
	uint64_t evidence[64]; /* the equations that ruled some out, by their lowest bit */
};

/* Takes the codewords' values at something that has to be zero. Returns whether one fell. */
bool ldpc_doubt_weigh(struct ldpc_doubt *doubt, uint64_t values);

/*
 * Plans how to find the sources from the symbols marked in known[]. Returns 0, -ENOMEM, or -EAGAIN
 * and then fills `doubt` if that is not NULL. The plan is to be released in every case.
 */
int ldpc_plan_init(struct ldpc_plan *plan, const struct ldpc_matrix *matrix, const bool *known,
		   struct ldpc_doubt *doubt);
void ldpc_plan_release(struct ldpc_plan *plan);

/* The first half of planning, in linear time: all but the core's bits. Returns 0 or -ENOMEM. */
int ldpc_plan_order(struct ldpc_plan *plan, const struct ldpc_peeler *peeler, const bool *known);

/*
 * The second half, for a plan with inactive symbols. Pays from the spare work, and returns -EDQUOT
 * if that runs out; otherwise it answers as ldpc_plan_init() does.
 */
int ldpc_plan_factor(struct ldpc_plan *plan, const struct ldpc_matrix *matrix,
		     struct ldpc_doubt *doubt, struct budget *budget);

/* The most that each half allocates, what stays in the plan included. */
uint64_t ldpc_order_memory(uint32_t k, uint32_t n);
uint64_t ldpc_factor_memory(const struct ldpc_shape *shape, uint32_t inactive);

#endif
