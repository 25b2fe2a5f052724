/* Writing the journal: appending a commit to the log, and rolling to a new generation. */
#include "fusefs/store/internal.h"

#define JOURNAL_RUN (1U << 20)
#define MIN_LOG_LIMIT (64 << 10)
#define MAX_LOG_LIMIT (4 << 20)

/* A commit on its way to the members. It is a copy, as changes go on while the lock is let go. */
struct record {
	struct record_header header;
	uint8_t *bytes;
	size_t size;
};

static int record_make(struct store *store, size_t size, int64_t predecessor, struct record *record)
{
	const uint8_t *changes = meta_unlogged_changes(store->meta);

	if (size > MAX_RECORD_SIZE - RECORD_HEADER_SIZE)
		return meta_fail(store->meta, "one commit has grown past 1 GiB");
	*record = (struct record){ .header = { .commit = store->journal.head.commit + 1,
					       .parent = store->journal.head.hash,
					       .predecessor = predecessor },
				   .bytes = malloc(RECORD_HEADER_SIZE + size),
				   .size = RECORD_HEADER_SIZE + size };
	if (!record->bytes)
		return -ENOMEM;

	record->header.hash = record_hash(&record->header, changes, size);
	record_header_write(&record->header, record->bytes);
	memcpy(record->bytes + RECORD_HEADER_SIZE, changes, size);
	return 0;
}

/* Writes one run at the layout's position, and advances it. Unlocked. */
static int write_run(struct store *store, struct layout *layout, const uint8_t *bytes, size_t size,
		     bool last)
{
	struct run *run = &layout->run;
	int rc =
		store_stripe(store, &(struct policy){ run->code, run->k, run->m }, &layout->stripe);

	run->length = (uint32_t)size;
	run->last = last;
	if (rc == 0)
		rc = run_shape(run, layout->stripe);
	if (rc == 0)
		rc = layout_write(layout, bytes);
	if (rc == 0)
		run->position += run_size(run);
	return rc;
}

/* Adds a record to a generation's log, durably, and notes the log's new size. Unlocked. */
static int write_record(struct store *store, struct generation *generation,
			const struct record *record)
{
	struct layout layout;
	int rc = 0;

	generation_layout(store, generation, JOURNAL_LOG, &layout);
	layout.run.position = generation->size[JOURNAL_LOG];
	layout.run.sequence = (uint64_t)record->header.commit;
	for (size_t done = 0; rc == 0 && done < record->size; done += JOURNAL_RUN) {
		size_t size = min_u64(record->size - done, JOURNAL_RUN);

		rc = write_run(store, &layout, record->bytes + done, size,
			       done + size == record->size);
	}
	if (rc == 0)
		rc = layout_call(&layout, REQUEST_SYNC);
	if (rc == 0)
		generation->size[JOURNAL_LOG] = layout.run.position;
	return rc;
}

/* Unlocked. The store is frozen, so the rows stay as they are between one run and the next. */
static int write_checkpoint(struct store *store, struct generation *generation,
			    const struct record_header *header)
{
	uint8_t *bytes = malloc(JOURNAL_RUN);
	size_t start = RECORD_HEADER_SIZE;
	struct layout layout;
	int rc = 0;

	if (!bytes)
		return -ENOMEM;
	generation_layout(store, generation, JOURNAL_CHECKPOINT, &layout);
	layout.run.sequence = (uint64_t)header->commit;
	record_header_write(header, bytes);

	for (bool last = false; rc == 0 && !last; start = 0) {
		long size = meta_dump(store_lock(store), bytes + start, JOURNAL_RUN - start, &last);

		store_unlock(store);
		rc = size < 0 ? (int)size
			      : write_run(store, &layout, bytes, start + (size_t)size, last);
	}
	free(bytes);
	generation->size[JOURNAL_CHECKPOINT] = layout.run.position;
	return rc < 0 ? rc : layout_call(&layout, REQUEST_SYNC);
}

static int call_file(struct store *store, const struct generation *generation,
		     enum journal_file file, enum request_type type)
{
	struct layout layout;

	generation_layout(store, generation, file, &layout);
	return layout_call(&layout, type);
}

static int write_markers(struct store *store, const struct generation *generation)
{
	int rc = call_file(store, generation, JOURNAL_MARKER, REQUEST_CREATE);

	return rc < 0 ? rc : call_file(store, generation, JOURNAL_MARKER, REQUEST_SYNC);
}

/*
 * A process that was killed may have left its last record, or its markers, unsynced. The empty
 * write opens the log, so that the sync reaches it.
 */
static int resume(struct store *store, const struct generation *generation)
{
	int rc = call_file(store, generation, JOURNAL_LOG, REQUEST_WRITE);

	if (rc == 0)
		rc = call_file(store, generation, JOURNAL_LOG, REQUEST_SYNC);
	return rc < 0 ? rc : write_markers(store, generation);
}

static unsigned generation_faults(const struct generation *generation)
{
	return member_faults(generation->members, generation->k + generation->m);
}

/* A member that left and came back between a write and its sync may have dropped the write. */
static int confirm(const struct generation *generation, unsigned faults, int rc)
{
	return rc == 0 && generation_faults(generation) != faults ? -EIO : rc;
}

static void advance_head(struct store *store, const struct record *record, uint64_t start)
{
	struct journal *journal = &store->journal;

	journal->head.generation = journal->current.number;
	journal->head.generation_id = journal->current.id;
	journal->head.commit = record->header.commit;
	journal->head.hash = record->header.hash;
	journal->head.start = (int64_t)start;
	journal->head.end = (int64_t)journal->current.size[JOURNAL_LOG];
	journal->resumed = true;
	journal->sealed = start == 0 || record->size == RECORD_HEADER_SIZE;
	meta_mark_logged(store->meta, record->size - RECORD_HEADER_SIZE);
}

/* The members that found no room are left out of the next generation, if it can spare them. */
static void note_full_members(struct store *store)
{
	FOR_MEMBERS (store, member)
		member->full |= member->free < journal_log_limit(store);
}

int journal_append(struct store *store, size_t size)
{
	struct journal *journal = &store->journal;
	struct generation generation = journal->current;
	unsigned faults = generation_faults(&generation);
	bool resumed = journal->resumed;
	struct record record = { 0 };

	int rc = record_make(store, size, journal->previous.id, &record);
	if (rc < 0)
		return rc;

	store_unlock(store);
	rc = resumed ? 0 : resume(store, &generation);
	if (rc == 0)
		rc = write_record(store, &generation, &record);
	store_lock(store);

	if (rc == -ENOSPC && resumed) {
		space_drop_ballast(store);
		store_unlock(store);
		rc = write_record(store, &generation, &record);
		store_lock(store);
	}

	rc = confirm(&generation, faults, rc);
	if (rc == 0) {
		journal->current = generation;
		advance_head(store, &record, (uint64_t)journal->head.end);
	} else {
		journal->rolls_due = 2;
	}
	if (rc == -ENOSPC)
		note_full_members(store);
	free(record.bytes);
	return rc;
}

/* The generation that the members, as they are now, call for. */
static void plan_generation(const struct store *store, struct generation *generation)
{
	*generation = (struct generation){ 0 };

	unsigned width = members_for_journal(store, generation->members);
	if (width == 1)
		generation->members[width++] = generation->members[0];
	if (width == 0)
		return;
	generation->m = (unsigned)min_u64(store->strongest, width - 1);
	generation->k = width - generation->m;
}

uint64_t journal_log_limit(const struct store *store)
{
	uint64_t limit = min_u64(space_fragment_limit(store) / 2, MAX_LOG_LIMIT);

	return max_u64(max_u64(limit, MIN_LOG_LIMIT),
		       store->journal.current.size[JOURNAL_CHECKPOINT]);
}

static bool room_for_checkpoint(const struct store *store, const struct generation *generation)
{
	uint64_t size = generation->size[JOURNAL_CHECKPOINT] + generation->size[JOURNAL_LOG];

	for (unsigned i = 0; i < generation->k + generation->m; i++)
		if (space_free(store, generation->members[i]) < size)
			return false;
	return true;
}

bool journal_roll_due(struct store *store)
{
	struct journal *journal = &store->journal;
	const struct generation *current = &journal->current;
	struct generation planned;

	plan_generation(store, &planned);
	if (planned.k != current->k || planned.m != current->m ||
	    memcmp(planned.members, current->members, sizeof(planned.members)) != 0)
		return true;
	return journal->rolls_due > 0 || (current->size[JOURNAL_LOG] > journal_log_limit(store) &&
					  room_for_checkpoint(store, current));
}

static bool takes_part(const struct generation *generation, const struct member *member)
{
	for (unsigned i = 0; i < MAX_MEMBERS; i++)
		if (generation->members[i] == member)
			return true;
	return false;
}

/*
 * Records what each member may hold from now on, so that anything else on it shows a diverged
 * history. Once all take part, none can still have an abandoned generation as its newest.
 */
static void enrol_generation(struct store *store, struct generation *generation)
{
	struct journal *journal = &store->journal;
	struct abandoned_row abandoned;
	bool all = true;

	generation->number = ++journal->highest;
	generation->id = random_id();
	FOR_MEMBERS (store, member) {
		all &= takes_part(generation, member);
		if (!takes_part(generation, member))
			continue;
		member->row.generation = generation->number;
		member->row.generation_id = generation->id;
		meta_put(store->meta, TABLE_MEMBER, &member->row);
	}
	while (journal->abandoned_count > 0) {
		abandoned.id = journal->abandoned[--journal->abandoned_count];
		meta_put(store->meta, TABLE_ABANDONED, &abandoned);
	}
	while (all && meta_first_abandoned(store->meta, &abandoned) == 0)
		meta_delete(store->meta, TABLE_ABANDONED, &abandoned);
}

/* Unlocked. Once any marker may exist the files must stay, as a crash could make them current. */
static int write_generation(struct store *store, struct generation *generation,
			    const struct record *record)
{
	unsigned faults = generation_faults(generation);
	int rc = write_checkpoint(store, generation, &record->header);

	if (rc == 0)
		rc = write_record(store, generation, record);
	rc = confirm(generation, faults, rc);
	if (rc == 0)
		return confirm(generation, faults, write_markers(store, generation));

	call_file(store, generation, JOURNAL_CHECKPOINT, REQUEST_UNLINK);
	call_file(store, generation, JOURNAL_LOG, REQUEST_UNLINK);
	return rc;
}

/* Lets the lock go. Deletes those numbered above `floor`, but for the two that are kept. */
static void delete_generations(struct store *store, struct member *member, int64_t floor)
{
	int64_t current = store->journal.current.id, previous = store->journal.previous.id;
	struct listed *files;

	store_unlock(store);
	int64_t count = member_list(member, JOURNAL_DIRECTORY, SLOW_MS, &files);
	for (int64_t i = 0; i < count; i++) {
		struct generation generation;
		enum journal_file file;
		unsigned index;

		if (generation_parse_name(files[i].name.text, &generation, &file, &index) &&
		    generation.number > floor && generation.id != current &&
		    generation.id != previous)
			member_unlink(member, JOURNAL_DIRECTORY, files[i].name.text);
	}
	free(files);
	store_lock(store);
}

/* Rolls that crashes cut short; but not while a member is away, as it may hold their marker. */
static void delete_abandoned(struct store *store)
{
	if (store->journal.abandoned_count == 0 || !sweep_may_collect(store))
		return;
	FOR_MEMBERS (store, member)
		delete_generations(store, member, store->journal.current.number);
}

/* What cannot be deleted now goes after the next roll. */
static void adopt_generation(struct store *store, const struct generation *generation,
			     const struct record *record)
{
	struct journal *journal = &store->journal;

	journal->previous = journal->current;
	journal->current = *generation;
	advance_head(store, record, 0);
	if (journal->rolls_due > 0 && --journal->rolls_due == 0)
		segment_set_damage(store, &(struct damage_row){ .segment = JOURNAL_SEGMENT });
	for (unsigned i = 0; i < generation->k + generation->m; i++)
		delete_generations(store, generation->members[i], 0);
}

int journal_roll(struct store *store)
{
	struct generation generation;
	struct record record = { 0 };

	delete_abandoned(store);
	plan_generation(store, &generation);
	if (generation.k == 0)
		return -EROFS;
	if (store->journal.highest + 1 >= GENERATION_LIMIT)
		return meta_fail(store->meta, "the journal has run out of generation numbers");
	enrol_generation(store, &generation);

	int rc = meta_error(store->meta);
	if (rc == 0)
		rc = record_make(store, meta_unlogged(store->meta), store->journal.current.id,
				 &record);
	if (rc != 0)
		return rc;

	meta_dump_rewind(store->meta);
	store_unlock(store);
	rc = write_generation(store, &generation, &record);
	store_lock(store);

	if (rc == 0)
		adopt_generation(store, &generation, &record);
	else
		store->journal.rolls_due = 2;
	if (rc == -ENOSPC) {
		space_drop_ballast(store);
		note_full_members(store);
	}
	free(record.bytes);
	return rc;
}
