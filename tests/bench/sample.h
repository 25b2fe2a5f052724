/* An encoded block with a loss to decode, as a contender in races. */
#ifndef LACUNA_TESTS_BENCH_SAMPLE_H
#define LACUNA_TESTS_BENCH_SAMPLE_H

#include "tests/bench/race.h"

#include <lacuna/block.h>

struct sample {
	struct lacuna_params params;
	struct lacuna_codec *codec;
	bool fresh;        /* each run makes its own codec */
	uint8_t *symbols;  /* all n */
	uint32_t *order;   /* the ESIs, shuffled */
	uint32_t received; /* how many of those a decoder gets */
	uint8_t *decoded;
};

struct sample sample_new(struct lacuna_params params, uint32_t received);
void sample_free(struct sample *sample);

/* Each checks its output once, before the race. */
struct contender sample_encoder(struct sample *sample);
struct contender sample_decoder(struct sample *sample);

#endif
