/*
 * A parity file, from its bytes to its list of files.
 *
 * A fuzzer cannot make checksums, so the input is made into a sound file whose list is the input,
 * and then it is damaged, and its headers are altered and sealed again, as the input says.
 */
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tests/fuzz/fuzz.h"
#include "tools/parity/state.h"

#include <sys/mman.h>
#include <unistd.h>

/* The input opens with these bytes, and the rest are the list's entries. */
enum choice {
	HEADER_AT,
	HEADER_BITS,
	CUT_FROM,
	CUT_SIZE,
	STREAM_K,
	SUMS_K,
	CHOICES
};

#define BLOCK_SIZE 72
#define MOST_ENTRIES_SIZE 2048

static void check_names(const struct fileset *fileset)
{
	char path[MAX_NAME_LENGTH + 3];

	for (uint64_t i = 0; i < fileset->count; i++) {
		const char *name = fileset_string(fileset, entry_of(fileset, i)->name);

		snprintf(path, sizeof(path), "/%s/", name);
		insist(!strstr(path, "//") && !strstr(path, "/./") && !strstr(path, "/../"));
		insist(fileset_find(fileset, name) == i);
	}
}

/* What the parser accepts is written back in no more room, and is accepted again. */
static void check_entries(const uint8_t *data, size_t size)
{
	struct fileset first = { 0 }, second = { 0 };
	uint8_t written[MOST_ENTRIES_SIZE];

	if (fileset_parse(&first, data, size) == 0) {
		check_names(&first);
		insist(fileset_write(&first, NULL) <= size);
		insist(fileset_parse(&second, written, fileset_write(&first, written)) == 0);
		insist(second.count == first.count && second.bytes == first.bytes);
	}
	fileset_free(&first);
	fileset_free(&second);
}

static struct coding one_group(uint32_t k)
{
	return (struct coding){ 1, k, k + 2, BLOCK_SIZE };
}

/* Writes the list's source records, under a header that may no longer tell the truth. */
static void write_file(int fd, const uint8_t *choices, const uint8_t *entries, size_t size)
{
	uint32_t sums_k = 1 + choices[SUMS_K] % 4;
	uint8_t list[4 * CHECKSUM_SIZE + MOST_ENTRIES_SIZE + BLOCK_SIZE] = { 0 };
	uint8_t record[RECORD_OVERHEAD + BLOCK_SIZE];
	struct header header = { .list_size = sums_k * CHECKSUM_SIZE + size };

	memcpy(list + sums_k * CHECKSUM_SIZE, entries, size);
	header.codings[LIST] = one_group(div_up(header.list_size, BLOCK_SIZE));
	header.codings[SUMS] = one_group(sums_k);
	header.codings[STREAM] = one_group(1 + choices[STREAM_K]);
	insist(header_seal(&header) == 0);

	header.bytes[choices[HEADER_AT] % HEADER_SIZE] ^= choices[HEADER_BITS];
	header.seed = checksum(header.bytes, HEADER_SIZE - CHECKSUM_SIZE, 0);
	store_be(header.bytes + HEADER_SIZE - CHECKSUM_SIZE, CHECKSUM_SIZE, header.seed);

	for (uint64_t i = 0; i < header.codings[LIST].k; i++) {
		off_t offset = (off_t)record_offset(&header, i);

		memcpy(record + RECORD_FRONT, list + i * BLOCK_SIZE, BLOCK_SIZE);
		record_seal(&header, i, record);
		insist(pwrite(fd, header.bytes, HEADER_SIZE, offset - HEADER_SIZE) == HEADER_SIZE);
		insist(pwrite(fd, record, sizeof(record), offset) == sizeof(record));
	}
	insist(pwrite(fd, list, min_u64(choices[CUT_SIZE], size), 16 * choices[CUT_FROM]) >= 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	if (size < CHOICES || size > CHOICES + MOST_ENTRIES_SIZE)
		return 0;
	check_entries(data + CHOICES, size - CHOICES);

	/* Loading sets up a codec, which takes far longer than parsing, so few inputs get so far.
	 */
	if (checksum(data, size, 0) % 32 != 0)
		return 0;

	struct parity parity = { .base = -1, .input.fd = memfd_create("fuzz", 0) };
	struct spill list = { 0 };

	insist(parity.input.fd >= 0);
	write_file(parity.input.fd, data, data + CHOICES, size - CHOICES);
	parity.input.size = (uint64_t)lseek(parity.input.fd, 0, SEEK_END);
	if (parity_load_list(&parity, &list) == 0) {
		check_names(&parity.fileset);
		insist(parity.fileset.stream_size <=
		       source_blocks(&parity.header.codings[STREAM]) * parity.fileset.block_size);
		sums_load(&parity, &list);
	}
	spill_free(&list);
	spill_free(&parity.places);
	fileset_free(&parity.fileset);
	input_close(&parity.input);
	return 0;
}
