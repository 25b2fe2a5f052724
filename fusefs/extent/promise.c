/*
 * The ranges of files that have been promised room. They are rows, which never overlap and are
 * joined where they meet. Their sum under each policy is a reservation in the space's counters.
 */
#include "fusefs/extent/internal.h"

static struct interval promise_interval(const struct preallocation *promise)
{
	return (struct interval){ promise->offset, promise->offset + promise->length };
}

static void add_to_file(struct extents *extents, int64_t inode, int64_t size)
{
	if (map_set(&extents->promised, inode, map_get(&extents->promised, inode) + size) < 0)
		meta_fail(extents->meta, "out of memory");
}

static void add_to_policy(struct extents *extents, int64_t key, int64_t size)
{
	struct policy policy = policy_of_key(key);

	if (key != 0 && size != 0 && space_promise(extents->space, &policy, size) < 0)
		meta_fail(extents->meta, "out of memory");
}

/*
 * Puts all that a file has been promised under the policy that it follows now. Any change of name
 * may change that, so each file notes where it was counted, and is only ever taken off there.
 */
static void follow_policy(struct extents *extents, int64_t inode)
{
	int64_t counted = map_get(&extents->promised_under, inode);
	struct policy_row row;

	if (meta_policy_of(extents->meta, inode, &row) < 0 || policy_key(&row.policy) == counted)
		return;
	add_to_policy(extents, counted, -extents_promised(extents, inode));
	add_to_policy(extents, policy_key(&row.policy), extents_promised(extents, inode));
	if (map_set(&extents->promised_under, inode, policy_key(&row.policy)) < 0)
		meta_fail(extents->meta, "out of memory");
}

static void charge(struct extents *extents, int64_t inode, int64_t size)
{
	follow_policy(extents, inode);
	add_to_file(extents, inode, size);
	add_to_policy(extents, map_get(&extents->promised_under, inode), size);
	if (extents_promised(extents, inode) == 0)
		map_set(&extents->promised_under, inode, 0);
}

void extents_recount_promises(struct extents *extents)
{
	int64_t inode;

	for (size_t cursor = 0; map_next(&extents->promised, &cursor, &inode);)
		follow_policy(extents, inode);
}

void promises_load(struct extents *extents)
{
	struct preallocation promise = { 0 };

	while (meta_next_preallocation(extents->meta, &promise) == 0)
		add_to_file(extents, promise.inode, promise.length);
	extents_recount_promises(extents);
}

int64_t extents_promised(const struct extents *extents, int64_t inode)
{
	return map_get(&extents->promised, inode);
}

/*
 * Finds the first part of `rest` that needs a promise and has none, and moves `rest` past it. Bytes
 * that only this file has need none, as overwriting them lets compaction take their room back.
 */
static bool next_gap(struct meta *meta, int64_t inode, struct interval *rest, bool as_hole,
		     struct interval *gap)
{
	while (rest->start < rest->end) {
		struct preallocation promise = { 0 };
		struct extent data = { 0 };

		if (meta_preallocation_from(meta, inode, rest->start, &promise) < 0)
			promise.offset = rest->end;
		if (promise.offset <= rest->start) {
			rest->start = promise.offset + promise.length;
			continue;
		}
		if (as_hole || meta_extent_from(meta, inode, rest->start, &data) < 0)
			data.offset = rest->end;

		bool hole = data.offset > rest->start;
		*gap = interval_overlap((struct interval){ rest->start, promise.offset }, *rest);
		*gap = interval_overlap(*gap, hole ? (struct interval){ rest->start, data.offset }
						   : extent_interval(&data));
		rest->start = gap->end;
		if (hole || meta_extent_is_shared(meta, &data))
			return true;
	}
	return false;
}

int64_t extents_unpromised(struct extents *extents, struct range range, bool as_hole)
{
	struct interval rest = interval_of(range), gap;
	int64_t total = 0;

	while (next_gap(extents->meta, range.inode, &rest, as_hole, &gap))
		total += interval_length(gap);
	return total;
}

/* A page may straddle a promised range and the file's own bytes. */
bool extents_promise_covers(struct extents *extents, struct range range)
{
	struct interval rest = interval_of(range), gap;
	struct preallocation promise;

	if (extents_promised(extents, range.inode) == 0 ||
	    meta_preallocation_from(extents->meta, range.inode, range.offset, &promise) < 0)
		return false;

	int64_t overlap = interval_length(interval_overlap(promise_interval(&promise), rest));
	return overlap == range.length ||
	       (overlap > 0 && !next_gap(extents->meta, range.inode, &rest, false, &gap));
}

static void put_joined(struct meta *meta, struct preallocation promise)
{
	struct preallocation other = { .inode = promise.inode,
				       .offset = promise.offset + promise.length };

	if (meta_get(meta, TABLE_PREALLOCATION, &other) == 0) {
		meta_delete(meta, TABLE_PREALLOCATION, &other);
		promise.length += other.length;
	}
	if (meta_preallocation_from(meta, promise.inode, promise.offset - 1, &other) == 0 &&
	    other.offset + other.length == promise.offset) {
		promise.offset = other.offset;
		promise.length += other.length;
	}
	meta_put(meta, TABLE_PREALLOCATION, &promise);
}

void extents_promise(struct extents *extents, struct range range)
{
	struct interval rest = interval_of(range), gap;

	while (next_gap(extents->meta, range.inode, &rest, false, &gap)) {
		put_joined(extents->meta,
			   (struct preallocation){ range.inode, gap.start, interval_length(gap) });
		charge(extents, range.inode, interval_length(gap));
	}
}

static void write_promise(struct meta *meta, const void *row, struct interval part, bool put)
{
	const struct preallocation *whole = row;

	(put ? meta_put : meta_delete)(
		meta, TABLE_PREALLOCATION,
		&(struct preallocation){ whole->inode, part.start, interval_length(part) });
}

void extents_end_promise(struct extents *extents, struct range range)
{
	struct interval rest = interval_of(range);
	struct preallocation old;

	while (rest.start < rest.end && extents_promised(extents, range.inode) > 0 &&
	       meta_preallocation_from(extents->meta, range.inode, rest.start, &old) == 0 &&
	       old.offset < rest.end) {
		struct interval ended =
			range_cut(extents->meta, &old, promise_interval(&old), rest, write_promise);

		charge(extents, range.inode, -interval_length(ended));
		rest.start = ended.end;
	}
}
