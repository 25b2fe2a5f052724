/*
 * Which buffer takes which bytes, and when it is sealed. Together these decide what lies side by
 * side on the disks, and so how many seeks it will take to read a file.
 *
 * The buffers of one placement are a lane. Files share a lane, except that a stream, a file that is
 * written in order while others are written too, gets one of its own. A full buffer is sealed at
 * once if its lane is shared and in order. Otherwise it is held, until the lane has a burst of them
 * to write together; a burst that is out of order is sorted first.
 *
 * Nothing is held while the pool is nearly full, or while a program is waiting for syncs.
 */
#include "fusefs/store/internal.h"

/* In units of a full run at this k: 4 MiB, or less on small members. */
#define UNIT_K 4
#define STREAM_BURST 8
#define SHARED_BURST 24
#define MAX_HELD 32
#define MAX_BUFFERED 44
#define FEW 4

#define MAX_STREAM_LANES 16
#define MAX_SEALED 3 /* in a lane, outside bursts */
#define HURRY_FOR_MS 1000

/* Sorting takes time by the extent, however short. So many take a few milliseconds. */
#define FEW_DESCENTS 512

/* NOLINTBEGIN(bugprone-macro-parentheses): this declares `buffer` */
#define FOR_BUFFERS(store, buffer)                                                                 \
	for (struct buffer *buffer = (store)->buffers; buffer; buffer = buffer->next)
/* NOLINTEND(bugprone-macro-parentheses) */

/* Capacities, as that is the memory that buffers take. */
struct load {
	uint64_t held, sealed;
	uint64_t waiting;  /* the bytes in those that are sealed */
	unsigned queued;   /* sealed on their own */
	unsigned descents; /* in those that are held */
	unsigned unsorted; /* and in those that are sealed, and still to be sorted */
};

/* Of one lane, or with NULL of all. */
static struct load load_of(const struct store *store, const struct placement *lane)
{
	struct load load = { 0 };

	FOR_BUFFERS (store, buffer) {
		if (lane && !placement_equal(&buffer->placement, lane))
			continue;
		*(buffer->sealed ? &load.sealed : &load.held) += buffer->capacity;
		load.waiting += buffer->sealed ? buffer->length : 0;
		load.unsorted += buffer->sort_with ? buffer->descents : 0;
		load.queued += buffer->sealed && !buffer->in_burst;
		load.descents += buffer->sealed ? 0 : buffer->descents;
	}
	return load;
}

static bool may_hold(const struct store *store)
{
	return store->lanes.roomy && !store->lanes.draining &&
	       clock_ms() > store->lanes.hurry_until;
}

struct buffer *lane_open_buffer(const struct store *store, const struct placement *lane)
{
	FOR_BUFFERS (store, buffer)
		if (!buffer->sealed && buffer->length < buffer->capacity &&
		    placement_equal(&buffer->placement, lane))
			return buffer;
	return NULL;
}

/* The lane's buffers go to the end of the line together, so that they are placed together. */
static void seal(struct store *store, struct placement lane)
{
	struct buffer *burst = NULL, **end = &burst, **link = &store->buffers;
	bool disordered = load_of(store, &lane).descents > 1;

	while (*link) {
		if ((*link)->sealed || !placement_equal(&(*link)->placement, &lane)) {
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
		buffer->sealed = true;
		buffer->in_burst = burst->next != NULL;
		buffer->sort_with = disordered && store->lanes.roomy ? burst->run : 0;
	}
	pthread_cond_signal(&store->sealed);
}

static void seal_largest(struct store *store)
{
	struct placement largest = { 0 };
	uint64_t most = 0;

	FOR_BUFFERS (store, buffer) {
		uint64_t held = buffer->sealed ? 0 : load_of(store, &buffer->placement).held;

		largest = held > most ? buffer->placement : largest;
		most = max_u64(most, held);
	}
	seal(store, largest);
}

void lanes_seal_all(struct store *store)
{
	while (load_of(store, NULL).held > 0)
		seal_largest(store);
	pthread_cond_signal(&store->sealed);
}

void lanes_make_room(struct store *store, uint64_t capacity, uint64_t room)
{
	struct lanes *lanes = &store->lanes;

	lanes->unit = run_capacity(UNIT_K, space_fragment_limit(store) / 2);

	bool roomy = room > 2 * lanes->unit * MAX_HELD;
	if (lanes->roomy && !roomy)
		lanes_seal_all(store);
	lanes->roomy = roomy;

	uint64_t limit = max_u64(MAX_HELD * lanes->unit, FEW * capacity);
	while (load_of(store, NULL).held > limit - capacity)
		seal_largest(store);
}

bool lane_must_wait(const struct store *store, const struct placement *lane)
{
	struct load own = load_of(store, lane), all = load_of(store, NULL);

	if (store->lanes.draining &&
	    (lane->stream || own.waiting >= store->lanes.unit || own.unsorted > FEW_DESCENTS))
		return true;
	return own.queued >= MAX_SEALED ||
	       (all.sealed > 0 && all.held + all.sealed >= MAX_BUFFERED * store->lanes.unit);
}

void lane_note_append(struct store *store, struct buffer *buffer, int64_t inode, int64_t offset)
{
	struct lanes *lanes = &store->lanes;

	if (!buffer->placement.stream) {
		buffer->descents += inode < lanes->last_inode ||
				    (inode == lanes->last_inode && offset <= lanes->last_offset);
		lanes->last_inode = inode;
		lanes->last_offset = offset;
	}
	if (buffer->length < buffer->capacity)
		return;

	struct load load = load_of(store, &buffer->placement);
	uint64_t burst = buffer->placement.stream ? STREAM_BURST : load.descents ? SHARED_BURST : 0;
	if (load.held >= burst * lanes->unit || !may_hold(store))
		seal(store, buffer->placement);
}

int64_t lanes_stream_of(const struct store *store, int64_t inode)
{
	const struct writing *writing = &store->lanes.writings[(uint64_t)inode % MAX_WRITINGS];
	unsigned others = 0;

	if (writing->inode != inode || !writing->interleaved || !store->lanes.roomy ||
	    writing->streak < store->lanes.unit)
		return 0;
	FOR_BUFFERS (store, buffer) {
		if (buffer->placement.stream == inode)
			return inode;
		others += buffer->placement.stream && !buffer->sealed &&
			  buffer->length < buffer->capacity;
	}
	return others < MAX_STREAM_LANES ? inode : 0;
}

/* A jump only halves the streak, as a stream may go back now and then to update a header. */
void lanes_note_write(struct store *store, int64_t inode, int64_t offset, size_t size)
{
	struct lanes *lanes = &store->lanes;
	struct writing *writing = &lanes->writings[(uint64_t)inode % MAX_WRITINGS];

	if (writing->inode != inode)
		*writing = (struct writing){ .inode = inode };
	else
		writing->interleaved |= lanes->last_writer != inode;
	writing->streak =
		min_u64(writing->streak, 4 * lanes->unit) / (offset == writing->end ? 1 : 2);
	writing->streak += size;
	writing->end = offset + (int64_t)size;
	lanes->last_writer = inode;
}

void lanes_hurry(struct store *store)
{
	store->lanes.hurry_until = clock_ms() + HURRY_FOR_MS;
}

static bool drained(const struct store *store)
{
	struct load all = load_of(store, NULL);

	return all.sealed <= FEW * store->lanes.unit && all.unsorted <= FEW_DESCENTS;
}

void lanes_drain(struct store *store)
{
	struct load all = load_of(store, NULL);

	if (all.held + all.sealed <= 2 * store->lanes.unit * FEW &&
	    all.descents + all.unsorted <= 2 * FEW_DESCENTS)
		return;
	store->lanes.draining = true;
	lanes_seal_all(store);
	while (!drained(store) && !store->write_error)
		env_wait(store->env);
	store->lanes.draining = false;
}
