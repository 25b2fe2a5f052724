/* Judging the journal on the members: what is damaged, and how much more it can lose. */
#include "fusefs/journal/internal.h"

uint64_t journal_damage(const struct journal *journal)
{
	struct damage_row damage = { .segment = JOURNAL_SEGMENT };

	return meta_get(journal->meta, TABLE_DAMAGE, &damage) == 0 ? (uint64_t)damage.fragments : 0;
}

void journal_set_damage(struct journal *journal, uint64_t members)
{
	struct damage_row damage = { .segment = JOURNAL_SEGMENT, .fragments = (int64_t)members };

	if (members == journal_damage(journal))
		return;
	if (members)
		meta_put(journal->meta, TABLE_DAMAGE, &damage);
	else
		meta_delete(journal->meta, TABLE_DAMAGE, &damage);
}

static bool belongs(const struct journal *journal, const struct member *member)
{
	return member && members_at(journal->members, member->row.number) == member;
}

static void forget_strangers(const struct journal *journal, struct generation *generation)
{
	for (unsigned i = 0; i < MAX_MEMBERS; i++)
		if (!belongs(journal, generation->members[i]))
			generation->members[i] = NULL;
}

int journal_review(struct journal *journal)
{
	struct generation *current = &journal->current;
	uint64_t damaged = journal_damage(journal), holders = 0;

	forget_strangers(journal, current);
	forget_strangers(journal, &journal->previous);
	for (unsigned i = 0; i < MAX_MEMBERS; i++) {
		uint64_t member = current->members[i] ? bit(current->members[i]->row.number) : 0;

		holders |= member;
		damaged |= journal->lacking & bit(i) ? member : 0;
	}
	FOR_MEMBERS (journal->members, member)
		if (member->present && !member_silent(member) &&
		    member->row.generation_id == current->id)
			damaged |= bit(member->row.number) & ~holders;

	/* The last record may be torn on some members, yet have its full length on all. */
	int rc = generation_check(journal, current, JOURNAL_LOG, (uint64_t)journal->head.start,
				  (uint64_t)journal->head.end, &damaged);
	journal_set_damage(journal, damaged);
	if (damaged || journal->highest > current->number)
		journal->rolls_due = 2;
	return rc;
}

static int check_generation(struct journal *journal, const struct generation *generation,
			    uint64_t *damaged)
{
	int rc = generation_check(journal, generation, JOURNAL_CHECKPOINT, 0,
				  generation->size[JOURNAL_CHECKPOINT], damaged);

	return rc < 0 ? rc
		      : generation_check(journal, generation, JOURNAL_LOG, 0,
					 generation->size[JOURNAL_LOG], damaged);
}

int journal_check(struct journal *journal)
{
	struct generation current, previous;
	uint64_t damaged;
	int rc;

	/* A roll deletes files, which would pass for damage. */
	do {
		current = journal->current;
		previous = journal->previous;
		damaged = 0;
		rc = UNLOCKED(journal->env, check_generation(journal, &current, &damaged));
		if (rc == 0)
			rc = UNLOCKED(journal->env, check_generation(journal, &previous, &damaged));
	} while (rc == 0 && damaged && current.id != journal->current.id);

	/* What was known stays: it may be a missing file, which no check would meet. */
	if (rc == 0)
		journal_set_damage(journal, journal_damage(journal) | damaged);
	return rc;
}

/* The journal of a pool that is not open for writing stays as it is, whoever has gone since. */
int journal_margin(const struct journal *journal)
{
	const struct generation *current = &journal->current;
	uint64_t sound = 0, damaged = journal_damage(journal);

	for (unsigned i = 0; i < current->k + current->m; i++)
		if (current->members[i] && member_reliable(current->members[i]))
			sound |= bit(current->members[i]->row.number) & ~damaged;
	return (int)bit_count(sound) - (int)current->k;
}

/* A last member holds both fragments. */
int journal_parity(const struct journal *journal)
{
	const struct generation *current = &journal->current;

	return current->members[0] && current->members[0] == current->members[1] ? 0
										 : (int)current->m;
}
