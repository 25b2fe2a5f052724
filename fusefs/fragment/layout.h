/*
 * One run, the files that hold it, and writing it to them. File data and the journal both go
 * through here.
 */
#ifndef LACUNA_FRAGMENT_LAYOUT_H
#define LACUNA_FRAGMENT_LAYOUT_H

#include "fusefs/common/bits.h"
#include "fusefs/fragment/fragment.h"
#include "fusefs/member/batch.h"

struct layout {
	struct run run;
	struct lacuna_stripe *stripe;
	struct member *members[MAX_MEMBERS]; /* by fragment index; NULL if unknown */
	char stem[FILE_NAME_SIZE - 16];      /* a fragment's name, up to its index */
	uint64_t rebuilds; /* for file data: how many the pool had made when this was looked up */
};

/* The number of its fragments. */
static inline unsigned layout_width(const struct layout *layout)
{
	return layout->run.k + layout->run.m;
}

/* The path of a fragment's file within its member. */
struct file_name layout_name(const struct layout *layout, unsigned index);

/* The fragments whose members are present. */
uint64_t layout_reachable(const struct layout *layout);

/* Codes the run and writes it to every member, unsynced. Returns the first error. */
int layout_write(const struct layout *layout, const uint8_t *source);

/*
 * The same in steps, to be followed by batch_finish(). The caller frees the batch, even if coding
 * fails. The fragments in `gaps` are left unwritten. If the source lies in a `lender`, from
 * aligned_new(), the batch may write straight from it, and holds the lender meanwhile.
 */
int layout_encode(const struct layout *layout, const uint8_t *source, void *lender,
		  struct batch **out);
void layout_submit(const struct layout *layout, struct batch *batch, uint64_t gaps);

/* Writes zeros to every fragment at the run's position, unsynced. Returns the first error. */
int layout_write_zeros(const struct layout *layout, size_t size);

/* Makes the same request, without bytes, of every fragment file. Returns the first error. */
int layout_call(const struct layout *layout, enum request_type type);

#endif
