/*
 * The segments that runs are being appended to, and syncing them.
 *
 * A segment is closed when it is full, when a member fails it, or when a job wants it. It is never
 * reopened, and is forgotten here once all its runs have been synced.
 */
#include "fusefs/common/id.h"
#include "fusefs/io/internal.h"

#define MAX_OPEN_SEGMENTS 32 /* one or two for each policy in use */

/* The last run may pass the limit by its headers and padding. */
#define LIMIT_SLACK (4 * RUN_ALIGNMENT)

static struct open_segment *find(const struct io *io, int64_t segment)
{
	struct open_segment *open = io->open_segments;

	while (open && open->row.id != segment)
		open = open->next;
	return open;
}

static bool is_busy(const struct open_segment *open)
{
	return open->settled < open->end;
}

bool io_segment_is_open(const struct io *io, int64_t segment)
{
	return find(io, segment) != NULL;
}

bool io_segment_is_growing(const struct io *io, int64_t segment)
{
	const struct open_segment *open = find(io, segment);

	return open && !open->closed;
}

bool io_segment_is_busy(const struct io *io, int64_t segment)
{
	const struct open_segment *open = find(io, segment);

	return open && is_busy(open);
}

void io_close_segment(struct io *io, int64_t segment)
{
	struct open_segment *open = find(io, segment);

	if (open)
		open->closed = true;
}

bool io_close_segments(struct io *io, segment_chooser *chosen, void *context)
{
	bool any = false;

	for (struct open_segment *open = io->open_segments; open; open = open->next)
		if (chosen(context, &open->row))
			any = open->closed = true;
	return any;
}

static bool lies_on(void *number, const struct segment_row *segment)
{
	return segment_members(segment) & bit((unsigned)*(const int64_t *)number);
}

bool io_close_segments_on(struct io *io, const struct member *member)
{
	return io_close_segments(io, lies_on, &(int64_t){ member_number(member) });
}

static unsigned count_faults(const struct io *io, const struct segment_row *segment)
{
	unsigned faults = 0;

	for (unsigned i = 0; i < segment->width; i++) {
		const struct member *member = segment_member(io->segments, segment, i);

		faults += member ? member_fault_count(member) : 1;
	}
	return faults;
}

static bool can_extend(const struct io *io, const struct open_segment *open, uint64_t size)
{
	uint64_t on_its_way = (uint64_t)(open->end - open->row.size);

	return (uint64_t)open->end + size <= space_fragment_limit(io->space) + LIMIT_SLACK &&
	       space_can_extend(io->space, &open->row, open->gaps, on_its_way + size) &&
	       count_faults(io, &open->row) == open->faults;
}

static bool is_like(const struct open_segment *open, const struct placement *fit)
{
	return policy_equal(&open->row.policy, &fit->policy) &&
	       bit_count(open->gaps) == fit->gaps && open->wanted.cold == fit->cold;
}

int open_segment_for(struct io *io, const struct placement *wanted, const struct placement *fit,
		     uint64_t size, struct open_segment **chosen)
{
	unsigned others = 0;

	for (struct open_segment *open = io->open_segments; open; open = open->next) {
		if (open->closed)
			continue;
		if (!is_like(open, fit)) {
			open->closed = ++others >= MAX_OPEN_SEGMENTS;
		} else if (can_extend(io, open, size)) {
			*chosen = open;
			return 0;
		} else {
			open->closed = true;
		}
	}

	struct segment_row row = { .id = random_id(), .policy = fit->policy };
	int rc = space_choose_members(io->space, size, fit->gaps, &row);
	if (rc < 0)
		return rc;

	*chosen = malloc(sizeof(**chosen));
	if (!*chosen)
		return -ENOMEM;
	**chosen = (struct open_segment){ .next = io->open_segments,
					  .row = row,
					  .wanted = *wanted,
					  .gaps = bits_below((unsigned)row.width) &
						  ~bits_below((unsigned)row.width - fit->gaps),
					  .faults = count_faults(io, &row) };
	io->open_segments = *chosen;
	return 0;
}

/* A segment whose runs have all died needs no sync, and must take no more. */
void open_segments_forget_dropped(struct io *io)
{
	for (struct open_segment *open = io->open_segments; open; open = open->next) {
		struct segment_row row = { .id = open->row.id };

		if (open->row.size == 0 || meta_get(io->meta, TABLE_SEGMENT, &row) != -ENOENT)
			continue;
		open->closed = true;
		open->synced = open->row.size;
	}
}

static bool needs_sync(const struct open_segment *open)
{
	return open->syncing > open->synced && !open->suspect;
}

static struct batch *submit_syncs(struct io *io)
{
	unsigned count = 0;

	for (struct open_segment *open = io->open_segments; open; open = open->next) {
		open->syncing = open->row.size;
		count += needs_sync(open) ? (unsigned)open->row.width : 0;
	}

	struct batch *batch = batch_new(count);
	count = 0;
	for (const struct open_segment *open = io->open_segments; batch && open;
	     open = open->next) {
		for (unsigned i = 0; needs_sync(open) && i < open->row.width; i++, count++) {
			struct member *member = segment_member(io->segments, &open->row, i);

			batch->requests[count].type = REQUEST_SYNC;
			batch->requests[count].name = segment_name(open->row.id, i);
			if (member && !(open->gaps & bit(i)))
				batch_submit(batch, count, member);
		}
	}
	return batch;
}

int open_segments_sync(struct io *io)
{
	struct batch *batch = submit_syncs(io);
	unsigned first = 0;
	int rc = 0;

	if (!batch)
		return -ENOMEM;
	UNLOCKED(io->env, batch_finish(batch));

	for (struct open_segment **link = &io->open_segments, *open; (open = *link);) {
		if (needs_sync(open)) {
			bool sound = count_faults(io, &open->row) == open->faults;

			for (unsigned i = 0; i < open->row.width; i++)
				sound &= batch_result(batch, first++) == 0 || (open->gaps & bit(i));
			open->synced = sound ? open->syncing : open->synced;
			open->suspect = !sound;
			open->closed |= !sound;
		}
		rc = open->suspect ? -EAGAIN : rc;
		if (open->closed && !is_busy(open) && !open->suspect &&
		    open->synced == open->row.size) {
			*link = open->next;
			free(open);
		} else {
			link = &open->next;
		}
	}
	batch_free(batch);
	return rc;
}

void io_fill_gaps(struct io *io)
{
	int64_t segment;

	if (io->with_gaps.count == 0 || !journal_may_collect(io->journal))
		return;
	for (size_t cursor = 0; map_next(&io->with_gaps, &cursor, &segment);)
		segment_ask_healing(io->segments, segment);
	map_clear(&io->with_gaps);
}
