/*
 * Keeping the pool's own files out of the pool.
 *
 * An owner moves in by moving all that a disk holds, with mv or rsync --remove-source-files, and
 * the member's files lie among the rest. Both programs delete a file only once they have copied it,
 * so refusing the copy keeps the original. The files of other pools are stored like any others.
 *
 * Fragments are known by name, which holds the random id of a segment or a generation. That works
 * for the empty ones too, and before anything is copied. Labels and the like have the same name in
 * every pool, and are known by their first bytes. Nothing in those of the database is the pool's
 * own, so it is refused wherever the lock file or the roster just was: rsync takes those first.
 */
#include "fusefs/fs/internal.h"
#include "fusefs/journal/journal.h"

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

/* The socket comes before any file that could show what its directory is a copy of. */
static bool names_socket(struct fs *fs, int64_t parent, const char *name)
{
	struct entry directory;

	return fs->guard.directory[0] && strcmp(name, SOCKET_NAME) == 0 &&
	       meta_entry_of(fs->meta, parent, &directory) == 0 &&
	       strcmp(directory.name, fs->guard.directory) == 0;
}

static bool names_database(struct fs *fs, int64_t parent, const char *name)
{
	return parent == fs->directory_copy &&
	       strncmp(name, DATABASE_NAME, strlen(DATABASE_NAME)) == 0;
}

/* An inode that is still to be made has only its mode. */
int guard_check_name(struct fs *fs, int64_t parent, const char *name, const struct inode *inode)
{
	if ((inode->id && map_get(&fs->own_copies, inode->id)) ||
	    names_database(fs, parent, name) ||
	    (S_ISSOCK(inode->mode) && names_socket(fs, parent, name)))
		return -EPERM;

	name += name[0] == '.'; /* as in the name of a temporary copy */
	return names_segment(fs, name) || names_generation(fs, name) ? -EPERM : 0;
}

static bool has_at(const char *bytes, size_t size, size_t offset, const void *part, size_t length)
{
	return length > 0 && size >= offset + length && memcmp(bytes + offset, part, length) == 0;
}

static bool begins_member_file(const struct fs_guard *guard, const char *bytes, size_t size)
{
	return has_at(bytes, size, 0, COMMON_MAGIC, strlen(COMMON_MAGIC)) &&
	       has_at(bytes, size, AT_POOL, guard->pool, sizeof(guard->pool));
}

/* rsync writes to .NAME.XXXXXX, and then renames that. */
static bool names_temporary_copy(const char *name)
{
	const char *suffix = strrchr(name, '.');

	return name[0] == '.' && suffix != name && strlen(suffix) == strlen(RSYNC_SUFFIX);
}

/* A write that fails ends rsync's whole run, while a rename that fails skips just that file. */
int guard_check_write(struct fs *fs, int64_t id, int64_t offset, const void *bytes, size_t size)
{
	struct entry entry;

	if (offset != 0)
		return 0;

	bool headed = has_at(bytes, size, 0, fs->guard.heading, strlen(fs->guard.heading));
	if (!headed && !begins_member_file(&fs->guard, bytes, size))
		return 0;
	if (meta_entry_of(fs->meta, id, &entry) < 0)
		return -EPERM;
	if (headed)
		fs->directory_copy = entry.parent;
	return names_temporary_copy(entry.name) ? map_set(&fs->own_copies, id, 1) : -EPERM;
}
