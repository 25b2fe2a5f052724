/* Works out how the archives of one version were coded, and which of them fit. */
#include "tools/archive/archive.h"
#include "tools/files/array.h"

#include <inttypes.h>
#include <lacuna/stripe.h>
#include <stdlib.h>
#include <string.h>

bool archive_recognized(const struct input *input)
{
	fragment_header_t header;

	return archive_header(input, 0, &header) || metadata_exists(input);
}

bool object_add(struct object *object, const struct diskfile *file)
{
	struct archive *archives = array_extend(object->archives, object->count, sizeof(*archives));
	if (!archives) {
		cli_fail("out of memory");
		return false;
	}
	object->archives = archives;
	archives[object->count++] = (struct archive){ file->input, .metadata = &file->metadata };

	file->input->precious = true;
	if (file->metadata_damaged) {
		cli_warn("%s: its extended attributes are damaged", file->input->path);
		file->input->damaged = true;
	}
	return true;
}

void object_close(struct object *object)
{
	free(object->archives);
	free(object->verdicts);
	*object = (struct object){ 0 };
}

enum exit_status object_contested(const struct object *object, uint64_t start)
{
	cli_fail("these are archives of different objects or versions, which part at byte %" PRIu64
		 ", and either could be meant. Name the archives of one:",
		 start);
	for (int rival = 0; rival <= 1; rival++)
		for (size_t i = 0; i < object->count; i++)
			if (object->archives[i].rival == rival &&
			    (rival || !object->archives[i].input->foreign))
				cli_warn("  %s: %s", rival ? "another" : "one",
					 object->archives[i].input->path);
	return EXIT_ERROR;
}

/* Marks the archives that have this content, and says whether they are enough to decode. */
static bool is_rival(const struct object *object, const struct metadata *content)
{
	bool seen[2 * LACUNA_STRIPE_MAX_FRAGMENTS] = { false };
	unsigned found = 0;

	for (size_t i = 0; i < object->count; i++) {
		struct archive *archive = &object->archives[i];

		archive->rival = same_content(archive->metadata, content);
		if (archive->rival && !seen[archive->metadata->index]) {
			seen[archive->metadata->index] = true;
			found++;
		}
	}
	return content->ec_type && found >= content->k;
}

/* Swift never gives two uploads of an object one timestamp, but two clusters may. */
static enum exit_status sort_by_metadata(const struct object *object)
{
	for (size_t i = 0; i < object->count; i++) {
		const struct metadata *metadata = object->archives[i].metadata;
		struct input *input = object->archives[i].input;

		if (same_content(metadata, object->model)) {
			input->index = (int)metadata->index;
			input->precious = false;
		} else if (metadata->pickle && is_rival(object, metadata)) {
			return object_contested(object, 0);
		} else if (metadata->pickle) {
			input_disown(input,
				     "it is an archive of another object or another version");
		}
	}
	return EXIT_WELL;
}

/* The first header of the backend that most archives have. All zeros if none has a header. */
static fragment_header_t usual_header(const struct object *object)
{
	fragment_header_t header, usual = { 0 };
	size_t votes[UINT8_MAX + 1] = { 0 };

	for (size_t i = 0; i < object->count; i++)
		if (!object->archives[i].input->foreign &&
		    archive_header(object->archives[i].input, 0, &header) &&
		    ++votes[header.meta.backend_id] > votes[usual.meta.backend_id])
			usual = header;
	return usual;
}

/* The k and m that most archives' stamps record, if any do. */
static void usual_geometry(const struct object *object, struct scheme *scheme)
{
	size_t lead = 0;
	unsigned k, m;

	for (size_t i = 0; i < object->count; i++) {
		if (!archive_geometry(object->archives[i].input, &k, &m))
			continue;
		if (lead == 0) {
			scheme->k = k;
			scheme->m = m;
		}
		lead = k == scheme->k && m == scheme->m ? lead + 1 : lead - 1;
	}
}

/* What the archives themselves say of their scheme. */
static enum exit_status recorded_scheme(const struct object *object,
					const fragment_header_t *header, struct scheme *scheme)
{
	if (object->model) {
		const struct metadata *metadata = object->model;

		*scheme = (struct scheme){ ec_type_named(metadata->ec_type), .k = metadata->k,
					   .m = metadata->m };
		if (!scheme->type)
			return cli_fail("cannot read archives of ec_type %s", metadata->ec_type);
		return EXIT_WELL;
	}

	*scheme = (struct scheme){ .type = ec_type_with_id(header->meta.backend_id) };
	if (header->magic && !scheme->type)
		return cli_fail("cannot read archives of liberasurecode's backend %u",
				header->meta.backend_id);
	if (scheme->type)
		usual_geometry(object, scheme);
	return EXIT_WELL;
}

/* The options fill in what the archives do not record, and may not contradict what they do. */
static enum exit_status apply_options(struct scheme *scheme, const struct arguments *arguments)
{
	const char *name = cli_value(arguments, "ec-type");
	const struct backend_type *type = name ? ec_type_named(name) : scheme->type;
	unsigned k = scheme->k, m = scheme->m;

	if (!cli_number(arguments, "data", 1, EC_MAX_FRAGMENTS, &k) ||
	    !cli_number(arguments, "parity", 1, EC_MAX_FRAGMENTS, &m))
		return EXIT_ERROR;
	if (name && !type)
		return cli_fail("cannot read archives of ec_type '%s'; give it as swift.conf does",
				name);
	if (scheme->type && type->id != scheme->type->id)
		return cli_fail("these are archives of %s, not of %s", scheme->type->name, name);
	if (scheme->k && (k != scheme->k || m != scheme->m))
		return cli_fail("these archives were coded with k=%u and m=%u; leave out -k and -m",
				scheme->k, scheme->m);
	if (!type || !k || !m || (ec_type_distance(type) && !name && !scheme->k))
		return cli_fail(
			"these archives have lost their extended attributes; give the policy's "
			"--ec-type, -k and -m from swift.conf");
	*scheme = (struct scheme){ type, .k = k, .m = m };
	return EXIT_WELL;
}

static enum exit_status open_scheme(struct object *object, const struct arguments *arguments)
{
	fragment_header_t header = usual_header(object);
	struct scheme *scheme = &object->scheme;

	if (recorded_scheme(object, &header, scheme) != EXIT_WELL)
		return EXIT_ERROR;
	if (header.magic && ec_type_is_own(scheme->type) &&
	    header.meta.backend_version > FORMAT_VERSION)
		return cli_fail(
			"a later version of Lacuna wrote these archives; upgrade to read them");
	if (apply_options(scheme, arguments) != EXIT_WELL)
		return EXIT_ERROR;

	const char *refusal =
		scheme_open(scheme, header.magic ? header.meta.chksum_type : CHKSUM_NONE);
	if (refusal)
		return cli_fail("cannot use %s at %u+%u: %s", scheme->type->name, scheme->k,
				scheme->m, refusal);
	if (header.meta.orig_data_size > MAX_SEGMENT_SIZE)
		return cli_fail("these archives' segments are longer than the limit of %u MiB",
				MAX_SEGMENT_SIZE >> 20);

	/* So that rebuilt headers get the kind of CRC that the others have. */
	bool legacy = header.magic && (header_is_legacy(&header) || header_is_unchecked(&header));
	if (setenv(LEGACY_CRC_VARIABLE, legacy ? "1" : "0", 1) < 0)
		return cli_fail("out of memory");
	return EXIT_WELL;
}

/* An archive whose first header is damaged stays in: its later segments may help. */
static enum exit_status sort_by_header(const struct object *object)
{
	bool seen[EC_MAX_FRAGMENTS] = { false }, contested = false;
	unsigned fitting = 0, others = 0;

	for (size_t i = 0; i < object->count; i++) {
		struct archive *archive = &object->archives[i];
		unsigned k = object->scheme.k, m;
		fragment_header_t header;

		archive->rival = false;
		if (archive->input->foreign || !archive_header(archive->input, 0, &header))
			continue;
		if (scheme_fits(&object->scheme, &header)) {
			fitting++;
			continue;
		}
		if (header_is_unchecked(&header) && archive->metadata->pickle)
			continue;
		input_disown(archive->input, "it was coded with another ec_type, k or m");
		archive->rival = true;
		others += !seen[header.meta.idx % EC_MAX_FRAGMENTS];
		seen[header.meta.idx % EC_MAX_FRAGMENTS] = true;
		archive_geometry(archive->input, &k, &m);
		contested |= others >= k && !object->chosen;
	}
	if (others > 0 && fitting == 0)
		return cli_fail("no archive fits %s at %u+%u; check the policy in swift.conf",
				object->scheme.type->name, object->scheme.k, object->scheme.m);
	return contested ? object_contested(object, 0) : EXIT_WELL;
}

void archive_fails_etag(struct input *input)
{
	if (!input->damaged)
		cli_warn("%s: damaged; it does not match its own ETag", input->path);
	input->damaged = true;
}

enum exit_status object_vouch(struct object *object)
{
	size_t count = object->vouching_done ? 0 : object->count;

	object->vouching_done = true;
	for (size_t i = 0; i < count; i++) {
		struct archive *archive = &object->archives[i];

		if (!archive->metadata->pickle || archive->input->foreign)
			continue;
		archive->vouched = archive_etag_matches(archive->input, archive->metadata);
		if (cli_interrupted())
			return cli_fail("interrupted");
		if (!archive->vouched)
			archive_fails_etag(archive->input);
	}
	return EXIT_WELL;
}

enum exit_status object_open(struct object *object, const struct diskfile *model,
			     const struct arguments *arguments)
{
	object->model = model ? &model->metadata : NULL;
	object->chosen = model && cli_value(arguments, "choose");
	if (model && sort_by_metadata(object) != EXIT_WELL)
		return EXIT_ERROR;
	return open_scheme(object, arguments) == EXIT_WELL ? sort_by_header(object) : EXIT_ERROR;
}
