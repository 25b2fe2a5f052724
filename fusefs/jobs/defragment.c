/*
 * Putting files back in order, once overwrites have scattered them.
 *
 * A file is judged and rewritten a window at a time. Its bytes keep their stripe's shape, and move
 * as compaction moves them, so whatever shares them follows. Compaction then frees the old runs.
 */
#include "fusefs/jobs/internal.h"

#define WINDOW (32 << 20)
#define EXTENTS_IN_A_TURN 256

/* Whether the window has many more extents than it would if written afresh. Holes excuse theirs. */
static bool is_scattered(struct jobs *jobs, int64_t inode, int64_t offset, int64_t end)
{
	struct policy_row policy;
	struct extent extent;

	if (meta_policy_of(jobs->meta, inode, &policy) < 0)
		return false;

	int64_t run =
		run_capacity((unsigned)policy.policy.k, space_fragment_limit(jobs->store) / 2);
	int64_t breaks = 0, allowed = 4 + 2 * (int64_t)WINDOW / run;
	for (int seen = 1; breaks <= allowed && offset < end &&
			   meta_extent_from(jobs->meta, inode, offset, &extent) == 0;
	     seen++) {
		breaks += extent.offset == offset;
		offset = extent.offset + extent.length;
		if (seen % EXTENTS_IN_A_TURN == 0)
			env_yield(jobs->env);
	}
	return breaks > allowed;
}

/* False for bytes that are still in memory, or that could not be given as much parity now. */
static bool place_like(struct jobs *jobs, const struct extent *extent, struct placement *placement)
{
	struct run_row run = { .id = extent->run };
	if (meta_get(jobs->meta, TABLE_RUN, &run) < 0)
		return false;

	struct segment_row segment = { .id = run.segment };
	if (meta_get(jobs->meta, TABLE_SEGMENT, &segment) < 0)
		return false;

	*placement = (struct placement){ .policy = segment.policy, .stream = extent->inode };
	struct policy fit = space_fit(jobs->store, placement).policy;
	return policy_equal(&fit, &segment.policy) &&
	       space_parity(jobs->store, placement) >= segment.policy.m;
}

/* What cannot be read stays where it is. A run never changes, so no write can make a copy stale. */
static int move(struct jobs *jobs, const struct extent *extent, struct stretch stretch,
		uint8_t *bytes)
{
	struct placement placement;

	if (!place_like(jobs, extent, &placement))
		return 0;

	int rc = read_stretch(jobs->store, stretch, bytes);
	if (rc < 0)
		return rc == -ENOMEM ? rc : 0;
	while ((rc = writer_await(jobs->store, &placement, (size_t)stretch.length)) == WAITED)
		continue;
	if (rc == 0 && place_like(jobs, extent, &placement))
		writer_move(jobs->store, &placement, stretch, bytes);
	return rc;
}

static int rewrite_window(struct job *job, int64_t inode, int64_t offset, int64_t end)
{
	struct jobs *jobs = job->jobs;
	uint8_t *bytes = malloc(MAX_WRITE);
	int64_t fetched = offset;
	struct extent extent;
	int rc = bytes ? 0 : -ENOMEM;

	while (rc == 0 && offset < end &&
	       meta_extent_from(jobs->meta, inode, offset, &extent) == 0 && extent.offset < end) {
		if (offset >= fetched) {
			fetched = read_in_advance(jobs->store, inode, offset, end);
			continue;
		}

		int64_t skip = offset > extent.offset ? offset - extent.offset : 0;
		int64_t length = (int64_t)min_u64((uint64_t)(extent.length - skip), MAX_WRITE);

		rc = move(jobs, &extent, (struct stretch){ extent.run, extent.skip + skip, length },
			  bytes);
		if (rc == 0)
			rc = job_step(job, (uint64_t)length);
		offset = extent.offset + skip + length;
	}
	free(bytes);
	return rc;
}

/* It leaves other writers as much room as it takes. */
static bool has_room(struct jobs *jobs, int64_t inode, uint64_t size)
{
	struct policy_row policy;

	return meta_policy_of(jobs->meta, inode, &policy) == 0 &&
	       space_room(jobs->store, &(struct placement){ .policy = policy.policy }) >= 2 * size;
}

static int order_window(struct job *job, int64_t inode, int64_t offset, int waste)
{
	struct jobs *jobs = job->jobs;
	struct inode file = { .id = inode };

	if (!is_scattered(jobs, inode, offset, offset + WINDOW) ||
	    meta_get(jobs->meta, TABLE_INODE, &file) < 0)
		return job_step(job, 0);

	uint64_t size = min_u64((uint64_t)file.stored, WINDOW);
	int rc = has_room(jobs, inode, size) ? 0 : store_commit_and_reap(jobs->store);
	if (rc == 0 && !has_room(jobs, inode, size))
		rc = compact_waste(job, waste);
	if (rc == 0 && !has_room(jobs, inode, size))
		return -ENOSPC;
	return rc < 0 ? rc : rewrite_window(job, inode, offset, offset + WINDOW);
}

int defragment(struct job *job, int waste)
{
	struct extent extent = { 0 };
	int rc;

	job_plan(job, 0, 0);
	while ((rc = meta_next_extent(job->jobs->meta, &extent)) == 0 &&
	       (rc = order_window(job, extent.inode, extent.offset, waste)) == 0)
		extent.offset += WINDOW;
	if (rc == -ENOSPC)
		job_say(job, "there is too little free space to put every file in order");
	return rc == -ENOENT || rc == -ENOSPC ? store_commit_and_reap(job->jobs->store) : rc;
}
