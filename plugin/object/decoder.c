/*
 * From packets to an object.
 *
 * Under ID 129 each packet gives its block's k, so where a block lies is known only once all before
 * it are. Every block therefore gets a buffer of its own, when its first packet arrives.
 */
#include "plugin/block/codec.h"
#include "plugin/common/bytes.h"
#include "plugin/object/shape.h"
#include "plugin/wire/scheme.h"

#include <errno.h>
#include <lacuna/object.h>
#include <stdlib.h>
#include <string.h>

struct block {
	uint8_t *source;                /* NULL until a packet arrives */
	struct lacuna_decoder *decoder; /* NULL again once it is solved */
	uint32_t k;
};

struct lacuna_object_decoder {
	struct lacuna_oti oti;
	struct shape *shapes;
	struct block *blocks;
	uint64_t symbols; /* in the object */
	uint64_t claimed; /* in the blocks that have had a packet */
	uint64_t end;     /* the highest number of those blocks, plus one */
	uint64_t solved;  /* blocks */
	uint8_t padded[]; /* room for one symbol */
};

static bool k_varies(const struct lacuna_oti *oti)
{
	return oti->encoding_id == LACUNA_ID_RS_SMALL_BLOCK;
}

static uint64_t most_blocks(const struct lacuna_oti *oti)
{
	return k_varies(oti) ? div_up(oti->length, oti->symbol_size) : lacuna_oti_blocks(oti);
}

/* If k varies, the worst is a block for each symbol, and a codec for each k. */
static bool fits(const struct lacuna_oti *oti, uint64_t limit)
{
	uint64_t blocks = most_blocks(oti), offset, needed;
	struct lacuna_params largest;

	if (lacuna_oti_block(oti, 0, &largest, &offset) < 0)
		return true;
	largest = scheme_receiver_params(oti, k_varies(oti) ? oti->max_k : largest.k);

	struct lacuna_params costliest = scheme_receiver_params(oti, k_varies(oti) ? 1 : largest.k);
	uint64_t shapes = min_u64(blocks, k_varies(oti) ? oti->max_k : 2);
	uint64_t shape = block_cost(&largest).codec_memory + block_cost(&largest).scratch_memory +
			 sizeof(uint8_t *) * largest.n + sizeof(struct shape) +
			 2 * sizeof(uint32_t) * largest.n;
	uint64_t fixed = oti->length + 2 * (uint64_t)oti->symbol_size + shapes * shape;

	return !__builtin_mul_overflow(blocks,
				       block_cost(&costliest).decoder_memory + sizeof(struct block),
				       &needed) &&
	       fixed <= limit && needed <= limit - fixed;
}

int lacuna_object_decoder_new(struct lacuna_object_decoder **decoder, const struct lacuna_oti *oti,
			      size_t memory_limit)
{
	*decoder = NULL;
	if (lacuna_oti_refusal(oti))
		return -EINVAL;
	if (!fits(oti, memory_limit))
		return -EFBIG;

	struct lacuna_object_decoder *made = calloc(1, sizeof(*made) + oti->symbol_size);
	struct block *blocks = calloc(most_blocks(oti) + 1, sizeof(*blocks));
	if (!made || !blocks) {
		free(made);
		free(blocks);
		return -ENOMEM;
	}
	made->oti = *oti;
	made->blocks = blocks;
	made->symbols = div_up(oti->length, oti->symbol_size);
	*decoder = made;
	return 0;
}

void lacuna_object_decoder_free(struct lacuna_object_decoder *decoder)
{
	if (!decoder)
		return;
	for (uint64_t sbn = 0; sbn < decoder->end; sbn++) {
		lacuna_decoder_free(decoder->blocks[sbn].decoder);
		free(decoder->blocks[sbn].source);
	}
	shape_free_all(decoder->shapes);
	free(decoder->blocks);
	free(decoder);
}

/* The symbols of a packet. */
struct contents {
	uint32_t esis[MAX_GROUP_SIZE];
	unsigned count;
	uint32_t short_esi; /* the one that came without its padding, or UINT32_MAX */
	size_t short_size;
};

/* Whether `size` bytes are a whole number of the listed symbols, to which the list is then cut. */
static bool divide(struct contents *contents, size_t size, size_t symbol_size)
{
	size_t total = 0;

	for (unsigned i = 0; i < contents->count; i++) {
		total += contents->esis[i] == contents->short_esi ? contents->short_size
								  : symbol_size;
		if (total == size) {
			contents->count = i + 1;
			return true;
		}
	}
	return false;
}

/* The object's last symbol may come with its padding or without, and a group may end early. */
static bool identify(const struct lacuna_object_decoder *decoder, const struct shape *shape,
		     const struct lacuna_payload_id *id, size_t size, struct contents *contents)
{
	const struct lacuna_oti *oti = &decoder->oti;

	contents->count = shape_group(shape, id->esi, contents->esis);
	contents->short_esi = UINT32_MAX;
	contents->short_size = oti->length % oti->symbol_size;

	bool may_be_last = k_varies(oti) || id->sbn + 1 == lacuna_oti_blocks(oti);
	if (may_be_last && contents->short_size > 0 && size % oti->symbol_size)
		contents->short_esi = id->k - 1;
	return divide(contents, size, oti->symbol_size);
}

static int open_block(struct lacuna_object_decoder *decoder, const struct shape *shape,
		      uint32_t sbn)
{
	struct block block = { reallocarray(NULL, shape->k, decoder->oti.symbol_size), NULL,
			       shape->k };

	if (!block.source || lacuna_decoder_new(&block.decoder, shape->codec, block.source) < 0) {
		free(block.source);
		return -ENOMEM;
	}
	decoder->blocks[sbn] = block;
	decoder->claimed += shape->k;
	decoder->end = max_u64(decoder->end, (uint64_t)sbn + 1);
	return 0;
}

static int add_symbols(struct lacuna_object_decoder *decoder, struct block *block,
		       const struct contents *contents, const uint8_t *bytes)
{
	for (unsigned i = 0; i < contents->count; i++) {
		bool is_short = contents->esis[i] == contents->short_esi;

		/* Only ever this much is written there, so the rest stays zero. */
		if (is_short)
			memcpy(decoder->padded, bytes, contents->short_size);
		if (lacuna_decoder_add(block->decoder, contents->esis[i],
				       is_short ? decoder->padded : bytes) < 0)
			return -ENOMEM;
		bytes += is_short ? contents->short_size : decoder->oti.symbol_size;
	}

	int rc = lacuna_decoder_solve(block->decoder);
	if (rc == 0) {
		lacuna_decoder_free(block->decoder);
		block->decoder = NULL;
		decoder->solved++;
	}
	return rc == -EAGAIN ? 0 : rc;
}

int lacuna_object_decoder_add(struct lacuna_object_decoder *decoder, const uint8_t *packet,
			      size_t size)
{
	struct lacuna_payload_id id;
	int header = lacuna_payload_id_parse(&decoder->oti, &id, packet, size);

	if (header < 0)
		return header;

	struct block *block = &decoder->blocks[id.sbn];
	if (block->source ? block->k != id.k : decoder->claimed + id.k > decoder->symbols)
		return -EBADMSG;

	struct lacuna_params params = scheme_receiver_params(&decoder->oti, id.k);
	const struct shape *shape = shape_get(&decoder->shapes, &params, decoder->oti.group_size);
	struct contents contents;
	if (!shape)
		return -ENOMEM;
	if (!identify(decoder, shape, &id, size - header, &contents))
		return -EBADMSG;
	if (!block->source && open_block(decoder, shape, id.sbn) < 0)
		return -ENOMEM;
	return block->decoder ? add_symbols(decoder, block, &contents, packet + header) : 0;
}

int lacuna_object_decoder_read(const struct lacuna_object_decoder *decoder, void *object)
{
	uint64_t offset = 0;

	if (decoder->claimed < decoder->symbols || decoder->solved < decoder->end)
		return -EAGAIN;
	for (const struct block *block = decoder->blocks; offset < decoder->oti.length; block++) {
		size_t size = min_u64((uint64_t)block->k * decoder->oti.symbol_size,
				      decoder->oti.length - offset);

		memcpy((uint8_t *)object + offset, block->source, size);
		offset += size;
	}
	return 0;
}
