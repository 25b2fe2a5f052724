/* Directories that are about to become members: checking all of them first, then labelling. */
#ifndef LACUNA_MEMBER_ENLIST_H
#define LACUNA_MEMBER_ENLIST_H

#include "fusefs/member/members.h"

struct paths {
	char *path[MAX_MEMBERS];
	unsigned count;
};

/* Waits. Makes the paths absolute, and sees that they are so many different directories. */
int paths_resolve(struct env *env, struct paths *paths, char *const directories[], unsigned count,
		  struct why *why);

/* Needed even after a failure. */
void paths_free(struct paths *paths);

/* Waits. As label_read(), label_erase() and the disk's space() and identify(), at a path. */
int enlist_read_label(struct env *env, const char *path, struct label *label);
int enlist_erase(struct env *env, const char *path);
int enlist_measure(struct env *env, const char *path, struct disk_space *space);
int enlist_identify(struct env *env, const char *path, struct disk_identity *identity);

/* Waits. Whether the directory may become a member. Nothing changes. */
int enlist_check(struct env *env, const struct members *members, const char *path, struct why *why);

/*
 * Waits. Gives -EXDEV unless each new directory is on a device of its own, and on neither the root
 * filesystem nor the pool directory's; or the pool is a trial, wholly on one device. The `outgoing`
 * members, by number, are being replaced and do not count.
 */
int enlist_check_sites(struct env *env, const struct members *members, const struct paths *paths,
		       uint64_t outgoing, struct why *why);

/* Waits. Labels a checked directory. The member is then present, and has no number yet. */
int enlist(struct env *env, struct members *members, const char *path, struct member **member,
	   struct why *why);

#endif
