/*
 * When to roll, onto which members, and when to write a checkpoint.
 *
 * A checkpoint is begun once the logs have outgrown the last checkpoint. The new one is then at
 * most twice the size of the logs, so the journal writes at most three bytes for each byte of log.
 * Logs can be deleted only after a checkpoint, so one is begun sooner if they are about to take the
 * room that it needs.
 */
#include "fusefs/journal/internal.h"

#define MIN_LOG_LIMIT (64 << 10)
#define MAX_LOG_LIMIT (4 << 20)
#define MAX_NEEDED 48
#define EARLIEST 16 /* logs below 1/16 of their limit are never worth a checkpoint */

/*
 * A member that has dropped out is taken back once it has been steady for this long, doubled for
 * each time that it has dropped out.
 */
#define PROBATION_MS 15000
#define MAX_DOUBLINGS 9

/*
 * A checkpoint on more members than the current set counts as the size it would have on that set.
 */
static uint64_t checkpoint_share(const struct generation *generation,
				 const struct generation *current)
{
	uint64_t size = generation->size[JOURNAL_CHECKPOINT];

	return current->witnesses[0] && current->k && generation->k > current->k
		       ? size * generation->k / current->k
		       : size;
}

struct journal_usage journal_usage(const struct journal *journal)
{
	const struct chain *chain = &journal->chain;
	unsigned needed = chain_needed(chain);
	struct journal_usage usage = { .k = chain->list[0].k };

	for (unsigned i = 0; i < chain->count; i++) {
		const uint64_t *size = chain->list[i].size;

		*(i < needed ? &usage.checkpoint : &usage.old_checkpoint) +=
			checkpoint_share(&chain->list[i], chain->list);
		*(i < needed ? &usage.log : &usage.old_log) += size[JOURNAL_LOG];
	}

	uint64_t floor = min_u64(members_least_size(journal->members) / 128, MAX_LOG_LIMIT);
	usage.unlogged = meta_unlogged(journal->meta) / max_u64(usage.k, 1);
	usage.log_limit = max_u64(max_u64(floor, MIN_LOG_LIMIT), usage.checkpoint);
	return usage;
}

void journal_usage_by_member(const struct journal *journal, uint64_t bytes[MAX_MEMBERS])
{
	memset(bytes, 0, MAX_MEMBERS * sizeof(*bytes));
	for (unsigned age = 0; age < journal->chain.count; age++) {
		const struct generation *generation = &journal->chain.list[age];

		for (unsigned i = 0; i < generation->k + generation->m; i++)
			if (chain_belongs(journal, generation->members[i]))
				bytes[member_number(generation->members[i])] +=
					generation->size[JOURNAL_CHECKPOINT] +
					generation->size[JOURNAL_LOG];
	}
}

unsigned journal_k(const struct journal *journal)
{
	return (unsigned)max_u64(journal->chain.list[0].k, 1);
}

void journal_note_room(struct journal *journal, const struct member *member)
{
	journal->full &= ~bit(member_number(member));
}

/* Whatever has filled the set may have filled the witnesses too, and only a probe shows that. */
void plan_note_full(struct journal *journal)
{
	uint64_t limit = journal_usage(journal).log_limit;

	members_probe(journal->members, SLOW_MS);
	FOR_MEMBERS (journal->members, member)
		if (member_free_bytes(member) < limit)
			journal->full |= bit(member_number(member));
}

void plan_watch(struct journal *journal)
{
	int64_t now = clock_ms();

	FOR_MEMBERS (journal->members, member) {
		struct attendance *seen = &journal->attendance[member_number(member)];

		if (member_may(member, COUNT_AS_COPY))
			seen->away_since = 0;
		else if (!seen->away_since)
			seen->away_since = now;
		if (!member_may(member, BE_WRITTEN) || !member_prompt(member))
			seen->unsteady_at = now;
	}
}

void plan_note_lapses(struct journal *journal, const struct generation *next)
{
	FOR_MEMBERS (journal->members, member) {
		struct attendance *seen = &journal->attendance[member_number(member)];

		if (generation_enrols(journal->chain.list, member) &&
		    !generation_enrols(next, member))
			seen->lapses += seen->lapses < MAX_DOUBLINGS;
	}
}

static bool on_probation(const struct journal *journal, const struct member *member)
{
	const struct attendance *seen = &journal->attendance[member_number(member)];

	return seen->lapses > 0 && !generation_enrols(journal->chain.list, member) &&
	       clock_ms() - seen->unsteady_at < (int64_t)PROBATION_MS << seen->lapses;
}

/* Small metadata moves at no cost, so only large metadata avoids leaving or unsteady members. */
void plan_generation(const struct journal *journal, struct generation *generation)
{
	uint64_t avoided = journal->full;

	FOR_MEMBERS (journal->members, member)
		if (journal->large &&
		    (member_row(member)->leaving || on_probation(journal, member)))
			avoided |= bit(member_number(member));
	*generation = (struct generation){ .format_2 = true };

	struct member *chosen[MAX_MEMBERS];
	uint64_t among = 0;
	for (unsigned i = members_for_journal(journal->members, avoided, chosen); i-- > 0;)
		among |= bit(member_number(chosen[i]));
	if (among)
		set_choose(journal, among, generation);
}

static bool given_up(const struct journal *journal, const struct member *member)
{
	if (!chain_belongs(journal, member) || member_row(member)->leaving)
		return true;

	int64_t since = journal->attendance[member_number(member)].away_since;
	return since && clock_ms() - since > AWAY_MS;
}

static bool weaker_for_good(const struct journal *journal, const struct generation *generation,
			    const struct generation *planned)
{
	for (unsigned i = 0; i < generation->k + generation->m; i++)
		if (given_up(journal, generation->members[i]) &&
		    !generation_has(planned, generation->members[i]))
			return true;
	return generation_parity(generation) < generation_parity(planned);
}

static unsigned count_with_room(const struct journal *journal, const struct generation *planned,
				uint64_t size)
{
	unsigned count = 0;

	for (unsigned i = 0; i < planned->k + planned->m; i++)
		count += members_free_space(journal->members, planned->members[i]) >= size;
	return count;
}

/*
 * Whether a checkpoint is due, and has room, so that the logs can be deleted. It could be as large
 * as the last checkpoint plus the logs, but is seldom much larger than the last checkpoint alone.
 */
static bool logs_are_to_go(const struct journal *journal, const struct generation *planned,
			   uint64_t logs, bool too_many)
{
	struct journal_usage usage = journal_usage(journal);
	unsigned width = planned->k + planned->m;
	bool last_chance =
		logs > usage.log_limit / EARLIEST &&
		2 * count_with_room(journal, planned, usage.checkpoint + 2 * logs) <= width;

	return (logs > usage.log_limit || too_many || last_chance) &&
	       count_with_room(journal, planned, usage.checkpoint) == width;
}

bool plan_checkpoint(const struct journal *journal, const struct chain *chain,
		     const struct generation *planned)
{
	unsigned needed = chain_needed(chain);
	uint64_t logs = 0;

	if (clock_ms() < journal->no_checkpoint_until)
		return false;
	for (unsigned i = 0; i < needed; i++) {
		if (weaker_for_good(journal, &chain->list[i], planned))
			return true;
		logs += chain->list[i].size[JOURNAL_LOG];
	}
	return journal->checkpoints_due > 0 ||
	       logs_are_to_go(journal, planned, logs, needed > MAX_NEEDED);
}

uint64_t journal_checkpoint_lag(const struct journal *journal)
{
	const struct checkpoint *checkpoint = journal->checkpoint;
	uint64_t since = 0;

	if (!checkpoint || checkpoint->generation.has_checkpoint)
		return 0;
	for (unsigned i = 0; i < journal->chain.count; i++)
		if (journal->chain.list[i].number >= checkpoint->generation.number)
			since += journal->chain.list[i].size[JOURNAL_LOG];

	struct journal_usage usage = journal_usage(journal);
	return max_u64(since, usage.log - min_u64(usage.log, usage.log_limit));
}

bool journal_roll_due(const struct journal *journal)
{
	const struct generation *current = journal->chain.list;
	struct generation planned;

	plan_generation(journal, &planned);
	if (journal->roll_due || !current->format_2 || planned.k != current->k ||
	    planned.m != current->m ||
	    memcmp(planned.members, current->members, sizeof(planned.members)) != 0 ||
	    memcmp(planned.witnesses, current->witnesses, sizeof(planned.witnesses)) != 0)
		return true;
	return journal->checkpoint ? journal->checkpoint->generation.has_checkpoint
				   : plan_checkpoint(journal, &journal->chain, &planned);
}

void journal_ask_checkpoints(struct journal *journal)
{
	journal->checkpoints_due = 2;
	journal->asks++;
	journal->no_checkpoint_until = 0;
	for (unsigned i = 0; i < MAX_MEMBERS; i++)
		journal->attendance[i].lapses = 0;
}
