/* The generations that are kept, and their rows. */
#include "fusefs/journal/internal.h"

#define LEFT MAX_MEMBERS

struct generation *chain_find(struct chain *chain, int64_t id)
{
	for (unsigned i = 0; i < chain->count; i++)
		if (chain->list[i].id == id)
			return &chain->list[i];
	return NULL;
}

/* The count of generations down to the first checkpoint from place `from` on, or of all. */
static unsigned through_checkpoint(const struct chain *chain, unsigned from)
{
	for (unsigned i = from; i < chain->count; i++)
		if (chain->list[i].has_checkpoint)
			return i + 1;
	return chain->count;
}

unsigned chain_needed(const struct chain *chain)
{
	return through_checkpoint(chain, 0);
}

void chain_prune(struct chain *chain)
{
	chain->count = through_checkpoint(chain, chain_needed(chain));
}

bool chain_belongs(const struct journal *journal, const struct member *member)
{
	return member && members_at(journal->members, member_number(member)) == member;
}

static struct generation_row row_of(const struct journal *journal,
				    const struct generation *generation)
{
	struct generation_row row = { .number = generation->number,
				      .id = generation->id,
				      .k = generation->k,
				      .m = generation->m,
				      .has_checkpoint = generation->has_checkpoint,
				      .log_size = (int64_t)generation->size[JOURNAL_LOG],
				      .width = generation->k + generation->m };

	for (unsigned i = 0; i < row.width; i++)
		row.members[i] = chain_belongs(journal, generation->members[i])
					 ? (uint8_t)member_number(generation->members[i])
					 : LEFT;
	return row;
}

void chain_put_rows(struct journal *journal, struct chain *chain)
{
	struct generation_row row = { .number = INT64_MAX };

	while (meta_generation_before(journal->meta, row.number, &row) == 0)
		if (!chain_find(chain, row.id))
			meta_delete(journal->meta, TABLE_GENERATION, &row);

	for (unsigned i = 0; i < chain->count; i++) {
		struct generation_row old = { .number = chain->list[i].number };

		row = row_of(journal, &chain->list[i]);
		if (meta_get(journal->meta, TABLE_GENERATION, &old) < 0 ||
		    memcmp(&old, &row, sizeof(row)) != 0)
			meta_put(journal->meta, TABLE_GENERATION, &row);
	}
}

int chain_get_rows(struct journal *journal)
{
	struct generation_row row = { .number = journal->head.generation + 1 };
	struct chain *chain = &journal->chain;

	for (chain->count = 0; meta_generation_before(journal->meta, row.number, &row) == 0;) {
		if (chain->count == MAX_GENERATIONS || row.width != row.k + row.m ||
		    (chain->count == 0 && row.id != journal->head.generation_id))
			return meta_fail(journal->meta,
					 "the rows of the generations make no sense");

		struct generation *generation = &chain->list[chain->count++];
		*generation = (struct generation){ .number = row.number,
						   .id = row.id,
						   .k = (unsigned)row.k,
						   .m = (unsigned)row.m,
						   .format_2 = true,
						   .has_checkpoint = row.has_checkpoint,
						   .size[JOURNAL_LOG] = (uint64_t)row.log_size };
		for (unsigned i = 0; i < row.width; i++)
			generation->members[i] = members_at(journal->members, row.members[i]);
	}
	return meta_error(journal->meta);
}

void chain_forget_member(struct journal *journal, int64_t number)
{
	struct generation_row row = { .number = INT64_MAX };

	while (meta_generation_before(journal->meta, row.number, &row) == 0) {
		if (!memchr(row.members, (int)number, (size_t)row.width))
			continue;
		for (unsigned i = 0; i < row.width; i++)
			row.members[i] = row.members[i] == number ? LEFT : row.members[i];
		meta_put(journal->meta, TABLE_GENERATION, &row);
	}
}
