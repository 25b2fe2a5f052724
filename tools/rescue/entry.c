#include "tools/rescue/entry.h"

#include "tools/files/array.h"
#include "tools/rescue/naming.h"

#include <errno.h>
#include <string.h>

/* Swift leaves a few files for an object on each disk. */
#define MAX_FILES 16384

struct loading {
	struct entry *entry;
	bool quarantined;
};

static void drop_last_file(struct entry *entry)
{
	struct input *input = &entry->inputs[--entry->count];

	metadata_free(&entry->files[entry->count].metadata);
	input_close(input);
	free((char *)input->path);
}

/* A damaged filesystem can put a file in another object's directory. Swift would not serve it. */
static bool has_strayed(const struct entry *entry, const struct diskfile *file)
{
	return entry->name && !entry_is_nameless(entry) && file->metadata.name &&
	       strcmp(file->metadata.name, entry->name) != 0;
}

/* A file that cannot be opened still tells by its name that there was such a version. */
static int add_file(const char *path, void *context)
{
	const struct loading *loading = context;
	struct entry *entry = loading->entry;
	struct filename name;
	struct stat status;

	if (!filename_parse(basename(path), &name) ||
	    (stat(path, &status) == 0 && !S_ISREG(status.st_mode)))
		return 0;
	if (entry->count == MAX_FILES)
		return -E2BIG;

	struct input *inputs = array_extend(entry->inputs, entry->count, sizeof(*inputs));
	entry->inputs = inputs ? inputs : entry->inputs;
	struct diskfile *files = array_extend(entry->files, entry->count, sizeof(*files));
	entry->files = files ? files : entry->files;
	char *copy = inputs && files ? strdup(path) : NULL;
	if (!copy)
		return -ENOMEM;

	struct input *input = &inputs[entry->count];
	struct diskfile *file = &files[entry->count++];
	/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): the input keeps the copy as its path */
	int opened = input_open(input, copy);
	if (opened == 0)
		input_rest(input);
	input->foreign = opened < 0;

	int rc = diskfile_read(file, input);
	file->quarantined = loading->quarantined;
	if (has_strayed(entry, file)) {
		cli_warn("%s: left out of %s, because it is a file of %s", path, entry->title,
			 file->metadata.name);
		drop_last_file(entry);
	}
	return opened == -EMFILE || opened == -ENFILE || opened == -ENOMEM ? opened : rc;
}

int entry_set_name(struct entry *entry, const char *name)
{
	struct old_version old;

	entry->name = strdup(name);
	if (!old_version_parse(name, &old))
		entry->title = strdup(name + (*name == NAMELESS[0]));
	else if (asprintf(&entry->title, "%s?version-id=%s", old.of, timestamp_text(old.id).text) <
		 0)
		entry->title = NULL;
	return entry->name && entry->title ? 0 : -ENOMEM;
}

int entry_add_place(struct entry *entry, struct disks *disks, const struct place *place)
{
	return disks_list(disks, place->path, add_file,
			  &(struct loading){ entry, place->quarantined });
}

int entry_resolve(struct entry *entry, const struct keymaster *keymaster)
{
	const struct history *history = &entry->history;

	/* Only now do the inputs no longer move. */
	for (size_t i = 0; i < entry->count; i++)
		entry->files[i].input = &entry->inputs[i];
	diskfiles_sort(entry->files, entry->count);
	history_resolve(&entry->history, entry->files, entry->count, &entry->listed);
	if (!history->version.model)
		return 0;

	struct diskfile *data = &entry->files[history->version.model - entry->files];
	struct diskfile *latest =
		history->meta ? &entry->files[history->meta - entry->files] : data;
	return keymaster_unlock(keymaster, &data->metadata, &latest->metadata, &entry->cipher);
}

void entry_free(struct entry *entry)
{
	while (entry->count > 0)
		drop_last_file(entry);
	free(entry->inputs);
	free(entry->files);
	free(entry->name);
	free(entry->title);
	explicit_bzero(&entry->cipher, sizeof(entry->cipher));
	*entry = (struct entry){ 0 };
}
