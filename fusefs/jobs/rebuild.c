/*
 * Making fragments anew, on the same member or on another.
 *
 * A fragment is written under a draft's name and renamed once it is whole and synced, so the old
 * one is untouched until then, and is never replaced by one that holds less. Only live runs are
 * read and written; dead ones leave holes.
 */
#include "fusefs/jobs/internal.h"
#include "fusefs/member/topology.h"

#include <stdio.h>

#define COMMIT_EVERY_MS 10000

struct rebuild {
	struct job *job;
	struct segment_row segment;
	struct member *const *targets; /* by index */
	uint64_t wanted;
	uint64_t end;          /* of what has been written to the drafts */
	struct batch *writing; /* the run before, which is written while the next is read */
};

static struct member *better_target(struct jobs *jobs, struct member *best, struct member *member,
				    const struct segment_row *segment, uint64_t taken)
{
	if (!member_may(member, BE_WRITTEN) || member_row(member)->leaving ||
	    (taken & bit(member_number(member))) ||
	    space_spare(jobs->space, member, WATERMARK_COMPACTION) < (uint64_t)segment->size)
		return best;
	if (best && space_fill(jobs->space, best, segment->size) <=
			    space_fill(jobs->space, member, segment->size))
		return best;
	return member;
}

/*
 * Where a fragment of `source` can go: its successor, or else the emptiest member that is not
 * `taken`, and shares no device with the segment's other fragments.
 */
struct member *rebuild_target(struct jobs *jobs, const struct segment_row *segment, uint64_t taken,
			      const struct member *source)
{
	struct member *best = NULL;

	if (source && member_row(source)->successor != NO_MEMBER)
		best = better_target(jobs, NULL,
				     members_at(jobs->members, member_row(source)->successor),
				     segment, taken);
	if (best)
		return best;
	if (members_keep_apart(jobs->members, (unsigned)segment->policy.m))
		taken |= topology_widen(jobs->members,
					taken & ~(source ? bit(member_number(source)) : 0));
	FOR_MEMBERS (jobs->members, member)
		best = better_target(jobs, best, member, segment, taken);
	return best;
}

static int finish_writing(struct rebuild *rebuild)
{
	int rc = rebuild->writing
			 ? UNLOCKED(rebuild->job->jobs->env, batch_finish(rebuild->writing))
			 : 0;

	batch_free(rebuild->writing);
	rebuild->writing = NULL;
	return rc;
}

/* Queues a request for each draft. With `images`, it takes them and writes them at `offset`. */
static int submit(struct rebuild *rebuild, enum request_type type, uint8_t *images[],
		  uint64_t offset, size_t size)
{
	int rc = finish_writing(rebuild);
	if (rc < 0)
		return rc;

	rebuild->writing = batch_new((unsigned)rebuild->segment.width);
	if (!rebuild->writing)
		return -ENOMEM;
	for (unsigned i = 0; i < rebuild->segment.width; i++) {
		struct request *request = &rebuild->writing->requests[i];

		if (!rebuild->targets[i])
			continue;
		*request = (struct request){ .type = type, .offset = offset, .size = size };
		snprintf(request->name.text, FILE_NAME_SIZE, "%.64s" DRAFT_SUFFIX,
			 segment_name(rebuild->segment.id, i).text);
		if (images) {
			request->bytes = images[i];
			request->aligned = true;
			images[i] = NULL;
		}
		batch_submit(rebuild->writing, i, rebuild->targets[i]);
	}
	return 0;
}

static int call(struct rebuild *rebuild, enum request_type type)
{
	int rc = submit(rebuild, type, NULL, 0, 0);

	return rc < 0 ? rc : finish_writing(rebuild);
}

/* Unlocked. Makes whole images of the wanted fragments. */
static void seal_images(void *context, struct gather *gather)
{
	const struct rebuild *rebuild = context;
	const struct layout *layout = gather->layout;

	for (unsigned i = 0; i < layout_width(layout); i++) {
		if (!(rebuild->wanted & bit(i)))
			continue;

		uint64_t seed = run_outline(&layout->run, i, gather->bytes[i]);
		for (uint32_t s = 0; s < layout->run.stripes; s++)
			symbol_seal(&layout->run, i, seed, s, gather_symbol(gather, i, s));
	}
}

static int copy_run(struct rebuild *rebuild, struct gather *gather)
{
	const struct run *run = &gather->layout->run;
	int rc = segment_read(rebuild->job->jobs->segments, gather, rebuild->wanted, seal_images,
			      rebuild);

	if (rc == -EIO || rc == -ESTALE)
		return -ENODATA;
	if (rc == 0) {
		rc = submit(rebuild, REQUEST_WRITE, gather->bytes, run->position, run_size(run));
		rebuild->end = run->position + run_size(run);
	}
	return rc < 0 ? rc : job_step(rebuild->job, run_size(run) * bit_count(rebuild->wanted));
}

static int copy_runs(struct rebuild *rebuild)
{
	struct walk *walk = walk_begin(rebuild->job->jobs, rebuild->segment.id, rebuild->wanted);
	struct visit *visit;
	int rc = walk ? 0 : -ENOMEM, found = 0;

	while (rc == 0 && (found = walk_next(walk, &visit)) == 0)
		rc = copy_run(rebuild, &visit->gather);
	return rc < 0 || found == -ENOENT ? rc : found;
}

/* If the last runs are dead, a block of zeros gives the fragment the length that is expected. */
static int pad_drafts(struct rebuild *rebuild)
{
	uint64_t size = (uint64_t)rebuild->segment.size;
	uint8_t *zeros[MAX_MEMBERS] = { 0 };
	int rc = 0;

	if (rebuild->end + RUN_ALIGNMENT > size)
		return 0;
	for (unsigned i = 0; i < rebuild->segment.width; i++) {
		if (rebuild->targets[i] && !(zeros[i] = aligned_new(RUN_ALIGNMENT)))
			rc = -ENOMEM;
		if (zeros[i])
			memset(zeros[i], 0, RUN_ALIGNMENT);
	}
	if (rc == 0)
		rc = submit(rebuild, REQUEST_WRITE, zeros, size - RUN_ALIGNMENT, RUN_ALIGNMENT);
	for (unsigned i = 0; i < rebuild->segment.width; i++)
		aligned_release(zeros[i]);
	return rc;
}

/* Points the metadata at the new fragments. Whichever files that leaves unclaimed are deleted. */
static int adopt_fragments(struct rebuild *rebuild)
{
	struct jobs *jobs = rebuild->job->jobs;
	struct segment_row *segment = &rebuild->segment;
	uint64_t written = 0;
	int rc = txn_begin(jobs->txns);
	if (rc == 0)
		rc = meta_get(jobs->meta, TABLE_SEGMENT, segment);
	for (unsigned i = 0; i < segment->width; i++) {
		if (!rebuild->targets[i])
			continue;
		txn_discard(jobs->txns,
			    rc == 0 ? segment_member(jobs->segments, segment, i)
				    : rebuild->targets[i],
			    segment->id, i);
		segment->members[i] = (uint8_t)member_number(rebuild->targets[i]);
		written |= bit(segment->members[i]);
	}
	if (rc == 0)
		segment_put_rebuilt(jobs->segments, segment, rebuild->wanted);
	space_note_written(jobs->space, written, (uint64_t)segment->size);
	return rc == -ENOENT ? 0 : rc;
}

/*
 * If the filesystem cannot replace the old file, as when its inode is unreadable, the fragment
 * cannot be rebuilt under that name. -ENODATA has the segment rewritten instead.
 */
static int install(struct rebuild *rebuild)
{
	int rc = call(rebuild, REQUEST_INSTALL);

	return rc == -EIO || rc == -EUCLEAN || rc == -ESTALE || rc == -EBADMSG || rc == -EISDIR
		       ? -ENODATA
		       : rc;
}

/*
 * A commit queues behind all the read-ahead, and the new disk idles meanwhile. So a replacement
 * commits seldom. That is safe because it overwrites nothing that the journal names, and after a
 * crash it writes the same files again. Any other job might then choose other members, and leave
 * the uncommitted files to take up room.
 */
static bool commit_can_wait(const struct rebuild *rebuild)
{
	const struct jobs *jobs = rebuild->job->jobs;

	for (unsigned i = 0; i < rebuild->segment.width; i++) {
		const struct member *holder = segment_member(jobs->segments, &rebuild->segment, i);

		if (rebuild->targets[i] && (!holder || member_row(holder)->successor !=
							       member_number(rebuild->targets[i])))
			return false;
	}
	return jobs->draining && clock_ms() - jobs->activity->committed_at < COMMIT_EVERY_MS;
}

/* Once closed and committed, a segment gains no more runs and no write to it is under way. */
static int settle_segment(struct jobs *jobs, struct segment_row *segment)
{
	io_close_segment(jobs->io, segment->id);

	int rc = io_segment_is_open(jobs->io, segment->id) ? txn_commit(jobs->txns) : 0;
	return rc < 0 ? rc : meta_get(jobs->meta, TABLE_SEGMENT, segment);
}

/* Returns 0, -ENODATA if the segment can only be rewritten, or another -errno. */
int rebuild_fragments(struct job *job, int64_t segment, struct member *const targets[])
{
	struct rebuild rebuild = { .job = job, .segment.id = segment, .targets = targets };

	int rc = settle_segment(job->jobs, &rebuild.segment);
	if (rc < 0)
		return rc == -ENOENT ? 0 : rc;
	for (unsigned i = 0; i < rebuild.segment.width; i++)
		rebuild.wanted |= targets[i] ? bit(i) : 0;
	if (!rebuild.wanted)
		return 0;

	unsigned width = (unsigned)rebuild.segment.width, faults = member_faults(targets, width);
	rc = submit(&rebuild, REQUEST_CREATE, NULL, 0, 0);
	if (rc == 0)
		rc = copy_runs(&rebuild);
	if (rc == 0)
		rc = pad_drafts(&rebuild);
	if (rc == 0)
		rc = call(&rebuild, REQUEST_SYNC);
	if (rc == 0 && member_faults(targets, width) != faults)
		rc = -EIO;

	/* The runs that were skipped as dead must be so in the journal too. */
	bool commits = !commit_can_wait(&rebuild);
	if (rc == 0 && commits)
		rc = txn_commit(job->jobs->txns);
	if (rc == 0)
		rc = install(&rebuild);
	if (rc < 0) {
		finish_writing(&rebuild);
		call(&rebuild, REQUEST_UNLINK);
		return rc;
	}
	rc = adopt_fragments(&rebuild);
	return rc == 0 && commits ? txn_commit_and_reap(job->jobs->txns) : rc;
}
