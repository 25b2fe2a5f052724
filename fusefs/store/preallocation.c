/*
 * Space that has been promised to files.
 *
 * Every write takes new space, so nothing is set aside on the members. Instead the holes that were
 * preallocated are rows, other writers see that much less room, and a first write to such a hole
 * may use it. A file's rows never overlap, and neighbours are one.
 */
#include "fusefs/store/internal.h"

/* One part in so many is added, for the padding and the metadata that small writes bring. */
#define MARGIN 16

uint64_t preallocation_cost(int64_t bytes)
{
	return (uint64_t)(bytes + bytes / MARGIN);
}

uint64_t store_promisable(uint64_t free)
{
	return free / (MARGIN + 1) * MARGIN;
}

static int64_t least(int64_t a, int64_t b)
{
	return a < b ? a : b;
}

static void add_to(struct store *store, struct map *sums, int64_t key, int64_t bytes)
{
	int64_t sum = map_get(sums, key) + bytes;

	store->preallocations_moved |= sum < 0;
	if (map_set(sums, key, sum < 0 ? 0 : least(sum, MAX_FILE_SIZE)) < 0)
		meta_fail(store->meta, "out of memory");
}

static void add_to_policy(struct store *store, int64_t inode, int64_t bytes)
{
	struct policy_row policy;

	if (meta_policy_of(store->meta, inode, &policy) == 0)
		add_to(store, &store->preallocated_by_policy, policy_key(&policy.policy), bytes);
}

static void charge(struct store *store, int64_t inode, int64_t bytes)
{
	add_to(store, &store->preallocated, inode, bytes);
	add_to_policy(store, inode, bytes);
}

void preallocations_count(struct store *store)
{
	struct preallocation range = { 0 };

	map_clear(&store->preallocated);
	while (meta_next_preallocation(store->meta, &range) == 0)
		add_to(store, &store->preallocated, range.inode, range.length);
	store->preallocations_moved = true;
}

const struct map *preallocations_by_policy(struct store *store)
{
	int64_t inode;

	if (store->preallocations_moved || store->preallocated.count == 0) {
		store->preallocations_moved = false;
		map_clear(&store->preallocated_by_policy);
		for (size_t cursor = 0; map_next(&store->preallocated, &cursor, &inode);)
			add_to_policy(store, inode, map_get(&store->preallocated, inode));
	}
	return &store->preallocated_by_policy;
}

int64_t store_preallocated(const struct store *store, int64_t inode)
{
	return map_get(&store->preallocated, inode);
}

/* Finds the first stretch from gap->offset up to `end` that has no promise, and no data either. */
static bool next_gap(struct store *store, struct preallocation *gap, int64_t end, bool ignore_data)
{
	while (gap->offset < end) {
		struct extent data;
		struct preallocation range;

		if (ignore_data ||
		    meta_extent_from(store->meta, gap->inode, gap->offset, &data) < 0)
			data.offset = end;
		if (meta_preallocation_from(store->meta, gap->inode, gap->offset, &range) < 0)
			range.offset = end;

		gap->length = least(least(data.offset, range.offset), end) - gap->offset;
		if (gap->length > 0)
			return true;
		gap->offset = data.offset <= gap->offset ? data.offset + data.length
							 : range.offset + range.length;
	}
	return false;
}

int64_t preallocation_lack(struct store *store, int64_t inode, int64_t offset, int64_t end,
			   bool ignore_data)
{
	int64_t total = 0;

	for (struct preallocation gap = { inode, offset, 0 };
	     next_gap(store, &gap, end, ignore_data); gap.offset += gap.length)
		total += gap.length;
	return total;
}

/* Bytes that such a write replaces come back by compaction, so a page may straddle the two. */
bool preallocation_covers(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	struct preallocation range;

	return store_preallocated(store, inode) > 0 &&
	       meta_preallocation_from(store->meta, inode, offset, &range) == 0 &&
	       range.offset < end &&
	       !next_gap(store, &(struct preallocation){ inode, offset, 0 }, end, false);
}

static void put_joined(struct store *store, struct preallocation range)
{
	struct preallocation other = { .inode = range.inode,
				       .offset = range.offset + range.length };

	if (meta_get(store->meta, TABLE_PREALLOCATION, &other) == 0) {
		meta_delete(store->meta, TABLE_PREALLOCATION, &other);
		range.length += other.length;
	}
	if (meta_preallocation_from(store->meta, range.inode, range.offset - 1, &other) == 0 &&
	    other.offset + other.length == range.offset) {
		range.offset = other.offset;
		range.length += other.length;
	}
	meta_put(store->meta, TABLE_PREALLOCATION, &range);
}

void store_preallocate(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	for (struct preallocation gap = { inode, offset, 0 }; next_gap(store, &gap, end, false);
	     gap.offset += gap.length) {
		put_joined(store, gap);
		charge(store, inode, gap.length);
	}
}

void preallocation_release(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	struct preallocation old;

	while (offset < end && store_preallocated(store, inode) > 0 &&
	       meta_preallocation_from(store->meta, inode, offset, &old) == 0 && old.offset < end) {
		int64_t old_end = old.offset + old.length;
		struct preallocation before = { inode, old.offset, offset - old.offset };
		struct preallocation after = { inode, end, old_end - end };

		if (before.length > 0)
			meta_put(store->meta, TABLE_PREALLOCATION, &before);
		else
			meta_delete(store->meta, TABLE_PREALLOCATION, &old);
		if (after.length > 0)
			meta_put(store->meta, TABLE_PREALLOCATION, &after);
		charge(store, inode,
		       (before.length > 0 ? offset : old.offset) - least(old_end, end));
		offset = old_end;
	}
}
