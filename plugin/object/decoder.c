/*
 * From packets to an object.
 *
 * Under ID 129 each packet gives its block's k, so where a block lies is known only once all before
 * it are. Every block therefore gets a buffer of its own, when its first packet arrives.
 *
 * Nothing on the wire says which Reed-Solomon matrix a sender uses, and any k symbols decode to
 * something. So each block is checked against one spare symbol, which took no part in decoding it.
 * One block could not vouch for the others: a block of zeros, for one, suits every matrix.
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

/* The default limit on work, in steps: about a second, and then in proportion to the object. */
#define BASE_WORK (1U << 30)
#define WORK_PER_BYTE 256

struct block {
	uint8_t *source;                /* NULL until a packet arrives */
	struct lacuna_decoder *decoder; /* NULL again once it is solved */
	bool *used; /* by ESI, what it was solved from; only while it waits for a spare symbol */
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
	bool repaired;                   /* some source was decoded from repair symbols */
	bool contradicted;               /* some spare symbol disagreed with its block */
	uint8_t symbols[]; /* room to bring one into the codec's form, and to encode another */
};

static uint64_t most_blocks(const struct lacuna_oti *oti)
{
	return scheme_k_varies(oti) ? div_up(oti->length, oti->symbol_size)
				    : lacuna_oti_blocks(oti);
}

static struct demand whole_demand(const struct lacuna_oti *oti)
{
	struct demand demand = demand_of(oti);
	uint64_t own = heap_size(sizeof(struct lacuna_object_decoder) + 2 * oti->symbol_size) +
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

	struct lacuna_object_decoder *made = calloc(1, sizeof(*made) + 2 * oti->symbol_size);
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
	uint64_t work_limit = add_capped(BASE_WORK, times_capped(WORK_PER_BYTE, oti->length));

	return lacuna_object_decoder_new_limited(decoder, oti, memory_limit, work_limit);
}

void lacuna_object_decoder_free(struct lacuna_object_decoder *decoder)
{
	if (!decoder)
		return;
	for (uint64_t sbn = 0; sbn < decoder->end; sbn++) {
		lacuna_decoder_free(decoder->blocks[sbn].decoder);
		free(decoder->blocks[sbn].source);
		free(decoder->blocks[sbn].used);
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

/* Leaves the block as it is if memory runs out. */
static void open_block(struct lacuna_object_decoder *decoder, const struct shape *shape,
		       const struct lacuna_payload_id *id)
{
	size_t size = decoder->oti.symbol_size;
	struct block block = { reallocarray(NULL, shape->k, size), .k = id->k };

	if (!block.source || lacuna_decoder_new(&block.decoder, shape->codec, block.source) < 0 ||
	    add_absent_sources(&block, shape, size) < 0) {
		lacuna_decoder_free(block.decoder);
		free(block.source);
		return;
	}
	decoder->blocks[id->sbn] = block;
	decoder->opened++;
	decoder->claimed += id->k;
	decoder->end = max_u64(decoder->end, (uint64_t)id->sbn + 1);
}

/* The symbol with its padding, and in the codec's byte order. */
static const uint8_t *restore(struct lacuna_object_decoder *decoder, const uint8_t *bytes,
			      size_t size)
{
	size_t whole = decoder->oti.symbol_size;
	bool swaps = scheme_swaps_bytes(&decoder->oti);

	if (size == whole && !swaps)
		return bytes;
	memcpy(decoder->symbols, bytes, size);
	memset(decoder->symbols + size, 0, whole - size);
	if (swaps)
		swap_byte_pairs(decoder->symbols, whole);
	return decoder->symbols;
}

/* Compares a spare symbol with what its solved block says it should be. Returns 0 or -ENOMEM. */
static int check_block(struct lacuna_object_decoder *decoder, const struct lacuna_codec *codec,
		       struct block *block, uint32_t esi, const uint8_t *spare)
{
	size_t size = decoder->oti.symbol_size;
	uint8_t *encoded = decoder->symbols + size;
	bool is_source = esi < codec->params.k;

	if (!is_source && lacuna_codec_encode_one(codec, block->source, esi, encoded) < 0)
		return -ENOMEM;
	if (memcmp(is_source ? &block->source[esi * size] : encoded, spare, size) != 0)
		decoder->contradicted = true;
	free(block->used);
	block->used = NULL;
	return 0;
}

/*
 * Rizzo's points from the second on are the RFC's divided by a, so symbols other than source 0 suit
 * both matrices. That source is therefore compared even if the block has had its check.
 */
static bool is_wanted_as_spare(const struct lacuna_object_decoder *decoder,
			       const struct block *block, uint32_t esi)
{
	return block->used ? !block->used[esi] : esi == 0 && scheme_is_rs(decoder->oti.encoding_id);
}

/* Sources that arrived as they are do not depend on the matrix. */
static bool is_in_doubt(const struct lacuna_object_decoder *decoder)
{
	return decoder->contradicted && decoder->repaired;
}

static int add_symbols(struct lacuna_object_decoder *decoder, const struct shape *shape,
		       struct block *block, const struct contents *contents, const uint8_t *bytes)
{
	for (unsigned i = 0; i < contents->count; i++) {
		uint32_t esi = contents->esis[i];
		size_t size = esi == contents->short_esi ? contents->short_size
							 : decoder->oti.symbol_size;
		int rc = 0;

		if (block->decoder)
			rc = lacuna_decoder_add(block->decoder, esi, restore(decoder, bytes, size));
		else if (is_wanted_as_spare(decoder, block, esi))
			rc = check_block(decoder, shape->codec, block, esi,
					 restore(decoder, bytes, size));
		if (rc < 0)
			return -ENOMEM;
		bytes += size;
	}
	return 0;
}

/* Checks a block that has just been solved, or else keeps what a later check will need. */
static int begin_check(struct lacuna_object_decoder *decoder, struct block *block)
{
	struct lacuna_decoder *solved = block->decoder;
	const struct lacuna_codec *codec = solved->codec;
	uint32_t esi;

	if (!codec->family->spare || codec->params.n == codec->params.k)
		return 0;
	decoder->repaired |= memchr(solved->known, false, codec->params.k) != NULL;

	const uint8_t *spare = codec->family->spare(solved, &esi);
	if (spare)
		return check_block(decoder, codec, block, esi, spare);
	block->used = solved->known;
	solved->known = NULL;
	return 0;
}

static int solve_block(struct lacuna_object_decoder *decoder, struct block *block)
{
	int rc = block_solve(block->decoder, &decoder->budget);

	if (rc == 0)
		rc = begin_check(decoder, block);
	if (rc < 0)
		return rc;
	lacuna_decoder_free(block->decoder);
	block->decoder = NULL;
	return 0;
}

static int refuse(struct lacuna_object_decoder *decoder, const char *refusal)
{
	decoder->refusal = refusal;
	return -EBADMSG;
}

const char *lacuna_object_decoder_refusal(const struct lacuna_object_decoder *decoder)
{
	if (is_in_doubt(decoder))
		return "a spare symbol contradicts its block: the sender uses another Reed-Solomon "
		       "matrix, or a packet was damaged";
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
	if (!block->source)
		open_block(decoder, shape, &id);
	if (!block->source)
		return -ENOMEM;

	struct lacuna_progress before = progress_of(block);
	int rc = add_symbols(decoder, shape, block, &contents, packet + header);
	if (rc == 0 && block->decoder)
		rc = solve_block(decoder, block);
	note_progress(decoder, block, before);
	if (is_in_doubt(decoder))
		return -EBADMSG;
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
	if (is_in_doubt(decoder))
		return -EBADMSG;

	struct block *block = &decoder->blocks[sbn];
	if (!block->decoder)
		return block->source ? 0 : -EAGAIN;

	struct lacuna_progress before = progress_of(block);
	enum effort effort = decoder->budget.effort;

	decoder->budget.effort = EFFORT_FULL;

	int rc = solve_block(decoder, block);
	decoder->budget.effort = effort;
	note_progress(decoder, block, before);
	return is_in_doubt(decoder) ? -EBADMSG : rc;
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

/* Copies the first bytes of a block, which is in the codec's byte order. */
static void copy_out(const struct lacuna_oti *oti, uint8_t *to, const uint8_t *source, size_t size)
{
	memcpy(to, source, size);
	if (!scheme_swaps_bytes(oti))
		return;
	swap_byte_pairs(to, size - size % 2);
	if (size % 2)
		to[size - 1] = source[size];
}

int lacuna_object_decoder_read(const struct lacuna_object_decoder *decoder, void *object)
{
	uint64_t offset = 0;

	if (is_in_doubt(decoder))
		return -EBADMSG;
	if (decoder->claimed < decoder->progress.sources ||
	    decoder->progress.decoded < decoder->end)
		return -EAGAIN;
	for (const struct block *block = decoder->blocks; offset < decoder->oti.length; block++) {
		size_t size = min_u64((uint64_t)block->k * decoder->oti.symbol_size,
				      decoder->oti.length - offset);

		copy_out(&decoder->oti, (uint8_t *)object + offset, block->source, size);
		offset += size;
	}
	return 0;
}
