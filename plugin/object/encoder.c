/*
 * From an object to packets. The last symbol is padded with zeros for coding. The padding is not
 * sent, except in an LDPC group, where other symbols may follow it.
 */
#include "plugin/common/bytes.h"
#include "plugin/object/shape.h"
#include "plugin/wire/scheme.h"

#include <errno.h>
#include <lacuna/object.h>
#include <stdlib.h>
#include <string.h>

struct lacuna_object_encoder {
	struct lacuna_oti oti;
	const uint8_t *object;
	struct shape *shapes;
	uint8_t *repair; /* of block `encoded`, or NULL */
	uint32_t encoded;
};

/* A block, found. */
struct block {
	uint32_t sbn;
	struct lacuna_params params;
	uint64_t offset;
	const struct shape *shape;
};

size_t lacuna_object_packet_size(const struct lacuna_oti *oti)
{
	return scheme_payload_id_size(oti) + (size_t)oti->group_size * oti->symbol_size;
}

int lacuna_object_encoder_new(struct lacuna_object_encoder **encoder, const struct lacuna_oti *oti,
			      const void *object)
{
	*encoder = NULL;
	if (lacuna_oti_refusal(oti))
		return -EINVAL;
	*encoder = malloc(sizeof(**encoder));
	if (!*encoder)
		return -ENOMEM;
	**encoder = (struct lacuna_object_encoder){ .oti = *oti, .object = object };
	return 0;
}

void lacuna_object_encoder_free(struct lacuna_object_encoder *encoder)
{
	if (!encoder)
		return;
	shape_free_all(encoder->shapes);
	free(encoder->repair);
	free(encoder);
}

uint32_t lacuna_object_encoder_packets(const struct lacuna_object_encoder *encoder, uint32_t sbn)
{
	unsigned group_size = encoder->oti.group_size;
	struct lacuna_params params;
	uint64_t offset;

	if (lacuna_oti_block(&encoder->oti, sbn, &params, &offset) < 0)
		return 0;
	return div_up(params.k, group_size) + div_up(params.n - params.k, group_size);
}

/* How many of the `size` bytes from `offset` on are in the object, and not padding. */
static size_t bytes_at(const struct lacuna_object_encoder *encoder, uint64_t offset, size_t size)
{
	return min_u64(size, encoder->oti.length - offset);
}

static void copy_padded(const struct lacuna_object_encoder *encoder, uint64_t offset, uint8_t *to,
			size_t size)
{
	size_t real = bytes_at(encoder, offset, size);

	memcpy(to, encoder->object + offset, real);
	memset(to + real, 0, size - real);
}

static int encode_block(struct lacuna_object_encoder *encoder, const struct block *block)
{
	const struct lacuna_params *params = &block->params;
	size_t size = params->k * params->symbol_size;
	bool is_short = bytes_at(encoder, block->offset, size) < size;
	uint8_t *padded = is_short ? malloc(size) : NULL;
	uint8_t *repair = reallocarray(NULL, params->n - params->k, params->symbol_size);
	int rc = -ENOMEM;

	if (padded)
		copy_padded(encoder, block->offset, padded, size);
	if (repair && (padded || !is_short))
		rc = lacuna_codec_encode(block->shape->codec,
					 padded ? padded : encoder->object + block->offset, repair);
	free(padded);
	if (rc < 0) {
		free(repair);
		return rc;
	}
	free(encoder->repair);
	encoder->repair = repair;
	encoder->encoded = block->sbn;
	return 0;
}

static int write_symbols(const struct lacuna_object_encoder *encoder, const struct block *block,
			 uint32_t first, uint8_t *bytes, size_t capacity)
{
	size_t symbol_size = encoder->oti.symbol_size, size = 0;
	bool keeps_padding = block->shape->wraps && encoder->oti.group_size > 1;
	uint32_t esis[MAX_GROUP_SIZE], k = block->params.k;
	unsigned count = shape_group(block->shape, first, esis);

	for (unsigned i = 0; i < count; i++) {
		uint64_t offset = block->offset + (uint64_t)esis[i] * symbol_size;
		size_t length = esis[i] >= k || keeps_padding
					? symbol_size
					: bytes_at(encoder, offset, symbol_size);

		if (capacity - size < length)
			return -ENOBUFS;
		if (esis[i] < k)
			copy_padded(encoder, offset, bytes + size, length);
		else
			memcpy(bytes + size, encoder->repair + (esis[i] - k) * symbol_size, length);
		size += length;
	}
	return (int)size;
}

int lacuna_object_encoder_write(struct lacuna_object_encoder *encoder, uint32_t sbn, uint32_t index,
				uint8_t *packet, size_t capacity)
{
	struct block block = { .sbn = sbn };

	if (index >= lacuna_object_encoder_packets(encoder, sbn))
		return -EINVAL;
	lacuna_oti_block(&encoder->oti, sbn, &block.params, &block.offset);
	block.shape = shape_get(&encoder->shapes, &block.params, encoder->oti.group_size);
	if (!block.shape)
		return -ENOMEM;

	struct lacuna_payload_id id = { sbn, shape_first_esi(block.shape, index), block.params.k };
	bool at_hand = id.esi < id.k || (encoder->repair && encoder->encoded == sbn);
	if (!at_hand && encode_block(encoder, &block) < 0)
		return -ENOMEM;

	int header = lacuna_payload_id_write(&encoder->oti, &id, packet, capacity);
	if (header < 0)
		return header;

	int size = write_symbols(encoder, &block, id.esi, packet + header, capacity - header);
	return size < 0 ? size : header + size;
}
