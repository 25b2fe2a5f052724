/*
 * The database's two files, and the VFS through which SQLite uses them.
 *
 * SQLite notices damage to its own structures but not to the values in them, and one wrong value
 * would read the wrong bytes, or reach the members in the next checkpoint. So it is given no byte
 * that has not been checked. Nor does a full disk ever cost it a transaction: what a commit writes
 * stays in memory until files_flush() finds room.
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

/* pages.c: the main file. */
struct pages {
	int fd; /* -1 until there is room to make it */

	/* A new database is one page and a WAL, and that page too may have to wait for room. */
	enum {
		PAGES_NONE,
		PAGES_WAITING,
		PAGES_STORED
	} state;
	uint8_t first[PAGE_BYTES];
};

int pages_open(struct pages *pages, const char *path); /* -EBUSY if another has it open */
int pages_flush(struct pages *pages, const char *path);
int pages_read(const struct pages *pages, uint8_t *bytes, size_t size, uint64_t offset);
int pages_write(struct pages *pages, const uint8_t page[PAGE_BYTES], uint64_t offset);
int pages_size(const struct pages *pages, uint64_t *size);
int pages_truncate(struct pages *pages, uint64_t size);
int pages_sync(struct pages *pages);

/* wal.c: the write-ahead log. All of it is in memory, and its first `written` bytes in the file. */
struct wal {
	int fd; /* -1 until there is room to make it */
	uint8_t *bytes;
	size_t size, capacity, written, synced;
	bool ragged; /* the file may go on past `written` */
	bool listed; /* the file's directory has been synced */
};

int wal_open(struct wal *wal, const char *path); /* a missing log is an empty one */
int wal_write(struct wal *wal, const uint8_t *bytes, size_t size, size_t offset);
void wal_truncate(struct wal *wal, size_t size);
int wal_flush(struct wal *wal, const char *path);
int wal_sync(struct wal *wal, const char *path); /* after wal_flush() */

/* files.c: both together, and their names. */
struct files {
	sqlite3_vfs vfs; /* each database has its own */
	char vfs_name[32];
	int error; /* the last -errno that the VFS met, which SQLite's codes do not carry */

	char path[PATH_MAX];
	struct pages pages;
	struct wal wal;
	bool locked;  /* they are ours, and so are their marks */
	bool clean;   /* it was opened exactly as a clean closing left it */
	bool crashed; /* it was in use, with no fault seen, when its last user ended */
};

/* Each must be followed by files_close(), even if it fails. */
int files_open(struct files *files, const char *path);
int files_create(struct files *files, const char *path);

/* With `sound`, the next opening is told that it need not check every page. */
void files_close(struct files *files, bool sound);

/* The same holds after a crash, from the first of these until the second or the closing. */
void files_mark_in_use(const struct files *files);
void files_distrust(const struct files *files);

/* Writes whatever is waiting in memory; files_sync() also makes the WAL durable. */
int files_flush(struct files *files);
int files_sync(struct files *files);

int files_delete_wal(struct files *files);
int files_move(struct files *files, const char *path);

/* The bytes that their filesystem has free, whatever the quota; UINT64_MAX if it does not say. */
uint64_t files_room(const struct files *files);

/* vfs.c: offers the files to SQLite under files->vfs_name, for one connection. */
int vfs_register(struct files *files);
void vfs_unregister(struct files *files); /* also if it never was registered */

#endif
