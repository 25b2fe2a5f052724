/*
 * LDPC-Staircase beside OpenFEC: bench_ldpc LIBRARY.
 *
 * OpenFEC's decoder consumes its matrix, so both sides build one for every block that they decode.
 * For encoding, both build it once. With 1.25 k symbols peeling is enough; 1.05 k need elimination.
 */
#include "tests/bench/sample.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
	OPENFEC_STAIRCASE = 3,
	OPENFEC_ENCODER = 1,
	OPENFEC_DECODER = 2
};

struct openfec_params {
	uint32_t sources, repairs, symbol_size, seed;
	uint8_t n1;
};

/* All but is_complete() return 0 for success. */
static struct {
	int (*create)(void **session, int codec, uint8_t role, uint32_t verbosity);
	int (*release)(void *session);
	int (*set_params)(void *session, struct openfec_params *params);
	int (*encode)(void *session, void *symbols[], uint32_t esi);
	int (*add)(void *session, void *symbol, uint32_t esi);
	int (*finish)(void *session);
	bool (*is_complete)(void *session);
	int (*get_sources)(void *session, void *symbols[]);
} openfec;

struct peer {
	const struct sample *sample;
	void *encoder;
	void **symbols, **sources;
	bool checking;
};

static void *new_session(const struct lacuna_params *params, uint8_t role)
{
	struct openfec_params theirs = { params->k, params->n - params->k, params->symbol_size,
					 params->seed, params->n1 };
	void *session;

	insist(openfec.create(&session, OPENFEC_STAIRCASE, role, 0) == 0 &&
		       openfec.set_params(session, &theirs) == 0,
	       "OpenFEC refuses the parameters");
	return session;
}

static void encode(void *context)
{
	const struct peer *peer = context;

	for (uint32_t esi = peer->sample->params.k; esi < peer->sample->params.n; esi++)
		insist(openfec.encode(peer->encoder, peer->symbols, esi) == 0,
		       "OpenFEC cannot encode");
}

/* OpenFEC keeps pointers to the sources that it is given, and allocates those that it decodes. */
static void decode(void *context)
{
	const struct peer *peer = context;
	const struct sample *sample = peer->sample;
	void *session = new_session(&sample->params, OPENFEC_DECODER);
	int rc = 0;

	for (uint32_t i = 0; rc == 0 && i < sample->received && !openfec.is_complete(session); i++)
		rc = openfec.add(session, peer->symbols[sample->order[i]], sample->order[i]);
	if (rc == 0 && !openfec.is_complete(session))
		rc = openfec.finish(session);
	insist(rc == 0 && openfec.get_sources(session, peer->sources) == 0,
	       "OpenFEC cannot decode");
	openfec.release(session);
	for (uint32_t esi = 0; esi < sample->params.k; esi++) {
		insist(!peer->checking || memcmp(peer->sources[esi], peer->symbols[esi],
						 sample->params.symbol_size) == 0,
		       "OpenFEC's output is wrong");
		if (peer->sources[esi] != peer->symbols[esi])
			free(peer->sources[esi]);
	}
}

static void measure(uint32_t k)
{
	struct lacuna_params params = {
		LACUNA_LDPC_STAIRCASE, k, k * 3 / 2, 1024, .n1 = 5, .seed = 1
	};
	struct sample sample = sample_new(params, params.n - 1);
	size_t bytes = k * params.symbol_size, all = params.n * params.symbol_size;
	uint8_t *block = memcpy(new_noise(all), sample.symbols, bytes);
	struct peer peer = { &sample, new_session(&params, OPENFEC_ENCODER),
			     calloc(params.n, sizeof(void *)), calloc(k, sizeof(void *)), false };
	char label[64];

	insist(peer.symbols && peer.sources, "out of memory");
	for (uint32_t esi = 0; esi < params.n; esi++)
		peer.symbols[esi] = block + esi * params.symbol_size;
	encode(&peer);
	insist(memcmp(block, sample.symbols, all) == 0, "the repair symbols differ");
	snprintf(label, sizeof(label), "encode k=%u", k);
	race(label, sample_encoder(&sample), (struct contender){ encode, &peer, bytes });

	sample.fresh = true;
	for (unsigned percent = 125; percent > 100; percent -= 20) {
		sample.received = k * percent / 100;
		peer.checking = true;
		decode(&peer);
		peer.checking = false;
		snprintf(label, sizeof(label), "decode k=%u from %.2f k", k, percent / 100.0);
		race(label, sample_decoder(&sample), (struct contender){ decode, &peer, bytes });
	}

	openfec.release(peer.encoder);
	free(peer.symbols);
	free(peer.sources);
	free(block);
	sample_free(&sample);
}

int main(int argc, char **argv)
{
	insist(argc == 2, "usage: bench_ldpc LIBRARY");

	void *library = open_peer(argv[1]);
	find_function(library, "of_create_codec_instance", &openfec.create);
	find_function(library, "of_release_codec_instance", &openfec.release);
	find_function(library, "of_set_fec_parameters", &openfec.set_params);
	find_function(library, "of_build_repair_symbol", &openfec.encode);
	find_function(library, "of_decode_with_new_symbol", &openfec.add);
	find_function(library, "of_finish_decoding", &openfec.finish);
	find_function(library, "of_is_decoding_complete", &openfec.is_complete);
	find_function(library, "of_get_source_symbols_tab", &openfec.get_sources);

	race_begin("LDPC-Staircase beside OpenFEC: rate 2/3, N1=5, 1 KiB symbols", "Lacuna",
		   "OpenFEC");
	measure(1000);
	measure(20000);
	race_end();
	return 0;
}
