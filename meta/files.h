/*
 * The database's two files, and the VFS through which SQLite uses them.
 *
 * SQLite notices damage to its own structures but not to the values in them, and one wrong value
 * would read the wrong bytes, or reach the members in the next checkpoint. So it is given no byte
 * that has not been checked.
 *
 * SQLite never writes to a disk. All that it writes is kept in memory, where it can read it back,
 * until files_write() puts it on the disk in the order that SQLite's syncs asked for. So a disk
 * that is full costs it no transaction, and one that stalls holds up only the thread that writes.
 *
 * Functions return 0 or -errno. Damage is -EBADMSG, and a quota is -ENOSPC like a full disk.
 */
#ifndef LACUNA_META_FILES_H
#define LACUNA_META_FILES_H

#include <linux/limits.h>
#include <sqlite3.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define PAGE_BYTES 4096
#define WAL_HEADER_BYTES 32

/* pages.c: the main file, and the pages that are waiting to be written to it. */
struct pages {
	_Atomic int fd; /* -1 until there is room to make the file */
	uint64_t size;  /* as SQLite sees it */
	struct waiting_page {
		uint64_t offset;
		uint8_t bytes[PAGE_BYTES];
	} * waiting; /* in order of offset */
	size_t count, capacity;
};

int pages_open(struct pages *pages, const char *path); /* -EBUSY if another has it open */
int pages_create(struct pages *pages, const char *path);
int pages_read(const struct pages *pages, uint8_t *bytes, size_t size, uint64_t offset);
int pages_put(struct pages *pages, const uint8_t page[PAGE_BYTES], uint64_t offset);
int pages_write(const struct pages *pages); /* those that are waiting, durably */
void pages_forget_waiting(struct pages *pages);

/* wal.c: the write-ahead log. All of it is in memory, and its first `written` bytes in the file. */
struct wal {
	int fd; /* -1 until the file is first written, which empties it */
	uint8_t *bytes;
	size_t size, capacity, written, synced;
	size_t to_sync; /* SQLite has asked for so many bytes to be durable before any more; or 0 */
	bool ragged;    /* the file may go on past `written` */
	bool listed;    /* the file's directory has been synced */
};

int wal_open(struct wal *wal, const char *path); /* a missing log is an empty one */
int wal_put(struct wal *wal, const uint8_t *bytes, size_t size, size_t offset);
int wal_sync(struct wal *wal, const char *path); /* writes and syncs up to `to_sync` */
int wal_write(struct wal *wal, const char *path);
void wal_close(struct wal *wal);

/* files.c: both together, and their names. */
struct files {
	sqlite3_vfs vfs; /* each database has its own */
	char vfs_name[32];
	int error; /* the last -errno that the VFS met, which SQLite's codes do not carry */

	char path[PATH_MAX];
	struct pages pages;
	struct wal wal;
	struct wal old_wal; /* the log whose checkpoint is waiting in `pages`; or an empty one */
	bool wal_unwanted;  /* SQLite has deleted the log, as it does on closing */
	bool locked;        /* they are ours, and so are their marks */
	bool clean;         /* it was opened exactly as a clean closing left it */
	bool crashed;       /* it was in use, with no fault seen, when its last user ended */
};

/* Each must be followed by files_close(), even if it fails. */
int files_open(struct files *files, const char *path);
int files_create(struct files *files, const char *path);

/* With `sound`, the next opening is told that it need not check every page. */
void files_close(struct files *files, bool sound);

/* The same holds after a crash, from the first of these until the second or the closing. */
void files_mark_in_use(const struct files *files);
void files_distrust(const struct files *files);

/* SQLite has copied the log into the main file, and begins a new one. */
void files_restart_wal(struct files *files);

/*
 * Writes whatever is waiting in memory, and can be repeated if it fails. SQLite may read meanwhile
 * on another thread, but must not commit until this has succeeded, and pages_forget_waiting() has
 * been called.
 */
int files_write(struct files *files);

int files_move(struct files *files, const char *path);

/* The bytes that their filesystem has free, whatever the quota; UINT64_MAX if it does not say. */
uint64_t files_room(const struct files *files);

/* vfs.c: offers the files to SQLite under files->vfs_name, for one connection. */
int vfs_register(struct files *files);
void vfs_unregister(struct files *files); /* also if it never was registered */

#endif
