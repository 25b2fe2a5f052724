#include "tests/bench/sample.h"

#include <stdlib.h>
#include <string.h>

static size_t source_size(const struct sample *sample)
{
	return sample->params.k * sample->params.symbol_size;
}

static void refresh(struct sample *sample)
{
	if (sample->codec && !sample->fresh)
		return;
	lacuna_codec_free(sample->codec);
	insist(lacuna_codec_new(&sample->codec, &sample->params) == 0, "cannot make a codec");
}

static void encode(void *context)
{
	struct sample *sample = context;

	refresh(sample);
	insist(lacuna_codec_encode(sample->codec, sample->symbols,
				   sample->symbols + source_size(sample)) == 0,
	       "cannot encode");
}

/* Every received symbol is copied, as it would be from a packet. */
static void decode(void *context)
{
	struct sample *sample = context;
	struct lacuna_decoder *decoder;

	refresh(sample);

	int rc = lacuna_decoder_new(&decoder, sample->codec, sample->decoded);
	for (uint32_t i = 0; rc == 0 && i < sample->received; i++)
		rc = lacuna_decoder_add(decoder, sample->order[i],
					sample->symbols +
						sample->order[i] * sample->params.symbol_size);
	insist(rc == 0 && lacuna_decoder_solve(decoder) == 0, "cannot decode");
	lacuna_decoder_free(decoder);
}

struct sample sample_new(struct lacuna_params params, uint32_t received)
{
	struct sample sample = { params, .received = received,
				 .symbols = new_noise(params.n * params.symbol_size),
				 .order = (uint32_t *)new_noise(params.n * sizeof(uint32_t)),
				 .decoded = new_noise(params.k * params.symbol_size) };

	for (uint32_t esi = 0; esi < params.n; esi++) {
		uint32_t place = random_below(esi + 1);

		sample.order[esi] = sample.order[place];
		sample.order[place] = esi;
	}
	encode(&sample);
	return sample;
}

void sample_free(struct sample *sample)
{
	lacuna_codec_free(sample->codec);
	free(sample->symbols);
	free(sample->order);
	free(sample->decoded);
}

struct contender sample_decoder(struct sample *sample)
{
	memset(sample->decoded, 0, source_size(sample));
	decode(sample);
	insist(memcmp(sample->decoded, sample->symbols, source_size(sample)) == 0, "wrong output");
	return (struct contender){ decode, sample, source_size(sample) };
}

struct contender sample_encoder(struct sample *sample)
{
	encode(sample);
	sample_decoder(sample);
	return (struct contender){ encode, sample, source_size(sample) };
}
