#include "fusefs/fragment/layout.h"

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
		if (layout->members[i] && layout->members[i]->present)
			reachable |= bit(i);
	return reachable;
}

static int submit_to_all(const struct layout *layout, struct batch *batch, enum request_type type,
			 uint64_t gaps)
{
	for (unsigned i = 0; i < batch->count; i++) {
		batch->requests[i].type = type;
		batch->requests[i].name = layout_name(layout, i);
		if (!(gaps & bit(i)))
			batch_submit(batch, i, layout->members[i]);
	}
	return batch_finish(batch);
}

int layout_write(const struct layout *layout, const uint8_t *source)
{
	return layout_write_around(layout, source, 0);
}

int layout_write_around(const struct layout *layout, const uint8_t *source, uint64_t gaps)
{
	const struct run *run = &layout->run;
	struct batch *batch = batch_new(layout_width(layout));
	uint8_t *images[MAX_MEMBERS];
	int rc = batch ? 0 : -ENOMEM;

	for (unsigned i = 0; rc == 0 && i < batch->count; i++) {
		images[i] = malloc(run_size(run));
		batch->requests[i] = (struct request){ .offset = run->position,
						       .size = run_size(run),
						       .bytes = images[i] };
		rc = images[i] ? 0 : -ENOMEM;
	}
	if (rc == 0)
		rc = run_encode(run, layout->stripe, source, images);
	if (rc == 0)
		rc = submit_to_all(layout, batch, run->position ? REQUEST_WRITE : REQUEST_CREATE,
				   gaps);
	batch_free(batch);
	return rc;
}

int layout_write_zeros(const struct layout *layout, size_t size)
{
	struct batch *batch = batch_new(layout_width(layout));
	int rc = batch ? 0 : -ENOMEM;

	for (unsigned i = 0; rc == 0 && i < batch->count; i++) {
		batch->requests[i] = (struct request){ .offset = layout->run.position,
						       .size = size,
						       .bytes = calloc(1, size) };
		rc = batch->requests[i].bytes ? 0 : -ENOMEM;
	}
	if (rc == 0)
		rc = submit_to_all(layout, batch, REQUEST_WRITE, 0);
	batch_free(batch);
	return rc;
}

int layout_call(const struct layout *layout, enum request_type type)
{
	struct batch *batch = batch_new(layout_width(layout));
	if (!batch)
		return -ENOMEM;

	for (unsigned i = 0; i < batch->count; i++)
		batch->requests[i].offset = layout->run.position;

	int rc = submit_to_all(layout, batch, type, 0);
	batch_free(batch);
	return rc;
}
