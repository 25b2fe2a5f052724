/*
 * The one loop that moves bytes. For each stretch that a selector chooses, it asks whether the
 * members allow the move, reads the bytes, waits for room, and appends them to the write buffer.
 *
 * A run never changes, so the bytes that were read stay right however long that takes. Whichever
 * extents refer to them at the moment of the append are pointed at the copy. A write that gets
 * there first simply leaves fewer, shared bytes move once, and nothing is looked up twice.
 */
#include "fusefs/mover/internal.h"

#define MAX_PART (256 << 10)

struct engine {
	struct selector *selector;
	struct mover *mover;
	int64_t last_run; /* later ones may be its own output */
	uint64_t held;    /* by fragments that it has emptied, until the next commit */
	bool uncommitted;

	int64_t gathered; /* the run that has been read whole, or 0 */
	struct layout layout;
	struct gather gather;
	uint8_t bytes[MAX_PART];
};

struct mover *mover_new(const struct rooms *rooms)
{
	struct mover *mover = malloc(sizeof(*mover));
	if (!mover)
		return NULL;

	*mover = (struct mover){ .env = rooms->env,
				 .members = rooms->members,
				 .journal = rooms->journal,
				 .meta = rooms->meta,
				 .segments = rooms->segments,
				 .space = rooms->space,
				 .txns = rooms->txns,
				 .extents = rooms->extents,
				 .io = rooms->io };
	io_on_full(mover->io, mover_reclaim, mover);
	return mover;
}

void mover_free(struct mover *mover)
{
	if (mover)
		io_on_full(mover->io, NULL, NULL);
	free(mover);
}

/* A compaction does not rest while a writer waits for its turn, or for the room that it frees. */
int selector_step(struct selector *selector, uint64_t moved)
{
	struct errand *errand = selector->errand;
	uint64_t passed = selector->passed;

	selector->passed = 0;
	if (errand->step && !(selector->compacts && selector->mover->waiting_writers > 0))
		return errand->step(errand->context, moved, passed);
	env_yield(selector->mover->env);
	return 0;
}

static void leave(struct selector *selector, enum leftover why, int64_t length)
{
	selector->errand->left[why] += (uint64_t)length;
	selector->passed += (uint64_t)length;
}

/* A stripe that is narrower than its policy and than its source must at least gain parity. */
bool selector_admits(struct selector *selector, const struct move *move)
{
	struct mover *mover = selector->mover;
	int64_t has = segment_parity(mover->segments, &move->from);
	int64_t gets = space_parity(mover->space, &move->to);
	int64_t k = space_fit(mover->space, &move->to).policy.k;
	bool weaker = gets < has && gets < move->to.policy.m;
	bool narrower = k < move->to.policy.k && k < move->from.policy.k && gets <= has;

	if (!weaker && (!narrower || selector->may_narrow))
		return true;
	leave(selector, LEFT_FOR_MEMBERS, move->stretch.length);
	return false;
}

static void forget_run(struct engine *engine)
{
	if (engine->gathered)
		gather_free(&engine->gather);
	engine->gathered = 0;
}

/* Waits. A run that cannot be decoded whole still gives the stripes that can. */
static int gather_run(struct engine *engine, int64_t id)
{
	struct run_row run = { .id = id };

	if (engine->gathered == id)
		return 0;
	forget_run(engine);

	int rc = meta_get(engine->mover->meta, TABLE_RUN, &run);
	if (rc < 0)
		return rc == -ENOENT ? -ESTALE : rc;
	engine->gathered = id;
	rc = io_read_run(engine->mover->io, &run, &engine->layout, &engine->gather, HUNG_MS);
	return rc == -EIO ? 0 : rc;
}

/* Cuts a part down to its first symbols that are alike in being readable or not, and says which. */
static bool cut_at_damage(const struct gather *gather, struct stretch *part)
{
	int64_t unit = gather->layout->run.symbol_size, end = part->skip + part->length;
	int64_t at = part->skip;
	bool readable = gather_has(gather, (uint32_t)at);

	while (at < end && gather_has(gather, (uint32_t)at) == readable)
		at += unit - at % unit;
	part->length = (at < end ? at : end) - part->skip;
	return readable;
}

/*
 * Waits. Reads a part, or as much of its start as it can, into engine->bytes. Returns 0; -EIO if
 * the part, which may have been shortened, is beyond repair; -ESTALE if it has gone; or -errno.
 */
static int read_part(struct engine *engine, struct stretch *part)
{
	if (!engine->selector->whole_runs)
		return io_read_stretch(engine->mover->io, *part, engine->bytes);

	int rc = gather_run(engine, part->run);
	if (rc < 0)
		return rc;
	if (part->skip + part->length > engine->layout.run.length)
		return -EBADMSG;
	if (!cut_at_damage(&engine->gather, part))
		return -EIO;
	gather_copy(&engine->gather, (uint32_t)part->skip, (size_t)part->length, engine->bytes);
	return 0;
}

static int commit(struct engine *engine)
{
	engine->held = 0;
	engine->uncommitted = false;
	return txn_commit_and_reap(engine->mover->txns);
}

/* Waits. The room that earlier moves have freed comes back only with a commit. */
static int await_room(struct engine *engine, const struct placement *to, size_t size)
{
	int rc = io_begin_move(engine->mover->io, to, size);

	if (rc != -ENOSPC)
		return rc;
	rc = commit(engine);
	space_measure(engine->mover->space);
	return rc < 0 ? rc : io_begin_move(engine->mover->io, to, size);
}

/* While the engine waited, a file with a stronger policy may have become a clone of these bytes. */
static bool asks_for_more_now(struct mover *mover, const struct move *move)
{
	struct stretch stretch = { move->stretch.run, move->stretch.skip, 0 };
	int64_t end = move->stretch.skip + move->stretch.length;
	struct policy asked;

	if (move->to.policy.m >= move->from.policy.m)
		return false;
	while (meta_next_stretch(mover->meta, &stretch, &asked, NULL) == 0 && stretch.skip < end)
		if (asked.m > move->to.policy.m)
			return true;
	return false;
}

/* Waits. Moves the start of `rest`, or leaves it, and takes that off `rest`. */
static int move_part(struct engine *engine, const struct move *whole, struct move *rest)
{
	struct selector *selector = engine->selector;
	struct stretch part = rest->stretch;

	part.length = (int64_t)min_u64((uint64_t)part.length, MAX_PART);

	int rc = read_part(engine, &part);
	bool unreadable = rc == -EIO;
	if (rc == 0)
		rc = await_room(engine, &rest->to, (size_t)part.length);
	if (rc == -ESTALE || (rc == 0 && (!selector_admits(selector, rest) ||
					  asks_for_more_now(engine->mover, whole)))) {
		rest->stretch.length = 0;
		return 0;
	}
	if (rc < 0 && !unreadable)
		return rc;

	engine->uncommitted |= !unreadable;
	int64_t done = unreadable ? part.length
				  : io_move(engine->mover->io, &rest->to, part, engine->bytes);
	if (done < 0)
		return (int)done;
	rest->stretch.skip += done;
	rest->stretch.length -= done;
	if (unreadable) {
		leave(selector, LEFT_UNREADABLE, done);
		return meta_error(engine->mover->meta);
	}
	selector->errand->moved += (uint64_t)done;
	return selector_step(selector, (uint64_t)done);
}

static int move_batch(struct engine *engine)
{
	struct selector *selector = engine->selector;
	struct move move;
	int rc;

	while ((rc = selector->next_move(selector, &move)) == 0) {
		if (move.stretch.run > engine->last_run || !selector_admits(selector, &move))
			continue;
		io_close_segment(engine->mover->io, move.from.id);
		for (struct move rest = move; rc == 0 && rest.stretch.length > 0;)
			rc = move_part(engine, &move, &rest);
		if (rc < 0)
			return rc;
	}
	return rc == -ENOENT ? 0 : rc;
}

/* Emptied fragments are deleted before they add up to more than the room that is held back. */
static int run_batch(struct engine *engine, uint64_t frees)
{
	struct mover *mover = engine->mover;
	bool takes_turn = engine->selector->compacts;

	while (takes_turn && mover->compacting)
		env_wait(mover->env);
	mover->compacting |= takes_turn;

	int rc = move_batch(engine);
	forget_run(engine);
	engine->held += engine->uncommitted ? frees : 0;
	if (rc == 0 && engine->held >= space_fragment_limit(mover->space) / 2)
		rc = commit(engine);

	if (takes_turn) {
		mover->compacting = false;
		env_wake(mover->env);
	}
	return rc < 0 ? rc : selector_step(engine->selector, 0);
}

int mover_run(struct selector *selector)
{
	int64_t last_run = meta_count(selector->mover->meta, COUNTER_RUN, 0);
	struct engine *engine = NULL;
	uint64_t frees;
	int rc;

	while ((rc = selector->next_batch(selector, &frees)) == 0) {
		if (!engine && !(engine = calloc(1, sizeof(*engine))))
			return -ENOMEM;
		engine->selector = selector;
		engine->mover = selector->mover;
		engine->last_run = last_run;
		rc = run_batch(engine, frees);
		if (rc < 0)
			break;
	}

	int committed = engine && engine->uncommitted ? commit(engine) : 0;
	free(engine);
	return rc == -ENOENT ? committed : rc;
}
