/*
 * The threads that code sealed runs and append them to segments.
 *
 * Several runs are coded at once, while earlier ones are being written. Those of one segment reach
 * its members, and its row, in order of position; none is recorded behind one that failed.
 *
 * A run stays in memory until every member of its segment has taken it. If one does not, the
 * segment is closed and the run goes to a new one, on other members or in a narrower stripe. Only
 * the run's own row says where it is, so no extent changes. A segment is never reopened.
 */
#include "fusefs/common/id.h"
#include "fusefs/store/internal.h"

#define MAX_OPEN_SEGMENTS 32 /* one for each policy in use */
#define MAX_TAKEN (24 << 20) /* bytes of runs, whose images take more memory than they do */

struct open_segment *placer_find(const struct store *store, int64_t segment)
{
	struct open_segment *open = store->open_segments;

	while (open && open->row.id != segment)
		open = open->next;
	return open;
}

bool segment_is_open(const struct store *store, int64_t segment)
{
	return placer_find(store, segment) != NULL;
}

bool segment_is_growing(const struct store *store, int64_t segment)
{
	const struct open_segment *open = placer_find(store, segment);

	return open && !open->closed;
}

void segment_close(struct store *store, int64_t segment)
{
	struct open_segment *open = placer_find(store, segment);

	if (open)
		open->closed = true;
}

bool segments_close_on(struct store *store, const struct member *member)
{
	bool any = false;

	for (struct open_segment *open = store->open_segments; open; open = open->next)
		if (segment_members(&open->row) & bit(member_number(member)))
			any = open->closed = true;
	return any;
}

unsigned placer_faults(const struct store *store, const struct segment_row *segment)
{
	unsigned faults = 0;

	for (unsigned i = 0; i < segment->width; i++) {
		const struct member *member = segment_member(store->segments, segment, i);

		faults += member ? member_fault_count(member) : 1;
	}
	return faults;
}

static bool can_extend(const struct store *store, const struct open_segment *open, uint64_t size)
{
	uint64_t groups[MAX_MEMBERS], fit = 0;
	unsigned count = members_for_data(store->members, (unsigned)open->row.policy.m, groups);

	for (unsigned i = 0; i < open->row.width; i++)
		if ((open->gaps & bit(i)) &&
		    member_missing(segment_member(store->segments, &open->row, i)))
			fit |= bit(open->row.members[i]);
	for (unsigned i = 0; i < count; i++)
		FOR_MEMBERS_IN (store->members, groups[i] & segment_members(&open->row), member)
			if (space_spare(store, member, FOR_USERS) >=
			    (uint64_t)(open->end - open->row.size) + size) {
				fit |= bit((unsigned)member_number(member));
				break; /* a second fragment on this device ends the segment */
			}
	return (uint64_t)open->end + size <= space_fragment_limit(store) + 4 * RUN_ALIGNMENT &&
	       (segment_members(&open->row) & ~fit) == 0 &&
	       placer_faults(store, &open->row) == open->faults;
}

static int compare_numbers(const void *a, const void *b)
{
	return *(const uint8_t *)a - *(const uint8_t *)b;
}

/* Parity is not read, so the members take turns at holding it. */
static void rotate_parity(struct store *store, uint8_t members[], size_t count, int64_t m)
{
	uint8_t sorted[MAX_MEMBERS];

	memcpy(sorted, members, count);
	qsort(sorted, count, 1, compare_numbers);
	for (size_t i = 0; i < count; i++)
		members[i] = sorted[(i + store->rotation) % count];
	store->rotation += (uint64_t)m;
}

static int choose_segment(struct store *store, const struct placement *wanted,
			  const struct placement *fit, uint64_t size, struct open_segment **chosen)
{
	unsigned others = 0;

	for (struct open_segment *open = store->open_segments; open; open = open->next) {
		if (open->closed)
			continue;
		if (!policy_equal(&open->row.policy, &fit->policy) ||
		    bit_count(open->gaps) != fit->gaps) {
			open->closed = ++others >= MAX_OPEN_SEGMENTS;
		} else if (can_extend(store, open, size)) {
			*chosen = open;
			return 0;
		} else {
			open->closed = true;
		}
	}

	struct segment_row row = { .id = random_id(), .policy = fit->policy };
	int rc = space_place(store, size, fit->gaps, &row);
	if (rc < 0)
		return rc;
	rotate_parity(store, row.members, (size_t)row.width - fit->gaps, row.policy.m);

	*chosen = malloc(sizeof(**chosen));
	if (!*chosen)
		return -ENOMEM;
	**chosen = (struct open_segment){ .next = store->open_segments,
					  .row = row,
					  .wanted = *wanted,
					  .gaps = bits_below((unsigned)row.width) &
						  ~bits_below((unsigned)row.width - fit->gaps),
					  .faults = placer_faults(store, &row) };
	store->open_segments = *chosen;
	return 0;
}

static void record_run(struct store *store, struct open_segment *open, const struct run *run)
{
	struct run_row row = { .id = (int64_t)run->sequence }, old = row;
	struct segment_row segment = open->row;

	if (meta_get(store->meta, TABLE_RUN, &old) == 0)
		segments_touch(store, &store->touched_segments, old.segment);
	meta_get(store->meta, TABLE_SEGMENT, &segment);

	row.segment = segment.id;
	row.position = (int64_t)run->position;
	row.length = run->length;
	row.oti_size = run->oti_size;
	memcpy(row.oti, run->oti, run->oti_size);
	meta_run_live(store->meta, row.id, &row.live);
	meta_put(store->meta, TABLE_RUN, &row);

	segment.size = open->row.size = row.position + (int64_t)run_size(run);
	segment.live += row.live;
	segment_put(store->segments, &segment);
	segments_touch(store, &store->touched_runs, row.id);
	segments_touch(store, &store->touched_segments, segment.id);
}

/* Status must know at once of whatever protection the run lacks. */
static void note_shortfall(struct store *store, const struct open_segment *open,
			   const struct buffer *buffer)
{
	if (buffer->policy_changes != store->policy_changes ||
	    segment_parity(store->segments, &open->row) < buffer->placement.policy.m)
		store->audit_due++;
	if (!open->gaps)
		return;

	segment_note_lacking(store->segments, open->row.id, open->gaps, open->gaps);
	segments_touch(store, &store->with_gaps, open->row.id);
}

/*
 * Waits for its turn. A run that follows a failed one is not written; nor, until they are known to
 * exist, is anything appended to the files.
 */
static int write_run(struct store *store, struct open_segment *open, const struct layout *layout,
		     const uint8_t *bytes)
{
	int64_t position = (int64_t)layout->run.position;
	struct batch *batch;

	int rc = UNLOCKED(store->env, layout_encode(layout, bytes, &batch));
	while (open->submitted < position || (position > 0 && open->settled == 0))
		env_wait(store->env);
	if (rc == 0 && open->row.size < open->settled)
		rc = -ECANCELED;
	if (rc == 0)
		layout_submit(layout, batch, open->gaps);
	open->submitted += (int64_t)run_size(&layout->run);
	env_wake(store->env);

	store_unlock(store);
	if (rc == 0)
		rc = batch_finish(batch);
	batch_free(batch);
	if (rc < 0 && position == 0)
		layout_call(layout, REQUEST_UNLINK);
	store_lock(store);

	while (open->settled < position)
		env_wait(store->env);
	open->settled += (int64_t)run_size(&layout->run);
	env_wake(store->env);
	return rc == 0 && open->row.size < position ? -ECANCELED : rc;
}

/*
 * A job that forces a commit on too few members has to place what was accepted before they went,
 * or none could be replaced. That is copied to each that is left, and status shows the shortfall.
 */
static bool too_weak(const struct store *store, const struct buffer *buffer,
		     const struct placement *fit)
{
	return space_parity(store, fit) < buffer->placement.policy.m &&
	       !store->env->options.degraded && !members_refusal(store->members);
}

/* Returns 0, WAITED if a member failed the write and another try may do better, or -errno. */
static int try_placing(struct store *store, const struct buffer *buffer,
		       const struct placement *fit)
{
	struct run_row row = { .id = buffer->run, .length = buffer->length };
	struct segment_row sketch = { .policy = fit->policy,
				      .width = fit->policy.k + fit->policy.m };
	struct open_segment *open;
	struct layout layout;

	int rc = commit_refusal(store);
	if (rc == 0 && too_weak(store, buffer, fit))
		rc = -EROFS;
	if (rc == 0)
		rc = segment_run_layout_in(store->segments, &sketch, &row, &layout);
	if (rc == 0)
		rc = choose_segment(store, &buffer->placement, fit, run_size(&layout.run), &open);
	if (rc != 0)
		return rc;
	row.position = open->end;
	rc = segment_run_layout_in(store->segments, &open->row, &row, &layout);
	if (rc < 0)
		return rc;

	open->end += (int64_t)run_size(&layout.run);
	rc = write_run(store, open, &layout, buffer->bytes);
	if (rc == 0) {
		record_run(store, open, &layout.run);
		note_shortfall(store, open, buffer);
	}
	open->closed |= rc < 0;
	for (unsigned i = 0; rc == -ETIMEDOUT && row.position == 0 && i < open->row.width; i++)
		segment_discard(store, layout.members[i], open->row.id, i);
	return rc == 0 || rc == -ENOMEM ? rc : WAITED;
}

/*
 * The run has been accepted, and holds up every commit until it has a place. So if something else
 * has filled members meanwhile, the ballast goes, and then the stripe narrows to those with room.
 */
static int place(struct store *store, const struct buffer *buffer)
{
	int64_t live, width = MAX_MEMBERS;
	bool ballast_dropped = false;

	int rc = meta_run_live(store->meta, buffer->run, &live);
	if (rc < 0)
		return rc == -ENOENT ? 0 : rc;

	for (int tries = 0; tries < 2 * MAX_MEMBERS; tries++) {
		while (commit_await_members(store) == WAITED)
			continue;

		struct placement fit = space_fit_run(store, &buffer->placement, buffer->length);
		struct policy shape = fit.policy = space_narrow(&fit.policy, width);

		rc = try_placing(store, buffer, &fit);
		if (rc == -ENOSPC && !ballast_dropped) {
			space_drop_ballast(store);
			ballast_dropped = true;
		} else if (rc == -ENOSPC && shape.k > 1) {
			width = shape.k + shape.m - 1;
		} else if (rc != WAITED) {
			return rc;
		}
	}
	return -ENOSPC;
}

bool placers_have_work(const struct store *store)
{
	for (const struct buffer *buffer = store->buffers; buffer; buffer = buffer->next)
		if (buffer->sealed)
			return !store->write_error;
	return false;
}

/* In a pool that is filling up, each run's place depends on what the last one left. */
static struct buffer *next_to_place(const struct store *store)
{
	struct buffer *next = NULL;
	uint64_t taken = 0;

	for (struct buffer *buffer = store->buffers; buffer; buffer = buffer->next) {
		taken += buffer->taken ? buffer->capacity : 0;
		if (!next && buffer->sealed && !buffer->taken)
			next = buffer;
	}
	if (taken > (store->lanes.roomy ? MAX_TAKEN : 0))
		return NULL;
	return store->write_error || store->sorting ? NULL : next;
}

static void release(struct store *store, struct buffer *buffer)
{
	struct buffer **link = &store->buffers;

	while (*link != buffer)
		link = &(*link)->next;
	*link = buffer->next;
	carry_drop(store, buffer);
	free(buffer);
}

static void take(struct store *store, struct buffer *buffer)
{
	buffer->taken = true;
	if (next_to_place(store))
		pthread_cond_signal(&store->sealed);

	int rc = place(store, buffer);
	buffer->taken = false;
	if (rc < 0)
		store->write_error = rc;
	else
		release(store, buffer);
	env_wake(store->env);
}

static void *run_placer(void *argument)
{
	struct store *store = argument;

	store_lock(store);
	while (!store->stopping) {
		struct buffer *buffer = next_to_place(store);

		if (!buffer) {
			pthread_cond_wait(&store->sealed, &store->env->lock);
		} else if (buffer->sort_with) {
			store->sorting = true;
			sort_step(store, buffer);
			store->sorting = false;
			env_wake(store->env);
		} else {
			take(store, buffer);
		}
	}
	store_unlock(store);
	return NULL;
}

int placers_start(struct store *store)
{
	for (; store->placer_count < PLACERS; store->placer_count++) {
		int error = pthread_create(&store->placers[store->placer_count], NULL, run_placer,
					   store);
		if (error)
			return error;
	}
	return 0;
}

void placers_stop(struct store *store)
{
	store->stopping = true;
	pthread_cond_broadcast(&store->sealed);
	for (; store->placer_count > 0; store->placer_count--)
		UNLOCKED(store->env, pthread_join(store->placers[store->placer_count - 1], NULL));
}
