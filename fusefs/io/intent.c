/*
 * A small sync beside a large copy. A commit would have to wait for all that the copy has written.
 * So while the open epoch holds nothing but writes, the small files' writes go ahead of it, in a
 * record of their own, as intents: "these bytes were written to this file at this offset".
 *
 * Intents refer to no run or extent, and so apply to the last commit as it stands. The epoch's own
 * record deletes them. Those that a crash leaves are written again when the pool is opened.
 */
#include "fusefs/io/internal.h"

#include <sys/stat.h>

/* A file is bulky, until the epoch closes, once it has more bytes than this that are not durable.
 */
#define MAX_SMALL (256 << 10)
#define BULKY INT64_MAX

/* Of all small files together. Each write counts as no less than a block. */
#define MAX_NOTED (4 * MAX_SMALL)

/* Far more than an epoch can hold, so only a crafted journal has so much. */
#define MAX_RESTORED (256 << 20)
#define RESTORED_RUN (4 * MAX_CARRIED_ROW)

struct noted_write {
	struct noted_write *next;
	struct range range;
	uint8_t bytes[];
};

static int64_t cost_of(struct range range)
{
	return (int64_t)max_u64((uint64_t)range.length, RUN_ALIGNMENT);
}

/* Forgets the writes to one file, or with 0 to all. */
static void forget_writes(struct intents *intents, int64_t inode)
{
	struct noted_write **link = &intents->first;

	intents->last = NULL;
	for (struct noted_write *write; (write = *link);) {
		if (inode && write->range.inode != inode) {
			intents->last = write;
			link = &write->next;
			continue;
		}
		intents->noted -= cost_of(write->range);
		*link = write->next;
		free(write);
	}
}

void intents_reset(struct intents *intents)
{
	forget_writes(intents, 0);
	map_clear(&intents->files);
	*intents = (struct intents){ 0 };
}

static bool keep_write(struct intents *intents, struct range range, const uint8_t *bytes)
{
	struct noted_write *write = intents->noted + cost_of(range) <= MAX_NOTED
					    ? malloc(sizeof(*write) + (size_t)range.length)
					    : NULL;
	if (!write)
		return false;

	*write = (struct noted_write){ .range = range };
	memcpy(write->bytes, bytes, (size_t)range.length);
	*(intents->last ? &intents->last->next : &intents->first) = write;
	intents->last = write;
	intents->noted += cost_of(range);
	return true;
}

void intents_note_write(struct intents *intents, struct range range, const uint8_t *bytes)
{
	int64_t before = map_get(&intents->files, range.inode);

	intents->unnoted--;
	if (intents->incomplete || before == BULKY)
		return;

	int64_t after = (before ? before : 1) + cost_of(range);
	if (after > MAX_SMALL + 1) {
		forget_writes(intents, range.inode);
		intents->any_bulky = true;
		after = BULKY;
	}
	intents->incomplete = map_set(&intents->files, range.inode, after) < 0 ||
			      (after != BULKY && !keep_write(intents, range, bytes));
}

/* A sync of a file that has not been written is taken to mean everything. */
bool intents_suit(void *context, int64_t inode)
{
	const struct io *io = context;
	const struct intents *intents = &io->intents;
	int64_t size = map_get(&intents->files, inode);

	return intents->any_bulky && size != 0 && size != BULKY && !intents->incomplete &&
	       intents->unnoted == 0 && !io->placers.error && io->lanes.ample_room &&
	       carry_is_safe(io, members_strongest(io->members));
}

static void put_write(struct io *io, const struct noted_write *write)
{
	struct inode inode = { .id = write->range.inode };
	struct intent_row row;

	if (meta_get(io->meta, TABLE_INODE, &inode) < 0)
		meta_fail(io->meta, "a file that was just written has no inode");
	for (int64_t done = 0; done < write->range.length; done += row.size) {
		row.sequence = ++io->intents.sequence;
		row.inode = inode.id;
		row.offset = write->range.offset + done;
		row.mtime = inode.mtime;
		row.size =
			(int64_t)min_u64((uint64_t)(write->range.length - done), sizeof(row.bytes));
		memcpy(row.bytes, write->bytes + done, (size_t)row.size);
		meta_put(io->meta, TABLE_INTENT, &row);
	}
}

void intents_put(void *context)
{
	struct io *io = context;
	struct intents *intents = &io->intents;

	if (intents->first)
		meta_use_feature(io->meta, FEATURE_INTENTS);
	for (const struct noted_write *write = intents->first; write; write = write->next) {
		put_write(io, write);
		map_set(&intents->files, write->range.inode, 1);
	}
	forget_writes(intents, 0);
}

void intents_delete(void *context)
{
	struct io *io = context;
	struct intent_row row;

	while (meta_first_intent(io->meta, &row) == 0)
		meta_delete(io->meta, TABLE_INTENT, &row);
}

/* The buffers stay open, as the pool may be read-only. */
static int write_again(struct io *io, const struct intent_row *row)
{
	struct inode inode = { .id = row->inode };
	struct policy_row policy;

	if (meta_get(io->meta, TABLE_INODE, &inode) < 0 || !S_ISREG(inode.mode) ||
	    meta_policy_of(io->meta, inode.id, &policy) < 0)
		return meta_fail(io->meta, "the journal holds a write to no file");

	struct placement placement = placement_for_users(&policy.policy);
	struct buffer *buffer = lane_open_buffer(io, &placement);
	if (buffer && buffer->capacity - buffer->length < row->size) {
		buffer->capacity = buffer->length;
		buffer = NULL;
	}
	if (!buffer)
		buffer = buffer_open(io, &placement, meta_count(io->meta, COUNTER_RUN, 1),
				     RESTORED_RUN);
	if (!buffer)
		return -ENOMEM;

	struct extent extent = { .inode = inode.id,
				 .offset = row->offset,
				 .length = row->size,
				 .run = buffer->run,
				 .skip = buffer->length };
	memcpy(buffer_extend(io, buffer, (size_t)row->size), row->bytes, (size_t)row->size);
	inode.stored += extents_assign(io->extents, &extent);
	inode.size = (int64_t)max_u64((uint64_t)inode.size, (uint64_t)(row->offset + row->size));
	inode.mtime = inode.ctime = row->mtime;
	meta_put(io->meta, TABLE_INODE, &inode);
	return 0;
}

static int write_all_again(struct io *io)
{
	struct intent_row row;

	for (int64_t total = 0; meta_first_intent(io->meta, &row) == 0;) {
		if ((total += row.size) > MAX_RESTORED)
			return meta_fail(io->meta, "the journal holds impossibly many writes");

		int rc = write_again(io, &row);
		if (rc < 0)
			return rc;
		meta_delete(io->meta, TABLE_INTENT, &row);
		io->intents.incomplete = true;
		txn_ask_commit(io->txns);
	}
	return meta_error(io->meta);
}

/* A pool that stays read-only must still be able to save its notes, such as of damage. */
int intents_restore(struct io *io)
{
	meta_set_provisional(io->meta, true);

	int rc = write_all_again(io);
	meta_set_provisional(io->meta, false);
	return rc;
}
