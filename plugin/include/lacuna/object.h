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
 * Writes packet `index` of a block. Returns the packet's size, -EINVAL if there is no such packet,
 * -ENOBUFS, or -ENOMEM.
 *
 * Blocks may be interleaved. The encoder makes all of a block's repair symbols when the first is
 * asked for, and keeps them until they have been written. So a sender that goes block by block
 * holds those of one block, and one that interleaves holds those of all that it has begun.
 */
int lacuna_object_encoder_write(struct lacuna_object_encoder *encoder, uint32_t sbn, uint32_t index,
				uint8_t *packet, size_t capacity);

/* Lets another block have the room of this one's repair symbols. They can be made again. */
void lacuna_object_encoder_forget(struct lacuna_object_encoder *encoder, uint32_t sbn);

struct lacuna_object_decoder;

/*
 * An OTI from outside can ask for terabytes, or for hours. These give the least limits that a
 * decoder accepts for it, or UINT64_MAX if it is not valid. No packets can make it exceed them.
 *
 * Memory is in bytes of heap, with the object and the allocator's overhead. Work is in steps of
 * a few nanoseconds at most, which are counted and not timed. It covers the decoder's whole life,
 * except for reading each packet.
 *
 * LDPC needs fewer packets if it may run an elimination, and does so as far as its limits are above
 * these figures; otherwise it waits for more packets. The memory has room for the elimination that
 * random losses call for. The work has none.
 */
uint64_t lacuna_object_decoder_memory(const struct lacuna_oti *oti);
uint64_t lacuna_object_decoder_work(const struct lacuna_oti *oti);

/*
 * Returns 0, -EINVAL if lacuna_oti_refusal() has a reason, -EFBIG if `memory_limit` is too low,
 * -EDQUOT if `work_limit` is, or -ENOMEM.
 */
int lacuna_object_decoder_new_limited(struct lacuna_object_decoder **decoder,
				      const struct lacuna_oti *oti, size_t memory_limit,
				      uint64_t work_limit);

/* The same, with a limit on work of 2^30 steps and 256 more for each byte of the object. */
int lacuna_object_decoder_new(struct lacuna_object_decoder **decoder, const struct lacuna_oti *oti,
			      size_t memory_limit);

/* Accepts NULL. */
void lacuna_object_decoder_free(struct lacuna_object_decoder *decoder);

/*
 * Takes an untrusted packet; repeats are ignored. Returns 0, -EBADMSG if the object cannot have
 * such a packet, or -ENOMEM. The decoder stays usable after either.
 *
 * Each Reed-Solomon block is checked against the first symbol that it did not need, whether that
 * comes before it is decoded or after. A mismatch means that the sender uses another matrix, or
 * that a packet was damaged. Once there is one, and any source has been decoded from repair
 * symbols, the object is in doubt for good: adding, solving and reading all return -EBADMSG.
 */
int lacuna_object_decoder_add(struct lacuna_object_decoder *decoder, const uint8_t *packet,
			      size_t size);

/* A static sentence: why the object is in doubt, or why the last packet got -EBADMSG. Or NULL. */
const char *lacuna_object_decoder_refusal(const struct lacuna_object_decoder *decoder);

/*
 * A block is decoded by the first packet that allows it, which is when that costs most. While it is
 * deferring, lacuna_object_decoder_add() leaves Reed-Solomon's decoding and LDPC's elimination to
 * lacuna_object_decoder_solve(), and each further packet makes them cheaper or needless. RLNC
 * spreads its work over the packets in any case.
 */
void lacuna_object_decoder_defer(struct lacuna_object_decoder *decoder, bool defer);

/*
 * Decodes a block now, if it is not decoded. Returns 0, -EAGAIN if it needs more packets, -EDQUOT
 * if it needs more packets to keep within the limits, -EINVAL if there is no such block,
 * -EBADMSG if the object is in doubt, or -ENOMEM.
 */
int lacuna_object_decoder_solve(struct lacuna_object_decoder *decoder, uint32_t sbn);

/* Of an object, or of one block. */
struct lacuna_progress {
	uint64_t blocks;  /* under ID 129, those that are known to exist so far */
	uint64_t decoded; /* of those */
	uint64_t sources; /* source symbols in all */
	uint64_t present; /* of those: received or decoded */
	/*
	 * At least this many more symbols must come. For Reed-Solomon any new ones will do, and the
	 * figure is exact. A block that needs none and is not decoded waits to be solved.
	 */
	uint64_t needed;
};

/* Takes constant time. */
void lacuna_object_decoder_progress(const struct lacuna_object_decoder *decoder,
				    struct lacuna_progress *progress);

/*
 * Returns 0, -EINVAL if there is no such block, or -ENODATA if under ID 129 it has had no packet,
 * so that its size is unknown.
 */
int lacuna_object_decoder_block(const struct lacuna_object_decoder *decoder, uint32_t sbn,
				struct lacuna_progress *progress);

/*
 * Lists the ESIs of a block's sources that are not present, in order from `first` on, until
 * `capacity` is reached. Returns how many it listed, or fails as lacuna_object_decoder_block()
 * does.
 */
int lacuna_object_decoder_missing(const struct lacuna_object_decoder *decoder, uint32_t sbn,
				  uint32_t first, uint32_t esis[], size_t capacity);

/*
 * Copies out the object's oti->length bytes. Returns 0, -EAGAIN until it has been decoded, or
 * -EBADMSG if it is in doubt.
 */
int lacuna_object_decoder_read(const struct lacuna_object_decoder *decoder, void *object);

#ifdef __cplusplus
}
#endif

#endif
