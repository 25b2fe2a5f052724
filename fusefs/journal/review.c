/* Judging the journal on the members: what is damaged, and how much more it can lose. */
#include "fusefs/journal/catalog.h"
#include "fusefs/journal/internal.h"
#include "fusefs/member/topology.h"

#include <stdatomic.h>

static uint64_t noted_damage(const struct journal *journal)
{
	struct damage_row damage = { .segment = JOURNAL_SEGMENT };

	return meta_get(journal->meta, TABLE_DAMAGE, &damage) == 0 ? (uint64_t)damage.fragments : 0;
}

uint64_t journal_damage(const struct journal *journal)
{
	return noted_damage(journal) | journal->torn;
}

void journal_set_damage(struct journal *journal, uint64_t members)
{
	struct damage_row damage = { .segment = JOURNAL_SEGMENT, .fragments = (int64_t)members };

	if (members == noted_damage(journal))
		return;
	if (members)
		meta_put(journal->meta, TABLE_DAMAGE, &damage);
	else
		meta_delete(journal->meta, TABLE_DAMAGE, &damage);
}

static void keep_as_found(struct journal *journal, struct catalog_entry *entry)
{
	struct generation *generation = &journal->chain.list[journal->chain.count++];

	generation_learn_shape(journal, &entry->generation, 0);
	*generation = entry->generation;
	generation->has_checkpoint = true;
	for (unsigned i = 0; i < MAX_MEMBERS; i++)
		if (!chain_belongs(journal, generation->members[i]))
			generation->members[i] = NULL;
}

/* Format 1 has no rows for its two generations, and a checkpoint in each. */
static void find_chain(struct journal *journal, struct catalog *catalog)
{
	struct catalog_entry *entry = catalog_find(catalog, journal->head.generation_id);
	struct record first = { 0 };

	if (!entry) {
		journal->chain = (struct chain){ .count = 1 };
		return;
	}
	keep_as_found(journal, entry);
	if (generation_record_at(journal, &entry->generation, 0, &first) == 0 &&
	    (entry = catalog_find(catalog, first.header.predecessor)) &&
	    entry->generation.number < journal->head.generation)
		keep_as_found(journal, entry);
	free(first.bytes);
}

/* Each member's row names the last generation in which it took part. */
static void find_witnesses(const struct journal *journal, struct generation *current)
{
	unsigned count = 0;

	FOR_MEMBERS (journal->members, member)
		if (member_row(member)->generation_id == current->id &&
		    !generation_has(current, member) &&
		    current->k + current->m + count < MAX_MEMBERS)
			current->witnesses[count++] = member;
}

static int load_chain(struct journal *journal, struct catalog *catalog)
{
	struct chain *chain = &journal->chain;
	int rc = chain_get_rows(journal);

	if (chain->count == 0)
		find_chain(journal, catalog);
	else
		find_witnesses(journal, chain->list);
	for (unsigned i = 0; i < chain->count; i++) {
		const struct catalog_entry *entry = catalog_find(catalog, chain->list[i].id);

		if (entry && chain->list[i].has_checkpoint)
			chain->list[i].size[JOURNAL_CHECKPOINT] =
				entry->generation.size[JOURNAL_CHECKPOINT];
	}
	chain->list[0].size[JOURNAL_LOG] = (uint64_t)journal->head.end;
	return rc;
}

static bool heard(const struct member *member)
{
	return member && member_may(member, BE_READ) && !member_silent(member);
}

/* The members that should hold a generation's checkpoint and so much of its log, and do not. */
static uint64_t lacking(const struct journal *journal, struct catalog *catalog,
			const struct generation *generation, uint64_t log_size)
{
	const struct catalog_entry *entry = catalog_find(catalog, generation->id);
	uint64_t checkpoint_size = max_u64(generation->size[JOURNAL_CHECKPOINT], 1), members = 0;

	for (unsigned i = 0; (entry || !journal->doubt) && i < MAX_MEMBERS; i++)
		if (heard(generation->members[i]) &&
		    (!entry || entry->sizes[JOURNAL_LOG][i] < log_size ||
		     (generation->has_checkpoint &&
		      entry->sizes[JOURNAL_CHECKPOINT][i] != checkpoint_size)))
			members |= bit(member_number(generation->members[i]));

	/* Format 1 has no witnesses, and only the files that were found show its members. */
	FOR_MEMBERS (journal->members, member)
		if (heard(member) && generation->id && !generation->format_2 &&
		    member_row(member)->generation_id == generation->id &&
		    !generation_has(generation, member))
			members |= bit(member_number(member));
	return members;
}

/*
 * Notes which members lack the current marker. Returns true if none does, and no log has anything
 * past the last record.
 */
static bool review_end(struct journal *journal, struct catalog *catalog)
{
	const struct catalog_entry *entry = catalog_find(catalog, journal->head.generation_id);
	bool goes_on = false;

	journal->unmarked = 0;
	FOR_MEMBERS (journal->members, member)
		if (entry && member_may(member, BE_READ) &&
		    generation_enrols(journal->chain.list, member) &&
		    !catalog_marked_on(entry, member))
			journal->unmarked |= bit(member_number(member));
	for (unsigned i = 0; entry && i < MAX_MEMBERS; i++)
		goes_on |= catalog_log_goes_on(entry, i, (uint64_t)journal->head.end);
	return entry && !goes_on && !journal->unmarked;
}

/*
 * The last record may be torn on some members, yet have its full length on all. A roll writes it
 * again, unless it is its generation's first, which was durable before any marker was made.
 */
static int review_tail(struct journal *journal, uint64_t *damaged)
{
	const struct head *head = &journal->head;
	struct record *tail = &journal->tail;

	free(tail->bytes);
	journal->torn = 0;

	int rc = generation_record_at(journal, journal->chain.list, (uint64_t)head->start, tail);
	if (rc < 0 && rc != -ENODATA)
		return rc;
	journal->broken = rc < 0 || tail->header.hash != head->hash;
	if (journal->broken || head->start == 0) {
		free(tail->bytes);
		tail->bytes = NULL;
	}
	return generation_check(journal, journal->chain.list, JOURNAL_LOG, (uint64_t)head->start,
				(uint64_t)head->end, tail->bytes ? &journal->torn : damaged);
}

/*
 * Replay cannot tell damage from a torn tail, nor name a member by its number. So whichever kind of
 * file it had to decode around is checked now, up to the last record.
 */
static int review_replayed(struct journal *journal, uint64_t *damaged)
{
	uint64_t kinds = atomic_exchange(&journal->decoded_around, 0);
	int rc = 0;

	for (unsigned i = 0; rc == 0 && i < chain_needed(&journal->chain); i++) {
		const struct generation *generation = &journal->chain.list[i];

		if (kinds & bit(FRAGMENT_CHECKPOINT))
			rc = generation_check(journal, generation, JOURNAL_CHECKPOINT, 0,
					      generation->size[JOURNAL_CHECKPOINT], damaged);
		if (rc == 0 && (kinds & bit(FRAGMENT_LOG)))
			rc = generation_check(journal, generation, JOURNAL_LOG, 0,
					      i ? generation->size[JOURNAL_LOG]
						: (uint64_t)journal->head.start,
					      damaged);
	}
	return rc;
}

int journal_review(struct journal *journal, struct catalog *catalog)
{
	const struct chain *chain = &journal->chain;
	uint64_t damaged = noted_damage(journal);

	int rc = load_chain(journal, catalog);
	if (rc == 0)
		rc = checkpoint_weigh(journal);
	if (rc == 0)
		rc = review_replayed(journal, &damaged);
	if (rc == 0)
		rc = review_tail(journal, &damaged);
	if (rc < 0)
		return rc;

	unsigned needed = chain_needed(chain);
	for (unsigned i = 0; i < needed; i++)
		damaged |= lacking(journal, catalog, &chain->list[i],
				   i ? chain->list[i].size[JOURNAL_LOG]
				     : (uint64_t)journal->head.start);
	journal_set_damage(journal, damaged);
	if (damaged ||
	    (journal->restored_from && journal->restored_from != chain->list[needed - 1].id))
		journal_ask_checkpoints(journal);
	journal->roll_due = !review_end(journal, catalog) || journal->broken || journal->torn ||
			    journal->highest > journal->head.generation;
	return 0;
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

static const struct generation *oldest_after(const struct chain *chain, int64_t number)
{
	for (unsigned i = chain->count; i-- > 0;)
		if (chain->list[i].number > number)
			return &chain->list[i];
	return NULL;
}

int journal_check(struct journal *journal)
{
	struct generation generation = { 0 };
	const struct generation *next;

	while ((next = oldest_after(&journal->chain, generation.number))) {
		uint64_t damaged = 0;

		generation = *next;
		int rc = UNLOCKED(journal->env, check_generation(journal, &generation, &damaged));
		if (rc < 0)
			return rc;

		/* Keep known damage: it may be a missing file, which this check would not see. */
		if (chain_find(&journal->chain, generation.id))
			journal_set_damage(journal, noted_damage(journal) | damaged);
	}
	return 0;
}

/* By number, the members whose part of a generation can be counted on. */
static uint64_t sound_members(const struct journal *journal, const struct generation *generation)
{
	uint64_t sound = 0;

	for (unsigned i = 0; i < generation->k + generation->m; i++)
		if (chain_belongs(journal, generation->members[i]) &&
		    member_may(generation->members[i], COUNT_AS_COPY))
			sound |= bit(member_number(generation->members[i]));
	return sound & ~journal_damage(journal);
}

static uint64_t sound_witnesses(const struct journal *journal)
{
	uint64_t sound = 0;

	for (struct member *const *each = journal->chain.list[0].witnesses; *each; each++)
		if (chain_belongs(journal, *each) && member_may(*each, COUNT_AS_COPY))
			sound |= bit(member_number(*each));
	return sound & ~journal_damage(journal);
}

/* The journal of a pool that is not open for writing stays as it is, whoever has gone since. */
int journal_margin(const struct journal *journal)
{
	/* A recovery passes over a generation of which it finds no marker. */
	uint64_t marked = (sound_members(journal, journal->chain.list) | sound_witnesses(journal)) &
			  ~journal->unmarked;
	int least = marked ? topology_margin(journal->members, marked, 1) : 0;

	for (unsigned age = chain_needed(&journal->chain); age-- > 0;) {
		const struct generation *generation = &journal->chain.list[age];
		int margin = topology_margin(journal->members, sound_members(journal, generation),
					     generation->k);

		least = margin < least ? margin : least;
	}
	return least;
}

bool journal_is_whole(const struct journal *journal)
{
	for (unsigned age = chain_needed(&journal->chain); age-- > 0;) {
		const struct generation *generation = &journal->chain.list[age];
		uint64_t sound =
			sound_members(journal, generation) & ~(age ? 0 : journal->unmarked);

		if (bit_count(sound) < generation->k + generation_parity(generation))
			return false;
	}
	return true;
}

int journal_parity(const struct journal *journal)
{
	unsigned least = MAX_MEMBERS;

	for (unsigned age = chain_needed(&journal->chain); age-- > 0;)
		least = (unsigned)min_u64(least, generation_parity(&journal->chain.list[age]));
	return (int)least;
}
