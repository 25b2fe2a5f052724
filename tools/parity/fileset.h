/* The files that a parity file protects, where each lies in the stream, and their checksums. */
#ifndef LACUNA_TOOLS_PARITY_FILESET_H
#define LACUNA_TOOLS_PARITY_FILESET_H

#include "tools/parity/format.h"
#include "tools/parity/spill.h"

#include <sys/stat.h>

#define MAX_NAME_LENGTH 4095
#define NO_ENTRY UINT64_MAX

/* A file, a directory or a symbolic link. */
struct entry {
	uint64_t name;  /* for fileset_string(). A link's target is the string after it */
	uint64_t size;  /* 0 unless it is a file */
	uint64_t start; /* its offset in the stream */
	uint64_t first_piece;
	int64_t seconds;
	uint32_t nanoseconds, mode;
};

/* One that is all zeros is empty. Whatever returns false has said why. */
struct fileset {
	struct spill entries, strings;
	uint64_t count, strings_size;
	uint64_t files, bytes;

	/* Known once it is laid out. */
	uint32_t block_size;
	uint64_t stream_size, pieces;
	struct spill sums; /* as they are stored */
};

/* Entries must be added in the order of name_compare(). `target` is NULL except for a link. */
bool fileset_add(struct fileset *fileset, const char *name, const struct stat *status,
		 const char *target);

/* Gives each file its place in the stream. */
void fileset_lay_out(struct fileset *fileset, uint32_t block_size);

/* Writes the entries as the list has them, or for NULL only measures them. Returns their size. */
uint64_t fileset_write(const struct fileset *fileset, uint8_t *bytes);

/* The reverse, for untrusted bytes. Returns 0, -EBADMSG or, having said so, -ENOMEM. */
int fileset_parse(struct fileset *fileset, const uint8_t *bytes, uint64_t size);
void fileset_free(struct fileset *fileset);

/* As strcmp(), with '/' before every other byte, so that a directory's contents follow it. */
int name_compare(const char *a, const char *b);

/* The entry with a name, or NO_ENTRY. */
uint64_t fileset_find(const struct fileset *fileset, const char *name);

/* The first entry that ends after a byte of the stream, or after a piece; or else the count. */
uint64_t fileset_at_byte(const struct fileset *fileset, uint64_t offset);
uint64_t fileset_at_piece(const struct fileset *fileset, uint64_t piece);

/* Keeps a copy of a string, which moves the others. */
bool fileset_keep(struct fileset *fileset, const char *string, uint64_t *handle);

static inline const char *fileset_string(const struct fileset *fileset, uint64_t handle)
{
	return (const char *)fileset->strings.bytes + handle;
}

static inline struct entry *entry_of(const struct fileset *fileset, uint64_t number)
{
	return (struct entry *)fileset->entries.bytes + number;
}

const char *entry_target(const struct fileset *fileset, const struct entry *entry);

/* Whether a file has the entry's mtime, as nearly as a copy that drops fractions would. */
bool entry_same_time(const struct entry *entry, const struct stat *status);

/* In the functions below, pieces are counted from the start of their file. */
uint64_t entry_pieces(const struct fileset *fileset, const struct entry *entry);
size_t piece_size(const struct fileset *fileset, const struct entry *entry, uint64_t piece);

/* One checksum of all a file's pieces, which is the same for files with the same contents. */
uint64_t entry_checksum(const struct fileset *fileset, const struct entry *entry);

uint64_t piece_checksum(const struct fileset *fileset, const struct entry *entry, uint64_t piece);
uint32_t piece_rolling_sum(const struct fileset *fileset, const struct entry *entry,
			   uint64_t piece);
void piece_record(struct fileset *fileset, const struct entry *entry, uint64_t piece,
		  const uint8_t *bytes);
bool piece_matches(const struct fileset *fileset, const struct entry *entry, uint64_t piece,
		   const uint8_t *bytes);

#endif
