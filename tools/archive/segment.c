/*
 * Recovers one segment from its fragments in the archives.
 *
 * Whatever is decoded is encoded again and compared with every fragment at hand. That finds the
 * damaged archives, gives the rebuilt ones, and for backends without checksums shows whether to
 * try other fragments.
 */
#include "tools/archive/archive.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

/* Enough for every subset at 10+4, and for any two bad archives at any geometry up to k=88. */
#define MAX_ATTEMPTS 4096

/* The archives that have a usable fragment of the segment, the most trusted first. */
struct witnesses {
	struct archive **archives;
	size_t count;
};

static const fragment_header_t *header_of(const struct archive *archive)
{
	return (const fragment_header_t *)archive->fragment;
}

static bool usable_header(const struct object *object, const struct input *input, uint64_t offset,
			  fragment_header_t *header)
{
	return !input->foreign && archive_header(input, offset, header) &&
	       scheme_fits(&object->scheme, header) &&
	       (input->index == NO_INDEX || input->index == (int)header->meta.idx);
}

/* How many archives agree with a header: on the length, and also on liberasurecode's release. */
struct support {
	size_t length, release;
};

static struct support support_for(const struct object *object, uint64_t offset,
				  const fragment_header_t *own)
{
	struct support support = { 0 };
	fragment_header_t header;

	for (size_t i = 0; i < object->count; i++) {
		if (usable_header(object, object->archives[i].input, offset, &header) &&
		    header.meta.orig_data_size == own->meta.orig_data_size) {
			support.length++;
			support.release += header.libec_version == own->libec_version;
		}
	}
	return support;
}

bool segment_find(const struct object *object, struct segment *segment)
{
	struct support best = { 0 };
	fragment_header_t header;

	for (size_t i = 0; i < object->count; i++) {
		if (!usable_header(object, object->archives[i].input, segment->offset, &header))
			continue;

		bool same_length =
			header.meta.orig_data_size == segment->header.meta.orig_data_size;
		if (same_length && header.libec_version == segment->header.libec_version)
			continue;

		struct support support = support_for(object, segment->offset, &header);
		if (support.length > best.length ||
		    (same_length && support.release > best.release)) {
			best = support;
			segment->header = header;
		}
	}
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

/* Returns 0, -ENOMEM, -EBADMSG if the fragment is damaged, or -ENOMSG if it is another's. */
static int read_fragment(const struct object *object, const struct segment *segment,
			 struct archive *archive)
{
	size_t size = header_fragment_size(&segment->header);
	struct input *input = archive->input;
	fragment_header_t header;

	if (!usable_header(object, input, segment->offset, &header))
		return -EBADMSG;
	if (header.meta.orig_data_size != segment->header.meta.orig_data_size)
		return -ENOMSG;
	input->index = (int)header.meta.idx;
	if (size > input->size - segment->offset)
		return -EBADMSG;

	archive->fragment = malloc(size);
	if (!archive->fragment)
		return -ENOMEM;
	memcpy(archive->fragment, &header, HEADER_SIZE);
	if (!input_read(input, segment->offset + HEADER_SIZE, archive->fragment + HEADER_SIZE,
			size - HEADER_SIZE))
		return -EBADMSG;
	if (object->scheme.type->checked &&
	    lacuna_backend_check(object->scheme.desc, (char *)archive->fragment, size) < 0)
		return -EBADMSG;
	return 0;
}

/* An archive with a sound fragment of something else is out, unless Swift says that it is in. */
static void blame(struct archive *archive, uint64_t offset, bool sound)
{
	if (sound && !archive->metadata->pickle)
		input_disown(archive->input,
			     "it is an archive of another object or another version");
	else
		input_damaged(archive->input, offset);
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

static int call_witnesses(const struct object *object, const struct segment *segment,
			  struct witnesses *witnesses)
{
	for (size_t i = 0; i < object->count; i++) {
		struct archive *archive = &object->archives[i];

		archive->rival = false;
		if (archive->input->foreign)
			continue;

		int rc = read_fragment(object, segment, archive);
		archive->rival = rc == -ENOMSG;
		if (rc == -ENOMEM)
			return rc;
		if (rc < 0)
			blame(archive, segment->offset, rc == -ENOMSG);
		else
			witnesses->archives[witnesses->count++] = archive;
	}
	qsort(witnesses->archives, witnesses->count, sizeof(*witnesses->archives), by_trust);
	return 0;
}

uint8_t *segment_fragment(const struct object *object, const struct segment *segment,
			  unsigned index)
{
	unsigned k = object->scheme.k;

	return (uint8_t *)(index < k ? segment->data[index] : segment->parity[index - k]);
}

static bool agrees(const struct object *object, const struct segment *segment,
		   const struct archive *archive)
{
	const uint8_t *expected = segment_fragment(object, segment, header_of(archive)->meta.idx);

	return memcmp(archive->fragment + HEADER_SIZE, expected + HEADER_SIZE,
		      header_fragment_size(&segment->header) - HEADER_SIZE) == 0;
}

static void forget_attempt(const struct object *object, struct segment *segment)
{
	if (segment->bytes)
		liberasurecode_decode_cleanup(object->scheme.desc, segment->bytes);
	if (segment->data)
		liberasurecode_encode_cleanup(object->scheme.desc, segment->data, segment->parity);
	segment->bytes = NULL;
	segment->data = segment->parity = NULL;
}

/* Decodes from some fragments, and encodes again. Returns 0 or liberasurecode's error. */
static int attempt(const struct object *object, struct segment *segment, char **fragments,
		   int count)
{
	uint64_t size = header_fragment_size(&segment->header), length;
	int desc = object->scheme.desc;
	char *bytes, **data, **parity;

	forget_attempt(object, segment);
	int rc = liberasurecode_decode(desc, fragments, count, size, false, &bytes, &length);
	if (rc < 0)
		return rc;
	segment->bytes = bytes;

	rc = liberasurecode_encode(desc, bytes, length, &data, &parity, &size);
	if (rc < 0)
		return rc;
	segment->data = data;
	segment->parity = parity;
	return 0;
}

/* Our backend picks among the fragments itself. Returns as attempt(). */
static int attempt_with_all(const struct object *object, struct segment *segment,
			    const struct witnesses *witnesses)
{
	char **fragments = calloc(witnesses->count, sizeof(*fragments));
	if (!fragments)
		return -ENOMEM;

	for (size_t i = 0; i < witnesses->count; i++)
		fragments[i] = (char *)witnesses->archives[i]->fragment;

	int rc = lacuna_backend_sift(object->scheme.desc, fragments, (int)witnesses->count,
				     header_fragment_size(&segment->header));
	if (rc >= 0)
		rc = attempt(object, segment, fragments, rc);
	free(fragments);
	return rc;
}

/* Accepts the latest attempt, and blames the witnesses that differ from it. */
static enum exit_status settle(const struct object *object, const struct segment *segment,
			       const struct witnesses *witnesses)
{
	bool checked = object->scheme.type->checked;

	for (size_t i = 0; i < witnesses->count; i++) {
		struct archive *archive = witnesses->archives[i];

		if (agrees(object, segment, archive))
			continue;
		archive->rival = checked || !archive->metadata->pickle;
		blame(archive, segment->offset, checked);
	}
	return rivals_suffice(object, segment) ? object_contested(object, segment->start)
					       : EXIT_WELL;
}

/* Marks those of our fragments that are of another stripe than the first. */
static void mark_other_stripes(const struct segment *segment, const struct witnesses *witnesses)
{
	size_t at = header_fragment_size(&segment->header) - TRAILER_SIZE;
	struct stamp first = { 0 }, other = { 0 };

	trailer_parse(witnesses->archives[0]->fragment + at, &first);
	for (size_t i = 1; i < witnesses->count; i++)
		witnesses->archives[i]->rival =
			trailer_parse(witnesses->archives[i]->fragment + at, &other) &&
			other.tag != first.tag;
}

static enum exit_status decode_checked(const struct object *object, struct segment *segment,
				       const struct witnesses *witnesses)
{
	int rc = attempt_with_all(object, segment, witnesses);

	if (rc == -ENOMEM)
		return cli_fail("out of memory");
	if (rc == -EBADHEADER) {
		mark_other_stripes(segment, witnesses);
		return object_contested(object, segment->start);
	}
	if (rc < 0) {
		cli_fail(
			"the archives are of different objects or versions, and none has enough at "
			"byte %" PRIu64 "; find more archives of one",
			segment->start);
		return EXIT_LOST;
	}
	segment->confirmed = true;
	return settle(object, segment, witnesses);
}

/* Subsets come in an order that uses each later witness only when the earlier ones have failed. */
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

enum verdict {
	UNDECODED,
	DISPUTED,
	ACCEPTED,
};

static enum verdict try_subset(const struct object *object, struct segment *segment,
			       const struct witnesses *witnesses, const size_t chosen[])
{
	unsigned needed = object->scheme.needed, indexes = 0;
	bool used[EC_MAX_FRAGMENTS] = { false }, seen[EC_MAX_FRAGMENTS] = { false }, vouched = true;
	char *fragments[EC_MAX_FRAGMENTS];
	size_t agreeing = 0;

	for (unsigned i = 0; i < needed; i++) {
		const struct archive *archive = witnesses->archives[chosen[i]];

		if (used[header_of(archive)->meta.idx])
			return UNDECODED;
		used[header_of(archive)->meta.idx] = true;
		fragments[i] = (char *)archive->fragment;
		vouched &= archive->vouched;
	}
	if (attempt(object, segment, fragments, (int)needed) < 0)
		return UNDECODED;

	for (size_t i = 0; i < witnesses->count; i++) {
		unsigned index = header_of(witnesses->archives[i])->meta.idx;

		if (agrees(object, segment, witnesses->archives[i])) {
			agreeing++;
			indexes += !seen[index];
			seen[index] = true;
		}
	}
	segment->confirmed = indexes > needed && 2 * agreeing > witnesses->count;
	return segment->confirmed || agreeing == witnesses->count || (vouched && indexes >= needed)
		       ? ACCEPTED
		       : DISPUTED;
}

static enum exit_status decode_unchecked(const struct object *object, struct segment *segment,
					 const struct witnesses *witnesses)
{
	size_t chosen[EC_MAX_FRAGMENTS], likeliest[EC_MAX_FRAGMENTS], size = object->scheme.needed;
	unsigned attempts = 0;
	bool decoded = false;

	for (size_t i = 0; i < size; i++)
		chosen[i] = i;
	do {
		enum verdict verdict = try_subset(object, segment, witnesses, chosen);

		if (verdict == ACCEPTED)
			return settle(object, segment, witnesses);
		if (verdict == DISPUTED && !decoded) {
			memcpy(likeliest, chosen, size * sizeof(*chosen));
			decoded = true;
		}
	} while (++attempts < MAX_ATTEMPTS && next_subset(chosen, size, witnesses->count));

	/* With an ETag to judge the result, the likeliest answer is worth giving. */
	if (decoded && object->model &&
	    try_subset(object, segment, witnesses, likeliest) != UNDECODED)
		return settle(object, segment, witnesses);
	cli_fail("cannot recover the data at byte %" PRIu64
		 ": %s. Find more archives and try again",
		 segment->start,
		 decoded ? "the archives disagree, and too few are left to tell which are right"
			 : "liberasurecode cannot decode these archives");
	return EXIT_LOST;
}

static enum exit_status decode_segment(const struct object *object, struct segment *segment,
				       struct witnesses *witnesses)
{
	const struct scheme *scheme = &object->scheme;
	bool present[EC_MAX_FRAGMENTS] = { false };
	unsigned indexes = 0;

	if (call_witnesses(object, segment, witnesses) < 0)
		return cli_fail("out of memory");
	for (size_t i = 0; i < witnesses->count; i++) {
		unsigned index = header_of(witnesses->archives[i])->meta.idx;

		indexes += !present[index];
		present[index] = true;
	}
	if (indexes == 0 || indexes < scheme->needed)
		return reader_lost(segment->start, scheme->needed, scheme->k + scheme->m, present);

	return scheme->type->checked ? decode_checked(object, segment, witnesses)
				     : decode_unchecked(object, segment, witnesses);
}

enum exit_status segment_recover(const struct object *object, struct segment *segment)
{
	struct witnesses witnesses = { .archives =
					       calloc(object->count, sizeof(struct archive *)) };
	if (!witnesses.archives)
		return cli_fail("out of memory");

	enum exit_status status = decode_segment(object, segment, &witnesses);
	free(witnesses.archives);
	return status;
}

void segment_release(const struct object *object, struct segment *segment)
{
	forget_attempt(object, segment);
	for (size_t i = 0; i < object->count; i++) {
		free(object->archives[i].fragment);
		object->archives[i].fragment = NULL;
	}
}
