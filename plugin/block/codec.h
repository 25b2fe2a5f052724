/*
 * The interface behind <lacuna/block.h>, which each family of codes implements. block.c checks
 * arguments, drops repeats and puts sources in place, so a family sees none of that.
 */
#ifndef LACUNA_BLOCK_CODEC_H
#define LACUNA_BLOCK_CODEC_H

#include "plugin/common/cost.h"

#include <lacuna/block.h>
#include <stdbool.h>

#define RLNC_MAX_K ((1U << 18) - 1)
#define RLNC_MAX_COEFFICIENTS (1U << 24)

/* A family's own codec and decoder begin with these. */
struct lacuna_codec {
	const struct family *family;
	struct lacuna_params params; /* with the defaults filled in */
};

struct lacuna_decoder {
	const struct lacuna_codec *codec;
	uint8_t *source;
	bool *known;        /* by ESI */
	uint32_t count;     /* of known symbols */
	uint32_t sources;   /* of those, the ones below k. It is k once the block is solved */
	uint32_t shortfall; /* symbols that the family knows to be needed, if it keeps count */
};

/*
 * The most that decoding can cost, whichever symbols come, in the units of cost.h. A family counts
 * each of its own allocations with heap_size(); block.c adds the structures and known[].
 */
struct block_cost {
	uint64_t codec_memory;   /* held from init() on */
	uint64_t decoder_memory; /* held by each decoder */
	uint64_t scratch_memory; /* held only while init() or solve() runs */
	uint64_t codec_work;     /* of init() */
	uint64_t solve_work;     /* of all the calls of add() and solve() for one block */
};

/* Structures come zeroed, and are released even if their initialization failed. */
struct family {
	bool can_be_linear; /* solve() keeps to EFFORT_LINEAR when asked */
	size_t codec_size, decoder_size;
	int (*init)(struct lacuna_codec *codec);
	void (*release)(struct lacuna_codec *codec);
	/* Makes `count` repair symbols, at least one, from the ESI `first` on. */
	int (*encode)(const struct lacuna_codec *codec, const uint8_t *source, uint32_t first,
		      uint32_t count, uint8_t *repair);
	/* As lacuna_codec_encode_part(), for a valid part and at least one symbol. May be NULL. */
	int (*encode_part)(const struct lacuna_codec *codec, const uint8_t *source, uint32_t first,
			   uint32_t count, uint8_t *repair, uint32_t wanted);
	/* As lacuna_codec_decode_part(), for valid lists. May be NULL. */
	int (*decode_part)(const struct lacuna_codec *codec, uint32_t count,
			   const uint32_t repair_esis[], const uint8_t *repair,
			   const uint32_t source_esis[], uint8_t *source);

	int (*init_decoder)(struct lacuna_decoder *decoder);
	void (*release_decoder)(struct lacuna_decoder *decoder);
	/* Called before the symbol counts as known. */
	int (*add)(struct lacuna_decoder *decoder, uint32_t esi, const uint8_t *symbol);
	/*
	 * Called only when k symbols are known, and a source is not. Pays for its work first, and
	 * returns -EDQUOT if it cannot.
	 */
	int (*solve)(struct lacuna_decoder *decoder, struct budget *budget);
	/*
	 * Of a solved block: a repair symbol that it holds and did not need, or NULL. Only a family
	 * whose senders disagree on its matrix has this.
	 */
	const uint8_t *(*spare)(const struct lacuna_decoder *decoder, uint32_t *esi);

	struct block_cost (*cost)(const struct lacuna_params *params);
};

extern const struct family rs_family, ldpc_family, rlnc_family;

static inline bool code_is_ldpc(enum lacuna_code code)
{
	return code == LACUNA_LDPC_STAIRCASE || code == LACUNA_LDPC_TRIANGLE;
}

struct lacuna_params params_with_defaults(const struct lacuna_params *params);

/* For valid parameters. */
struct block_cost block_cost(const struct lacuna_params *params);

/* As lacuna_decoder_solve(), but it returns -EDQUOT for work that the budget does not allow. */
int block_solve(struct lacuna_decoder *decoder, struct budget *budget);

/* At least this many more symbols are needed. */
uint32_t block_shortfall(const struct lacuna_decoder *decoder);

/* A pointer to each of the k sources and then to `count` more symbols, or NULL. To be freed. */
uint8_t **block_symbols(const struct lacuna_params *params, const uint8_t *source, uint8_t *more,
			uint32_t count);

#endif
