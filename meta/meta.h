/*
 * The pool's metadata in SQLite: a working copy of what the journal holds.
 *
 * Every change is a whole row put or deleted. It takes effect at once, inside one long
 * transaction, and is also encoded for the journal. meta_save() ends the transaction, and is
 * called only when the journal has every change, so the file is never ahead of the members.
 *
 * The first error is final: from then on every call fails with -EIO, and nothing more is saved or
 * handed to the journal. So a caller may make several changes and ask meta_error() once, and a
 * failed query can never be mistaken for a row that does not exist.
 *
 * A full disk or a quota is no such error. The database can be made, opened, changed and moved
 * without room: what cannot be written waits in memory, for a later meta_save(). If the handle is
 * closed before that, the files stand at some earlier save, and the journal has the rest.
 *
 * The caller serialises all calls on one handle.
 */
#ifndef LACUNA_META_META_H
#define LACUNA_META_META_H

#include "meta/rows.h"

#include <stdbool.h>
#include <stddef.h>

struct meta;

/* Makes an empty database, in place of any that is there. Returns 0 or -errno, never -ENOSPC. */
int meta_create(struct meta **out, const char *path);

/*
 * Opens a database. All of it is checked if it has failed or been changed from outside. Returns 0,
 * -ENOENT, -EBADMSG if it or its WAL is damaged, -EPROTONOSUPPORT if a later version wrote it,
 * -EBUSY if another has it open, or another -errno, but never -ENOSPC. One of an earlier release is
 * converted.
 */
int meta_open(struct meta **out, const char *path);

/*
 * Opens one that meta_open() has refused, to read what is left of it. Each page is still checked
 * when it is read. Fail the handle before closing it, or the file would pass for a sound one.
 */
int meta_open_damaged(struct meta **out, const char *path);

/* Drops what was not saved. Accepts NULL. */
void meta_close(struct meta *meta);

/*
 * Renames an open database, in place of any closed one at `path`. Unlike closing it to rename it,
 * this keeps what is waiting for room. Returns 0, or -errno and fails the handle.
 */
int meta_move(struct meta *meta, const char *path);

/* For closed databases. meta_rename() replaces any database at `to`. */
int meta_rename(const char *from, const char *to);
void meta_unlink(const char *path);

/* 0, or -EIO once the handle has failed; meta_failure() then gives the cause. */
int meta_error(const struct meta *meta);
const char *meta_failure(const struct meta *meta);

/* Fails the handle, for a caller that cannot finish a change that it has begun. Returns -EIO. */
int meta_fail(struct meta *meta, const char *cause);

/*
 * `row` is the table's structure from rows.h. A lookup or deletion reads only its key. A row that a
 * snapshot has is kept for it when it is replaced or deleted; see snapshots.h. A row with a value
 * out of its range fails the handle, and so never reaches the journal.
 */
int meta_get(struct meta *meta, enum table table, void *row); /* 0, -ENOENT or -EIO */
void meta_put(struct meta *meta, enum table table, const void *row);
void meta_delete(struct meta *meta, enum table table, const void *row);

/* Puts or deletes a row with the life that it is given, and so for all snapshots that have it. */
void meta_amend(struct meta *meta, enum table table, const void *row, bool put);

/* Adds to a counter and returns its new value. */
int64_t meta_count(struct meta *meta, enum counter counter, int64_t step);

/* The size of the changes that the journal lacks, and of all since meta_save() was called. */
size_t meta_unlogged(const struct meta *meta);
size_t meta_retained(const struct meta *meta);

/*
 * The changes that are made while this is set are provisional: the next opening would make them
 * again, from what the journal holds. A save leaves them out, and so need not wait for a commit,
 * which a read-only pool never has. Any other change for the journal makes them ordinary ones.
 */
void meta_set_provisional(struct meta *meta, bool provisional);

/* Whether the journal lacks provisional changes, and no others. */
bool meta_only_provisional(const struct meta *meta);

/* Whether meta_save() has anything to do. */
bool meta_unsaved(const struct meta *meta);

/*
 * For reports: whether the last attempt to write found no room, or the disk has none now. Only a
 * meta_save() that returns 0 shows that there is room again.
 */
bool meta_full(const struct meta *meta);

/*
 * Turns the counters into changes, ahead of a commit. Until this call a row's change may be
 * replaced by its next; after it, the changes so far stay as they are. Returns 0 or -EIO.
 */
int meta_flush(struct meta *meta);

/* After meta_flush(): the encoded changes that the journal lacks, valid until the next change. */
const uint8_t *meta_unlogged_changes(const struct meta *meta);

/* The journal now holds that many bytes of them. */
void meta_mark_logged(struct meta *meta, size_t size);

/* Applies changes from the journal. Returns 0, or fails the handle; malformed input is safe. */
int meta_apply(struct meta *meta, const uint8_t *changes, size_t size);

/*
 * Writes the database file, noting the commit that it stands at unless `head` is NULL. Returns 0,
 * -EIO, or -ENOSPC for a full disk or a quota. Then nothing is lost, the handle goes on working and
 * meta_unsaved() stays true. Trying again is cheap. Until that succeeds every page that changes
 * stays in memory, so the caller should refuse what makes the database grow.
 */
int meta_save(struct meta *meta, const struct head *head);

/*
 * The same in three steps, of which only meta_write() waits for the disk. It is the one call that
 * may run beside others on the handle, though not beside another save. Its result is given to
 * meta_end_save(), which returns as meta_save() does.
 */
int meta_begin_save(struct meta *meta, const struct head *head);
int meta_write(struct meta *meta);
int meta_end_save(struct meta *meta, int written);

#define META_MAX_CHANGE (XATTR_SIZE_MAX + 512)

/* A place before all rows, to be given to free(); or NULL. */
struct dump *meta_dump_new(void);

/*
 * Encodes the next journaled rows as changes, for a checkpoint, until there are `enough` bytes or
 * *last is set. `out` has room for META_MAX_CHANGE more. Returns their size or -EIO. The tables may
 * change between two calls: a row that does not is dumped exactly once.
 */
long meta_dump(struct meta *meta, struct dump *dump, uint8_t *out, size_t enough, bool *last);

/* What a pool may use beyond format 1. features.c gives each its name. */
enum feature {
	FEATURE_FORMAT_2,
	FEATURE_JOURNALED_DAMAGE,
	FEATURE_INHERITANCE,
	FEATURE_SNAPSHOTS_2,
	FEATURE_JOURNAL_SET,
	FEATURE_INTENTS,
	FEATURE_FRAMES,
	FEATURE_END,
};

/* A change, to be made before the first that needs the feature. */
void meta_use_feature(struct meta *meta, enum feature feature);

/* Whether the pool lists it. */
bool meta_has_feature(struct meta *meta, enum feature feature);

/*
 * NULL, or a feature of the pool that this release lacks. Unless readable, the
 * handle has failed.
 */
const struct feature_row *meta_unknown_feature(const struct meta *meta);

#endif
