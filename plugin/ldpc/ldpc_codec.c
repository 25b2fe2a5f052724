/*
 * LDPC behind the block interface.
 *
 * The decoder stores symbols and plans when asked to solve. After a failure it keeps the codewords
 * that showed the doubt, and plans again only once new symbols have ruled out all of them.
 */
#include "plugin/ldpc/ldpc_codec.h"

#include "plugin/common/bytes.h"
#include "plugin/ldpc/symbols.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct ldpc_codec {
	struct lacuna_codec base;
	struct ldpc_matrix matrix;
};

struct ldpc_decoder {
	struct lacuna_decoder base;
	uint8_t *repair;
	struct ldpc_doubt doubt;
	/* What new symbols say about the codewords: equations in echelon form, by lowest bit. */
	uint64_t evidence[64];
};

const struct ldpc_matrix *ldpc_codec_matrix(const struct lacuna_codec *codec)
{
	return &((const struct ldpc_codec *)codec)->matrix;
}

static int init(struct lacuna_codec *base)
{
	const struct lacuna_params *params = &base->params;
	struct ldpc_shape shape = { params->code == LACUNA_LDPC_TRIANGLE, params->k, params->n,
				    params->n1, params->seed };

	return ldpc_matrix_init(&((struct ldpc_codec *)base)->matrix, &shape);
}

static void release(struct lacuna_codec *base)
{
	ldpc_matrix_release(&((struct ldpc_codec *)base)->matrix);
}

static struct ldpc_block block_of(const struct lacuna_codec *codec, uint8_t *const *symbols)
{
	return (struct ldpc_block){ ldpc_codec_matrix(codec), gf_chosen_kernels(), symbols,
				    codec->params.symbol_size };
}

/* Only ever asked for all the repair symbols. */
static int encode(const struct lacuna_codec *codec, const uint8_t *source, uint32_t first,
		  uint32_t count, uint8_t *repair)
{
	uint8_t **symbols = block_symbols(&codec->params, source, repair, count);
	struct ldpc_block block = block_of(codec, symbols);

	(void)first;
	if (!symbols)
		return -ENOMEM;
	for (uint32_t row = 0; row < count; row++)
		ldpc_encode_row(&block, row);
	free(symbols);
	return 0;
}

static int init_decoder(struct lacuna_decoder *base)
{
	struct ldpc_decoder *decoder = (struct ldpc_decoder *)base;
	const struct lacuna_params *params = &base->codec->params;
	size_t size = (params->n - params->k) * params->symbol_size;

	decoder->repair = aligned_alloc(GF_ALIGNMENT, round_up(size + 1, GF_ALIGNMENT));
	decoder->doubt.codewords = reallocarray(NULL, params->n, sizeof(uint64_t));
	return decoder->repair && decoder->doubt.codewords ? 0 : -ENOMEM;
}

static void release_decoder(struct lacuna_decoder *base)
{
	struct ldpc_decoder *decoder = (struct ldpc_decoder *)base;

	free(decoder->repair);
	free(decoder->doubt.codewords);
}

static void weigh_evidence(struct ldpc_decoder *decoder, uint32_t esi)
{
	struct ldpc_doubt *doubt = &decoder->doubt;
	uint64_t equation = doubt->count > 0 ? doubt->codewords[esi] : 0;

	if (doubt->shortfall > 0)
		doubt->shortfall--;
	while (equation && decoder->evidence[__builtin_ctzll(equation)])
		equation ^= decoder->evidence[__builtin_ctzll(equation)];
	if (equation) {
		decoder->evidence[__builtin_ctzll(equation)] = equation;
		doubt->count--;
	}
}

static int add(struct lacuna_decoder *base, uint32_t esi, const uint8_t *symbol)
{
	struct ldpc_decoder *decoder = (struct ldpc_decoder *)base;
	const struct lacuna_params *params = &base->codec->params;

	if (esi >= params->k)
		memcpy(decoder->repair + (esi - params->k) * params->symbol_size, symbol,
		       params->symbol_size);
	weigh_evidence(decoder, esi);
	return 0;
}

static int carry_out(const struct ldpc_decoder *decoder, const struct ldpc_plan *plan)
{
	const struct lacuna_codec *codec = decoder->base.codec;
	uint8_t **symbols = block_symbols(&codec->params, decoder->base.source, decoder->repair,
					  plan->row_count);
	struct ldpc_block block = block_of(codec, symbols);
	int rc = symbols ? ldpc_decode(&block, plan) : -ENOMEM;

	free(symbols);
	return rc;
}

static int solve(struct lacuna_decoder *base, struct budget *budget)
{
	struct ldpc_decoder *decoder = (struct ldpc_decoder *)base;
	struct ldpc_plan plan;

	(void)budget;
	if (decoder->doubt.shortfall > 0 || decoder->doubt.count > 0)
		return -EAGAIN;
	memset(decoder->evidence, 0, sizeof(decoder->evidence));

	int rc =
		ldpc_plan_init(&plan, ldpc_codec_matrix(base->codec), base->known, &decoder->doubt);
	if (rc == 0)
		rc = carry_out(decoder, &plan);
	ldpc_plan_release(&plan);
	return rc;
}

static struct block_cost cost(const struct lacuna_params *params)
{
	/* Over all its rows, a triangle adds fewer than 16 entries a row, and topping up two. */
	uint64_t rows = params->n - params->k,
		 entries = (uint64_t)params->n1 * params->k + 20 * rows;
	uint64_t inactive = min_u64(params->n, LDPC_MAX_INACTIVE);
	uint64_t matrix = 20 * entries, lists = 64 * (uint64_t)params->n;
	uint64_t core = (rows + 1) * (inactive / 8 + 8) +
			min_u64(inactive, rows) * (params->symbol_size + GF_ALIGNMENT);

	return (struct block_cost){
		.codec_memory = matrix + lists + core,
		.decoder_memory =
			rows * params->symbol_size + GF_ALIGNMENT + params->n * sizeof(uint64_t),
	};
}

const struct family ldpc_family = {
	.codec_size = sizeof(struct ldpc_codec),
	.decoder_size = sizeof(struct ldpc_decoder),
	.init = init,
	.release = release,
	.encode = encode,
	.init_decoder = init_decoder,
	.release_decoder = release_decoder,
	.add = add,
	.solve = solve,
	.cost = cost,
};
