/* A file that a command reads at any offset, and what the command has learnt about it. */
#ifndef LACUNA_TOOLS_INPUT_H
#define LACUNA_TOOLS_INPUT_H

#include <fts.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/types.h>

#define NO_INDEX (-1)

struct input {
	const char *path;
	int fd;          /* -1 once it rests; input_fd() works either way */
	uint64_t ticket; /* names its place among the resting inputs' descriptors, or is 0 */
	struct stat status;
	uint64_t size;

	int index;    /* of the fragment that it holds, or NO_INDEX */
	bool foreign; /* it belongs to something else */
	bool swift;   /* it is one of Swift's files, and is not searched for loose fragments */
	bool bundle;  /* it holds several fragments, as a tar does */
	bool damaged;
	bool precious; /* it may hold something that a rebuilt fragment would not */
};

/*
 * Opens a file, a disk or a directory. A pipe is first copied into a nameless file in $TMPDIR. Says
 * why and returns a negative errno value if it fails.
 */
int input_open(struct input *input, const char *path);
void input_close(struct input *input);

/*
 * Lets the descriptor be closed and opened again as needed, so that there can be any number of
 * inputs. The path must outlive the input.
 */
void input_rest(struct input *input);

/* A descriptor that lasts until the next call on any input, or -1. */
int input_fd(const struct input *input);

/* Closes the resting inputs' descriptors, to make room for others. */
void inputs_make_room(void);

/* Reads all of the bytes. False means that the file ends early or that the disk failed. */
bool input_read(const struct input *input, uint64_t offset, void *bytes, size_t size);

/* As that, but reads each sector that can be read, and puts zeros for the rest. */
bool input_salvage(const struct input *input, uint64_t offset, void *bytes, size_t size);

/* Marks the input as damaged, and says so the first time. */
void input_damaged(struct input *input, uint64_t offset);

/* Marks the input as foreign, and says why the first time. */
void input_disown(struct input *input, const char *reason);

/*
 * Calls `visit` for each plain file at any depth in a directory, in order of name, until it
 * returns other than 0. Returns that, or -ENOMEM. Says which directories cannot be read.
 * An entry of unknown type, whose inode cannot be read, is visited too.
 */
int directory_visit(const char *path, int (*visit)(const char *path, void *context), void *context);

/*
 * As that for every entry, the path itself included and a directory before what it holds. A
 * directory that cannot be read comes a second time, as FTS_DNR. Entries have no fts_statp.
 */
int tree_visit(const char *path, int (*visit)(const FTSENT *entry, void *context), void *context);

/* As open() for reading, but leaves the access time alone where that is allowed. */
int open_untouched(const char *path, int flags);

/* $TMPDIR or its default, and a nameless file there. That returns a descriptor or -errno. */
const char *scratch_directory(void);
int scratch_open(void);

bool same_file(const struct stat *a, const struct stat *b);

/* Reads from a stream until `size` bytes or its end. Returns their number, or -errno. */
ssize_t read_fully(int fd, void *bytes, size_t size);

#endif
