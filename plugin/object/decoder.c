/*
 * From packets to an object.
 *
 * Under ID 129 each packet gives its block's k, so where a block lies is known only once all before
 * it are. Every block therefore gets a buffer of its own, when its first packet arrives.
 */
#include "plugin/block/codec.h"
#include "plugin/common/bytes.h"
#include "plugin/object/demand.h"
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
	struct budget budget;
	struct lacuna_progress progress; /* the sum over all blocks, but for `blocks` */
	uint64_t opened;                 /* blocks that have had a packet */
	uint64_t claimed;                /* the sources in those */
	uint64_t end;                    /* the highest number of those blocks, plus one */
	const char *refusal;             /* of the last packet */
	uint8_t symbol[];                /* room to bring one into the codec's form */
};

static uint64_t most_blocks(const struct lacuna_oti *oti)
{
	return scheme_k_varies(oti) ? div_up(oti->length, oti->symbol_size)
				    : lacuna_oti_blocks(oti);
}

static struct demand whole_demand(const struct lacuna_oti *oti)
{
	struct demand demand = demand_of(oti);
	uint64_t own = heap_size(sizeof(struct lacuna_object_decoder) + oti->symbol_size) +
		       heap_size((most_blocks(oti) + 1) * sizeof(struct block));

	demand.memory = add_capped(demand.memory, own);
	return demand;
}

uint64_t lacuna_object_decoder_memory(const struct lacuna_oti *oti)
{
	return lacuna_oti_refusal(oti) ? UINT64_MAX : whole_demand(oti).memory;
}

uint64_t lacuna_object_decoder_work(const struct lacuna_oti *oti)
{
	return lacuna_oti_refusal(oti) ? UINT64_MAX : whole_demand(oti).work;
}

int lacuna_object_decoder_new_limited(struct lacuna_object_decoder **decoder,
				      const struct lacuna_oti *oti, size_t memory_limit,
				      uint64_t work_limit)
{
	*decoder = NULL;
	if (lacuna_oti_refusal(oti))
		return -EINVAL;

	struct demand demand = whole_demand(oti);
	if (demand.memory > memory_limit || demand.memory == UINT64_MAX)
		return -EFBIG;
	if (demand.work > work_limit)
		return -EDQUOT;

	struct lacuna_object_decoder *made = calloc(1, sizeof(*made) + oti->symbol_size);
	struct block *blocks = calloc(most_blocks(oti) + 1, sizeof(*blocks));
	if (!made || !blocks) {
		free(made);
		free(blocks);
		return -ENOMEM;
	}
	made->oti = *oti;
	made->blocks = blocks;
	made->budget = (struct budget){ demand.work, work_limit - demand.work,
					memory_limit - demand.memory, EFFORT_USUAL };
	made->progress.sources = made->progress.needed = div_up(oti->length, oti->symbol_size);
	*decoder = made;
	return 0;
}

int lacuna_object_decoder_new(struct lacuna_object_decoder **decoder, const struct lacuna_oti *oti,
			      size_t memory_limit)
{
	return lacuna_object_decoder_new_limited(decoder, oti, memory_limit, UINT64_MAX);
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

static struct lacuna_progress progress_of(const struct block *block)
{
	struct lacuna_progress progress = { .blocks = 1, .sources = block->k, .needed = block->k };

	if (block->decoder) {
		uint32_t absent = block->decoder->codec->params.k - block->decoder->sources;

		progress.present = block->k - absent;
		progress.needed = block_shortfall(block->decoder);
	} else if (block->source) {
		progress = (struct lacuna_progress){ 1, 1, block->k, block->k, 0 };
	}
	return progress;
}

/* Brings the sum up to date with what a block has done since `before`. */
static void note_progress(struct lacuna_object_decoder *decoder, const struct block *block,
			  struct lacuna_progress before)
{
	struct lacuna_progress after = progress_of(block);

	decoder->progress.decoded += after.decoded - before.decoded;
	decoder->progress.present += after.present - before.present;
	decoder->progress.needed += after.needed - before.needed;
}

/* The symbols of a packet. */
struct contents {
	uint32_t esis[MAX_GROUP_SIZE]; /* in the code, which for NORM is not as on the wire */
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
	uint32_t first = shape_esi(shape, id);

	contents->count = shape_group(shape, first, contents->esis);
	contents->short_esi = UINT32_MAX;
	contents->short_size = oti->length % oti->symbol_size;

	bool may_be_last = scheme_k_varies(oti) || id->sbn + 1 == lacuna_oti_blocks(oti);
	if (may_be_last && contents->short_size > 0 && size % oti->symbol_size)
		contents->short_esi = id->k - 1;

	/* NORM cuts repair symbols to their longest source, which is harmless between elements. */
	if (scheme_is_norm(oti->encoding_id) && contents->short_esi == 0 &&
	    contents->short_size * 8 % oti->field_bits == 0)
		contents->short_esi = first;
	return divide(contents, size, oti->symbol_size);
}

/* The sources that the code has and the block lacks are zeros, and known from the start. */
static int add_absent_sources(struct block *block, const struct shape *shape, size_t size)
{
	int rc = 0;

	for (uint32_t esi = block->k; rc == 0 && esi < shape->k; esi++)
		rc = lacuna_decoder_add(block->decoder, esi,
					memset(block->source + esi * size, 0, size));
	return rc;
}

static int open_block(struct lacuna_object_decoder *decoder, const struct shape *shape,
		      const struct lacuna_payload_id *id)
{
	size_t size = decoder->oti.symbol_size;
	struct block block = { reallocarray(NULL, shape->k, size), NULL, id->k };

	if (!block.source || lacuna_decoder_new(&block.decoder, shape->codec, block.source) < 0 ||
	    add_absent_sources(&block, shape, size) < 0) {
		lacuna_decoder_free(block.decoder);
		free(block.source);
		return -ENOMEM;
	}
	decoder->blocks[id->sbn] = block;
	decoder->opened++;
	decoder->claimed += id->k;
	decoder->end = max_u64(decoder->end, (uint64_t)id->sbn + 1);
	return 0;
}

/* The symbol with its padding, and in the codec's byte order. */
static const uint8_t *restore(struct lacuna_object_decoder *decoder, const uint8_t *bytes,
			      size_t size)
{
	size_t whole = decoder->oti.symbol_size;
	bool swaps = scheme_swaps_bytes(&decoder->oti);

	if (size == whole && !swaps)
		return bytes;
	memcpy(decoder->symbol, bytes, size);
	memset(decoder->symbol + size, 0, whole - size);
	if (swaps)
		swap_byte_pairs(decoder->symbol, whole);
	return decoder->symbol;
}

static int add_symbols(struct lacuna_object_decoder *decoder, struct block *block,
		       const struct contents *contents, const uint8_t *bytes)
{
	for (unsigned i = 0; i < contents->count; i++) {
		size_t size = contents->esis[i] == contents->short_esi ? contents->short_size
								       : decoder->oti.symbol_size;

		if (lacuna_decoder_add(block->decoder, contents->esis[i],
				       restore(decoder, bytes, size)) < 0)
			return -ENOMEM;
		bytes += size;
	}
	return 0;
}

static int solve_block(struct lacuna_object_decoder *decoder, struct block *block)
{
	int rc = block_solve(block->decoder, &decoder->budget);

	if (rc < 0)
		return rc;
	lacuna_decoder_free(block->decoder);
	block->decoder = NULL;
	if (scheme_swaps_bytes(&decoder->oti))
		swap_byte_pairs(block->source, (size_t)block->k * decoder->oti.symbol_size);
	return 0;
}

static int refuse(struct lacuna_object_decoder *decoder, const char *refusal)
{
	decoder->refusal = refusal;
	return -EBADMSG;
}

const char *lacuna_object_decoder_refusal(const struct lacuna_object_decoder *decoder)
{
	return decoder->refusal;
}

int lacuna_object_decoder_add(struct lacuna_object_decoder *decoder, const uint8_t *packet,
			      size_t size)
{
	const struct lacuna_oti *oti = &decoder->oti;
	struct lacuna_payload_id id;
	int header = lacuna_payload_id_parse(oti, &id, packet, size);

	decoder->refusal = NULL;
	if (header < 0)
		return refuse(decoder, lacuna_payload_id_parse_refusal(oti, packet, size));

	struct block *block = &decoder->blocks[id.sbn];
	if (block->source ? block->k != id.k : decoder->claimed + id.k > decoder->progress.sources)
		return refuse(decoder, "the source block's length contradicts earlier packets");

	struct lacuna_params code = scheme_code_params(oti, scheme_receiver_params(oti, id.k));
	const struct shape *shape = shape_get(&decoder->shapes, &code, oti->group_size);
	struct contents contents;
	if (!shape)
		return -ENOMEM;
	if (!identify(decoder, shape, &id, size - header, &contents))
		return refuse(decoder, "the packet does not hold whole symbols of one group");
	if (!block->source && open_block(decoder, shape, &id) < 0)
		return -ENOMEM;
	if (!block->decoder)
		return 0;

	struct lacuna_progress before = progress_of(block);
	int rc = add_symbols(decoder, block, &contents, packet + header);
	if (rc == 0)
		rc = solve_block(decoder, block);
	note_progress(decoder, block, before);
	return rc == -ENOMEM ? rc : 0;
}

void lacuna_object_decoder_defer(struct lacuna_object_decoder *decoder, bool defer)
{
	decoder->budget.effort = defer ? EFFORT_LINEAR : EFFORT_USUAL;
}

int lacuna_object_decoder_solve(struct lacuna_object_decoder *decoder, uint32_t sbn)
{
	if (sbn >= most_blocks(&decoder->oti))
		return -EINVAL;

	struct block *block = &decoder->blocks[sbn];
	if (!block->decoder)
		return block->source ? 0 : -EAGAIN;

	struct lacuna_progress before = progress_of(block);
	enum effort effort = decoder->budget.effort;

	decoder->budget.effort = EFFORT_FULL;

	int rc = solve_block(decoder, block);
	decoder->budget.effort = effort;
	note_progress(decoder, block, before);
	return rc;
}

/* If k varies, another block must follow the last one seen unless the gaps can hold the rest. */
static uint64_t known_blocks(const struct lacuna_object_decoder *decoder)
{
	uint64_t gaps = decoder->end - decoder->opened;

	if (!scheme_k_varies(&decoder->oti))
		return lacuna_oti_blocks(&decoder->oti);
	return decoder->end +
	       (decoder->progress.sources - decoder->claimed > gaps * decoder->oti.max_k);
}

void lacuna_object_decoder_progress(const struct lacuna_object_decoder *decoder,
				    struct lacuna_progress *progress)
{
	*progress = decoder->progress;
	progress->blocks = known_blocks(decoder);
}

/* Copies a block, with its k even if it has had no packet. Returns 0, -EINVAL or -ENODATA. */
static int find_block(const struct lacuna_object_decoder *decoder, uint32_t sbn,
		      struct block *block)
{
	struct lacuna_params params;
	uint64_t offset;

	if (sbn >= most_blocks(&decoder->oti))
		return -EINVAL;
	*block = decoder->blocks[sbn];
	if (block->source)
		return 0;
	if (scheme_k_varies(&decoder->oti) ||
	    lacuna_oti_block(&decoder->oti, sbn, &params, &offset) < 0)
		return -ENODATA;
	block->k = params.k;
	return 0;
}

int lacuna_object_decoder_block(const struct lacuna_object_decoder *decoder, uint32_t sbn,
				struct lacuna_progress *progress)
{
	struct block block;
	int rc = find_block(decoder, sbn, &block);

	if (rc == 0)
		*progress = progress_of(&block);
	return rc;
}

int lacuna_object_decoder_missing(const struct lacuna_object_decoder *decoder, uint32_t sbn,
				  uint32_t first, uint32_t esis[], size_t capacity)
{
	struct block block;
	size_t count = 0;
	int rc = find_block(decoder, sbn, &block);

	if (rc < 0 || (block.source && !block.decoder))
		return rc;
	for (uint32_t esi = first; esi < block.k && count < capacity; esi++)
		if (!block.decoder || !block.decoder->known[esi])
			esis[count++] = esi;
	return (int)count;
}

int lacuna_object_decoder_read(const struct lacuna_object_decoder *decoder, void *object)
{
	uint64_t offset = 0;

	if (decoder->claimed < decoder->progress.sources ||
	    decoder->progress.decoded < decoder->end)
		return -EAGAIN;
	for (const struct block *block = decoder->blocks; offset < decoder->oti.length; block++) {
		size_t size = min_u64((uint64_t)block->k * decoder->oti.symbol_size,
				      decoder->oti.length - offset);

		memcpy((uint8_t *)object + offset, block->source, size);
		offset += size;
	}
	return 0;
}
