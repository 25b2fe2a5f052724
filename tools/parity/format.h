/*
 * The bytes of a parity file, which docs/parity-format.md specifies.
 *
 * The protected files, end to end, are the stream. It is cut into blocks, which are dealt out to
 * groups in turn, and each group is one Reed-Solomon codeword. Two more series of blocks are coded
 * in the same way: the sums of the files' pieces, and the list of the files. A parity file holds
 * all the blocks of those two and the stream's repair blocks, each in a record that says what it
 * is, and many copies of one header.
 */
#ifndef LACUNA_TOOLS_PARITY_FORMAT_H
#define LACUNA_TOOLS_PARITY_FORMAT_H

#include <endian.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define PARITY_VERSION 1
#define HEADER_MAGIC "LACUNAPF"
#define HEADER_SIZE 128
#define HEADER_ID_SIZE 16

/* A record is its magic, its number, a block and a checksum. */
#define RECORD_MAGIC "LPFR"
#define RECORD_FRONT 12
#define RECORD_OVERHEAD 20

#define BLOCK_UNIT 8
#define MIN_BLOCK_SIZE 64U
#define MAX_BLOCK_SIZE (4U << 20)
#define MAX_GROUP_BLOCKS 65535U
#define MAX_GROUP_MEMORY (320U << 20)
#define MAX_STREAM_SIZE (1ULL << 56)

/* A piece is one block's worth of a file, or its tail. Its two sums take these bytes. */
#define PIECE_SUMS_SIZE 12

enum series {
	LIST,
	SUMS,
	STREAM,
	SERIES
};

/* How a series of blocks is coded. Block i is symbol i / groups of group i % groups. */
struct coding {
	uint64_t groups;
	uint32_t k, n;
	uint32_t block_size;
};

struct header {
	uint8_t id[HEADER_ID_SIZE];
	uint64_t list_size;
	struct coding codings[SERIES];

	/* These follow from the above. */
	uint8_t bytes[HEADER_SIZE];
	uint64_t seed; /* of the records' checksums */
};

static inline uint64_t source_blocks(const struct coding *coding)
{
	return coding->groups * coding->k;
}

/* Whether it has as many source blocks as so many bytes need. */
bool coding_fits(const struct coding *coding, uint64_t size);

/* The most that coding a group takes: all its blocks, and its repair blocks once more. */
uint64_t group_memory(const struct coding *coding);

/* Fills in the fields that follow from the others. Returns 0, or -ERANGE if they pass a limit. */
int header_seal(struct header *header);

/* Returns 0, -EPROTONOSUPPORT for a later version, or -EBADMSG. */
int header_parse(struct header *header, const uint8_t bytes[HEADER_SIZE]);

/* Records are numbered from 0, one series after another. This is the number of a series' first. */
uint64_t first_record(const struct header *header, enum series series);
uint64_t record_count(const struct header *header);
size_t record_size(const struct header *header, uint64_t number);

/* Where a record belongs. A copy of the header belongs right before each record of the list. */
uint64_t record_offset(const struct header *header, uint64_t number);
uint64_t parity_file_size(const struct header *header);

/* Completes a record whose block is in place. */
void record_seal(const struct header *header, uint64_t number, uint8_t *record);

/* The number that a record's front claims. It must be below record_count() for the check. */
uint64_t record_number(const uint8_t *record);
bool record_intact(const struct header *header, const uint8_t *record);

/*
 * The rolling sum finds a piece that has moved, for a constant cost at each offset. It is
 * Fletcher's sum over 64-bit words, so one of these covers every eighth offset.
 */
struct rolling {
	uint64_t plain, weighted;
};

static inline uint64_t rolling_word(const uint8_t *bytes)
{
	uint64_t word;

	memcpy(&word, bytes, sizeof(word));
	return le64toh(word);
}

/* Of the whole words in these bytes. */
struct rolling rolling_begin(const uint8_t *bytes, size_t size);

/* Moves the sum of the `size` bytes at `bytes` on by one word. */
static inline void rolling_step(struct rolling *sum, const uint8_t *bytes, size_t size)
{
	uint64_t leaving = rolling_word(bytes);

	sum->plain += rolling_word(bytes + size) - leaving;
	sum->weighted += sum->plain - size / BLOCK_UNIT * leaving;
}

static inline uint32_t rolling_value(struct rolling sum)
{
	return (uint32_t)(sum.weighted * 0x9e3779b97f4a7c15ULL >> 32);
}

#endif
