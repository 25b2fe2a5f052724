/*
 * A program of the first release, for compiling against its headers in 1.0/. Every structure that
 * it lends the library ends at an unmapped page, and has ones in its padding, so a library that
 * gave meaning to any further byte would fault or go wrong. It prints the layouts that it sees.
 */
#include <errno.h>
#include <lacuna/object.h>
#include <lacuna/rlnc.h>
#include <lacuna/stripe.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define insist(condition) ((condition) ? (void)0 : fail(#condition))

static _Noreturn void fail(const char *condition)
{
	fprintf(stderr, "first_release: not true: %s\n", condition);
	exit(1);
}

static void *guarded(size_t size)
{
	size_t page = sysconf(_SC_PAGESIZE);
	uint8_t *pages =
		mmap(NULL, 2 * page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	insist(pages != MAP_FAILED && mprotect(pages + page, page, PROT_NONE) == 0);
	return memset(pages + page - size, 0xff, size);
}

/* Sets a field, and prints where it is. */
#define SET(pointer, field, value)                                                                 \
	((pointer)->field = (value),                                                               \
	 printf(#pointer "." #field ": %zu at %zu of %zu\n", sizeof((pointer)->field),             \
		offsetof(__typeof__(*(pointer)), field), sizeof(*(pointer))))

static const char text[] = "Programs of the first release go on working.";

static void use_a_block(void)
{
	struct lacuna_params *params = guarded(sizeof(*params));
	struct lacuna_codec *codec;
	struct lacuna_decoder *decoder;
	uint8_t repair[2][4], got[2][4];

	SET(params, code, LACUNA_RS_RIZZO);
	SET(params, k, 2);
	SET(params, n, 4);
	SET(params, symbol_size, 4);
	SET(params, field_bits, 0);
	SET(params, n1, 0);
	SET(params, seed, 0);
	insist(!lacuna_params_warning(params) && lacuna_codec_new(&codec, params) == 0);
	insist(lacuna_codec_encode(codec, text, repair) == 0);
	insist(lacuna_decoder_new(&decoder, codec, got) == 0);
	insist(lacuna_decoder_add(decoder, 2, repair[0]) == 0 &&
	       lacuna_decoder_solve(decoder) == -EAGAIN);
	insist(lacuna_decoder_add(decoder, 3, repair[1]) == 0 &&
	       lacuna_decoder_solve(decoder) == 0);
	insist(memcmp(got, text, sizeof(got)) == 0);
	lacuna_decoder_free(decoder);
	lacuna_codec_free(codec);
}

static void send_an_object(const struct lacuna_oti *sent, const struct lacuna_oti *received)
{
	struct lacuna_payload_id *id = guarded(sizeof(*id));
	struct lacuna_params *params = guarded(sizeof(*params));
	struct lacuna_object_encoder *encoder;
	struct lacuna_object_decoder *decoder;
	uint8_t packet[16], got[sizeof(text)];
	uint64_t offset;

	SET(id, sbn, 0);
	SET(id, esi, 0);
	SET(id, k, 0);
	insist(lacuna_oti_block(received, 0, params, &offset) == 0);
	insist(lacuna_object_encoder_new(&encoder, sent, text) == 0);
	insist(lacuna_object_decoder_new(&decoder, received, 1 << 20) == 0);
	for (uint32_t index = 1; index < params->n; index++) {
		int size = lacuna_object_encoder_write(encoder, 0, index, packet, sizeof(packet));

		insist(size > 0 && lacuna_payload_id_parse(received, id, packet, size) > 0);
		insist(id->esi == index && lacuna_object_decoder_add(decoder, packet, size) == 0);
	}
	insist(lacuna_object_decoder_read(decoder, got) == 0 &&
	       memcmp(got, text, sizeof(got)) == 0);
	lacuna_object_decoder_free(decoder);
	lacuna_object_encoder_free(encoder);
}

static void use_an_oti(enum lacuna_encoding_id id, bool ldpc)
{
	struct lacuna_oti *oti = guarded(sizeof(*oti)), *parsed = guarded(sizeof(*parsed));
	struct lacuna_fdt *fdt = guarded(sizeof(*fdt));
	uint8_t *header = guarded(LACUNA_MAX_EXT_FTI);

	SET(oti, encoding_id, id);
	SET(oti, length, sizeof(text));
	SET(oti, symbol_size, 2);
	SET(oti, max_k, 0);
	SET(oti, max_n, 0);
	SET(oti, group_size, 1);
	SET(oti, field_bits, ldpc ? 0 : 8);
	SET(oti, n1, ldpc ? 5 : 0);
	SET(oti, seed, ldpc);
	SET(oti, rizzo, false);
	SET(fdt, count, 0);
	insist(lacuna_oti_set_rate(oti, 1, 2) == 0);

	int size = lacuna_oti_write(oti, header, LACUNA_MAX_EXT_FTI);
	insist(size > 0 && lacuna_oti_parse(parsed, id, 0, header, size) == size);
	send_an_object(oti, parsed);
	insist(lacuna_oti_write_fdt(oti, fdt) == 0);
	insist(lacuna_oti_parse_fdt(parsed, 0, 0, fdt->attributes, fdt->count) == 0);
	send_an_object(oti, parsed);
}

static void use_a_stream(void)
{
	struct lacuna_rlnc_config *config = guarded(sizeof(*config));
	struct lacuna_rlnc_representation *representation = guarded(sizeof(*representation));
	struct lacuna_rlnc *node;
	uint8_t packet[16];

	SET(config, field_bits, 8);
	SET(config, symbol_size, 4);
	SET(config, window, 3);
	SET(config, large, false);
	SET(representation, type, LACUNA_RLNC_EXPLICIT);
	SET(representation, symbols, 1);
	SET(representation, rank, 1);
	SET(representation, seed, 0);
	SET(representation, coefficients, (const uint8_t *)"\1");
	SET(representation, data, (const uint8_t *)text);

	int size = lacuna_rlnc_write(config, representation, packet, sizeof(packet));
	insist(size > 0 && lacuna_rlnc_parse(config, representation, packet, size) == size);
	insist(lacuna_rlnc_new(&node, config) == 0 &&
	       lacuna_rlnc_receive(node, 0, packet, size) == size);
	insist(lacuna_rlnc_source(node, 0) && memcmp(lacuna_rlnc_source(node, 0), text, 4) == 0);
	lacuna_rlnc_free(node);
}

static void use_a_stripe(void)
{
	uint8_t parity[4], got[4];
	const uint8_t *fragments[] = { (const uint8_t *)text, (const uint8_t *)text + 4, parity };
	struct lacuna_stripe *stripe;

	insist(lacuna_stripe_new(&stripe, LACUNA_RS, 2, 1) == 0);
	insist(lacuna_stripe_encode(stripe, fragments, (uint8_t *[]){ parity }, 4) == 0);
	fragments[0] = NULL;
	insist(lacuna_stripe_decode(stripe, fragments, (uint8_t *[3]){ got }, 4) == 0);
	insist(memcmp(got, text, 4) == 0);
	lacuna_stripe_free(stripe);
}

int main(void)
{
	use_a_block();
	use_an_oti(LACUNA_ID_RS, false);
	use_an_oti(LACUNA_ID_LDPC_STAIRCASE, true);
	use_an_oti(LACUNA_ID_LDPC_TRIANGLE, true);
	use_an_oti(LACUNA_ID_RS_8, false);
	use_an_oti(LACUNA_ID_RS_SMALL_BLOCK, false);
	use_an_oti(LACUNA_ID_RLNC, false);
	use_a_stream();
	use_a_stripe();
	return 0;
}
