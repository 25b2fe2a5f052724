/*
 * The end of runs and segments: dropping those that nothing refers to, and deleting their files.
 *
 * Live bytes are never adjusted, only counted again from the extents, so no error can build up
 * towards deleting something that is in use.
 */
#include "fusefs/store/internal.h"

#define REAP_BATCH 256

void segments_touch(struct store *store, struct map *touched, int64_t id)
{
	if (map_set(touched, id, 1) < 0)
		meta_fail(store->meta, "out of memory");
}

/* Without memory for this, the file waits for the next sweep. */
void segment_discard(struct store *store, struct member *member, int64_t segment, unsigned index)
{
	struct deletion *deletion = member ? malloc(sizeof(*deletion)) : NULL;

	if (!deletion)
		return;
	*deletion = (struct deletion){ store->deletions, member, segment, index, store->epoch + 1 };
	store->deletions = deletion;
}

static void account_run(struct store *store, int64_t id)
{
	struct run_row run = { .id = id };

	share_account(store, id);
	if (meta_get(store->meta, TABLE_RUN, &run) < 0)
		return;

	int64_t counted = run.live;
	int rc = meta_run_live(store->meta, id, &run.live);
	if (rc == 0 && run.live == counted)
		return;
	if (rc == 0)
		meta_put(store->meta, TABLE_RUN, &run);
	else if (rc == -ENOENT)
		meta_delete(store->meta, TABLE_RUN, &run);
	segments_touch(store, &store->touched_segments, run.segment);
}

static void account_segment(struct store *store, int64_t id)
{
	struct segment_row segment = { .id = id };

	if (meta_get(store->meta, TABLE_SEGMENT, &segment) < 0)
		return;

	int64_t counted = segment.live;
	int rc = meta_segment_live(store->meta, id, &segment.live);
	if (rc == 0 && segment.live != counted)
		meta_put(store->meta, TABLE_SEGMENT, &segment);

	/* What was lost may be what has just been deleted. */
	if (rc == 0 && segment_damage(store->segments, id).lost)
		segment_ask_healing(store->segments, id);
	if (rc != -ENOENT)
		return;

	struct open_segment *open = placer_find(store, id);
	if (open) {
		open->closed = true;
		open->synced = open->row.size;
	}
	for (unsigned i = 0; i < segment.width; i++)
		segment_discard(store, segment_member(store->segments, &segment, i), id, i);
	segment_delete(store->segments, &segment);
}

/* Counts live bytes where they may have changed, and drops what has none. No run is buffered. */
int segments_account(struct store *store)
{
	size_t cursor = 0;
	int64_t id;

	while (map_next(&store->touched_runs, &cursor, &id))
		account_run(store, id);
	map_clear(&store->touched_runs);

	for (cursor = 0; map_next(&store->touched_segments, &cursor, &id);)
		account_segment(store, id);
	map_clear(&store->touched_segments);
	audit_record(store);
	return meta_error(store->meta);
}

int segment_claims(struct store *store, const struct member *member, int64_t id, unsigned index)
{
	struct segment_row segment = { .id = id };
	int rc = meta_get(store->meta, TABLE_SEGMENT, &segment);

	if (rc == -ENOENT) {
		const struct open_segment *open = placer_find(store, id);

		return open && open_segment_busy(open);
	}
	return rc < 0 ? rc
		      : index < segment.width &&
				segment_member(store->segments, &segment, index) == member;
}

/*
 * Deletions are queued under the lock, and so ahead of anything that a later job writes under the
 * same name. Nobody waits for a slow member's.
 */
static unsigned queue_deletions(struct store *store, struct batch *prompt, struct batch *slow)
{
	unsigned count = 0;

	for (struct deletion **link = &store->deletions; *link && count < REAP_BATCH;) {
		struct deletion *deletion = *link;
		struct member *member = deletion->member;

		if (deletion->epoch > store->activity.durable ||
		    (member_writable(member) && member_stalled(member, HUNG_MS))) {
			link = &deletion->next;
			continue;
		}
		if (member_may(member, BE_WRITTEN) &&
		    segment_claims(store, member, deletion->segment, deletion->index) == 0) {
			struct batch *batch = !member_prompt(member) ? slow : prompt;

			batch->requests[count].type = REQUEST_UNLINK;
			batch->requests[count].name =
				segment_name(deletion->segment, deletion->index);
			batch_submit(batch, count++, member);
		}
		*link = deletion->next;
		free(deletion);
	}
	return count;
}

void store_reap(struct store *store)
{
	for (unsigned count = REAP_BATCH; store->deletions && count == REAP_BATCH;) {
		struct batch *prompt = batch_new(REAP_BATCH), *slow = batch_new(REAP_BATCH);

		count = prompt && slow ? queue_deletions(store, prompt, slow) : 0;
		store_unlock(store);
		if (count > 0)
			batch_wait(prompt, HUNG_MS);
		batch_detach(prompt);
		batch_detach(slow);
		store_lock(store);
	}
}
