/*
 * Rolling: making a commit as the first of a new generation.
 *
 * A roll is prepared under the lock, while no row changes, and then written while changes go on.
 * Small metadata gets a whole checkpoint as part of the roll. For large metadata, a roll at most
 * begins a checkpoint, or makes valid one that has been finished since the last roll.
 */
#include "fusefs/common/id.h"
#include "fusefs/journal/internal.h"

/*
 * If this many generations are kept, the pool is never open long enough to finish a checkpoint in
 * the background. The roll then writes one while all changes wait.
 */
#define TOO_MANY_KEPT 200

struct roll {
	struct chain chain; /* as it will be */
	struct record record;
	struct checkpoint *exact; /* a checkpoint to write within this roll, or NULL */
	bool adopts;              /* it makes the finished background checkpoint valid */
	bool clears;              /* it is to delete abandoned generations */
};

void roll_free(struct journal *journal)
{
	if (!journal->roll)
		return;
	free(journal->roll->record.bytes);
	checkpoint_free(journal->roll->exact);
	free(journal->roll);
	journal->roll = NULL;
}

/*
 * Records the new generation in the row of each member that takes part, so that any other marker on
 * that member shows a diverged history. Once all members take part, none can have an abandoned
 * generation as its newest, so the rows of abandoned generations are deleted.
 */
static void enrol_generation(struct journal *journal, struct generation *generation)
{
	struct abandoned_row abandoned;
	bool all = true;

	generation->number = ++journal->highest;
	generation->id = random_id();
	FOR_MEMBERS (journal->members, member) {
		all &= generation_enrols(generation, member);
		if (!generation_enrols(generation, member))
			continue;
		struct member_row row = *member_row(member);
		row.generation = generation->number;
		row.generation_id = generation->id;
		membership_put_row(journal, member, &row);
	}
	while (journal->abandoned_count > 0) {
		abandoned.id = journal->abandoned[--journal->abandoned_count];
		meta_put(journal->meta, TABLE_ABANDONED, &abandoned);
	}
	while (all && meta_first_abandoned(journal->meta, &abandoned) == 0)
		meta_delete(journal->meta, TABLE_ABANDONED, &abandoned);
}

/* Puts the kept generations behind the new one. */
static void extend_chain(struct journal *journal, struct roll *roll)
{
	const struct checkpoint *finished = journal->checkpoint;
	struct chain *chain = &roll->chain;

	chain->count = 1;
	for (unsigned i = 0; i < journal->chain.count && chain->count < MAX_GENERATIONS; i++)
		if (journal->chain.list[i].k > 0)
			chain->list[chain->count++] = journal->chain.list[i];
	if (journal->tail.bytes)
		chain->list[1].size[JOURNAL_LOG] = (uint64_t)journal->head.start;

	roll->adopts = finished && finished->generation.has_checkpoint;
	struct generation *owner = roll->adopts ? chain_find(chain, finished->generation.id) : NULL;
	if (owner) {
		owner->has_checkpoint = true;
		owner->size[JOURNAL_CHECKPOINT] = finished->generation.size[JOURNAL_CHECKPOINT];
	}
	chain_prune(chain);
}

static int prepare(struct journal *journal, struct roll *roll)
{
	struct generation *generation = roll->chain.list;

	int rc = checkpoint_weigh(journal);
	if (rc < 0)
		return rc;
	plan_generation(journal, generation);
	if (generation->k == 0)
		return -EROFS;
	if (journal->highest + 1 >= GENERATION_LIMIT)
		return meta_fail(journal->meta, "the journal has run out of generation numbers");

	generation->has_checkpoint =
		!journal->large || journal->broken || journal->chain.count >= TOO_MANY_KEPT;
	roll->clears = journal->abandoned_count > 0;
	meta_use_feature(journal->meta, FEATURE_FORMAT_2);
	if (generation->witnesses[0])
		meta_use_feature(journal->meta, FEATURE_JOURNAL_SET);
	enrol_generation(journal, generation);
	extend_chain(journal, roll);
	chain_put_rows(journal, &roll->chain);

	rc = meta_error(journal->meta);
	if (rc == 0)
		rc = record_make(journal, 0, meta_unlogged(journal->meta),
				 journal->chain.list[0].id, &roll->record);
	if (rc != 0 || !generation->has_checkpoint)
		return rc;

	roll->exact = checkpoint_new(journal, generation, &roll->record.header);
	if (!roll->exact)
		return -ENOMEM;
	roll->exact->asks = journal->asks;
	rc = checkpoint_fill(journal, roll->exact, false);
	return rc < 0 ? rc : !roll->exact->last;
}

int journal_prepare_roll(struct journal *journal)
{
	roll_free(journal);
	journal->roll_due = true;
	journal->roll = calloc(1, sizeof(*journal->roll));
	return journal->roll ? prepare(journal, journal->roll) : -ENOMEM;
}

/* Waits. */
static int write_exact(struct journal *journal, struct roll *roll)
{
	struct checkpoint *exact = roll->exact;
	int rc;

	do {
		rc = checkpoint_fill(journal, exact, true);
		if (rc == 0)
			rc = checkpoint_write(journal, exact);
	} while (rc == 0 && !exact->last);
	roll->chain.list[0].size[JOURNAL_CHECKPOINT] = exact->generation.size[JOURNAL_CHECKPOINT];
	return rc;
}

/* Waits. The record that opening found last may be torn, so it is written again first. */
static int write_log(struct journal *journal, struct roll *roll, uint64_t *start)
{
	struct generation *generation = roll->chain.list;
	struct record *tail = &journal->tail;
	int rc = 0;

	if (tail->bytes) {
		tail->header.predecessor = roll->record.header.predecessor;
		record_header_write(&tail->header, tail->bytes);
		rc = UNLOCKED(journal->env, record_write(journal, generation, tail));
	}
	*start = generation->size[JOURNAL_LOG];
	return rc < 0 ? rc
		      : UNLOCKED(journal->env, record_write(journal, generation, &roll->record));
}

/*
 * Waits. Once any marker may exist the files must stay, as a crash could make them current. And by
 * then a majority must know of the generation, so that no later roll takes its number unawares.
 */
static int write_generation(struct journal *journal, struct roll *roll, uint64_t *start)
{
	const struct generation *generation = roll->chain.list;
	unsigned faults = generation_faults(generation);
	int rc = UNLOCKED(journal->env, generation_announce(journal, generation));

	if (rc == 0 && roll->exact)
		rc = write_exact(journal, roll);
	if (rc == 0)
		rc = write_log(journal, roll, start);
	rc = generation_confirm(generation, faults, rc);

	env_unlock(journal->env);
	if (rc == 0)
		rc = generation_confirm(generation, faults, generation_mark(journal, generation));
	else
		generation_withdraw(journal, generation);
	env_lock(journal->env);
	return rc;
}

static bool is_kept(struct journal *journal, int64_t id, enum journal_file file)
{
	const struct generation *kept = chain_find(&journal->chain, id);

	return kept && (file != JOURNAL_CHECKPOINT || kept->has_checkpoint ||
			(journal->checkpoint && journal->checkpoint->generation.id == id));
}

/* Waits. Deletes the files numbered above `floor` that are not kept. */
static void delete_generations(struct journal *journal, struct member *member, int64_t floor)
{
	struct listed *files;
	int64_t count =
		UNLOCKED(journal->env, member_list(member, JOURNAL_DIRECTORY, SLOW_MS, &files));

	for (int64_t i = 0; i < count; i++) {
		struct generation generation;
		enum journal_file file;
		unsigned index;

		if (generation_parse_name(files[i].name.text, &generation, &file, &index) &&
		    generation.number > floor && !is_kept(journal, generation.id, file))
			UNLOCKED(journal->env,
				 member_unlink(member, JOURNAL_DIRECTORY, files[i].name.text));
	}
	free(files);
}

/* A checkpoint counts as one of those due only if it began after the last request for them. */
static void count_checkpoint(struct journal *journal, const struct checkpoint *checkpoint)
{
	if (checkpoint->asks == journal->asks && journal->checkpoints_due > 0 &&
	    --journal->checkpoints_due == 0)
		journal_set_damage(journal, 0);
}

/* Without memory for a checkpoint, the next roll tries again. */
static void begin_checkpoint(struct journal *journal, const struct record_header *header)
{
	const struct generation *current = journal->chain.list;

	if (journal->checkpoint || current->has_checkpoint ||
	    !plan_checkpoint(journal, &journal->chain, current))
		return;
	journal->checkpoint = checkpoint_new(journal, current, header);
	if (journal->checkpoint)
		journal->checkpoint->asks = journal->asks;
}

/* Waits. What cannot be deleted now goes after the next roll. */
static void adopt(struct journal *journal, struct roll *roll, uint64_t start)
{
	const struct generation *current = journal->chain.list;

	plan_note_lapses(journal, roll->chain.list);
	journal->chain = roll->chain;
	journal->roll_due = journal->broken = false;
	journal->torn = 0;
	record_acknowledge(journal, &roll->record, start);
	meta_mark_logged(journal->meta, roll->record.size - RECORD_HEADER_SIZE);
	journal->sealed = true;

	if (roll->adopts) {
		count_checkpoint(journal, journal->checkpoint);
		checkpoint_free(journal->checkpoint);
		journal->checkpoint = NULL;
	}
	if (roll->exact)
		count_checkpoint(journal, roll->exact);
	begin_checkpoint(journal, &roll->record.header);
	for (unsigned i = 0; i < current->k + current->m; i++)
		delete_generations(journal, current->members[i], 0);
	for (struct member *const *witness = current->witnesses; *witness; witness++)
		delete_generations(journal, *witness, 0);
}

int journal_roll(struct journal *journal)
{
	struct roll *roll = journal->roll;
	uint64_t start = 0;

	/*
	 * Delete what interrupted rolls left, but not while a member that may hold their marker is
	 * missing.
	 */
	if (roll->clears && journal_may_collect(journal)) {
		FOR_MEMBERS (journal->members, member)
			delete_generations(journal, member, journal->head.generation);
	}

	int rc = write_generation(journal, roll, &start);
	if (rc == 0)
		adopt(journal, roll, start);
	if (rc == -ENOSPC) {
		journal_make_room(journal);
		plan_note_full(journal);
	}
	roll_free(journal);
	return rc;
}
