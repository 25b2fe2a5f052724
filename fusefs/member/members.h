/*
 * A pool's members as a set: their numbers, which are fit for what, and whether they are enough.
 *
 * A member that has been in the set stays in memory until the set is freed, so a pointer to one
 * may be kept while the lock is let go.
 */
#ifndef LACUNA_MEMBER_MEMBERS_H
#define LACUNA_MEMBER_MEMBERS_H

#include "fusefs/common/env.h"
#include "fusefs/member/batch.h"

struct members;

/* An empty set, or NULL. Freeing it may wait a little for hung disks, and accepts NULL. */
struct members *members_new(struct env *env);
void members_free(struct members *members);

/* By number, which may be any; and in order of number. NULL if there is none. */
struct member *members_at(const struct members *members, int64_t number);
struct member *members_next(const struct members *members, const struct member *after);

/* NOLINTBEGIN(bugprone-macro-parentheses): this declares `each` */
#define FOR_MEMBERS(members, each)                                                                 \
	for (struct member *each = members_next(members, NULL); (each);                            \
	     (each) = members_next(members, each))
/* NOLINTEND(bugprone-macro-parentheses) */

/* Spares are labelled and probed as members are, but have no number and count for nothing. */
struct member *members_next_spare(const struct members *members, const struct member *after);

/* NOLINTBEGIN(bugprone-macro-parentheses): this declares `each` */
#define FOR_SPARES(members, each)                                                                  \
	for (struct member *each = members_next_spare(members, NULL); (each);                      \
	     (each) = members_next_spare(members, each))
/* NOLINTEND(bugprone-macro-parentheses) */

/* The numbers that are in use, as a mask. */
uint64_t members_numbers(const struct members *members);

/* The member with this UUID, or NULL. */
struct member *members_find(const struct members *members, const uint8_t id[16]);

/* Makes a member that has no number yet, or returns NULL. */
struct member *members_new_member(struct members *members, const char *path, const uint8_t id[16]);

/* Gives it the first free number. Returns 0 or -E2BIG. */
int members_add(struct members *members, struct member *member);

/* Takes its number away, unless the rest could then not be written. Returns whether it did. */
bool members_drop(struct members *members, struct member *member);

/* Opening a pool starts from paths, and only the metadata on them gives the true numbers. */

/* Adds whichever member the path holds, under a number for the time being. */
int members_look_at(struct members *members, const char *path);

/* Fails if a label is from a later version, is in use elsewhere, or appears twice. */
int members_check_labels(struct members *members, struct why *why);

/* Takes every number away; members_add_row() gives one back, and returns the member or NULL. */
void members_drop_all(struct members *members);
struct member *members_add_row(struct members *members, const struct member_row *row);

/* Makes a spare of the one that a row describes. Returns 0 or -ENOMEM. */
int members_keep_spare(struct members *members, const struct spare_row *row);

/* Retires those that are left without a number, and are no spares. */
void members_retire_unlisted(struct members *members);

/* Waits. Readies members that were opened only to be read for writing. -EBUSY: others read them. */
int members_claim(struct members *members, struct why *why);

/*
 * Waits. Looks for the absent members and measures the rest, giving each `patience_ms`. This lets
 * disks sleep, but for one read in a day from each, without which an idle disk could die unseen.
 */
void members_probe(struct members *members, int64_t patience_ms);

/* Waits. As a probe, but asks each device itself, which wakes it, until it answers or is silent. */
void members_check(struct members *members);

/* Waits. Gives a trial write to the members that have failed or refused one. */
void members_retry(struct members *members);
void members_retry_full(struct members *members); /* only those that refused for lack of room */
void members_retry_one(struct members *members, struct member *member);

/* Waits. Mends the labels that need it, or with `all`, whatever any usable member lacks. */
void members_restore_files(struct members *members, bool all);

/* Logs the members and spares whose status has changed since the last call. */
void members_announce(struct members *members);

/* The greatest m of any policy or segment, which the metadata must have too. */
unsigned members_strongest(const struct members *members);
void members_set_strongest(struct members *members, unsigned m);

/* The least m of any policy. With no more members than that, nothing at all can be written. */
void members_set_weakest(struct members *members, unsigned m);

/* Whether so many members are a quorum: a majority, and more than the greatest m. */
bool members_make_quorum(const struct members *members, unsigned count);

/* NULL, or why the members allow no writing, as a static phrase; or none under a policy of m. */
const char *members_refusal(const struct members *members);
const char *members_refusal_of(const struct members *members, unsigned m);

/* Whether that is only because some have hung, and for less than PAUSE_MS so far. m may be 0. */
bool members_paused(const struct members *members, unsigned m);

/*
 * Those three ask each member. So that a write need not, a review does, and remembers whether every
 * policy could be met. A change that is let in after that has ceased to hold fails at its commit.
 */
void members_review(struct members *members);
bool members_met_all_policies(const struct members *members);

/*
 * A job that is how a pool gets its majority back may commit without one. That changes no refusal,
 * so nobody else writes meanwhile. members_allow_commit() is true without a refusal, too.
 */
void members_force(struct members *members, bool forced);
bool members_allow_commit(const struct members *members);

/* Fills in the members to write to, and returns their count. `full` are avoided, by number. */
unsigned members_for_journal(const struct members *members, uint64_t full,
			     struct member *chosen[MAX_MEMBERS]);

/*
 * Whether more than m devices take new data. Only then can a stripe outlast any m of them, by
 * having one fragment on each. With fewer it has one on each member, and the status shows the cost.
 */
bool members_keep_apart(const struct members *members, unsigned m);

/*
 * Fills in the members that take new data, as masks by number, and returns the count of masks. A
 * stripe has at most one fragment in each: they are devices, or failing that, single members.
 */
unsigned members_for_data(const struct members *members, unsigned m, uint64_t groups[MAX_MEMBERS]);

/* NOLINTBEGIN(bugprone-macro-parentheses): this declares `each` */
#define FOR_MEMBERS_IN(members, set, each)                                                         \
	for (struct member *each = members_next_in(members, set, NULL); (each);                    \
	     (each) = members_next_in(members, set, each))
/* NOLINTEND(bugprone-macro-parentheses) */
struct member *members_next_in(const struct members *members, uint64_t set,
			       const struct member *after);

/* Members on one filesystem split its space: a member's free bytes, and the least size of any. */
uint64_t members_free_space(const struct members *members, const struct member *member);
uint64_t members_least_size(const struct members *members);

#endif
