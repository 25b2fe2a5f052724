/*
 * From an object to packets. The last symbol is padded with zeros for coding. The padding is not
 * sent, except in an LDPC group, where other symbols may follow it.
 *
 * A block's repair symbols are made all at once, which is many times faster than one by one. When
 * the sender turns to another block they are set aside, unless it seems to be done with them: it
 * has had as many repair packets as there are, or all the sources just before them.
 * So a sender that goes in order holds one block's, and no order makes a block for each packet.
 */
#include "plugin/common/bytes.h"
#include "plugin/object/shape.h"
#include "plugin/object/stock.h"
#include "plugin/wire/scheme.h"

#include <errno.h>
#include <lacuna/object.h>
#include <stdlib.h>
#include <string.h>

/* A block of up to this many bytes is fetched whole into the caches before it is coded. */
#define MOST_FETCHED (2U << 20)

struct repair {
	uint8_t *symbols; /* or NULL */
	uint32_t unsent;  /* packets, counting each write as a new one */
};

struct lacuna_object_encoder {
	struct lacuna_oti oti;
	const uint8_t *object;
	struct shape *shapes;
	struct stock stock;    /* of room for the repair symbols of a block */
	struct repair current; /* of block `encoded` */
	uint32_t encoded;
	struct repair *aside; /* by block; NULL until one is set aside */
	uint32_t run_sbn;     /* the block of the last packets */
	uint32_t run_sources; /* among those */
};

/* A block, found. */
struct block {
	uint32_t sbn;
	uint32_t k;
	uint64_t offset;
	const struct shape *shape;
};

size_t lacuna_object_packet_size(const struct lacuna_oti *oti)
{
	return scheme_payload_id_size(oti) + (size_t)oti->group_size * oti->symbol_size;
}

/* No block has more repair symbols than the first. */
static size_t most_repair_size(const struct lacuna_oti *oti)
{
	struct lacuna_params params = { 0 };
	uint64_t offset;

	lacuna_oti_block(oti, 0, &params, &offset);
	return (params.n - params.k) * params.symbol_size;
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
	**encoder = (struct lacuna_object_encoder){ .oti = *oti,
						    .object = object,
						    .stock.size = most_repair_size(oti) };
	return 0;
}

void lacuna_object_encoder_free(struct lacuna_object_encoder *encoder)
{
	if (!encoder)
		return;
	shape_free_all(encoder->shapes);
	stock_release(&encoder->stock);
	free(encoder->aside);
	free(encoder);
}

static void drop(struct lacuna_object_encoder *encoder, struct repair *repair)
{
	stock_put_back(&encoder->stock, repair->symbols);
	*repair = (struct repair){ 0 };
}

void lacuna_object_encoder_forget(struct lacuna_object_encoder *encoder, uint32_t sbn)
{
	if (sbn == encoder->encoded)
		drop(encoder, &encoder->current);
	if (encoder->aside && sbn < lacuna_oti_blocks(&encoder->oti))
		drop(encoder, &encoder->aside[sbn]);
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

/* Returns the block's sources in the codec's form, to be freed, or NULL. */
static uint8_t *copy_sources(const struct lacuna_object_encoder *encoder, const struct block *block)
{
	size_t symbol_size = encoder->oti.symbol_size, size = block->shape->k * symbol_size;
	size_t real = bytes_at(encoder, block->offset, block->k * symbol_size);
	uint8_t *copy = malloc(size);

	if (!copy)
		return NULL;
	memcpy(copy, encoder->object + block->offset, real);
	memset(copy + real, 0, size - real);
	if (scheme_swaps_bytes(&encoder->oti))
		swap_byte_pairs(copy, size);
	return copy;
}

/*
 * Between a block's interleaved packets, its sources have left the caches. The kernels would read
 * them as k streams at once, which takes several times as long as one pass in order.
 */
static void fetch_sources(const struct lacuna_object_encoder *encoder, const struct block *block)
{
	size_t size = bytes_at(encoder, block->offset, (size_t)block->k * encoder->oti.symbol_size);
	const volatile uint8_t *sources = encoder->object + block->offset;

	if (encoder->run_sbn == block->sbn || size > MOST_FETCHED)
		return;
	/* These are real reads, as a CPU drops most of so many hints. */
	for (size_t at = 0; at < size; at += 64)
		(void)sources[at];
}

static int encode_block(struct lacuna_object_encoder *encoder, const struct block *block)
{
	const struct shape *shape = block->shape;
	size_t symbol_size = encoder->oti.symbol_size, size = shape->k * symbol_size;
	bool swaps = scheme_swaps_bytes(&encoder->oti);
	bool as_it_is = !swaps && bytes_at(encoder, block->offset, block->k * symbol_size) == size;
	uint8_t *copy = as_it_is ? NULL : copy_sources(encoder, block);
	uint8_t *symbols = stock_take(&encoder->stock);
	int rc = -ENOMEM;

	if (as_it_is)
		fetch_sources(encoder, block);
	if (symbols && (copy || as_it_is))
		rc = lacuna_codec_encode(shape->codec,
					 copy ? copy : encoder->object + block->offset, symbols);
	free(copy);
	if (rc < 0) {
		stock_put_back(&encoder->stock, symbols);
		return rc;
	}
	if (swaps)
		swap_byte_pairs(symbols, (shape->n - shape->k) * symbol_size);
	encoder->current =
		(struct repair){ symbols, div_up(shape->n - shape->k, shape->group_size) };
	return 0;
}

static int put_away_current(struct lacuna_object_encoder *encoder)
{
	if (encoder->current.unsent == 0) {
		drop(encoder, &encoder->current);
		return 0;
	}
	if (!encoder->aside)
		encoder->aside = calloc(lacuna_oti_blocks(&encoder->oti), sizeof(struct repair));
	if (!encoder->aside)
		return -ENOMEM;
	encoder->aside[encoder->encoded] = encoder->current;
	encoder->current = (struct repair){ 0 };
	return 0;
}

/* Makes a block's repair symbols the current ones. Returns 0 or -ENOMEM. */
static int fetch_repair(struct lacuna_object_encoder *encoder, const struct block *block)
{
	if (encoder->current.symbols && encoder->encoded == block->sbn)
		return 0;
	if (put_away_current(encoder) < 0)
		return -ENOMEM;
	encoder->encoded = block->sbn;
	if (!encoder->aside || !encoder->aside[block->sbn].symbols)
		return encode_block(encoder, block);
	encoder->current = encoder->aside[block->sbn];
	encoder->aside[block->sbn] = (struct repair){ 0 };
	return 0;
}

/* A CPU foresees the next symbol of one block, but not those of hundreds. */
static void fetch_next_source(const struct lacuna_object_encoder *encoder,
			      const struct block *block, uint32_t esi)
{
	size_t size = encoder->oti.symbol_size;
	uint64_t offset = block->offset + (uint64_t)(esi + 1) * size;

	if (encoder->run_sbn != block->sbn && esi + 1 < block->k)
		prefetch_bytes(encoder->object + offset, bytes_at(encoder, offset, size));
}

static void note_sent(struct lacuna_object_encoder *encoder, const struct lacuna_payload_id *id)
{
	if (encoder->run_sbn != id->sbn)
		encoder->run_sources = 0;
	encoder->run_sbn = id->sbn;
	if (id->esi < id->k)
		encoder->run_sources =
			min_u64(id->k, encoder->run_sources + encoder->oti.group_size);
	else if (encoder->run_sources == id->k)
		encoder->current.unsent = 0;
	else
		encoder->current.unsent -= encoder->current.unsent > 0;
}

static void copy_padded(const struct lacuna_object_encoder *encoder, uint64_t offset, uint8_t *to,
			size_t size)
{
	size_t real = bytes_at(encoder, offset, size);

	memcpy(to, encoder->object + offset, real);
	memset(to + real, 0, size - real);
}

static int write_symbols(const struct lacuna_object_encoder *encoder, const struct block *block,
			 uint32_t first, uint8_t *bytes, size_t capacity)
{
	size_t symbol_size = encoder->oti.symbol_size, size = 0;
	bool keeps_padding = block->shape->wraps && encoder->oti.group_size > 1;
	uint32_t esis[MAX_GROUP_SIZE], k = block->shape->k;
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
			memcpy(bytes + size, encoder->current.symbols + (esis[i] - k) * symbol_size,
			       length);
		size += length;
	}
	return (int)size;
}

int lacuna_object_encoder_write(struct lacuna_object_encoder *encoder, uint32_t sbn, uint32_t index,
				uint8_t *packet, size_t capacity)
{
	const struct lacuna_oti *oti = &encoder->oti;
	struct block block = { .sbn = sbn };
	struct lacuna_params params;

	if (index >= lacuna_object_encoder_packets(encoder, sbn))
		return -EINVAL;
	lacuna_oti_block(oti, sbn, &params, &block.offset);
	block.k = params.k;
	params = scheme_code_params(oti, params);
	block.shape = shape_get(&encoder->shapes, &params, oti->group_size);
	if (!block.shape)
		return -ENOMEM;

	struct lacuna_payload_id id = { sbn, shape_first_esi(block.shape, index), block.k };
	if (id.esi >= id.k && fetch_repair(encoder, &block) < 0)
		return -ENOMEM;

	int header = lacuna_payload_id_write(oti, &id, packet, capacity);
	if (header < 0)
		return header;

	int size = write_symbols(encoder, &block, shape_esi(block.shape, &id), packet + header,
				 capacity - header);
	if (size < 0)
		return size;
	fetch_next_source(encoder, &block, id.esi);
	note_sent(encoder, &id);
	return header + size;
}
