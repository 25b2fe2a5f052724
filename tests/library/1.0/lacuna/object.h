/*
 * A whole object, in any code: from bytes to packets, and back from packets in any order.
 *
 * A packet is an FEC Payload ID and then the symbols of one group, all source or all repair. How
 * the OTI reaches the receiver is up to the caller; see <lacuna/wire.h>. Handles are for one
 * thread at a time.
 */
#ifndef LACUNA_OBJECT_H
#define LACUNA_OBJECT_H

#include <lacuna/wire.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The size of the largest packet, for a valid OTI. */
size_t lacuna_object_packet_size(const struct lacuna_oti *oti);

struct lacuna_object_encoder;

/*
 * The object's oti->length bytes must stay as they are until the encoder is freed. Returns 0,
 * -EINVAL if lacuna_oti_refusal() has a reason, or -ENOMEM.
 */
int lacuna_object_encoder_new(struct lacuna_object_encoder **encoder, const struct lacuna_oti *oti,
			      const void *object);

/* Accepts NULL. */
void lacuna_object_encoder_free(struct lacuna_object_encoder *encoder);

/* How many packets a block has, or 0 if there is no such block. Source packets come first. */
uint32_t lacuna_object_encoder_packets(const struct lacuna_object_encoder *encoder, uint32_t sbn);

/*
 * Writes packet `index` of a block. The encoder keeps the repair symbols of one block, so it is
 * fastest to finish with those before turning to another. Returns the packet's size, -EINVAL if
 * there is no such packet, -ENOBUFS, or -ENOMEM.
 */
int lacuna_object_encoder_write(struct lacuna_object_encoder *encoder, uint32_t sbn, uint32_t index,
				uint8_t *packet, size_t capacity);

struct lacuna_object_decoder;

/*
 * An OTI from outside can ask for terabytes. So the decoder first works out the most memory that
 * any packets could make it use, the object included, and refuses if that is above `memory_limit`.
 * Returns 0, -EINVAL if lacuna_oti_refusal() has a reason, -EFBIG, or -ENOMEM.
 */
int lacuna_object_decoder_new(struct lacuna_object_decoder **decoder, const struct lacuna_oti *oti,
			      size_t memory_limit);

/* Accepts NULL. */
void lacuna_object_decoder_free(struct lacuna_object_decoder *decoder);

/*
 * Takes an untrusted packet; repeats are ignored. Returns 0, -EBADMSG if the object cannot have
 * such a packet, or -ENOMEM. The decoder stays usable after either.
 */
int lacuna_object_decoder_add(struct lacuna_object_decoder *decoder, const uint8_t *packet,
			      size_t size);

/* Copies out the object's oti->length bytes. Returns 0, or -EAGAIN until it has been decoded. */
int lacuna_object_decoder_read(const struct lacuna_object_decoder *decoder, void *object);

#ifdef __cplusplus
}
#endif

#endif
