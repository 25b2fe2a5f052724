/* Walks an object's archives a segment at a time, and then judges the whole by its ETag. */
#include "plugin/common/bytes.h"
#include "tools/archive/archive.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

/* How far a walk has come. */
struct cursor {
	uint64_t length, offset; /* in the object, and in each archive */
	uint64_t segment_length; /* of every segment but the last */
	bool ended;              /* by a shorter segment */
	bool unconfirmed;
	MD5_CTX object_md5, archive_md5[EC_MAX_FRAGMENTS];
};

static unsigned width_of(const struct object *object)
{
	return object->scheme.k + object->scheme.m;
}

static bool write_segment(const struct object *object, const struct walk *walk,
			  const struct segment *segment, struct cursor *cursor)
{
	size_t length = segment->header.meta.orig_data_size;
	size_t size = header_fragment_size(&segment->header);

	if (object->model)
		MD5Update(&cursor->object_md5, (const uint8_t *)segment->bytes, length);
	if (!walk_write(walk, segment->start, segment->bytes, length))
		return false;

	for (unsigned i = 0; i < width_of(object); i++) {
		if (!walk_rebuilds(walk, i))
			continue;

		uint8_t *fragment = segment_fragment(object, segment, i);
		((fragment_header_t *)fragment)->libec_version = segment->header.libec_version;
		MD5Update(&cursor->archive_md5[i], fragment, size);
		if (!output_write(&walk->fragments[i], fragment, size))
			return false;
	}
	return true;
}

static enum exit_status walk_segment(const struct object *object, const struct walk *walk,
				     struct segment *segment, struct cursor *cursor)
{
	uint64_t length = segment->header.meta.orig_data_size;

	enum exit_status status = segment_recover(object, segment);
	if (status == EXIT_WELL && !write_segment(object, walk, segment, cursor))
		status = EXIT_ERROR;
	segment_release(object, segment);

	cursor->ended = length < cursor->segment_length;
	cursor->segment_length = max_u64(cursor->segment_length, length);
	cursor->length += length;
	cursor->offset += header_fragment_size(&segment->header);
	cursor->unconfirmed |= !segment->confirmed;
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

static enum exit_status walk_segments(const struct object *object, const struct walk *walk,
				      struct cursor *cursor)
{
	static const bool none[EC_MAX_FRAGMENTS];
	enum exit_status status = EXIT_WELL;

	while (status == EXIT_WELL && !known_to_end(object, cursor)) {
		struct segment segment = { .start = cursor->length, .offset = cursor->offset };

		if (!segment_find(object, &segment)) {
			if (seems_to_end(object, cursor))
				break;
			return reader_lost(cursor->length, object->scheme.needed, width_of(object),
					   none);
		}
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
	const char *evidence = "Nothing else checks it: name more archives, if there are any";

	if (object->model) {
		const struct metadata *metadata = object->model;

		cli_warn("%s: %" PRIu64 " bytes match the ETag %s%s", metadata->name,
			 cursor->length, metadata->etag,
			 metadata->encrypted ? ", as Swift encrypted them" : "");
		return;
	}
	if (object->scheme.type->checked && cursor->length > 0)
		evidence = "Every segment matches its checksums";
	else if (!cursor->unconfirmed && cursor->length > 0)
		evidence = "Spare archives confirm every segment";
	cli_warn("the result, of %" PRIu64 " bytes, cannot be checked against the ETag, because no "
		 "archive has Swift's extended attributes. %s",
		 cursor->length, evidence);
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

enum exit_status object_walk(const struct object *object, const struct walk *walk)
{
	struct cursor cursor = { 0 };

	MD5Init(&cursor.object_md5);
	for (unsigned i = 0; i < width_of(object); i++)
		MD5Init(&cursor.archive_md5[i]);

	enum exit_status status = walk_segments(object, walk, &cursor);
	if (status != EXIT_WELL)
		return status;
	if (object->model && !etag_matches(object, &cursor))
		return EXIT_LOST;
	check_sizes(object, &cursor);
	if (walk->fragments)
		return write_metadata(object, walk, &cursor) ? EXIT_WELL : EXIT_ERROR;
	if (!walk->quiet)
		report_checks(object, &cursor);
	return EXIT_WELL;
}
