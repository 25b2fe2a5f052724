/* The names of the journal's files, and reading runs and records from them. */
#include "fusefs/journal/internal.h"
#include "plugin/common/checksum.h"

#include <inttypes.h>
#include <stdio.h>

#define SCAN_SIZE (1 << 20)

static const char *const file_names[JOURNAL_FILES] = { "checkpoint", "log", "valid", "begun" };

void record_header_write(const struct record_header *header, uint8_t *out)
{
	store_be(out, 8, (uint64_t)header->commit);
	store_be(out + 8, 8, (uint64_t)header->parent);
	store_be(out + 16, 8, (uint64_t)header->hash);
	store_be(out + 24, 8, (uint64_t)header->predecessor);
}

void record_header_read(struct record_header *header, const uint8_t *in)
{
	*header = (struct record_header){ .commit = (int64_t)load_be(in, 8),
					  .parent = (int64_t)load_be(in + 8, 8),
					  .hash = (int64_t)load_be(in + 16, 8),
					  .predecessor = (int64_t)load_be(in + 24, 8) };
}

int64_t record_hash(const struct record_header *header, const uint8_t *changes, size_t size)
{
	return (int64_t)checksum(changes, size,
				 (uint64_t)header->parent + (uint64_t)header->commit);
}

int record_parse(const uint8_t *bytes, size_t size, struct record_header *header)
{
	if (size < RECORD_HEADER_SIZE)
		return -EBADMSG;
	record_header_read(header, bytes);
	if (header->commit < 1 || header->commit > INT64_MAX / 4 ||
	    header->hash !=
		    record_hash(header, bytes + RECORD_HEADER_SIZE, size - RECORD_HEADER_SIZE))
		return -EBADMSG;
	return 0;
}

static void format_stem(char *stem, size_t size, const char *directory,
			const struct generation *generation, enum journal_file file)
{
	snprintf(stem, size, "%s%012" PRIx64 "-%016" PRIx64 ".%s", directory,
		 (uint64_t)generation->number, (uint64_t)generation->id, file_names[file]);
}

void generation_layout(struct journal *journal, const struct generation *generation,
		       enum journal_file file, struct layout *layout)
{
	layout->run = (struct run){
		.kind = file == JOURNAL_CHECKPOINT ? FRAGMENT_CHECKPOINT : FRAGMENT_LOG,
		.format_2 = generation->format_2,
		.code = LACUNA_RS,
		.k = generation->k,
		.m = generation->m,
		.segment = (uint64_t)generation->id,
	};
	memcpy(layout->run.owner, journal->env->id, sizeof(journal->env->id));
	memcpy(layout->members, generation->members, sizeof(layout->members));
	layout->stripe = NULL;
	format_stem(layout->stem, sizeof(layout->stem), JOURNAL_DIRECTORY "/", generation, file);
}

/* A name is ours only if it is spelled exactly as we would spell it. */
bool generation_parse_name(const char *name, struct generation *generation, enum journal_file *file,
			   unsigned *index)
{
	const char *dash = strchr(name, '-'), *dot = strrchr(name, '.');
	char stem[FILE_NAME_SIZE], again[2 * FILE_NAME_SIZE];

	if (!dash || !dot)
		return false;
	*generation = (struct generation){ .number = (int64_t)(strtoull(name, NULL, 16) %
							       GENERATION_LIMIT),
					   .id = (int64_t)strtoull(dash + 1, NULL, 16) };
	*index = (unsigned)(strtoul(dot + 1, NULL, 10) % MAX_MEMBERS);

	for (*file = 0; *file < JOURNAL_FILES; ++*file) {
		format_stem(stem, sizeof(stem), "", generation, *file);
		snprintf(again, sizeof(again), "%s.%u", stem, *index);
		if (strcmp(name, again) == 0)
			return generation->number > 0 && generation->id > 0;
	}
	return false;
}

/* Returns the bytes read or -errno. The caller frees *batch, whose one request holds them. */
static int64_t read_fragment(const struct layout *layout, unsigned index, uint64_t position,
			     size_t size, int64_t patience_ms, struct batch **batch)
{
	*batch = batch_new(1);
	if (!*batch)
		return -ENOMEM;

	(*batch)->requests[0] = (struct request){ .type = REQUEST_READ,
						  .name = layout_name(layout, index),
						  .offset = position,
						  .size = size,
						  .bytes = malloc(size) };
	if (!(*batch)->requests[0].bytes)
		return -ENOMEM;
	batch_submit(*batch, 0, layout->members[index]);
	batch_wait(*batch, patience_ms);

	int64_t result = batch_result(*batch, 0);
	if (result == -ETIMEDOUT && patience_ms == HUNG_MS)
		member_count_error(layout->members[index], ERROR_READ);
	return result;
}

/* Parses a header, and checks that it is the one that belongs at this place. */
static int parse_header(const struct layout *layout, unsigned index, uint64_t position,
			const uint8_t *header, struct run *run)
{
	unsigned found;
	int rc = run_parse_header(header, run, &found);

	if (rc == -EPROTONOSUPPORT)
		return rc;
	if (rc < 0 || found != index || run->position != position || run->code != LACUNA_RS ||
	    run->kind != layout->run.kind || run->segment != layout->run.segment ||
	    run->k + run->m > MAX_MEMBERS ||
	    memcmp(run->owner, layout->run.owner, sizeof(run->owner)) != 0)
		return -ENODATA;
	return 0;
}

static int try_header(struct journal *journal, struct layout *layout, unsigned index,
		      uint64_t position, int64_t patience_ms)
{
	struct batch *batch;
	struct run run;
	int64_t size = read_fragment(layout, index, position, RUN_HEADER_SIZE, patience_ms, &batch);
	int rc = size == -ENOMEM ? -ENOMEM : -ENODATA;

	if (size == RUN_HEADER_SIZE)
		rc = parse_header(layout, index, position, batch->requests[0].bytes, &run);
	batch_free(batch);
	if (rc == 0)
		rc = stripes_get(&journal->stripes, &(struct policy){ run.code, run.k, run.m },
				 &layout->stripe);
	if (rc == 0 && !run_fits(&run, layout->stripe))
		rc = -ENODATA;
	if (rc == 0)
		layout->run = run;
	return rc;
}

int generation_find_run(struct journal *journal, struct layout *layout, uint64_t position)
{
	int rc = -ENODATA;

	for (int slow = 0; slow < 2; slow++) {
		for (unsigned i = 0; rc == -ENODATA && i < MAX_MEMBERS; i++) {
			const struct member *member = layout->members[i];

			if (member && member_may(member, BE_READ) && member_prompt(member) != slow)
				rc = try_header(journal, layout, i, position,
						slow ? HUNG_MS : SLOW_MS);
		}
	}
	return rc;
}

/* Every run's last block holds a checksum, so none is all zeros. */
uint64_t generation_written(const struct layout *layout, unsigned index, uint64_t size)
{
	static const uint8_t zeros[RUN_ALIGNMENT];
	uint64_t start = (size - min_u64(size, MAX_ZEROED)) / RUN_ALIGNMENT * RUN_ALIGNMENT;
	struct batch *batch = NULL;

	if (size > 0 && !member_silent(layout->members[index]) &&
	    read_fragment(layout, index, start, size - start, SILENT_MS, &batch) ==
		    (int64_t)(size - start)) {
		while (size > start) {
			uint64_t block = (size - 1) / RUN_ALIGNMENT * RUN_ALIGNMENT;

			if (memcmp(batch->requests[0].bytes + block - start, zeros, size - block) !=
			    0)
				break;
			size = block;
		}
	}
	batch_free(batch);
	return size;
}

static bool fragment_continues(const struct layout *layout, unsigned index, uint64_t position,
			       int64_t commit)
{
	bool found = false;

	for (int64_t size = SCAN_SIZE; !found && size == SCAN_SIZE; position += SCAN_SIZE) {
		struct batch *batch;
		struct run run;

		size = read_fragment(layout, index, position, SCAN_SIZE, HUNG_MS, &batch);
		found = size == -ENOMEM; /* what cannot be ruled out counts */
		for (int64_t at = 0; !found && at + RUN_HEADER_SIZE <= size; at += RUN_ALIGNMENT)
			found = parse_header(layout, index, position + (uint64_t)at,
					     batch->requests[0].bytes + at, &run) == 0 &&
				run.sequence > (uint64_t)commit;
		batch_free(batch);
	}
	return found;
}

bool generation_continues(const struct layout *layout, uint64_t position, int64_t commit)
{
	for (unsigned i = 0; i < MAX_MEMBERS; i++)
		if (layout->members[i] && fragment_continues(layout, i, position, commit))
			return true;
	return false;
}

static int append_run(struct journal *journal, const struct layout *layout, uint8_t **bytes,
		      size_t *size)
{
	struct gather gather;

	if (layout->run.length > MAX_RECORD_SIZE - *size)
		return -ENODATA;

	uint8_t *longer = realloc(*bytes, *size + layout->run.length + 1);
	if (!longer)
		return -ENOMEM;
	*bytes = longer;

	gather_stripes(&gather, layout, 0, layout->run.stripes);
	int rc = gather_fetch(&gather, bits_below(layout->run.k));
	if (rc == 0)
		gather_copy(&gather, 0, layout->run.length, *bytes + *size);
	if (rc == 0 && gather.damaged)
		journal->decoded_around |= bit(layout->run.kind);
	gather_free(&gather);
	*size += layout->run.length;
	return rc == -EIO ? -ENODATA : rc;
}

int generation_read_run(struct journal *journal, struct layout *layout, uint64_t *position,
			uint8_t **bytes, size_t *size)
{
	int rc = generation_find_run(journal, layout, *position);

	if (rc == 0)
		rc = append_run(journal, layout, bytes, size);
	if (rc == 0)
		*position += run_size(&layout->run);
	return rc;
}

int generation_read_record(struct journal *journal, struct layout *layout, uint64_t *position,
			   struct record *record)
{
	uint64_t end = *position;
	int rc;

	*record = (struct record){ 0 };
	do
		rc = generation_read_run(journal, layout, &end, &record->bytes, &record->size);
	while (rc == 0 && !layout->run.last);

	if (rc == 0 && record_parse(record->bytes, record->size, &record->header) < 0)
		rc = -ENODATA;
	if (rc == 0)
		*position = end;
	return rc;
}

int generation_record_at(struct journal *journal, const struct generation *generation,
			 uint64_t position, struct record *record)
{
	struct layout layout;

	generation_layout(journal, generation, JOURNAL_LOG, &layout);
	return generation_read_record(journal, &layout, &position, record);
}

void generation_learn_shape(struct journal *journal, struct generation *generation,
			    uint64_t position)
{
	struct layout layout;

	generation_layout(journal, generation, JOURNAL_LOG, &layout);
	if (generation_find_run(journal, &layout, position) < 0) {
		generation_layout(journal, generation, JOURNAL_CHECKPOINT, &layout);
		if (generation_find_run(journal, &layout, 0) < 0)
			return;
	}
	generation->k = layout.run.k;
	generation->m = layout.run.m;
	generation->format_2 = layout.run.format_2;
}

int generation_check(struct journal *journal, const struct generation *generation,
		     enum journal_file file, uint64_t start, uint64_t end, uint64_t *damaged)
{
	struct layout layout;
	uint64_t fragments = 0;
	int rc = 0;

	generation_layout(journal, generation, file, &layout);
	for (uint64_t position = start; rc == 0 && position < end;) {
		struct gather gather;

		rc = generation_find_run(journal, &layout, position);
		if (rc < 0)
			break;
		gather_whole(&gather, &layout);
		rc = gather_check(&gather);
		fragments |= gather.damaged;
		gather_free(&gather);
		position += run_size(&layout.run);
	}

	for (unsigned i = 0; i < MAX_MEMBERS; i++) {
		const struct member *member = generation->members[i];

		if (member && member_may(member, BE_READ) &&
		    ((rc == -ENODATA && !member_silent(member)) || (fragments & bit(i))))
			*damaged |= bit((unsigned)member_number(member));
	}
	return rc == -ENODATA ? 0 : rc;
}
