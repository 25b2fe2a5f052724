/* Opening the write buffer, and its part in each commit. */
#include "fusefs/io/internal.h"
#include "fusefs/io/readahead.h"

/* Waits. Returns 0, -ENXIO if the run needs members that have gone, or another -errno. */
static int write_again(struct io *io, const struct run_row *run, const struct open_segment *open)
{
	struct layout layout;
	struct gather gather;

	if (meta_run_live(io->meta, run->id, &(int64_t){ 0 }) == -ENOENT)
		return 0;

	int rc = io_read_run(io, run, &layout, &gather, PAUSE_MS);
	if (rc == 0) {
		uint32_t length = layout.run.length;
		struct buffer *buffer = buffer_open(io, &open->wanted, run->id, length);

		if (buffer)
			gather_copy(&gather, 0, length, buffer_extend(io, buffer, length));
		rc = buffer ? 0 : -ENOMEM;
	}
	gather_free(&gather);
	if (rc == 0)
		return buffers_flush(io);
	if (rc == -ETIMEDOUT ||
	    (rc == -EIO && (segment_absent(io->segments, &open->row) & ~open->gaps)))
		return -ENXIO;
	if (rc != -EIO || txn_refusal(io->txns) < 0)
		return rc;

	/* Committing now would delete the old bytes that these replace, or were copied from. */
	return meta_fail(io->meta, "more than m members failed before recent writes were synced");
}

/* Runs that a member failed to sync have less than their m, so they are read and placed anew. */
static int replace_suspect_runs(struct io *io)
{
	for (struct open_segment *open = io->open_segments; open; open = open->next) {
		struct run_row run;

		while (open->suspect &&
		       meta_run_from(io->meta, open->row.id, open->synced, &run) == 0) {
			int rc = write_again(io, &run, open);
			if (rc < 0)
				return rc;
			open->synced = run.position + RUN_ALIGNMENT;
		}
		if (open->suspect)
			open->synced = open->row.size;
		open->suspect = false;
	}
	return meta_error(io->meta);
}

static bool any_suspect(const struct io *io)
{
	for (const struct open_segment *open = io->open_segments; open; open = open->next)
		if (open->suspect)
			return true;
	return false;
}

/* A member that fails the early sync is dealt with when the epoch closes. */
static int prepare(void *context, bool sync)
{
	struct io *io = context;

	lanes_drain(io);
	return sync && open_segments_sync(io) == -ENOMEM ? -ENOMEM : 0;
}

static int close_epoch(void *context, bool may_carry)
{
	struct io *io = context;
	bool carry = may_carry && !any_suspect(io) && carry_suits(io);
	int rc = 0;

	if (carry)
		carry_buffers(io);
	else if ((rc = buffers_flush(io)) == 0)
		rc = replace_suspect_runs(io);
	if (rc == 0)
		rc = extents_account(io->extents);
	if (rc < 0)
		return rc;
	open_segments_forget_dropped(io);
	audit_record(io);
	intents_reset(&io->intents);
	return carry ? TXN_CARRIED : 0;
}

static int sync_segments(void *io)
{
	return open_segments_sync(io);
}

static bool is_buffering(void *context, bool uncarried)
{
	const struct io *io = context;

	FOR_BUFFERS (io, buffer)
		if (!uncarried || buffer->carried < buffer->length)
			return true;
	return false;
}

int io_sync(struct io *io)
{
	lanes_hurry(io);
	return txn_sync(io->txns);
}

int io_sync_file(struct io *io, int64_t inode)
{
	lanes_hurry(io);
	return txn_sync_file(io->txns, inode);
}

void io_on_full(struct io *io, io_reclaimer *reclaim, void *context)
{
	io->reclaim = reclaim;
	io->context = context;
}

int io_open(struct io **out, const struct rooms *rooms, struct why *why)
{
	struct io *io = malloc(sizeof(*io));
	if (!io)
		return why_set(why, -ENOMEM, "out of memory");

	*io = (struct io){ .env = rooms->env,
			   .members = rooms->members,
			   .journal = rooms->journal,
			   .meta = rooms->meta,
			   .segments = rooms->segments,
			   .space = rooms->space,
			   .txns = rooms->txns,
			   .extents = rooms->extents,
			   .placers.work = PTHREAD_COND_INITIALIZER,
			   .audit.due = !meta_count(rooms->meta, COUNTER_AUDITED, 0),
			   .readahead = readahead_new(rooms) };

	int error = io->readahead ? placers_start(io) : ENOMEM;
	if (error) {
		io_free(io);
		return why_set(why, -error, "cannot start a thread: %s", strerror(error));
	}

	int rc = carry_restore(io);
	if (rc == 0)
		rc = intents_restore(io);
	if (rc < 0) {
		io_free(io);
		return why_set(why, rc, "cannot read the data in the journal of %s: %s",
			       rooms->env->directory,
			       rc == -EIO ? meta_failure(rooms->meta) : strerror(-rc));
	}
	txns_attach(io->txns,
		    &(struct txn_data){ io, prepare, close_epoch, sync_segments, is_buffering,
					intents_suit, intents_put, intents_delete });
	*out = io;
	return 0;
}

void io_free(struct io *io)
{
	if (!io)
		return;
	txns_stop(io->txns);
	placers_stop(io);
	while (io->buffers)
		buffer_free(io, io->buffers);
	for (struct open_segment *open = io->open_segments, *next; open; open = next) {
		next = open->next;
		free(open);
	}
	free(io->sort);
	intents_reset(&io->intents);
	readahead_free(io->readahead);
	map_clear(&io->with_gaps);
	free(io);
}
