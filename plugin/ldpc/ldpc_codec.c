/*
 * LDPC behind the block interface.
 *
 * The decoder stores symbols, and from the first call of solve() on it peels as they come. It plans
 * an elimination only when there are as many equations as unknowns. After a failure it keeps the
 * codewords that showed the doubt, and plans again only once new symbols have ruled out all of
 * them.
 *
 * Peeling is what the stated cost pays for. Elimination is paid from the budget's spare work, and
 * one that the budget cannot afford waits for more symbols, each of which makes the core smaller.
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
	struct ldpc_peeler peeler; /* zeros until the first solve */
	struct ldpc_doubt doubt;
	uint32_t postponed; /* the symbols to wait for after an elimination that cost too much */
};

const struct ldpc_matrix *ldpc_codec_matrix(const struct lacuna_codec *codec)
{
	return &((const struct ldpc_codec *)codec)->matrix;
}

static struct ldpc_shape shape_of(const struct lacuna_params *params)
{
	return (struct ldpc_shape){ params->code == LACUNA_LDPC_TRIANGLE, params->k, params->n,
				    params->n1, params->seed };
}

static int init(struct lacuna_codec *base)
{
	struct ldpc_shape shape = shape_of(&base->params);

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

	ldpc_peeler_release(&decoder->peeler);
	free(decoder->repair);
	free(decoder->doubt.codewords);
}

static void update_shortfall(struct ldpc_decoder *decoder)
{
	decoder->base.shortfall = max_u64(ldpc_peeler_shortfall(&decoder->peeler),
					  max_u64(decoder->doubt.shortfall, decoder->doubt.count));
}

static void note_news(struct ldpc_decoder *decoder, uint32_t esi)
{
	struct ldpc_doubt *doubt = &decoder->doubt;

	if (doubt->count > 0)
		ldpc_doubt_weigh(doubt, doubt->codewords[esi]);
	doubt->shortfall -= doubt->shortfall > 0;
	decoder->postponed -= decoder->postponed > 0;
	update_shortfall(decoder);
}

static int add(struct lacuna_decoder *base, uint32_t esi, const uint8_t *symbol)
{
	struct ldpc_decoder *decoder = (struct ldpc_decoder *)base;
	const struct lacuna_params *params = &base->codec->params;

	if (esi >= params->k)
		memcpy(decoder->repair + (esi - params->k) * params->symbol_size, symbol,
		       params->symbol_size);
	if (decoder->peeler.matrix && ldpc_peeler_add(&decoder->peeler, esi))
		note_news(decoder, esi);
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

/* One walk over the matrix, and one that adds up symbols as it goes. */
static uint64_t walk_work(const struct lacuna_params *params)
{
	struct ldpc_shape shape = shape_of(params);

	return 8 * (ldpc_most_entries(&shape) + params->n);
}

static uint64_t sums_work(const struct lacuna_params *params)
{
	struct ldpc_shape shape = shape_of(params);

	return 2 * ldpc_most_entries(&shape) * pass_work(params->symbol_size);
}

static uint64_t peeling_work(const struct lacuna_params *params)
{
	return walk_work(params) + sums_work(params);
}

static uint64_t elimination_memory(const struct lacuna_params *params, uint32_t inactive)
{
	struct ldpc_shape shape = shape_of(params);

	return ldpc_factor_memory(&shape, inactive) +
	       ldpc_core_memory(inactive, params->symbol_size);
}

/*
 * The core for which the stated memory has room. It is a fit to what random losses leave, with a
 * margin: a share of the lost sources, which grows with N1, and at low rates with the rows.
 */
static uint32_t usual_inactive(const struct lacuna_params *params)
{
	uint64_t k = params->k, rows = params->n - k, lost = k * rows / params->n;
	uint64_t excess = params->code == LACUNA_LDPC_TRIANGLE ? rows : rows - min_u64(rows, 2 * k);
	uint64_t usual = 128 + min_u64(lost, lost * params->n1 / 20 + lost * excess / (8 * k));

	return min_u64(min_u64(usual, rows), LDPC_MAX_INACTIVE);
}

static int eliminate(struct ldpc_decoder *decoder, struct ldpc_plan *plan, struct budget *budget)
{
	const struct lacuna_params *params = &decoder->base.codec->params;
	uint64_t needed = elimination_memory(params, plan->inactive_count);
	uint64_t stated = elimination_memory(params, usual_inactive(params));
	uint64_t finish =
		sums_work(params) + ldpc_core_work(plan->inactive_count, params->symbol_size);

	if (plan->inactive_count > LDPC_MAX_INACTIVE ||
	    (needed > stated && needed - stated > budget->spare_memory) ||
	    !budget_spend_spare(budget, finish))
		return -EDQUOT;

	int rc = ldpc_plan_factor(plan, decoder->peeler.matrix, &decoder->doubt, budget);
	if (rc < 0)
		budget->spare_work += finish;
	return rc;
}

static int attempt(struct ldpc_decoder *decoder, struct budget *budget)
{
	struct ldpc_plan plan;
	int rc = ldpc_plan_order(&plan, &decoder->peeler, decoder->base.known);

	if (rc == 0 && plan.inactive_count > 0)
		rc = eliminate(decoder, &plan, budget);
	if (rc == 0)
		rc = carry_out(decoder, &plan);
	decoder->postponed = rc == -EDQUOT ? 1 + plan.inactive_count / 8 : 0;
	update_shortfall(decoder);
	ldpc_plan_release(&plan);
	return rc;
}

static int solve(struct lacuna_decoder *base, struct budget *budget)
{
	struct ldpc_decoder *decoder = (struct ldpc_decoder *)base;
	const struct lacuna_params *params = &base->codec->params;

	if (!decoder->peeler.matrix) {
		if (!budget_spend(budget, peeling_work(params)))
			return -EDQUOT;
		if (ldpc_peeler_init(&decoder->peeler, ldpc_codec_matrix(base->codec),
				     base->known) < 0)
			return -ENOMEM;
		update_shortfall(decoder);
	}
	if (decoder->peeler.open_sources == 0)
		return attempt(decoder, budget);
	if (base->shortfall > 0)
		return -EAGAIN;
	if (budget->effort == EFFORT_LINEAR ||
	    (budget->effort == EFFORT_USUAL && decoder->postponed > 0) ||
	    !budget_spend_spare(budget, walk_work(params)))
		return -EDQUOT;
	return attempt(decoder, budget);
}

static struct block_cost cost(const struct lacuna_params *params)
{
	struct ldpc_shape shape = shape_of(params);
	uint64_t k = params->k, n = params->n;
	uint64_t solving = ldpc_order_memory(k, n) + heap_size(n * sizeof(uint8_t *)) +
			   elimination_memory(params, usual_inactive(params));

	return (struct block_cost){
		.codec_memory = ldpc_matrix_memory(&shape),
		.decoder_memory = heap_size((n - k) * params->symbol_size + 2 * GF_ALIGNMENT) +
				  heap_size(n * sizeof(uint64_t)) + ldpc_peeler_memory(k, n),
		.scratch_memory = max_u64(ldpc_builder_memory(&shape), solving),
		.codec_work = 3 * walk_work(params),
		.solve_work = peeling_work(params),
	};
}

const struct family ldpc_family = {
	.can_be_linear = true,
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
