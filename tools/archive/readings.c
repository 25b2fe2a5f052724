/* Searches the subsets of a segment's fragments for the different things that they decode to. */
#include "tools/archive/segment.h"
#include "tools/files/array.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

/* Different fragments of one segment. Any more, of the least trusted archives, are not tried. */
#define MAX_VARIANTS 64

/* Most subsets are passed over without decoding, but that too must end. */
#define MAX_SUBSETS (1U << 20)

/* Archives with equal fragments count as one, which the most trusted of them stands for. */
struct variants {
	const struct archive *archives[MAX_VARIANTS];
	size_t count;
	bool truncated;
};

static uint64_t bit(size_t position)
{
	return UINT64_C(1) << position % 64;
}

static bool same_fragment(const struct segment *segment, const struct archive *a,
			  const struct archive *b)
{
	return a->input->index == b->input->index &&
	       memcmp(a->fragment + HEADER_SIZE, b->fragment + HEADER_SIZE,
		      segment->size - HEADER_SIZE) == 0;
}

static void list_variants(const struct segment *segment, struct variants *variants)
{
	for (size_t i = 0; i < segment->count; i++) {
		size_t same = 0;

		while (same < variants->count &&
		       !same_fragment(segment, variants->archives[same], segment->witnesses[i]))
			same++;
		if (same == MAX_VARIANTS)
			variants->truncated = true;
		else if (same == variants->count)
			variants->archives[variants->count++] = segment->witnesses[i];
	}
}

static unsigned count_indexes(const struct variants *variants, uint64_t set)
{
	uint64_t indexes = 0;

	for (size_t i = 0; i < variants->count; i++)
		if (set & bit(i))
			indexes |= bit((size_t)variants->archives[i]->input->index);
	return (unsigned)__builtin_popcountll(indexes);
}

/* Subsets come in an order that uses each later variant only when the earlier ones have failed. */
static bool next_subset(size_t chosen[], size_t size, size_t count)
{
	for (size_t i = 0; i < size; i++) {
		if (chosen[i] + 1 < (i + 1 < size ? chosen[i + 1] : count)) {
			chosen[i]++;
			return true;
		}
		chosen[i] = i;
	}
	return false;
}

/* A subset whose fragments all agree with a known reading would only give that again. */
static bool is_known(const struct readings *readings, uint64_t set)
{
	for (size_t i = 0; i < readings->count; i++)
		if ((set & ~readings->array[i].agreeing) == 0)
			return true;
	return false;
}

/* Compares what was just decoded with every witness. */
static void weigh(const struct object *object, const struct segment *segment,
		  const struct variants *variants, struct reading *reading)
{
	for (size_t i = 0, variant = 0; i < segment->count; i++) {
		const struct archive *witness = segment->witnesses[i];
		bool agrees = segment_agrees(segment, witness);

		if (!agrees)
			reading->accused |= bit((size_t)(witness - object->archives));
		if (variant < variants->count && variants->archives[variant] == witness) {
			reading->agreeing |= agrees ? bit(variant) : 0;
			variant++;
		}
	}
	reading->proved = segment_is_proved(segment);
	reading->agreement = count_indexes(variants, reading->agreeing);
}

/* Returns 0 or -ENOMEM. A subset that does not decode adds no reading. */
static int try_subset(const struct object *object, struct segment *segment,
		      const struct variants *variants, const size_t chosen[],
		      struct readings *readings)
{
	unsigned needed = object->scheme.needed;
	struct reading reading = { .proved = false };
	uint64_t set = 0;

	for (unsigned i = 0; i < needed; i++) {
		set |= bit(chosen[i]);
		reading.subset.archives[i] =
			(uint32_t)(variants->archives[chosen[i]] - object->archives);
	}
	if (count_indexes(variants, set) < needed || is_known(readings, set))
		return 0;

	int rc = segment_decode(object, segment, &reading.subset);
	readings->decodings++;
	if (rc < 0)
		return rc == -ENOMEM ? rc : 0;
	weigh(object, segment, variants, &reading);

	/* Subsets that differ only in damaged padding give one reading. */
	for (size_t i = 0; i < readings->count; i++)
		if (reading.agreement >= needed && readings->array[i].agreeing == reading.agreeing)
			return 0;

	struct reading *array = array_extend(readings->array, readings->count, sizeof(reading));
	if (!array)
		return -ENOMEM;
	readings->array = array;
	array[readings->count] = reading;
	if (readings->count++ > 0 && (reading.proved || reading.agreement > array->agreement)) {
		array[readings->count - 1] = *array;
		*array = reading;
	}
	return 0;
}

/* Another reading shares fewer than `needed` fragments with this one, or it would be the same. */
static bool is_unbeatable(const struct object *object, const struct variants *variants,
			  const struct reading *reading)
{
	return !variants->truncated &&
	       reading->agreement >=
		       object->scheme.needed + count_indexes(variants, ~reading->agreeing);
}

static bool is_finished(const struct object *object, const struct variants *variants,
			enum search search, struct readings *readings)
{
	const struct reading *best = readings->array;

	if (readings->count == 0)
		return false;

	bool settled = best->proved || !best->accused;
	readings->decisive = settled || is_unbeatable(object, variants, best);
	return settled || search == SEARCH_FIRST || (search == SEARCH_BEST && readings->decisive);
}

static bool leads_alone(const struct readings *readings)
{
	for (size_t i = 1; i < readings->count; i++)
		if (readings->array[i].agreement == readings->array->agreement)
			return false;
	return true;
}

enum exit_status readings_find(const struct object *object, struct segment *segment,
			       enum search search, struct readings *readings)
{
	size_t chosen[EC_MAX_FRAGMENTS], size = object->scheme.needed;
	struct variants variants = { .count = 0 };
	int rc = 0;

	list_variants(segment, &variants);
	for (size_t i = 0; i < size; i++)
		chosen[i] = i;
	for (unsigned subsets = 0;
	     size <= variants.count && subsets < MAX_SUBSETS && readings->decodings < MAX_DECODINGS;
	     subsets++) {
		rc = try_subset(object, segment, &variants, chosen, readings);
		if (rc < 0 || cli_interrupted() || is_finished(object, &variants, search, readings))
			break;
		if (!next_subset(chosen, size, variants.count)) {
			readings->decisive |= !variants.truncated && leads_alone(readings);
			break;
		}
	}
	if (rc == 0 && readings->count > 0 && readings->decodings > 1)
		rc = segment_decode(object, segment, &readings->array->subset);
	if (rc < 0 || cli_interrupted())
		return cli_fail(rc < 0 ? "out of memory" : "interrupted");
	if (readings->count > 0)
		return EXIT_WELL;
	cli_fail("cannot recover the data at byte %" PRIu64
		 ": these archives do not decode together. Find more archives and try again",
		 segment->start);
	return EXIT_LOST;
}
