/*
 * The fragment file format, shared by pool data, the pool's journal and loose fragments.
 *
 * A segment is k+m fragment files of equal layout, each a series of runs. A run codes up to
 * RUN_MAX_LENGTH bytes as equal stripes, and puts one symbol of each stripe in each file:
 *
 *	header | symbol 0 | checksum | symbol 1 | checksum | ... | zeros up to RUN_ALIGNMENT
 *
 * A symbol's checksum is seeded with its header's, so it also covers where the symbol belongs.
 * New runs of file data keep their checksums apart instead, as frames.h describes.
 * This file does no I/O. docs/format.md specifies the bytes.
 */
#ifndef LACUNA_FRAGMENT_FRAGMENT_H
#define LACUNA_FRAGMENT_FRAGMENT_H

#include <lacuna/stripe.h>
#include <stdbool.h>

#define FRAGMENT_VERSION 1
#define JOURNAL_VERSION                                                                            \
	2 /* the same bytes: it makes the first release refuse a pool of format 2                  \
	   */
#define FRAMES_VERSION 3
#define RUN_HEADER_SIZE 128
#define RUN_MAX_LENGTH (16U << 20)
#define SYMBOL_MAX_SIZE 32768U

/* What every header begins with. */
#define FRAGMENT_MAGIC "LACUNAFR"
#define FRAGMENT_MAGIC_SIZE 8

/* Runs share no disk block, so appending one never rewrites a byte of another. */
#define RUN_ALIGNMENT 4096U

enum fragment_kind {
	FRAGMENT_DATA = 1,
	FRAGMENT_LOG = 2,
	FRAGMENT_CHECKPOINT = 3,
	FRAGMENT_LOOSE = 4,
};

/* What the k+m headers of a run have in common: all but the fragment's index. */
struct run {
	enum fragment_kind kind;
	bool format_2; /* a run of the journal, with JOURNAL_VERSION */
	bool frames;   /* a run of file data, with FRAMES_VERSION */
	enum lacuna_code code;
	unsigned k, m;
	uint8_t owner[16]; /* the pool's UUID, or one drawn for a set of loose fragments */
	uint64_t segment;  /* 0 in loose fragments */
	uint64_t position; /* of the header in each fragment file */
	uint64_t sequence; /* data: the run's id; journal: the commit; loose: the file offset */
	bool last;         /* ends a record, a checkpoint or a loose file */
	uint32_t length;   /* source bytes; zeros fill the last stripe */

	/* Set by run_shape(), from the code, k and the length. */
	uint32_t stripes;
	uint32_t symbol_size; /* source bytes in a symbol */
	uint32_t slot_size;   /* a stored symbol: parity's size, to which data is zero-padded */
	uint32_t block_size;  /* the bytes of a slot that one checksum covers */
	uint8_t oti_size;
	uint8_t oti[LACUNA_STRIPE_MAX_OTI];
};

/* The longest run to write at this k, if a fragment of it should hold about `share` bytes. */
uint32_t run_capacity(unsigned k, uint64_t share);

/* Completes a run whose `length` is set. Even an empty run has a stripe. Returns 0 or -EINVAL. */
int run_shape(struct run *run, const struct lacuna_stripe *stripe);

/* The bytes that the run takes in each fragment file, header and padding included. */
size_t run_size(const struct run *run);

/* Where a stripe's symbol starts and ends, with any checksum after it, from the run's header. */
size_t run_symbol_offset(const struct run *run, uint32_t stripe);
size_t run_symbol_end(const struct run *run, uint32_t stripe);

unsigned run_version(const struct run *run);

/* Codes `length` bytes into k+m images of run_size() bytes, ready to write. Returns 0 or -errno. */
int run_encode(const struct run *run, struct lacuna_stripe *stripe, const uint8_t *source,
	       uint8_t *const images[]);

/* Returns the seed of that fragment's checksums. */
uint64_t run_write_header(const struct run *run, unsigned index, uint8_t header[RUN_HEADER_SIZE]);

/* Writes an image's header, with zeros for its tables and padding. Returns the same seed. */
uint64_t run_outline(const struct run *run, unsigned index, uint8_t *image);

/* Whether an image has the header and padding that run_outline() would give it, and tables that
 * agree. */
bool run_outline_intact(const struct run *run, unsigned index, const uint8_t *image);

/* The seed that run_outline() returns, for readers that skip the header. */
uint64_t run_seed(const struct run *run, unsigned index);

/* Pads a symbol that was just coded or decoded to its slot, and adds its checksums. In frames, it
 * must lie in a whole image. */
void symbol_seal(const struct run *run, unsigned index, uint64_t seed, uint32_t stripe,
		 uint8_t *symbol);

/* Whether a stored symbol is followed by the checksum that symbol_seal() gives it. Not for frames.
 */
bool symbol_intact(const struct run *run, uint64_t seed, uint32_t stripe, const uint8_t *symbol);

/*
 * Parses a header and checks every field against its limits. Returns 0, -ENOMSG if this is no
 * header, -EBADMSG if it is damaged, or -EPROTONOSUPPORT if a later version wrote it. Before
 * decoding, confirm the shape with run_fits().
 */
int run_parse_header(const uint8_t header[RUN_HEADER_SIZE], struct run *run, unsigned *index);

/* Whether a parsed run has the shape that run_shape() gives it. */
bool run_fits(const struct run *run, const struct lacuna_stripe *stripe);

#endif
