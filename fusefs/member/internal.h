/*
 * What a member's files offer one another. Whatever touches its disk runs on its
 * queues' threads.
 */
#ifndef LACUNA_MEMBER_INTERNAL_H
#define LACUNA_MEMBER_INTERNAL_H

#include "fusefs/member/member.h"

#include <errno.h>

/* With less than this free beyond what was asked, ENOSPC needs no explaining. */
#define PLAINLY_FULL (256 << 10)

/* The directory in which the label was found. It outlives a loss while requests still use it. */
struct root {
	int fd;
	struct disk_identity identity;
	_Atomic uint64_t label_stamp; /* changes with the label's inode, or its ctime */
	atomic_uint users;
	bool kept; /* locked, for writing; otherwise it serves one request */
};

/* Whether an error tells of this process, and nothing of the disk. */
static inline bool is_shortage(int64_t rc)
{
	return rc == -ENOMEM || rc == -EMFILE || rc == -ENFILE;
}

/* presence.c */

/* The directory that is kept open, or NULL; root_reach() opens that of a read-only member too. */
struct root *root_hold(struct member *member);
struct root *root_reach(struct member *member);
void root_release(const struct member *member, struct root *root); /* accepts NULL */

/* 0 if the member's path still leads to this directory, and that has the member's label. */
int root_labelled(const struct member *member, struct root *root);

/* 0 if something of ours can be read from the device itself. */
int root_ask_device(struct member *member, struct root *root);

/* These update the member's size and free space, and whether its filesystem is read-only. */
void root_measure(struct member *member, struct root *root);
void root_try_writing(struct member *member, struct root *root);

/* Confirms a root, or with NULL looks for the member anew. Returns 0 or -ENODEV. */
int member_probe(struct member *member, struct root *root, bool ask);

/* state.c */
bool queue_stalled(const struct queue *queue, int64_t patience_ms);
void member_let_go(struct member *member); /* of its directory */
void member_lose(struct member *member, const char *reason);

/* After an error: whether the label is there and the device reads. If not, the member is lost. */
bool member_survives(struct member *member, struct root *root);
void member_note_write_error(struct member *member, struct root *root, int rc);
void member_note_no_room(struct member *member, size_t size);

/* request.c */
int64_t request_perform(struct request *request);
bool request_at_once(struct request *request);
void member_close_files(struct member *member);

/*
 * member.c. For the read thread, between the files of a listing: serves what has queued behind
 * that, and shows that a long listing is not a hung one.
 */
void member_serve_reads(struct member *member);

#endif
