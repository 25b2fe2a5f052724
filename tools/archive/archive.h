/*
 * Swift's fragment archives. Archive i of an object is fragment i of each of its segments, end to
 * end. All segments but the last have one length, so a segment is at one offset in every archive.
 *
 * The fragments that Lacuna coded prove themselves by their stamps. Those of the stock backends
 * have no checksum: they are compared with each other, and the object's ETag has the last word.
 */
#ifndef LACUNA_TOOLS_ARCHIVE_H
#define LACUNA_TOOLS_ARCHIVE_H

#include "tools/archive/history.h"
#include "tools/archive/scheme.h"
#include "tools/files/reader.h"

/* How far ahead of a walk each archive is fetched, so that all their disks work at once. */
#define ARCHIVE_READ_AHEAD (32U << 20)

extern const struct reader_kind archive_reader;

struct archive {
	struct input *input;
	const struct metadata *metadata;
	bool vouched;      /* it is known to match its own ETag */
	bool rival;        /* with enough others, it would decode to something else */
	uint8_t *fragment; /* that of the segment in hand, or NULL */
	MD5_CTX md5;       /* of its fragments so far, in a thorough walk */
};

/* The archives of one version of an object. One that is all zeros has none. */
struct object {
	struct archive *archives;
	size_t count;
	const struct metadata *model; /* that stands for the object, or NULL */
	bool chosen;                  /* by name, so that others among the archives are no rivals */
	struct scheme scheme;

	bool vouching_done;
	struct verdict *verdicts; /* on disputed segments, in order */
	size_t verdict_count;

	/* If set, this changes the object's bytes in place, in order, before they are written. */
	bool (*filter)(void *context, uint8_t *bytes, size_t size);
	void *filter_context;
};

/* Whether the file begins as an archive does, or has Swift's attributes. */
bool archive_recognized(const struct input *input);

/* The file must outlive the object. Says why if it fails. */
bool object_add(struct object *object, const struct diskfile *file);

/* Disowns the archives of other objects, and opens the scheme. The model may be NULL. */
enum exit_status object_open(struct object *object, const struct diskfile *model,
			     const struct arguments *arguments);

/* As a reader_kind's walk. */
enum exit_status object_walk(struct object *object, const struct walk *walk);
void object_close(struct object *object);

/* Says that the archives are of two objects, and lists those for which `rival` is set. */
enum exit_status object_contested(const struct object *object, uint64_t start);

/* Marks a file as damaged, and says the first time that it does not match its own ETag. */
void archive_fails_etag(struct input *input);

/* Checks each archive against its own ETag, and marks those that differ. It does so only once. */
enum exit_status object_vouch(struct object *object);

/* Asks the kernel to read a part of a file, and does not wait. Any thread may call it. */
void archive_prefetch(int fd, uint64_t from, uint64_t to);

#endif
