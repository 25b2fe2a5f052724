/*
 * Comparing a member's files with the metadata: noting fragments that it lacks, and deleting those
 * that nothing refers to, as a crash leaves, or a member that was away while they died.
 *
 * Files are deleted only when every member is present and the pool can commit, and then through
 * the same list, and the same last check, as any other dead fragment. The caller has the job turn.
 */
#include "fusefs/store/internal.h"

#include <stdio.h>

static int by_name(const void *a, const void *b)
{
	return strcmp(((const struct listed *)a)->name.text, ((const struct listed *)b)->name.text);
}

static void check_fragment(struct store *store, const struct segment_row *segment, unsigned index,
			   const struct listed *files, size_t count)
{
	struct listed key;

	snprintf(key.name.text, FILE_NAME_SIZE, "%s",
		 segment_name(segment->id, index).text + sizeof(DATA_DIRECTORY));

	const struct listed *file =
		count ? bsearch(&key, files, count, sizeof(key), by_name) : NULL;
	if (file && file->size >= (uint64_t)segment->size)
		return;

	struct damage_row damage = segment_damage(store, segment->id);
	damage.fragments |= (int64_t)bit(index);
	damage.gone |= file && file->size > 0 ? 0 : (int64_t)bit(index);
	segment_set_damage(store, &damage);
}

/* The segments that were finished before the listing: any other may have grown since. */
static int note_finished(struct store *store, struct map *finished)
{
	struct segment_row segment = { 0 };
	int rc;

	while ((rc = meta_next_segment(store_lock(store), segment.id, &segment)) == 0) {
		rc = placer_find(store, segment.id) ? 0 : map_set(finished, segment.id, 1);
		if (rc < 0)
			break;
		store_unlock(store);
	}
	store_unlock(store);
	return rc == -ENOENT ? 0 : rc;
}

static void find_missing(struct store *store, const struct member *member,
			 const struct map *finished, const struct listed *files, size_t count)
{
	struct segment_row segment;

	for (size_t cursor = 0; map_next(finished, &cursor, &segment.id);) {
		if (meta_get(store_lock(store), TABLE_SEGMENT, &segment) == 0 && member->present)
			for (unsigned i = 0; i < segment.width; i++)
				if (segment_member(store, &segment, i) == member)
					check_fragment(store, &segment, i, files, count);
		store_unlock(store);
	}
}

static void find_strays(struct store *store, struct member *member, const struct listed *files,
			size_t count)
{
	for (size_t i = 0; i < count; i++) {
		int64_t segment;
		unsigned index;
		bool draft;

		if (!segment_parse_name(files[i].name.text, &segment, &index, &draft))
			continue;
		if (draft) {
			member_unlink(member, DATA_DIRECTORY, files[i].name.text);
			continue;
		}
		store_lock(store);
		if (segment_claims(store, member, segment, index) == 0)
			segment_doom(store, member, segment, index);
		store_unlock(store);
	}
}

bool sweep_may_collect(const struct store *store)
{
	FOR_MEMBERS (store, member)
		if (!member->present || member->vetted != member->arrivals)
			return false;
	return !store->options.read_only && !members_read_only(store) && !meta_error(store->meta);
}

static void sweep_member(struct store *store, struct member *member, const struct map *finished,
			 bool collect)
{
	unsigned arrival = member->arrivals;
	struct listed *files;
	int64_t count = member_list(member, DATA_DIRECTORY, SLOW_MS, &files);

	if (count < 0)
		return;
	if (count > 0)
		qsort(files, (size_t)count, sizeof(*files), by_name);

	/* An emptied member lists nothing, too. */
	members_probe(store, SLOW_MS);
	find_missing(store, member, finished, files, (size_t)count);
	if (collect)
		find_strays(store, member, files, (size_t)count);
	free(files);

	store_lock(store);
	member->surveyed = arrival;
	member->swept = collect ? arrival : member->swept;
	store_unlock(store);
}

int sweep_members(struct store *store)
{
	struct map finished = { 0 };
	int rc = note_finished(store, &finished);

	store_lock(store);
	bool collect = sweep_may_collect(store);
	FOR_MEMBERS (store, member) {
		store_unlock(store);
		if (rc == 0 && member->present && !member_slow(member))
			sweep_member(store, member, &finished, collect);
		store_lock(store);
	}
	store_unlock(store);
	map_clear(&finished);
	return rc == 0 && collect ? commit_and_reap(store) : rc;
}
