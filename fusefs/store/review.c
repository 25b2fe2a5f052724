/* Judging the journal on the members: what is damaged, and whose history has diverged. */
#include "fusefs/store/internal.h"

static bool belongs(const struct store *store, const struct member *member)
{
	return member && member->row.number >= 0 && store->members[member->row.number] == member;
}

static void forget_strangers(const struct store *store, struct generation *generation)
{
	for (unsigned i = 0; i < MAX_MEMBERS; i++)
		if (!belongs(store, generation->members[i]))
			generation->members[i] = NULL;
}

int journal_review(struct store *store)
{
	struct journal *journal = &store->journal;
	struct generation *current = &journal->current;
	struct damage_row damage = segment_damage(store, JOURNAL_SEGMENT);
	uint64_t damaged = (uint64_t)damage.fragments, holders = 0;

	forget_strangers(store, current);
	forget_strangers(store, &journal->previous);
	for (unsigned i = 0; i < MAX_MEMBERS; i++) {
		uint64_t member = current->members[i] ? bit(current->members[i]->row.number) : 0;

		holders |= member;
		damaged |= journal->lacking & bit(i) ? member : 0;
	}
	FOR_MEMBERS (store, member)
		if (member->present && member->row.generation_id == current->id)
			damaged |= bit(member->row.number) & ~holders;

	/* The last record may be torn on some members, yet have its full length on all. */
	int rc = generation_check(store, current, JOURNAL_LOG, (uint64_t)journal->head.start,
				  (uint64_t)journal->head.end, &damaged);
	damage.fragments = (int64_t)damaged;
	segment_set_damage(store, &damage);
	if (damaged || journal->highest > current->number)
		journal->rolls_due = 2;
	return rc;
}

static int check_generation(struct store *store, const struct generation *generation,
			    uint64_t *damaged)
{
	int rc = generation_check(store, generation, JOURNAL_CHECKPOINT, 0,
				  generation->size[JOURNAL_CHECKPOINT], damaged);

	return rc < 0 ? rc
		      : generation_check(store, generation, JOURNAL_LOG, 0,
					 generation->size[JOURNAL_LOG], damaged);
}

int journal_check(struct store *store, uint64_t *damaged)
{
	struct generation current, previous;
	int rc;

	/* A roll deletes files, which would pass for damage. */
	store_lock(store);
	do {
		current = store->journal.current;
		previous = store->journal.previous;
		store_unlock(store);
		*damaged = 0;
		rc = check_generation(store, &current, damaged);
		if (rc == 0)
			rc = check_generation(store, &previous, damaged);
		store_lock(store);
	} while (rc == 0 && *damaged && current.id != store->journal.current.id);
	store_unlock(store);
	return rc;
}

int journal_diverges(struct store *store, struct member *member, int64_t patience_ms)
{
	struct listed *files;
	int64_t count = member_list(member, JOURNAL_DIRECTORY, patience_ms, &files);
	bool diverges = false;

	store_lock(store);
	for (int64_t i = 0; i < count; i++) {
		struct generation held;
		enum journal_file file;
		unsigned index;

		if (generation_parse_name(files[i].name.text, &held, &file, &index) &&
		    file == JOURNAL_MARKER && held.number >= member->row.generation &&
		    held.id != member->row.generation_id &&
		    meta_get(store->meta, TABLE_ABANDONED, &(struct abandoned_row){ held.id }) != 0)
			diverges = true;
	}
	store_unlock(store);
	free(files);
	return count < 0 ? (int)count : diverges;
}
