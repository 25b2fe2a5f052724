/* Sends an object as FEC packets over a link that drops every third one. */
#include <lacuna/object.h>
#include <stdio.h>
#include <string.h>

/* What the receiver will spend on an object, whatever the sender says. */
#define MEMORY_LIMIT (1 << 20)
#define WORK_LIMIT 100000000

static const char message[] = "The receiver needs the OTI, and then enough packets of each block.";

static int transmit(struct lacuna_object_encoder *encoder, struct lacuna_object_decoder *decoder,
		    uint32_t blocks)
{
	uint8_t packet[64];

	for (uint32_t sbn = 0; sbn < blocks; sbn++) {
		for (uint32_t i = 0; i < lacuna_object_encoder_packets(encoder, sbn); i++) {
			int rc = lacuna_object_encoder_write(encoder, sbn, i, packet,
							     sizeof(packet));

			if (rc > 0 && i % 3 != 0)
				rc = lacuna_object_decoder_add(decoder, packet, (size_t)rc);
			if (rc < 0)
				return rc;
		}
	}
	return 0;
}

int main(void)
{
	struct lacuna_oti sent = { .encoding_id = LACUNA_ID_RS_8,
				   .length = sizeof(message),
				   .symbol_size = 4,
				   .max_k = 8,
				   .group_size = 1,
				   .field_bits = 8 };
	struct lacuna_oti received;
	struct lacuna_object_encoder *encoder = NULL;
	struct lacuna_object_decoder *decoder = NULL;
	uint8_t header[LACUNA_MAX_EXT_FTI];
	char text[sizeof(message)];

	int rc = lacuna_oti_set_rate(&sent, 1, 2);
	if (rc >= 0)
		rc = lacuna_oti_set_min_repair(&sent, 2);
	if (rc >= 0)
		rc = lacuna_object_encoder_new(&encoder, &sent, message);
	if (rc >= 0)
		rc = lacuna_oti_write(&sent, header, sizeof(header));

	if (rc >= 0)
		rc = lacuna_oti_parse(&received, LACUNA_ID_RS_8, 0, header, (size_t)rc);
	if (rc >= 0)
		rc = lacuna_object_decoder_new_limited(&decoder, &received, MEMORY_LIMIT,
						       WORK_LIMIT);
	if (rc >= 0)
		rc = transmit(encoder, decoder, lacuna_oti_blocks(&sent));
	if (rc >= 0)
		rc = lacuna_object_decoder_read(decoder, text);

	lacuna_object_encoder_free(encoder);
	lacuna_object_decoder_free(decoder);
	if (rc < 0) {
		fprintf(stderr, "object: %s\n", strerror(-rc));
		return 1;
	}
	puts(text);
	return 0;
}
