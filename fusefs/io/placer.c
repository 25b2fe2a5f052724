/*
 * The threads that code queued runs and append them to segments.
 *
 * Several runs are coded at once, while earlier ones are being written. Those of one segment reach
 * its members, and its row, in order of position; none is recorded behind one that failed.
 *
 * A run stays in memory until every member of its segment has taken it. If one does not, the
 * segment is closed and the run goes to a new one, on other members or in a narrower stripe. Only
 * the run's own row says where it is, so no extent changes. A segment is never reopened.
 */
#include "fusefs/io/internal.h"

#define MAX_TAKEN (24 << 20) /* bytes of runs, whose images take more memory than they do */

static void record_run(struct io *io, struct open_segment *open, const struct run *run)
{
	struct run_row row = { .id = (int64_t)run->sequence }, old = row;
	struct segment_row segment = open->row;

	if (meta_get(io->meta, TABLE_RUN, &old) == 0)
		extents_touch_segment(io->extents, old.segment);
	meta_get(io->meta, TABLE_SEGMENT, &segment);

	row.segment = segment.id;
	row.position = (int64_t)run->position;
	row.length = run->length;
	row.frames = run->frames;
	row.oti_size = run->oti_size;
	memcpy(row.oti, run->oti, run->oti_size);
	meta_run_live(io->meta, row.id, &row.live);
	meta_put(io->meta, TABLE_RUN, &row);

	segment.size = open->row.size = row.position + (int64_t)run_size(run);
	segment.live += row.live;
	segment_put(io->segments, &segment);
	space_note_written(io->space, segment_members(&segment), run_size(run));
	extents_touch_run(io->extents, row.id);
	extents_touch_segment(io->extents, segment.id);
}

/* Status must know at once of whatever protection the run lacks. */
static void note_shortfall(struct io *io, const struct open_segment *open,
			   const struct buffer *buffer)
{
	audit_note_placed(io, buffer, &open->row);
	if (!open->gaps)
		return;

	segment_note_lacking(io->segments, open->row.id, open->gaps, open->gaps);
	map_set(&io->with_gaps, open->row.id, 1); /* without memory, it waits for a repair */
}

/*
 * Waits for its turn. A run that follows a failed one is not written; nor, until they are known to
 * exist, is anything appended to the files.
 */
static int write_run(struct io *io, struct open_segment *open, const struct layout *layout,
		     struct buffer *buffer)
{
	int64_t position = (int64_t)layout->run.position;
	struct batch *batch;

	int rc = UNLOCKED(io->env, layout_encode(layout, buffer->bytes, buffer, &batch));
	while (open->submitted < position || (position > 0 && open->settled == 0))
		env_wait(io->env);
	if (rc == 0 && open->row.size < open->settled)
		rc = -ECANCELED;
	if (rc == 0)
		layout_submit(layout, batch, open->gaps);
	open->submitted += (int64_t)run_size(&layout->run);
	env_wake(io->env);

	env_unlock(io->env);
	if (rc == 0)
		rc = batch_finish(batch);
	batch_free(batch);
	if (rc < 0 && position == 0)
		layout_call(layout, REQUEST_UNLINK);
	env_lock(io->env);

	while (open->settled < position)
		env_wait(io->env);
	open->settled += (int64_t)run_size(&layout->run);
	env_wake(io->env);
	return rc == 0 && open->row.size < position ? -ECANCELED : rc;
}

/* Returns 0, WAITED if a member failed the write and another try may do better, or -errno. */
static int try_placing(struct io *io, struct buffer *buffer, const struct placement *fit)
{
	struct run_row row = { .id = buffer->run, .length = buffer->length, .frames = true };
	struct segment_row sketch = { .policy = fit->policy,
				      .width = fit->policy.k + fit->policy.m };
	struct open_segment *open;
	struct layout layout;

	int rc = txn_refusal(io->txns);
	if (rc == 0)
		rc = segment_run_layout_in(io->segments, &sketch, &row, &layout);
	if (rc == 0)
		rc = open_segment_for(io, &buffer->placement, fit, run_size(&layout.run), &open);
	if (rc != 0)
		return rc;
	row.position = open->end;
	rc = segment_run_layout_in(io->segments, &open->row, &row, &layout);
	if (rc < 0)
		return rc;

	open->end += (int64_t)run_size(&layout.run);
	rc = write_run(io, open, &layout, buffer);
	if (rc == 0) {
		record_run(io, open, &layout.run);
		note_shortfall(io, open, buffer);
	}
	open->closed |= rc < 0;
	for (unsigned i = 0; rc == -ETIMEDOUT && row.position == 0 && i < open->row.width; i++)
		txn_discard(io->txns, layout.members[i], open->row.id, i);
	return rc == 0 || rc == -ENOMEM ? rc : WAITED;
}

/*
 * The run has been accepted, and holds up every commit until it has a place. So if something else
 * has filled members meanwhile, the ballast goes, and then the stripe narrows to those with room.
 * If members have gone, it gets what parity the others allow, and status shows the shortfall.
 */
static int place(struct io *io, struct buffer *buffer)
{
	int64_t live, width = MAX_MEMBERS;
	bool ballast_dropped = false;

	int rc = meta_run_live(io->meta, buffer->run, &live);
	if (rc < 0)
		return rc == -ENOENT ? 0 : rc;

	for (int tries = 0; tries < 2 * MAX_MEMBERS; tries++) {
		txn_await_members(io->txns);

		struct placement fit = space_fit_run(io->space, &buffer->placement, buffer->length);
		struct policy shape = fit.policy = space_narrow(&fit.policy, width);

		rc = try_placing(io, buffer, &fit);
		if (rc == -ENOSPC && !ballast_dropped) {
			space_drop_ballast(io->space);
			ballast_dropped = true;
		} else if (rc == -ENOSPC && shape.k > 1) {
			width = shape.k + shape.m - 1;
		} else if (rc != WAITED) {
			return rc;
		}
	}
	return -ENOSPC;
}

bool placers_have_work(const struct io *io)
{
	for (const struct buffer *buffer = io->buffers; buffer; buffer = buffer->next)
		if (buffer->state != BUFFER_OPEN)
			return !io->placers.error;
	return false;
}

/* In a pool that is filling up, each run's place depends on what the last one left. */
static struct buffer *next_to_place(const struct io *io)
{
	struct buffer *next = NULL;
	uint64_t taken = 0;

	for (struct buffer *buffer = io->buffers; buffer; buffer = buffer->next) {
		taken += buffer->state == BUFFER_PLACING ? buffer->capacity : 0;
		if (!next && buffer->state == BUFFER_QUEUED)
			next = buffer;
	}
	if (taken > (io->lanes.ample_room ? MAX_TAKEN : 0))
		return NULL;
	return io->placers.error || io->placers.sorting ? NULL : next;
}

static void take(struct io *io, struct buffer *buffer)
{
	buffer->state = BUFFER_PLACING;
	if (next_to_place(io))
		pthread_cond_signal(&io->placers.work);

	int rc = place(io, buffer);
	if (rc < 0) {
		buffer->state = BUFFER_QUEUED;
		io->placers.error = rc;
	} else {
		carry_drop(io, buffer);
		buffer_free(io, buffer);
	}
	env_wake(io->env);
}

static void *run_placer(void *argument)
{
	struct io *io = argument;

	env_lock(io->env);
	while (!io->placers.stopping) {
		struct buffer *buffer = next_to_place(io);

		if (!buffer) {
			pthread_cond_wait(&io->placers.work, &io->env->lock);
		} else if (buffer->sort_with) {
			io->placers.sorting = true;
			sort_step(io, buffer);
			io->placers.sorting = false;
			env_wake(io->env);
		} else {
			take(io, buffer);
		}
	}
	env_unlock(io->env);
	return NULL;
}

int placers_start(struct io *io)
{
	for (; io->placers.count < PLACERS; io->placers.count++) {
		int error = pthread_create(&io->placers.threads[io->placers.count], NULL,
					   run_placer, io);
		if (error)
			return error;
	}
	return 0;
}

void placers_stop(struct io *io)
{
	io->placers.stopping = true;
	pthread_cond_broadcast(&io->placers.work);
	for (; io->placers.count > 0; io->placers.count--)
		UNLOCKED(io->env, pthread_join(io->placers.threads[io->placers.count - 1], NULL));
}
