/*
 * Lets the object's ETag choose among the readings of its disputed segments.
 *
 * The ETag can only judge a whole object, so one pass carries several *theories* along: each is a
 * choice of reading for every disputed segment so far, with the MD5 of the bytes that this gives.
 * At a disputed segment each theory branches, and those that accuse the fewest archives are kept.
 * Most disputes need one theory, so wider passes are made only when narrower ones have failed.
 */
#include "plugin/common/bytes.h"
#include "tools/archive/segment.h"
#include "tools/cli/progress.h"
#include "tools/files/array.h"

#include <string.h>

/* The widest pass can follow every subset of one segment at 10+4. */
static const size_t widths[] = { 1, 4, 1024 };

/* The bytes that may be decoded and summed for one object: so many, or so many times its length. */
#define MIN_BUDGET (UINT64_C(64) << 30)
#define BUDGET_FACTOR 32

/* What a segment counts as, at least, for each theory but the first. This bounds the memory too. */
#define MIN_CHARGE (256U << 10)

/* One choice. Theories that branched from one share its earlier steps. */
struct step {
	struct verdict verdict;
	size_t previous; /* steps are numbered from 1, and 0 is none */
};

struct theory {
	MD5_CTX md5;
	uint64_t accused;
	size_t last_step;
};

/* A theory, continued with a reading. */
struct branch {
	uint32_t theory, reading;
	unsigned cost;
};

struct arbitration {
	struct object *object;
	uint64_t vouched; /* the archives that match their own ETags, as in a reading's `accused` */
	uint64_t budget;
	size_t width;
	struct theory *theories;
	size_t count;
	struct step *steps;
	size_t step_count;
};

/* It takes more to accuse an archive that matches its own ETag than all of the others. */
static unsigned cost_of(const struct arbitration *arbitration, uint64_t accused)
{
	return 64 * (unsigned)__builtin_popcountll(accused & arbitration->vouched) +
	       (unsigned)__builtin_popcountll(accused);
}

static int by_reading(const void *left, const void *right)
{
	const struct branch *a = left, *b = right;

	return a->reading != b->reading ? COMPARE(a->reading, b->reading)
					: COMPARE(a->theory, b->theory);
}

static int by_cost(const void *left, const void *right)
{
	const struct branch *a = left, *b = right;

	return a->cost != b->cost ? COMPARE(a->cost, b->cost) : by_reading(left, right);
}

/* Fills `branches`, which has room for twice the width, with the cheapest. Returns their number. */
static size_t choose_branches(const struct arbitration *arbitration,
			      const struct readings *readings, struct branch *branches)
{
	size_t count = 0, width = arbitration->width;
	unsigned ceiling = UINT32_MAX;

	for (uint32_t reading = 0; reading < readings->count; reading++) {
		for (uint32_t theory = 0; theory < arbitration->count; theory++) {
			unsigned cost =
				cost_of(arbitration, arbitration->theories[theory].accused |
							     readings->array[reading].accused);

			if (cost < ceiling)
				branches[count++] = (struct branch){ theory, reading, cost };
			if (count == 2 * width) {
				qsort(branches, count, sizeof(*branches), by_cost);
				count = width;
				ceiling = branches[width - 1].cost;
			}
		}
	}
	qsort(branches, count, sizeof(*branches), by_cost);
	count = min_u64(count, width);
	qsort(branches, count, sizeof(*branches), by_reading);
	return count;
}

static bool add_step(struct arbitration *arbitration, struct theory *theory, struct verdict verdict)
{
	struct step *steps =
		array_extend(arbitration->steps, arbitration->step_count, sizeof(*steps));

	if (!steps)
		return false;
	arbitration->steps = steps;
	steps[arbitration->step_count] = (struct step){ verdict, theory->last_step };
	theory->last_step = ++arbitration->step_count;
	return true;
}

/* Continues the theories with a disputed segment, whose first reading is decoded already. */
static enum exit_status branch_out(struct arbitration *arbitration, struct segment *segment,
				   const struct readings *readings)
{
	struct branch *branches = calloc(2 * arbitration->width, sizeof(*branches));
	struct theory *theories = calloc(arbitration->width, sizeof(*theories));
	bool well = branches && theories;
	size_t count = well ? choose_branches(arbitration, readings, branches) : 0;
	uint32_t decoded = 0;

	for (size_t i = 0; i < count && well; i++) {
		const struct reading *reading = &readings->array[branches[i].reading];
		struct theory *theory = &theories[i];

		if (branches[i].reading != decoded)
			well = segment_decode(arbitration->object, segment, &reading->subset) == 0;
		decoded = branches[i].reading;
		*theory = arbitration->theories[branches[i].theory];
		theory->accused |= reading->accused;
		MD5Update(&theory->md5, segment->bytes, segment->length);
		well &= add_step(arbitration, theory,
				 (struct verdict){ segment->offset, reading->subset });
	}
	free(branches);
	free(arbitration->theories);
	arbitration->theories = theories;
	arbitration->count = count;
	return well ? EXIT_WELL : cli_fail("out of memory");
}

static void charge(struct arbitration *arbitration, const struct segment *segment,
		   const struct readings *readings)
{
	uint64_t cost = readings->decodings * (uint64_t)segment->length +
			(arbitration->count - 1) * max_u64(segment->length, MIN_CHARGE);

	arbitration->budget -= min_u64(cost, arbitration->budget);
}

static enum exit_status take_segment(struct arbitration *arbitration, struct segment *segment)
{
	const struct object *object = arbitration->object;
	struct readings readings = { 0 };

	enum exit_status status = segment_gather(object, segment, false);
	if (status == EXIT_WELL)
		status = readings_find(object, segment,
				       arbitration->width == 1 ? SEARCH_FIRST : SEARCH_ALL,
				       &readings);
	if (status == EXIT_WELL && readings.array->accused) {
		readings.count = readings.array->proved ? 1 : readings.count;
		status = branch_out(arbitration, segment, &readings);
	} else if (status == EXIT_WELL) {
		for (size_t i = 0; i < arbitration->count; i++)
			MD5Update(&arbitration->theories[i].md5, segment->bytes, segment->length);
	}
	if (status == EXIT_WELL)
		charge(arbitration, segment, &readings);
	free(readings.array);
	segment_release(object, segment);
	return status;
}

static enum exit_status pass_verdicts(const struct arbitration *arbitration, size_t last_step)
{
	const struct step *steps = arbitration->steps;
	struct object *object = arbitration->object;
	size_t count = 0;

	for (size_t step = last_step; steps && step > 0; step = steps[step - 1].previous)
		count++;
	object->verdicts = calloc(count + 1, sizeof(*object->verdicts));
	if (!object->verdicts)
		return cli_fail("out of memory");
	object->verdict_count = count;
	for (size_t step = last_step; steps && step > 0; step = steps[step - 1].previous)
		object->verdicts[--count] = steps[step - 1].verdict;
	return EXIT_WELL;
}

/* Sets the object's verdicts if one of the theories turns out right. */
static enum exit_status make_pass(struct arbitration *arbitration, struct segment segment)
{
	const struct object *object = arbitration->object;
	char sum[MD5_DIGEST_STRING_LENGTH];

	while (segment.start < object->model->length) {
		if (arbitration->budget == 0)
			return EXIT_WELL;

		enum exit_status status = segment_find(object, &segment)
						  ? take_segment(arbitration, &segment)
						  : segment_not_found(object, &segment);
		if (status != EXIT_WELL)
			return status;
		if (segment.start >= LONG_READ)
			progress_show("comparing archives", segment.start, object->model->length);
		segment = (struct segment){ .start = segment.start + segment.length,
					    .offset = segment.offset + segment.size };
	}
	for (size_t i = 0; i < arbitration->count; i++)
		if (strcmp(MD5End(&arbitration->theories[i].md5, sum), object->model->etag) == 0)
			return pass_verdicts(arbitration, arbitration->theories[i].last_step);
	return EXIT_WELL;
}

static enum exit_status try_width(struct arbitration *arbitration, size_t width,
				  const struct segment *disputed, const MD5_CTX *md5)
{
	uint64_t rest = arbitration->object->model->length - disputed->start;
	uint64_t cost =
		div_up(rest, max_u64(disputed->length, 1)) * max_u64(disputed->length, MIN_CHARGE);

	/* Half of what is left goes to the theories, and half to finding readings. */
	arbitration->width = max_u64(1, min_u64(width, arbitration->budget / 2 / cost));
	arbitration->theories = malloc(sizeof(*arbitration->theories));
	if (!arbitration->theories)
		return cli_fail("out of memory");
	*arbitration->theories = (struct theory){ .md5 = *md5 };
	arbitration->count = 1;

	enum exit_status status =
		make_pass(arbitration,
			  (struct segment){ .start = disputed->start, .offset = disputed->offset });
	free(arbitration->theories);
	free(arbitration->steps);
	arbitration->steps = NULL;
	arbitration->step_count = 0;
	return status;
}

enum exit_status object_arbitrate(struct object *object, const struct segment *disputed,
				  const MD5_CTX *md5)
{
	uint64_t length = min_u64(object->model->length, UINT64_MAX / BUDGET_FACTOR);
	struct arbitration arbitration = { object,
					   .budget = max_u64(MIN_BUDGET, BUDGET_FACTOR * length) };

	free(object->verdicts);
	object->verdicts = NULL;
	object->verdict_count = 0;

	enum exit_status status = object_vouch(object);
	for (size_t i = 0; i < object->count; i++)
		arbitration.vouched |= (uint64_t)object->archives[i].vouched << i % 64;
	for (size_t i = 0; i < ARRAY_SIZE(widths) && status == EXIT_WELL && !object->verdicts; i++)
		status = try_width(&arbitration, widths[i], disputed, md5);
	if (status != EXIT_WELL || object->verdicts)
		return status;
	cli_fail("%s: its archives disagree, and no choice among them that was tried gives its "
		 "ETag, %s. Find more archives and try again",
		 object->model->name, object->model->etag);
	return EXIT_LOST;
}
