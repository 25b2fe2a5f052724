/*
 * Files that appear whole and synced, or not at all.
 *
 * An output is written without a name where the filesystem allows that, so that not even a crash
 * leaves part of one, and under a hidden name elsewhere. Functions that return false have said why.
 */
#ifndef LACUNA_TOOLS_OUTPUT_H
#define LACUNA_TOOLS_OUTPUT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

/* One that is all zeros is not open, and is passed over by outputs_commit() and output_close(). */
struct output {
	char *path;
	char *directory; /* NULL for a stream, which is written as it is */
	char *hidden;    /* its name until it is committed, if it has one */
	int parent;      /* a descriptor of that directory, or AT_FDCWD to find it by its path */
	int fd;
	int error; /* of the write that failed, or 0 */
	bool replace;
};

/* Begins a file. Unless `replace` is set, a file that is at the path by the end is left alone. */
bool output_create(struct output *output, const char *path, mode_t mode, bool replace);

/*
 * Begins a file in a directory that is open already, and takes the descriptor over. No link is
 * followed: the path's last name is that of the file, and the rest is only for messages.
 */
bool output_create_in(struct output *output, int parent, const char *path, mode_t mode,
		      bool replace);

/* Opens a pipe or a device, or standard output for "-". */
bool output_stream(struct output *output, const char *path);

bool output_write(struct output *output, const void *bytes, size_t size);

/* For a file that is not written in order. */
bool output_write_at(struct output *output, uint64_t offset, const void *bytes, size_t size);

/* Gives it the owner, permissions and extended attributes of a file, as far as is allowed. */
bool output_inherit(struct output *output, int original);

/* Syncs them all, and then names them all. */
bool outputs_commit(struct output outputs[], size_t count);

/* Discards an output that was not committed. */
void output_close(struct output *output);

/* Makes the directory if it is missing. A caller that fails removes it again if *made is set. */
bool directory_prepare(const char *path, bool *made);

bool directory_sync(const char *path);

/* The same for a descriptor of any kind. The path is for messages. */
bool directory_sync_open(int directory, const char *path);

/* Moves a file, unless the new name is taken. Returns 0 or -errno. */
int rename_unless_taken(int from_parent, const char *from, int to_parent, const char *to);

/* A name for a file that is on its way to another, to be freed. NULL means out of memory. */
char *hidden_name(void);

/* The directory that a path lies in, to be freed. NULL means out of memory. */
char *parent_of(const char *path);

/* The permissions for a copy of a file's data: private data stays private. */
mode_t mode_for_copy(mode_t source);

/* Returns 0 or -errno. */
int write_fully(int fd, const void *bytes, size_t size);

#endif
