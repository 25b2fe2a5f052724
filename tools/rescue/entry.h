/* One object: its files on all the disks, and what they and the container databases come to. */
#ifndef LACUNA_TOOLS_ENTRY_H
#define LACUNA_TOOLS_ENTRY_H

#include "tools/archive/history.h"
#include "tools/rescue/disks.h"
#include "tools/rescue/keymaster.h"

/* An object whose name is lost is called by this and its hash. No name in UTF-8 begins so. */
#define NAMELESS "\xff"

/* One that is all zeros holds none. */
struct entry {
	char *name;
	char *title; /* what messages call it */
	struct input *inputs;
	struct diskfile *files;
	size_t count;
	struct listed listed;
	uint64_t queued_expiry; /* X-Delete-At by the expirer's queue, if no file tells; or 0 */
	struct history history;
	struct cipher cipher;
};

/* Sets the name and the title. Returns 0 or -ENOMEM. */
int entry_set_name(struct entry *entry, const char *name);

/* Reads the metadata of the files in one more place. Returns 0 or -errno. */
int entry_add_place(struct entry *entry, struct disks *disks, const struct place *place);

/* Follows the last place, and sets the history and the cipher. Returns 0 or -ENOMEM. */
int entry_resolve(struct entry *entry, const struct keymaster *keymaster);
void entry_free(struct entry *entry);

static inline bool entry_is_nameless(const struct entry *entry)
{
	return entry->name[0] == NAMELESS[0];
}

/* Whether a listing of its container would show it. */
static inline bool entry_is_listed(const struct entry *entry)
{
	return entry->listed.stored.ticks &&
	       timestamp_compare(entry->listed.stored, entry->listed.deleted) >= 0;
}

/* Of the bytes that it stores, decrypted if they can be. It must have metadata. */
static inline const char *entry_etag(const struct entry *entry)
{
	return entry->cipher.open ? entry->cipher.etag
				  : entry->history.version.model->metadata.etag;
}

#endif
