/*
 * Random linear network coding of a stream, in the symbol representations of
 * draft-heide-nwcrg-rlnc. For RLNC as a plain block code, see <lacuna/block.h>.
 *
 * Sources are numbered from 0. A node holds equations in a window of them, which starts at its
 * offset. It is an encoder if it is given sources, a decoder if it is given representations and
 * asked for sources, and a recoder if it is given representations and asked for more. Generations
 * are a window that slides by its whole size.
 *
 * A representation counts from the offset of the node that wrote it. The draft leaves it to an
 * outer header to carry that offset, and to the ends to agree on the configuration.
 */
#ifndef LACUNA_RLNC_H
#define LACUNA_RLNC_H

#include <lacuna/code.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define LACUNA_RLNC_MAX_SYMBOLS 15 /* in one representation */
#define LACUNA_RLNC_MAX_SMALL_WINDOW 1023
#define LACUNA_RLNC_MAX_LARGE_WINDOW 262143
#define LACUNA_RLNC_MAX_SYMBOL_SIZE (1U << 24)

struct lacuna_rlnc_config {
	unsigned field_bits; /* 1 or 8 */
	size_t symbol_size;
	uint32_t window; /* or generation size. A receiver's may be larger than its sender's */
	bool large;      /* ENCODER RANK has 18 bits, not 10 */
};

/* NULL if the configuration is valid; otherwise a static sentence that says what is wrong. */
const char *lacuna_rlnc_refusal(const struct lacuna_rlnc_config *config);

enum lacuna_rlnc_type {
	LACUNA_RLNC_SYSTEMATIC = 1, /* consecutive sources */
	LACUNA_RLNC_SEEDED = 2,     /* coded, with coefficients drawn from a seed */
	LACUNA_RLNC_EXPLICIT = 3,   /* coded or recoded, with the coefficients attached */
};

struct lacuna_rlnc_representation {
	enum lacuna_rlnc_type type;
	unsigned symbols; /* 0 is valid, and carries nothing */
	uint32_t rank;    /* how many sources are combined; if systematic, the place of the first */
	uint8_t seed;
	/* A vector of `rank` for each symbol. In GF(2): high bit first, each padded to a byte. */
	const uint8_t *coefficients;
	const uint8_t *data;
};

/* Returns the size written, -EINVAL, or -ENOBUFS. */
int lacuna_rlnc_write(const struct lacuna_rlnc_config *config,
		      const struct lacuna_rlnc_representation *representation, uint8_t *bytes,
		      size_t capacity);

/*
 * Reads the representation at the start of untrusted `bytes`, and points into them. Returns its
 * size, after which another may follow, -EINVAL for a bad configuration, or -EBADMSG.
 */
int lacuna_rlnc_parse(const struct lacuna_rlnc_config *config,
		      struct lacuna_rlnc_representation *representation, const uint8_t *bytes,
		      size_t size);

/* NULL if lacuna_rlnc_parse() accepts these; otherwise a static sentence that says why not. */
const char *lacuna_rlnc_parse_refusal(const struct lacuna_rlnc_config *config, const uint8_t *bytes,
				      size_t size);

/*
 * For one thread at a time. It takes about 32 bytes for each place in the window, a symbol for each
 * degree of freedom, and `window` bytes more for each of those that is not yet decoded.
 */
struct lacuna_rlnc;

/* Returns 0, -EINVAL if lacuna_rlnc_refusal() has a reason, or -ENOMEM. */
int lacuna_rlnc_new(struct lacuna_rlnc **node, const struct lacuna_rlnc_config *config);

/* Accepts NULL. */
void lacuna_rlnc_free(struct lacuna_rlnc *node);

uint64_t lacuna_rlnc_offset(const struct lacuna_rlnc *node);

/* Forgets the sources before `offset`, decoded or not. The window never moves back. */
void lacuna_rlnc_slide(struct lacuna_rlnc *node, uint64_t offset);

/* The degrees of freedom held in the window. */
uint32_t lacuna_rlnc_rank(const struct lacuna_rlnc *node);

/* A source as soon as the equations determine it, or NULL. Valid until the window passes it. */
const void *lacuna_rlnc_source(const struct lacuna_rlnc *node, uint64_t index);

/* Takes a copy of a source. Returns 0, -ERANGE if it is outside the window, or -ENOMEM. */
int lacuna_rlnc_add_source(struct lacuna_rlnc *node, uint64_t index, const void *symbol);

/*
 * Takes in the representation at the start of `bytes`, written at `offset`. Symbols that involve
 * forgotten sources are passed over. Returns its size, -EBADMSG, -ENOMEM, or -ERANGE if it reaches
 * past the window: then collect what is decoded, slide, and offer it again.
 */
int lacuna_rlnc_receive(struct lacuna_rlnc *node, uint64_t offset, const uint8_t *bytes,
			size_t size);

/*
 * These write a representation of `symbols` symbols and return its size. They fail with -EINVAL
 * for too many symbols, -ENODATA if the node has nothing to make them from, or -ENOBUFS.
 *
 * Systematic: the known sources from `index` on.
 * Seeded: combinations of the known sources from the offset up to the first gap. A seed always
 * gives the same coefficients, so for the same sources there are only 256 representations.
 * Recoded: combinations of all that the node holds, decoded or not. Give each call a new seed.
 */
int lacuna_rlnc_send_systematic(struct lacuna_rlnc *node, unsigned symbols, uint64_t index,
				uint8_t *bytes, size_t capacity);
int lacuna_rlnc_send_seeded(struct lacuna_rlnc *node, unsigned symbols, uint8_t seed,
			    uint8_t *bytes, size_t capacity);
int lacuna_rlnc_send_recoded(struct lacuna_rlnc *node, unsigned symbols, uint32_t seed,
			     uint8_t *bytes, size_t capacity);

/*
 * Feedback. A node has seen a source once it holds an equation in that source and later ones only.
 * It will decode the source when it has decoded the later ones, so a sender need not code over it
 * again: the sender's window follows what is seen, and not what is decoded.
 *
 * A receiver keeps its seen sources until they are decoded, so it needs the larger window, and it
 * should not slide past its sender's offset. How feedback travels is up to the outer header.
 */
bool lacuna_rlnc_seen(const struct lacuna_rlnc *node, uint64_t index);

struct lacuna_rlnc_feedback {
	uint64_t undecoded; /* the first source, from the node's offset on, that is not decoded */
	uint64_t unseen;    /* the first that is not seen */
	uint32_t ahead;     /* how many later ones are seen */
};

void lacuna_rlnc_report(const struct lacuna_rlnc *node, struct lacuna_rlnc_feedback *feedback);

/*
 * Slides a sender past what its receiver has seen, though never past what it has been given, and
 * returns how many degrees of freedom the receiver still lacks. Feedback may be lost, late or
 * untrusted. With several receivers, pass that with the least `unseen`.
 */
uint32_t lacuna_rlnc_acknowledge(struct lacuna_rlnc *node,
				 const struct lacuna_rlnc_feedback *feedback);

#ifdef __cplusplus
}
#endif

#endif
