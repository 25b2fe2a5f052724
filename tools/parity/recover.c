/* Decodes the lost blocks, and in the same passes writes the parity file anew if it is damaged. */
#include "tools/parity/state.h"

/* A file that is longer than this many times its records holds something else, as a tar does. */
#define LONGEST_RATIO 2

static bool may_replace_parity(const struct parity *parity, bool force)
{
	if (!parity->damaged || parity->shortfall > 0)
		return false;
	if (force || parity->input.size / LONGEST_RATIO <= parity_file_size(&parity->header))
		return true;
	cli_warn("%s holds much besides parity, which would be lost; it is replaced only with "
		 "--force",
		 parity->path);
	return false;
}

/* Marks the groups to read, and returns how many there are. */
static uint64_t choose_groups(const struct parity *parity, bool all, bool wanted[])
{
	uint64_t count = 0;

	for (uint64_t i = 0; i < parity->header.codings[STREAM].groups; i++) {
		const struct group *group = group_of(parity, i);

		wanted[i] = all || (group->lost > 0 && group->lost <= group->repair);
		count += wanted[i];
	}
	return count;
}

static void keep_lost_blocks(const struct parity *parity, const struct slab *slab, uint8_t *blocks)
{
	for (uint64_t cell = 0; cell < slab_source_cells(slab); cell++) {
		uint64_t loss = *loss_of(parity, slab_block(slab, cell));

		if (loss > 0 && !slab->present[cell])
			slab_get(slab, cell, blocks + (loss - 1) * slab->coding->block_size);
	}
}

static bool decode_groups(struct parity *parity, const bool wanted[], uint8_t *blocks,
			  struct output *output)
{
	struct slab slab;

	bool well = slab_open(&slab, &parity->header.codings[STREAM], parity->slab_memory);
	while (well && slab_next(&slab, wanted)) {
		well = stream_read(parity, &slab) && records_read(parity, &slab) &&
		       slab_decode(&slab);
		if (well)
			keep_lost_blocks(parity, &slab, blocks);
		if (well && output->path)
			well = slab_encode(&slab) && records_write(parity, &slab, output);
	}
	slab_close(&slab);
	return well;
}

bool parity_recover(struct parity *parity, struct spill *blocks, bool force)
{
	const struct coding *coding = &parity->header.codings[STREAM];
	struct output output = { 0 };
	struct spill wanted = { 0 };

	/* The files matter more, and must not wait for a parity file that cannot be written. */
	if (may_replace_parity(parity, force) && !output_create(&output, parity->path, 0600, true))
		output_close(&output);

	bool well = spill_reserve(&wanted, coding->groups) &&
		    spill_reserve(blocks, parity->lost_blocks * coding->block_size);
	uint64_t count = well ? choose_groups(parity, output.path, wanted.bytes) : 0;

	meter_begin("decoding", count * coding->k * coding->block_size);
	if (count > 0)
		well = decode_groups(parity, wanted.bytes, blocks->bytes, &output);
	if (well && output.path) {
		well = tables_write(parity, &output) && output_inherit(&output, parity->input.fd) &&
		       outputs_commit(&output, 1);
		parity->damaged = !well;
		if (well)
			cli_print("%s: repaired", parity->path);
	}
	output_close(&output);
	spill_free(&wanted);
	return well;
}
