/*
 * Rolling back. Each inode that has changed since the snapshot loses the rows that it has gained,
 * and gets copies of those that it had. These are ordinary changes, so later snapshots keep their
 * rows, and no data moves. Rolling an inode back twice does no harm, so after a crash the rollback
 * simply starts over.
 *
 * All new names are removed before any old one comes back, because a mixture of the two trees could
 * have a cycle.
 *
 * An inode that the snapshot lacks is left without links, for the filesystem to delete. One that
 * exists on both sides keeps its policy, as protection never falls unasked. Preallocations are no
 * part of a snapshot, and end. An inode that changes gets a new ctime, by which incremental backups
 * find it.
 */
#include "fusefs/common/clock.h"
#include "fusefs/pool/internal.h"
#include "fusefs/segment/segment.h"

struct rollback {
	const struct rooms *rooms;
	struct meta *meta;
	int64_t target, departed; /* the snapshots */
	int error;
	struct xattr_row xattr;
};

/* Between any two rows, the changes so far may be committed. */
static bool may_go_on(struct rollback *rollback)
{
	if (rollback->error == 0)
		rollback->error = txn_begin(rollback->rooms->txns);
	return rollback->error == 0;
}

static void drop_new_names(struct rollback *rollback, int64_t id)
{
	struct entry entry = { .inode = id };

	while (may_go_on(rollback) && meta_next_name(rollback->meta, &entry) == 0)
		if (entry.life.born >= rollback->target)
			meta_delete(rollback->meta, TABLE_ENTRY, &entry);
}

static void restore_names(struct rollback *rollback, int64_t id)
{
	struct entry entry = { .inode = inode_in(rollback->target, id) };

	while (id != ROOT_INODE && may_go_on(rollback) &&
	       meta_next_name(rollback->meta, &entry) == 0) {
		struct entry copy = entry;

		copy.parent = bare_inode(entry.parent);
		copy.inode = id;
		if (entry.life.died)
			meta_put(rollback->meta, TABLE_ENTRY, &copy);
	}
}

static void roll_back_xattrs(struct rollback *rollback, int64_t id)
{
	struct xattr_row *xattr = &rollback->xattr;

	xattr->inode = id;
	for (xattr->name[0] = '\0';
	     may_go_on(rollback) && meta_next_xattr(rollback->meta, xattr) == 0;)
		if (xattr->life.born >= rollback->target)
			meta_delete(rollback->meta, TABLE_XATTR, xattr);

	for (xattr->name[0] = '\0'; may_go_on(rollback);) {
		xattr->inode = inode_in(rollback->target, id);
		if (meta_next_xattr(rollback->meta, xattr) < 0)
			break;
		xattr->inode = id;
		if (xattr->life.died)
			meta_put(rollback->meta, TABLE_XATTR, xattr);
	}
}

static bool next_extent(struct rollback *rollback, int64_t inode, struct extent *extent)
{
	return may_go_on(rollback) &&
	       meta_extent_from(rollback->meta, inode, extent->offset + extent->length, extent) ==
		       0;
}

static void roll_back_extents(struct rollback *rollback, int64_t id)
{
	struct extents *extents = rollback->rooms->extents;
	struct extent extent = { 0 };

	while (next_extent(rollback, id, &extent)) {
		if (extent.life.born < rollback->target)
			continue;
		meta_delete(rollback->meta, TABLE_EXTENT, &extent);
		extents_touch_run(extents, extent.run);
	}
	for (extent = (struct extent){ 0 };
	     next_extent(rollback, inode_in(rollback->target, id), &extent);) {
		if (!extent.life.died)
			continue;
		extent.inode = id;
		meta_put(rollback->meta, TABLE_EXTENT, &extent);
		extents_touch_run(extents, extent.run);
	}
}

static void revive(struct rollback *rollback, int64_t id)
{
	struct symlink_row symlink = { .inode = inode_in(rollback->target, id) };
	struct policy_row policy = { .inode = symlink.inode };

	if (meta_get(rollback->meta, TABLE_SYMLINK, &symlink) == 0) {
		symlink.inode = id;
		meta_put(rollback->meta, TABLE_SYMLINK, &symlink);
	}
	if (meta_get(rollback->meta, TABLE_POLICY, &policy) == 0) {
		policy.inode = id;
		meta_put(rollback->meta, TABLE_POLICY, &policy);
	}
	meta_note_absence(rollback->meta, id);
	meta_count(rollback->meta, COUNTER_FILES, 1);
}

static void roll_back_inode(struct rollback *rollback, int64_t id)
{
	struct inode then = { .id = inode_in(rollback->target, id) }, now = { .id = id };
	bool existed = meta_get(rollback->meta, TABLE_INODE, &then) == 0 && then.links > 0;
	bool exists = meta_get(rollback->meta, TABLE_INODE, &now) == 0;

	if (!may_go_on(rollback))
		return;
	if (existed && !exists)
		revive(rollback, id);
	if (!existed && exists && now.links > 0)
		meta_note_deletion(rollback->meta, &now, 0);
	if (!exists || !same_instant(now.ctime, then.ctime))
		then.ctime = instant_now();
	then.id = id;
	now.links = 0;
	if (existed || exists)
		meta_put(rollback->meta, TABLE_INODE, existed ? &then : &now);

	extents_end_promise(rollback->rooms->extents, (struct range){ id, 0, MAX_FILE_SIZE });
	restore_names(rollback, id);
	if (existed) {
		roll_back_xattrs(rollback, id);
		roll_back_extents(rollback, id);
	}
}

static void for_each_changed(struct rollback *rollback,
			     void (*visit)(struct rollback *rollback, int64_t id))
{
	struct changed changed = { .older = rollback->target, .newer = rollback->departed };

	while (may_go_on(rollback) && meta_next_changed(rollback->meta, &changed) == 0)
		visit(rollback, changed.inode);
}

static int roll_back(struct rollback *rollback)
{
	if (may_go_on(rollback))
		meta_void_inheritance(rollback->meta);
	for_each_changed(rollback, drop_new_names);
	for_each_changed(rollback, roll_back_inode);
	if (!may_go_on(rollback))
		return rollback->error;

	meta_count(rollback->meta, COUNTER_ROLLBACK, -rollback->target);
	segments_count(rollback->rooms->segments);
	meta_void_inheritance(rollback->meta);
	io_note_policies(rollback->rooms->io);
	return txn_commit(rollback->rooms->txns);
}

/* The target may have extents that lie under a tombstone. They must reach the past table first. */
static int finish_trimming(const struct rooms *rooms)
{
	int rc;

	while ((rc = extents_trim(rooms->extents)) > 0)
		continue;
	return rc;
}

int rollback_check(const struct rooms *rooms, const struct snapshot_row *target)
{
	int rc = finish_trimming(rooms);

	while (rc == 0 && extents_purge(rooms->extents) > 0)
		continue;
	if (rc == 0)
		rc = txn_commit_and_reap(rooms->txns);
	if (rc < 0)
		return rc;
	space_measure(rooms->space);
	return space_admits_rollback(rooms->space, meta_rollback_size(rooms->meta, target))
		       ? 0
		       : -ENOSPC;
}

int rollback_finish(const struct rooms *rooms)
{
	int64_t target = meta_count(rooms->meta, COUNTER_ROLLBACK, 0);
	if (target == 0)
		return 0;

	int rc = finish_trimming(rooms);
	if (rc < 0)
		return rc;

	struct rollback *rollback = calloc(1, sizeof(*rollback));
	if (!rollback)
		return -ENOMEM;
	rollback->rooms = rooms;
	rollback->meta = rooms->meta;
	rollback->target = target;
	rollback->departed = meta_count(rooms->meta, COUNTER_SNAPSHOT, 0);

	rc = roll_back(rollback);
	free(rollback);
	return rc;
}
