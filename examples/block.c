/* Encodes one LDPC block, and decodes it although every fourth symbol is lost. */
#include <errno.h>
#include <lacuna/block.h>
#include <stdio.h>
#include <string.h>

enum {
	K = 1000,
	N = 1500,
	SIZE = 16
};

static char symbols[N][SIZE], decoded[K][SIZE];

static int decode(const struct lacuna_codec *codec)
{
	struct lacuna_decoder *decoder;
	int rc = lacuna_decoder_new(&decoder, codec, decoded);

	for (uint32_t esi = 0; rc == 0 && esi < N; esi++)
		if (esi % 4 != 0)
			rc = lacuna_decoder_add(decoder, esi, symbols[esi]);
	if (rc == 0)
		rc = lacuna_decoder_solve(decoder);
	lacuna_decoder_free(decoder);
	return rc;
}

int main(void)
{
	struct lacuna_params params = { .code = LACUNA_LDPC_STAIRCASE,
					.k = K,
					.n = N,
					.symbol_size = SIZE,
					.n1 = 5,
					.seed = 1 };
	struct lacuna_codec *codec;

	for (int i = 0; i < K; i++)
		snprintf(symbols[i], SIZE, "symbol %d", i);

	int rc = lacuna_codec_new(&codec, &params);
	if (rc == 0)
		rc = lacuna_codec_encode(codec, symbols, symbols[K]);
	if (rc == 0)
		rc = decode(codec);
	lacuna_codec_free(codec);
	if (rc < 0) {
		fprintf(stderr, "block: %s\n", rc == -EAGAIN ? "too few symbols" : strerror(-rc));
		return 1;
	}
	printf("recovered %s\n", decoded[400]);
	return 0;
}
