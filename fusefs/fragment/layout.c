#include "fusefs/fragment/layout.h"

#include "fusefs/fragment/frames.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

struct file_name layout_name(const struct layout *layout, unsigned index)
{
	struct file_name name;

	snprintf(name.text, sizeof(name.text), "%s.%u", layout->stem, index);
	return name;
}

uint64_t layout_reachable(const struct layout *layout)
{
	uint64_t reachable = 0;

	for (unsigned i = 0; i < layout_width(layout); i++)
		if (layout->members[i] && member_may(layout->members[i], BE_READ))
			reachable |= bit(i);
	return reachable;
}

void layout_submit(const struct layout *layout, struct batch *batch, uint64_t gaps)
{
	for (unsigned i = 0; i < batch->count; i++) {
		batch->requests[i].name = layout_name(layout, i);
		if (!(gaps & bit(i)))
			batch_submit(batch, i, layout->members[i]);
	}
}

/* Frees the batch, which is submitted only if `rc` shows that it was made whole. */
static int perform(const struct layout *layout, struct batch *batch, int rc)
{
	if (rc == 0) {
		layout_submit(layout, batch, 0);
		rc = batch_finish(batch);
	}
	batch_free(batch);
	return rc;
}

/* The list of pieces shares the tables' memory, so that the batch frees both. */
static void write_from_source(const struct run *run, unsigned index, const uint8_t *source,
			      struct request *request)
{
	struct iovec *pieces = (void *)(request->bytes + frames_tables_size(run));

	frames_list_pieces(run, index, request->bytes, source, pieces);
	request->pieces = pieces;
	request->piece_count = frames_piece_count(run);
}

static size_t size_without_symbols(const struct run *run)
{
	return frames_tables_size(run) + frames_piece_count(run) * sizeof(struct iovec);
}

int layout_encode(const struct layout *layout, const uint8_t *source, void *lender,
		  struct batch **out)
{
	const struct run *run = &layout->run;
	struct batch *batch = *out = batch_new(layout_width(layout));
	unsigned lent = lender && frames_fit_in_place(run) ? run->k : 0;
	uint8_t *images[MAX_MEMBERS];

	if (!batch)
		return -ENOMEM;
	for (unsigned i = 0; i < batch->count; i++) {
		images[i] = aligned_new(i < lent ? size_without_symbols(run) : run_size(run));
		if (!images[i])
			return -ENOMEM;
		batch->requests[i] =
			(struct request){ .type = run->position ? REQUEST_WRITE : REQUEST_CREATE,
					  .offset = run->position,
					  .size = run_size(run),
					  .bytes = images[i],
					  .aligned = true };
		if (i < lent)
			write_from_source(run, i, source, &batch->requests[i]);
	}
	if (lent == 0)
		return run_encode(run, layout->stripe, source, images);
	batch->lender = aligned_hold(lender);
	return frames_encode_in_place(run, layout->stripe, source, images);
}

int layout_write(const struct layout *layout, const uint8_t *source)
{
	struct batch *batch;
	int rc = layout_encode(layout, source, NULL, &batch);

	return perform(layout, batch, rc);
}

int layout_write_zeros(const struct layout *layout, size_t size)
{
	struct batch *batch = batch_new(layout_width(layout));
	int rc = batch ? 0 : -ENOMEM;

	for (unsigned i = 0; rc == 0 && i < batch->count; i++) {
		batch->requests[i] = (struct request){ .type = REQUEST_WRITE,
						       .offset = layout->run.position,
						       .size = size,
						       .bytes = calloc(1, size) };
		rc = batch->requests[i].bytes ? 0 : -ENOMEM;
	}
	return perform(layout, batch, rc);
}

int layout_call(const struct layout *layout, enum request_type type)
{
	struct batch *batch = batch_new(layout_width(layout));

	for (unsigned i = 0; batch && i < batch->count; i++)
		batch->requests[i] =
			(struct request){ .type = type, .offset = layout->run.position };
	return perform(layout, batch, batch ? 0 : -ENOMEM);
}
