/* Letting a change begin: only once the store is thawed, and has room for what it adds. */
#include "fusefs/store/internal.h"

/* What a change needs room for, beside its metadata. */
struct need {
	enum {
		NEED_NOTHING,
		NEED_WRITE,
		NEED_CLONE,
		NEED_HOLES,
		NEED_RANGE
	} kind;
	int64_t inode, offset, end;
};

/* Returns 0, WAITED or -errno, and in *size the bytes that it looked for. */
static int find_room(struct store *store, const struct need *need, size_t *size)
{
	struct placement placement;
	bool only_metadata = need->kind == NEED_NOTHING || need->kind == NEED_CLONE;

	if (only_metadata && store->preallocated.count == 0)
		return store->space_low ? -ENOSPC : 0;

	bool promised = (need->kind == NEED_WRITE || need->kind == NEED_CLONE) &&
			preallocation_covers(store, need->inode, need->offset, need->end);
	int rc = writer_placement(store, need->inode, promised, &placement);
	if (rc < 0)
		return rc;
	if (space_is_low_for(store, placement.reservation))
		return -ENOSPC;

	/* Metadata must not grow into what has been promised, either. */
	if (only_metadata)
		return space_room(store, &placement) > 0 ? 0 : -ENOSPC;
	if (need->kind == NEED_WRITE)
		return writer_await(store, &placement, *size = (size_t)(need->end - need->offset));

	uint64_t cost = preallocation_cost(preallocation_lack(store, need->inode, need->offset,
							      need->end, need->kind == NEED_RANGE));
	*size = min_u64(cost, SIZE_MAX);
	return space_room(store, &placement) >= cost ? 0 : -ENOSPC;
}

int store_check_room(struct store *store)
{
	return find_room(store, &(struct need){ .inode = ROOT_INODE }, &(size_t){ 0 });
}

/* Out of room, a writer first has the pool give back whatever it can. */
static int await_room(struct store *store, enum change change, struct need need)
{
	store->activity.used_at = store->activity.changed_at = clock_ms();
	for (bool reclaimed = false;;) {
		int rc = commit_await_thaw(store, change);
		size_t size = 0;

		if (rc == 0 && change == CHANGE_GROW)
			rc = journal_database_full(store->journal) ? -ENOSPC
								   : find_room(store, &need, &size);
		if (rc == -ENOSPC && !reclaimed && store->reclaim) {
			store->reclaim(store->context, need.inode, size);
			reclaimed = true;
		} else if (rc != WAITED) {
			return rc;
		}
	}
}

int store_begin_change(struct store *store, enum change change)
{
	if (change == CHANGE_LAZY)
		return commit_begin_lazily(store);
	if (change == CHANGE_UPKEEP)
		return commit_begin_change(store, change);
	return await_room(store, change, (struct need){ .inode = ROOT_INODE });
}

int store_begin_write(struct store *store, int64_t inode, int64_t offset, size_t size)
{
	return await_room(store, CHANGE_GROW,
			  (struct need){ NEED_WRITE, inode, offset, offset + (int64_t)size });
}

int store_begin_clone(struct store *store, int64_t inode, int64_t offset, int64_t end)
{
	return await_room(store, CHANGE_GROW, (struct need){ NEED_CLONE, inode, offset, end });
}

int store_begin_preallocation(struct store *store, int64_t inode, int64_t offset, int64_t end,
			      bool ignore_data)
{
	if (space_is_stale(store))
		store_probe(store);
	return await_room(
		store, CHANGE_GROW,
		(struct need){ ignore_data ? NEED_RANGE : NEED_HOLES, inode, offset, end });
}
