/* For decode and rebuild: sorts Swift's files by object and version, and picks what is meant. */
#include "tools/archive/archive.h"
#include "tools/files/array.h"

#include <inttypes.h>
#include <lacuna/stripe.h>
#include <limits.h>
#include <string.h>

#define UNNAMED "unnamed"

struct swift {
	struct diskfile *files; /* those of no known time or object come last */
	size_t count, placed;
	struct hash *hashes; /* one for each input */
	struct history history;
	struct object object;
};

struct hash {
	char text[MD5_DIGEST_STRING_LENGTH];
};

/* Swift keeps an object's files in a directory that is named by a hash of its name. */
static struct hash hash_of(const char *path)
{
	const char *end = strrchr(path, '/');
	size_t size = sizeof(struct hash) - 1;
	struct hash hash = { "" };

	if (end && (size_t)(end - path) >= size && strspn(end - size, "0123456789abcdef") == size)
		memcpy(hash.text, end - size, size);
	return hash;
}

static int by_hash(const void *left, const void *right)
{
	return strcmp(hash_of(((const struct diskfile *)left)->input->path).text,
		      hash_of(((const struct diskfile *)right)->input->path).text);
}

static int by_time(const void *left, const void *right)
{
	return timestamp_compare(((const struct diskfile *)left)->name.time,
				 ((const struct diskfile *)right)->name.time);
}

/* A file without metadata is taken to be of the object of another that compares equal to it. */
static void share_names(struct swift *swift, int (*compare)(const void *, const void *))
{
	struct diskfile *files = swift->files;

	qsort(files, swift->placed, sizeof(*files), compare);
	for (size_t first = 0, end; first < swift->placed; first = end) {
		const char *object = NULL;

		for (end = first; end < swift->placed && compare(&files[first], &files[end]) == 0;
		     end++)
			object = object ? object : files[end].object;
		if (compare == by_hash && !*hash_of(files[first].input->path).text)
			continue;
		for (size_t i = first; i < end; i++)
			files[i].object = files[i].object ? files[i].object : object;
	}
}

static bool is_placed(const struct diskfile *file)
{
	return file->metadata.pickle || file->name.time.ticks;
}

static int by_placement(const void *left, const void *right)
{
	const struct diskfile *a = left, *b = right;

	return is_placed(a) != is_placed(b) ? is_placed(b) - is_placed(a)
					    : COMPARE(a->input, b->input);
}

static enum exit_status read_files(struct reader *reader, struct swift *swift)
{
	swift->files = calloc(reader->count, sizeof(*swift->files));
	swift->hashes = calloc(reader->count, sizeof(*swift->hashes));
	if (!swift->files || !swift->hashes)
		return cli_fail("out of memory");

	for (; swift->count < reader->count; swift->count++) {
		struct diskfile *file = &swift->files[swift->count];

		if (diskfile_read(file, &reader->inputs[swift->count]) < 0)
			return cli_fail("out of memory");
		file->object = file->metadata.name;
		swift->placed += is_placed(file);
	}
	qsort(swift->files, swift->count, sizeof(*swift->files), by_placement);
	share_names(swift, by_hash);
	share_names(swift, by_time);
	for (size_t i = 0; i < swift->placed; i++) {
		struct diskfile *file = &swift->files[i];

		swift->hashes[i] = hash_of(file->input->path);
		if (!file->object)
			file->object = *swift->hashes[i].text ? swift->hashes[i].text : UNNAMED;
	}
	diskfiles_sort(swift->files, swift->placed);
	return EXIT_WELL;
}

static size_t count_files(const struct swift *swift, size_t first)
{
	size_t end = first;

	while (end < swift->placed &&
	       strcmp(swift->files[end].object, swift->files[first].object) == 0)
		end++;
	return end - first;
}

/* A version is chosen as TIMESTAMP or as OBJECT@TIMESTAMP. */
static bool find_chosen(const struct diskfile files[], size_t count, const char *choice,
			struct version *version)
{
	size_t cursor = 0, length = strlen(files->object);

	if (choice && strncmp(choice, files->object, length) == 0 && choice[length] == '@')
		choice += length + 1;
	while (choice && version_next(files, count, &cursor, version))
		if (strcmp(choice, timestamp_text(version->time).text) == 0)
			return true;
	return false;
}

/* Without metadata, k is in the stamps of what Lacuna coded, or on the command line, or a guess. */
static unsigned guess_k(const struct diskfile files[], size_t count,
			const struct arguments *arguments)
{
	const char *given = cli_value(arguments, "data");
	unsigned k, m;

	for (size_t i = 0; i < count; i++)
		if (archive_geometry(files[i].input, &k, &m))
			return k;
	return given ? (unsigned)strtoul(given, NULL, 10) : 2;
}

static bool could_decode(struct version *version, const struct arguments *arguments)
{
	if (version->needed == 0)
		version->needed = guess_k(version->files, version->count, arguments);
	return version_viable(version);
}

static enum exit_status nominate_object(struct reader *reader, size_t first, size_t count,
					const struct arguments *arguments)
{
	const struct diskfile *files = &reader->swift->files[first];
	const char *choice = cli_value(arguments, "choose");
	struct candidate candidate = { &archive_reader, first, .path = NULL };
	struct version version, chosen;
	size_t cursor = 0;

	bool by_version = find_chosen(files, count, choice, &chosen);
	if (choice && !by_version && strcmp(choice, files->object) != 0)
		return EXIT_WELL;
	while (version_next(files, count, &cursor, &version)) {
		if (version.count == 0 || (by_version && version.files != chosen.files))
			continue;
		candidate.viable |= could_decode(&version, arguments);
		if (!candidate.path || version.found > candidate.found) {
			candidate.path = version.files->input->path;
			candidate.found = version.found;
			candidate.needed = version.needed;
		}
	}
	return candidate.path ? reader_nominate(reader, candidate, files->object) : EXIT_WELL;
}

/* Archives with neither their names nor their metadata are sorted out as they are decoded. */
static enum exit_status nominate_rest(struct reader *reader, const struct arguments *arguments)
{
	const struct swift *swift = reader->swift;
	const char *choice = cli_value(arguments, "choose");
	struct candidate candidate = { &archive_reader, swift->placed, .path = NULL };
	bool seen[LACUNA_STRIPE_MAX_FRAGMENTS] = { false };

	for (size_t i = swift->placed; i < swift->count; i++) {
		const struct input *input = swift->files[i].input;
		fragment_header_t header;

		if (!archive_header(input, 0, &header) || header.meta.idx >= sizeof(seen))
			continue;
		candidate.path = candidate.path ? candidate.path : input->path;
		candidate.found += !seen[header.meta.idx];
		seen[header.meta.idx] = true;
	}
	if (!candidate.path || (choice && strcmp(choice, UNNAMED) != 0))
		return EXIT_WELL;
	candidate.needed =
		guess_k(swift->files + swift->placed, swift->count - swift->placed, arguments);
	candidate.viable = candidate.found >= candidate.needed;
	return reader_nominate(reader, candidate, UNNAMED);
}

static enum exit_status survey_files(struct reader *reader, const struct arguments *arguments)
{
	size_t before = reader->candidate_count;

	struct swift *swift = reader->swift = calloc(1, sizeof(*swift));
	if (!swift)
		return cli_fail("out of memory");
	if (read_files(reader, swift) != EXIT_WELL)
		return EXIT_ERROR;

	for (size_t first = 0, count; first < swift->placed; first += count) {
		count = count_files(swift, first);
		if (nominate_object(reader, first, count, arguments) != EXIT_WELL)
			return EXIT_ERROR;
	}
	return reader->candidate_count > before ? EXIT_WELL : nominate_rest(reader, arguments);
}

/* Lists the versions for --choose. Returns how many of them could be decoded. */
static size_t list_versions(const struct diskfile files[], size_t count,
			    const struct arguments *arguments, bool aloud)
{
	struct version version;
	size_t cursor = 0, viable = 0;

	while (version_next(files, count, &cursor, &version)) {
		if (!could_decode(&version, arguments))
			continue;
		viable++;
		if (aloud)
			cli_warn("  --choose %s  (%u fragments, such as %s)",
				 timestamp_text(version.time).text, version.found,
				 version.files->input->path);
	}
	return viable;
}

static size_t count_versions(const struct diskfile files[], size_t count)
{
	struct version version;
	size_t cursor = 0, versions = 0;

	while (version_next(files, count, &cursor, &version))
		versions++;
	return versions;
}

/* Says which version is taken and why, or why none is. */
static enum exit_status explain(struct swift *swift, const struct diskfile files[], size_t count,
				const struct arguments *arguments)
{
	struct history *history = &swift->history;
	struct version *version = &history->version;
	size_t others = list_versions(files, count, arguments, false);
	bool viable = version->count > 0 && could_decode(version, arguments);
	enum exit_status status = EXIT_ERROR;

	others -= viable;
	if (history->fate == FATE_DELETED) {
		cli_fail("%s was deleted at %s, and Swift would not serve it%s", files->object,
			 timestamp_text(history->deleted).text,
			 others || viable ? ". To have a version of it nonetheless, add:" : "");
	} else if (others > 0 && strcmp(files->object, UNNAMED) == 0) {
		cli_fail("without their extended attributes, these archives may be of different "
			 "objects. Name the archives of one, or add:");
	} else if (version->count == 0 ||
		   (others > 0 && !viable && swift->placed == swift->count)) {
		cli_fail("%s: its newest version, %s, needs %u fragments and has %u. Find more%s",
			 files->object, timestamp_text(version->time).text, version->needed,
			 version->found, others ? "; or for an older version, add:" : "");
		status = EXIT_LOST;
	} else {
		status = EXIT_WELL;
	}
	if (status != EXIT_WELL) {
		list_versions(files, count, arguments, true);
		return status;
	}

	if (history->fate == FATE_UNFINISHED)
		cli_warn("%s: none of these archives is marked durable. Unless another is, the "
			 "upload of %s was never completed, and Swift would not serve it",
			 files->object, timestamp_text(version->time).text);
	else if (count_versions(files, count) > 1)
		cli_warn("%s: taking version %s, the newest that is durable, as Swift would%s",
			 files->object, timestamp_text(version->time).text,
			 history->superseded.ticks ? ". A newer upload was never completed" : "");
	return EXIT_WELL;
}

static enum exit_status choose_version(struct swift *swift, size_t first,
				       const struct arguments *arguments)
{
	const struct diskfile *files = &swift->files[first];
	size_t count = count_files(swift, first);
	struct version chosen;

	history_resolve(&swift->history, files, count, &(struct listed){ 0 });
	if (!find_chosen(files, count, cli_value(arguments, "choose"), &chosen))
		return explain(swift, files, count, arguments);
	if (chosen.files != swift->history.version.files)
		swift->history = (struct history){ .version = chosen };
	return EXIT_WELL;
}

static const char *why_left_out(const struct diskfile *file)
{
	if (file->name.role != ROLE_DATA || file->replica)
		return "Swift does not record it as an erasure-coded archive";
	return "it is an archive of another object or another version";
}

static void say_what_it_is(const struct history *history)
{
	const char *kind = history_manifest(history);

	if (kind)
		cli_warn("%s is only the manifest of a %s large object, whose data is in other "
			 "objects. 'lacuna rescue' assembles them",
			 history->version.model->metadata.name, kind);
	else if (history_header(history, SYMLINK_KEY))
		cli_warn("%s is only a symlink to %s. 'lacuna rescue' follows it",
			 history->version.model->metadata.name,
			 history_header(history, SYMLINK_KEY));
}

static enum exit_status open_object(struct reader *reader, const struct candidate *candidate,
				    const struct arguments *arguments)
{
	struct swift *swift = reader->swift;
	const struct version *version = &swift->history.version;
	enum exit_status status = EXIT_WELL;

	if (candidate && candidate->key < swift->placed)
		status = choose_version(swift, candidate->key, arguments);
	if (status != EXIT_WELL)
		return status;
	if (version->model)
		say_what_it_is(&swift->history);
	if (version->replica)
		return cli_fail(
			"%s is a whole replica, and needs no decoding. Copy it, or give its "
			"disk to 'lacuna rescue'",
			version->files->input->path);

	for (const struct diskfile *file = swift->files; file < swift->files + swift->count;
	     file++) {
		bool its_own = version->count > 0 && file >= version->files &&
			       file < version->files + version->count;

		if (!its_own && is_placed(file))
			input_disown(file->input, why_left_out(file));
		else if (!file->input->foreign && !object_add(&swift->object, file))
			return EXIT_ERROR;
	}
	if (swift->object.count == 0)
		return cli_fail("none of the files is an archive");
	status = object_open(&swift->object, version->model, arguments);
	reader->k = swift->object.scheme.k;
	reader->m = swift->object.scheme.m;
	return status;
}

static enum exit_status walk_object(struct reader *reader, const struct walk *walk)
{
	return object_walk(&reader->swift->object, walk);
}

/* Swift's own. An upload is never made to look complete unless one of its files says so. */
static char *name_archive(const struct reader *reader, unsigned index)
{
	const struct version *version = &reader->swift->history.version;
	bool durable = version->durable || version->count == 0;
	char *name;

	if (asprintf(&name, "%s#%u%s.data",
		     version->time.ticks ? timestamp_text(version->time).text : "archive", index,
		     durable ? "#d" : "") < 0)
		return NULL;
	return name;
}

static void close_files(struct reader *reader)
{
	struct swift *swift = reader->swift;

	if (!swift)
		return;
	object_close(&swift->object);
	for (size_t i = 0; i < swift->count; i++)
		metadata_free(&swift->files[i].metadata);
	free(swift->files);
	free(swift->hashes);
	free(swift);
}

const struct reader_kind archive_reader = { survey_files, open_object, walk_object, name_archive,
					    close_files };
