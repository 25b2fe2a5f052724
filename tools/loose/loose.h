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

/* Keeps a run's k+m images within 16 MiB. Readers assume it where every header is lost. */
uint32_t loose_capacity(unsigned k, unsigned m);

/* STEM.INDEX.lacuna, to be freed. NULL means out of memory. */
char *loose_name(const char *stem, unsigned index, unsigned width);

/* The length of the stem if loose_name() could have made this name, and otherwise 0. */
size_t loose_stem_length(const char *name);

/* Whether the file begins as a fragment does. */
bool loose_recognized(const struct input *input);

/* As run_parse_header(), for the header that belongs at `position` in a file. */
int header_at(const struct input *input, uint64_t position, struct run *run, unsigned *index);

/* Finds the first header at or after `position` that is not damaged. Returns as header_at(). */
int header_search(const struct input *input, uint64_t position, struct run *run, unsigned *index);

/* Pieces a run together from headers that are all damaged. Only its symbols can confirm it. */
bool header_vote(const struct reader *reader, uint64_t position, struct run *run);

/* Whether two runs are of the same segment. */
bool same_segment(const struct run *a, const struct run *b);

/* Gives a run of the file that most inputs are fragments of, and marks each input's part in it. */
enum exit_status loose_identify(struct reader *reader, struct run *model);

#endif
