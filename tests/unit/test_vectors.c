/* Every row of tests/vectors, both ways, and the frozen bytes of stripes. */
#include "plugin/common/bytes.h"
#include "plugin/rlnc/coefficients.h"
#include "plugin/wire/representation.h"
#include "tests/unit/unit.h"

#include <lacuna/block.h>
#include <lacuna/stripe.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#ifndef VECTORS
#define VECTORS "tests/vectors"
#endif

enum column {
	SCHEME,
	SETTINGS,
	K,
	N,
	E,
	FIRST,
	LAST,
	CRC,
	AGREED,
	VECTOR_START,
	VECTOR_CRC,
	HEADER,
	COLUMNS
};

static void for_each_row(const char *path, void (*check)(char *const row[COLUMNS]))
{
	FILE *file = fopen(path, "r");
	char line[2048];
	unsigned rows = 0;

	REQUIRE(file);
	while (fgets(line, sizeof(line), file)) {
		char *row[COLUMNS], *rest = line;

		if (line[0] == '#')
			continue;
		for (size_t i = 0; i < COLUMNS; i++)
			row[i] = strsep(&rest, "\t\n");
		check(row);
		rows++;
	}
	CHECK(fclose(file) == 0 && rows > 0);
}

static uint32_t number(const char *text)
{
	return (uint32_t)strtoul(text, NULL, 10);
}

static uint32_t setting(char *const row[COLUMNS], const char *name)
{
	const char *found = strstr(row[SETTINGS], name);

	return found ? number(found + strlen(name)) : 0;
}

static bool starts_with(const uint8_t *bytes, const char *hex)
{
	for (; hex[0] && hex[1]; hex += 2)
		if (*bytes++ != strtoul((char[]){ hex[0], hex[1], '\0' }, NULL, 16))
			return false;
	return true;
}

static uint32_t crc_on(uint32_t crc, const uint8_t *bytes, size_t size)
{
	crc = ~crc;
	for (size_t i = 0; i < size; i++) {
		crc ^= bytes[i];
		for (int bit = 0; bit < 8; bit++)
			crc = crc >> 1 ^ (crc & 1 ? 0xedb88320 : 0);
	}
	return ~crc;
}

static bool has_crc(const uint8_t *bytes, size_t size, const char *hex)
{
	return crc_on(0, bytes, size) == strtoul(hex, NULL, 16);
}

static uint8_t *new_source(size_t size)
{
	uint8_t *source = unit_alloc(size);
	uint32_t state = 1;

	for (size_t i = 0; i < size; i++) {
		state = state * 1103515245 + 12345;
		source[i] = (uint8_t)(state >> 16);
	}
	return source;
}

static void check_block(char *const row[COLUMNS])
{
	struct lacuna_params params = {
		LACUNA_RS,          number(row[K]),      number(row[N]),       number(row[E]),
		setting(row, "m="), setting(row, "N1="), setting(row, "seed=")
	};
	size_t size = params.symbol_size;
	uint8_t *block = new_source(params.n * size), *repair = block + params.k * size;
	uint8_t *decoded = unit_alloc(params.k * size);
	struct lacuna_codec *codec;
	struct lacuna_decoder *decoder;

	CHECK(strcmp(row[SCHEME], "rs-spec") == 0 ||
	      lacuna_code_from_name(row[SCHEME], &params.code) == 0);
	REQUIRE(lacuna_codec_new(&codec, &params) == 0);
	CHECK(lacuna_codec_encode(codec, block, repair) == 0);
	CHECK(starts_with(repair, row[FIRST]) &&
	      starts_with(block + (params.n - 1) * size, row[LAST]));
	CHECK(has_crc(repair, (params.n - params.k) * size, row[CRC]));

	REQUIRE(lacuna_decoder_new(&decoder, codec, decoded) == 0);
	for (uint32_t esi = params.n; esi-- > 0 && lacuna_decoder_solve(decoder) != 0;)
		CHECK(lacuna_decoder_add(decoder, esi, block + esi * size) == 0);
	CHECK(lacuna_decoder_solve(decoder) == 0 && memcmp(decoded, block, params.k * size) == 0);
	lacuna_decoder_free(decoder);
	lacuna_codec_free(codec);
	free(decoded);
	free(block);
}

static void blocks_match_the_vectors(void)
{
	for_each_row(VECTORS "/rs-spec.tsv", check_block);
	for_each_row(VECTORS "/rs-rizzo.tsv", check_block);
	for_each_row(VECTORS "/ldpc-staircase.tsv", check_block);
	for_each_row(VECTORS "/ldpc-triangle.tsv", check_block);
	for_each_row(VECTORS "/rlnc.tsv", check_block);
}

/* A node that knows all its sources recodes with the very coefficients that it draws. */
static void check_representations(char *const row[COLUMNS])
{
	struct lacuna_rlnc_config config = { setting(row, "m="), number(row[E]), number(row[K]),
					     strstr(row[SETTINGS], "large") };
	unsigned symbols = number(row[N]) - config.window, seed = setting(row, "seed=");
	uint8_t *source = new_source(config.window * config.symbol_size), packet[4096];
	struct lacuna_rlnc_representation got;
	struct lacuna_rlnc *node;

	REQUIRE(lacuna_rlnc_new(&node, &config) == 0);
	for (uint32_t i = 0; i < config.window; i++)
		CHECK(lacuna_rlnc_add_source(node, i, source + i * config.symbol_size) == 0);

	int size = lacuna_rlnc_send_seeded(node, symbols, seed, packet, sizeof(packet));
	REQUIRE(size > 0 && lacuna_rlnc_parse(&config, &got, packet, size) == size);
	CHECK(starts_with(packet, row[HEADER]) && got.data == packet + strlen(row[HEADER]) / 2);
	CHECK(has_crc(got.data, symbols * config.symbol_size, row[CRC]));

	size = lacuna_rlnc_send_recoded(node, symbols, seed, packet, sizeof(packet));
	REQUIRE(size > 0 && lacuna_rlnc_parse(&config, &got, packet, size) == size);
	CHECK(starts_with(got.coefficients, row[VECTOR_START]));
	CHECK(has_crc(got.coefficients, got.data - got.coefficients, row[VECTOR_CRC]));
	CHECK(has_crc(got.data, symbols * config.symbol_size, row[CRC]));
	lacuna_rlnc_free(node);
	free(source);
}

static void representations_match_the_vectors(void)
{
	for_each_row(VECTORS "/rlnc.tsv", check_representations);
}

static void check_tinymt(char *const row[COLUMNS])
{
	struct tinymt generator = tinymt_seeded(number(row[1]));
	unsigned count = 0;

	for (char *rest = row[2]; rest; count++)
		CHECK(tinymt_next(&generator) == number(strsep(&rest, ",")));
	CHECK(count == 50);
}

static void tinymt_matches_the_vectors(void)
{
	for_each_row(VECTORS "/tinymt32.tsv", check_tinymt);
}

/* One CRC over the parity and the OTI of every geometry in the table. */
static uint32_t crc_of_stripes(enum lacuna_code code)
{
	enum {
		SIZE = 640,
		ROOM = 2 * SIZE
	};
	uint8_t *bytes = new_source(16 * ROOM), *fragments[16], oti[LACUNA_STRIPE_MAX_OTI];
	uint32_t crc = 0;

	for (size_t i = 0; i < ARRAY_SIZE(fragments); i++)
		fragments[i] = bytes + i * ROOM;
	for (unsigned shape = 0; shape < 11 * 4; shape++) {
		unsigned k = 2 + shape / 4, m = 1 + shape % 4;
		struct lacuna_stripe *stripe;

		REQUIRE(lacuna_stripe_new(&stripe, code, k, m) == 0);
		CHECK(lacuna_stripe_encode(stripe, (const uint8_t *const *)fragments,
					   fragments + 12, SIZE) == 0);
		for (unsigned i = 0; i < m; i++)
			crc = crc_on(crc, fragments[12 + i],
				     lacuna_stripe_parity_size(stripe, SIZE));

		int size = lacuna_stripe_oti(stripe, SIZE, 3, oti);
		REQUIRE(size > 0);
		crc = crc_on(crc, oti, size);
		lacuna_stripe_free(stripe);
	}
	free(bytes);
	return crc;
}

/* Stored data depends on these. If one changes, the code is wrong, not the number. */
static void stripes_never_change(void)
{
	CHECK(crc_of_stripes(LACUNA_RS) == 0xb76d135b);
	CHECK(crc_of_stripes(LACUNA_RS_RIZZO) == 0x7f370a6a);
	CHECK(crc_of_stripes(LACUNA_LDPC_STAIRCASE) == 0xf1bb3141);
	CHECK(crc_of_stripes(LACUNA_LDPC_TRIANGLE) == 0x3ee6e08b);
	CHECK(crc_of_stripes(LACUNA_RLNC) == 0xfce70b43);
}

const struct unit_test unit_tests[] = {
	TEST(blocks_match_the_vectors),
	TEST(representations_match_the_vectors),
	TEST(tinymt_matches_the_vectors),
	TEST(stripes_never_change),
	{ 0 },
};
