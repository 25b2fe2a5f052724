/* Writing the journal: appending a commit to the log, and rolling to a new generation. */
#include "fusefs/common/id.h"
#include "fusefs/journal/internal.h"

#define JOURNAL_RUN (1U << 20)
#define MIN_LOG_LIMIT (64 << 10)
#define MAX_LOG_LIMIT (4 << 20)

/* A commit on its way to the members. It is a copy, as changes go on while the lock is let go. */
struct record {
	struct record_header header;
	uint8_t *bytes;
	size_t size;
};

static int record_make(struct journal *journal, size_t size, int64_t predecessor,
		       struct record *record)
{
	const uint8_t *changes = meta_unlogged_changes(journal->meta);

	if (size > MAX_RECORD_SIZE - RECORD_HEADER_SIZE)
		return meta_fail(journal->meta, "one commit has grown past 1 GiB");
	*record = (struct record){ .header = { .commit = journal->head.commit + 1,
					       .parent = journal->head.hash,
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
static int write_run(struct journal *journal, struct layout *layout, const uint8_t *bytes,
		     size_t size, bool last)
{
	struct run *run = &layout->run;
	int rc = stripes_get(&journal->stripes, &(struct policy){ run->code, run->k, run->m },
			     &layout->stripe);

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
static int write_record(struct journal *journal, struct generation *generation,
			const struct record *record)
{
	struct layout layout;
	int rc = 0;

	generation_layout(journal, generation, JOURNAL_LOG, &layout);
	layout.run.position = generation->size[JOURNAL_LOG];
	layout.run.sequence = (uint64_t)record->header.commit;
	for (size_t done = 0; rc == 0 && done < record->size; done += JOURNAL_RUN) {
		size_t size = min_u64(record->size - done, JOURNAL_RUN);

		rc = write_run(journal, &layout, record->bytes + done, size,
			       done + size == record->size);
	}
	if (rc == 0)
		rc = layout_call(&layout, REQUEST_SYNC);
	if (rc == 0)
		generation->size[JOURNAL_LOG] = layout.run.position;
	return rc;
}

/* Unlocked. The rows stay as they are between one run and the next. */
static int write_checkpoint(struct journal *journal, struct generation *generation,
			    const struct record_header *header)
{
	uint8_t *bytes = malloc(RECORD_HEADER_SIZE + JOURNAL_RUN + META_MAX_CHANGE);
	struct dump *dump = meta_dump_new();
	size_t start = RECORD_HEADER_SIZE;
	struct layout layout;
	int rc = 0;

	if (!bytes || !dump) {
		free(bytes);
		free(dump);
		return -ENOMEM;
	}
	generation_layout(journal, generation, JOURNAL_CHECKPOINT, &layout);
	layout.run.sequence = (uint64_t)header->commit;
	record_header_write(header, bytes);

	for (bool last = false; rc == 0 && !last; start = 0) {
		env_lock(journal->env);
		long size = meta_dump(journal->meta, dump, bytes + start, JOURNAL_RUN, &last);
		env_unlock(journal->env);

		rc = size < 0 ? (int)size
			      : write_run(journal, &layout, bytes, start + (size_t)size, last);
	}
	free(bytes);
	free(dump);
	generation->size[JOURNAL_CHECKPOINT] = layout.run.position;
	return rc < 0 ? rc : layout_call(&layout, REQUEST_SYNC);
}

static int call_file(struct journal *journal, const struct generation *generation,
		     enum journal_file file, enum request_type type)
{
	struct layout layout;

	generation_layout(journal, generation, file, &layout);
	return layout_call(&layout, type);
}

static int write_markers(struct journal *journal, const struct generation *generation)
{
	int rc = call_file(journal, generation, JOURNAL_MARKER, REQUEST_CREATE);

	return rc < 0 ? rc : call_file(journal, generation, JOURNAL_MARKER, REQUEST_SYNC);
}

/*
 * A process that was killed may have left its last record, or its markers, unsynced. The empty
 * write opens the log, so that the sync reaches it.
 */
static int resume(struct journal *journal, const struct generation *generation)
{
	int rc = call_file(journal, generation, JOURNAL_LOG, REQUEST_WRITE);

	if (rc == 0)
		rc = call_file(journal, generation, JOURNAL_LOG, REQUEST_SYNC);
	return rc < 0 ? rc : write_markers(journal, generation);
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

static void advance_head(struct journal *journal, const struct record *record, uint64_t start)
{
	journal->head.generation = journal->current.number;
	journal->head.generation_id = journal->current.id;
	journal->head.commit = record->header.commit;
	journal->head.hash = record->header.hash;
	journal->head.start = (int64_t)start;
	journal->head.end = (int64_t)journal->current.size[JOURNAL_LOG];
	journal->resumed = true;
	journal->sealed = start == 0 || record->size == RECORD_HEADER_SIZE;
	meta_mark_logged(journal->meta, record->size - RECORD_HEADER_SIZE);
}

static uint64_t log_limit(const struct journal *journal)
{
	uint64_t limit = min_u64(members_least_size(journal->members) / 128, MAX_LOG_LIMIT);

	return max_u64(max_u64(limit, MIN_LOG_LIMIT), journal->current.size[JOURNAL_CHECKPOINT]);
}

struct journal_usage journal_usage(const struct journal *journal)
{
	const uint64_t *now = journal->current.size, *before = journal->previous.size;

	return (struct journal_usage){ now[JOURNAL_CHECKPOINT], now[JOURNAL_LOG],
				       before[JOURNAL_CHECKPOINT], before[JOURNAL_LOG],
				       log_limit(journal) };
}

void journal_on_full(struct journal *journal, void (*give_up_space)(void *context), void *context)
{
	journal->make_room = give_up_space;
	journal->context = context;
}

static void make_room(struct journal *journal)
{
	if (journal->make_room)
		journal->make_room(journal->context);
}

void journal_note_room(struct journal *journal, const struct member *member)
{
	journal->full &= ~bit(member->row.number);
}

/* The members that found no room are left out of the next generation, if it can spare them. */
static void note_full_members(struct journal *journal)
{
	FOR_MEMBERS (journal->members, member)
		if (member->free < log_limit(journal))
			journal->full |= bit(member->row.number);
}

/*
 * Waits. Left on the members that survive, a record that was never acknowledged would look like the
 * remains of one that was, and put the pool in doubt.
 */
static void withdraw_record(struct journal *journal)
{
	struct layout layout;

	generation_layout(journal, &journal->current, JOURNAL_LOG, &layout);
	layout.run.position = journal->current.size[JOURNAL_LOG];
	UNLOCKED(journal->env, layout_call(&layout, REQUEST_TRUNCATE));
}

bool journal_needs_record(const struct journal *journal, bool seal)
{
	return !journal->resumed || (seal && !journal->sealed);
}

int journal_append(struct journal *journal, size_t size)
{
	struct generation generation = journal->current;
	unsigned faults = generation_faults(&generation);
	bool resumed = journal->resumed;
	struct record record = { 0 };

	int rc = record_make(journal, size, journal->previous.id, &record);
	if (rc < 0)
		return rc;

	env_unlock(journal->env);
	rc = resumed ? 0 : resume(journal, &generation);
	if (rc == 0)
		rc = write_record(journal, &generation, &record);
	env_lock(journal->env);

	if (rc == -ENOSPC && resumed) {
		make_room(journal);
		env_unlock(journal->env);
		rc = write_record(journal, &generation, &record);
		env_lock(journal->env);
	}

	rc = confirm(&generation, faults, rc);
	if (rc == 0) {
		journal->current = generation;
		advance_head(journal, &record, (uint64_t)journal->head.end);
	} else {
		journal->rolls_due = 2;
		withdraw_record(journal);
	}
	if (rc == -ENOSPC)
		note_full_members(journal);
	free(record.bytes);
	return rc;
}

/* The generation that the members, as they are now, call for. */
static void plan_generation(const struct journal *journal, struct generation *generation)
{
	*generation = (struct generation){ .format_2 = true };

	unsigned width = members_for_journal(journal->members, journal->full, generation->members);
	if (width == 1)
		generation->members[width++] = generation->members[0];
	if (width == 0)
		return;
	generation->m = (unsigned)min_u64(members_strongest(journal->members), width - 1);
	generation->k = width - generation->m;
}

static bool room_for_checkpoint(const struct journal *journal, const struct generation *generation)
{
	uint64_t size = generation->size[JOURNAL_CHECKPOINT] + generation->size[JOURNAL_LOG];

	for (unsigned i = 0; i < generation->k + generation->m; i++)
		if (members_free_space(journal->members, generation->members[i]) < size)
			return false;
	return true;
}

bool journal_roll_due(const struct journal *journal)
{
	const struct generation *current = &journal->current;
	struct generation planned;

	plan_generation(journal, &planned);
	if (!current->format_2 || planned.k != current->k || planned.m != current->m ||
	    memcmp(planned.members, current->members, sizeof(planned.members)) != 0)
		return true;
	return journal->rolls_asked || journal->rolls_due > 0 ||
	       (current->size[JOURNAL_LOG] > log_limit(journal) &&
		room_for_checkpoint(journal, current));
}

void journal_ask_rolls(struct journal *journal)
{
	journal->rolls_asked = true;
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
static void enrol_generation(struct journal *journal, struct generation *generation)
{
	struct abandoned_row abandoned;
	bool all = true;

	generation->number = ++journal->highest;
	generation->id = random_id();
	FOR_MEMBERS (journal->members, member) {
		all &= takes_part(generation, member);
		if (!takes_part(generation, member))
			continue;
		member->row.generation = generation->number;
		member->row.generation_id = generation->id;
		meta_put(journal->meta, TABLE_MEMBER, &member->row);
	}
	while (journal->abandoned_count > 0) {
		abandoned.id = journal->abandoned[--journal->abandoned_count];
		meta_put(journal->meta, TABLE_ABANDONED, &abandoned);
	}
	while (all && meta_first_abandoned(journal->meta, &abandoned) == 0)
		meta_delete(journal->meta, TABLE_ABANDONED, &abandoned);
}

/* Unlocked. Once any marker may exist the files must stay, as a crash could make them current. */
static int write_generation(struct journal *journal, struct generation *generation,
			    const struct record *record)
{
	unsigned faults = generation_faults(generation);
	int rc = write_checkpoint(journal, generation, &record->header);

	if (rc == 0)
		rc = write_record(journal, generation, record);
	rc = confirm(generation, faults, rc);
	if (rc == 0)
		return confirm(generation, faults, write_markers(journal, generation));

	call_file(journal, generation, JOURNAL_CHECKPOINT, REQUEST_UNLINK);
	call_file(journal, generation, JOURNAL_LOG, REQUEST_UNLINK);
	return rc;
}

/* Waits. Deletes those numbered above `floor`, but for the two that are kept. */
static void delete_generations(struct journal *journal, struct member *member, int64_t floor)
{
	int64_t current = journal->current.id, previous = journal->previous.id;
	struct listed *files;

	env_unlock(journal->env);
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
	env_lock(journal->env);
}

/* Rolls that crashes cut short; but not while a member is away, as it may hold their marker. */
static void delete_abandoned(struct journal *journal)
{
	if (journal->abandoned_count == 0 || !journal_may_collect(journal))
		return;
	FOR_MEMBERS (journal->members, member)
		delete_generations(journal, member, journal->current.number);
}

/* What cannot be deleted now goes after the next roll. */
static void adopt_generation(struct journal *journal, const struct generation *generation,
			     const struct record *record)
{
	journal->previous = journal->current;
	journal->current = *generation;
	advance_head(journal, record, 0);
	if (journal->rolls_due > 0 && --journal->rolls_due == 0)
		journal_set_damage(journal, 0);
	for (unsigned i = 0; i < generation->k + generation->m; i++)
		delete_generations(journal, generation->members[i], 0);
}

int journal_roll(struct journal *journal)
{
	struct generation generation;
	struct record record = { 0 };

	if (journal->rolls_asked)
		journal->rolls_due = 2;
	journal->rolls_asked = false;
	delete_abandoned(journal);
	plan_generation(journal, &generation);
	if (generation.k == 0)
		return -EROFS;
	if (journal->highest + 1 >= GENERATION_LIMIT)
		return meta_fail(journal->meta, "the journal has run out of generation numbers");
	meta_use_feature(journal->meta, FEATURE_FORMAT_2);
	enrol_generation(journal, &generation);

	int rc = meta_error(journal->meta);
	if (rc == 0)
		rc = record_make(journal, meta_unlogged(journal->meta), journal->current.id,
				 &record);
	if (rc != 0)
		return rc;

	env_unlock(journal->env);
	rc = write_generation(journal, &generation, &record);
	env_lock(journal->env);

	if (rc == 0)
		adopt_generation(journal, &generation, &record);
	else
		journal->rolls_due = 2;
	if (rc == -ENOSPC) {
		make_room(journal);
		note_full_members(journal);
	}
	free(record.bytes);
	return rc;
}
