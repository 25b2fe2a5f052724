/* Decodes the lost blocks, and writes the parity file anew if it is damaged. */
#include "plugin/common/bytes.h"
#include "tools/parity/state.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

/* A file that is longer than this many times its records holds something else, as a tar does. */
#define LONGEST_RATIO 2

/* One that is too long by this many bytes may do so. */
#define SUSPECT_EXCESS 512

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

/* Marks the groups that have lost blocks and can be decoded, and returns how many there are. */
static uint64_t choose_groups(const struct parity *parity, bool wanted[])
{
	uint64_t count = 0;

	for (uint64_t i = 0; i < parity->header.codings[STREAM].groups; i++) {
		const struct group *group = group_of(parity, i);

		wanted[i] = group->lost > 0 && group->lost <= group->repair;
		count += wanted[i];
	}
	return count;
}

static uint8_t *place_decoded(const void *parity, uint64_t block)
{
	return decoded_block(parity, block);
}

/* The first repair blocks that are at hand stand in, so light damage takes little arithmetic. */
static bool decode_slab(struct parity *parity, struct slab *slab)
{
	uint32_t repair = slab->coding->n - slab->coding->k;

	slab->repair_rows = 0;
	for (size_t i = 0; i < slab->count; i++) {
		const struct group *group = group_of(parity, slab->groups[i]);

		slab->repair_rows =
			max_u64(slab->repair_rows, group->lost + repair - group->repair);
	}
	return stream_absorb(parity, slab, false) && records_read(parity, slab) &&
	       slab_solve(slab, place_decoded, parity);
}

static bool decode_groups(struct parity *parity, const bool wanted[], uint64_t count)
{
	const struct coding *coding = &parity->header.codings[STREAM];
	struct slab slab;

	meter_begin("decoding", count * coding->k * coding->block_size);

	bool well = slab_open_in_parts(&slab, coding, parity->slab_memory) &&
		    spill_reserve(&parity->decoded, parity->lost_blocks * coding->block_size);
	while (well && slab_next(&slab, wanted))
		well = decode_slab(parity, &slab);
	slab_close(&slab);
	return well;
}

bool parity_decode(struct parity *parity)
{
	struct spill wanted = { 0 };

	if (!spill_reserve(&wanted, parity->header.codings[STREAM].groups))
		return false;

	uint64_t count = choose_groups(parity, wanted.bytes);
	bool well = count == 0 || decode_groups(parity, wanted.bytes, count);

	spill_free(&wanted);
	return well;
}

/* Gives the old file a second name if it may hold more than parity, so that nothing is lost. */
static bool keep_excess(const struct parity *parity, bool force)
{
	char *kept = NULL;

	if (force || parity->input.size < parity_file_size(&parity->header) + SUSPECT_EXCESS)
		return true;

	char *suffix = hidden_name();
	if (suffix && asprintf(&kept, "%s%s", parity->path, suffix) < 0)
		kept = NULL;

	bool well = kept && linkat(AT_FDCWD, parity->path, AT_FDCWD, kept, AT_SYMLINK_FOLLOW) == 0;
	if (well)
		cli_warn("%s holds other bytes besides parity, so the old file is kept as %s",
			 parity->path, kept);
	else
		cli_fail("%s holds other bytes besides parity, and the old file cannot be kept: "
			 "%s. It is replaced only with --force",
			 parity->path, strerror(errno));
	free(kept);
	free(suffix);
	return well;
}

bool parity_rewrite(struct parity *parity, bool force)
{
	struct output output = { 0 };

	if (!may_replace_parity(parity, force))
		return true;
	parity->damaged =
		!(output_create(&output, parity->path, 0600, true) &&
		  parity_write(parity, &output) && output_inherit(&output, parity->input.fd) &&
		  keep_excess(parity, force) && outputs_commit(&output, 1));
	output_close(&output);
	if (!parity->damaged)
		cli_print("%s: repaired", parity->path);
	return !parity->damaged;
}
