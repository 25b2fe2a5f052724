/* The journal's state, and what its files offer one another. */
#ifndef LACUNA_JOURNAL_INTERNAL_H
#define LACUNA_JOURNAL_INTERNAL_H

#include "fusefs/common/clock.h"
#include "fusefs/fragment/gather.h"
#include "fusefs/fragment/stripes.h"
#include "fusefs/journal/journal.h"
#include "meta/queries.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum journal_file {
	JOURNAL_CHECKPOINT,
	JOURNAL_LOG,
	JOURNAL_MARKER,
	JOURNAL_NOTICE, /* tells a witness of a generation before any marker is made */
	JOURNAL_FILES,
};

struct generation {
	int64_t number, id; /* the id is random: two histories may reach one number */
	unsigned k, m;      /* 0 until a header has been read */
	bool format_2;
	bool has_checkpoint;                 /* one that is whole and durable */
	struct member *members[MAX_MEMBERS]; /* its set, by fragment index */

	/*
	 * The other members that hold its marker, ended by a NULL. They are known only for the
	 * current generation.
	 */
	struct member *witnesses[MAX_MEMBERS];

	uint64_t size[JOURNAL_FILES]; /* of each whole fragment */
	uint64_t zeroed;              /* how far the log has been written in advance */
};

/* Opens a record, and a checkpoint. The hashes chain every commit to the ones before it. */
struct record_header {
	int64_t commit;
	int64_t parent, hash;
	int64_t predecessor; /* the id of the generation before this one */
};

#define MAX_GENERATIONS 256 /* on the members at once; a few are usual */
#define GENERATION_LIMIT ((int64_t)1 << 48)
#define RECORD_HEADER_SIZE 32
#define MAX_ZEROED (512 << 10) /* past the end of a log */
#define MAX_RECORD_SIZE ((size_t)1 << 30)

/* A member that is away for longer than this is no longer waited for. */
#define AWAY_MS 60000

/* The kept generations, from the current one back to the last checkpoint but one. Never empty. */
struct chain {
	unsigned count;
	struct generation list[MAX_GENERATIONS];
};

/*
 * A commit on its way to the members. It holds a copy of the changes, as more are made while the
 * lock is released.
 */
struct record {
	struct record_header header;
	uint8_t *bytes; /* the header, and then the changes */
	size_t size;
};

/* A checkpoint that is being written. */
struct checkpoint {
	struct generation generation; /* its size counts only the durable runs */
	int64_t commit;               /* the commit after which it was begun */
	unsigned asks;                /* journal->asks when it was begun */
	int64_t stalled_since;
	struct dump *dump;

	/* Its next run. */
	bool last;
	size_t size;
	uint8_t bytes[];
};

struct attendance {
	int64_t away_since;  /* 0 while the member's fragments count */
	int64_t unsteady_at; /* when it was last unfit for a new generation */
	unsigned lapses;     /* rolls that have left it out */
};

/* The saving of the database; see save.c. */
struct saver {
	enum {
		SAVE_NONE,
		SAVE_BEGUN, /* the database has committed in memory */
		SAVE_WRITING,
	} state;
	int64_t begun_at;
	bool disk_full; /* the last save found no room */

	pthread_t thread;
	pthread_cond_t wake;
	bool running;
};

struct journal {
	struct env *env;
	struct members *members;
	struct meta *meta;
	struct stripes stripes;
	void (*make_room)(void *context);
	void *context;

	const char *doubt;
	unsigned arrivals; /* the sum of member_arrival() when the doubt was last judged */
	struct saver saver;
	uint64_t full; /* a bit for each member that had no room for the journal */
	struct attendance attendance[MAX_MEMBERS];

	/* Checkpoints. */
	struct checkpoint *checkpoint; /* in the background, until a roll adopts it */
	bool advancing;                /* a thread is writing that checkpoint */
	bool large;                    /* the metadata is too large to copy with each roll */
	unsigned checkpoints_due;      /* two leave all kept generations whole */
	unsigned asks;                 /* calls of journal_ask_checkpoints() so far */
	int64_t no_checkpoint_until;   /* after one has found no room */

	/* Only the thread that commits changes the rest. */
	struct head head;
	struct chain chain;
	struct roll *roll; /* prepared, and not yet written */
	int64_t highest;   /* generation number seen or begun, marked or not */

	/* The ids of unfinished generations past the current one. The next roll records them. */
	int64_t abandoned[MAX_GENERATIONS];
	unsigned abandoned_count;
	bool roll_due;     /* the log cannot be continued */
	bool broken;       /* replay may not reach the head, so the roll must checkpoint */
	bool sealed;       /* the log ends with a record that nobody would miss */
	bool expects_more; /* more small records are likely, so zero the log in advance */
	bool resumed;      /* all of the current generation is known to be durable */

	/* What opening found. */
	int64_t restored_from; /* the id of the generation whose checkpoint it read, or 0 */
	struct record tail;    /* the last record, until it is known to be durable */
	uint64_t torn;         /* the members, by number, that lack part of that record */
	_Atomic uint64_t decoded_around; /* the kinds of fragment in which reads have met damage */
	uint64_t unmarked;               /* members that lack the current generation's marker */
};

struct catalog;

/* save.c. Waits for the saver's thread, if there is one, to end. */
void saver_stop(struct journal *journal);

static inline bool generation_has(const struct generation *generation, const struct member *member)
{
	for (unsigned i = 0; member && i < MAX_MEMBERS; i++)
		if (generation->members[i] == member)
			return true;
	return false;
}

/* Whether the member takes part, in the set or as a witness. */
static inline bool generation_enrols(const struct generation *generation,
				     const struct member *member)
{
	for (struct member *const *witness = generation->witnesses; *witness; witness++)
		if (*witness == member)
			return true;
	return generation_has(generation, member);
}

/* A set of one member holds both fragments of its code, and so can lose nothing. */
static inline unsigned generation_parity(const struct generation *generation)
{
	struct member *const *members = generation->members;

	return members[0] && members[0] == members[1] ? 0 : generation->m;
}

static inline unsigned generation_faults(const struct generation *generation)
{
	return member_faults(generation->members, generation->k + generation->m);
}

/* A member that left and came back between a write and its sync may have dropped the write. */
static inline int generation_confirm(const struct generation *generation, unsigned faults, int rc)
{
	return rc == 0 && generation_faults(generation) != faults ? -EIO : rc;
}

/* generation.c. These touch none of the state above, and wait without letting the lock go. */
void generation_layout(struct journal *journal, const struct generation *generation,
		       enum journal_file file, struct layout *layout);
bool generation_parse_name(const char *name, struct generation *generation, enum journal_file *file,
			   unsigned *index);

/* Finds the header at `position` in any fragment, and shapes the layout by it. 0 or -errno. */
int generation_find_run(struct journal *journal, struct layout *layout, uint64_t position);

/* A fragment's size, less the zeros that were written in advance. If unreadable, its size. */
uint64_t generation_written(const struct layout *layout, unsigned index, uint64_t size);

/* Whether any fragment has a header, from `position` on, for a commit later than `commit`. */
bool generation_continues(const struct layout *layout, uint64_t position, int64_t commit);

/*
 * These read the run, or the record, at *position and advance past it. A run is appended to *bytes,
 * which the caller frees even on failure. -ENODATA means that it does not decode.
 */
int generation_read_run(struct journal *journal, struct layout *layout, uint64_t *position,
			uint8_t **bytes, size_t *size);
int generation_read_record(struct journal *journal, struct layout *layout, uint64_t *position,
			   struct record *record);
int generation_record_at(struct journal *journal, const struct generation *generation,
			 uint64_t position, struct record *record);

/* Learns k, m and the format from the log's header at `position`, or from the checkpoint's. */
void generation_learn_shape(struct journal *journal, struct generation *generation,
			    uint64_t position);

/* Checks every run in a range. Returns the damaged members, by number, in *damaged. */
int generation_check(struct journal *journal, const struct generation *generation,
		     enum journal_file file, uint64_t start, uint64_t end, uint64_t *damaged);

void record_header_write(const struct record_header *header, uint8_t *out);
void record_header_read(struct record_header *header, const uint8_t *in);
int64_t record_hash(const struct record_header *header, const uint8_t *changes, size_t size);

/* Parses a whole record and checks its hash. Returns 0 or -EBADMSG. */
int record_parse(const uint8_t *bytes, size_t size, struct record_header *header);

/* write.c. The first five are called without the lock, and wait. */

/* Writes one run at the layout's position, and advances it. */
int generation_write_run(struct journal *journal, struct layout *layout, const uint8_t *bytes,
			 size_t size, bool last);

/* Make an empty file, durably: a notice on each witness, or a marker on all that take part. */
int generation_announce(struct journal *journal, const struct generation *generation);
int generation_mark(struct journal *journal, const struct generation *generation);

/* Deletes what it can of a generation that has no marker anywhere. */
void generation_withdraw(struct journal *journal, const struct generation *generation);

/* Adds a record to a generation's log, durably, and notes the log's new size. */
int record_write(struct journal *journal, struct generation *generation,
		 const struct record *record);

/*
 * The first copies a part of the unlogged changes into a record. Once that record is durable, the
 * second makes it the journal's head.
 */
int record_make(struct journal *journal, size_t start, size_t size, int64_t predecessor,
		struct record *record);
void record_acknowledge(struct journal *journal, const struct record *record, uint64_t start);
void journal_make_room(struct journal *journal); /* waits */

/* chain.c */
struct generation *chain_find(struct chain *chain, int64_t id);
unsigned chain_needed(const struct chain *chain); /* how many lead from the last checkpoint */
void chain_prune(struct chain *chain);
bool chain_belongs(const struct journal *journal, const struct member *member); /* accepts NULL */
void chain_put_rows(struct journal *journal, struct chain *chain);
int chain_get_rows(struct journal *journal); /* leaves the chain empty if there are none */
void chain_forget_member(struct journal *journal, int64_t number);

/* plan.c */

/*
 * The first chooses the set, witnesses, k and m that a generation begun now should have. The second
 * says whether that generation should begin a checkpoint.
 */
void plan_generation(const struct journal *journal, struct generation *generation);
bool plan_checkpoint(const struct journal *journal, const struct chain *chain,
		     const struct generation *planned);

/*
 * These record what planning needs to know: which members are missing or slow, which a roll has
 * left out, and which have no room.
 */
void plan_watch(struct journal *journal);
void plan_note_lapses(struct journal *journal, const struct generation *next);
void plan_note_full(struct journal *journal); /* waits */

/* set.c. Divides some members, by number, into a set and witnesses, and gives the set's k and m. */
void set_choose(const struct journal *journal, uint64_t among, struct generation *generation);

/* checkpoint.c */
struct checkpoint *checkpoint_new(const struct journal *journal,
				  const struct generation *generation,
				  const struct record_header *header);
void checkpoint_free(struct checkpoint *checkpoint); /* accepts NULL */

/*
 * The first fills the checkpoint's next run with rows, and lets other threads take the lock
 * meanwhile if `yielding`. The second waits, and makes that run durable.
 */
int checkpoint_fill(struct journal *journal, struct checkpoint *checkpoint, bool yielding);
int checkpoint_write(struct journal *journal, struct checkpoint *checkpoint);

/* Sets journal->large, by whether the rows are too many to checkpoint with each roll. */
int checkpoint_weigh(struct journal *journal);

/* roll.c. Drops a roll that was prepared. */
void roll_free(struct journal *journal);

/* replay.c. Brings the database, which may be NULL, up to the last commit. Sets the doubt. */
int journal_replay(struct journal *journal, struct catalog *catalog, bool distrust_database,
		   struct why *why);

/*
 * As journal_replay(), for a pool that is in doubt and in use. If replay would change any row, the
 * doubt stays.
 */
int journal_replay_in_use(struct journal *journal, struct catalog *catalog);

/* review.c */

/* Once the members have their rows: finds the kept generations, their damage, and what is due. */
int journal_review(struct journal *journal, struct catalog *catalog);
void journal_set_damage(struct journal *journal, uint64_t members);

/* membership.c */
int membership_find_spares(struct journal *journal);
void membership_put_row(struct journal *journal, struct member *member,
			const struct member_row *row);
void membership_save_errors(struct journal *journal);

#define DIVERGED                                                                                   \
	"were written apart from each other, and their histories cannot be mixed; detach the "     \
	"members of the one to give up, run 'lacuna recover' on the rest, and replace those"

#endif
