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
	JOURNAL_FILES,
};

struct generation {
	int64_t number, id; /* the id is random: two histories may reach one number */
	unsigned k, m;      /* 0 until a header has been read */
	bool format_2;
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

struct journal {
	struct env *env;
	struct members *members;
	struct meta *meta;
	struct stripes stripes;
	void (*make_room)(void *context);
	void *context;

	const char *doubt;
	int64_t saved_at;
	bool database_full;
	bool rolls_asked;
	uint64_t full; /* the members on which it found no room, by number */

	/* Only the thread that commits changes the rest. */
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

/* generation.c. These touch none of the state above, and wait without letting the lock go. */
void generation_layout(struct journal *journal, const struct generation *generation,
		       enum journal_file file, struct layout *layout);
bool generation_parse_name(const char *name, struct generation *generation, enum journal_file *file,
			   unsigned *index);

/* Finds the header at `position` in any fragment, and shapes the layout by it. 0 or -errno. */
int generation_find_run(struct journal *journal, struct layout *layout, uint64_t position);

/* Whether any fragment has a header, from `position` on, for a commit later than `commit`. */
bool generation_continues(const struct layout *layout, uint64_t position, int64_t commit);

/*
 * Read the run, or the record, at *position and advance past it. A run is added to the end of
 * *bytes, which the caller frees in any case. -ENODATA means that it does not decode.
 */
int generation_read_run(struct journal *journal, struct layout *layout, uint64_t *position,
			uint8_t **bytes, size_t *size);
int generation_read_record(struct journal *journal, struct layout *layout, uint64_t *position,
			   struct record_header *header, uint8_t **bytes, size_t *size);

/* Checks every run in a range. Returns the damaged members, by number, in *damaged. */
int generation_check(struct journal *journal, const struct generation *generation,
		     enum journal_file file, uint64_t start, uint64_t end, uint64_t *damaged);

void record_header_write(const struct record_header *header, uint8_t *out);
void record_header_read(struct record_header *header, const uint8_t *in);
int64_t record_hash(const struct record_header *header, const uint8_t *changes, size_t size);

/* Parses a whole record and checks its hash. Returns 0 or -EBADMSG. */
int record_parse(const uint8_t *bytes, size_t size, struct record_header *header);

/* replay.c. Brings the database, which may be NULL, up to the last commit. Sets the doubt. */
int journal_replay(struct journal *journal, bool distrust_database, struct why *why);

/* review.c */

/* Once the members have their rows: notes the damage that replay saw, and whether to roll. */
int journal_review(struct journal *journal);
void journal_set_damage(struct journal *journal, uint64_t members);

/* membership.c */
void membership_save_errors(struct journal *journal);

#define DIVERGED                                                                                   \
	"were written apart from each other, and their histories cannot be mixed; detach the "     \
	"members of the one to give up, run 'lacuna recover' on the rest, and replace those"

#endif
