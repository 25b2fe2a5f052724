#include "tools/parity/format.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"

#include <errno.h>
#include <lacuna/wire.h>

enum header_offset {
	AT_VERSION = 8,
	AT_ENCODING_ID = 10,
	AT_ID = 12,
	AT_LIST_SIZE = 28,
	AT_CODINGS = 36,
	AT_CHECKSUM = 120,
};

enum coding_offset {
	AT_BLOCK_SIZE = 8,
	AT_OTI = 12,
	CODING_SIZE = 28,
};

#define OTI_SIZE 16
#define LARGEST_SLICE 32768U
#define RECORD_NUMBER 4
#define MAX_SERIES_SIZE (1ULL << 58)

uint64_t group_memory(const struct coding *coding)
{
	return (2ULL * coding->n - coding->k) * coding->block_size;
}

/* RFC 5510's symbols end at 65,535 bytes, so a larger block is described as several of them. */
static struct lacuna_oti oti_of(const struct coding *coding)
{
	uint32_t size = coding->block_size;

	return (struct lacuna_oti){
		.encoding_id = LACUNA_ID_RS,
		.length = (uint64_t)coding->k * size,
		.symbol_size = size <= UINT16_MAX ? size : min_u64(size & -size, LARGEST_SLICE),
		.max_k = coding->k,
		.max_n = coding->n,
		.group_size = 1,
		.field_bits = 16,
	};
}

static bool coding_valid(const struct coding *coding)
{
	return coding->k >= 1 && coding->n > coding->k && coding->n <= MAX_GROUP_BLOCKS &&
	       coding->block_size >= MIN_BLOCK_SIZE && coding->block_size <= MAX_BLOCK_SIZE &&
	       coding->block_size % BLOCK_UNIT == 0 && group_memory(coding) <= MAX_GROUP_MEMORY &&
	       coding->groups >= 1 &&
	       coding->groups <= MAX_SERIES_SIZE / coding->block_size / coding->n;
}

bool coding_fits(const struct coding *coding, uint64_t size)
{
	uint64_t blocks = max_u64(1, div_up(size, coding->block_size));

	return coding->groups <= blocks && coding->k == div_up(blocks, coding->groups);
}

static bool write_coding(uint8_t *at, const struct coding *coding)
{
	struct lacuna_oti oti = oti_of(coding);

	store_be(at, 8, coding->groups);
	store_be(at + AT_BLOCK_SIZE, 4, coding->block_size);
	return lacuna_oti_write(&oti, at + AT_OTI, OTI_SIZE) == OTI_SIZE;
}

static bool read_coding(const uint8_t *at, struct coding *coding)
{
	struct lacuna_oti oti;

	if (lacuna_oti_parse(&oti, LACUNA_ID_RS, 0, at + AT_OTI, OTI_SIZE) != OTI_SIZE)
		return false;
	*coding = (struct coding){ load_be(at, 8), oti.max_k, oti.max_n,
				   load_be(at + AT_BLOCK_SIZE, 4) };
	return true;
}

int header_seal(struct header *header)
{
	uint8_t *bytes = header->bytes;

	for (enum series i = LIST; i < SERIES; i++)
		if (!coding_valid(&header->codings[i]) ||
		    !write_coding(bytes + AT_CODINGS + i * CODING_SIZE, &header->codings[i]))
			return -ERANGE;
	if (!coding_fits(&header->codings[LIST], header->list_size) ||
	    header->codings[SUMS].block_size % PIECE_SUMS_SIZE != 0 ||
	    source_blocks(&header->codings[SUMS]) * CHECKSUM_SIZE > header->list_size)
		return -ERANGE;
	memcpy(bytes, HEADER_MAGIC, AT_VERSION);
	store_be(bytes + AT_VERSION, 2, PARITY_VERSION);
	store_be(bytes + AT_ENCODING_ID, 2, LACUNA_ID_RS);
	memcpy(bytes + AT_ID, header->id, HEADER_ID_SIZE);
	store_be(bytes + AT_LIST_SIZE, 8, header->list_size);
	header->seed = checksum(bytes, AT_CHECKSUM, 0);
	store_be(bytes + AT_CHECKSUM, CHECKSUM_SIZE, header->seed);
	return 0;
}

/* A header has one spelling, so writing it again checks every byte that is not read. */
int header_parse(struct header *header, const uint8_t bytes[HEADER_SIZE])
{
	if (load_be(bytes + AT_CHECKSUM, CHECKSUM_SIZE) != checksum(bytes, AT_CHECKSUM, 0))
		return -EBADMSG;
	if (load_be(bytes + AT_VERSION, 2) > PARITY_VERSION)
		return -EPROTONOSUPPORT;
	memcpy(header->id, bytes + AT_ID, HEADER_ID_SIZE);
	header->list_size = load_be(bytes + AT_LIST_SIZE, 8);
	for (enum series i = LIST; i < SERIES; i++)
		if (!read_coding(bytes + AT_CODINGS + i * CODING_SIZE, &header->codings[i]))
			return -EBADMSG;
	if (header_seal(header) < 0 || memcmp(header->bytes, bytes, HEADER_SIZE) != 0)
		return -EBADMSG;
	return 0;
}

static uint64_t records_in(const struct header *header, enum series series)
{
	const struct coding *coding = &header->codings[series];

	return coding->groups * (series == STREAM ? coding->n - coding->k : coding->n);
}

uint64_t first_record(const struct header *header, enum series series)
{
	uint64_t number = 0;

	for (enum series i = LIST; i < series; i++)
		number += records_in(header, i);
	return number;
}

uint64_t record_count(const struct header *header)
{
	return first_record(header, SERIES);
}

static enum series series_of(const struct header *header, uint64_t number)
{
	return number < first_record(header, SUMS)     ? LIST
	       : number < first_record(header, STREAM) ? SUMS
						       : STREAM;
}

size_t record_size(const struct header *header, uint64_t number)
{
	return RECORD_OVERHEAD + header->codings[series_of(header, number)].block_size;
}

/* What each record of a series takes of the file, with the header before it if it has one. */
static uint64_t room_for(const struct header *header, enum series series)
{
	return (series == LIST ? HEADER_SIZE : 0) + RECORD_OVERHEAD +
	       header->codings[series].block_size;
}

/* a * b / c, for a <= c < 2^62. A product that does not fit is worked out a bit at a time. */
static uint64_t scale(uint64_t a, uint64_t b, uint64_t c, bool upwards)
{
	uint64_t quotient = 0, rest = 0;

	if (!__builtin_mul_overflow(a, b, &rest))
		return rest / c + (upwards && rest % c > 0);
	rest = 0;
	for (int bit = 63; bit >= 0; bit--)
		for (quotient *= 2, rest = 2 * rest + (b >> bit & 1) * a; rest >= c; rest -= c)
			quotient++;
	return quotient + (upwards && rest > 0);
}

/* Records with consecutive numbers, which are spread evenly over the file. */
struct strand {
	uint64_t count, room;
};

/*
 * Records lie in the order of how far through their strands they are, as a fraction, and in a tie
 * in the order of the strands. So any stretch of the file holds its share of each.
 *
 * The sums' source blocks are a strand by themselves. Those of sound files can be worked out again,
 * so a stretch that had only source blocks would be of no help with damage to other files.
 */
uint64_t record_offset(const struct header *header, uint64_t number)
{
	uint64_t sources = source_blocks(&header->codings[SUMS]);
	const struct strand strands[] = {
		{ records_in(header, LIST), room_for(header, LIST) },
		{ sources, room_for(header, SUMS) },
		{ records_in(header, SUMS) - sources, room_for(header, SUMS) },
		{ records_in(header, STREAM), room_for(header, STREAM) },
	};
	const struct strand *own = strands, *end = strands + sizeof(strands) / sizeof(*strands);
	uint64_t rank = number;

	for (; own + 1 < end && rank >= own->count; own++)
		rank -= own->count;

	uint64_t offset = own == strands ? HEADER_SIZE : 0;
	for (const struct strand *other = strands; other < end; other++)
		offset += (scale(rank, other->count, own->count, other > own) + (other < own)) *
			  other->room;
	return offset;
}

uint64_t parity_file_size(const struct header *header)
{
	uint64_t size = 0;

	for (enum series i = LIST; i < SERIES; i++)
		size += records_in(header, i) * room_for(header, i);
	return size;
}

void record_seal(const struct header *header, uint64_t number, uint8_t *record)
{
	size_t size = record_size(header, number) - CHECKSUM_SIZE;

	store_be(record, RECORD_NUMBER, load_be((const uint8_t *)RECORD_MAGIC, RECORD_NUMBER));
	store_be(record + RECORD_NUMBER, 8, number);
	store_be(record + size, CHECKSUM_SIZE, checksum(record, size, header->seed));
}

uint64_t record_number(const uint8_t *record)
{
	return load_be(record + RECORD_NUMBER, 8);
}

bool record_intact(const struct header *header, const uint8_t *record)
{
	size_t size = record_size(header, record_number(record)) - CHECKSUM_SIZE;

	return load_be(record + size, CHECKSUM_SIZE) == checksum(record, size, header->seed);
}

struct rolling rolling_begin(const uint8_t *bytes, size_t size)
{
	struct rolling sum = { 0, 0 };

#pragma GCC unroll 8
	for (size_t word = 0; word < size / BLOCK_UNIT; word++) {
		sum.plain += rolling_word(bytes + word * BLOCK_UNIT);
		sum.weighted += sum.plain;
	}
	return sum;
}
