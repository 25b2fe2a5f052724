/* Moves blocks between a slab and the records of a parity file. */
#include "plugin/common/bytes.h"
#include "tools/parity/state.h"

#include <stdlib.h>

static enum series series_in(const struct parity *parity, const struct slab *slab)
{
	return (enum series)(slab->coding - parity->header.codings);
}

/* The stream's sources have no records: they are in the protected files. */
static uint64_t first_stored_cell(const struct parity *parity, const struct slab *slab)
{
	return series_in(parity, slab) == STREAM ? slab_source_cells(slab) : 0;
}

static uint64_t record_of(const struct parity *parity, const struct slab *slab, uint64_t cell)
{
	enum series series = series_in(parity, slab);

	return first_record(&parity->header, series) + slab_block(slab, cell) -
	       (series == STREAM ? source_blocks(slab->coding) : 0);
}

static uint64_t place_of(const struct parity *parity, uint64_t number)
{
	return ((const uint64_t *)parity->places.bytes)[number];
}

bool repair_block_found(const struct parity *parity, uint64_t block)
{
	return place_of(parity, first_record(&parity->header, STREAM) + block) > 0;
}

static bool read_record(const struct parity *parity, uint64_t number, uint8_t *record)
{
	uint64_t place = place_of(parity, number);

	if (place == 0)
		return false;
	input_salvage(&parity->input, place - 1, record, record_size(&parity->header, number));
	return record_number(record) == number && record_intact(&parity->header, record);
}

bool records_read(const struct parity *parity, struct slab *slab)
{
	uint8_t *record = malloc(RECORD_OVERHEAD + slab->coding->block_size);
	uint32_t *held = calloc(slab->count, sizeof(*held));
	bool well = record && held;

	for (uint64_t cell = 0; well && cell < slab_cells(slab); cell++) {
		uint32_t *count = &held[cell % slab->count];

		if (cell >= first_stored_cell(parity, slab) && *count < slab->coding->k &&
		    read_record(parity, record_of(parity, slab, cell), record))
			slab_put(slab, cell, record + RECORD_FRONT);
		*count += slab->present[cell];
	}
	if (!well)
		cli_fail("out of memory");
	free(record);
	free(held);
	return well;
}

/* Records that are neighbours in the file are written together. */
bool records_write(const struct parity *parity, const struct slab *slab, struct output *output)
{
	const struct header *header = &parity->header;
	size_t front = series_in(parity, slab) == LIST ? HEADER_SIZE : 0, held = 0;
	size_t size = front + RECORD_OVERHEAD + slab->coding->block_size;
	uint8_t *buffer = malloc(CHUNK_SIZE + size);
	uint64_t start = 0;
	bool well = buffer;

	if (!well)
		cli_fail("out of memory");
	for (uint64_t cell = first_stored_cell(parity, slab); well && cell < slab_cells(slab);
	     cell++) {
		uint64_t number = record_of(parity, slab, cell);
		uint64_t offset = record_offset(header, number) - front;

		if (offset != start + held || held > CHUNK_SIZE) {
			well = output_write_at(output, start, buffer, held);
			start = offset;
			held = 0;
		}
		memcpy(buffer + held, header->bytes, front);
		slab_get(slab, cell, buffer + held + front + RECORD_FRONT);
		record_seal(header, number, buffer + held + front);
		held += size;
	}
	well = well && output_write_at(output, start, buffer, held);
	free(buffer);
	return well;
}
