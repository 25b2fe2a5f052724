/* Systematic RLNC behind the block interface: one generation, with coefficients from one seed. */
#include "plugin/block/codec.h"
#include "plugin/rlnc/system.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct rlnc_codec {
	struct lacuna_codec base;
	struct gf_field field;
	gf_element *weights; /* k for each repair symbol */
};

struct rlnc_decoder {
	struct lacuna_decoder base;
	struct rlnc_system system;
};

static int init(struct lacuna_codec *base)
{
	struct rlnc_codec *codec = (struct rlnc_codec *)base;
	const struct lacuna_params *params = &base->params;
	size_t count = (size_t)params->k * (params->n - params->k);
	struct tinymt generator = tinymt_seeded(params->seed);

	codec->weights = calloc(count + 1, sizeof(gf_element));
	if (!codec->weights)
		return -ENOMEM;
	for (size_t i = 0; i < count; i++)
		codec->weights[i] = rlnc_draw(&generator, params->field_bits);
	return gf_field_init(&codec->field, 8);
}

static void release(struct lacuna_codec *base)
{
	struct rlnc_codec *codec = (struct rlnc_codec *)base;

	gf_field_release(&codec->field);
	free(codec->weights);
}

static const gf_element *weights_of(const struct lacuna_codec *base, uint32_t esi)
{
	return ((const struct rlnc_codec *)base)->weights +
	       (size_t)(esi - base->params.k) * base->params.k;
}

static int encode(const struct lacuna_codec *base, const uint8_t *source, uint32_t first,
		  uint32_t count, uint8_t *repair)
{
	const struct rlnc_codec *codec = (const struct rlnc_codec *)base;
	struct gf_matrix matrix = { weights_of(base, first), count, base->params.k };
	uint8_t **symbols = block_symbols(&base->params, source, repair, count);

	if (!symbols)
		return -ENOMEM;
	gf_multiply(&codec->field, matrix, (const uint8_t *const *)symbols,
		    symbols + base->params.k, base->params.symbol_size, GF_SET);
	free(symbols);
	return 0;
}

static struct rlnc_system *system_of(struct lacuna_decoder *base)
{
	return &((struct rlnc_decoder *)base)->system;
}

static int init_decoder(struct lacuna_decoder *base)
{
	const struct rlnc_codec *codec = (const struct rlnc_codec *)base->codec;

	return rlnc_system_init(system_of(base), &codec->field, codec->base.params.k,
				codec->base.params.symbol_size);
}

static void release_decoder(struct lacuna_decoder *base)
{
	rlnc_system_release(system_of(base));
}

static int add_equation(struct lacuna_decoder *base, uint32_t esi, const uint8_t *symbol)
{
	struct rlnc_system *system = system_of(base);

	if (esi < system->width)
		return rlnc_system_add_source(system, esi, symbol);

	const gf_element *weights = weights_of(base->codec, esi);
	for (uint32_t i = 0; i < system->width; i++)
		system->vector[i] = (uint8_t)weights[i];
	return rlnc_system_add(system, symbol);
}

static int add(struct lacuna_decoder *base, uint32_t esi, const uint8_t *symbol)
{
	int rc = add_equation(base, esi, symbol);

	base->shortfall = system_of(base)->width - system_of(base)->rank;
	return rc;
}

/* The work was done as the symbols came, each of them once, so there is nothing to pay. */
static int solve(struct lacuna_decoder *base, struct budget *budget)
{
	const struct rlnc_system *system = system_of(base);

	(void)budget;
	if (system->rank < system->width)
		return -EAGAIN;
	for (uint32_t i = 0; i < system->width; i++)
		if (!base->known[i])
			memcpy(base->source + i * system->symbol_size, system->rows[i].data,
			       system->symbol_size);
	return 0;
}

/* Only a repair symbol can add to the rows that have a rest; without one, sources are just kept. */
static struct block_cost cost(const struct lacuna_params *params)
{
	uint64_t k = params->k, repair = params->n - k, unsolved = min_u64(k, repair);
	uint64_t field = gf_field_memory(8), pass = pass_work(params->symbol_size);
	uint64_t insertion =
		64 + 2 * pass + (repair ? 3 * k : 0) + unsolved * (3 * pass_work(k) + pass);

	return (struct block_cost){
		.codec_memory = field + 3 * (heap_overhead(field) + 64) +
				heap_size((k * repair + 1) * sizeof(gf_element)),
		.decoder_memory = rlnc_system_memory(k, params->symbol_size, unsolved),
		.codec_work = field + 4 * k * repair,
		.solve_work = params->n * insertion + repair * k * (2 + pass),
	};
}

const struct family rlnc_family = {
	.can_be_linear = true,
	.codec_size = sizeof(struct rlnc_codec),
	.decoder_size = sizeof(struct rlnc_decoder),
	.init = init,
	.release = release,
	.encode = encode,
	.init_decoder = init_decoder,
	.release_decoder = release_decoder,
	.add = add,
	.solve = solve,
	.cost = cost,
};
