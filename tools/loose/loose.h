/*
 * Loose fragments: one file as a segment of its own, in the format of fusefs/fragment/fragment.h.
 *
 * The owner is a UUID drawn for each encoding. A run's sequence is its offset in the file, and
 * every run but the last has loose_capacity() bytes.
 */
#ifndef LACUNA_TOOLS_LOOSE_H
#define LACUNA_TOOLS_LOOSE_H

#include "fusefs/fragment/fragment.h"
#include "tools/files/reader.h"

extern const struct reader_kind loose_reader;

/*
 * After a survey: steps through the inputs that hold pieces of a candidate, from a cursor of 0, and
 * gives the number of each. False at the end, and for a candidate of another kind.
 */
bool loose_holder(const struct reader *reader, const struct candidate *candidate, size_t *cursor,
		  size_t *input);

/* Keeps a run's k+m images within 16 MiB. Readers assume it where every header is lost. */
uint32_t loose_capacity(unsigned k, unsigned m);

/* STEM.INDEX.lacuna, to be freed. NULL means out of memory. */
char *loose_name(const char *stem, unsigned index, unsigned width);

/* The length of the stem if loose_name() could have made this name, and otherwise 0. */
size_t loose_stem_length(const char *name);

/* Whether two runs are of the same segment. */
bool same_segment(const struct run *a, const struct run *b);

/* Whether the file begins as a fragment does. */
bool loose_recognized(const struct input *input);

/*
 * The fragments in a directory that a new encoding would replace: those named after its stem, and
 * any others of the same encodings.
 */
struct predecessors {
	char **paths;
	size_t count;
};

/* Says why if it fails. Whatever it returns, predecessors_free() must follow. */
bool predecessors_find(struct predecessors *old, const char *directory, const char *stem,
		       const struct stat *source);

/* Removes those that are not by now fragments of `successor`. Says why if it fails. */
bool predecessors_remove(const struct predecessors *old, const char *directory,
			 const struct run *successor);
void predecessors_free(struct predecessors *old);

#endif
