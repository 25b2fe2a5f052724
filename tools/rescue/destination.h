/*
 * The directory that a rescue writes into.
 *
 * A file is written under one staging name, and takes its own when it is complete and synced. It
 * carries a record of the object that it is, by which a later run knows it. Nothing is overwritten:
 * whatever is in the way is renamed. No symbolic link below the directory is followed.
 *
 * Paths are relative, from destination_path(). EXIT_LOST is about the one file, and EXIT_ERROR
 * means that nothing more can be written. Either has been explained.
 */
#ifndef LACUNA_TOOLS_DESTINATION_H
#define LACUNA_TOOLS_DESTINATION_H

#include "tools/archive/filename.h"
#include "tools/cli/cli.h"
#include "tools/files/output.h"

struct destination {
	const char *path; /* NULL unless it is open */
	int fd;
	size_t name_limit;
	bool folds;     /* its filesystem takes different names for the same, as by ignoring case */
	char *verified; /* the last path that was found to be spelt as on the disk, or NULL */
};

/* What a restored file is known by. */
struct label {
	const char *path;
	const char *record; /* JSON */
	struct timestamp version;
	mode_t mode;
};

/* Makes it if it is missing, and keeps other rescues out of it. */
enum exit_status destination_open(struct destination *destination, const char *path);

/* Syncs the names of all files. Accepts one that was never opened. */
enum exit_status destination_close(struct destination *destination);

/*
 * The path for an object, as naming_path() gives it. Where a part of that would lead to a file or a
 * directory of another spelling, the part is escaped. The caller frees it. NULL has been explained.
 */
char *destination_path(struct destination *destination, const char *name, const char *role);

/* Whether an earlier run restored this, and nothing has changed it since. */
bool destination_has(const struct destination *destination, const struct label *label,
		     uint64_t size);

/* Whether an earlier run restored any version of the object `name` there, and which. */
bool destination_version(const struct destination *destination, const char *path, const char *name,
			 struct timestamp *version);

/* Renames a file, as if it were in the way. */
enum exit_status destination_retire(const struct destination *destination, const char *path);

/* Whatever these return, output_close() must follow. */
enum exit_status destination_begin(const struct destination *destination, const struct label *label,
				   struct output *output);
enum exit_status destination_commit(const struct destination *destination,
				    const struct label *label, struct output *output);

#endif
