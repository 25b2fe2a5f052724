#include "tools/parity/collect.h"

#include "tools/cli/progress.h"
#include "tools/files/input.h"
#include "tools/files/output.h"
#include "tools/parity/beneath.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

struct collector {
	struct fileset *fileset;
	char *base;         /* the directory's real path */
	struct stat itself; /* of the parity file that is being replaced, or zeros */
	mode_t mode;
	char **roots; /* the real paths to list, up to two for each operand */
	size_t count;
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

/* A slip in the output's name must not cost one of the files that were to be protected. */
static int pass_over_output(const char *path, const struct stat *status)
{
	if (status->st_size == 0 || parity_recognized(path))
		return 0;
	cli_fail("%s is one of the inputs, and not a parity file; choose another output, or remove "
		 "it first",
		 path);
	return 1;
}

/* Returns 0, or 1 after saying why not. */
static int add(struct collector *collector, const char *path)
{
	struct fileset *fileset = collector->fileset;
	const char *name = below(collector->base, path);
	char target[MAX_NAME_LENGTH + 1] = "";
	struct stat status;

	if (lstat(path, &status) < 0 ||
	    (S_ISLNK(status.st_mode) && readlink(path, target, MAX_NAME_LENGTH) < 0))
		return refuse(path, errno);
	if (cli_interrupted())
		return refuse(path, EINTR);
	if (!*name)
		return 0;
	if (same_file(&status, &collector->itself))
		return pass_over_output(path, &status);
	if (!S_ISREG(status.st_mode) && !S_ISDIR(status.st_mode) && !S_ISLNK(status.st_mode)) {
		cli_warn("%s: left out, because it is not a file, a directory or a link", name);
		return 0;
	}
	collector->mode &= mode_to_share(status.st_mode);
	progress_count("listing", fileset->count, 0);
	return !fileset_add(fileset, name, &status, *target ? target : NULL);
}

static int add_found(const FTSENT *found, void *collector)
{
	return found->fts_info == FTS_DNR || found->fts_info == FTS_ERR
		       ? refuse(found->fts_path, found->fts_errno)
		       : add(collector, found->fts_path);
}

static bool is_link(const char *path)
{
	struct stat status;

	return lstat(path, &status) == 0 && S_ISLNK(status.st_mode);
}

/* The real path of a link itself, to be freed; or NULL. */
static char *locate_link(const char *path)
{
	char *parent = parent_of(path), *real = parent ? realpath(parent, NULL) : NULL,
	     *link = NULL;

	if (real && asprintf(&link, "%s/%s", real[1] ? real : "", last_name(path)) < 0)
		link = NULL;
	free(real);
	free(parent);
	return link;
}

/* An operand that is a link stands for what it leads to, and for itself if it can be recorded. */
static bool resolve(struct collector *collector, const char *path)
{
	char *link = NULL;

	if (is_link(path) && !(link = locate_link(path)))
		return !refuse(path, errno);

	bool records_link = link && below(collector->base, link);
	if (records_link)
		collector->roots[collector->count++] = link;
	else
		free(link);

	char *real = realpath(path, NULL);
	if (!real && errno == ENOENT && records_link) {
		cli_warn("%s leads nowhere, so only the link itself is recorded", path);
		return true;
	}
	if (!real)
		return !refuse(path, errno);
	collector->roots[collector->count++] = real;
	if (below(collector->base, real))
		return true;
	cli_fail("%s is not below %s, where the parity file would be. Put the parity file "
		 "in a directory above all that it protects",
		 real, collector->base);
	return false;
}

static int by_name(const void *a, const void *b)
{
	return name_compare(*(char *const *)a, *(char *const *)b);
}

/* In order, a path that is named twice, or is in a tree that is named, comes right after that. */
static bool add_trees(struct collector *collector)
{
	char **roots = collector->roots;
	const char *last = NULL;

	qsort(roots, collector->count, sizeof(*roots), by_name);
	for (size_t i = 0; i < collector->count; i++) {
		if (last && below(last, roots[i]))
			continue;
		last = roots[i];

		int rc = is_link(last) ? add(collector, last)
				       : tree_visit(last, add_found, collector);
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
				       .mode = 0666,
				       .roots = calloc(2 * protection->count, sizeof(char *)) };
	bool well = collector.roots && collector.base;

	if (!well)
		refuse(parity_path, errno);
	if (stat(parity_path, &collector.itself) < 0)
		collector.itself = (struct stat){ 0 };
	for (size_t i = 0; well && i < protection->count; i++)
		well = resolve(&collector, protection->paths[i]);
	well = well && add_trees(&collector);

	for (size_t i = 0; i < collector.count; i++)
		free(collector.roots[i]);
	free(collector.roots);
	free(directory);
	free(collector.base);
	*mode = collector.mode;
	return well;
}
