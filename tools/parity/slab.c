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

/* For each group: the sources, the repair blocks, and one part's share of those if there are parts.
 */
static size_t blocks_held(const struct coding *coding, uint32_t rows)
{
	return rows + (rows < coding->k ? 2 : 1) * (coding->n - coding->k);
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
bool slab_open_in_parts(struct slab *slab, const struct coding *coding, size_t memory)
{
	uint32_t repair = coding->n - coding->k, rows = 1;

	while (rows < 2 * repair || rows * coding->groups * coding->block_size < LEAST_PART_SIZE)
		rows *= 2;
	if (rows + repair >= coding->k)
		rows = coding->k;
	return open_slab(slab, coding, rows,
			 memory / coding->block_size / blocks_held(coding, rows));
}

void slab_close(struct slab *slab)
{
	lacuna_codec_free(slab->codec);
	if (slab->memory)
		munmap(slab->memory, slab->memory_size);
	free(slab->groups);
	free(slab->present);
}

bool slab_next(struct slab *slab, const bool wanted[])
{
	for (slab->count = 0; slab->count < slab->capacity && slab->next < slab->coding->groups;
	     slab->next++)
		if (!wanted || wanted[slab->next])
			slab->groups[slab->count++] = slab->next;
	memset(slab->present, 0, slab_cells(slab));
	slab->first_row = 0;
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

/* The symbols of one task, which is one strip of one group. */
static uint8_t *symbols_of(const struct slab *slab, uint64_t task)
{
	return slab->memory + task * blocks_held(slab->coding, slab->rows) * slab->width;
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

void slab_put(struct slab *slab, uint64_t cell, const uint8_t *block)
{
	for (size_t i = 0; i < slab->strips; i++)
		memcpy(strip_of(slab, cell, i), block + i * slab->width, strip_size(slab, i));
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

static void add_words(uint64_t *restrict sum, const uint64_t *restrict share, size_t count)
{
	for (size_t i = 0; i < count; i++)
		sum[i] ^= share[i];
}

static bool encode_strip(struct worker *worker, void *context, uint64_t task)
{
	const struct slab *slab = context;
	size_t size = (slab->coding->n - slab->coding->k) * slab->width;
	uint8_t *sources = symbols_of(slab, task), *repair = sources + slab->rows * slab->width;
	uint8_t *share = slab->first_row > 0 ? repair + size : repair;

	int rc = lacuna_codec_encode_part(slab->codec, sources, slab->first_row, rows_in_part(slab),
					  share);
	if (share != repair)
		add_words((uint64_t *)repair, (const uint64_t *)share, size / sizeof(uint64_t));
	return rc == 0 || worker_fail(worker, "cannot encode: %s", strerror(-rc));
}

static bool decode_strip(struct worker *worker, void *context, uint64_t task)
{
	const struct slab *slab = context;
	const bool *present = slab->present + task / slab->strips;
	uint8_t *symbols = symbols_of(slab, task);
	struct lacuna_decoder *decoder;

	int rc = lacuna_decoder_new(&decoder, slab->codec, symbols);
	for (uint32_t esi = 0; rc == 0 && esi < slab->coding->n; esi++)
		if (present[esi * slab->count])
			rc = lacuna_decoder_add(decoder, esi, symbols + esi * slab->width);
	if (rc == 0)
		rc = lacuna_decoder_solve(decoder);
	lacuna_decoder_free(decoder);
	return rc == 0 || worker_fail(worker, "cannot decode: %s",
				      rc == -EAGAIN ? "the parity file changed while it was read"
						    : strerror(-rc));
}

static bool code_strips(struct slab *slab, bool (*run)(struct worker *, void *, uint64_t))
{
	return workers_run(&(struct tasks){ .count = slab->count * slab->strips,
					    .scratch = transform_memory(slab->coding),
					    .run = run,
					    .context = slab });
}

bool slab_encode(struct slab *slab)
{
	return code_strips(slab, encode_strip);
}

bool slab_decode(struct slab *slab)
{
	return !memchr(slab->present, false, slab_source_cells(slab)) ||
	       code_strips(slab, decode_strip);
}
