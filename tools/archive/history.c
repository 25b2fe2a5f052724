#include "tools/archive/history.h"

#include "fusefs/common/json_text.h"
#include "plugin/common/bytes.h"
#include "tools/archive/scheme.h"
#include "tools/files/array.h"

#include <errno.h>
#include <lacuna/stripe.h>
#include <string.h>

/* For a file that has lost the name that Swift gave it. */
static void infer_name(struct diskfile *file)
{
	const struct metadata *metadata = &file->metadata;
	const char *extension = strrchr(file->input->path, '.');
	struct filename *name = &file->name;

	*name = (struct filename){ ROLE_DATA, .index = NO_INDEX, .durable = true };
	if (metadata->pickle && !metadata->etag)
		name->role =
			extension && strcmp(extension, ".ts") == 0 ? ROLE_TOMBSTONE : ROLE_META;
	if (metadata->pickle)
		timestamp_parse(metadata->timestamp, &name->time);
	file->replica = metadata->etag && !metadata->ec_type;
}

int diskfile_read(struct diskfile *file, struct input *input)
{
	*file = (struct diskfile){ .input = input, .unopened = input->foreign };

	int rc = metadata_read(input, &file->metadata);
	if (rc == -ENOMEM)
		return rc;
	file->metadata_damaged = rc < 0;

	if (filename_parse(basename(input->path), &file->name))
		file->replica = file->name.role == ROLE_DATA && file->name.index == NO_INDEX;
	else
		infer_name(file);

	/* Data must say what it is, and an archive's metadata knows best which one it is. */
	if (file->name.role == ROLE_DATA && file->metadata.pickle && !file->metadata.etag) {
		metadata_free(&file->metadata);
		file->metadata_damaged = true;
	}
	if (file->metadata.ec_type) {
		file->name.index = (int)file->metadata.index;
		file->replica = false;
	}
	return 0;
}

static int by_history(const void *left, const void *right)
{
	const struct diskfile *a = left, *b = right;
	int order = strcmp(a->object ? a->object : "", b->object ? b->object : "");

	if (order == 0)
		order = timestamp_compare(b->name.time, a->name.time);
	if (order == 0)
		order = COMPARE(a->name.role, b->name.role);
	if (order == 0)
		order = COMPARE(a->quarantined, b->quarantined);
	return order ? order : COMPARE(a->input, b->input);
}

void diskfiles_sort(struct diskfile files[], size_t count)
{
	if (count > 0)
		qsort(files, count, sizeof(*files), by_history);
}

/* Counts the different fragments that could belong to a content, or to any if it is NULL. */
static unsigned count_fragments(const struct version *version, const struct metadata *content)
{
	bool seen[LACUNA_STRIPE_MAX_FRAGMENTS] = { false };
	unsigned found = 0;

	for (size_t i = 0; i < version->count; i++) {
		const struct diskfile *file = &version->files[i];
		int index = file->replica ? 0 : file->name.index;

		if (index < 0 || index >= LACUNA_STRIPE_MAX_FRAGMENTS || file->unopened ||
		    (content && file->metadata.pickle && !same_content(&file->metadata, content)) ||
		    (content && file->replica && file->input->size != content->length))
			continue;
		found += !seen[index];
		seen[index] = true;
	}
	return found;
}

static void weigh(struct version *version)
{
	for (size_t i = 0; i < version->count; i++) {
		const struct diskfile *file = &version->files[i];

		if (!file->metadata.pickle ||
		    (version->model && same_content(&file->metadata, &version->model->metadata)))
			continue;

		unsigned found = count_fragments(version, &file->metadata);
		if (!version->model || found > version->found) {
			version->model = file;
			version->found = found;
		}
	}
	if (version->count > 0)
		version->replica = (version->model ? version->model : version->files)->replica;
	if (!version->model)
		version->found = count_fragments(version, NULL);
	if (version->replica)
		version->needed = 1;
	else if (version->model)
		version->needed =
			scheme_needed(ec_type_named(version->model->metadata.ec_type),
				      version->model->metadata.k, version->model->metadata.m);
}

bool version_next(const struct diskfile files[], size_t count, size_t *cursor,
		  struct version *version)
{
	/* An empty directory gives no array at all. */
	if (count == 0)
		return false;

	const struct diskfile *file = files + *cursor, *end = files + count;
	while (file < end && file->name.role != ROLE_DURABLE && file->name.role != ROLE_DATA)
		file++;
	if (file == end)
		return false;

	*version = (struct version){ .time = file->name.time };
	for (; file < end && file->name.role != ROLE_META &&
	       timestamp_compare(file->name.time, version->time) == 0;
	     file++) {
		version->durable |= file->name.durable;
		if (file->name.role == ROLE_DATA && version->count++ == 0)
			version->files = file;
	}
	weigh(version);
	*cursor = (size_t)(file - files);
	return true;
}

bool version_viable(const struct version *version)
{
	return version->found > 0 && version->found >= version->needed;
}

static void apply_posts(struct history *history, const struct diskfile files[], size_t count,
			const struct listed *listed)
{
	struct timestamp since = history->version.time, type_time = since;
	struct timestamp unreadable = { .ticks = listed->posted };

	for (size_t i = 0; i < count && timestamp_compare(files[i].name.time, since) > 0; i++) {
		const struct diskfile *file = &files[i];

		if (file->name.role != ROLE_META)
			continue;
		if (!file->metadata.pickle) {
			if (timestamp_compare(file->name.time, unreadable) > 0)
				unreadable = file->name.time;
			continue;
		}
		if (!history->meta)
			history->meta = file;
		if (timestamp_compare(file->name.type_time, type_time) > 0 &&
		    metadata_get(&file->metadata, "Content-Type")) {
			history->type_meta = file;
			type_time = file->name.type_time;
		}
	}
	history->meta_lost =
		timestamp_compare(unreadable, history->meta ? history->meta->name.time : since) > 0;
}

static const struct diskfile *newest(const struct diskfile files[], size_t count, enum role role)
{
	for (size_t i = 0; i < count; i++)
		if (files[i].name.role == role)
			return &files[i];
	return NULL;
}

static bool all_quarantined(const struct diskfile files[], size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (!files[i].quarantined)
			return false;
	return true;
}

/*
 * No checksum covers a row's mark of deletion, and damage could set it. So unlike a tombstone, a
 * row does not end a version of its own time, which Swift would not have let it do.
 */
static bool is_deleted(struct timestamp time, const struct diskfile *tombstone,
		       const struct listed *listed)
{
	return (tombstone && timestamp_compare(time, tombstone->name.time) <= 0) ||
	       timestamp_compare(time, listed->deleted) < 0;
}

void history_resolve(struct history *history, const struct diskfile files[], size_t count,
		     const struct listed *listed)
{
	const struct diskfile *tombstone = newest(files, count, ROLE_TOMBSTONE);
	struct version version;
	size_t cursor = 0;
	bool any = false;

	*history = (struct history){ .fate = FATE_DELETED };
	while (version_next(files, count, &cursor, &version)) {
		int recency = timestamp_compare(version.time, listed->stored);
		bool is_listed = listed->stored.ticks && recency == 0;

		if (recency < 0 || is_deleted(version.time, tombstone, listed))
			break;
		version.durable |= is_listed;
		if (version.durable) {
			history->fate = !is_listed && all_quarantined(files, count)
						? FATE_QUARANTINED
						: FATE_STORED;
			history->superseded = history->version.time;
			history->version = version;
			apply_posts(history, files, count, listed);
			return;
		}
		if (!any)
			history->version = version;
		any = true;
	}

	if (listed->stored.ticks && !is_deleted(listed->stored, tombstone, listed))
		*history = (struct history){ FATE_STORED,
					     .version = { listed->stored, .durable = true } };
	else if (tombstone && timestamp_compare(tombstone->name.time, listed->deleted) > 0)
		history->deleted = tombstone->name.time;
	else if (tombstone || listed->deleted.ticks)
		history->deleted = listed->deleted;
	else if (any)
		history->fate = FATE_UNFINISHED;
	else if (newest(files, count, ROLE_META) && !all_quarantined(files, count))
		history->fate = FATE_STORED; /* A POST shows that there was data, and it is gone. */
}

static bool begins_with(const char *key, const char *prefix)
{
	return strncasecmp(key, prefix, strlen(prefix)) == 0;
}

/* As in _construct_from_data_file(). */
static bool survives_posts(const char *key)
{
	static const char *const keys[] = { "Content-Length", "Content-Type", "Deleted", "ETag",
					    SLO_KEY };

	for (size_t i = 0; i < ARRAY_SIZE(keys); i++)
		if (strcasecmp(key, keys[i]) == 0)
			return true;
	return begins_with(key, "X-Object-Sysmeta-");
}

const char *history_header(const struct history *history, const char *key)
{
	const struct diskfile *source = history->version.model;

	if (history->type_meta && strcasecmp(key, "Content-Type") == 0)
		source = history->type_meta;
	else if (history->meta && !survives_posts(key))
		source = history->meta;
	return source ? metadata_get(&source->metadata, key) : NULL;
}

static bool is_internal(const char *key)
{
	return strcmp(key, "name") == 0 || strcasecmp(key, "ETag") == 0 ||
	       strcasecmp(key, "Content-Length") == 0 ||
	       begins_with(key, "Content-Type-Timestamp") ||
	       begins_with(key, "X-Object-Sysmeta-Ec-") || begins_with(key, "X-Backend-");
}

static int add_headers(json_t *headers, const struct history *history, const struct diskfile *file)
{
	for (size_t i = 0; file && i < file->metadata.items.count; i++) {
		const char *key = file->metadata.items.pairs[i].key;
		const char *value = is_internal(key) ? NULL : history_header(history, key);
		if (!value)
			continue;

		char *text = text_escape(key);
		int rc = text ? json_object_set_new(headers, text, json_text(value)) : -1;
		free(text);
		if (rc < 0)
			return rc;
	}
	return 0;
}

json_t *history_headers(const struct history *history)
{
	json_t *headers = json_object();

	if (headers && add_headers(headers, history, history->version.model) == 0 &&
	    add_headers(headers, history, history->meta) == 0 &&
	    add_headers(headers, history, history->type_meta) == 0)
		return headers;
	json_decref(headers);
	return NULL;
}

const char *history_manifest(const struct history *history)
{
	return manifest_kind(history_header(history, SLO_KEY), history_header(history, DLO_KEY));
}
