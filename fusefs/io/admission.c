/* Letting a change begin: only once the epoch takes it, and the pool has room for what it adds. */
#include "fusefs/io/internal.h"

/* Other programs may fill the members, so a new run or promise rests on a recent measurement. */
#define RECENT_MS 100

/* What a change needs room for. */
struct need {
	enum {
		NEED_NOTHING,
		NEED_ROWS,
		NEED_CLONE,
		NEED_WRITE,
		NEED_PROMISE,
		NEED_PROMISE_AS_HOLE,
	} kind;
	struct range range;

	/* These are worked out anew after each wait. */
	struct placement placement;
	uint64_t size;
};

static bool is_promise(const struct need *need)
{
	return need->kind == NEED_PROMISE || need->kind == NEED_PROMISE_AS_HOLE;
}

static int plan(struct io *io, struct need *need)
{
	struct policy_row row;

	if (need->kind == NEED_NOTHING)
		return 0;
	audit_recount_promises(io);

	int rc = meta_policy_of(io->meta, need->range.inode, &row);
	if (rc < 0)
		return rc;

	need->placement = placement_for_users(&row.policy);
	if (is_promise(need))
		need->placement.watermark = WATERMARK_NEW_PROMISE;
	else if (need->kind != NEED_ROWS && extents_promise_covers(io->extents, need->range))
		need->placement.watermark = WATERMARK_PROMISED;
	if (need->kind == NEED_WRITE) {
		need->placement.stream = lanes_stream_of(io, need->range.inode);
		need->size = (uint64_t)need->range.length;
	}
	return 0;
}

static bool fits_open_buffer(const struct io *io, const struct placement *placement, uint64_t size)
{
	const struct buffer *buffer = lane_open_buffer(io, placement);

	return buffer && buffer->capacity - buffer->length >= size;
}

/* Returns 0, WAITED or -errno. */
static int await_buffer(struct io *io, const struct placement *placement, uint64_t size)
{
	if (io->placers.error)
		return io->placers.error;

	bool has_room =
		space_admits_rows(io->space, placement) && space_room(io->space, placement) >= size;
	bool buffers_full = !fits_open_buffer(io, placement, size) && lane_must_wait(io, placement);
	if (has_room && !buffers_full)
		return 0;

	/* Bytes count twice while they are being placed, which must not fail a promised write. */
	if (!buffers_full && (placement->watermark <= WATERMARK_USERS || !placers_have_work(io)))
		return -ENOSPC;
	env_wait(io->env);
	return WAITED;
}

static int find_room(struct io *io, struct need *need)
{
	if (need->kind == NEED_NOTHING)
		return 0;
	if (journal_database_full(io->journal))
		return -ENOSPC;
	if (need->kind == NEED_WRITE)
		return await_buffer(io, &need->placement, need->size);
	if (!is_promise(need))
		return space_admits_rows(io->space, &need->placement) ? 0 : -ENOSPC;

	need->size = space_promise_cost((uint64_t)extents_unpromised(
		io->extents, need->range, need->kind == NEED_PROMISE_AS_HOLE));
	return !space_is_low(io->space) && space_room(io->space, &need->placement) >= need->size
		       ? 0
		       : -ENOSPC;
}

static bool wants_measurement(const struct io *io, const struct need *need)
{
	bool takes_room = is_promise(need) || (need->kind == NEED_WRITE &&
					       !fits_open_buffer(io, &need->placement, need->size));

	return takes_room && space_measured_ms_ago(io->space) > RECENT_MS;
}

/* The database's disk may have gained room since the last save failed. Only a save shows that. */
static void retry_save(struct io *io)
{
	journal_await_save(io->journal);
	txn_commit(io->txns);
	txn_save(io->txns);
	journal_await_save(io->journal);
}

/*
 * A request has the members measured once at most, and if it finds no room, has the pool give back
 * what it can once. Any other wait ends when a commit or a placer has got further.
 */
static int admit(struct io *io, struct need *need)
{
	struct pool_activity *activity = txn_activity(io->txns);
	bool measured = false, reclaimed = false, saved = false;

	activity->used_at = activity->changed_at = clock_ms();
	for (;;) {
		int rc = plan(io, need);

		if (rc == 0 && !measured && wants_measurement(io, need)) {
			space_measure(io->space);
			measured = true;
			continue;
		}
		if (rc == 0)
			rc = txn_try_begin(io->txns, need->kind == NEED_WRITE ? BY_WRITER : BY_USER,
					   need->placement.policy.m);
		if (rc == 0)
			rc = find_room(io, need);
		if (rc == -ENOSPC && !saved && journal_database_full(io->journal)) {
			retry_save(io);
			saved = true;
		} else if (rc == -ENOSPC && !reclaimed && io->reclaim) {
			io->reclaim(io->context, &need->placement, need->size);
			reclaimed = true;
		} else if (rc != WAITED) {
			return rc;
		}
	}
}

int io_begin_change(struct io *io, enum change change, int64_t inode)
{
	return admit(io, &(struct need){ .kind = change == CHANGE_GROW ? NEED_ROWS : NEED_NOTHING,
					 .range.inode = inode });
}

int io_check_room(struct io *io)
{
	struct need need = { .kind = NEED_ROWS, .range.inode = ROOT_INODE };
	int rc = plan(io, &need);

	return rc < 0 || space_admits_rows(io->space, &need.placement) ? rc : -ENOSPC;
}

int io_begin_clone(struct io *io, struct range range)
{
	return admit(io, &(struct need){ .kind = NEED_CLONE, .range = range });
}

int io_begin_punch(struct io *io, struct range range)
{
	bool grows = extents_punch_adds_row(io->extents, range);

	return io_begin_change(io, grows ? CHANGE_GROW : CHANGE_SHRINK, range.inode);
}

int io_begin_promise(struct io *io, struct range range, bool as_hole)
{
	return admit(io, &(struct need){ .kind = as_hole ? NEED_PROMISE_AS_HOLE : NEED_PROMISE,
					 .range = range });
}

int io_begin_write(struct io *io, struct write *write)
{
	struct need need = { .kind = NEED_WRITE, .range = write->range };
	int rc = admit(io, &need);

	write->placement = need.placement;
	io->intents.unnoted += rc == 0;
	return rc;
}

int io_begin_move(struct io *io, const struct placement *placement, size_t size)
{
	int rc;

	do {
		rc = txn_try_begin(io->txns, BY_POOL, 0);
		if (rc == 0)
			rc = await_buffer(io, placement, size);
	} while (rc == WAITED);
	return rc;
}
