/* Going through a segment's live bytes in order, for the selectors whose batches are segments. */
#include "fusefs/mover/internal.h"

void segment_selector_begin(struct segment_selector *self, const struct segment_row *segment)
{
	self->segment = *segment;
	self->run = (struct run_row){ .position = -1 };
	self->stretch = (struct stretch){ 0 };
}

int segment_selector_next_move(struct selector *selector, struct move *move)
{
	struct segment_selector *self = (struct segment_selector *)selector;
	struct meta *meta = selector->mover->meta;
	struct pause pause = { env_pause, selector->mover->env };

	for (;;) {
		struct policy asked;

		/* A run may have thousands of stretches, and a stretch thousands of extents. */
		env_yield(selector->mover->env);
		if (self->stretch.run &&
		    meta_next_stretch(meta, &self->stretch, &asked, &pause) == 0) {
			*move = (struct move){ .stretch = self->stretch, .from = self->segment };
			if (self->place(self, &asked, move))
				return 0;
			selector->passed += (uint64_t)move->stretch.length;
			continue;
		}

		int rc = meta_run_from(meta, self->segment.id, self->run.position + 1, &self->run);
		if (rc < 0)
			return rc;
		self->stretch = (struct stretch){ .run = self->run.id };
	}
}

const struct policy *policy_no_worse(const struct policy *asked, const struct policy *own)
{
	return asked->m < own->m || asked->m * own->k > own->m * asked->k ? own : asked;
}
