/* What a member's files offer one another. All of it runs on the queues' threads. */
#ifndef LACUNA_MEMBER_INTERNAL_H
#define LACUNA_MEMBER_INTERNAL_H

#include "fusefs/member/member.h"

/* The directory in which the label was found. It outlives a loss while requests still use it. */
struct root {
	int fd;
	enum disk_cache cache;
	struct stat label;
	atomic_uint users;
};

/* NULL while the member is absent, which root_release() accepts. */
struct root *root_hold(struct member *member);
void root_release(const struct member *member, struct root *root);

/* Whether the member's path still leads to the very label that was read, untouched. */
bool root_labelled(const struct member *member, const struct root *root);

/* Updates the member's size and free space. */
void root_measure(struct member *member, const struct root *root);

/* Confirms a held root, or looks for the member anew. Returns 0 or -ENODEV. */
int member_probe(struct member *member, const struct root *root);

void member_lose(struct member *member, const char *reason);

/* A full disk is not a faulty one, and takes writes again when it has room. */
void member_note_write_error(struct member *member, int error);

/* request.c */
int64_t request_perform(struct request *request);
bool request_from_cache(struct request *request);
void member_close_files(struct member *member);

#endif
