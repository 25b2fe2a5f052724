/* Walks an object's archives a segment at a time, and then judges the whole by its ETag. */
#include "plugin/common/bytes.h"
#include "tools/archive/segment.h"

#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

/*
 * The kernel silently cuts a request to prefetch down to the disk's limit, which may be as low as
 * PREFETCH_STEP. So each chunk is asked for whole, and then again from every step within it.
 */
#define PREFETCH_CHUNK (1U << 20)
#define PREFETCH_STEP (128U << 10)

/* All archives together are fetched no further ahead than this. */
#define MAX_READ_AHEAD (512U << 20)

/* How far a walk has come. */
struct cursor {
	uint64_t length, offset; /* in the object, and in each archive */
	uint64_t segment_length; /* of every segment but the last */
	bool ended;              /* by a shorter segment */
	uint64_t fetched;        /* the offset up to which the archives have been prefetched */
	enum support weakest;
	MD5_CTX object_md5, archive_md5[EC_MAX_FRAGMENTS];
};

static unsigned width_of(const struct object *object)
{
	return object->scheme.k + object->scheme.m;
}

void archive_prefetch(int fd, uint64_t from, uint64_t to)
{
	for (; from < to; from += PREFETCH_STEP)
		posix_fadvise(fd, (off_t)from, (off_t)(PREFETCH_CHUNK - from % PREFETCH_CHUNK),
			      POSIX_FADV_WILLNEED);
}

static void read_ahead(const struct object *object, struct cursor *cursor)
{
	uint64_t lead = min_u64(ARCHIVE_READ_AHEAD, MAX_READ_AHEAD / max_u64(object->count, 1));
	uint64_t to = round_up(cursor->offset + lead, PREFETCH_CHUNK);

	if (cursor->fetched > cursor->offset + lead / 4 * 3)
		return;
	for (size_t i = 0; i < object->count; i++) {
		const struct input *input = object->archives[i].input;

		if (!input->foreign && input->size > PREFETCH_STEP)
			archive_prefetch(input_fd(input), max_u64(cursor->fetched, cursor->offset),
					 min_u64(to, input->size));
	}
	cursor->fetched = to;
}

static bool write_segment(const struct object *object, const struct walk *walk,
			  const struct segment *segment, struct cursor *cursor)
{
	if (object->model)
		MD5Update(&cursor->object_md5, segment->bytes, segment->length);
	if ((object->filter &&
	     !object->filter(object->filter_context, segment->bytes, segment->length)) ||
	    !walk_write(walk, segment->start, segment->bytes, segment->length))
		return false;

	for (size_t i = 0; i < segment->count && walk->thorough && object->model; i++)
		MD5Update(&segment->witnesses[i]->md5, segment->witnesses[i]->fragment,
			  segment->size);

	for (unsigned i = 0; i < width_of(object); i++) {
		if (!walk_rebuilds(walk, i))
			continue;

		const uint8_t *fragment = segment_fragment(segment, i);
		MD5Update(&cursor->archive_md5[i], fragment, segment->size);
		if (!output_write(&walk->fragments[i], fragment, segment->size))
			return false;
	}
	return true;
}

/* A dispute is settled before anything of the segment is written, as a pipe takes nothing back. */
static enum exit_status recover(struct object *object, struct segment *segment,
				const struct cursor *cursor)
{
	enum exit_status status = segment_recover(object, segment);
	if (status != EXIT_WELL || segment->support != SUPPORT_DISPUTED)
		return status;

	segment_release(object, segment);
	status = object_arbitrate(object, segment, &cursor->object_md5);
	if (status == EXIT_WELL)
		status = segment_recover(object, segment);
	if (status != EXIT_WELL || segment->support != SUPPORT_DISPUTED)
		return status;
	cli_fail("%s: its archives read differently each time; copy them to a sound disk first",
		 object->model->name);
	return EXIT_LOST;
}

static enum exit_status walk_segment(struct object *object, const struct walk *walk,
				     struct segment *segment, struct cursor *cursor)
{
	enum exit_status status = recover(object, segment, cursor);
	if (status == EXIT_WELL && !write_segment(object, walk, segment, cursor))
		status = EXIT_ERROR;
	segment_release(object, segment);

	cursor->ended = segment->length < cursor->segment_length;
	cursor->segment_length = max_u64(cursor->segment_length, segment->length);
	cursor->length += segment->length;
	cursor->offset += segment->size;
	if (segment->support < cursor->weakest)
		cursor->weakest = segment->support;
	return status;
}

static bool known_to_end(const struct object *object, const struct cursor *cursor)
{
	return object->model ? cursor->length >= object->model->length : cursor->ended;
}

/* With no metadata and no header, the object ends if enough archives do. */
static bool seems_to_end(const struct object *object, const struct cursor *cursor)
{
	unsigned ending = 0;

	for (size_t i = 0; i < object->count; i++) {
		const struct input *input = object->archives[i].input;

		ending += !input->foreign && input->size == cursor->offset;
	}
	return !object->model && ending >= object->scheme.needed;
}

static enum exit_status walk_segments(struct object *object, const struct walk *walk,
				      struct cursor *cursor)
{
	enum exit_status status = EXIT_WELL;

	while (status == EXIT_WELL && !known_to_end(object, cursor)) {
		struct segment segment = { .start = cursor->length, .offset = cursor->offset };

		read_ahead(object, cursor);
		if (!segment_find(object, &segment))
			return seems_to_end(object, cursor) ? EXIT_WELL
							    : segment_not_found(object, &segment);
		status = walk_segment(object, walk, &segment, cursor);
		if (status == EXIT_WELL)
			status = reader_step(walk, cursor->length,
					     object->model ? object->model->length : 0);
	}
	return status;
}

static void check_sizes(const struct object *object, const struct cursor *cursor)
{
	for (size_t i = 0; i < object->count; i++) {
		struct input *input = object->archives[i].input;

		if (!input->foreign && input->size != cursor->offset)
			input_damaged(input, min_u64(input->size, cursor->offset));
	}
}

/* This finds damage that changes no fragment's meaning, for which Swift would still quarantine. */
static void check_own_etags(const struct object *object)
{
	char sum[MD5_DIGEST_STRING_LENGTH];

	for (size_t i = 0; i < object->count; i++) {
		struct archive *archive = &object->archives[i];

		if (!archive->input->foreign && archive->metadata->pickle &&
		    strcmp(MD5End(&archive->md5, sum), archive->metadata->archive_etag) != 0)
			archive_fails_etag(archive->input);
	}
}

static bool etag_matches(const struct object *object, struct cursor *cursor)
{
	const struct metadata *metadata = object->model;
	char sum[MD5_DIGEST_STRING_LENGTH];

	if (strcmp(MD5End(&cursor->object_md5, sum), metadata->etag) == 0)
		return true;
	cli_fail("%s: the decoded data is wrong: its MD5 is %s, and the object's ETag is %s. "
		 "Find more archives and try again",
		 metadata->name, sum, metadata->etag);
	return false;
}

static void report_checks(const struct object *object, const struct cursor *cursor)
{
	static const char disputed[] =
		"The archives disagree, and it is what most of them bear out. "
		"That is wrong if Swift rebuilt them from a damaged one";
	static const char *const evidence[] = {
		[SUPPORT_OVERRULED] = disputed,
		[SUPPORT_NONE] = "Nothing else checks it: name more archives, if there are any",
		[SUPPORT_UNANIMOUS] = "Spare archives confirm every segment",
		[SUPPORT_CHECKSUM] = "Every segment matches its checksums",
	};

	if (object->model) {
		const struct metadata *metadata = object->model;

		cli_warn("%s: %" PRIu64 " bytes match the ETag %s%s", metadata->name,
			 cursor->length, metadata->etag,
			 metadata->encrypted ? ", as Swift encrypted them" : "");
		return;
	}
	cli_warn("the result, of %" PRIu64 " bytes, cannot be checked against the ETag, because no "
		 "archive has Swift's extended attributes. %s",
		 cursor->length, evidence[cursor->length > 0 ? cursor->weakest : SUPPORT_NONE]);
}

static bool write_metadata(const struct object *object, const struct walk *walk,
			   struct cursor *cursor)
{
	char sum[MD5_DIGEST_STRING_LENGTH];

	if (!object->model) {
		cli_warn("Swift would quarantine the rebuilt archives for want of extended "
			 "attributes. Keep them for rescue; to restore the object, decode it "
			 "and upload it");
		return true;
	}
	for (unsigned i = 0; i < width_of(object); i++) {
		if (!walk_rebuilds(walk, i))
			continue;

		int rc = metadata_write(walk->fragments[i].fd, object->model, i,
					MD5End(&cursor->archive_md5[i], sum));
		if (rc < 0) {
			cli_fail("%s: cannot give it Swift's extended attributes: %s. Rebuild on a "
				 "filesystem that has room for them, such as XFS",
				 walk->fragments[i].path, strerror(-rc));
			return false;
		}
	}
	return true;
}

enum exit_status object_walk(struct object *object, const struct walk *walk)
{
	struct cursor cursor = { .weakest = SUPPORT_CHECKSUM };

	MD5Init(&cursor.object_md5);
	for (unsigned i = 0; i < width_of(object); i++)
		MD5Init(&cursor.archive_md5[i]);
	for (size_t i = 0; i < object->count; i++)
		MD5Init(&object->archives[i].md5);

	enum exit_status status = walk_segments(object, walk, &cursor);
	if (status == EXIT_WELL && object->model && !etag_matches(object, &cursor))
		status = EXIT_LOST;
	if (status == EXIT_LOST && object_vouch(object) != EXIT_WELL)
		return EXIT_ERROR;
	if (status != EXIT_WELL)
		return status;
	check_sizes(object, &cursor);
	if (walk->thorough && object->model)
		check_own_etags(object);
	if (walk->fragments)
		return write_metadata(object, walk, &cursor) ? EXIT_WELL : EXIT_ERROR;
	if (!walk->quiet)
		report_checks(object, &cursor);
	return EXIT_WELL;
}
