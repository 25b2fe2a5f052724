/*
 * Keeping the pool's own files out of the pool.
 *
 * An owner moves in by moving all that a disk holds, with mv or rsync --remove-source-files, and
 * the member's files lie among the rest. Both programs delete a file only once they have copied it,
 * so refusing the copy keeps the original. The files of other pools are stored like any others.
 *
 * Fragments are known by name, which holds the random id of a segment or a generation. That works
 * for the empty ones too, and before anything is copied. Labels and the like have the same name in
 * every pool, and are known by their first bytes.
 */
#include "fusefs/fs/internal.h"

#include <stdlib.h>

#define ID_DIGITS 16
#define NUMBER_DIGITS 12

/* A label and a fragment's header both begin with this, and have the pool's UUID in one place. */
#define COMMON_MAGIC "LACUNA"
#define AT_POOL 16

#define RSYNC_SUFFIX ".XXXXXX"

void fs_guard(struct fs *fs, const struct fs_guard *guard)
{
	env_lock(fs->env);
	fs->guard = *guard;
	env_unlock(fs->env);
}

/* The number that so many hexadecimal digits spell, if `end` follows them; or 0. */
static int64_t number_before(const char *text, size_t digits, char end)
{
	return strspn(text, "0123456789abcdef") == digits && text[digits] == end
		       ? (int64_t)strtoull(text, NULL, 16)
		       : 0;
}

static bool names_segment(struct fs *fs, const char *name)
{
	struct segment_row segment = { .id = number_before(name, ID_DIGITS, '.') };

	return segment.id > 0 && meta_get(fs->meta, TABLE_SEGMENT, &segment) == 0;
}

static bool names_generation(struct fs *fs, const char *name)
{
	struct generation_row generation = { .number = number_before(name, NUMBER_DIGITS, '-') };

	return generation.number > 0 && meta_get(fs->meta, TABLE_GENERATION, &generation) == 0 &&
	       generation.id == number_before(name + NUMBER_DIGITS + 1, ID_DIGITS, '.');
}

int guard_check_name(struct fs *fs, const char *name)
{
	name += name[0] == '.'; /* as in the name of a temporary copy */
	return names_segment(fs, name) || names_generation(fs, name) ? -EPERM : 0;
}

int guard_check_naming(struct fs *fs, int64_t id, const char *name)
{
	return map_get(&fs->own_copies, id) ? -EPERM : guard_check_name(fs, name);
}

static bool has_at(const char *bytes, size_t size, size_t offset, const void *part, size_t length)
{
	return length > 0 && size >= offset + length && memcmp(bytes + offset, part, length) == 0;
}

static bool begins_own_file(const struct fs_guard *guard, const char *bytes, size_t size)
{
	return (has_at(bytes, size, 0, COMMON_MAGIC, strlen(COMMON_MAGIC)) &&
		has_at(bytes, size, AT_POOL, guard->pool, sizeof(guard->pool))) ||
	       has_at(bytes, size, 0, guard->heading, strlen(guard->heading));
}

/* rsync writes to .NAME.XXXXXX, and then renames that. */
static bool is_temporary_copy(struct fs *fs, int64_t id)
{
	struct entry entry;

	if (meta_entry_of(fs->meta, id, &entry) < 0 || entry.name[0] != '.')
		return false;

	const char *suffix = strrchr(entry.name, '.');
	return suffix != entry.name && strlen(suffix) == strlen(RSYNC_SUFFIX);
}

/* A write that fails ends rsync's whole run, while a rename that fails skips just that file. */
int guard_check_write(struct fs *fs, int64_t id, int64_t offset, const void *bytes, size_t size)
{
	if (offset != 0 || !begins_own_file(&fs->guard, bytes, size))
		return 0;
	return is_temporary_copy(fs, id) ? map_set(&fs->own_copies, id, 1) : -EPERM;
}
