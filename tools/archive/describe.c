/* Describes one of Swift's archives, and checks it as far as its backend and its metadata allow. */
#include "tools/files/describe.h"

#include "tools/archive/archive.h"
#include "tools/cli/progress.h"

#include <errno.h>
#include <stdlib.h>

struct survey {
	const struct input *input;
	struct metadata metadata;
	bool metadata_damaged;
	fragment_header_t first; /* all zeros if it is damaged or the archive is empty */
	struct scheme scheme;    /* what is known of it; open if it can check fragments */
	uint64_t segments, stamped_segments, damaged_segments, length;
};

static void learn_scheme(struct survey *survey)
{
	struct scheme *scheme = &survey->scheme;

	scheme->k = survey->metadata.k;
	scheme->m = survey->metadata.m;
	scheme->type = survey->metadata.pickle ? ec_type_named(survey->metadata.ec_type)
					       : ec_type_with_id(survey->first.meta.backend_id);
	if (scheme->type && backend_type(scheme->type->id) &&
	    (scheme->k || archive_geometry(survey->input, &scheme->k, &scheme->m)))
		scheme_open(scheme, CHKSUM_NONE);
}

/* Returns 0, -EBADMSG or -ENOMEM. */
static int check_fragment(struct survey *survey, uint64_t offset, const fragment_header_t *header)
{
	const struct scheme *scheme = &survey->scheme;
	uint64_t size = header_fragment_size(header);

	if (size > survey->input->size - offset || header->meta.idx != survey->first.meta.idx ||
	    header->meta.backend_id != survey->first.meta.backend_id)
		return -EBADMSG;
	if (!scheme->coder)
		return ec_type_is_own(scheme->type) ? -EBADMSG : 0;
	if (!scheme_fits(scheme, header))
		return -EBADMSG;

	uint8_t *fragment = malloc(size);
	if (!fragment)
		return -ENOMEM;

	bool intact = input_read(survey->input, offset, fragment, size) &&
		      scheme_intact(scheme, fragment, size);
	survey->stamped_segments += intact && fragment_stamp(fragment, &(struct stamp){ 0 });
	free(fragment);
	return intact ? 0 : -EBADMSG;
}

static int check_fragments(struct survey *survey)
{
	const struct input *input = survey->input;
	uint64_t step = survey->first.magic ? header_fragment_size(&survey->first) : input->size;

	for (uint64_t offset = 0; offset < input->size; offset += step) {
		fragment_header_t header;
		int rc = -EBADMSG;

		if (archive_header(input, offset, &header)) {
			rc = check_fragment(survey, offset, &header);
			survey->length += header.meta.orig_data_size;

			/* Only the last fragment may differ in size, and nothing follows it. */
			if (rc == 0 && header_fragment_size(&header) != step &&
			    offset + header_fragment_size(&header) != input->size)
				rc = -EBADMSG;
		}
		if (rc == -ENOMEM)
			return rc;
		survey->segments++;
		survey->damaged_segments += rc < 0;
		progress_show("inspecting", offset, input->size);
	}
	return 0;
}

static json_t *number_if(bool known, uint64_t number)
{
	return known ? json_integer((json_int_t)number) : json_null();
}

static const char *manifest_of(const struct metadata *metadata)
{
	return manifest_kind(metadata_get(metadata, SLO_KEY), metadata_get(metadata, DLO_KEY));
}

static json_t *summarize(const struct survey *survey)
{
	const struct metadata *metadata = &survey->metadata;
	const struct scheme *scheme = &survey->scheme;
	const struct backend_type *type = scheme->type;
	bool described = metadata->pickle;
	bool matches = described && archive_etag_matches(survey->input, metadata);
	bool stamped = survey->segments > 0 && survey->stamped_segments == survey->segments;
	const char *status = matches || stamped ? "intact" : "unchecked";

	if (survey->damaged_segments || survey->metadata_damaged || described != matches)
		status = "damaged";
	return json_pack(
		"{ss ss so so so so sI sI sI so so so so ss* so*}", "type", "archive", "status",
		status, "ec_type", json_text(described || !type ? metadata->ec_type : type->name),
		"k", number_if(scheme->k, scheme->k), "m", number_if(scheme->k, scheme->m), "index",
		number_if(described || survey->first.magic,
			  described ? metadata->index : survey->first.meta.idx),
		"length", (json_int_t)(described ? metadata->length : survey->length), "segments",
		(json_int_t)survey->segments, "damaged_segments",
		(json_int_t)survey->damaged_segments, "object", json_text(metadata->name),
		"timestamp", json_text(metadata->timestamp), "etag", json_text(metadata->etag),
		"matches_own_etag", described ? json_boolean(matches) : json_null(), "manifest",
		manifest_of(metadata), "encrypted", metadata->encrypted ? json_true() : NULL);
}

int describe_archive(const struct input *input, json_t **description)
{
	struct survey survey = { .input = input };

	if (!archive_recognized(input))
		return -ENOMSG;
	if (!archive_header(input, 0, &survey.first))
		survey.first = (fragment_header_t){ 0 };

	const struct backend_type *type = ec_type_with_id(survey.first.meta.backend_id);
	if (ec_type_is_own(type) && survey.first.meta.backend_version > FORMAT_VERSION)
		return -EPROTONOSUPPORT;
	if (survey.first.meta.orig_data_size > MAX_SEGMENT_SIZE)
		return -EFBIG;

	int rc = metadata_read(input, &survey.metadata);
	if (rc == -ENOMEM)
		return rc;
	if (survey.metadata.pickle && !survey.metadata.ec_type) {
		if (manifest_of(&survey.metadata))
			cli_warn("%s: it belongs to the manifest of a %s large object", input->path,
				 manifest_of(&survey.metadata));
		metadata_free(&survey.metadata);
		return -ENOMSG;
	}
	survey.metadata_damaged = rc < 0;
	learn_scheme(&survey);
	*description = check_fragments(&survey) == 0 ? summarize(&survey) : NULL;
	metadata_free(&survey.metadata);
	return *description ? 0 : -ENOMEM;
}
