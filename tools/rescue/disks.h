/*
 * Swift's disks, and the directories on them that each hold the files of one object:
 *
 *	DISK/objects[-POLICY]/PARTITION/SUFFIX/HASH
 *	DISK/quarantined/objects[-POLICY]/HASH[-UUID]
 *	DISK/quarantined/objects[-POLICY]/SUFFIX[-UUID]/HASH
 *
 * HASH depends on the object's name alone, so it is the same on every disk and in every policy.
 */
#ifndef LACUNA_TOOLS_DISKS_H
#define LACUNA_TOOLS_DISKS_H

#include "tools/cli/cli.h"
#include "tools/rescue/table.h"

/* A place is the path of an object's directory, after one of these letters. */
#define PLACE_LIVE 'L'
#define PLACE_QUARANTINED 'Q'

struct disks {
	char **paths;
	size_t count;
	uint64_t unreadable; /* directories that may have hidden something */
};

/* Finds the disks that the operands are, or hold a few levels down. Says why if it fails. */
enum exit_status disks_find(struct disks *disks, const struct arguments *arguments);
void disks_free(struct disks *disks);

/* The disk that a path lies on, or with `either_way` also one that lies below it; or NULL. */
const char *disks_overlap(const struct disks *disks, const char *path, bool either_way);

/* Adds a row of hash and place for each object's directory. Returns 0 or -errno. */
int disks_index(struct disks *disks, struct table *places);

/*
 * Calls `visit` with the path of each entry in a directory, until it returns other than 0, and
 * returns that. A directory that cannot be read is named, counted and passed over.
 */
int disks_list(struct disks *disks, const char *directory,
	       int (*visit)(const char *path, void *context), void *context);

#endif
