/*
 * Swift's fragment archives. Archive i of an object is fragment i of each of its segments, end to
 * end. All segments but the last have one length, so a segment is at one offset in every archive.
 *
 * Lacuna's fragments prove themselves. Those of other backends have no checksum: they are believed
 * as far as spare fragments agree with them, and the object's ETag has the last word.
 */
#ifndef LACUNA_TOOLS_ARCHIVE_H
#define LACUNA_TOOLS_ARCHIVE_H

#include "tools/archive/history.h"
#include "tools/archive/scheme.h"
#include "tools/files/reader.h"

extern const struct reader_kind archive_reader;

struct archive {
	struct input *input;
	const struct metadata *metadata;
	bool vouched;      /* it matches its own ETag */
	bool rival;        /* with enough others, it would decode to something else */
	uint8_t *fragment; /* that of the segment in hand, or NULL */
};

/* The archives of one version of an object. One that is all zeros has none. */
struct object {
	struct archive *archives;
	size_t count;
	const struct metadata *model; /* that stands for the object, or NULL */
	bool chosen;                  /* by name, so that others among the archives are no rivals */
	struct scheme scheme;
};

struct segment {
	uint64_t start;           /* in the object */
	uint64_t offset;          /* in each archive */
	fragment_header_t header; /* what most of its fragments' headers say, but for the index */

	/* Set by segment_recover(). */
	char *bytes;
	char **data, **parity; /* its fragments, made anew */
	bool confirmed;        /* by checksums, or by more fragments than it took to decode */
};

/* Whether the file begins as an archive does, or has Swift's attributes. */
bool archive_recognized(const struct input *input);

/* The file must outlive the object. Says why if it fails. */
bool object_add(struct object *object, const struct diskfile *file);

/* Disowns the archives of other objects, and opens the scheme. The model may be NULL. */
enum exit_status object_open(struct object *object, const struct diskfile *model,
			     const struct arguments *arguments);

/* As a reader_kind's walk. */
enum exit_status object_walk(const struct object *object, const struct walk *walk);
void object_close(struct object *object);

/* Says that the archives are of two objects, and lists those for which `rival` is set. */
enum exit_status object_contested(const struct object *object, uint64_t start);

/* Sets the header of the segment at segment->offset. False if no archive has one there. */
bool segment_find(const struct object *object, struct segment *segment);

/* Decodes it, and marks the archives that differ. Whatever this returns, release the segment. */
enum exit_status segment_recover(const struct object *object, struct segment *segment);
void segment_release(const struct object *object, struct segment *segment);

/* A fragment of a recovered segment. */
uint8_t *segment_fragment(const struct object *object, const struct segment *segment,
			  unsigned index);

#endif
