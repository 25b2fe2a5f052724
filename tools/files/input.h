/* A file that a command reads at any offset, and what the command has learnt about it. */
#ifndef LACUNA_TOOLS_INPUT_H
#define LACUNA_TOOLS_INPUT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/types.h>

#define NO_INDEX (-1)

struct input {
	const char *path;
	int fd;
	struct stat status;
	uint64_t size;

	int index;    /* of the fragment that it holds, or NO_INDEX */
	bool foreign; /* it belongs to something else */
	bool damaged;
	bool precious; /* it may hold something that a rebuilt fragment would not */
};

/*
 * Opens a file or a directory. A pipe is first copied into a nameless file in $TMPDIR. Says why
 * and returns a negative errno value if it fails.
 */
int input_open(struct input *input, const char *path);
void input_close(struct input *input);

/* Reads all of the bytes. False means that the file ends early or that the disk failed. */
bool input_read(const struct input *input, uint64_t offset, void *bytes, size_t size);

/* Marks the input as damaged, and says so the first time. */
void input_damaged(struct input *input, uint64_t offset);

/* Marks the input as foreign, and says why the first time. */
void input_disown(struct input *input, const char *reason);

bool same_file(const struct stat *a, const struct stat *b);

/* Reads from a stream until `size` bytes or its end. Returns their number, or -errno. */
ssize_t read_fully(int fd, void *bytes, size_t size);

#endif
