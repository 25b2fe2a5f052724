/*
 * Putting a burst of queued buffers in order of file and offset, before any of it is placed.
 *
 * The bytes are copied to new runs, one run at a time so that the disks work meanwhile, and their
 * extents follow them. The old buffers are then placed like any others, which drops them if nothing
 * refers to them. So a sort can be given up at any point, and writers can go on during it.
 */
#include "fusefs/io/internal.h"

/* Less than this is read in one sweep, in whatever order it is. */
#define MIN_SORTED (256 << 10)

#define MAX_PARTS (1 << 18)
#define PARTS_IN_A_TURN 64

struct part {
	int64_t inode, offset, end;
};

struct sort {
	int64_t burst;
	uint64_t left; /* bytes, at most */
	uint64_t policy_changes;
	size_t count, next;
	struct part parts[MAX_PARTS];
};

static int compare_parts(const void *a, const void *b)
{
	const struct part *first = a, *second = b;

	if (first->inode != second->inode)
		return first->inode < second->inode ? -1 : 1;
	return (first->offset > second->offset) - (first->offset < second->offset);
}

struct listing {
	struct sort *sort;
	int64_t end; /* in the run, of the extents so far */
};

static int list_part(void *context, const struct extent *extent)
{
	struct listing *listing = context;
	struct sort *sort = listing->sort;

	if (extent->life.died || extent->skip < listing->end || sort->count == MAX_PARTS)
		return -EBUSY;
	sort->parts[sort->count++] =
		(struct part){ extent->inode, extent->offset, extent->offset + extent->length };
	sort->left += (uint64_t)extent->length;
	listing->end = extent->skip + extent->length;
	return 0;
}

/* A run that clones or snapshots share is left as it is, so that it stays shared. */
static void list_parts(struct io *io, struct sort *sort, int64_t run)
{
	size_t count = sort->count;
	uint64_t left = sort->left;

	if (meta_visit_extents(io->meta, run, 0, list_part, &(struct listing){ sort, 0 }) < 0) {
		sort->count = count;
		sort->left = left;
	}
}

/* Waits. Returns NULL if the burst is to be placed as it is. None of it is freed meanwhile. */
static struct sort *begin(struct io *io, const struct buffer *first)
{
	struct sort *sort = malloc(sizeof(*sort));
	if (!sort)
		return NULL;

	sort->burst = first->sort_with;
	sort->policy_changes = first->policy_changes;
	sort->left = sort->count = sort->next = 0;
	for (const struct buffer *buffer = first; buffer && buffer->sort_with == sort->burst;
	     buffer = buffer->next) {
		list_parts(io, sort, buffer->run);
		env_yield(io->env);
	}
	if (sort->left < MIN_SORTED) {
		free(sort);
		return NULL;
	}
	env_unlock(io->env);
	qsort(sort->parts, sort->count, sizeof(*sort->parts), compare_parts);
	env_lock(io->env);
	return sort;
}

/* Copies the first extent that is left of a part, or as much as fits, unless it was overwritten. */
static void copy_some(struct io *io, struct sort *sort, struct part *part, struct buffer *out)
{
	struct extent extent;

	if (meta_extent_from(io->meta, part->inode, part->offset, &extent) < 0 ||
	    extent.offset >= part->end) {
		part->offset = part->end;
		return;
	}

	const struct buffer *from = buffer_find(io, extent.run);
	uint64_t size = (uint64_t)extent.length;
	if (from && from->sort_with == sort->burst) {
		size = min_u64(size, out->capacity - out->length);
		extents_repoint_one(io->extents, &extent, (int64_t)size, out->run, out->length);
		memcpy(buffer_extend(io, out, size), from->bytes + extent.skip, size);
		sort->left -= min_u64(size, sort->left);
	}
	part->offset = extent.offset + (int64_t)size;
}

/* Waits. Puts the next sorted run first in line. Returns false if there is none. */
static bool make_run(struct io *io, struct sort *sort, const struct buffer *first)
{
	uint32_t capacity = (uint32_t)min_u64(first->capacity, sort->left);
	struct buffer *out =
		capacity > 0 && sort->next < sort->count ? buffer_allocate(capacity) : NULL;
	if (!out)
		return false;

	*out = (struct buffer){ .next = io->buffers,
				.run = meta_count(io->meta, COUNTER_RUN, 1),
				.placement = first->placement,
				.policy_changes = sort->policy_changes,
				.state = BUFFER_QUEUED,
				.in_burst = true,
				.capacity = capacity };
	io->buffers = out;
	for (unsigned steps = 1; out->length < capacity && sort->next < sort->count; steps++) {
		struct part *part = &sort->parts[sort->next];

		copy_some(io, sort, part, out);
		sort->next += part->offset >= part->end;
		if (steps % PARTS_IN_A_TURN == 0)
			env_yield(io->env);
	}
	return true;
}

void sort_step(struct io *io, struct buffer *first)
{
	int64_t burst = first->sort_with;

	if (!io->sort)
		io->sort = begin(io, first);
	if (io->sort && make_run(io, io->sort, first))
		return;
	free(io->sort);
	io->sort = NULL;
	for (struct buffer *buffer = first; buffer && buffer->sort_with == burst;
	     buffer = buffer->next)
		buffer->sort_with = 0;
}
