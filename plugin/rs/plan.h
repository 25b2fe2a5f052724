/*
 * Chooses the method for a job, and its layout, by estimating the time of each.
 *
 * Transforms take symbols a strip at a time, so no plan needs more than RS_MOST_MEMORY.
 */
#ifndef LACUNA_RS_PLAN_H
#define LACUNA_RS_PLAN_H

#include "plugin/rs/methods.h"

#define RS_MOST_MEMORY (9U << 20)

/* In a job of fewer picoseconds than this, planning would take more than it could save. */
#define RS_LEAST_TIME 3000000

enum rs_method {
	RS_DIRECT,
	RS_TOEPLITZ,
	RS_WHOLE_FIELD,
	RS_METHODS,
};

struct rs_plan {
	enum rs_method method;
	struct rs_layout layout;
	size_t memory; /* of the heap */
	double time;   /* in picoseconds; infinite if the method cannot do the job */
};

/*
 * The quickest plan that takes no more than `memory`, on kernels up to those given. A job with only
 * a few inputs or outputs is done directly, and its time is left at 0.
 */
struct rs_plan rs_plan(struct rs_shape shape, const struct gf_kernels *kernels, size_t memory);

/* The same for one method, as tests and benchmarks need. */
struct rs_plan rs_plan_method(struct rs_shape shape, const struct gf_kernels *kernels,
			      enum rs_method method);

/* Returns 0 or -ENOMEM. */
int rs_run(const struct rs_job *job, struct rs_plan plan);

/* The steps of work in a job, as cost.h counts them: the same whichever kernels the CPU has. */
uint64_t rs_work(struct rs_shape shape);

#endif
