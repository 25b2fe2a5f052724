/*
 * The journal: the pool's metadata, Reed-Solomon coded over the members.
 *
 * It is a series of generations. Each has three files on every member that could be written when
 * it began: a checkpoint of all rows, a log of the commits from that one on, and an empty marker,
 * made once the other two are durable everywhere. The highest generation that has a marker on any
 * member is the current one. A commit is acknowledged when every member of that generation has
 * synced its record.
 *
 * A log is never repaired, and never continued past a doubtful tail. Whatever goes wrong (a torn
 * record, a lost member, damage, a stronger policy), the answer is to roll to a new generation.
 * The one before is kept, in case the new checkpoint is damaged. docs/format.md has the argument.
 */
#ifndef LACUNA_STORE_JOURNAL_H
#define LACUNA_STORE_JOURNAL_H

#include "fusefs/store/layout.h"
#include "fusefs/store/store.h"

#define DATABASE_NAME "pool.db"

enum journal_file {
	JOURNAL_CHECKPOINT,
	JOURNAL_LOG,
	JOURNAL_MARKER,
	JOURNAL_FILES,
};

struct generation {
	int64_t number, id; /* the id is random: two histories may reach one number */
	unsigned k, m;      /* 0 until a header has been read */
	struct member *members[MAX_MEMBERS];
	uint64_t size[JOURNAL_FILES]; /* of each whole fragment */
};

/* Opens a record, and a checkpoint. The hashes chain every commit to the ones before it. */
struct record_header {
	int64_t commit;
	int64_t parent, hash;
	int64_t predecessor; /* the id of the generation before this one */
};

#define MAX_GENERATIONS 256 /* on the members at once; two are usual */
#define GENERATION_LIMIT ((int64_t)1 << 48)
#define RECORD_HEADER_SIZE 32
#define MAX_RECORD_SIZE ((size_t)1 << 30)

/* Only the thread that commits changes this, and it holds the store's lock to do so. */
struct journal {
	struct head head;
	struct generation current, previous;
	int64_t highest;                    /* of any generation seen or begun, marked or not */
	int64_t abandoned[MAX_GENERATIONS]; /* ids past the current one, for the next roll */
	unsigned abandoned_count;
	unsigned rolls_due; /* two leave both kept generations whole */
	uint64_t lacking;   /* fragments that replay found cut short */
	bool sealed;        /* the log ends with a record that nobody would miss */
	bool resumed;       /* all of the current generation is known to be durable */
};

/* generation.c */
void generation_layout(struct store *store, const struct generation *generation,
		       enum journal_file file, struct layout *layout);
bool generation_parse_name(const char *name, struct generation *generation, enum journal_file *file,
			   unsigned *index);

/* Finds the header at `position` in any fragment, and shapes the layout by it. 0 or -errno. */
int generation_find_run(struct store *store, struct layout *layout, uint64_t position);

/* Whether any fragment has a header, from `position` on, for a commit later than `commit`. */
bool generation_continues(const struct layout *layout, uint64_t position, int64_t commit);

/*
 * Read the run, or the record, at *position and advance past it. A run is added to the end of
 * *bytes, which the caller frees in any case. -ENODATA means that it does not decode.
 */
int generation_read_run(struct store *store, struct layout *layout, uint64_t *position,
			uint8_t **bytes, size_t *size);
int generation_read_record(struct store *store, struct layout *layout, uint64_t *position,
			   struct record_header *header, uint8_t **bytes, size_t *size);

/* Checks every run in a range. Returns the damaged members, by number, in *damaged. */
int generation_check(struct store *store, const struct generation *generation,
		     enum journal_file file, uint64_t start, uint64_t end, uint64_t *damaged);

void record_header_write(const struct record_header *header, uint8_t *out);
void record_header_read(struct record_header *header, const uint8_t *in);
int64_t record_hash(const struct record_header *header, const uint8_t *changes, size_t size);

/* Parses a whole record and checks its hash. Returns 0 or -EBADMSG. */
int record_parse(const uint8_t *bytes, size_t size, struct record_header *header);

/* journal.c. Locked, though they let the lock go for their I/O. */
bool journal_roll_due(struct store *store);
uint64_t journal_log_limit(const struct store *store);

/* Make the first `size` bytes of the unlogged changes durable; or, while frozen, all of them. */
int journal_append(struct store *store, size_t size);
int journal_roll(struct store *store);

/* replay.c */

/* Brings store->meta, which may be NULL, up to the members' last commit. Sets store->doubt. */
int journal_replay(struct store *store, bool distrust_database, struct why *why);

/* review.c. Unlocked. */

/* Once the members have their rows: notes the damage that replay saw, and whether to roll. */
int journal_review(struct store *store);

/* Checks every symbol of both generations. Returns the damaged members, by number. */
int journal_check(struct store *store, uint64_t *damaged);

/* 1 if the member holds commits that this history lacks, 0 if not, or -errno. */
int journal_diverges(struct store *store, struct member *member, int64_t patience_ms);

#define DIVERGED                                                                                   \
	"were written apart from each other, and their histories cannot be mixed; detach the "     \
	"members of the one to give up, run 'lacuna recover' on the rest, and replace those"

#endif
