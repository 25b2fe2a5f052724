/*
 * Making fragments anew, on the same member or on another.
 *
 * A fragment is written under a draft's name and renamed once it is whole and synced, so the old
 * one is untouched until then, and is never replaced by one that holds less. Only live runs are
 * read and written; dead ones leave holes.
 */
#include "fusefs/store/internal.h"

#include <stdio.h>

struct rebuild {
	struct job *job;
	struct segment_row segment;
	struct member *const *targets; /* by index */
	uint64_t wanted;
	uint64_t end;          /* of what has been written to the drafts */
	struct batch *writing; /* the run before, which is written while the next is read */
};

static struct member *better_target(struct store *store, struct member *best, struct member *member,
				    const struct segment_row *segment, uint64_t taken)
{
	if (!member_usable(member) || member->row.leaving || (taken & bit(member->row.number)) ||
	    space_spare(store, member, PURSE_RESERVE) < (uint64_t)segment->size)
		return best;
	if (best &&
	    space_fill(store, best, segment->size) <= space_fill(store, member, segment->size))
		return best;
	return member;
}

/* Where a fragment of `source` can go: its successor, or else the emptiest member not `taken`. */
struct member *rebuild_target(struct store *store, const struct segment_row *segment,
			      uint64_t taken, const struct member *source)
{
	struct member *best = NULL;

	if (source && source->row.successor != NO_MEMBER)
		best = better_target(store, NULL, store->members[source->row.successor], segment,
				     taken);
	if (best)
		return best;
	FOR_MEMBERS (store, member)
		best = better_target(store, best, member, segment, taken);
	return best;
}

static int finish_writing(struct rebuild *rebuild)
{
	int rc = rebuild->writing ? batch_finish(rebuild->writing) : 0;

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

static int copy_run(struct rebuild *rebuild, const struct layout *layout)
{
	const struct run *run = &layout->run;
	struct gather gather;

	gather_whole(&gather, layout);
	int rc = gather_fetch(&gather, rebuild->wanted);
	for (unsigned i = 0; rc == 0 && i < layout_width(layout); i++) {
		if (!(rebuild->wanted & bit(i)) ||
		    (gather.answered & ~gather.damaged & bit(i) && layout->members[i]->present))
			continue;

		uint64_t seed = run_frame(run, i, gather.bytes[i]);
		for (uint32_t s = 0; s < run->stripes; s++)
			symbol_seal(run, i, seed, s, gather_symbol(&gather, i, s));
	}
	if (rc == 0) {
		rc = submit(rebuild, REQUEST_WRITE, gather.bytes, run->position, run_size(run));
		rebuild->end = run->position + run_size(run);
	} else if (rc == -EIO) {
		rc = -ENODATA;
	}
	gather_free(&gather);
	return rc;
}

static int copy_runs(struct rebuild *rebuild)
{
	struct store *store = rebuild->job->store;
	struct run_row run = { .position = -1 };
	struct layout layout;

	for (;;) {
		int rc = meta_run_from(store_lock(store), rebuild->segment.id, run.position + 1,
				       &run);

		if (rc == 0)
			rc = segment_run_layout(store, &run, &layout);
		store_unlock(store);
		if (rc != 0)
			return rc == -ENOENT ? 0 : rc;
		rc = copy_run(rebuild, &layout);
		if (rc == 0)
			rc = job_step(rebuild->job,
				      run_size(&layout.run) * bit_count(rebuild->wanted));
		if (rc < 0)
			return rc;
	}
}

/* If the last runs are dead, a block of zeros gives the fragment the length that is expected. */
static int pad_drafts(struct rebuild *rebuild)
{
	uint64_t size = (uint64_t)rebuild->segment.size;
	uint8_t *zeros[MAX_MEMBERS] = { 0 };
	int rc = 0;

	if (rebuild->end + RUN_ALIGNMENT > size)
		return 0;
	for (unsigned i = 0; i < rebuild->segment.width; i++)
		if (rebuild->targets[i] && !(zeros[i] = calloc(1, RUN_ALIGNMENT)))
			rc = -ENOMEM;
	if (rc == 0)
		rc = submit(rebuild, REQUEST_WRITE, zeros, size - RUN_ALIGNMENT, RUN_ALIGNMENT);
	for (unsigned i = 0; i < rebuild->segment.width; i++)
		free(zeros[i]);
	return rc;
}

/* Points the metadata at the new fragments. Whichever files that leaves unclaimed are deleted. */
static int adopt_fragments(struct rebuild *rebuild)
{
	struct store *store = rebuild->job->store;
	struct segment_row *segment = &rebuild->segment;

	store_lock(store);
	int rc = commit_begin_change(store);
	if (rc == 0)
		rc = meta_get(store->meta, TABLE_SEGMENT, segment);
	for (unsigned i = 0; i < segment->width; i++) {
		if (!rebuild->targets[i])
			continue;
		segment_doom(store,
			     rc == 0 ? segment_member(store, segment, i) : rebuild->targets[i],
			     segment->id, i);
		segment->members[i] = (uint8_t)rebuild->targets[i]->row.number;
	}
	if (rc == 0) {
		struct damage_row damage = segment_damage(store, segment->id);

		damage.fragments &= (int64_t)~rebuild->wanted;
		damage.gone &= damage.fragments;
		damage.lost = false;
		segment_set_damage(store, &damage);
		segment_put(store, segment);
	}
	store_unlock(store);
	return rc == 0 || rc == -ENOENT ? commit_and_reap(store) : rc;
}

/* Once closed and committed, a segment gains no more runs and no write to it is under way. */
static int settle_segment(struct store *store, struct segment_row *segment)
{
	store_lock(store);
	struct open_segment *open = placer_find(store, segment->id);
	if (open)
		open->closed = true;
	store_unlock(store);

	int rc = open ? store_commit(store) : 0;
	if (rc < 0)
		return rc;
	rc = meta_get(store_lock(store), TABLE_SEGMENT, segment);
	store_unlock(store);
	return rc;
}

/* Returns 0, -ENODATA if some stripe does not decode, or another -errno. */
int rebuild_fragments(struct job *job, int64_t segment, struct member *const targets[])
{
	struct rebuild rebuild = { .job = job, .segment.id = segment, .targets = targets };

	int rc = settle_segment(job->store, &rebuild.segment);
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
	if (rc == 0)
		rc = store_commit(job->store);
	if (rc == 0)
		rc = call(&rebuild, REQUEST_INSTALL);
	if (rc == 0)
		return adopt_fragments(&rebuild);

	finish_writing(&rebuild);
	call(&rebuild, REQUEST_UNLINK);
	return rc;
}
