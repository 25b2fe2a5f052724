/*
 * Which policy an inode follows: its own, or else its directory's. A file with several names
 * follows the strongest of theirs, which has the greatest m and then the least k.
 *
 * Finding that out means climbing the tree from each name, which no write should have to do. So an
 * inode notes the answer, in its `inherited` field, when it gets or loses a name. Setting a policy,
 * or moving a directory to under another one, may change the answer for millions of inodes. Rather
 * than rewrite them, that starts a new *epoch*, and a note from an earlier epoch is void. An inode
 * without a valid note climbs once, as far as the first directory that has one, and the new note is
 * stored with the inode's next change. Inodes from before there were notes are no different.
 *
 * A pool whose only policy is the root's needs no notes, and keeps none. Those of a snapshot's
 * inodes are never used.
 */
#ifndef LACUNA_META_POLICIES_H
#define LACUNA_META_POLICIES_H

#include "meta/meta.h"

/* The policy that an inode follows, and the inode that it is set on. Returns 0 or -EIO. */
int meta_policy_of(struct meta *meta, int64_t inode, struct policy_row *policy);

/* The same in short steps, between which the tables may change. Set `inode`, and zero the rest. */
struct policy_search {
	int64_t inode;
	struct policy_row best;

	int64_t epoch;
	struct instant ctime; /* the inode's at first, to tell whether its names have changed */
	struct entry name;    /* the one that is being climbed from */
	int64_t directory;    /* how far that has got, or 0 */
	int64_t depth;
};

/* Returns true until it has finished. meta_policy_of() then takes constant time for the inode. */
bool meta_search_policy(struct meta *meta, struct policy_search *search);

/* Policies by the inode that they are set on. Returns 0, -ENOENT or -EIO. */
int meta_next_policy(struct meta *meta, int64_t after, struct policy_row *policy);

bool policy_stronger(const struct policy *a, const struct policy *b);

/* A change: gives an inode a policy of its own, or with NULL takes that away. */
void meta_set_policy(struct meta *meta, int64_t inode, const struct policy *policy);

/*
 * A change, in constant time: updates the note of an inode that has lost a name in the directory
 * `left`, gained one in `entered`, or both; the other is 0. Its entries and its count of links must
 * be as they will stay. The caller puts the inode.
 */
void meta_inherit(struct meta *meta, struct inode *inode, int64_t left, int64_t entered);

/* A change: voids all notes, for a caller that has changed names without meta_inherit(). */
void meta_void_inheritance(struct meta *meta);

#endif
