/*
 * What decode and rebuild read from: the files on the command line, taken either as one file's
 * loose fragments or as one Swift object's archives. Whatever does not succeed has said why.
 */
#ifndef LACUNA_TOOLS_READER_H
#define LACUNA_TOOLS_READER_H

#include "tools/cli/cli.h"
#include "tools/files/gaps.h"
#include "tools/files/input.h"
#include "tools/files/output.h"

/* The options that reader_open() looks for. */
/* clang-format off */
#define READER_OPTIONS \
	{ 0, "choose", "ID", "which of several files, objects or versions is meant" }, \
	{ 0, "ec-type", "T", "for Swift's archives: the policy's ec_type" }, \
	{ 'k', "data", "K", "for Swift's archives: its number of data fragments" }, \
	{ 'm', "parity", "M", "for Swift's archives: its number of parity fragments" }
/* clang-format on */

/* One pass from the first byte to the last. */
struct walk {
	const char *work;         /* what the progress bar calls it */
	bool thorough;            /* check every input, and not only those that are needed */
	struct output *data;      /* receives the original; may be NULL */
	struct output *fragments; /* k+m, of which those that are open are rebuilt; may be NULL */
	uint64_t from, to;        /* unless `to` is 0, `data` receives only the bytes between */
	bool quiet;               /* the caller reports success itself */
	uint64_t before, total;   /* for the progress bar, if the walk is part of larger work */
	struct gaps *gaps;        /* if set, a walk of loose fragments goes on past what is lost */
};

/* Passes on the part of these bytes that the walk wants. They lie at `offset` in the original. */
bool walk_write(const struct walk *walk, uint64_t offset, const void *bytes, size_t size);

static inline bool walk_rebuilds(const struct walk *walk, unsigned index)
{
	return walk->fragments && walk->fragments[index].path;
}

/* A file or an object that the inputs hold some of. */
struct candidate {
	const struct reader_kind *kind;
	size_t key;             /* the kind's own */
	char *id;               /* what --choose takes for it */
	const char *path;       /* of one of its fragments */
	unsigned found, needed; /* different fragments */
	bool viable;            /* it may well decode, or an older version of it may */
};

struct reader {
	struct input *inputs;
	size_t count;
	bool borrows; /* its inputs are copies of another reader's */
	struct candidate *candidates;
	size_t candidate_count;
	unsigned k, m;
	const struct reader_kind *kind;
	struct loose *loose; /* each kind's own state */
	struct swift *swift;
};

struct reader_kind {
	/* Nominates what the inputs hold of this kind, as far as it matches --choose. */
	enum exit_status (*survey)(struct reader *reader, const struct arguments *arguments);

	/* Gets ready to read a candidate, and sets k and m. It is NULL if there was none. */
	enum exit_status (*open)(struct reader *reader, const struct candidate *candidate,
				 const struct arguments *arguments);

	/* Marks the damage that it meets. EXIT_LOST means that it could not go on. */
	enum exit_status (*walk)(struct reader *reader, const struct walk *walk);

	/* A file name for a rebuilt fragment, to be freed. NULL means out of memory. */
	char *(*name)(const struct reader *reader, unsigned index);

	/* May be called at any stage. */
	void (*close)(struct reader *reader);
};

/* Whatever this returns, reader_close() must follow. */
enum exit_status reader_open(struct reader *reader, const struct arguments *arguments);
void reader_close(struct reader *reader);

/* The three steps of reader_open(), for a reader that is all zeros. */
enum exit_status reader_add_operands(struct reader *reader, const struct arguments *arguments);
enum exit_status reader_survey(struct reader *reader, const struct arguments *arguments);
enum exit_status reader_elect(struct reader *reader, const struct arguments *arguments);

/* In place of the first step, for a reader that borrows: adds an input, with nothing learnt. */
bool reader_borrow(struct reader *reader, const struct input *input);

/* Whether a thorough walk has left some input with this index undamaged. */
bool reader_has_intact(const struct reader *reader, unsigned index);

/* Adds a candidate, with a copy of its id. */
enum exit_status reader_nominate(struct reader *reader, struct candidate candidate, const char *id);

/* The input that is this file, or NULL. */
struct input *reader_find(const struct reader *reader, const struct stat *status);

/* The permissions for what is made from the inputs. */
mode_t reader_mode(const struct reader *reader);

/* Says that the original cannot be recovered from `offset`, and which fragments it lacks there. */
enum exit_status reader_lost(uint64_t offset, unsigned needed, unsigned width,
			     const bool present[]);

/* The end of each step of a walk: shows progress, and fails if the user has had enough. */
enum exit_status reader_step(const struct walk *walk, uint64_t done, uint64_t total);

#endif
