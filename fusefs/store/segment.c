/*
 * Segments as the metadata knows them: their files, their damage, and their end.
 *
 * Live bytes are never adjusted, only counted again from the extents, so no error can build up
 * towards deleting something that is in use.
 */
#include "fusefs/store/internal.h"

#include <inttypes.h>
#include <stdio.h>

static void charge(struct store *store, const struct segment_row *segment, int sign)
{
	for (int64_t i = 0; i < segment->width; i++) {
		struct member *member = segment_member(store, segment, (unsigned)i);

		if (member)
			member->used += (uint64_t)(sign * segment->size);
	}
}

struct member *segment_member(const struct store *store, const struct segment_row *segment,
			      unsigned index)
{
	return segment->members[index] < MAX_MEMBERS ? store->members[segment->members[index]]
						     : NULL;
}

void segment_put(struct store *store, const struct segment_row *segment)
{
	struct segment_row old = { .id = segment->id };

	if (meta_get(store->meta, TABLE_SEGMENT, &old) == 0)
		charge(store, &old, -1);
	charge(store, segment, 1);
	meta_put(store->meta, TABLE_SEGMENT, segment);
}

/* Sets what is derived from all segments and policies: each member's use, and the strongest m. */
void segments_count(struct store *store)
{
	struct segment_row segment = { 0 };
	struct policy_row policy = { 0 };

	store->strongest = 1;
	FOR_MEMBERS (store, member)
		member->used = 0;
	while (meta_next_segment(store->meta, segment.id, &segment) == 0) {
		charge(store, &segment, 1);
		store->strongest = (unsigned)max_u64(store->strongest, (uint64_t)segment.policy.m);
	}
	while (meta_next_policy(store->meta, policy.inode, &policy) == 0)
		store->strongest = (unsigned)max_u64(store->strongest, (uint64_t)policy.policy.m);
}

struct file_name segment_name(int64_t segment, unsigned index)
{
	struct file_name name;

	snprintf(name.text, sizeof(name.text), DATA_DIRECTORY "/%016" PRIx64 ".%u",
		 (uint64_t)segment, index);
	return name;
}

/* Accepts a fragment's name within its directory, with or without DRAFT_SUFFIX. */
bool segment_parse_name(const char *name, int64_t *segment, unsigned *index, bool *draft)
{
	char *dot;

	*segment = (int64_t)strtoull(name, &dot, 16);
	*index = *dot ? (unsigned)(strtoul(dot + 1, NULL, 10) % MAX_MEMBERS) : 0;

	struct file_name again = segment_name(*segment, *index);
	const char *base = again.text + sizeof(DATA_DIRECTORY);
	if (*segment <= 0 || strncmp(name, base, strlen(base)) != 0)
		return false;
	*draft = strcmp(name + strlen(base), DRAFT_SUFFIX) == 0;
	return *draft || name[strlen(base)] == '\0';
}

int segment_run_layout_in(struct store *store, const struct segment_row *segment,
			  const struct run_row *run, struct layout *layout)
{
	if (segment->width != segment->policy.k + segment->policy.m)
		return -EIO;

	layout->run = (struct run){ .kind = FRAGMENT_DATA,
				    .code = (enum lacuna_code)segment->policy.code,
				    .k = (unsigned)segment->policy.k,
				    .m = (unsigned)segment->policy.m,
				    .segment = (uint64_t)segment->id,
				    .position = (uint64_t)run->position,
				    .sequence = (uint64_t)run->id,
				    .length = (uint32_t)run->length };
	memcpy(layout->run.owner, store->id, sizeof(store->id));
	for (unsigned i = 0; i < segment->width; i++)
		layout->members[i] = segment_member(store, segment, i);

	struct file_name name = segment_name(segment->id, 0);
	*(char *)mempcpy(layout->stem, name.text, strlen(name.text) - strlen(".0")) = '\0';

	int rc = store_stripe(store, &segment->policy, &layout->stripe);
	if (rc == 0)
		rc = run_shape(&layout->run, layout->stripe);
	return rc == -EINVAL ? -EIO : rc;
}

int segment_run_layout(struct store *store, const struct run_row *run, struct layout *layout)
{
	struct segment_row segment = { .id = run->segment };

	if (meta_get(store->meta, TABLE_SEGMENT, &segment) < 0)
		return -EIO;
	return segment_run_layout_in(store, &segment, run, layout);
}

/* The members that hold it, by number. */
uint64_t segment_members(const struct segment_row *segment)
{
	uint64_t members = 0;

	for (int64_t i = 0; i < segment->width; i++)
		members |= bit(segment->members[i] % MAX_MEMBERS);
	return members;
}

/* The fragments whose members are missing, by index. */
uint64_t segment_absent(const struct store *store, const struct segment_row *segment)
{
	uint64_t absent = 0;

	for (unsigned i = 0; i < segment->width; i++) {
		const struct member *member = segment_member(store, segment, i);

		absent |= member && member->present ? 0 : bit(i);
	}
	return absent;
}

/* How many more members it can surely lose. A fragment with any damage counts as lost. */
int segment_margin(struct store *store, const struct segment_row *segment)
{
	uint64_t bad = segment_absent(store, segment) |
		       (uint64_t)segment_damage(store, segment->id).fragments;
	int doubled = (int)segment->width - (int)bit_count(segment_members(segment));

	return (int)segment->policy.m - (int)bit_count(bad) - doubled;
}

struct damage_row segment_damage(struct store *store, int64_t segment)
{
	struct damage_row damage = { .segment = segment };

	if (meta_get(store->meta, TABLE_DAMAGE, &damage) < 0)
		damage = (struct damage_row){ .segment = segment };
	return damage;
}

void segment_set_damage(struct store *store, const struct damage_row *damage)
{
	struct damage_row old = segment_damage(store, damage->segment);

	if (memcmp(&old, damage, sizeof(old)) == 0)
		return;
	if (damage->fragments || damage->lost)
		meta_put(store->meta, TABLE_DAMAGE, damage);
	else
		meta_delete(store->meta, TABLE_DAMAGE, damage);
}

void segments_touch(struct store *store, struct map *touched, int64_t id)
{
	if (map_set(touched, id, 1) < 0)
		meta_fail(store->meta, "out of memory");
}

/* Without memory for this, the file waits for the next sweep. */
void segment_doom(struct store *store, struct member *member, int64_t segment, unsigned index)
{
	struct doomed *doomed = member ? malloc(sizeof(*doomed)) : NULL;

	if (!doomed)
		return;
	*doomed = (struct doomed){ store->doomed, member, segment, index, store->snapshots + 1 };
	store->doomed = doomed;
}

static void account_run(struct store *store, int64_t id)
{
	struct run_row run = { .id = id };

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
	if (rc == 0 && segment_damage(store, id).lost)
		segments_touch(store, &store->to_heal, id);
	if (rc != -ENOENT)
		return;

	struct open_segment *open = placer_find(store, id);
	if (open) {
		open->closed = true;
		open->synced = open->row.size;
	}
	for (unsigned i = 0; i < segment.width; i++)
		segment_doom(store, segment_member(store, &segment, i), id, i);
	charge(store, &segment, -1);
	segment_set_damage(store, &(struct damage_row){ .segment = id });
	meta_delete(store->meta, TABLE_SEGMENT, &segment);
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
	return meta_error(store->meta);
}

/* 1 if the metadata places this fragment on this member, 0 if it surely does not, or -EIO. */
int segment_claims(struct store *store, const struct member *member, int64_t id, unsigned index)
{
	struct segment_row segment = { .id = id };
	int rc = meta_get(store->meta, TABLE_SEGMENT, &segment);

	if (rc == -ENOENT) {
		const struct open_segment *open = placer_find(store, id);

		return open && open->busy;
	}
	return rc < 0 ? rc
		      : index < segment.width && segment_member(store, &segment, index) == member;
}

#define REAP_BATCH 256

/*
 * Deletions are queued under the lock, and so ahead of anything that a later job writes under the
 * same name. Nobody waits for a slow member's.
 */
static unsigned queue_deletions(struct store *store, struct batch *prompt, struct batch *slow)
{
	unsigned count = 0;

	for (struct doomed **link = &store->doomed; *link && count < REAP_BATCH;) {
		struct doomed *doomed = *link;
		struct member *member = doomed->member;

		if (doomed->snapshot > store->durable) {
			link = &doomed->next;
			continue;
		}
		if (member_usable(member) &&
		    segment_claims(store, member, doomed->segment, doomed->index) == 0) {
			struct batch *batch = member_slow(member) ? slow : prompt;

			batch->requests[count].type = REQUEST_UNLINK;
			batch->requests[count].name = segment_name(doomed->segment, doomed->index);
			batch_submit(batch, count++, member);
			store->moves++;
		}
		*link = doomed->next;
		free(doomed);
	}
	return count;
}

void segments_reap(struct store *store)
{
	for (unsigned count = REAP_BATCH; count == REAP_BATCH;) {
		struct batch *prompt = NULL, *slow = NULL;

		store_lock(store);
		if (store->doomed) {
			prompt = batch_new(REAP_BATCH);
			slow = batch_new(REAP_BATCH);
		}
		count = prompt && slow ? queue_deletions(store, prompt, slow) : 0;
		store_unlock(store);
		if (count > 0)
			batch_wait(prompt, HUNG_MS);
		batch_detach(prompt);
		batch_detach(slow);
	}
}
