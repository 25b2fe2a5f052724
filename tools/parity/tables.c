/*
 * The list of files and the sums of their pieces, to and from their records.
 *
 * The sums are the larger by far, and could not be stored often enough to outlast every loss. But
 * the sums of sound files can be worked out again, and the list has a checksum of each block of
 * sums to tell whether they were. So records are needed only for the blocks that cover damage.
 */
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/parity/state.h"

#include <errno.h>

bool table_reserve(struct spill *table, const struct coding *coding)
{
	return spill_reserve(table, source_blocks(coding) * coding->block_size);
}

static uint8_t *block_of(const struct spill *table, const struct slab *slab, uint64_t cell)
{
	return (uint8_t *)table->bytes + slab_block(slab, cell) * slab->coding->block_size;
}

static bool write_table(const struct parity *parity, enum series series, const struct spill *table,
			struct output *output)
{
	struct slab slab;

	bool well = slab_open(&slab, &parity->header.codings[series], parity->slab_memory);
	while (well && slab_next(&slab, NULL)) {
		for (uint64_t cell = 0; cell < slab_source_cells(&slab); cell++)
			slab_put(&slab, cell, block_of(table, &slab, cell));
		well = slab_absorb(&slab) && records_write(parity, &slab, output);
	}
	slab_close(&slab);
	return well;
}

bool tables_write(const struct parity *parity, struct output *output)
{
	const struct coding *coding = &parity->header.codings[SUMS];
	const uint8_t *sums = parity->fileset.sums.bytes;
	struct spill list = { 0 };

	if (!table_reserve(&list, &parity->header.codings[LIST]))
		return false;

	uint8_t *at = list.bytes;
	for (uint64_t i = 0; i < source_blocks(coding); i++, at += CHECKSUM_SIZE)
		store_be(at, CHECKSUM_SIZE,
			 checksum(sums + i * coding->block_size, coding->block_size, 0));
	fileset_write(&parity->fileset, at);

	bool well = write_table(parity, LIST, &list, output) &&
		    write_table(parity, SUMS, &parity->fileset.sums, output);
	spill_free(&list);
	return well;
}

struct loading {
	struct parity *parity;
	const struct spill *list; /* NULL while it is the list that is loaded */
	struct spill *table;
	struct slab slab;
};

/* Records the sums of what is now in a piece's place, right or wrong. */
static void sum_piece(struct parity *parity, struct worker *worker, uint64_t number)
{
	struct fileset *fileset = &parity->fileset;
	uint64_t file = fileset_at_piece(fileset, number);
	const struct entry *entry = entry_of(fileset, file);
	uint64_t piece = number - entry->first_piece;

	if (source_open(parity, worker, file) == 0 &&
	    input_read(&worker->input, piece * fileset->block_size, worker->buffer,
		       piece_size(fileset, entry, piece)))
		piece_record(fileset, entry, piece, worker->buffer);
	meter_add(piece_size(fileset, entry, piece));
}

static bool sum_block(struct worker *worker, void *context, uint64_t cell)
{
	struct loading *loading = context;
	struct fileset *fileset = &loading->parity->fileset;
	struct slab *slab = &loading->slab;
	uint64_t block = slab_block(slab, cell),
		 pieces = slab->coding->block_size / PIECE_SUMS_SIZE;
	const uint8_t *sums = block_of(&fileset->sums, slab, cell);

	if (slab->present[cell])
		return true;
	for (uint64_t i = block * pieces; i < min_u64((block + 1) * pieces, fileset->pieces); i++)
		sum_piece(loading->parity, worker, i);
	if (checksum(sums, slab->coding->block_size, 0) ==
	    load_be((const uint8_t *)loading->list->bytes + block * CHECKSUM_SIZE, CHECKSUM_SIZE))
		slab_put(slab, cell, sums);
	return true;
}

static uint8_t *place_in_table(const void *context, uint64_t block)
{
	const struct loading *loading = context;

	return (uint8_t *)loading->table->bytes + block * loading->slab.coding->block_size;
}

static int load_slab(struct loading *loading)
{
	const struct spill *table = loading->table;
	struct slab *slab = &loading->slab;

	if (!records_read(loading->parity, slab))
		return -ECANCELED;
	if (loading->list && !slab_has_enough(slab) &&
	    !workers_run(&(struct tasks){ .count = slab_source_cells(slab),
					  .buffer_size = loading->parity->fileset.block_size,
					  .run = sum_block,
					  .context = loading }))
		return -ECANCELED;
	if (!slab_has_enough(slab))
		return -ENODATA;
	for (uint64_t cell = 0; cell < slab_source_cells(slab); cell++)
		if (slab->present[cell])
			slab_get(slab, cell, block_of(table, slab, cell));
	if (memchr(slab->present, false, slab_source_cells(slab)) &&
	    !(slab_absorb(slab) && slab_solve(slab, place_in_table, loading)))
		return -ECANCELED;
	return 0;
}

static int load_table(struct loading *loading, enum series series, struct spill *table)
{
	const struct parity *parity = loading->parity;
	const struct coding *coding = &parity->header.codings[series];

	int rc = slab_open(&loading->slab, coding, parity->slab_memory) &&
				 table_reserve(table, coding)
			 ? 0
			 : -ECANCELED;
	loading->table = table;
	while (rc == 0 && slab_next(&loading->slab, NULL))
		rc = load_slab(loading);
	slab_close(&loading->slab);
	return rc;
}

int list_load(struct parity *parity, struct spill *list)
{
	const struct coding *codings = parity->header.codings;
	uint64_t entries_at = source_blocks(&codings[SUMS]) * CHECKSUM_SIZE;
	struct fileset *fileset = &parity->fileset;

	int rc = load_table(&(struct loading){ .parity = parity }, LIST, list);
	if (rc == 0)
		rc = fileset_parse(fileset, (const uint8_t *)list->bytes + entries_at,
				   parity->header.list_size - entries_at);
	if (rc < 0)
		return rc == -ENOMEM ? -ECANCELED : rc;
	fileset_lay_out(fileset, codings[STREAM].block_size);
	return coding_fits(&codings[STREAM], fileset->stream_size) &&
			       coding_fits(&codings[SUMS], fileset->pieces * PIECE_SUMS_SIZE)
		       ? 0
		       : -EBADMSG;
}

int sums_load(struct parity *parity, const struct spill *list)
{
	meter_begin("restoring checksums", parity->fileset.bytes);
	return load_table(&(struct loading){ parity, .list = list }, SUMS, &parity->fileset.sums);
}
