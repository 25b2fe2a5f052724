/*
 * One source block, in any code: k source symbols, with the ESIs (encoding symbol IDs) 0 to k - 1,
 * and the repair symbols k to n - 1 that are made from them.
 *
 * Symbols lie end to end in their buffers, which need no alignment.
 */
#ifndef LACUNA_BLOCK_H
#define LACUNA_BLOCK_H

#include <lacuna/code.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define LACUNA_MAX_SYMBOL_SIZE (1U << 30)

/*
 * Limits, beyond 1 <= k <= n:
 *   Reed-Solomon  n < 2^field_bits, or with Rizzo's matrix n <= 2^field_bits; a symbol holds whole
 *                 elements, most significant bit first
 *   LDPC          n <= 2^20; n - k is 0 or at least n1
 *   RLNC          k < 2^18; k (n - k) <= 2^24. Repair symbols take their coefficients in turn from
 *                 one stream, as in a seeded representation
 * What a code does not use must be 0.
 */
struct lacuna_params { /* NOLINT(*.Padding): the layout is released */
	enum lacuna_code code;
	uint32_t k, n;
	size_t symbol_size;  /* 1 to LACUNA_MAX_SYMBOL_SIZE */
	unsigned field_bits; /* Reed-Solomon: 2 to 16. RLNC: 1 or 8. 0 means 8 */
	unsigned n1;         /* LDPC: the rows that each source is in, 3 to 10. 0 means 3 */
	uint32_t seed;       /* LDPC: 1 to 2^31 - 2. RLNC: any */
};

/* NULL if the parameters are valid; otherwise a static sentence that says what is wrong. */
const char *lacuna_params_refusal(const struct lacuna_params *params);

/* NULL, or a static sentence that says why valid parameters make a poor code. */
const char *lacuna_params_warning(const struct lacuna_params *params);

/* A code with all its parameters. It never changes, so threads may share it. */
struct lacuna_codec;

/* Returns 0, -EINVAL if lacuna_params_refusal() has a reason, or -ENOMEM. */
int lacuna_codec_new(struct lacuna_codec **codec, const struct lacuna_params *params);

/* Accepts NULL. Free the codec's decoders first. */
void lacuna_codec_free(struct lacuna_codec *codec);

/* Makes all n - k repair symbols from the k sources. Returns 0 or -ENOMEM. */
int lacuna_codec_encode(const struct lacuna_codec *codec, const void *source, void *repair);

/*
 * Makes one repair symbol, on demand. Returns 0, -EINVAL if the ESI is not that of a repair symbol,
 * -ENOMEM, or -ENOTSUP for LDPC, where each depends on those before it.
 */
int lacuna_codec_encode_one(const struct lacuna_codec *codec, const void *source, uint32_t esi,
			    void *symbol);

/*
 * Makes the first `wanted` repair symbols that the block would have if all its sources were zero
 * but the `count` in `source`, whose ESIs begin at `first`. The XOR of the results for all the
 * parts of a block is its repair symbols, so a block need never be in memory whole. Returns 0,
 * -EINVAL if the part is empty or passes k or n, -ENOMEM, or -ENOTSUP unless the code is
 * Reed-Solomon.
 */
int lacuna_codec_encode_part(const struct lacuna_codec *codec, const void *source, uint32_t first,
			     uint32_t count, void *repair, uint32_t wanted);

/*
 * Finds `count` sources of a block whose other sources are all zero, from as many repair symbols.
 * That is what is left of any block once the parts that arrived are XORed out of its repair
 * symbols. Each list of ESIs must rise, and its symbols lie end to end. Returns as the function
 * above does.
 */
int lacuna_codec_decode_part(const struct lacuna_codec *codec, uint32_t count,
			     const uint32_t repair_esis[], const void *repair,
			     const uint32_t source_esis[], void *source);

/* Gathers the symbols of one block. For one thread at a time. */
struct lacuna_decoder;

/*
 * The decoder will put the k sources in `source`, which is its to write until it is freed or has
 * solved the block. Returns 0 or -ENOMEM.
 */
int lacuna_decoder_new(struct lacuna_decoder **decoder, const struct lacuna_codec *codec,
		       void *source);

/* Accepts NULL. */
void lacuna_decoder_free(struct lacuna_decoder *decoder);

/*
 * Takes a copy of a symbol, unless it is a source that is in its place already. Order is free, and
 * repeats are ignored. Returns 0, -EINVAL if the ESI is n or more, or -ENOMEM.
 */
int lacuna_decoder_add(struct lacuna_decoder *decoder, uint32_t esi, const void *symbol);

/*
 * Fills in the missing sources. Returns 0, -ENOMEM, or -EAGAIN if the symbols so far do not
 * determine them; after either failure, add more and call again. It may be called after every
 * symbol: the decoder remembers what it lacked, and seldom tries in vain.
 *
 * LDPC also answers -EAGAIN while elimination would have more than 65,536 unknowns. That takes a
 * very large block, and more symbols cure it.
 */
int lacuna_decoder_solve(struct lacuna_decoder *decoder);

#ifdef __cplusplus
}
#endif

#endif
