#include "tools/parity/slab.h"

#include "plugin/common/pages.h"
#include "tools/cli/cli.h"
#include "tools/parity/workers.h"

#include <errno.h>
#include <lacuna/block.h>
#include <stdlib.h>

/* Strips are whole cache lines. */
#define STRIP_UNIT 64
#define LEAST_STRIP 128

/* Smaller parts would start threads too often. */
#define LEAST_PART_SIZE (8U << 20)

/* What the library allocates for one transform, at most. */
static size_t transform_memory(const struct coding *coding)
{
	return min_u64(coding->n * 256ULL, 10U << 20) + (1U << 20);
}

/* Each strip repeats the set-up of a transform, so there are only enough to occupy the threads. */
static void choose_strips(struct slab *slab)
{
	uint32_t size = slab->coding->block_size;
	unsigned threads = workers_count(transform_memory(slab->coding));
	bool shares_evenly = slab->capacity % threads == 0 || slab->capacity >= 8 * threads;
	size_t strips = shares_evenly ? 1 : threads;

	slab->width =
		min_u64(size, max_u64(round_up(div_up(size, strips), STRIP_UNIT), LEAST_STRIP));
	slab->strips = div_up(size, slab->width);
}

/* For each group: the sources, the repair blocks, and one part's share of those.
 */
static size_t blocks_held(const struct coding *coding, uint32_t rows)
{
	return rows + 2 * (coding->n - coding->k);
}

static bool open_slab(struct slab *slab, const struct coding *coding, uint32_t rows,
		      uint64_t most_groups)
{
	uint64_t passes = div_up(coding->groups, max_u64(1, most_groups));

	*slab = (struct slab){ coding, .capacity = div_up(coding->groups, passes), .rows = rows };
	choose_strips(slab);

	struct lacuna_params params = { LACUNA_RS, coding->k, coding->n, slab->width,
					.field_bits = 16 };
	size_t size = slab->capacity * slab->strips * blocks_held(coding, rows) * slab->width;
	void *mapped = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	slab->memory = mapped == MAP_FAILED ? NULL : with_huge_pages(mapped, size);
	slab->memory_size = size;
	slab->groups = calloc(slab->capacity, sizeof(*slab->groups));
	slab->present = calloc(slab->capacity, coding->n);
	if (slab->memory && slab->groups && slab->present &&
	    lacuna_codec_new(&slab->codec, &params) == 0)
		return true;
	cli_fail("out of memory");
	return false;
}

bool slab_open(struct slab *slab, const struct coding *coding, size_t memory)
{
	return open_slab(slab, coding, coding->k, memory / group_memory(coding));
}

/* Each part costs a transform of the repair blocks besides its own, so it has twice as many rows.
 */
static uint32_t rows_for_parts(const struct coding *coding)
{
	uint32_t rows = 1;

	while (rows < 2 * (coding->n - coding->k) ||
	       rows * coding->groups * coding->block_size < LEAST_PART_SIZE)
		rows *= 2;
	return min_u64(rows, coding->k);
}

uint64_t slab_group_memory(const struct coding *coding)
{
	return (uint64_t)blocks_held(coding, rows_for_parts(coding)) * coding->block_size;
}

bool slab_open_in_parts(struct slab *slab, const struct coding *coding, size_t memory)
{
	return open_slab(slab, coding, rows_for_parts(coding), memory / slab_group_memory(coding));
}

void slab_close(struct slab *slab)
{
	lacuna_codec_free(slab->codec);
	if (slab->memory)
		munmap(slab->memory, slab->memory_size);
	free(slab->groups);
	free(slab->present);
}

/* The symbols of one task, which is one strip of one group. */
static uint8_t *symbols_of(const struct slab *slab, uint64_t task)
{
	return slab->memory + task * blocks_held(slab->coding, slab->rows) * slab->width;
}

static uint8_t *repair_of(const struct slab *slab, uint64_t task)
{
	return symbols_of(slab, task) + slab->rows * slab->width;
}

static size_t repair_size(const struct slab *slab)
{
	return (slab->coding->n - slab->coding->k) * slab->width;
}

bool slab_next(struct slab *slab, const bool wanted[])
{
	size_t used = slab->count;

	for (slab->count = 0; slab->count < slab->capacity && slab->next < slab->coding->groups;
	     slab->next++)
		if (!wanted || wanted[slab->next])
			slab->groups[slab->count++] = slab->next;
	for (size_t task = 0; task < min_u64(used, slab->count) * slab->strips; task++)
		memset(repair_of(slab, task), 0, repair_size(slab));
	memset(slab->present, 0, slab_cells(slab));
	slab->first_row = 0;
	slab->repair_rows = slab->coding->n - slab->coding->k;
	return slab->count > 0;
}

static uint32_t rows_in_part(const struct slab *slab)
{
	return min_u64(slab->rows, slab->coding->k - slab->first_row);
}

bool slab_next_part(struct slab *slab)
{
	slab->first_row += rows_in_part(slab);
	return slab->first_row < slab->coding->k;
}

uint64_t slab_part_first(const struct slab *slab)
{
	return (uint64_t)slab->first_row * slab->count;
}

uint64_t slab_part_end(const struct slab *slab)
{
	return (uint64_t)(slab->first_row + rows_in_part(slab)) * slab->count;
}

static uint8_t *strip_of(const struct slab *slab, uint64_t cell, size_t strip)
{
	uint64_t row = cell / slab->count, k = slab->coding->k;

	return symbols_of(slab, cell % slab->count * slab->strips + strip) +
	       (row < k ? row - slab->first_row : row - k + slab->rows) * slab->width;
}

static size_t strip_size(const struct slab *slab, size_t strip)
{
	return min_u64(slab->width, slab->coding->block_size - strip * slab->width);
}

/* Compilers turn the fixed inner loop into vector code. */
static void add_bytes(uint8_t *restrict sum, const uint8_t *restrict term, size_t size)
{
	size_t at = 0;

	for (; at + STRIP_UNIT <= size; at += STRIP_UNIT)
		for (size_t i = 0; i < STRIP_UNIT; i++)
			sum[at + i] ^= term[at + i];
	for (; at < size; at++)
		sum[at] ^= term[at];
}

void slab_put(struct slab *slab, uint64_t cell, const uint8_t *block)
{
	for (size_t i = 0; i < slab->strips; i++, block += slab->width) {
		if (cell < slab_source_cells(slab))
			memcpy(strip_of(slab, cell, i), block, strip_size(slab, i));
		else
			add_bytes(strip_of(slab, cell, i), block, strip_size(slab, i));
	}
	slab->present[cell] = true;
}

void slab_get(const struct slab *slab, uint64_t cell, uint8_t *block)
{
	for (size_t i = 0; i < slab->strips; i++)
		memcpy(block + i * slab->width, strip_of(slab, cell, i), strip_size(slab, i));
}

bool slab_has_enough(const struct slab *slab)
{
	for (size_t position = 0; position < slab->count; position++) {
		uint32_t held = 0;

		for (uint64_t cell = position; cell < slab_cells(slab); cell += slab->count)
			held += slab->present[cell];
		if (held < slab->coding->k)
			return false;
	}
	return true;
}

static bool is_present(const struct slab *slab, uint64_t task, uint32_t esi)
{
	return slab->present[esi * slab->count + task / slab->strips];
}

static bool absorb_strip(struct worker *worker, void *context, uint64_t task)
{
	const struct slab *slab = context;
	uint8_t *sources = symbols_of(slab, task), *repair = repair_of(slab, task);
	uint8_t *share = repair + repair_size(slab);

	for (uint32_t row = 0; row < rows_in_part(slab); row++)
		if (!is_present(slab, task, slab->first_row + row))
			memset(sources + row * slab->width, 0, slab->width);

	int rc = lacuna_codec_encode_part(slab->codec, sources, slab->first_row, rows_in_part(slab),
					  share, slab->repair_rows);
	if (rc < 0)
		return worker_fail(worker, "cannot encode: %s", strerror(-rc));
	add_bytes(repair, share, slab->repair_rows * slab->width);
	return true;
}

bool slab_absorb(struct slab *slab)
{
	return workers_run(&(struct tasks){ .count = slab->count * slab->strips,
					    .scratch = transform_memory(slab->coding),
					    .run = absorb_strip,
					    .context = slab });
}

struct solving {
	const struct slab *slab;
	block_place *place;
	const void *context;
};

/* The repair blocks that stand in are gathered in the share's room, and the lost ones take theirs.
 */
static bool solve_strip(struct worker *worker, void *context, uint64_t task)
{
	const struct solving *solving = context;
	const struct slab *slab = solving->slab;
	uint32_t k = slab->coding->k, n = k + slab->repair_rows, lost = 0, found = 0;
	uint32_t *lost_esis = (uint32_t *)worker->buffer, *repair_esis = lost_esis + k;
	uint8_t *repair = repair_of(slab, task), *gathered = repair + repair_size(slab);
	size_t width = slab->width, strip = task % slab->strips;

	for (uint32_t esi = 0; esi < k; esi++)
		if (!is_present(slab, task, esi))
			lost_esis[lost++] = esi;
	for (uint32_t esi = k; esi < n && found < lost; esi++) {
		if (!is_present(slab, task, esi))
			continue;
		memcpy(gathered + found * width, repair + (esi - k) * width, width);
		repair_esis[found++] = esi;
	}
	if (found < lost)
		return worker_fail(worker, "the parity file changed while it was read");
	if (lost == 0)
		return true;

	int rc = lacuna_codec_decode_part(slab->codec, lost, repair_esis, gathered, lost_esis,
					  repair);
	if (rc < 0)
		return worker_fail(worker, "cannot decode: %s", strerror(-rc));
	for (uint32_t i = 0; i < lost; i++) {
		uint64_t block = slab_block(slab, lost_esis[i] * slab->count + task / slab->strips);

		memcpy(solving->place(solving->context, block) + strip * width, repair + i * width,
		       strip_size(slab, strip));
	}
	return true;
}

bool slab_solve(struct slab *slab, block_place *place, const void *context)
{
	return workers_run(&(struct tasks){ .count = slab->count * slab->strips,
					    .buffer_size = slab->coding->n * sizeof(uint32_t),
					    .scratch = transform_memory(slab->coding),
					    .run = solve_strip,
					    .context = &(struct solving){ slab, place, context } });
}
