/*
 * Snapshots, as the metadata has them.
 *
 * Taking one writes one row. Every row of the filesystem notes the newest snapshot that there was
 * when it was put, and so belongs to all later ones. When such a row is replaced or deleted, it
 * moves to a past table, which notes the newest snapshot that has it. The present's tables hold
 * nothing but the present, however many snapshots there are.
 *
 * An inode in a snapshot has a number of its own, with the snapshot's id in the high bits.
 * meta_get() and the queries take such numbers, and give the snapshot's rows with their inodes
 * numbered likewise. So everything that can read the present can read a snapshot. One that is
 * deleted has no rows. Putting or deleting a snapshot's row fails the handle.
 *
 * The snapshots' roots are the entries of one more directory, which no table holds. Its parent is
 * the present's root, in which it has no entry.
 *
 * Functions return 0, -ENOENT or -EIO.
 */
#ifndef LACUNA_META_SNAPSHOTS_H
#define LACUNA_META_SNAPSHOTS_H

#include "meta/meta.h"

#define PRESENT 0 /* in place of a snapshot's id */
#define SNAPSHOTS_DIRECTORY (MAX_INODE + 1)
#define SNAPSHOTS_NAME ".snapshots"

static inline int64_t snapshot_of(int64_t inode)
{
	return inode >> INODE_BITS;
}

/* This holds for the directory of snapshots too. */
static inline bool in_snapshot(int64_t inode)
{
	return inode > MAX_INODE;
}

static inline int64_t bare_inode(int64_t inode)
{
	return inode & MAX_INODE;
}

static inline int64_t inode_in(int64_t snapshot, int64_t inode)
{
	return snapshot << INODE_BITS | bare_inode(inode);
}

static inline bool life_covers(struct lifespan life, int64_t snapshot)
{
	return life.born < snapshot && (life.died == 0 || snapshot <= life.died);
}

/* These find no snapshot that is deleted. */
int meta_snapshot(struct meta *meta, int64_t id, struct snapshot_row *snapshot);
int meta_snapshot_named(struct meta *meta, const char *name, struct snapshot_row *snapshot);
int meta_next_snapshot(struct meta *meta, int64_t after, struct snapshot_row *snapshot);
int meta_snapshot_before(struct meta *meta, int64_t before, struct snapshot_row *snapshot);

int64_t meta_snapshot_count(struct meta *meta);

/* Whether a snapshot has this row of the present, so that changing the inode makes a copy. */
bool meta_inode_is_kept(const struct meta *meta, const struct inode *inode);

/* About what the rows that a rollback to this snapshot adds would take in the journal, or more. */
uint64_t meta_rollback_size(struct meta *meta, const struct snapshot_row *snapshot);

/* The oldest snapshot with a policy that the present has given up, and whose m is at least this. */
int meta_snapshot_asking(struct meta *meta, int64_t m, struct snapshot_row *snapshot);

/* The oldest snapshot that holds some large part of what the present has given up. */
int meta_costly_snapshot(struct meta *meta, struct snapshot_row *snapshot);

/* Told of a run for which the extents that refer to it have changed. */
typedef void meta_run_observer(void *context, int64_t run);

/* The oldest snapshot that is deleted and still has its row. */
int meta_deleted_snapshot(struct meta *meta, struct snapshot_row *snapshot);

/*
 * Changes up to `rows` past rows of such a snapshot: each is left to the one before, or deleted if
 * that does not have it. The snapshot's own row goes last.
 */
void meta_purge_snapshot(struct meta *meta, int64_t id, unsigned rows, meta_run_observer *observe,
			 void *context);

/* The extents that no other snapshot has, nor the present. Start with *extent all zeros. */
int meta_next_own_extent(struct meta *meta, int64_t snapshot, struct extent *extent);

/*
 * A change, before a deleted inode comes back. The snapshots since it went get a row without links
 * for it, by which it is found to have changed.
 */
void meta_note_absence(struct meta *meta, int64_t inode);

/*
 * A change, as an inode loses its last name, which was in `parent`. If a snapshot has it with other
 * permissions or in another directory, this puts a deleted_row, which lasts as long as they do.
 */
void meta_note_deletion(struct meta *meta, const struct inode *inode, int64_t parent);

/*
 * A change, as an inode gives up a name. The deleted inodes that have that name in snapshots were
 * closed by its permissions, and their deleted_rows now keep them so.
 */
void meta_note_departure(struct meta *meta, const struct entry *name, const struct inode *inode);

/* A place among the inodes whose rows differ between two snapshots, or one and the present. */
struct changed {
	int64_t older, newer; /* set these, and the rest to 0 */
	int64_t died, inode;
};

/* Moves on to the next. Each is found once, in time that follows the changes between the two. */
int meta_next_changed(struct meta *meta, struct changed *changed);

#endif
