#include "meta/internal.h"
#include "meta/queries.h"

#include <errno.h>
#include <stdlib.h>

#define ENOUGH 1

int meta_visit_extents(struct meta *meta, int64_t run, int64_t skip, meta_extent_visitor *visit,
		       void *context)
{
	sqlite3_stmt *statement = query(meta,
					"SELECT 0, * FROM extent INDEXED BY extent_by_run"
					" WHERE run = ?1 AND skip >= ?2 UNION ALL"
					" SELECT * FROM past_extent INDEXED BY past_extent_by_run"
					" WHERE run = ?1 AND skip >= ?2 ORDER BY skip",
					PARAMETERS(run, skip));
	struct extent extent;
	int rc = 0;

	while (rc == 0 && statement_read(meta, statement, TABLE_PAST_EXTENT, &extent) == 0)
		rc = visit(context, &extent);
	statement_end(statement);
	return meta_error(meta) ? -EIO : rc;
}

int meta_extent_over(struct meta *meta, const struct stretch *stretch, struct extent *extent)
{
	return first_row(meta, TABLE_PAST_EXTENT, extent,
			 "SELECT 0, * FROM extent INDEXED BY extent_by_run"
			 " WHERE run = ?1 AND skip < ?3 AND skip + length > ?2 UNION ALL"
			 " SELECT * FROM past_extent INDEXED BY past_extent_by_run"
			 " WHERE run = ?1 AND skip < ?3 AND skip + length > ?2",
			 PARAMETERS(stretch->run, stretch->skip, stretch->skip + stretch->length));
}

bool meta_extent_is_shared(struct meta *meta, const struct extent *extent)
{
	return extent->life.born < meta->newest.id ||
	       first_row(meta, TABLE_PAST_EXTENT, &(struct extent){ 0 },
			 "SELECT 0, * FROM extent INDEXED BY extent_by_run"
			 " WHERE run = ?1 AND skip < ?3 AND skip + length > ?2"
			 " AND (inode, offset) != (?4, ?5) UNION ALL"
			 " SELECT * FROM past_extent INDEXED BY past_extent_by_run"
			 " WHERE run = ?1 AND skip < ?3 AND skip + length > ?2",
			 PARAMETERS(extent->run, extent->skip, extent->skip + extent->length,
				    extent->inode, extent->offset)) == 0;
}

bool meta_extent_is_first(struct meta *meta, const struct extent *extent)
{
	return first_row(meta, TABLE_EXTENT, &(struct extent){ 0 },
			 "SELECT * FROM extent INDEXED BY extent_by_run"
			 " WHERE run = ?1 AND skip < ?3 AND skip + length > ?2"
			 " AND (+inode, offset) < (?4, ?5)",
			 PARAMETERS(extent->run, extent->skip, extent->skip + extent->length,
				    extent->inode, extent->offset)) == -ENOENT;
}

int meta_extent_before(struct meta *meta, const struct extent *extent, struct extent *before)
{
	int rc = first_row(meta, TABLE_PAST_EXTENT, before,
			   extent->life.died
				   ? "SELECT * FROM past_extent WHERE died = ?3"
				     " AND inode = ?1 AND offset < ?2 ORDER BY offset DESC"
				   : "SELECT 0, * FROM extent"
				     " WHERE inode = ? AND offset < ? ORDER BY offset DESC",
			   PARAMETERS(extent->inode, extent->offset, extent->life.died));

	if (rc == 0 && (before->offset + before->length != extent->offset ||
			before->life.born != extent->life.born))
		return -ENOENT;
	if (rc == 0 && !extent->life.died &&
	    (meta_tombstone_of(meta, extent, &(struct tombstone){ 0 }) == 0 ||
	     meta_tombstone_of(meta, before, &(struct tombstone){ 0 }) == 0))
		return -ENOENT;
	return rc;
}

/* The size of a union of extents, which are added in order of skip. */
struct cover {
	int64_t bytes, end;
};

static void cover_add(struct cover *cover, int64_t skip, int64_t end)
{
	if (end <= cover->end)
		return;
	cover->bytes += end - (skip > cover->end ? skip : cover->end);
	cover->end = end;
}

/*
 * What would be live without the snapshots after one, up to another. Every commit comes here for
 * each run that it touched, so this reads no more of an extent than it must.
 */
static int live_without(struct meta *meta, int64_t run, struct lifespan snapshots, int64_t *live)
{
	sqlite3_stmt *statement =
		query(meta,
		      "SELECT skip, skip + length FROM extent WHERE run = ?1 UNION ALL"
		      " SELECT skip, skip + length FROM past_extent INDEXED BY past_extent_by_run"
		      " WHERE run = ?1 AND (born < ?2 OR died > ?3) ORDER BY skip",
		      PARAMETERS(run, snapshots.born, snapshots.died));
	struct cover cover = { 0 };

	while (statement_step(meta, statement) == 0)
		cover_add(&cover, sqlite3_column_int64(statement, 0),
			  sqlite3_column_int64(statement, 1));
	statement_end(statement);
	*live = cover.bytes;
	return meta_error(meta);
}

int meta_run_live(struct meta *meta, int64_t run, int64_t *live)
{
	int rc = live_without(meta, run, (struct lifespan){ 0 }, live);

	return rc == 0 && *live == 0 ? -ENOENT : rc;
}

static int held_within(struct meta *meta, int64_t run, struct lifespan snapshots, int64_t *held)
{
	int64_t live = 0, left = 0;
	struct extent any;

	if (first_row(meta, TABLE_PAST_EXTENT, &any, "SELECT * FROM past_extent WHERE run = ?",
		      &run) == 0) {
		meta_run_live(meta, run, &live);
		live_without(meta, run, snapshots, &left);
	}
	*held = live - left;
	return meta_error(meta);
}

int meta_run_held(struct meta *meta, int64_t run, int64_t *held)
{
	return held_within(meta, run, (struct lifespan){ 0, MAX_SNAPSHOT }, held);
}

int meta_run_held_by(struct meta *meta, int64_t run, int64_t snapshot, int64_t *held)
{
	struct snapshot_row before = { 0 };

	meta_snapshot_before(meta, snapshot, &before);
	return held_within(meta, run, (struct lifespan){ before.id, snapshot }, held);
}

int meta_sole_policy(struct meta *meta, struct policy *policy)
{
	struct policy_row row;
	int rc = first_row(meta, TABLE_POLICY, &row,
			   "SELECT * FROM policy WHERE inode = ?1"
			   " AND NOT EXISTS (SELECT 1 FROM policy WHERE inode > ?1)"
			   " AND NOT EXISTS (SELECT 1 FROM past_policy)",
			   PARAMETERS(ROOT_INODE));

	if (rc == 0)
		*policy = row.policy;
	return rc;
}

struct gathering {
	struct meta *meta;
	struct stretch stretch;
	bool sole;

	/* The code and k are best taken from a policy that stands now, as it fits today's members.
	 */
	struct policy standing, past;

	/* With a pause, the holders are listed first, as no query may be open during it. */
	const struct pause *pause;
	struct extent *holders;
	size_t count, capacity;
};

static void offer(struct policy *best, const struct policy *policy)
{
	if (policy_stronger(policy, best))
		*best = *policy;
}

/* Hears the newest snapshot up to `last`, if it has the extent. */
static void ask_snapshot(struct gathering *gathering, const struct extent *extent, int64_t last)
{
	struct meta *meta = gathering->meta;
	struct snapshot_row snapshot;
	struct policy_row policy;

	if (meta_snapshot_before(meta, last + 1, &snapshot) < 0 ||
	    !life_covers(extent->life, snapshot.id) ||
	    meta_policy_of(meta, inode_in(snapshot.id, extent->inode), &policy) < 0)
		return;
	offer(&gathering->past, &policy.policy);

	struct inode source = { .id = bare_inode(policy.inode) };
	if (meta_get(meta, TABLE_INODE, &source) == 0 && source.links > 0 &&
	    meta_policy_of(meta, source.id, &policy) == 0)
		offer(&gathering->standing, &policy.policy);
}

/* Snapshots agree, unless a name or a policy above the file began or ended between them. */
static void ask_snapshots(struct gathering *gathering, const struct extent *extent)
{
	struct meta *meta = gathering->meta;
	int64_t last = extent->life.died ? extent->life.died : meta->newest.id;

	if (last <= extent->life.born)
		return;
	ask_snapshot(gathering, extent, last);

	sqlite3_stmt *turns = query(
		meta,
		"WITH RECURSIVE above (id, born, died) AS (SELECT ?1, 0, 0"
		"  UNION SELECT parent, e.born, 0 FROM above JOIN entry e ON inode = id"
		"  UNION SELECT parent, e.born, e.died FROM above JOIN past_entry e ON inode = id),"
		" life AS (SELECT born, died FROM above"
		"  UNION ALL SELECT p.born, 0 FROM above JOIN policy p ON inode = id"
		"  UNION ALL SELECT p.born, p.died FROM above JOIN past_policy p ON inode = id)"
		" SELECT born FROM life WHERE born > ?2 AND born < ?3"
		" UNION SELECT died FROM life WHERE died > ?2 AND died < ?3",
		PARAMETERS(extent->inode, extent->life.born, last));
	while (statement_step(meta, turns) == 0)
		ask_snapshot(gathering, extent, sqlite3_column_int64(turns, 0));
	statement_end(turns);
}

static void ask_holder(struct gathering *gathering, const struct extent *extent)
{
	struct policy_row policy;

	if (extent->life.died == 0 && meta_policy_of(gathering->meta, extent->inode, &policy) == 0)
		offer(&gathering->standing, &policy.policy);
	ask_snapshots(gathering, extent);
}

static bool list_holder(struct gathering *gathering, const struct extent *extent)
{
	if (gathering->count == gathering->capacity) {
		size_t capacity = 2 * gathering->capacity + 16;
		struct extent *holders =
			reallocarray(gathering->holders, capacity, sizeof(*holders));

		if (!holders)
			return false;
		gathering->holders = holders;
		gathering->capacity = capacity;
	}
	gathering->holders[gathering->count++] = *extent;
	return true;
}

static int gather_extent(void *context, const struct extent *extent)
{
	struct gathering *gathering = context;
	struct stretch *stretch = &gathering->stretch;

	if (stretch->length == 0)
		stretch->skip = extent->skip;
	else if (extent->skip >= stretch->skip + stretch->length)
		return ENOUGH;
	if (extent->skip + extent->length > stretch->skip + stretch->length)
		stretch->length = extent->skip + extent->length - stretch->skip;
	if (!gathering->sole && !(gathering->pause && list_holder(gathering, extent)))
		ask_holder(gathering, extent);
	return 0;
}

int meta_next_stretch(struct meta *meta, struct stretch *stretch, struct policy *policy,
		      const struct pause *pause)
{
	struct gathering gathering = { .meta = meta, .stretch.run = stretch->run, .pause = pause };
	struct policy_row root;

	gathering.sole = meta_sole_policy(meta, &gathering.standing) == 0;
	int rc = meta_visit_extents(meta, stretch->run, stretch->skip + stretch->length,
				    gather_extent, &gathering);
	for (size_t i = 0; pause && i < gathering.count; i++) {
		if (i > 0)
			pause->take(pause->context);
		ask_holder(&gathering, &gathering.holders[i]);
	}
	free(gathering.holders);
	if (rc < 0 || gathering.stretch.length == 0)
		return rc < 0 ? rc : -ENOENT;

	*stretch = gathering.stretch;
	*policy = gathering.past.m > gathering.standing.m ? gathering.past : gathering.standing;

	/* Only snapshots that are being deleted hold these bytes. */
	if (policy->m == 0 && meta_policy_of(meta, ROOT_INODE, &root) == 0)
		*policy = root.policy;
	return meta_error(meta);
}
