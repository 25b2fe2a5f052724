/*
 * Which buffer takes which bytes, and when it is queued for the placers. Together these decide what
 * lies side by side on the disks, and so how many seeks it will take to read a file.
 *
 * The buffers of one placement are a lane. Files share a lane, except that a stream, a file that is
 * written in order while others are written too, gets one of its own. A full buffer is queued at
 * once if its lane is shared and in order. Otherwise it is held, until the lane has a burst of them
 * to write together; a burst that is out of order is sorted first.
 *
 * Nothing is held while the pool is nearly full, or while a program is waiting for syncs.
 */
#include "fusefs/io/internal.h"

/* In units of a full run at this k: 4 MiB, or less on small members. */
#define UNIT_K 4
#define STREAM_BURST 8
#define SHARED_BURST 24
#define MAX_HELD 32
#define MAX_BUFFERED 44
#define FEW 4

#define MAX_STREAM_LANES 16
#define MAX_SINGLY 3 /* buffers of a lane that are queued outside bursts */
#define HURRY_FOR_MS 1000

/* Sorting takes time by the extent, however short. So many take a few milliseconds. */
#define FEW_DESCENTS 512

static bool is_open(const struct buffer *buffer)
{
	return buffer->state == BUFFER_OPEN;
}

/* Capacities, as that is the memory that buffers take. */
struct load {
	uint64_t held, queued;
	uint64_t waiting;  /* the bytes in those that are queued */
	unsigned singly;   /* buffers that were queued on their own */
	unsigned descents; /* in those that are held */
	unsigned unsorted; /* and in those that are queued, and still to be sorted */
};

/* Of one lane, or with NULL of all. */
static struct load load_of(const struct io *io, const struct placement *lane)
{
	struct load load = { 0 };

	FOR_BUFFERS (io, buffer) {
		if (lane && !placement_equal(&buffer->placement, lane))
			continue;
		*(is_open(buffer) ? &load.held : &load.queued) += buffer->capacity;
		load.waiting += is_open(buffer) ? 0 : buffer->length;
		load.unsorted += buffer->sort_with ? buffer->descents : 0;
		load.singly += !is_open(buffer) && !buffer->in_burst;
		load.descents += is_open(buffer) ? buffer->descents : 0;
	}
	return load;
}

static bool may_hold(const struct io *io)
{
	return io->lanes.ample_room && !io->lanes.draining && clock_ms() > io->lanes.hurry_until;
}

struct buffer *lane_open_buffer(const struct io *io, const struct placement *lane)
{
	FOR_BUFFERS (io, buffer)
		if (is_open(buffer) && buffer->length < buffer->capacity &&
		    placement_equal(&buffer->placement, lane))
			return buffer;
	return NULL;
}

/* The lane's buffers go to the end of the line together, so that they are placed together. */
static void queue_lane(struct io *io, struct placement lane)
{
	struct buffer *burst = NULL, **end = &burst, **link = &io->buffers;
	bool disordered = load_of(io, &lane).descents > 1;

	while (*link) {
		if (!is_open(*link) || !placement_equal(&(*link)->placement, &lane)) {
			link = &(*link)->next;
			continue;
		}
		*end = *link;
		*link = (*link)->next;
		end = &(*end)->next;
	}
	*end = NULL;
	*link = burst;
	for (struct buffer *buffer = burst; buffer; buffer = buffer->next) {
		buffer->state = BUFFER_QUEUED;
		buffer->in_burst = burst->next != NULL;
		buffer->sort_with = disordered && io->lanes.ample_room ? burst->run : 0;
	}
	pthread_cond_signal(&io->placers.work);
}

static void queue_largest(struct io *io)
{
	struct placement largest = { 0 };
	uint64_t most = 0;

	FOR_BUFFERS (io, buffer) {
		uint64_t held = is_open(buffer) ? load_of(io, &buffer->placement).held : 0;

		largest = held > most ? buffer->placement : largest;
		most = max_u64(most, held);
	}
	queue_lane(io, largest);
}

void lanes_queue_all(struct io *io)
{
	while (load_of(io, NULL).held > 0)
		queue_largest(io);
	pthread_cond_signal(&io->placers.work);
}

void lanes_make_room(struct io *io, uint64_t capacity, uint64_t room)
{
	struct lanes *lanes = &io->lanes;

	lanes->unit = run_capacity(UNIT_K, space_fragment_limit(io->space) / 2);

	bool ample_room = room > 2 * lanes->unit * MAX_HELD;
	if (lanes->ample_room && !ample_room)
		lanes_queue_all(io);
	lanes->ample_room = ample_room;

	uint64_t limit = max_u64(MAX_HELD * lanes->unit, FEW * capacity);
	while (load_of(io, NULL).held > limit - capacity)
		queue_largest(io);
}

bool lane_must_wait(const struct io *io, const struct placement *lane)
{
	struct load own = load_of(io, lane), all = load_of(io, NULL);

	if (io->lanes.draining &&
	    (lane->stream || own.waiting >= io->lanes.unit || own.unsorted > FEW_DESCENTS))
		return true;
	return own.singly >= MAX_SINGLY ||
	       (all.queued > 0 && all.held + all.queued >= MAX_BUFFERED * io->lanes.unit);
}

void lane_note_append(struct io *io, struct buffer *buffer, int64_t inode, int64_t offset)
{
	struct lanes *lanes = &io->lanes;

	if (!buffer->placement.stream) {
		buffer->descents += inode < lanes->last_inode ||
				    (inode == lanes->last_inode && offset <= lanes->last_offset);
		lanes->last_inode = inode;
		lanes->last_offset = offset;
	}
	if (buffer->length < buffer->capacity)
		return;

	struct load load = load_of(io, &buffer->placement);
	uint64_t burst = buffer->placement.stream ? STREAM_BURST : load.descents ? SHARED_BURST : 0;
	if (load.held >= burst * lanes->unit || !may_hold(io))
		queue_lane(io, buffer->placement);
}

int64_t lanes_stream_of(const struct io *io, int64_t inode)
{
	const struct writing *writing = &io->lanes.writings[(uint64_t)inode % MAX_WRITINGS];
	unsigned others = 0;

	if (writing->inode != inode || !writing->interleaved || !io->lanes.ample_room ||
	    writing->streak < io->lanes.unit)
		return 0;
	FOR_BUFFERS (io, buffer) {
		if (buffer->placement.stream == inode)
			return inode;
		others += buffer->placement.stream && is_open(buffer) &&
			  buffer->length < buffer->capacity;
	}
	return others < MAX_STREAM_LANES ? inode : 0;
}

/* A jump only halves the streak, as a stream may go back now and then to update a header. */
void lanes_note_write(struct io *io, struct range range)
{
	int64_t inode = range.inode;
	struct lanes *lanes = &io->lanes;
	struct writing *writing = &lanes->writings[(uint64_t)inode % MAX_WRITINGS];

	if (writing->inode != inode)
		*writing = (struct writing){ .inode = inode };
	else
		writing->interleaved |= lanes->last_writer != inode;
	writing->streak =
		min_u64(writing->streak, 4 * lanes->unit) / (range.offset == writing->end ? 1 : 2);
	writing->streak += (uint64_t)range.length;
	writing->end = range_end(range);
	lanes->last_writer = inode;
}

void lanes_hurry(struct io *io)
{
	io->lanes.hurry_until = clock_ms() + HURRY_FOR_MS;
}

static bool drained(const struct io *io)
{
	struct load all = load_of(io, NULL);

	return all.queued <= FEW * io->lanes.unit && all.unsorted <= FEW_DESCENTS;
}

void lanes_drain(struct io *io)
{
	struct load all = load_of(io, NULL);

	if (all.held + all.queued <= 2 * io->lanes.unit * FEW &&
	    all.descents + all.unsorted <= 2 * FEW_DESCENTS)
		return;
	io->lanes.draining = true;
	lanes_queue_all(io);
	while (!drained(io) && !io->placers.error)
		env_wait(io->env);
	io->lanes.draining = false;
}
