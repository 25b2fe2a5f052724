/*
 * Decoding, as one job or as two.
 *
 * As one job, the inputs and the lost sources each span the whole block, so the transforms are as
 * long as the block however little is lost. But the code is linear. Encode the sources that
 * arrived, with zeros for the others, and add the result to the repair symbols that stand in for
 * those. What is left are the repair symbols of a block that has only the lost sources, and zeros
 * for the rest, so the second job has only as many inputs as outputs. The transforms of both are no
 * longer than twice the span of the stand-ins.
 */
#ifndef LACUNA_RS_RECOVER_H
#define LACUNA_RS_RECOVER_H

#include "plugin/rs/plan.h"

struct rs_recovery {
	bool reencodes;
	struct rs_plan first; /* if it does */
	struct rs_plan last;
};

/*
 * The quickest way that takes no more than `memory`, for a decoding whose stand-ins span so many
 * ESIs.
 */
struct rs_recovery rs_plan_recovery(struct rs_shape shape, uint32_t stand_in_span,
				    const struct gf_kernels *kernels, size_t memory);

/*
 * Makes the lost sources of a job that rs_trade() would take, and spoils the stand-ins. Returns 0,
 * or -ENOMEM with all the inputs' bytes as they were.
 */
int rs_recover(struct rs_job *job, const struct rs_recovery *recovery);

#endif
