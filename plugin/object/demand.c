/*
 * Every block may be open at once, as a sender can leave each one symbol short. Only one is solved
 * at a time, so scratch memory counts once.
 */
#include "plugin/object/demand.h"

#include "plugin/block/codec.h"
#include "plugin/object/shape.h"
#include "plugin/wire/scheme.h"

/* The steps that it takes to work out one source's weight in a spare symbol. */
#define CHECK_WORK 4

struct total {
	struct demand lasting;
	uint64_t scratch;
};

static void add(struct total *total, uint64_t count, struct demand each)
{
	total->lasting.memory = add_capped(total->lasting.memory, times_capped(count, each.memory));
	total->lasting.work = add_capped(total->lasting.work, times_capped(count, each.work));
}

/* Adds the shape for blocks of k sources, and returns what each of those blocks costs. */
static struct demand add_shape(struct total *total, const struct lacuna_oti *oti, uint32_t k)
{
	struct lacuna_params code = scheme_code_params(oti, scheme_receiver_params(oti, k));
	struct block_cost cost = block_cost(&code);
	uint64_t source = (uint64_t)code.k * code.symbol_size;

	/* Reed-Solomon passes over a block once more, to check it against a spare symbol. */
	if (scheme_is_rs(oti->encoding_id))
		cost.solve_work += code.k * (CHECK_WORK + pass_work(code.symbol_size));

	/* A block with only one ESI is whole after its first packet, so it is never left open. */
	if (code.n == 1) {
		cost.scratch_memory += cost.decoder_memory;
		cost.decoder_memory = 0;
	}
	add(total, 1,
	    (struct demand){ cost.codec_memory + shape_memory(&code, oti->group_size),
			     cost.codec_work });
	total->scratch = max_u64(total->scratch, cost.scratch_memory);
	return (struct demand){ cost.decoder_memory + heap_size(source),
				cost.solve_work + code.k * pass_work(code.symbol_size) };
}

/* The worst is a shape for every k, and all symbols in blocks of the k that costs most for each. */
static void add_free_blocks(struct total *total, const struct lacuna_oti *oti, uint64_t symbols)
{
	struct demand dearest = { 0 };

	for (uint32_t k = 1; k <= min_u64(oti->max_k, symbols); k++) {
		struct demand block = add_shape(total, oti, k);

		dearest.memory = max_u64(dearest.memory, div_up(block.memory, k));
		dearest.work = max_u64(dearest.work, div_up(block.work, k));
	}
	add(total, symbols, dearest);
}

static void add_partition(struct total *total, const struct lacuna_oti *oti, uint64_t symbols)
{
	uint64_t blocks = lacuna_oti_blocks(oti), k = symbols / blocks;
	/* NORM's blocks of either size have the same code. */
	uint64_t larger = scheme_is_norm(oti->encoding_id) ? 0 : symbols % blocks;

	add(total, blocks - larger, add_shape(total, oti, k));
	if (larger > 0)
		add(total, larger, add_shape(total, oti, k + 1));
}

struct demand demand_of(const struct lacuna_oti *oti)
{
	uint64_t symbols = div_up(oti->length, oti->symbol_size);
	struct total total = { 0 };

	if (scheme_k_varies(oti))
		add_free_blocks(&total, oti, symbols);
	else if (symbols > 0)
		add_partition(&total, oti, symbols);
	add(&total, 1, (struct demand){ .memory = total.scratch });
	return total.lasting;
}
