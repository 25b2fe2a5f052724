/* The public face of blocks: what is the same for every code. */
#include "plugin/block/codec.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* The steps that allocating and freeing take, however small a block is. */
#define DECODER_WORK 256

static const struct family *family_of(enum lacuna_code code)
{
	if (code_is_ldpc(code))
		return &ldpc_family;
	return code == LACUNA_RLNC ? &rlnc_family : &rs_family;
}

struct block_cost block_cost(const struct lacuna_params *params)
{
	const struct family *family = family_of(params->code);
	struct lacuna_params full = params_with_defaults(params);
	struct block_cost cost = family->cost(&full);

	cost.codec_memory += heap_size(family->codec_size);
	cost.decoder_memory +=
		heap_size(family->decoder_size) + heap_size(params->n * sizeof(bool));
	cost.solve_work += DECODER_WORK + pass_work(cost.decoder_memory);
	return cost;
}

uint8_t **block_symbols(const struct lacuna_params *params, const uint8_t *source, uint8_t *more,
			uint32_t count)
{
	uint8_t **symbols = reallocarray(NULL, params->k + count, sizeof(*symbols));

	if (!symbols)
		return NULL;
	for (uint32_t i = 0; i < params->k; i++)
		symbols[i] = (uint8_t *)source + i * params->symbol_size;
	for (uint32_t i = 0; i < count; i++)
		symbols[params->k + i] = more + i * params->symbol_size;
	return symbols;
}

int lacuna_codec_new(struct lacuna_codec **codec, const struct lacuna_params *params)
{
	*codec = NULL;
	if (lacuna_params_refusal(params))
		return -EINVAL;

	const struct family *family = family_of(params->code);
	struct lacuna_codec *made = calloc(1, family->codec_size);
	if (!made)
		return -ENOMEM;
	*made = (struct lacuna_codec){ family, params_with_defaults(params) };

	int rc = family->init(made);
	if (rc < 0)
		lacuna_codec_free(made);
	else
		*codec = made;
	return rc;
}

void lacuna_codec_free(struct lacuna_codec *codec)
{
	if (codec)
		codec->family->release(codec);
	free(codec);
}

int lacuna_codec_encode(const struct lacuna_codec *codec, const void *source, void *repair)
{
	uint32_t k = codec->params.k, n = codec->params.n;

	return n == k ? 0 : codec->family->encode(codec, source, k, n - k, repair);
}

int lacuna_codec_encode_one(const struct lacuna_codec *codec, const void *source, uint32_t esi,
			    void *symbol)
{
	if (esi < codec->params.k || esi >= codec->params.n)
		return -EINVAL;
	if (code_is_ldpc(codec->params.code))
		return -ENOTSUP;
	return codec->family->encode(codec, source, esi, 1, symbol);
}

int lacuna_codec_encode_part(const struct lacuna_codec *codec, const void *source, uint32_t first,
			     uint32_t count, void *repair, uint32_t wanted)
{
	uint32_t k = codec->params.k, n = codec->params.n;

	if (count == 0 || first >= k || count > k - first || wanted > n - k)
		return -EINVAL;
	if (!codec->family->encode_part)
		return -ENOTSUP;
	return wanted == 0
		       ? 0
		       : codec->family->encode_part(codec, source, first, count, repair, wanted);
}

static bool rise_within(const uint32_t esis[], uint32_t count, uint32_t least, uint32_t end)
{
	for (uint32_t i = 0; i < count; least = esis[i++] + 1)
		if (esis[i] < least || esis[i] >= end)
			return false;
	return true;
}

int lacuna_codec_decode_part(const struct lacuna_codec *codec, uint32_t count,
			     const uint32_t repair_esis[], const void *repair,
			     const uint32_t source_esis[], void *source)
{
	uint32_t k = codec->params.k, n = codec->params.n;

	if (count == 0 || !rise_within(source_esis, count, 0, k) ||
	    !rise_within(repair_esis, count, k, n))
		return -EINVAL;
	if (!codec->family->decode_part)
		return -ENOTSUP;
	return codec->family->decode_part(codec, count, repair_esis, repair, source_esis, source);
}

int lacuna_decoder_new(struct lacuna_decoder **decoder, const struct lacuna_codec *codec,
		       void *source)
{
	struct lacuna_decoder *made = calloc(1, codec->family->decoder_size);

	*decoder = NULL;
	if (!made)
		return -ENOMEM;
	made->codec = codec;
	made->source = source;
	made->known = calloc(codec->params.n, sizeof(bool));

	int rc = made->known ? codec->family->init_decoder(made) : -ENOMEM;
	if (rc < 0)
		lacuna_decoder_free(made);
	else
		*decoder = made;
	return rc;
}

void lacuna_decoder_free(struct lacuna_decoder *decoder)
{
	if (!decoder)
		return;
	decoder->codec->family->release_decoder(decoder);
	free(decoder->known);
	free(decoder);
}

int lacuna_decoder_add(struct lacuna_decoder *decoder, uint32_t esi, const void *symbol)
{
	const struct lacuna_params *params = &decoder->codec->params;

	if (esi >= params->n)
		return -EINVAL;
	if (decoder->known[esi] || decoder->sources == params->k)
		return 0;

	int rc = decoder->codec->family->add(decoder, esi, symbol);
	if (rc < 0)
		return rc;
	if (esi < params->k) {
		uint8_t *place = decoder->source + esi * params->symbol_size;

		if (place != symbol)
			memcpy(place, symbol, params->symbol_size);
		decoder->sources++;
	}
	decoder->known[esi] = true;
	decoder->count++;
	return 0;
}

uint32_t block_shortfall(const struct lacuna_decoder *decoder)
{
	uint32_t k = decoder->codec->params.k;

	if (decoder->sources == k)
		return 0;
	return max_u64(k - min_u64(k, decoder->count), decoder->shortfall);
}

int block_solve(struct lacuna_decoder *decoder, struct budget *budget)
{
	const struct family *family = decoder->codec->family;
	uint32_t k = decoder->codec->params.k;
	struct budget before = *budget;

	if (decoder->sources == k)
		return 0;
	if (decoder->count < k)
		return -EAGAIN;
	if (budget->effort == EFFORT_LINEAR && !family->can_be_linear)
		return -EDQUOT;

	int rc = family->solve(decoder, budget);
	if (rc == 0)
		decoder->sources = k;
	if (rc == -ENOMEM)
		budget->work = before.work; /* so that the call can be repeated */
	return rc;
}

int lacuna_decoder_solve(struct lacuna_decoder *decoder)
{
	int rc = block_solve(decoder, &NO_LIMITS);

	return rc == -EDQUOT ? -EAGAIN : rc;
}
