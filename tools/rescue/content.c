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

/* Swift's default reclaim_age: by then it has forgotten a deletion, and given up a late update. */
#define RECLAIM_AGE (UINT64_C(7) * 24 * 3600 * TICKS_PER_SECOND)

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

	if (entry->queued_expiry)
		return entry->queued_expiry <= (uint64_t)rescue->now;

	/* The POST that cannot be read may have put the time off. */
	return !entry->history.meta_lost &&
	       parse_number(header(entry, "X-Delete-At"), '\0', INT64_MAX, &when) &&
	       (time_t)when <= rescue->now;
}

static enum exit_status dangling(struct rescue *rescue, const char *name, const char *reason)
{
	rescue->obstacle = OBSTACLE_DANGLING;
	return lost(name, reason);
}

static enum exit_status check_supply(const struct entry *entry)
{
	const struct version *version = &entry->history.version;

	if (version_viable(version))
		return EXIT_WELL;
	if (version->count == 0)
		return lost(entry->title, "it was stored, but none of its data is on these disks");
	cli_warn("%s: its version %s needs %u %s and has %u", entry->title,
		 timestamp_text(version->time).text, version->needed,
		 version->replica ? "whole replica" : "fragments", version->found);
	return EXIT_LOST;
}

/*
 * In the next functions, `since` is a time at which the object is known to have existed: that of
 * the static manifest or static symlink that refers to it. Otherwise it is all zeros. Only a change
 * after that time shows that the reference is dangling, and not that something newer was lost.
 */
static enum exit_status changed(struct rescue *rescue, const char *name, struct timestamp when,
				struct timestamp since, const char *reason)
{
	return timestamp_compare(when, since) > 0 ? dangling(rescue, name, reason)
						  : lost(name, reason);
}

/* Whether one object can be built from another. */
static enum exit_status check_source(struct rescue *rescue, const struct entry *entry,
				     struct timestamp since)
{
	const struct history *history = &entry->history;

	if (history->fate == FATE_DELETED)
		return changed(rescue, entry->title, history->deleted, since, "it was deleted");
	if (entry_expired(rescue, entry))
		return dangling(rescue, entry->title, "it has expired");
	if (history->fate == FATE_UNFINISHED)
		return lost(entry->title, "its upload was never completed");
	if (check_supply(entry) != EXIT_WELL)
		return EXIT_LOST;
	if (!history->version.model)
		return lost(entry->title, "its metadata is lost, so it cannot be checked");
	if (!entry->cipher.body_locked)
		return EXIT_WELL;
	rescue->obstacle = OBSTACLE_CIPHERTEXT;
	return lost(entry->title, entry->cipher.body_locked);
}

/* For an object of which there is neither a file nor a row. */
static enum exit_status check_absent(struct rescue *rescue, const char *name,
				     struct timestamp since)
{
	struct container container;

	int rc = inventory_describe(&rescue->inventory, name, &container);
	if (rc < 0)
		return rescue_fail(rc);
	if (container.listed && (since.ticks == 0 || container.newest > since.ticks + RECLAIM_AGE))
		return dangling(rescue, name, "its container's database has no such object");
	return lost(name, "it is not on these disks");
}

/* Takes the name, which is NULL for lack of memory. */
static enum exit_status find_source(struct rescue *rescue, char *name, struct timestamp since,
				    struct entry *entry)
{
	int rc = name ? inventory_find(&rescue->inventory, name, FETCH_METADATA, entry) : -ENOMEM;
	enum exit_status status = EXIT_ERROR;

	if (rc < 0)
		rescue_fail(rc);
	else if (rc > 0)
		status = check_source(rescue, entry, since);
	else if (check_absent(rescue, name, since) != EXIT_ERROR)
		status = EXIT_LOST;
	free(name);
	return status;
}

/* Moves *entry to what it leads to, if it is a symlink. `target` holds that, and must be freed. */
static enum exit_status follow(struct rescue *rescue, const struct entry **entry,
			       struct entry *target)
{
	for (unsigned hops = 0; header(*entry, SYMLINK_KEY); hops++) {
		const char *etag = header(*entry, SYMLINK_KEY "-Etag");
		struct timestamp since =
			etag ? (*entry)->history.version.time : (struct timestamp){ 0 };
		struct entry next = { 0 };

		if (hops == MAX_DEPTH)
			return dangling(rescue, (*entry)->title, "its symlinks go in a circle");

		enum exit_status status = find_source(
			rescue,
			reference_resolve((*entry)->name, header(*entry, SYMLINK_KEY "-Account"),
					  header(*entry, SYMLINK_KEY), true),
			since, &next);

		/* A static symlink to a symlink has the ETag of what that leads to. */
		if (status == EXIT_WELL && etag && !header(&next, SYMLINK_KEY) &&
		    strcmp(etag, entry_etag(&next)) != 0)
			status = changed(rescue, next.title, next.history.version.time, since,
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
			   : model   ? entry_etag(entry)
				     : NULL;

	*outline = (struct outline){ .sized = model, .size = model ? model->metadata.length : 0 };
	if (!model && entry_is_listed(entry) && !version_viable(&entry->history.version))
		*outline = (struct outline){ .sized = true, .size = entry->listed.size };
	if (assembled)
		outline->sized =
			parse_number(header(entry, SLO_SIZE_KEY), '\0', INT64_MAX, &outline->size);
	snprintf(outline->etag, sizeof(outline->etag), "%s", etag ? etag : "");
}

static enum exit_status load_manifest(struct rescue *rescue, const struct entry *entry,
				      json_t **parts)
{
	struct output copy = { .path = entry->title };

	if (entry->history.version.model->metadata.length > MAX_MANIFEST_SIZE)
		return lost(entry->title, "its manifest is longer than the limit of 32 MiB");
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
		return lost(entry->title, "its manifest cannot be understood");
	return status;
}

static enum exit_status write_static(struct rescue *rescue, const struct entry *entry,
				     struct span span, unsigned depth, struct output *output);

/* NOLINTNEXTLINE(misc-no-recursion): manifests nest, and no deeper than MAX_DEPTH. */
static enum exit_status write_part(struct rescue *rescue, const struct entry *manifest,
				   const struct part *part, struct span span, unsigned depth,
				   struct output *output)
{
	struct entry found = { 0 }, target = { 0 };
	const struct entry *segment = &found;
	struct timestamp since = manifest->history.version.time;
	struct outline outline;

	if (!part->name)
		return output_write(output, part->bytes + span.from, span.to - span.from)
			       ? EXIT_WELL
			       : EXIT_ERROR;

	enum exit_status status = find_source(
		rescue, reference_resolve(manifest->name, NULL, part->name, false), since, &found);
	if (status == EXIT_WELL)
		status = follow(rescue, &segment, &target);
	if (status == EXIT_WELL) {
		outline_stored(segment, part->nested, &outline);
		if ((*outline.etag && strcmp(outline.etag, part->etag) != 0) ||
		    (outline.sized && outline.size != part->size) ||
		    (part->nested && !is_manifest(segment, "static")))
			status = changed(rescue, segment->title, segment->history.version.time,
					 since, "it has changed since a manifest listed it");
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
		return lost(entry->title, "its manifests are nested too deeply");

	enum exit_status status = load_manifest(rescue, entry, &parts);
	for (size_t i = 0; status == EXIT_WELL && i < json_array_size(parts); i++) {
		struct part part;

		int rc = part_parse(json_array_get(parts, i), &part);
		uint64_t end = start + (part.to - part.from);
		uint64_t from = max_u64(start, span.from), to = min_u64(end, span.to);

		if (rc == -ENOMEM)
			status = cli_fail("out of memory");
		else if (rc < 0 || end > INT64_MAX)
			status = lost(entry->title, "its manifest cannot be understood");
		else if (from < to)
			status = write_part(
				rescue, entry, &part,
				(struct span){ part.from + from - start, part.from + to - start },
				depth, output);
		free(part.bytes);
		start = end;
	}
	json_decref(parts);

	outline_stored(entry, true, &outline);
	if (status == EXIT_WELL &&
	    ((outline.sized && outline.size != start) || (span.to != whole.to && span.to > start)))
		return lost(entry->title, "its manifest does not add up to its size");
	return status;
}

/* Adds a segment to the outline of a dynamic large object, and to the output if there is one. */
static enum exit_status take_segment(struct rescue *rescue, const struct entry *segment,
				     struct outline *outline, MD5_CTX *etags, struct output *output)
{
	struct entry target = { 0 };
	struct outline own;

	enum exit_status status = check_source(rescue, segment, (struct timestamp){ 0 });
	if (status == EXIT_WELL)
		status = follow(rescue, &segment, &target);
	if (status == EXIT_WELL) {
		bool assembled = is_manifest(segment, "static");
		const char *etag = entry_etag(segment);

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
			    const struct numbering *numbering, const struct outline *outline)
{
	uint64_t uploaded;

	if (size_in_prefix(prefix, header(entry, "X-Object-Meta-Mtime"), &uploaded))
		return uploaded == outline->size ? NULL
						 : "they do not add up to the size in their names";
	return outline->unlisted && numbering_gaps(numbering) ? "their numbers have a gap" : NULL;
}

/*
 * Whether to leave out an object that is on the disks and not in its container's database. Either
 * it was deleted long ago while its disk was away, or the database has yet to hear of it.
 */
static bool is_left_out(const struct entry *segment, const struct container *container,
			struct outline *outline)
{
	uint64_t time = segment->history.version.time.ticks;

	if (segment->history.fate != FATE_STORED || time + RECLAIM_AGE < container->newest)
		return true;
	outline->doubt =
		time > container->newest
			? "one that is newer than its container's database was taken in"
			: "one that its container's database lacks was left out, as Swift would";
	return time <= container->newest;
}

/* Decides whether an object under a dynamic manifest's prefix is a segment, and takes it if so. */
static enum exit_status consider_segment(struct rescue *rescue, const struct entry *segment,
					 const struct container *container, struct outline *outline,
					 MD5_CTX *etags, struct output *output)
{
	enum fate fate = segment->history.fate;

	if (fate == FATE_DELETED || (container->listed && !entry_is_listed(segment) &&
				     is_left_out(segment, container, outline)))
		return EXIT_WELL;
	if (fate == FATE_QUARANTINED)
		return lost(segment->title, "it is only in quarantine, and may have been deleted");
	if (fate != FATE_UNFINISHED && !entry_expired(rescue, segment))
		return take_segment(rescue, segment, outline, etags, output);
	outline->gap = "one has expired, or is not marked as complete";
	return EXIT_WELL;
}

static enum exit_status walk_segments(struct rescue *rescue, const struct entry *entry,
				      const char *prefix, const struct container *container,
				      struct outline *outline, struct output *output)
{
	enum exit_status status = EXIT_WELL;
	struct entry segment = { 0 };
	struct numbering numbering = { 0 };
	struct listing listing;
	MD5_CTX etags;

	MD5Init(&etags);

	int rc = listing_open(&listing, &rescue->inventory, prefix,
			      output ? FETCH_CONTENT : FETCH_METADATA);
	while (rc >= 0 && status == EXIT_WELL && (rc = listing_next(&listing, &segment)) > 0) {
		if (strcmp(segment.name, entry->name) != 0)
			numbering_add(&numbering, segment.name);
		status = consider_segment(rescue, &segment, container, outline, &etags, output);
	}
	entry_free(&segment);
	listing_close(&listing);
	if (rc < 0 || status != EXIT_WELL)
		return rc < 0 ? rescue_fail(rc) : status;
	if (outline->segments == 0 && outline->unlisted && numbering.count == 0)
		return lost(prefix, "no object on these disks begins so");
	MD5End(&etags, outline->etag);
	if (!outline->gap)
		outline->gap = find_gap(entry, prefix, &numbering, outline);
	return EXIT_WELL;
}

/* Its segments are whichever objects a listing of their container would show under a prefix. */
static enum exit_status walk_dynamic(struct rescue *rescue, const struct entry *entry,
				     struct outline *outline, struct output *output)
{
	char *prefix = reference_resolve(entry->name, NULL, header(entry, DLO_KEY), true);
	struct container container = { .listed = false };

	int rc = prefix ? inventory_describe(&rescue->inventory, prefix, &container) : -ENOMEM;
	if (rc == 0 && !container.listed)
		rc = inventory_walk(&rescue->inventory);
	*outline = (struct outline){ .sized = true, .unlisted = !container.listed };

	enum exit_status status =
		rc < 0 ? rescue_fail(rc)
		       : walk_segments(rescue, entry, prefix, &container, outline, output);
	outline->sized &= status == EXIT_WELL;
	free(prefix);
	return status;
}

/* A static manifest is payload, so without an output it is taken at its word. */
static enum exit_status walk_content(struct rescue *rescue, const struct entry *entry,
				     struct outline *outline, struct output *output)
{
	struct entry target = { 0 };

	rescue->obstacle = OBSTACLE_LOSS;
	outline_stored(entry, is_manifest(entry, "static") && !entry->cipher.body_locked, outline);

	enum exit_status status = check_supply(entry);
	if (status != EXIT_WELL)
		return status;
	if (entry->cipher.body_locked || !entry->history.version.model)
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

enum exit_status content_check(struct rescue *rescue, const struct entry *entry,
			       struct outline *outline)
{
	const struct version *version = &entry->history.version;

	outline_stored(entry, false, outline);
	if (check_supply(entry) == EXIT_WELL)
		return stored_write(rescue, entry, 0, 0, NULL);

	/* Too few to decode can still be checked one by one. */
	for (size_t i = 0; i < version->count; i++) {
		const struct diskfile *file = &version->files[i];

		if (file->metadata.pickle && !archive_etag_matches(file->input, &file->metadata))
			file->input->damaged = true;
	}
	return cli_interrupted() ? rescue_fail(-EINTR) : EXIT_LOST;
}
