/* Finds and removes what is left of an encoding that a new one replaces. */
#include "tools/files/array.h"
#include "tools/loose/scan.h"

#include <ctype.h>
#include <dirent.h>
#include <errno.h>
#include <limits.h>
#include <string.h>
#include <unistd.h>

struct hunt {
	struct predecessors *old;
	const char *directory;
	const struct stat *source;
	char *name; /* of the new fragment 0 */
	struct pieces namesakes;
};

/* Whether encode or rebuild could have given this name to a fragment with the stem. */
static bool is_namesake(const struct hunt *hunt, const char *name)
{
	size_t stem = loose_stem_length(hunt->name), length = strlen(name);
	char plain[NAME_MAX + 1];

	while (length > 0 && isdigit((unsigned char)name[length - 1]))
		length--;
	if (length > 0 && name[length] && name[length - 1] == '-')
		length--;
	snprintf(plain, sizeof(plain), "%.*s", (int)length, name);
	return stem > 0 && loose_stem_length(plain) == stem && memcmp(plain, hunt->name, stem) == 0;
}

/* Whether the pieces are all of one loose fragment, and so the file is no tar or the like. */
static bool one_fragment(const struct piece pieces[], size_t count)
{
	for (size_t i = 0; i < count; i++)
		if (pieces[i].run.kind != FRAGMENT_LOOSE || pieces[i].index != pieces->index ||
		    !same_segment(&pieces[i].run, &pieces->run))
			return false;
	return true;
}

/* These two return 1 for a predecessor, 0 for another file, or -errno. */
static int judge_namesake(struct hunt *hunt, struct input *input)
{
	struct pieces *pieces = &hunt->namesakes;
	size_t first = pieces->count;

	int rc = pieces_scan(pieces, input);
	if (rc < 0)
		return scan_failed(rc) ? rc : rc == -EBADMSG;
	if (!one_fragment(pieces->items + first, pieces->count - first)) {
		pieces->count = first;
		return 0;
	}
	pieces->items[first].input = NULL;
	pieces->count = first + 1;
	return 1;
}

static int judge_renamed(struct hunt *hunt, struct input *input)
{
	struct pieces pieces = { 0 };
	bool related = false;
	struct run run;
	unsigned index;

	if (header_at(input, 0, 0, &run, &index) < 0)
		return 0;
	for (size_t i = 0; i < hunt->namesakes.count; i++)
		related |= same_segment(&hunt->namesakes.items[i].run, &run);
	if (!related)
		return 0;

	int rc = pieces_scan(&pieces, input);
	if (rc == 0)
		rc = pieces.count == 1 && input->size <= pieces.items->end;
	else if (!scan_failed(rc))
		rc = 0;
	free(pieces.items);
	return rc;
}

static int consider(struct hunt *hunt, const char *name,
		    int (*judge)(struct hunt *, struct input *))
{
	struct predecessors *old = hunt->old;
	struct stat status;
	struct input input;
	char *path;
	int rc = 0;

	char **paths = array_extend(old->paths, old->count, sizeof(*paths));
	if (paths)
		old->paths = paths;
	if (!paths || asprintf(&path, "%s/%s", hunt->directory, name) < 0)
		return -ENOMEM;
	if (stat(path, &status) == 0 && S_ISREG(status.st_mode) && access(path, R_OK) == 0 &&
	    !same_file(&status, hunt->source) && input_open(&input, path) == 0) {
		rc = judge(hunt, &input);
		input_close(&input);
	}
	if (rc > 0)
		old->paths[old->count++] = path;
	else
		free(path);
	return rc < 0 ? rc : 0;
}

static int search(struct hunt *hunt, DIR *stream, bool namesakes)
{
	const struct dirent *entry;
	int rc = 0;

	rewinddir(stream);
	while (rc == 0 && (errno = 0, entry = readdir(stream)))
		if (is_namesake(hunt, entry->d_name) == namesakes)
			rc = consider(hunt, entry->d_name,
				      namesakes ? judge_namesake : judge_renamed);
	return rc ? rc : -errno;
}

bool predecessors_find(struct predecessors *old, const char *directory, const char *stem,
		       const struct stat *source)
{
	struct hunt hunt = { old, directory, source, .name = NULL };

	*old = (struct predecessors){ 0 };

	/* A directory that may be written and not listed can still take new fragments. */
	DIR *stream = opendir(directory);
	int rc = stream || errno == EACCES ? 0 : -errno;
	if (stream) {
		hunt.name = loose_name(stem, 0, 1);
		rc = hunt.name ? search(&hunt, stream, true) : -ENOMEM;
		if (rc == 0 && hunt.namesakes.count > 0)
			rc = search(&hunt, stream, false);
		closedir(stream);
	}
	free(hunt.name);
	free(hunt.namesakes.items);
	if (rc < 0)
		cli_fail("%s: cannot look for earlier fragments: %s", directory, strerror(-rc));
	return rc == 0;
}

bool predecessors_remove(const struct predecessors *old, const char *directory,
			 const struct run *successor)
{
	bool well = true;

	for (size_t i = 0; i < old->count; i++) {
		struct input input;
		struct run run;
		unsigned index;

		if (input_open(&input, old->paths[i]) < 0) {
			well = false;
			continue;
		}

		/* What cannot be read back may be a new fragment, and must stay. */
		uint8_t byte;
		bool readable = input_read(&input, 0, &byte, 1);
		bool replaced =
			header_at(&input, 0, 0, &run, &index) == 0 && same_segment(&run, successor);

		input_close(&input);
		if (!replaced && (!readable || unlink(old->paths[i]) < 0)) {
			cli_fail("%s: cannot remove this old fragment: %s. The new ones are "
				 "complete",
				 old->paths[i], strerror(readable ? errno : EIO));
			well = false;
		}
	}
	return (old->count == 0 || directory_sync(directory)) && well;
}

void predecessors_free(struct predecessors *old)
{
	for (size_t i = 0; i < old->count; i++)
		free(old->paths[i]);
	free(old->paths);
}
