/* Writing the journal's files, and appending a commit to the log. */
#include "fusefs/journal/internal.h"

#define LOG_RUN (1U << 20)

int record_make(struct journal *journal, size_t start, size_t size, int64_t predecessor,
		struct record *record)
{
	const uint8_t *changes = meta_unlogged_changes(journal->meta) + start;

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

int generation_write_run(struct journal *journal, struct layout *layout, const uint8_t *bytes,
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

/*
 * Syncing a file that has grown takes a commit of its filesystem's own journal, and several seeks.
 * Syncing bytes that replace zeros takes none.
 */
static int zero_ahead(struct generation *generation, const struct layout *layout, size_t size)
{
	if (size == 0 || layout->run.position <= generation->zeroed)
		return 0;
	generation->zeroed = layout->run.position + size;
	return layout_write_zeros(layout, size);
}

static int write_and_sync(struct journal *journal, struct generation *generation,
			  const struct record *record, size_t zeros)
{
	struct layout layout;
	int rc = 0;

	generation_layout(journal, generation, JOURNAL_LOG, &layout);
	layout.run.position = generation->size[JOURNAL_LOG];
	layout.run.sequence = (uint64_t)record->header.commit;
	for (size_t done = 0; rc == 0 && done < record->size; done += LOG_RUN) {
		size_t size = min_u64(record->size - done, LOG_RUN);

		rc = generation_write_run(journal, &layout, record->bytes + done, size,
					  done + size == record->size);
	}
	if (rc == 0)
		rc = zero_ahead(generation, &layout, zeros);
	if (rc == 0)
		rc = layout_call(&layout, REQUEST_SYNC);
	if (rc == 0)
		generation->size[JOURNAL_LOG] = layout.run.position;
	return rc;
}

int record_write(struct journal *journal, struct generation *generation,
		 const struct record *record)
{
	return write_and_sync(journal, generation, record, 0);
}

static int generation_call(struct journal *journal, const struct generation *generation,
			   enum journal_file file, enum request_type type)
{
	struct layout layout;

	generation_layout(journal, generation, file, &layout);
	return layout_call(&layout, type);
}

/* Lays out an empty file over the witnesses, which come after the set if `with_set`. */
static void witness_layout(struct journal *journal, const struct generation *generation,
			   enum journal_file file, bool with_set, struct layout *layout)
{
	unsigned count = with_set ? generation->k + generation->m : 0;

	generation_layout(journal, generation, file, layout);
	for (struct member *const *witness = generation->witnesses; *witness; witness++)
		layout->members[count++] = *witness;
	layout->run.k = count;
	layout->run.m = 0;
}

static int create_durably(const struct layout *layout)
{
	unsigned faults = member_faults(layout->members, layout_width(layout));
	int rc = layout_call(layout, REQUEST_CREATE);

	if (rc == 0)
		rc = layout_call(layout, REQUEST_SYNC);
	return rc == 0 && member_faults(layout->members, layout_width(layout)) != faults ? -EIO
											 : rc;
}

int generation_announce(struct journal *journal, const struct generation *generation)
{
	struct layout layout;

	witness_layout(journal, generation, JOURNAL_NOTICE, false, &layout);
	return generation->witnesses[0] ? create_durably(&layout) : 0;
}

int generation_mark(struct journal *journal, const struct generation *generation)
{
	struct layout layout;

	witness_layout(journal, generation, JOURNAL_MARKER, true, &layout);
	return create_durably(&layout);
}

void generation_withdraw(struct journal *journal, const struct generation *generation)
{
	struct layout layout;

	generation_call(journal, generation, JOURNAL_CHECKPOINT, REQUEST_UNLINK);
	generation_call(journal, generation, JOURNAL_LOG, REQUEST_UNLINK);
	witness_layout(journal, generation, JOURNAL_NOTICE, false, &layout);
	if (generation->witnesses[0])
		layout_call(&layout, REQUEST_UNLINK);
}

/*
 * A process that was killed may have left its last record, or its markers, unsynced. The empty
 * write opens the log, so that the sync reaches it.
 */
static int resume(struct journal *journal, const struct generation *generation)
{
	int rc = generation_call(journal, generation, JOURNAL_LOG, REQUEST_WRITE);

	if (rc == 0)
		rc = generation_call(journal, generation, JOURNAL_LOG, REQUEST_SYNC);
	return rc < 0 ? rc : generation_mark(journal, generation);
}

void record_acknowledge(struct journal *journal, const struct record *record, uint64_t start)
{
	const struct generation *current = journal->chain.list;

	journal->head.generation = current->number;
	journal->head.generation_id = current->id;
	journal->head.commit = record->header.commit;
	journal->head.hash = record->header.hash;
	journal->head.start = (int64_t)start;
	journal->head.end = (int64_t)current->size[JOURNAL_LOG];
	journal->resumed = true;
	journal->unmarked = 0;
	journal->sealed = record->size == RECORD_HEADER_SIZE;
	free(journal->tail.bytes);
	journal->tail.bytes = NULL;
}

void journal_on_full(struct journal *journal, void (*give_up_space)(void *context), void *context)
{
	journal->make_room = give_up_space;
	journal->context = context;
}

void journal_make_room(struct journal *journal)
{
	if (journal->make_room)
		journal->make_room(journal->context);
}

/*
 * Waits. Left on the members that survive, a record that was never acknowledged would look like the
 * remains of one that was, and put the pool in doubt.
 */
static void withdraw_record(struct journal *journal)
{
	struct layout layout;

	generation_layout(journal, journal->chain.list, JOURNAL_LOG, &layout);
	layout.run.position = journal->chain.list[0].size[JOURNAL_LOG];
	UNLOCKED(journal->env, layout_call(&layout, REQUEST_TRUNCATE));
}

bool journal_needs_record(const struct journal *journal, bool seal)
{
	return !journal->resumed || (seal && !journal->sealed);
}

void journal_expect_more(struct journal *journal)
{
	journal->expects_more = true;
}

static size_t zeros_wanted(struct journal *journal)
{
	uint64_t size = journal->expects_more ? journal_usage(journal).log_limit / 8 : 0;

	journal->expects_more = false;
	return min_u64(size, MAX_ZEROED) / RUN_ALIGNMENT * RUN_ALIGNMENT;
}

int journal_append_ahead(struct journal *journal, size_t start, size_t size)
{
	struct chain *chain = &journal->chain;
	struct generation generation = chain->list[0];
	unsigned faults = generation_faults(&generation);
	bool resumed = journal->resumed;
	size_t zeros = zeros_wanted(journal);
	struct record record = { 0 };

	int rc = record_make(journal, start, size, chain->count > 1 ? chain->list[1].id : 0,
			     &record);
	if (rc < 0)
		return rc;

	env_unlock(journal->env);
	rc = resumed ? 0 : resume(journal, &generation);
	if (rc == 0)
		rc = write_and_sync(journal, &generation, &record, zeros);
	env_lock(journal->env);

	if (rc == -ENOSPC && resumed) {
		journal_make_room(journal);
		rc = UNLOCKED(journal->env, record_write(journal, &generation, &record));
	}

	rc = generation_confirm(&generation, faults, rc);
	if (rc == 0) {
		chain->list[0] = generation;
		record_acknowledge(journal, &record, (uint64_t)journal->head.end);
	} else {
		journal->roll_due = true;
		withdraw_record(journal);
	}
	if (rc == -ENOSPC)
		plan_note_full(journal);
	free(record.bytes);
	return rc;
}

int journal_append(struct journal *journal, size_t size)
{
	int rc = journal_append_ahead(journal, 0, size);

	if (rc == 0)
		meta_mark_logged(journal->meta, size);
	return rc;
}
