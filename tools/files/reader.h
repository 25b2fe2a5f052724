/*
 * What decode and rebuild read from: the files on the command line, taken either as one file's
 * loose fragments or as one Swift object's archives. Whatever does not succeed has said why.
 */
#ifndef LACUNA_TOOLS_READER_H
#define LACUNA_TOOLS_READER_H

#include "tools/cli/cli.h"
#include "tools/files/input.h"
#include "tools/files/output.h"

/* The options that reader_open() looks for. */
/* clang-format off */
#define READER_OPTIONS \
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
};

static inline bool walk_rebuilds(const struct walk *walk, unsigned index)
{
	return walk->fragments && walk->fragments[index].path;
}

struct reader {
	struct input *inputs;
	size_t count;
	unsigned k, m;
	const struct reader_kind *kind;
	void *state; /* the kind's own */
};

struct reader_kind {
	/* Works out what the inputs hold, and sets k and m. */
	enum exit_status (*open)(struct reader *reader, const struct arguments *arguments);

	/* Marks the damage that it meets. EXIT_LOST means that it could not go on. */
	enum exit_status (*walk)(struct reader *reader, const struct walk *walk);

	/* A file name for a rebuilt fragment, to be freed. NULL means out of memory. */
	char *(*name)(const struct reader *reader, unsigned index);

	/* Follows open(), whatever that returned. */
	void (*close)(struct reader *reader);
};

/* Whatever this returns, reader_close() must follow. */
enum exit_status reader_open(struct reader *reader, const struct arguments *arguments);
void reader_close(struct reader *reader);

/* The input that is this file, or NULL. */
struct input *reader_find(const struct reader *reader, const struct stat *status);

/* The permissions for what is made from the inputs. */
mode_t reader_mode(const struct reader *reader);

/* Says that the original cannot be recovered from `offset`, and which fragments it lacks there. */
enum exit_status reader_lost(const struct reader *reader, uint64_t offset, unsigned needed,
			     const bool present[]);

/* The end of each step of a walk: shows progress, and fails if the user has had enough. */
enum exit_status reader_step(const struct walk *walk, uint64_t done, uint64_t total);

#endif
