/*
 * Segments as the journal still has them. Until a commit is durable, a crash would bring back each
 * segment that it moves or drops, with whatever that lacked. So status must count those too.
 */
#include "fusefs/store/internal.h"

void former_note(struct store *store, const struct segment_row *segment)
{
	struct former *former = malloc(sizeof(*former));

	if (!former) {
		meta_fail(store->meta, "out of memory");
		return;
	}
	*former = (struct former){ store->formers, *segment,
				   (uint64_t)segment_damage(store, segment->id).fragments,
				   store->epoch + 1 };
	store->formers = former;
}

int formers_margin(const struct store *store)
{
	int least = MAX_MEMBERS;

	for (const struct former *former = store->formers; former; former = former->next) {
		int margin = segment_margin_with(store, &former->row, former->damaged);

		least = margin < least ? margin : least;
	}
	return least;
}

void formers_forget_durable(struct store *store)
{
	for (struct former **link = &store->formers, *former; (former = *link);) {
		if (former->epoch > store->activity.durable) {
			link = &former->next;
		} else {
			*link = former->next;
			free(former);
		}
	}
}
