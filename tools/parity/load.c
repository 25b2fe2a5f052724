/*
 * Reads a parity file that may have lost or gained bytes anywhere: finds a header, then every
 * record wherever it lies, and decodes the list and the sums from those.
 */
#include "plugin/common/bytes.h"
#include "tools/files/array.h"
#include "tools/files/describe.h"
#include "tools/files/window.h"
#include "tools/loose/loose.h"
#include "tools/parity/state.h"

#include <errno.h>
#include <stdlib.h>
#include <uuid/uuid.h>

#define HEADER_WINDOW (1U << 16)

/* Part of the file may have been overwritten by another, so several headers get their turn. */
#define MAX_HEADERS 8

/* No writer leaves a list in less than this share of its file. That bounds what a header asks for.
 */
#define SMALLEST_REMNANT 256

/* Records that fail their check may cost this many times the file's size. */
#define SCAN_EFFORT 16

/* Finds the next header. Returns 0, -EPROTONOSUPPORT if there are only later ones, or -ENOMSG. */
static int find_header(struct window *window, uint64_t *offset, struct header *header)
{
	const uint8_t *bytes;
	int miss = -ENOMSG;

	while ((bytes = window_find(window, offset, HEADER_MAGIC, HEADER_SIZE))) {
		int rc = header_parse(header, bytes);

		++*offset;
		if (rc == 0)
			return 0;
		if (rc == -EPROTONOSUPPORT)
			miss = rc;
	}
	return miss;
}

/* A loose fragment of a parity file has the headers of both, and is a fragment. */
static bool has_header(const struct input *input)
{
	uint8_t bytes[HEADER_WINDOW];
	struct window window = { input, bytes, .capacity = sizeof(bytes) };
	struct header header;
	uint64_t offset = 0;

	return !loose_recognized(input) && find_header(&window, &offset, &header) != -ENOMSG;
}

bool parity_recognized(const char *path)
{
	struct input input = { path, .fd = -1 };

	if (stat(path, &input.status) < 0 || !S_ISREG(input.status.st_mode))
		return false;
	input.fd = open_untouched(path, 0);
	input.size = (uint64_t)input.status.st_size;

	bool recognized = input.fd >= 0 && has_header(&input);
	input_close(&input);
	return recognized;
}

static bool in_place(const struct parity *parity, uint64_t number, uint64_t offset)
{
	uint8_t copy[HEADER_SIZE];

	return offset == record_offset(&parity->header, number) &&
	       (number >= first_record(&parity->header, SUMS) ||
		(input_read(&parity->input, offset - HEADER_SIZE, copy, HEADER_SIZE) &&
		 memcmp(copy, parity->header.bytes, HEADER_SIZE) == 0));
}

static void scan_records(struct parity *parity, struct window *window)
{
	const struct header *header = &parity->header;
	uint64_t *places = parity->places.bytes, offset = 0, wasted = 0;
	const uint8_t *record;

	while (wasted / SCAN_EFFORT <= parity->input.size &&
	       (record = window_find(window, &offset, RECORD_MAGIC, RECORD_FRONT))) {
		uint64_t number = record_number(record);
		size_t size = record_size(header, number);

		record = number < record_count(header) ? window_at(window, offset, size) : NULL;
		if (!record || !record_intact(header, record)) {
			wasted += record ? size : 0;
			offset++;
			continue;
		}
		parity->records_found += places[number] == 0;
		parity->bytes_found += places[number] == 0 ? size : 0;
		parity->damaged |= !in_place(parity, number, offset);
		places[number] = offset + 1;
		offset += size;
	}
	parity->damaged |= parity->records_found < record_count(header) ||
			   parity->input.size != parity_file_size(header);
}

/* Returns 0, -ENODATA if too little is left, or -ECANCELED, which is said. */
static int find_records(struct parity *parity)
{
	const struct header *header = &parity->header;
	size_t largest = max_u64(
		header->codings[STREAM].block_size,
		max_u64(header->codings[SUMS].block_size, header->codings[LIST].block_size));
	struct window window = { &parity->input, .capacity = CHUNK_SIZE + 2 * largest };

	spill_free(&parity->places);
	parity->records_found = parity->bytes_found = 0;
	parity->damaged = false;
	if (header->list_size > parity->input.size ||
	    parity_file_size(header) / SMALLEST_REMNANT > parity->input.size)
		return -ENODATA;
	if (!spill_reserve(&parity->places, record_count(header) * sizeof(uint64_t)))
		return -ECANCELED;
	window.bytes = malloc(window.capacity);
	if (!window.bytes) {
		cli_fail("out of memory");
		return -ECANCELED;
	}
	scan_records(parity, &window);
	free(window.bytes);
	return cli_interrupted() && !meter_show() ? -ECANCELED : 0;
}

struct contender {
	struct header header;
	uint64_t bytes_found; /* in its records */
};

static bool is_among(const struct contender contenders[], int count, const struct header *header)
{
	for (int i = 0; i < count; i++)
		if (contenders[i].header.seed == header->seed)
			return true;
	return false;
}

/* Returns how many there are, or an error. The records of the last one are left in place. */
static int list_contenders(struct parity *parity, struct contender contenders[MAX_HEADERS])
{
	uint8_t bytes[HEADER_WINDOW];
	struct window window = { &parity->input, bytes, .capacity = sizeof(bytes) };
	struct header header;
	uint64_t offset = 0;
	int count = 0;

	while (count < MAX_HEADERS) {
		int rc = find_header(&window, &offset, &header);
		if (rc < 0)
			return count > 0 ? count : rc;
		if (is_among(contenders, count, &header))
			continue;

		parity->header = header;
		rc = find_records(parity);
		if (rc == -ECANCELED)
			return rc;
		contenders[count++] = (struct contender){ header, parity->bytes_found };
		if (rc == 0 && !parity->damaged)
			break;
	}
	return count;
}

static int by_most_found(const void *left, const void *right)
{
	const struct contender *a = left, *b = right;

	return COMPARE(b->bytes_found, a->bytes_found);
}

/* The file is taken for the one that most of it belongs to, as repair will make it all that one. */
int parity_load_list(struct parity *parity, struct spill *list)
{
	struct contender contenders[MAX_HEADERS];
	int count = list_contenders(parity, contenders), rc = -ENODATA;

	if (count < 0)
		return count;
	qsort(contenders, (size_t)count, sizeof(*contenders), by_most_found);
	for (int i = 0; rc == -ENODATA && i < count && contenders[i].bytes_found > 0; i++) {
		bool is_at_hand = parity->header.seed == contenders[i].header.seed;

		parity->header = contenders[i].header;
		rc = is_at_hand ? 0 : find_records(parity);
		if (rc == 0)
			rc = list_load(parity, list);
	}
	return rc;
}

enum exit_status parity_load(struct parity *parity)
{
	const char *path = parity->path;
	struct spill list = { 0 };

	if (input_open(&parity->input, path) < 0)
		return EXIT_ERROR;
	if (loose_recognized(&parity->input))
		return cli_fail("%s is a fragment; 'lacuna rebuild' repairs those", path);

	int rc = S_ISREG(parity->input.status.st_mode) ? parity_load_list(parity, &list) : -ENOMSG;
	if (rc == 0)
		rc = sums_load(parity, &list);
	spill_free(&list);

	switch (rc) {
	case 0:
		return EXIT_WELL;
	case -ENOMSG:
		return cli_fail(cli_interrupted() ? "%s: interrupted"
						  : "%s is not a parity file, or none of its "
						    "headers is left",
				path);
	case -EPROTONOSUPPORT:
		return cli_fail("%s: a later version of Lacuna wrote it; upgrade to read it", path);
	case -EBADMSG:
		return cli_fail("%s: its list of files is malformed, or names a path that leaves "
				"its directory",
				path);
	case -ENODATA:
		cli_fail("%s: too little of it is left to check the files with. If they are sound, "
			 "protect them anew",
			 path);
		return EXIT_LOST;
	default:
		return EXIT_ERROR;
	}
}

static json_t *summarize(const struct parity *parity)
{
	const struct header *header = &parity->header;
	const struct coding *coding = &header->codings[STREAM];
	char id[UUID_STR_LEN];

	uuid_unparse_lower(header->id, id);
	return json_pack("{ss ss si ss sI sI si sI si si sI sI}", "type", "parity", "status",
			 parity->damaged ? "damaged" : "intact", "version", PARITY_VERSION, "id",
			 id, "files", (json_int_t)parity->fileset.files, "length",
			 (json_int_t)parity->fileset.bytes, "block_size", coding->block_size,
			 "groups", (json_int_t)coding->groups, "k", coding->k, "m",
			 coding->n - coding->k, "records", (json_int_t)record_count(header),
			 "damaged_records",
			 (json_int_t)(record_count(header) - parity->records_found));
}

int describe_parity(const struct input *input, json_t **description)
{
	struct parity parity = { .input = *input, .slab_memory = MAX_GROUP_MEMORY };
	struct spill list = { 0 };

	int rc = S_ISDIR(input->status.st_mode) ? -ENOMSG : parity_load_list(&parity, &list);
	if (rc == 0 || rc == -ENODATA || rc == -EBADMSG) {
		*description =
			rc == 0 ? summarize(&parity)
				: json_pack("{ss ss}", "type", "parity", "status", "damaged");
		rc = *description ? 0 : -ENOMEM;
	}
	fileset_free(&parity.fileset);
	spill_free(&parity.places);
	spill_free(&list);
	return rc;
}
