/*
 * A pool without its filesystem: members, segments, the journal, and looking after them.
 *
 * One lock guards the metadata and all state in memory. No member I/O happens under it. Functions
 * take it themselves, except those marked "locked", whose callers hold it.
 *
 * Errors are -errno. Where there is a struct why, it receives a sentence for the user.
 */
#ifndef LACUNA_STORE_STORE_H
#define LACUNA_STORE_STORE_H

#include "fusefs/store/disk.h"
#include "fusefs/store/reading.h"
#include "meta/meta.h"

struct why {
	char text[2 * PATH_MAX + 256];
};

/* Sets the sentence and returns `rc`. */
int why_set(struct why *why, int rc, const char *format, ...) __attribute__((format(printf, 3, 4)));

/* The file that makes a directory a pool directory. */
#define ROSTER_NAME "members"

struct store;

struct store_options {
	const struct disk *disk; /* NULL for the system's */
	bool read_only;          /* nothing is written to any member */
	bool degraded;           /* write even without a majority, or without room for m */
	bool background;         /* commit, heal and compact on threads of its own */
	bool hush_members;       /* do not log the members' states */

	/* Hears warnings, and each change of state once. It must not call the store. */
	void (*log)(void *context, const char *line);
	void *context;
};

/* Makes the pool directory and labels the members. On failure nothing has changed. */
int store_create(const char *path, char *const directories[], unsigned count,
		 const struct policy *policy, const struct store_options *options, struct why *why);

/* Opens a pool, catching its database up or rebuilding it. -EBUSY: another process has it. */
int store_open(struct store **out, const char *path, const struct store_options *options,
	       struct why *why);

/* Makes the pool directory anew from members in any order, and opens the pool. */
int store_recover(struct store **out, const char *path, char *const directories[], unsigned count,
		  const struct store_options *options, struct why *why);

/* Commits and frees. An error means that changes since the last commit are lost. */
int store_close(struct store *store, struct why *why);

/* NULL, or why nothing can be changed now. */
const char *store_read_only(struct store *store);

/* Whether an absolute path is the directory, or lies under it. */
bool path_within(const char *path, const char *directory);

/* The pool's directory or member that lies at or under `directory`, or NULL. */
const char *store_path_under(struct store *store, const char *directory);

/* Returns once every change made before the call would survive a power cut and m losses. */
int store_commit(struct store *store);

/* One round of all that the background threads do for an idle pool. */
int store_settle(struct store *store);

/* Usable bytes under the root's policy. */
int store_space(struct store *store, uint64_t *size, uint64_t *free);

/* For the filesystem, which keeps its rows in the store's metadata. */

struct meta *store_lock(struct store *store);
void store_unlock(struct store *store);

enum change {
	CHANGE_GROW,   /* refused when the pool is full */
	CHANGE_SHRINK, /* always has room */
	CHANGE_IF_FREE /* not worth a wait: -EAGAIN during a commit */
};

/*
 * Locked. Waits until a change may begin, which lets the lock go, so call it before reading what
 * is to change. All that is then done before unlocking lands in one commit.
 */
int store_begin_change(struct store *store, enum change change);

#define MAX_WRITE (1 << 20)

/* Locked. As store_begin_change(), and makes room for one store_write() of up to MAX_WRITE. */
int store_begin_write(struct store *store, int64_t inode, size_t size);

/* Locked. Each returns the change in the file's stored bytes; failures show in meta_error(). */
int64_t store_write(struct store *store, int64_t inode, int64_t offset, const uint8_t *bytes,
		    size_t size);
int64_t store_punch(struct store *store, int64_t inode, int64_t offset, int64_t end);

/*
 * Locked, and lets the lock go. Reads a range of a file, with zeros for holes. Returns 0, -ENOMEM,
 * or -EIO: never wrong bytes. The caller frees the reading in any case.
 */
int store_read(struct store *store, int64_t inode, int64_t offset, size_t size,
	       struct reading *reading);

/* 0, or why writes are not reaching the members. It lasts until they do. */
int store_write_error(struct store *store);

#endif
