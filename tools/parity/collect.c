#include "tools/parity/collect.h"

#include "tools/cli/progress.h"
#include "tools/files/input.h"
#include "tools/files/output.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

struct collector {
	struct fileset *fileset;
	char *base;         /* the directory's real path */
	struct stat itself; /* of the parity file that is being replaced, or zeros */
	mode_t mode;
};

/* What follows a directory in a real path; "" for the directory itself; NULL if it is elsewhere. */
static const char *below(const char *directory, const char *path)
{
	size_t length = strcmp(directory, "/") == 0 ? 0 : strlen(directory);

	if (strncmp(directory, path, length) != 0 || (path[length] && path[length] != '/'))
		return NULL;
	return path + length + (path[length] == '/');
}

/* Parity can give away the files' names and bytes, so it is as private as the most private. */
static mode_t mode_to_share(mode_t mode)
{
	return S_ISDIR(mode) ? 0600 | (mode & 0010 ? 0060 : 0) | (mode & 0001 ? 0006 : 0)
			     : mode_for_copy(mode);
}

static int refuse(const char *path, int error)
{
	cli_fail("%s: cannot read it: %s", path, strerror(error));
	return 1;
}

/* Returns 0, or 1 after saying why not. */
static int add(const FTSENT *found, void *context)
{
	struct collector *collector = context;
	struct fileset *fileset = collector->fileset;
	const char *path = found->fts_path, *name = below(collector->base, path);
	char target[MAX_NAME_LENGTH + 1] = "";
	struct stat status;

	if (found->fts_info == FTS_DNR || found->fts_info == FTS_ERR)
		return refuse(path, found->fts_errno);
	if (lstat(path, &status) < 0 ||
	    (S_ISLNK(status.st_mode) && readlink(path, target, MAX_NAME_LENGTH) < 0))
		return refuse(path, errno);
	if (cli_interrupted())
		return refuse(path, EINTR);
	if (!*name || same_file(&status, &collector->itself))
		return 0;
	if (!S_ISREG(status.st_mode) && !S_ISDIR(status.st_mode) && !S_ISLNK(status.st_mode)) {
		cli_warn("%s: left out, because it is not a file, a directory or a link", name);
		return 0;
	}
	collector->mode &= mode_to_share(status.st_mode);
	progress_count("listing", fileset->count, 0);
	return !fileset_add(fileset, name, &status, *target ? target : NULL);
}

static bool resolve(const struct collector *collector, const char *path, char **real)
{
	struct stat status;

	*real = realpath(path, NULL);
	if (!*real || stat(*real, &status) < 0)
		refuse(path, errno);
	else if (!below(collector->base, *real))
		cli_fail("%s is not below %s, where the parity file would be. Put the parity file "
			 "in a directory above all that it protects",
			 *real, collector->base);
	else if (same_file(&status, &collector->itself) && !parity_recognized(path))
		cli_fail("%s is one of the inputs; choose another output", path);
	else
		return true;
	return false;
}

static int by_name(const void *a, const void *b)
{
	return name_compare(*(char *const *)a, *(char *const *)b);
}

/* In order, a path that is named twice, or is in a tree that is named, comes right after that. */
static bool add_trees(struct collector *collector, char *roots[], size_t count)
{
	const char *last = NULL;

	qsort(roots, count, sizeof(*roots), by_name);
	for (size_t i = 0; i < count; i++) {
		if (last && below(last, roots[i]))
			continue;
		last = roots[i];

		int rc = tree_visit(last, add, collector);
		if (rc < 0)
			refuse(last, -rc);
		if (rc != 0)
			return false;
	}
	if (collector->fileset->count == 0)
		cli_fail("there is nothing to protect");
	return collector->fileset->count > 0;
}

bool collect_files(struct fileset *fileset, const struct protection *protection,
		   const char *parity_path, mode_t *mode)
{
	char *directory = parent_of(parity_path);
	struct collector collector = { fileset, directory ? realpath(directory, NULL) : NULL,
				       .mode = 0666 };
	size_t count = protection->count;
	char **roots = calloc(count, sizeof(*roots));
	bool well = roots && collector.base;

	if (!well)
		refuse(parity_path, errno);
	if (stat(parity_path, &collector.itself) < 0)
		collector.itself = (struct stat){ 0 };
	for (size_t i = 0; well && i < count; i++)
		well = resolve(&collector, protection->paths[i], &roots[i]);
	well = well && add_trees(&collector, roots, count);

	for (size_t i = 0; roots && i < count; i++)
		free(roots[i]);
	free(roots);
	free(directory);
	free(collector.base);
	*mode = collector.mode;
	return well;
}
