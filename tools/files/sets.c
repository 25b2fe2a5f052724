#include "tools/files/sets.h"

#include "tools/files/reader.h"
#include "tools/loose/loose.h"

#include <stdlib.h>

/* Of several sets, each is offered this many of the files that no header claims. */
#define MAX_UNCLAIMED 64

static const struct command reading = { .options = { READER_OPTIONS } };

bool verdict_print(const struct verdict *verdict, void *context)
{
	static const char *const outcomes[] = {
		[EXIT_WELL] = "the set is whole",
		[EXIT_DAMAGE] = "it can be decoded, and 'lacuna rebuild' can restore the set",
		[EXIT_LOST] = "it cannot be decoded without more",
	};

	(void)context;
	cli_print("the set of %s: %u of %u fragments are intact, and %u are needed; %s",
		  verdict->path, verdict->intact, verdict->k + verdict->m, verdict->k,
		  outcomes[verdict->status]);
	return true;
}

static bool any_damaged(const struct reader *reader)
{
	for (size_t i = 0; i < reader->count; i++)
		if (reader->inputs[i].damaged && !reader->inputs[i].foreign)
			return true;
	return false;
}

/* A walk that stops early has not seen all the damage, so it salvages to the end, into nothing. */
static enum exit_status judge(const struct judging *judging, struct reader *reader,
			      const struct candidate *candidate)
{
	struct verdict verdict = { candidate ? candidate->id : NULL,
				   candidate ? candidate->path : reader->inputs[0].path, reader->k,
				   .m = reader->m };
	struct walk walk = { "checking", .thorough = true, .gaps = &(struct gaps){ 0 } };

	if (!judging->known_intact)
		verdict.status = reader->kind->walk(reader, &walk);
	if (verdict.status == EXIT_ERROR)
		return EXIT_ERROR;
	for (unsigned i = 0; i < reader->k + reader->m; i++)
		verdict.intact += reader_has_intact(reader, i);

	if (judging->known_intact && verdict.intact < reader->k)
		verdict.status = EXIT_LOST;
	if (verdict.status == EXIT_WELL &&
	    (verdict.intact < reader->k + reader->m || any_damaged(reader)))
		verdict.status = EXIT_DAMAGE;
	return judging->tell(&verdict, judging->context) ? verdict.status : EXIT_ERROR;
}

/* The inputs that are not pieces of loose fragments: Swift's files, and ones that nothing claims.
 */
struct others {
	const struct input **inputs;
	size_t count;
};

static bool list_others(const struct reader *all, struct others *others)
{
	bool *claimed = calloc(all->count, sizeof(*claimed));

	others->inputs = calloc(all->count, sizeof(*others->inputs));
	if (claimed && others->inputs) {
		for (size_t i = 0; i < all->candidate_count; i++)
			for (size_t at = 0, input;
			     loose_holder(all, &all->candidates[i], &at, &input);)
				claimed[input] = true;
		for (size_t i = 0; i < all->count; i++)
			if (!claimed[i])
				others->inputs[others->count++] = &all->inputs[i];
	}
	free(claimed);
	return claimed && others->inputs;
}

static bool lend_inputs(const struct reader *all, const struct others *others,
			const struct candidate *candidate, struct reader *one)
{
	bool loose = candidate->kind == &loose_reader, well = true;
	size_t unclaimed = 0;

	for (size_t at = 0, input; well && loose_holder(all, candidate, &at, &input);)
		well = reader_borrow(one, &all->inputs[input]);
	for (size_t i = 0; well && i < others->count && unclaimed < MAX_UNCLAIMED; i++) {
		if (others->inputs[i]->swift == loose)
			continue;
		unclaimed += loose;
		well = reader_borrow(one, others->inputs[i]);
	}
	return well;
}

/* Each set gets a reader with only its own inputs, so that many sets cost no more for each. */
static enum exit_status judge_one_of_many(const struct judging *judging, const struct reader *all,
					  const struct others *others,
					  const struct candidate *candidate)
{
	struct arguments arguments = { &reading, .values = { candidate->id } };
	struct reader one = { .borrows = true };

	for (int i = 1; i < MAX_OPTIONS && reading.options[i].name; i++)
		arguments.values[i] = cli_value(judging->arguments, reading.options[i].name);

	enum exit_status status = lend_inputs(all, others, candidate, &one)
					  ? reader_survey(&one, &arguments)
					  : EXIT_ERROR;
	if (status == EXIT_WELL)
		status = reader_elect(&one, &arguments);
	if (status == EXIT_WELL)
		status = judge(judging, &one, candidate);
	reader_close(&one);
	return status;
}

static enum exit_status judge_many(const struct judging *judging, const struct reader *all)
{
	struct others others = { 0 };
	enum exit_status worst = list_others(all, &others) ? EXIT_WELL : cli_fail("out of memory");
	bool ready = worst == EXIT_WELL;

	for (size_t i = 0; ready && i < all->candidate_count && !cli_interrupted(); i++) {
		enum exit_status status =
			judge_one_of_many(judging, all, &others, &all->candidates[i]);

		worst = status > worst ? status : worst;
	}
	free(others.inputs);
	return cli_interrupted() ? EXIT_ERROR : worst;
}

enum exit_status sets_judge(const struct judging *judging)
{
	struct reader reader = { 0 };

	enum exit_status status = reader_add_operands(&reader, judging->arguments);
	if (status == EXIT_WELL)
		status = reader_survey(&reader, judging->arguments);
	if (status == EXIT_WELL && reader.candidate_count > 1)
		status = judge_many(judging, &reader);
	else if (status == EXIT_WELL &&
		 (status = reader_elect(&reader, judging->arguments)) == EXIT_WELL)
		status = judge(judging, &reader, reader.candidates);
	reader_close(&reader);
	return status;
}
