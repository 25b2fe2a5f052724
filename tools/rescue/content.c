/* Follows symlinks and manifests, as Swift's middleware of the names symlink, slo and dlo does. */
#include "tools/rescue/content.h"

#include "plugin/common/bytes.h"
#include "tools/rescue/manifest.h"

#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

/* Swift's limit for static manifests, and more than it allows for symlinks. */
#define MAX_DEPTH 10

#define SLO_ETAG_KEY "X-Object-Sysmeta-Slo-Etag"
#define SLO_SIZE_KEY "X-Object-Sysmeta-Slo-Size"

/* The bytes that are wanted of an object. */
struct span {
	uint64_t from, to;
};

static const struct span whole = { 0, INT64_MAX };

enum exit_status rescue_fail(int rc)
{
	if (rc == -EINTR)
		return cli_fail("interrupted; run the same command again to go on");
	if (rc == -E2BIG)
		return cli_fail("an object has too many files; is a disk named many times?");
	return cli_fail("cannot keep the list of objects, which is in %s (TMPDIR): %s",
			scratch_directory(), strerror(-rc));
}

static enum exit_status lost(const char *name, const char *reason)
{
	cli_warn("%s: %s", name, reason);
	return EXIT_LOST;
}

static const char *header(const struct entry *entry, const char *key)
{
	return history_header(&entry->history, key);
}

static bool is_manifest(const struct entry *entry, const char *kind)
{
	const char *found = history_manifest(&entry->history);

	return found && strcmp(found, kind) == 0;
}

bool entry_expired(const struct rescue *rescue, const struct entry *entry)
{
	uint64_t when;

	/* The POST that cannot be read may have put the time off. */
	return !entry->history.meta_lost &&
	       parse_number(header(entry, "X-Delete-At"), '\0', INT64_MAX, &when) &&
	       (time_t)when <= rescue->now;
}

bool entry_encrypted(const struct entry *entry)
{
	const struct diskfile *model = entry->history.version.model;

	return model && model->metadata.encrypted;
}

static enum exit_status check_supply(const struct entry *entry)
{
	const struct version *version = &entry->history.version;

	if (version_viable(version))
		return EXIT_WELL;
	if (version->count == 0)
		return lost(entry->name, "it was stored, but none of its data is on these disks");
	cli_warn("%s: its version %s needs %u %s and has %u", entry->name,
		 timestamp_text(version->time).text, version->needed,
		 version->replica ? "whole replica" : "fragments", version->found);
	return EXIT_LOST;
}

/* Whether one object can be built from another. */
static enum exit_status check_source(struct rescue *rescue, const struct entry *entry)
{
	if (entry->history.fate == FATE_DELETED || entry_expired(rescue, entry))
		return lost(entry->name, "it was deleted, or has expired");
	if (entry->history.fate == FATE_UNFINISHED)
		return lost(entry->name, "its upload was never completed");
	if (check_supply(entry) != EXIT_WELL)
		return EXIT_LOST;
	if (!entry->history.version.model)
		return lost(entry->name, "its metadata is lost, so it cannot be checked");
	rescue->met_ciphertext = entry_encrypted(entry);
	return rescue->met_ciphertext ? lost(entry->name, "it is encrypted") : EXIT_WELL;
}

/* Takes the name, which is NULL for lack of memory. */
static enum exit_status find_source(struct rescue *rescue, char *name, struct entry *entry)
{
	if (!name) {
		rescue_fail(-ENOMEM);
		return EXIT_ERROR;
	}

	int rc = inventory_find(&rescue->inventory, name, entry);
	enum exit_status status = rc < 0    ? rescue_fail(rc)
				  : rc == 0 ? lost(name, "it is not on these disks")
					    : check_source(rescue, entry);

	free(name);
	return status;
}

/* Moves *entry to what it leads to, if it is a symlink. `target` holds that, and must be freed. */
static enum exit_status follow(struct rescue *rescue, const struct entry **entry,
			       struct entry *target)
{
	for (unsigned hops = 0; header(*entry, SYMLINK_KEY); hops++) {
		const char *etag = header(*entry, SYMLINK_KEY "-Etag");
		struct entry next = { 0 };

		if (hops == MAX_DEPTH)
			return lost((*entry)->name, "its symlinks go in a circle");

		enum exit_status status = find_source(
			rescue,
			reference_resolve((*entry)->name, header(*entry, SYMLINK_KEY "-Account"),
					  header(*entry, SYMLINK_KEY), true),
			&next);

		/* A static symlink to a symlink has the ETag of what that leads to. */
		if (status == EXIT_WELL && etag && !header(&next, SYMLINK_KEY) &&
		    strcmp(etag, next.history.version.model->metadata.etag) != 0)
			status = lost(next.name,
				      "it has changed since a static symlink was made to it");
		entry_free(target);
		*target = next;
		*entry = target;
		if (status != EXIT_WELL)
			return status;
	}
	return EXIT_WELL;
}

/* Of an object as it is stored or, if it is to be `assembled`, as its static manifest says. */
static void outline_stored(const struct entry *entry, bool assembled, struct outline *outline)
{
	const struct diskfile *model = entry->history.version.model;
	const char *etag = assembled ? header(entry, SLO_ETAG_KEY)
			   : model   ? model->metadata.etag
				     : NULL;

	*outline = (struct outline){ .sized = model, .size = model ? model->metadata.length : 0 };
	if (assembled)
		outline->sized =
			parse_number(header(entry, SLO_SIZE_KEY), '\0', INT64_MAX, &outline->size);
	snprintf(outline->etag, sizeof(outline->etag), "%s", etag ? etag : "");
}

static enum exit_status load_manifest(struct rescue *rescue, const struct entry *entry,
				      json_t **parts)
{
	struct output copy = { .path = entry->name };

	if (entry->history.version.model->metadata.length > MAX_MANIFEST_SIZE)
		return lost(entry->name, "its manifest is longer than the limit of 32 MiB");
	copy.fd = memfd_create("manifest", MFD_CLOEXEC);

	FILE *stream = copy.fd < 0 ? NULL : fdopen(copy.fd, "r");
	if (!stream) {
		cli_fail("cannot hold a manifest: %s", strerror(errno));
		if (copy.fd >= 0)
			close(copy.fd);
		return EXIT_ERROR;
	}

	enum exit_status status = stored_write(rescue, entry, 0, 0, &copy);
	if (status == EXIT_WELL && lseek(copy.fd, 0, SEEK_SET) == 0)
		*parts = json_loadf(stream, 0, NULL);
	fclose(stream);
	if (status == EXIT_WELL && !json_is_array(*parts))
		return lost(entry->name, "its manifest cannot be understood");
	return status;
}

static enum exit_status write_static(struct rescue *rescue, const struct entry *entry,
				     struct span span, unsigned depth, struct output *output);

/* NOLINTNEXTLINE(misc-no-recursion): manifests nest, and no deeper than MAX_DEPTH. */
static enum exit_status write_part(struct rescue *rescue, const char *manifest,
				   const struct part *part, struct span span, unsigned depth,
				   struct output *output)
{
	struct entry found = { 0 }, target = { 0 };
	const struct entry *segment = &found;
	struct outline outline;

	if (!part->name)
		return output_write(output, part->bytes + span.from, span.to - span.from)
			       ? EXIT_WELL
			       : EXIT_ERROR;

	enum exit_status status =
		find_source(rescue, reference_resolve(manifest, NULL, part->name, false), &found);
	if (status == EXIT_WELL)
		status = follow(rescue, &segment, &target);
	if (status == EXIT_WELL) {
		outline_stored(segment, part->nested, &outline);
		if ((*outline.etag && strcmp(outline.etag, part->etag) != 0) ||
		    (outline.sized && outline.size != part->size) ||
		    (part->nested && !is_manifest(segment, "static")))
			status = lost(segment->name, "it has changed since a manifest listed it");
	}
	if (status == EXIT_WELL)
		status = part->nested ? write_static(rescue, segment, span, depth + 1, output)
				      : stored_write(rescue, segment, span.from, span.to, output);
	entry_free(&found);
	entry_free(&target);
	return status;
}

/* NOLINTNEXTLINE(misc-no-recursion) */
static enum exit_status write_static(struct rescue *rescue, const struct entry *entry,
				     struct span span, unsigned depth, struct output *output)
{
	json_t *parts = NULL;
	uint64_t start = 0; /* of the part in hand */
	struct outline outline;

	if (depth == MAX_DEPTH)
		return lost(entry->name, "its manifests are nested too deeply");

	enum exit_status status = load_manifest(rescue, entry, &parts);
	for (size_t i = 0; status == EXIT_WELL && i < json_array_size(parts); i++) {
		struct part part;

		int rc = part_parse(json_array_get(parts, i), &part);
		uint64_t end = start + (part.to - part.from);
		uint64_t from = max_u64(start, span.from), to = min_u64(end, span.to);

		if (rc == -ENOMEM)
			status = cli_fail("out of memory");
		else if (rc < 0 || end > INT64_MAX)
			status = lost(entry->name, "its manifest cannot be understood");
		else if (from < to)
			status = write_part(
				rescue, entry->name, &part,
				(struct span){ part.from + from - start, part.from + to - start },
				depth, output);
		free(part.bytes);
		start = end;
	}
	json_decref(parts);

	outline_stored(entry, true, &outline);
	if (status == EXIT_WELL &&
	    ((outline.sized && outline.size != start) || (span.to != whole.to && span.to > start)))
		return lost(entry->name, "its manifest does not add up to its size");
	return status;
}

/* Adds a segment to the outline of a dynamic large object, and to the output if there is one. */
static enum exit_status take_segment(struct rescue *rescue, const struct entry *segment,
				     struct outline *outline, MD5_CTX *etags, struct output *output)
{
	struct entry target = { 0 };
	struct outline own;

	enum exit_status status = check_source(rescue, segment);
	if (status == EXIT_WELL)
		status = follow(rescue, &segment, &target);
	if (status == EXIT_WELL) {
		bool assembled = is_manifest(segment, "static");
		const char *etag = segment->history.version.model->metadata.etag;

		outline_stored(segment, assembled, &own);
		outline->sized &= own.sized;
		outline->size += own.size;
		outline->segments++;
		MD5Update(etags, (const uint8_t *)etag, strlen(etag));
		if (output)
			status = assembled ? write_static(rescue, segment, whole, 0, output)
					   : stored_write(rescue, segment, 0, 0, output);
	}
	entry_free(&target);
	return status;
}

static const char *find_gap(const struct entry *entry, const char *prefix,
			    const struct numbering *numbering, uint64_t size)
{
	uint64_t uploaded;

	if (size_in_prefix(prefix, header(entry, "X-Object-Meta-Mtime"), &uploaded))
		return uploaded == size ? NULL : "they do not add up to the size in their names";
	return numbering_gaps(numbering) ? "their numbers have a gap" : NULL;
}

/* Its segments are whichever objects a listing of their container would show under a prefix. */
static enum exit_status walk_dynamic(struct rescue *rescue, const struct entry *entry,
				     struct outline *outline, struct output *output)
{
	char *prefix = reference_resolve(entry->name, NULL, header(entry, DLO_KEY), true);
	enum exit_status status = EXIT_WELL;
	struct entry segment = { 0 };
	struct numbering numbering = { 0 };
	struct listing listing;
	MD5_CTX etags;

	*outline = (struct outline){ .sized = true, .dynamic = true };
	MD5Init(&etags);

	int rc = prefix ? listing_open(&listing, &rescue->inventory, prefix) : -ENOMEM;
	while (rc >= 0 && status == EXIT_WELL && (rc = listing_next(&listing, &segment)) > 0) {
		enum fate fate = segment.history.fate;

		if (strcmp(segment.name, entry->name) != 0)
			numbering_add(&numbering, segment.name);
		if (fate == FATE_DELETED)
			continue;
		if (fate == FATE_QUARANTINED)
			status = lost(segment.name,
				      "it is only in quarantine, and may have been deleted");
		else if (fate == FATE_UNFINISHED || entry_expired(rescue, &segment))
			outline->gap = "one has expired, or is not marked as complete";
		else
			status = take_segment(rescue, &segment, outline, &etags, output);
	}
	if (rc < 0)
		status = rescue_fail(rc);
	else if (status == EXIT_WELL && outline->segments == 0)
		status = lost(prefix, "no object on these disks begins so");
	if (status == EXIT_WELL)
		MD5End(&etags, outline->etag);
	if (status == EXIT_WELL && !outline->gap)
		outline->gap = find_gap(entry, prefix, &numbering, outline->size);
	outline->sized &= status == EXIT_WELL;
	entry_free(&segment);
	free(prefix);
	return status;
}

/* A static manifest is payload, so without an output it is taken at its word. */
static enum exit_status walk_content(struct rescue *rescue, const struct entry *entry,
				     struct outline *outline, struct output *output)
{
	struct entry target = { 0 };

	outline_stored(entry, is_manifest(entry, "static") && !entry_encrypted(entry), outline);

	enum exit_status status = check_supply(entry);
	if (status != EXIT_WELL)
		return status;
	if (entry_encrypted(entry) || !entry->history.version.model)
		return output ? stored_write(rescue, entry, 0, 0, output) : EXIT_WELL;

	status = follow(rescue, &entry, &target);
	if (status == EXIT_WELL && is_manifest(entry, "dynamic")) {
		status = walk_dynamic(rescue, entry, outline, output);
	} else if (status == EXIT_WELL) {
		bool assembled = is_manifest(entry, "static");

		outline_stored(entry, assembled, outline);
		if (output)
			status = assembled ? write_static(rescue, entry, whole, 0, output)
					   : stored_write(rescue, entry, 0, 0, output);
	}
	entry_free(&target);
	return status;
}

enum exit_status content_outline(struct rescue *rescue, const struct entry *entry,
				 struct outline *outline)
{
	return walk_content(rescue, entry, outline, NULL);
}

enum exit_status content_write(struct rescue *rescue, const struct entry *entry,
			       struct output *output)
{
	struct outline outline;

	return walk_content(rescue, entry, &outline, output);
}
