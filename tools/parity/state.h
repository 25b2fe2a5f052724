/* The state of one command on a parity file, and the steps that the files of this folder share. */
#ifndef LACUNA_TOOLS_PARITY_STATE_H
#define LACUNA_TOOLS_PARITY_STATE_H

#include "tools/files/output.h"
#include "tools/parity/beneath.h"
#include "tools/parity/fileset.h"
#include "tools/parity/parity.h"
#include "tools/parity/slab.h"
#include "tools/parity/workers.h"

#include <stdatomic.h>

/* Files are read in chunks of about this size, which are checksummed while they are in the cache.
 */
#define CHUNK_SIZE (256U << 10)

/* The shift of a piece that is nowhere to be found. */
#define PIECE_LOST INT64_MIN

enum condition {
	INTACT,
	DAMAGED, /* it differs, and has its old mtime */
	CHANGED, /* it differs, and has a new mtime */
	MISSING,
	BLOCKED, /* something of another type has its name, or that of a directory above it */
	DENIED,  /* it could not be checked, for a reason that is not damage */
};

/* What the survey has learnt of an entry. */
struct finding {
	enum condition condition;
	int error;             /* why it could not be read, or made */
	struct timespec mtime; /* of what had its name, to tell whether that has changed since */
	bool same_time;

	/* Its source is the file that its pieces are read from: itself, or else a stray. */
	bool has_source, stray;
	bool pending;  /* the source is still to be checked */
	bool may_move; /* the stray is the file itself under another name, and not a copy */
	uint8_t likeness;
	atomic_bool faulty; /* some sector of the source cannot be read */
	uint64_t source;    /* its name, for fileset_string() */
	uint64_t source_size;

	uint64_t lost_pieces;
	bool exact;       /* the source is all that the file should be */
	bool recoverable; /* every lost piece can be decoded */
};

struct group {
	uint32_t lost;   /* blocks of the stream */
	uint32_t repair; /* blocks that are at hand */
};

struct parity {
	const char *path;
	char *directory; /* that the parity file is in. All names are relative to it */
	int base;        /* a descriptor of that */
	size_t slab_memory;
	struct header header;
	struct fileset fileset;

	/* Known once it is loaded. */
	struct input input;
	struct spill places; /* for each record, 1 more than the offset where it was found; or 0 */
	uint64_t records_found, bytes_found;
	bool damaged;

	/* Known once it is surveyed. */
	struct spill findings;
	struct spill shifts; /* for each piece, how far it has moved in its source */
	struct spill losses; /* for each block, 0; or its number among the lost ones, from 1 */
	struct spill groups;
	uint64_t lost_blocks;
	uint64_t shortfall; /* the repair blocks that all the groups lack together */

	struct spill decoded; /* the lost blocks, by their numbers, once repair has them */
	uint64_t mended;      /* entries that repair has put right */
};

static inline struct finding *finding_of(const struct parity *parity, uint64_t number)
{
	return (struct finding *)parity->findings.bytes + number;
}

static inline int64_t *shifts_of(const struct parity *parity, const struct entry *entry)
{
	return (int64_t *)parity->shifts.bytes + entry->first_piece;
}

static inline uint64_t *loss_of(const struct parity *parity, uint64_t block)
{
	return (uint64_t *)parity->losses.bytes + block;
}

static inline uint8_t *decoded_block(const struct parity *parity, uint64_t block)
{
	return (uint8_t *)parity->decoded.bytes +
	       (*loss_of(parity, block) - 1) * parity->fileset.block_size;
}

static inline struct group *group_of(const struct parity *parity, uint64_t number)
{
	return (struct group *)parity->groups.bytes + number;
}

static inline const char *name_of(const struct parity *parity, uint64_t number)
{
	return fileset_string(&parity->fileset, entry_of(&parity->fileset, number)->name);
}

/* The whole blocks, or pieces, in a chunk. */
static inline size_t chunk_blocks(const struct parity *parity)
{
	return (CHUNK_SIZE - 1) / parity->fileset.block_size + 1;
}

/*
 * load.c: finds a header and its records, and loads the list. Returns what list_load() does,
 * -ENOMSG if there is no header, or -EPROTONOSUPPORT if there are only those of a later version.
 */
int parity_load_list(struct parity *parity, struct spill *list);

/* records.c */

/* Whether the repair block with this number, counted from 0, was found. */
bool repair_block_found(const struct parity *parity, uint64_t block);

/* Puts blocks from the parity file in the slab, until each group has k. */
bool records_read(const struct parity *parity, struct slab *slab);

/* Writes the records of a slab that is encoded. */
bool records_write(const struct parity *parity, const struct slab *slab, struct output *output);

/* tables.c: the list and the sums. */

/* Makes room for all the source blocks of one. */
bool table_reserve(struct spill *table, const struct coding *coding);

/* Writes their records, and so the headers too. */
bool tables_write(const struct parity *parity, struct output *output);

/*
 * Each of these returns 0, -ENODATA if too little is left, -EBADMSG or, having said why,
 * -ECANCELED. The first fills in the file set, and the second its sums.
 */
int list_load(struct parity *parity, struct spill *list);
int sums_load(struct parity *parity, const struct spill *list);

/* stream.c */

/* Has the worker's input be an entry's source. Returns 0 or -errno. */
int source_open(const struct parity *parity, struct worker *worker, uint64_t number);

/*
 * Reads an entry's pieces, from `first` up to `end`, from where the survey found them, and leaves
 * room for the lost ones. False means that some sector was not read.
 */
bool pieces_read(const struct parity *parity, const struct input *source, const struct entry *entry,
		 uint64_t first, uint64_t end, uint8_t *bytes);

/*
 * Has the slab absorb the files' blocks. Before a survey, that is all of them, and their sums are
 * recorded. After one, their checksums are checked again, and the lost ones are left out unless
 * they have been decoded.
 */
bool stream_absorb(struct parity *parity, struct slab *slab, bool decoded);

/* parity.c: writes all the records of a parity file, from the files and any decoded blocks. */
bool parity_write(struct parity *parity, struct output *output);

/* search.c: looks in an entry's source for the pieces that are not in their places. */
bool search_source(struct parity *parity, uint64_t number);

/* strays.c: gives a pending source to files that are wholly gone or cannot be decoded. */
bool strays_adopt(struct parity *parity);

/* contents.c: writes a file's bytes, from the pieces that were found and the decoded blocks. */
bool contents_write(const struct parity *parity, uint64_t number, struct output *output);

/* recover.c */

/* Decodes the lost blocks of every group that has enough left. */
bool parity_decode(struct parity *parity);

/* After that, and while the files are as surveyed: writes a damaged parity file anew, if it can. */
bool parity_rewrite(struct parity *parity, bool force);

#endif
