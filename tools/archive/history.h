/*
 * Which version of an object Swift would serve, given its files from any number of disks.
 *
 * Swift decides this in two places: each object server among the files of one directory
 * (get_ondisk_files() in obj/diskfile.py), and the proxy among the servers' answers
 * (ECGetResponseCollection in proxy/controllers/obj.py). Once replication has caught up, the two
 * come to this:
 *
 *  - A tombstone ends all that is not newer than it.
 *  - Otherwise the newest durable version stands. One mark on any disk makes all of a version's
 *    archives durable. An upload without any was never acknowledged, and does not count.
 *  - The newest .meta file that is newer than the data replaces the metadata, but for the system's.
 *    The content type has a time of its own.
 *  - A row in the container's database counts as one more file: a tombstone, or a mark that a
 *    version is durable. So it shows a version, a deletion or a POST of which no file is left.
 *
 * It does not matter which disk a file is on, so handoffs and duplicates need no rule.
 */
#ifndef LACUNA_TOOLS_HISTORY_H
#define LACUNA_TOOLS_HISTORY_H

#include "tools/archive/filename.h"
#include "tools/archive/metadata.h"

#include <jansson.h>

/* One of Swift's files. What its name does not tell is taken from its metadata or its bytes. */
struct diskfile {
	struct input *input;
	struct metadata metadata;
	struct filename name;
	const char *object; /* for sorting; NULL until the caller knows it */
	bool unopened;      /* only its name is known */
	bool metadata_damaged;
	bool replica;
	bool quarantined;
};

/* The files of one upload. */
struct version {
	struct timestamp time;
	const struct diskfile *files; /* the data files, which may be none */
	size_t count;
	const struct diskfile *model; /* the one whose metadata most of them bear out, or NULL */
	unsigned found;               /* different fragments; for replicas, 1 if there is any */
	unsigned needed;              /* 0 if that is unknown */
	bool durable, replica;
};

/* What the container databases say of an object. A time is all zeros if they have no such row. */
struct listed {
	struct timestamp stored, deleted; /* the newest of each */
	uint64_t posted;                  /* in ticks */
	uint64_t size;                    /* of the stored version */
};

enum fate {
	FATE_STORED,
	FATE_DELETED,
	FATE_UNFINISHED,  /* no upload was completed */
	FATE_QUARANTINED, /* all its files are in quarantine, which outlasts tombstones */
};

struct history {
	enum fate fate;
	struct version version;      /* the one that stands; else the newest, if there is any */
	struct timestamp deleted;    /* for FATE_DELETED */
	struct timestamp superseded; /* of a newer version that does not count, or zeros */
	const struct diskfile *meta, *type_meta; /* that apply to the version, or NULL */
	bool meta_lost;                          /* a newer one is unreadable or gone */
};

/* Returns 0 or -ENOMEM. Free the metadata in either case. */
int diskfile_read(struct diskfile *file, struct input *input);

/* Sorts by object, and each object's files from the newest to the oldest, as the rest expects. */
void diskfiles_sort(struct diskfile files[], size_t count);

/* Gives the versions in one object's files, the newest first. Start with *cursor 0. */
bool version_next(const struct diskfile files[], size_t count, size_t *cursor,
		  struct version *version);

/* Whether enough of it is there, if none of that is damaged. */
bool version_viable(const struct version *version);

void history_resolve(struct history *history, const struct diskfile files[], size_t count,
		     const struct listed *listed);

/* A header of the object as Swift would serve it, or NULL. */
const char *history_header(const struct history *history, const char *key);

/* All of them, but for those that are about one fragment. NULL means out of memory. */
json_t *history_headers(const struct history *history);

/* "static" or "dynamic" if the object is the manifest of a large one; otherwise NULL. */
const char *history_manifest(const struct history *history);

#endif
