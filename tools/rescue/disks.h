/*
 * Swift's disks, and the directories on them that each hold the files of one object:
 *
 *	DISK/objects[-POLICY]/PARTITION/SUFFIX/HASH
 *	DISK/quarantined/objects[-POLICY]/HASH[-UUID]
 *	DISK/quarantined/objects[-POLICY]/SUFFIX[-UUID]/HASH
 *
 * HASH depends on the object's name alone, so it is the same on every disk and in every policy. A
 * container's database is in DISK/containers/PARTITION/SUFFIX/HASH.
 */
#ifndef LACUNA_TOOLS_DISKS_H
#define LACUNA_TOOLS_DISKS_H

#include "tools/cli/cli.h"
#include "tools/rescue/ledger.h"

struct disks {
	char **paths;
	size_t count;
	pthread_mutex_t lock; /* for messages, the two counts and the table that is being filled */
	uint64_t unreadable;  /* directories that may have hidden something */
	uint64_t damaged_databases;
};

/* An object's directory on one disk. */
struct place {
	const char *path;
	size_t disk;
	bool quarantined;
	uint64_t size; /* about that of the data file in it, or 0 if that is unknown */
};

/* As a table's value. One key's places are shuffled, so that its first is on any disk alike. */
int place_add(struct table *table, const char *key, const struct place *place);
struct place place_parse(const char *value);

enum holding {
	HOLDS_NOTHING,
	HOLDS_OBJECTS,
	HOLDS_QUARANTINE,
	HOLDS_CONTAINERS,
};

/* What a directory at the top of a disk is for. */
enum holding disks_holding(const char *path);

/* How many threads should read so many disks: one each, as far as descriptors allow. */
size_t disks_threads(size_t disks);

/* Finds the disks that the operands are, or hold a few levels down. Says why if it fails. */
enum exit_status disks_find(struct disks *disks, const struct arguments *arguments);
void disks_free(struct disks *disks);

/* The disk that a path lies on, or with `either_way` also one that lies below it; or NULL. */
const char *disks_overlap(const struct disks *disks, const char *path, bool either_way);

/*
 * Walks all disks at once. Adds each object's places under its hash, and each container database to
 * the ledger. Without a ledger, it walks only what is in quarantine. Returns 0 or -errno.
 */
int disks_index(struct disks *disks, struct table *places, struct ledger *ledger);

/* Adds the databases in one container's directory. One that is damaged is named and counted. */
int disks_read_databases(struct disks *disks, const char *directory, struct ledger *ledger);

/*
 * Calls `visit` with the path of each entry in a directory, until it returns other than 0, and
 * returns that. A directory that cannot be read is named, counted and passed over.
 */
int disks_list(struct disks *disks, const char *directory,
	       int (*visit)(const char *path, void *context), void *context);

#endif
