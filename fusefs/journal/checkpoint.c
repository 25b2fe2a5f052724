/*
 * Writing a checkpoint: all rows, a run at a time.
 *
 * Rows may change between two runs, so a checkpoint mixes moments, and may hold changes that never
 * commit. Replaying the log over it mends that, as every change is a whole row. It counts only from
 * the commit that says so in its generation's row, which is made after its last run is durable.
 */
#include "fusefs/journal/internal.h"

#define DEFAULT_SMALL (256 << 10)
#define SMALLS_IN_A_RUN 4
#define DUMP_AT_ONCE (32 << 10)
#define POLL_MS 100

static size_t small_size(const struct journal *journal)
{
	size_t given = journal->env->options.small_metadata;

	return given ? given : DEFAULT_SMALL;
}

struct checkpoint *checkpoint_new(const struct journal *journal,
				  const struct generation *generation,
				  const struct record_header *header)
{
	size_t capacity = SMALLS_IN_A_RUN * small_size(journal) + META_MAX_CHANGE;
	struct checkpoint *checkpoint = malloc(sizeof(*checkpoint) + RECORD_HEADER_SIZE + capacity);
	struct dump *dump = meta_dump_new();

	if (!checkpoint || !dump) {
		free(checkpoint);
		free(dump);
		return NULL;
	}
	*checkpoint = (struct checkpoint){ .generation = *generation,
					   .commit = header->commit,
					   .dump = dump,
					   .size = RECORD_HEADER_SIZE };
	record_header_write(header, checkpoint->bytes);
	return checkpoint;
}

void checkpoint_free(struct checkpoint *checkpoint)
{
	if (checkpoint)
		free(checkpoint->dump);
	free(checkpoint);
}

static int dump_up_to(struct journal *journal, struct checkpoint *checkpoint, size_t goal,
		      bool yielding)
{
	while (!checkpoint->last && checkpoint->size < goal) {
		long size = meta_dump(
			journal->meta, checkpoint->dump, checkpoint->bytes + checkpoint->size,
			min_u64(goal - checkpoint->size, DUMP_AT_ONCE), &checkpoint->last);
		if (size < 0)
			return (int)size;
		checkpoint->size += (size_t)size;
		if (yielding)
			env_yield(journal->env);
	}
	return 0;
}

int checkpoint_fill(struct journal *journal, struct checkpoint *checkpoint, bool yielding)
{
	return dump_up_to(journal, checkpoint, SMALLS_IN_A_RUN * small_size(journal), yielding);
}

int checkpoint_weigh(struct journal *journal)
{
	struct checkpoint *trial =
		checkpoint_new(journal, journal->chain.list, &(struct record_header){ 0 });
	int rc = trial ? dump_up_to(journal, trial, small_size(journal), false) : -ENOMEM;

	if (rc == 0)
		journal->large = !trial->last;
	checkpoint_free(trial);
	return rc;
}

/* Each run is synced, so that a member which drops out for a while costs only that run. */
int checkpoint_write(struct journal *journal, struct checkpoint *checkpoint)
{
	struct generation *generation = &checkpoint->generation;
	unsigned faults = generation_faults(generation);
	struct layout layout;

	generation_layout(journal, generation, JOURNAL_CHECKPOINT, &layout);
	layout.run.position = generation->size[JOURNAL_CHECKPOINT];
	layout.run.sequence = (uint64_t)checkpoint->commit;

	env_unlock(journal->env);
	int rc = generation_write_run(journal, &layout, checkpoint->bytes, checkpoint->size,
				      checkpoint->last);
	if (rc == 0)
		rc = layout_call(&layout, REQUEST_SYNC);
	env_lock(journal->env);

	rc = generation_confirm(generation, faults, rc);
	if (rc < 0)
		return rc;
	generation->size[JOURNAL_CHECKPOINT] = layout.run.position;
	generation->has_checkpoint = checkpoint->last;
	checkpoint->size = 0;
	return 0;
}

static bool all_usable(const struct journal *journal, const struct generation *generation)
{
	for (unsigned i = 0; i < generation->k + generation->m; i++)
		if (!chain_belongs(journal, generation->members[i]) ||
		    !member_may(generation->members[i], BE_WRITTEN))
			return false;
	return true;
}

/* Waits. Returns 0, also while it is waiting for a member; or why the checkpoint must end. */
static int advance(struct journal *journal, struct checkpoint *checkpoint)
{
	if (!chain_find(&journal->chain, checkpoint->generation.id))
		return -ESTALE;

	int rc = all_usable(journal, &checkpoint->generation)
			 ? checkpoint_fill(journal, checkpoint, true)
			 : -ENODEV;
	if (rc == 0)
		rc = checkpoint_write(journal, checkpoint);
	if (rc == 0 || !checkpoint->stalled_since)
		checkpoint->stalled_since = rc == 0 ? 0 : clock_ms();
	if (rc == 0 || rc == -ENOSPC || rc == -ENOMEM || !journal->env->options.background ||
	    clock_ms() - checkpoint->stalled_since > AWAY_MS)
		return rc;
	clock_wait(&journal->env->changed, &journal->env->lock, POLL_MS);
	return 0;
}

static void abandon(struct journal *journal, struct checkpoint *checkpoint)
{
	for (unsigned i = 0; i < MAX_MEMBERS; i++) {
		struct member *member = checkpoint->generation.members[i];
		struct layout layout;

		if (!chain_belongs(journal, member) || !member_may(member, BE_WRITTEN))
			continue;
		generation_layout(journal, &checkpoint->generation, JOURNAL_CHECKPOINT, &layout);
		UNLOCKED(journal->env,
			 member_call(member, REQUEST_UNLINK, layout_name(&layout, i).text, 0));
	}
	journal->checkpoint = NULL;
	checkpoint_free(checkpoint);
}

int journal_advance_checkpoint(struct journal *journal)
{
	struct checkpoint *checkpoint = journal->checkpoint;

	if (journal->advancing) {
		clock_wait(&journal->env->changed, &journal->env->lock, POLL_MS);
		return 1;
	}
	if (!checkpoint || checkpoint->generation.has_checkpoint || !journal_open_to_jobs(journal))
		return 0;

	journal->advancing = true;
	int rc = advance(journal, checkpoint);
	bool shortage = rc == -ENOSPC || rc == -ENOMEM;
	if (shortage)
		journal->no_checkpoint_until = clock_ms() + AWAY_MS;
	if (rc < 0)
		abandon(journal, checkpoint);
	journal->advancing = false;
	return shortage ? rc : 1;
}
