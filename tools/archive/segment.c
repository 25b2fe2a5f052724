/*
 * Recovers one segment from its fragments in the archives.
 *
 * Whatever is decoded is encoded again and compared with every fragment at hand. That finds the
 * damaged archives, and gives the rebuilt ones.
 */
#include "tools/archive/segment.h"

#include "tools/files/array.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

static bool usable_header(const struct object *object, const struct input *input, uint64_t offset,
			  fragment_header_t *header)
{
	return !input->foreign && archive_header(input, offset, header) &&
	       scheme_fits(&object->scheme, header) &&
	       (input->index == NO_INDEX || input->index == (int)header->meta.idx);
}

/* How many archives agree with a header: on the length, and also on liberasurecode's release. */
struct backing {
	size_t length, release;
};

static struct backing backing_for(const struct object *object, uint64_t offset,
				  const fragment_header_t *own)
{
	struct backing backing = { 0 };
	fragment_header_t header;

	for (size_t i = 0; i < object->count; i++) {
		if (usable_header(object, object->archives[i].input, offset, &header) &&
		    header.meta.orig_data_size == own->meta.orig_data_size) {
			backing.length++;
			backing.release += header.libec_version == own->libec_version;
		}
	}
	return backing;
}

bool segment_find(const struct object *object, struct segment *segment)
{
	struct backing best = { 0 };
	fragment_header_t header;

	for (size_t i = 0; i < object->count; i++) {
		if (!usable_header(object, object->archives[i].input, segment->offset, &header))
			continue;

		bool same_length =
			header.meta.orig_data_size == segment->header.meta.orig_data_size;
		if (same_length && header.libec_version == segment->header.libec_version)
			continue;

		struct backing backing = backing_for(object, segment->offset, &header);
		if (backing.length > best.length ||
		    (same_length && backing.release > best.release)) {
			best = backing;
			segment->header = header;
		}
	}
	segment->length = segment->header.meta.orig_data_size;
	segment->size = header_fragment_size(&segment->header);
	return best.length > 0;
}

/*
 * Whether the archives that are marked as rivals are enough to decode something of their own. Then
 * it does not matter that the others are more.
 */
static bool rivals_suffice(const struct object *object, const struct segment *segment)
{
	bool seen[EC_MAX_FRAGMENTS] = { false };
	fragment_header_t header;
	unsigned found = 0;

	for (size_t i = 0; i < object->count; i++) {
		const struct archive *archive = &object->archives[i];

		if (archive->rival && archive_header(archive->input, segment->offset, &header) &&
		    scheme_fits(&object->scheme, &header) && !seen[header.meta.idx]) {
			seen[header.meta.idx] = true;
			found++;
		}
	}
	return found >= object->scheme.needed && !object->chosen;
}

enum exit_status segment_not_found(const struct object *object, const struct segment *segment)
{
	static const bool none[EC_MAX_FRAGMENTS];

	return reader_lost(segment->start, object->scheme.needed,
			   object->scheme.k + object->scheme.m, none);
}

/* Returns 0, -ENOMEM, -EBADMSG if the fragment is damaged, or -ENOMSG if it is another's. */
static int read_fragment(const struct object *object, const struct segment *segment,
			 struct archive *archive)
{
	struct input *input = archive->input;
	fragment_header_t header;

	if (!usable_header(object, input, segment->offset, &header))
		return -EBADMSG;
	if (header.meta.orig_data_size != segment->length)
		return header_is_unchecked(&header) ? -EBADMSG : -ENOMSG;
	input->index = (int)header.meta.idx;
	if (segment->size > input->size - segment->offset)
		return -EBADMSG;

	uint8_t *fragment = malloc(segment->size);
	if (!fragment)
		return -ENOMEM;
	memcpy(fragment, &header, HEADER_SIZE);
	if (!input_read(input, segment->offset + HEADER_SIZE, fragment + HEADER_SIZE,
			segment->size - HEADER_SIZE) ||
	    !scheme_intact(&object->scheme, fragment, segment->size)) {
		free(fragment);
		return -EBADMSG;
	}
	archive->fragment = fragment;
	return 0;
}

/* An archive with a sound fragment of something else is out, unless Swift says that it is in. */
static void blame(struct archive *archive, uint64_t offset, bool sound)
{
	struct input *input = archive->input;

	if (sound && !archive->metadata->pickle) {
		input_disown(input, "it is an archive of another object or another version");
	} else if (archive->vouched && !input->damaged) {
		cli_warn("%s: wrong from about byte %" PRIu64 ", although it matches its own ETag. "
			 "Swift may have rebuilt it from a damaged archive",
			 input->path, offset);
		input->damaged = true;
	} else {
		input_damaged(input, offset);
	}
}

static int trust(const struct archive *archive)
{
	return archive->input->damaged ? 0 : 1 + archive->vouched;
}

static int by_trust(const void *left, const void *right)
{
	const struct archive *a = *(struct archive *const *)left,
			     *b = *(struct archive *const *)right;

	return trust(a) != trust(b) ? trust(b) - trust(a) : a->input->index - b->input->index;
}

enum exit_status segment_gather(const struct object *object, struct segment *segment, bool blaming)
{
	const struct scheme *scheme = &object->scheme;
	bool present[EC_MAX_FRAGMENTS] = { false };
	unsigned indexes = 0;

	segment->count = 0;
	segment->witnesses = calloc(object->count, sizeof(struct archive *));
	if (!segment->witnesses)
		return cli_fail("out of memory");
	for (size_t i = 0; i < object->count; i++) {
		struct archive *archive = &object->archives[i];

		archive->rival = false;
		if (archive->input->foreign)
			continue;

		int rc = read_fragment(object, segment, archive);
		archive->rival = rc == -ENOMSG;
		if (rc == -ENOMEM)
			return cli_fail("out of memory");
		if (rc < 0 && blaming)
			blame(archive, segment->offset, rc == -ENOMSG);
		if (rc < 0)
			continue;
		segment->witnesses[segment->count++] = archive;
		indexes += !present[archive->input->index];
		present[archive->input->index] = true;
	}
	if (indexes == 0 || indexes < scheme->needed)
		return reader_lost(segment->start, scheme->needed, scheme->k + scheme->m, present);
	qsort(segment->witnesses, segment->count, sizeof(*segment->witnesses), by_trust);

	segment->bytes = malloc((scheme->k + scheme->m) * segment->size);
	segment->stripe = malloc((scheme->k + scheme->m) * segment->size);
	return segment->bytes && segment->stripe ? EXIT_WELL : cli_fail("out of memory");
}

void segment_release(const struct object *object, struct segment *segment)
{
	for (size_t i = 0; i < object->count; i++) {
		free(object->archives[i].fragment);
		object->archives[i].fragment = NULL;
	}
	free(segment->witnesses);
	free(segment->bytes);
	free(segment->stripe);
	segment->witnesses = NULL;
	segment->bytes = segment->stripe = NULL;
}

int segment_decode(const struct object *object, struct segment *segment,
		   const struct subset *subset)
{
	struct offer offers[EC_MAX_FRAGMENTS];

	for (unsigned i = 0; i < object->scheme.needed; i++) {
		offers[i] = (struct offer){ object->archives[subset->archives[i]].fragment,
					    .size = segment->size };
		if (!offers[i].bytes)
			return -EINSUFFFRAGS;
	}
	return scheme_recode(&object->scheme, offers, object->scheme.needed, segment->bytes,
			     segment->stripe);
}

bool segment_agrees(const struct segment *segment, const struct archive *witness)
{
	const uint8_t *expected = segment->stripe + (size_t)witness->input->index * segment->size;

	return memcmp(witness->fragment + HEADER_SIZE, expected + HEADER_SIZE,
		      segment->size - HEADER_SIZE) == 0;
}

bool segment_is_proved(const struct segment *segment)
{
	struct stamp own, other;

	if (!fragment_stamp(segment->stripe, &own))
		return false;
	for (size_t i = 0; i < segment->count; i++)
		if (fragment_stamp(segment->witnesses[i]->fragment, &other) && other.tag == own.tag)
			return true;
	return false;
}

static bool is_stamped(const struct archive *witness)
{
	return fragment_stamp(witness->fragment, &(struct stamp){ 0 });
}

/* Only what a stamp has proved gets one, as a stamp on unchecked bytes would vouch for damage. */
const uint8_t *segment_fragment(const struct segment *segment, unsigned index)
{
	uint8_t *fragment = segment->stripe + index * segment->size;
	fragment_metadata_t meta = segment->header.meta;
	fragment_header_t header;

	if (segment->support != SUPPORT_CHECKSUM) {
		meta.idx = index;
		memset(meta.chksum, 0, sizeof(meta.chksum));
		header_write(fragment, &meta);
	}
	memcpy(&header, fragment, sizeof(header));
	header.libec_version = segment->header.libec_version;
	if (segment->support != SUPPORT_CHECKSUM && header_is_unchecked(&segment->header))
		header.metadata_chksum = 0;
	memcpy(fragment, &header, sizeof(header));
	return fragment;
}

/* Accepts the last decoding, and blames the witnesses that differ from it. */
static enum exit_status settle(const struct object *object, struct segment *segment,
			       enum support support)
{
	segment->support = support;
	for (size_t i = 0; i < segment->count; i++) {
		struct archive *archive = segment->witnesses[i];

		if (segment_agrees(segment, archive))
			continue;
		archive->rival = is_stamped(archive) || !archive->metadata->pickle;
		blame(archive, segment->offset, is_stamped(archive));
	}
	return rivals_suffice(object, segment) ? object_contested(object, segment->start)
					       : EXIT_WELL;
}

/* Marks the fragments that are of another stripe than the first. */
static void mark_other_stripes(const struct segment *segment)
{
	struct stamp first = { 0 }, other = { 0 };

	fragment_stamp(segment->witnesses[0]->fragment, &first);
	for (size_t i = 1; i < segment->count; i++)
		segment->witnesses[i]->rival =
			fragment_stamp(segment->witnesses[i]->fragment, &other) &&
			other.tag != first.tag;
}

/* Where every fragment has a stamp, the coder picks among them itself. */
static enum exit_status recover_stamped(const struct object *object, struct segment *segment)
{
	struct offer *offers = calloc(segment->count, sizeof(*offers));
	if (!offers)
		return cli_fail("out of memory");
	for (size_t i = 0; i < segment->count; i++)
		offers[i] =
			(struct offer){ segment->witnesses[i]->fragment, .size = segment->size };

	int rc = scheme_recode(&object->scheme, offers, segment->count, segment->bytes,
			       segment->stripe);
	free(offers);
	if (rc == -ENOMEM)
		return cli_fail("out of memory");
	if (rc == -EBADHEADER) {
		mark_other_stripes(segment);
		return object_contested(object, segment->start);
	}
	if (rc < 0) {
		cli_fail(
			"the archives are of different objects or versions, and none has enough at "
			"byte %" PRIu64 "; find more archives of one",
			segment->start);
		return EXIT_LOST;
	}
	return settle(object, segment, SUPPORT_CHECKSUM);
}

static enum exit_status refuse(const struct segment *segment, const struct readings *readings)
{
	cli_fail("cannot recover the data at byte %" PRIu64 ": the archives disagree, and %s. Find "
		 "more archives, or one that has its extended attributes, and try again",
		 segment->start,
		 readings->decodings < MAX_DECODINGS
			 ? "too few are left to tell which are right"
			 : "no result had a sure majority within the limit of the search");
	return EXIT_LOST;
}

static enum exit_status recover_by_search(const struct object *object, struct segment *segment)
{
	struct readings readings = { 0 };

	enum exit_status status = readings_find(
		object, segment, object->model ? SEARCH_FIRST : SEARCH_BEST, &readings);
	const struct reading *best = readings.array;
	if (status == EXIT_WELL && best->proved)
		status = settle(object, segment, SUPPORT_CHECKSUM);
	else if (status == EXIT_WELL && !best->accused)
		status = settle(object, segment,
				best->agreement > object->scheme.needed ? SUPPORT_UNANIMOUS
									: SUPPORT_NONE);
	else if (status == EXIT_WELL && !object->model)
		status = readings.decisive && best->agreement > object->scheme.needed
				 ? settle(object, segment, SUPPORT_OVERRULED)
				 : refuse(segment, &readings);
	free(readings.array);
	return status;
}

static bool all_stamped(const struct segment *segment)
{
	for (size_t i = 0; i < segment->count; i++)
		if (!is_stamped(segment->witnesses[i]))
			return false;
	return segment->count > 0;
}

static int by_offset(const void *offset, const void *verdict)
{
	return COMPARE(*(const uint64_t *)offset, ((const struct verdict *)verdict)->offset);
}

enum exit_status segment_recover(const struct object *object, struct segment *segment)
{
	const struct verdict *verdict =
		object->verdicts ? bsearch(&segment->offset, object->verdicts,
					   object->verdict_count, sizeof(*verdict), by_offset)
				 : NULL;

	segment->support = SUPPORT_DISPUTED;

	enum exit_status status = segment_gather(object, segment, true);
	if (status != EXIT_WELL)
		return status;
	if (all_stamped(segment))
		return recover_stamped(object, segment);
	if (verdict && segment_decode(object, segment, &verdict->subset) == 0)
		return settle(object, segment,
			      segment_is_proved(segment) ? SUPPORT_CHECKSUM : SUPPORT_OVERRULED);
	return recover_by_search(object, segment);
}
