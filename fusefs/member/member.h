/*
 * A member: one directory on one disk, and what its health allows.
 *
 * A member is present while its path leads to its label and its device can be read. Files are
 * reached through the directory that was open when the label was read, so nothing is ever written
 * to whatever has taken its place. batch.h is how it is asked to read and write, and state.c has
 * the state machine behind the questions here.
 *
 * Any thread may ask these questions without the pool's lock, except where that is noted.
 */
#ifndef LACUNA_MEMBER_MEMBER_H
#define LACUNA_MEMBER_MEMBER_H

#include "fusefs/member/label.h"
#include "meta/rows.h"

#include <stdbool.h>

/* Reads go around a member whose current read has lasted this long. */
#define SLOW_MS 750

/* After this long it is silent, unless it has been idle for long enough to have spun down. */
#define SILENT_MS 5000

/* Any call that lasts this long has hung, and writes go on without its member if they can. */
#define HUNG_MS 30000

/* Where there is no way around hung members, this is how long they are waited for. */
#define PAUSE_MS 600000

struct member;

/*
 * Returns a member that is absent until a probe finds it, or NULL. With a NULL `id`, it is
 * whichever member of the pool its path first holds.
 */
struct member *member_new(const struct disk *disk, const char *path, const uint8_t pool[16],
			  const uint8_t id[16]);

/* Finishes the queued requests. A member whose disk hangs frees itself once that ends. */
void member_free(struct member *member);

/* Makes it absent for good. `cause` is a static phrase, as in "PATH is no longer a member". */
void member_retire(struct member *member, const char *cause);

/* Identity. */

const char *member_path(const struct member *member);

/* Under the pool's lock: its number or NO_MEMBER, its row, and whether it is a spare. */
int64_t member_number(const struct member *member);
const struct member_row *member_row(const struct member *member);
void member_set_row(struct member *member, const struct member_row *row);
bool member_is_spare(const struct member *member);
void member_set_spare(struct member *member, bool spare);

/* The member whose label was last seen at this one's path, or zeros. */
void member_occupant(struct member *member, uint8_t id[16]);

/* What it may be used for. */

enum member_use {
	BE_READ,       /* it is present */
	BE_WRITTEN,    /* it takes writes, its history is the pool's, and it has not hung */
	TAKE_FILES,    /* as writing, and it does not refuse writes for a quota or lack of inodes */
	TAKE_JOURNAL,  /* as taking files, and it is not slow */
	TAKE_DATA,     /* as the journal, and it is not leaving; ask under the pool's lock */
	COUNT_AS_COPY, /* its fragments count towards the tolerance */
};

/* A NULL member may be used for nothing. */
bool member_may(const struct member *member, enum member_use use);

/* Whether it is absent, rather than yet to answer for the first time. NULL is missing. */
bool member_missing(const struct member *member);

/* Whether it is present and takes writes, whatever its history and however long they take. */
bool member_writable(const struct member *member);

/* Whether a read would be answered without delay; and whether it is not answering at all. */
bool member_prompt(const struct member *member);
bool member_silent(const struct member *member);

/* Whether one of its calls has lasted this long. */
bool member_stalled(const struct member *member, int64_t patience_ms);

/* What users are told, from the best to the worst. */
enum member_status {
	MEMBER_ONLINE,
	MEMBER_SLOW,      /* reads and writes go around it */
	MEMBER_FULL,      /* it refuses writes, although it shows free space */
	MEMBER_SILENT,    /* a call has not returned, so nothing is known of it */
	MEMBER_READ_ONLY, /* a write failed, or its filesystem takes none */
	MEMBER_MISSING,   /* it has no label, or its device cannot be read */
};

/* *cause is NULL while it is online, and otherwise a static phrase, as in "PATH has no label". */
enum member_status member_status(const struct member *member, const char **cause);

/* The four words that users know: online, slow, read-only and missing. */
const char *member_status_name(enum member_status status);

/* Its history. */

/*
 * Each time that a member is found, it gets a new arrival number, which no other arrival of any
 * member has. So whatever was learnt of it while it had another number may be out of date.
 */
unsigned member_arrival(const struct member *member);

/* Says, and asks, whether its journal was seen to hold no commit that the pool lacks. */
void member_trust(struct member *member, unsigned arrival);
bool member_trusted(const struct member *member);

/* The times that its unsynced writes may have been lost; and the sum, for some that may be NULL. */
unsigned member_fault_count(const struct member *member);
unsigned member_faults(struct member *const members[], unsigned count);

/* A scrub that began at this count of faults has checked all that the member holds. */
void member_note_scrubbed(struct member *member, unsigned faults);

/* The times that a check of its fragments has given up waiting for it. */
unsigned member_timeouts(const struct member *member);

enum member_error {
	ERROR_READ,
	ERROR_WRITE,
	ERROR_CHECKSUM,
	ERROR_TIMEOUT,
	ERROR_KINDS,
};

void member_count_error(struct member *member, enum member_error error);

/* Under the pool's lock: the error counts that are kept from one mount to the next. */
struct errors_row member_errors(const struct member *member);
void member_restore_errors(struct member *member, const struct errors_row *errors);

enum traffic_kind {
	TRAFFIC_READ,
	TRAFFIC_PREFETCH, /* into the page cache, from which a read takes the bytes later */
	TRAFFIC_WRITE,
	TRAFFIC_SYNC,
	TRAFFIC_KINDS,
};

/* The requests that have ended since the pool was opened. Their time in a queue does not count. */
struct traffic {
	uint64_t requests, bytes, microseconds;
};

struct traffic member_traffic(const struct member *member, enum traffic_kind kind);

/* Whether its device gave a damaged label, or a damaged copy of it, when it was last asked. */
bool member_label_damaged(const struct member *member);

/* Whether the modes of its files let other users read its fragments. */
bool member_open_to_others(const struct member *member);

/* Its filesystem and device, as they were last seen. */

uint64_t member_size(const struct member *member);
uint64_t member_free_bytes(const struct member *member);
uint64_t member_device(const struct member *member);
uint64_t member_filesystem(const struct member *member);
bool member_seeks(const struct member *member); /* it is neither flash nor memory */

#endif
