#include "tools/parity/fileset.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/cli/cli.h"

#include <errno.h>

/* A file of this many blocks begins on a block, so that its sectors and the blocks line up. */
#define ALIGNED_BLOCKS 16

#define MAX_VARINT_SIZE 10
#define MAX_ENTRY_SIZE (6 * MAX_VARINT_SIZE + 2 * MAX_NAME_LENGTH)
#define NANOSECONDS 1000000000

bool fileset_keep(struct fileset *fileset, const char *string, uint64_t *handle)
{
	size_t size = strlen(string) + 1;

	if (!spill_reserve(&fileset->strings, fileset->strings_size + size))
		return false;
	*handle = fileset->strings_size;
	memcpy((char *)fileset->strings.bytes + *handle, string, size);
	fileset->strings_size += size;
	return true;
}

bool fileset_add(struct fileset *fileset, const char *name, const struct stat *status,
		 const char *target)
{
	struct entry entry = { .size = S_ISREG(status->st_mode) ? (uint64_t)status->st_size : 0,
			       .seconds = status->st_mtim.tv_sec,
			       .nanoseconds = status->st_mtim.tv_nsec,
			       .mode = status->st_mode };
	uint64_t unused;

	if (entry.size > MAX_STREAM_SIZE / 2 - fileset->bytes) {
		cli_fail("%s: one parity file cannot protect more than 32 PiB", name);
		return false;
	}
	if (!spill_reserve(&fileset->entries, (fileset->count + 1) * sizeof(entry)) ||
	    !fileset_keep(fileset, name, &entry.name) ||
	    (target && !fileset_keep(fileset, target, &unused)))
		return false;
	*entry_of(fileset, fileset->count++) = entry;
	fileset->files += S_ISREG(entry.mode);
	fileset->bytes += entry.size;
	return true;
}

void fileset_lay_out(struct fileset *fileset, uint32_t block_size)
{
	fileset->block_size = block_size;
	for (uint64_t i = 0; i < fileset->count; i++) {
		struct entry *entry = entry_of(fileset, i);
		bool aligned = entry->size >= (uint64_t)ALIGNED_BLOCKS * block_size;

		entry->start = round_up(fileset->stream_size, aligned ? block_size : 1);
		entry->first_piece = fileset->pieces;
		fileset->stream_size = entry->start + entry->size;
		fileset->pieces += entry_pieces(fileset, entry);
	}
}

static uint8_t *put_varint(uint8_t *at, uint64_t value)
{
	for (; value >= 0x80; value >>= 7)
		*at++ = (uint8_t)(value | 0x80);
	*at++ = (uint8_t)value;
	return at;
}

static uint8_t *put_string(uint8_t *at, const char *string)
{
	return mempcpy(put_varint(at, strlen(string)), string, strlen(string));
}

/* Neighbours have like names and times, so both are stored as differences. */
static uint8_t *put_entry(uint8_t *at, const struct fileset *fileset, uint64_t number)
{
	const struct entry *entry = entry_of(fileset, number);
	const char *name = fileset_string(fileset, entry->name);
	const char *previous = number ? fileset_string(fileset, entry[-1].name) : "";
	uint64_t step = (uint64_t)entry->seconds - (uint64_t)(number ? entry[-1].seconds : 0);
	size_t shared = 0;

	while (name[shared] && name[shared] == previous[shared])
		shared++;
	at = put_string(put_varint(at, shared), name + shared);
	at = put_varint(at, entry->mode);
	at = put_varint(at, step << 1 ^ -(step >> 63));
	at = put_varint(at, entry->nanoseconds);
	if (S_ISLNK(entry->mode))
		return put_string(at, entry_target(fileset, entry));
	return S_ISREG(entry->mode) ? put_varint(at, entry->size) : at;
}

uint64_t fileset_write(const struct fileset *fileset, uint8_t *bytes)
{
	uint8_t discarded[MAX_ENTRY_SIZE];
	uint64_t size = 0;

	for (uint64_t i = 0; i < fileset->count; i++) {
		uint8_t *at = bytes ? bytes + size : discarded;

		size += (uint64_t)(put_entry(at, fileset, i) - at);
	}
	return size;
}

/* Once `valid` is false, what is read is of no account. */
struct parser {
	const uint8_t *at, *end;
	bool valid;
	struct stat status;
	char name[MAX_NAME_LENGTH + 1], target[MAX_NAME_LENGTH + 1];
};

static uint64_t get_varint(struct parser *parser, uint64_t most)
{
	uint64_t value = 0;

	for (unsigned shift = 0; shift < 64 && parser->at < parser->end; shift += 7) {
		uint8_t byte = *parser->at++;

		value |= (uint64_t)(byte & 0x7f) << shift;
		if (byte < 0x80 && value <= most)
			return value;
		if (byte < 0x80)
			break;
	}
	parser->valid = false;
	return 0;
}

/* Reads a string that is not empty into a name or a target, after the first `kept` bytes. */
static void get_string(struct parser *parser, char *string, size_t kept)
{
	size_t length = get_varint(parser, MAX_NAME_LENGTH - kept);

	if (length == 0 || length > (size_t)(parser->end - parser->at) ||
	    memchr(parser->at, '\0', length)) {
		parser->valid = false;
		return;
	}
	*(char *)mempcpy(string + kept, parser->at, length) = '\0';
	parser->at += length;
}

/* Whether no part of a name is empty, "." or "..". Such a name stays below its directory. */
static bool name_is_plain(const char *name)
{
	for (;; name++) {
		size_t length = strcspn(name, "/");

		if (length <= 2 && strspn(name, ".") == length)
			return false;
		name += length;
		if (!*name)
			return true;
	}
}

/* Whether an entry may come next: in order, and not below a file or a link. */
static bool may_follow(const struct fileset *fileset, const char *name)
{
	if (fileset->count == 0)
		return true;

	const struct entry *last = entry_of(fileset, fileset->count - 1);
	const char *previous = fileset_string(fileset, last->name);
	size_t length = strlen(previous);

	return name_compare(previous, name) < 0 &&
	       (S_ISDIR(last->mode) || strncmp(previous, name, length) != 0 || name[length] != '/');
}

static void get_entry(struct parser *parser, const struct fileset *fileset)
{
	struct stat *status = &parser->status;

	get_string(parser, parser->name, get_varint(parser, strlen(parser->name)));
	status->st_mode = get_varint(parser, S_IFMT | ALLPERMS);

	uint64_t step = get_varint(parser, UINT64_MAX);
	status->st_mtim.tv_sec =
		(time_t)((uint64_t)status->st_mtim.tv_sec + (step >> 1 ^ -(step & 1)));
	status->st_mtim.tv_nsec = (long)get_varint(parser, NANOSECONDS - 1);
	if (S_ISLNK(status->st_mode))
		get_string(parser, parser->target, 0);
	else if (S_ISREG(status->st_mode))
		status->st_size = (off_t)get_varint(parser, MAX_STREAM_SIZE / 2 - fileset->bytes);
	else if (!S_ISDIR(status->st_mode))
		parser->valid = false;
	parser->valid &= name_is_plain(parser->name) && may_follow(fileset, parser->name);
}

int fileset_parse(struct fileset *fileset, const uint8_t *bytes, uint64_t size)
{
	struct parser parser = { bytes, bytes + size, .valid = true };

	while (parser.at < parser.end) {
		get_entry(&parser, fileset);
		if (!parser.valid)
			return -EBADMSG;
		if (!fileset_add(fileset, parser.name, &parser.status,
				 S_ISLNK(parser.status.st_mode) ? parser.target : NULL))
			return -ENOMEM;
	}
	return 0;
}

void fileset_free(struct fileset *fileset)
{
	spill_free(&fileset->entries);
	spill_free(&fileset->strings);
	spill_free(&fileset->sums);
	*fileset = (struct fileset){ 0 };
}

static int rank(char byte)
{
	return byte == '\0' ? 0 : byte == '/' ? 1 : (unsigned char)byte + 1;
}

int name_compare(const char *a, const char *b)
{
	for (; *a && *a == *b; a++)
		b++;
	return rank(*a) - rank(*b);
}

/* The first entry for which a test holds, given that it holds for all that come after it. */
static uint64_t bisect(const struct fileset *fileset,
		       bool (*reached)(const struct fileset *, const struct entry *, const void *),
		       const void *key)
{
	uint64_t low = 0, high = fileset->count;

	while (low < high) {
		uint64_t middle = low + (high - low) / 2;

		if (reached(fileset, entry_of(fileset, middle), key))
			high = middle;
		else
			low = middle + 1;
	}
	return low;
}

static bool reaches_name(const struct fileset *fileset, const struct entry *entry, const void *name)
{
	return name_compare(fileset_string(fileset, entry->name), name) >= 0;
}

static bool reaches_byte(const struct fileset *fileset, const struct entry *entry, const void *byte)
{
	(void)fileset;
	return entry->start + entry->size > *(const uint64_t *)byte;
}

static bool reaches_piece(const struct fileset *fileset, const struct entry *entry,
			  const void *piece)
{
	return entry->first_piece + entry_pieces(fileset, entry) > *(const uint64_t *)piece;
}

uint64_t fileset_find(const struct fileset *fileset, const char *name)
{
	uint64_t number = bisect(fileset, reaches_name, name);
	bool found = number < fileset->count &&
		     strcmp(fileset_string(fileset, entry_of(fileset, number)->name), name) == 0;

	return found ? number : NO_ENTRY;
}

uint64_t fileset_at_byte(const struct fileset *fileset, uint64_t offset)
{
	return bisect(fileset, reaches_byte, &offset);
}

uint64_t fileset_at_piece(const struct fileset *fileset, uint64_t piece)
{
	return bisect(fileset, reaches_piece, &piece);
}

const char *entry_target(const struct fileset *fileset, const struct entry *entry)
{
	return strchr(fileset_string(fileset, entry->name), '\0') + 1;
}

bool entry_same_time(const struct entry *entry, const struct stat *status)
{
	return status->st_mtim.tv_sec == entry->seconds &&
	       (status->st_mtim.tv_nsec == (long)entry->nanoseconds ||
		status->st_mtim.tv_nsec == 0);
}

uint64_t entry_pieces(const struct fileset *fileset, const struct entry *entry)
{
	return div_up(entry->size, fileset->block_size);
}

size_t piece_size(const struct fileset *fileset, const struct entry *entry, uint64_t piece)
{
	return min_u64(fileset->block_size, entry->size - piece * fileset->block_size);
}

static uint8_t *sums_of(const struct fileset *fileset, const struct entry *entry, uint64_t piece)
{
	return (uint8_t *)fileset->sums.bytes + (entry->first_piece + piece) * PIECE_SUMS_SIZE;
}

uint64_t entry_checksum(const struct fileset *fileset, const struct entry *entry)
{
	return checksum(sums_of(fileset, entry, 0), entry_pieces(fileset, entry) * PIECE_SUMS_SIZE,
			0);
}

uint64_t piece_checksum(const struct fileset *fileset, const struct entry *entry, uint64_t piece)
{
	return load_be(sums_of(fileset, entry, piece), CHECKSUM_SIZE);
}

uint32_t piece_rolling_sum(const struct fileset *fileset, const struct entry *entry, uint64_t piece)
{
	return load_be(sums_of(fileset, entry, piece) + CHECKSUM_SIZE, 4);
}

void piece_record(struct fileset *fileset, const struct entry *entry, uint64_t piece,
		  const uint8_t *bytes)
{
	uint8_t *sums = sums_of(fileset, entry, piece);
	size_t size = piece_size(fileset, entry, piece);

	store_be(sums, CHECKSUM_SIZE, checksum(bytes, size, 0));
	store_be(sums + CHECKSUM_SIZE, 4, rolling_value(rolling_begin(bytes, size)));
}

bool piece_matches(const struct fileset *fileset, const struct entry *entry, uint64_t piece,
		   const uint8_t *bytes)
{
	return checksum(bytes, piece_size(fileset, entry, piece), 0) ==
	       piece_checksum(fileset, entry, piece);
}
