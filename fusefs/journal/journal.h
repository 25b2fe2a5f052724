/*
 * The journal: the pool's metadata, Reed-Solomon coded over the members.
 *
 * It is a chain of generations. Each has a log of commits, and perhaps a checkpoint of all rows, on
 * its set: at most m+3 members. Once its first commit is durable it gets an empty marker, there and
 * on its witnesses, which are the other members that could be written. Together those are a
 * majority. The highest generation that has a marker on any member is the current one. A commit is
 * acknowledged when every member of that generation's set has synced its record.
 *
 * A log is never repaired, and never continued past a doubtful tail. Whatever goes wrong (a torn
 * record, a slow or lost member), the answer is to roll to a new generation, which costs little.
 * Only a new checkpoint, written in the background, ends the need for the older ones. Those back to
 * the checkpoint before are kept, in case it is damaged. docs/format.md has the argument.
 *
 * The journal owns the database, its working copy, and the members' rows in it. Of other rows it
 * knows only their bytes. One thread at a time appends or rolls.
 */
#ifndef LACUNA_JOURNAL_JOURNAL_H
#define LACUNA_JOURNAL_JOURNAL_H

#include "fusefs/member/members.h"
#include "meta/meta.h"

#define DATABASE_NAME "pool.db"

/* A commit is due after this many bytes of changes, and a save after as many committed bytes. */
#define COMMIT_BYTES (1 << 20)

struct journal;

/* Makes an empty database. Nothing is on the members until the first roll. */
int journal_create(struct journal **out, struct env *env, struct members *members, struct why *why);

/*
 * Waits. Reads the journal from the members that members_look_at() has added, catches the database
 * up or rebuilds it, and gives every member its true number. Nothing is written to any of them.
 * -ENODATA: too little of the metadata can be read. -ESTALE: histories have diverged.
 */
int journal_open(struct journal **out, struct env *env, struct members *members,
		 bool distrust_database, struct why *why);

/* Drops what was not saved. Accepts NULL. */
void journal_free(struct journal *journal);

/* The database, which lasts as long as the journal. */
struct meta *journal_meta(const struct journal *journal);

/* Names who is asked to give up space when a member has none for the journal. It may wait. */
void journal_on_full(struct journal *journal, void (*give_up_space)(void *context), void *context);

/*
 * Each returns NULL, or a static phrase. The first says why the metadata may not be the newest,
 * which puts the pool "in doubt". The second says why the journal cannot be written.
 */
const char *journal_doubt(const struct journal *journal);
const char *journal_refusal(const struct journal *journal);

/*
 * Whether the journal is writable apart from its need of a quorum, which a job can waive with
 * members_force().
 */
bool journal_open_to_jobs(const struct journal *journal);

/* Ends the doubt if newly arrived members show that the database has every change. */
void journal_reconsider(struct journal *journal);

/* Ends the doubt by force. The next commit gives up all changes that only missing members hold. */
void journal_accept_loss(struct journal *journal);

/* Whether there is no refusal, the pool was opened for writing, and the database works. */
bool journal_writable(const struct journal *journal);

/*
 * Whether files that no row names may be deleted. That needs a writable journal and every member,
 * as a missing one might hold newer rows that do name them.
 */
bool journal_may_collect(const struct journal *journal);

/* Writing. */

/* Whether the next commit must begin a new generation. */
bool journal_roll_due(const struct journal *journal);

/* Makes two checkpoints due, which leave all kept generations whole. */
void journal_ask_checkpoints(struct journal *journal);

/*
 * Whether a commit without changes must still append a record. It must if the log that opening
 * found is not yet known to be durable; or, with `seal`, if no empty record follows the last real
 * one.
 */
bool journal_needs_record(const struct journal *journal, bool seal);

/* Says that the next record is likely to be one of many small ones. */
void journal_expect_more(struct journal *journal);

/*
 * Waits. Makes the first `size` bytes of the unlogged changes durable. A failure makes a roll due.
 */
int journal_append(struct journal *journal, size_t size);

/*
 * As journal_append(), for the `size` bytes of changes at offset `start`. They still count as
 * unlogged, so the ordinary commit logs them again.
 */
int journal_append_ahead(struct journal *journal, size_t start, size_t size);

/*
 * Takes all unlogged changes as the first record of a new generation. Returns 0; -errno; or 1 if,
 * exceptionally, no row may change until journal_roll() returns. If the caller never calls
 * journal_roll(), a roll stays due.
 */
int journal_prepare_roll(struct journal *journal);

/* Waits. Makes those changes durable in a new generation. */
int journal_roll(struct journal *journal);

/*
 * Waits. Writes the next run of the checkpoint that a roll has begun. Commits may go on meanwhile.
 * After the last run, a roll is due to make the checkpoint valid. Returns 1 to be called again, 0
 * if there is nothing to do, or -errno.
 */
int journal_advance_checkpoint(struct journal *journal);

/*
 * Begins to save the database, if it equals the journal and no save is under way. This waits for no
 * disk. Returns 0 or -EIO; a full disk only postpones the save.
 */
int journal_begin_save(struct journal *journal);

/* Waits until the save is on disk. If the pool has no saver thread, the caller does the writing. */
int journal_await_save(struct journal *journal);

/* Whether a save is under way; when the last began; and whether it found the disk full. */
bool journal_saving(const struct journal *journal);
int64_t journal_saved_at(const struct journal *journal);
bool journal_database_full(const struct journal *journal);

/* Space. */

/*
 * The journal's size, in bytes on each member of the set. `checkpoint` and `log` are the last
 * checkpoint and the logs since. The `old_` fields are the older generations, kept as a fallback. A
 * new checkpoint is due when `log` passes `log_limit`.
 */
struct journal_usage {
	uint64_t checkpoint, log;
	uint64_t old_checkpoint, old_log;
	uint64_t log_limit;
	uint64_t unlogged; /* what the next commit will add */
	unsigned k;        /* the members among which each record is split */
};

struct journal_usage journal_usage(const struct journal *journal);
unsigned journal_k(const struct journal *journal); /* that field alone, in constant time */

static inline uint64_t journal_usage_total(const struct journal_usage *usage)
{
	return usage->checkpoint + usage->log + usage->old_checkpoint + usage->old_log;
}

/* The bytes of the journal that each member holds now, indexed by member number. */
void journal_usage_by_member(const struct journal *journal, uint64_t bytes[MAX_MEMBERS]);

/* How far the logs have run ahead of a checkpoint that is being written; 0 if none is. */
uint64_t journal_checkpoint_lag(const struct journal *journal);

/* A member that had no room for the journal may take part again. */
void journal_note_room(struct journal *journal, const struct member *member);

/* Health. */

/* The members, by number, whose part of the journal is known to be damaged. */
uint64_t journal_damage(const struct journal *journal);

/*
 * Waits. Checks every symbol of the kept generations, and adds what it finds to journal_damage().
 * Returns 0 or -errno.
 */
int journal_check(struct journal *journal);

/* How many more devices the generations since the last checkpoint can lose. It may be negative. */
int journal_margin(const struct journal *journal);

/* Whether every member in the sets of those generations is present and undamaged. */
bool journal_is_whole(const struct journal *journal);

/*
 * How many members those generations could lose if they were whole. This counts members and not
 * devices, of which there may be fewer.
 */
int journal_parity(const struct journal *journal);

/* The members' rows. All these functions but the first change rows, for the next commit. */

/*
 * Waits. Checks that each newly arrived member shares our history, and allows writes to it if so.
 * One that has diverged is retired, and gives -ESTALE.
 */
int journal_verify_members(struct journal *journal, int64_t patience_ms, struct why *why);

/* Gives an enlisted member its number and its row. Returns 0, -E2BIG or -EIO. */
int journal_add_member(struct journal *journal, struct member *member);

/* Lists a member that has no number as a spare, or takes it off that list. */
void journal_mark_spare(struct journal *journal, struct member *member, bool spare);

/* Marks a member as leaving. Its data is to go to `successor` or, with NULL, to the others. */
void journal_mark_leaving(struct journal *journal, struct member *member,
			  const struct member *successor);

/*
 * Cancels a member's leaving, unless counting it as a member again would cost the pool its
 * majority. Returns whether it did.
 */
bool journal_mark_staying(struct journal *journal, struct member *member);

/* Drops a member. Returns 0, -EIO, or -EROFS if the rest could then not be written. */
int journal_drop_member(struct journal *journal, struct member *member);

/* Records where the members were found. */
void journal_note_paths(struct journal *journal);

#endif
