/* Reed-Solomon behind the block interface. Weights are worked out a few rows at a time. */
#include "plugin/block/codec.h"
#include "plugin/common/bytes.h"
#include "plugin/rs/rs.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define BATCH_ROWS 32

struct rs_codec {
	struct lacuna_codec base;
	struct gf_field field;
	struct rs_code code;
};

struct rs_decoder {
	struct lacuna_decoder base;
	uint8_t *repair; /* symbols in the order of their arrival */
	uint32_t *esis;  /* of each of them */
	uint32_t kept;
};

static int init(struct lacuna_codec *base)
{
	struct rs_codec *codec = (struct rs_codec *)base;
	const struct lacuna_params *params = &base->params;

	if (gf_field_init(&codec->field, params->field_bits) < 0)
		return -ENOMEM;
	return rs_init(&codec->code, &codec->field, params->code == LACUNA_RS_RIZZO, params->k,
		       params->n);
}

static void release(struct lacuna_codec *base)
{
	struct rs_codec *codec = (struct rs_codec *)base;

	rs_release(&codec->code);
	gf_field_release(&codec->field);
}

static gf_element *new_batch(uint32_t k, uint32_t rows)
{
	return reallocarray(NULL, min_u64(rows, BATCH_ROWS) * k, sizeof(gf_element));
}

static int encode(const struct lacuna_codec *base, const uint8_t *source, uint32_t first,
		  uint32_t count, uint8_t *repair)
{
	const struct rs_codec *codec = (const struct rs_codec *)base;
	uint32_t k = base->params.k;
	uint8_t **symbols = block_symbols(&base->params, source, repair, count);
	gf_element *weights = new_batch(k, count);
	int rc = symbols && weights ? 0 : -ENOMEM;

	for (uint32_t done = 0; rc == 0 && done < count; done += BATCH_ROWS) {
		struct gf_matrix batch = { weights, min_u64(count - done, BATCH_ROWS), k };

		for (uint32_t row = 0; row < batch.rows; row++)
			rs_repair_weights(&codec->code, first + done + row, weights + row * k);
		gf_multiply(&codec->field, batch, (const uint8_t *const *)symbols,
			    symbols + k + done, base->params.symbol_size, GF_SET);
	}
	free(weights);
	free(symbols);
	return rc;
}

/* No block needs more than k repair symbols. */
static uint32_t most_kept(const struct lacuna_params *params)
{
	return min_u64(params->k, params->n - params->k);
}

static int init_decoder(struct lacuna_decoder *base)
{
	struct rs_decoder *decoder = (struct rs_decoder *)base;
	const struct lacuna_params *params = &base->codec->params;

	decoder->repair = malloc(most_kept(params) * params->symbol_size + 1);
	decoder->esis = calloc(params->k, sizeof(*decoder->esis));
	return decoder->repair && decoder->esis ? 0 : -ENOMEM;
}

static void release_decoder(struct lacuna_decoder *base)
{
	struct rs_decoder *decoder = (struct rs_decoder *)base;

	free(decoder->repair);
	free(decoder->esis);
}

static int add(struct lacuna_decoder *base, uint32_t esi, const uint8_t *symbol)
{
	struct rs_decoder *decoder = (struct rs_decoder *)base;
	const struct lacuna_params *params = &base->codec->params;

	if (esi >= params->k && base->count < params->k) {
		memcpy(decoder->repair + decoder->kept * params->symbol_size, symbol,
		       params->symbol_size);
		decoder->esis[decoder->kept++] = esi;
	}
	return 0;
}

/* Leaves the basis in the first k of `symbols`, and the places of the lost sources after them. */
static void choose_basis(const struct rs_decoder *decoder, struct rs_basis *basis,
			 uint8_t **symbols)
{
	uint32_t k = decoder->base.codec->params.k, lost = 0;

	for (uint32_t i = 0; i < k; i++) {
		basis->esis[i] = i;
		if (decoder->base.known[i])
			continue;

		uint8_t *place = symbols[i];
		symbols[i] = symbols[k + lost];
		symbols[k + lost] = place;
		basis->esis[i] = decoder->esis[lost];
		basis->lost[lost++] = i;
	}
}

/* For each lost source and each symbol of the basis: a weight, its maps, and a pass. */
static uint64_t solve_work(const struct lacuna_params *params, uint64_t lost)
{
	uint64_t pass = pass_work(params->symbol_size);

	if (params->field_bits == 16)
		pass = 8 + 2 * pass;
	else if (8 % params->field_bits)
		pass = 8 + params->symbol_size;
	return (lost + 1) * params->k * (2 + pass);
}

static int solve(struct lacuna_decoder *base, struct budget *budget)
{
	const struct rs_decoder *decoder = (const struct rs_decoder *)base;
	const struct rs_codec *codec = (const struct rs_codec *)base->codec;
	const struct lacuna_params *params = &base->codec->params;
	uint32_t k = params->k, lost = k - base->sources;

	if (!budget_spend(budget, solve_work(params, lost)))
		return -EDQUOT;

	uint8_t **symbols = block_symbols(params, base->source, decoder->repair, lost);
	gf_element *weights = new_batch(k, lost);
	struct rs_basis basis = { calloc(k, sizeof(uint32_t)), calloc(lost, sizeof(uint32_t)), lost,
				  calloc(k, sizeof(gf_element)) };
	int rc = -ENOMEM;

	if (!symbols || !weights || !basis.esis || !basis.lost || !basis.products)
		goto out;
	choose_basis(decoder, &basis, symbols);
	rs_basis_prepare(&codec->code, &basis);
	for (uint32_t done = 0; done < lost; done += BATCH_ROWS) {
		struct gf_matrix batch = { weights, min_u64(lost - done, BATCH_ROWS), k };

		for (uint32_t row = 0; row < batch.rows; row++)
			rs_basis_weights(&codec->code, &basis, basis.lost[done + row],
					 weights + row * k);
		gf_multiply(&codec->field, batch, (const uint8_t *const *)symbols,
			    symbols + k + done, params->symbol_size, GF_SET);
	}
	rc = 0;
out:
	free(basis.products);
	free(basis.lost);
	free(basis.esis);
	free(weights);
	free(symbols);
	return rc;
}

static struct block_cost cost(const struct lacuna_params *params)
{
	uint64_t k = params->k, lost = most_kept(params);
	uint64_t field = gf_field_memory(params->field_bits);

	return (struct block_cost){
		/* The field's tables are three allocations, one of them aligned. */
		.codec_memory = field + 3 * (heap_overhead(field) + 64) +
				2 * heap_size(params->n * sizeof(gf_element)),
		.decoder_memory =
			heap_size(lost * params->symbol_size + 1) + heap_size(k * sizeof(uint32_t)),
		.scratch_memory = heap_size((k + lost) * sizeof(uint8_t *)) +
				  heap_size(min_u64(lost, BATCH_ROWS) * k * sizeof(gf_element)) +
				  heap_size(k * sizeof(uint32_t)) +
				  heap_size(lost * sizeof(uint32_t)) +
				  heap_size(k * sizeof(gf_element)),
		.codec_work = field + 8 * params->n,
		.solve_work = solve_work(params, lost),
	};
}

const struct family rs_family = {
	.codec_size = sizeof(struct rs_codec),
	.decoder_size = sizeof(struct rs_decoder),
	.init = init,
	.release = release,
	.encode = encode,
	.init_decoder = init_decoder,
	.release_decoder = release_decoder,
	.add = add,
	.solve = solve,
	.cost = cost,
};
