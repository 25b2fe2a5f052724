/*
 * Checks each kernel that this CPU can run against the portable one, at lengths 0 to 300 and a
 * few long ones. Every buffer ends at a guard page, starts at one, or lies at each alignment in
 * between. Needs only libc, so that it can be cross-compiled.
 */
#include "plugin/common/bytes.h"
#include "plugin/gf/fft.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define MAX_COLUMNS 9
#define SHORT_LENGTHS 300
#define MARGIN GF_ALIGNMENT
#define AT_END GF_ALIGNMENT /* a placement, after the alignments */
#define ROWS_SIZE 4096
#define ROW_UNIT 128 /* a multiple of each set's own */
#define MOST_LEVELS 12

static size_t page;
static uint8_t *inputs[MAX_COLUMNS], *outputs[GF_TILE_ROWS], *expected[GF_TILE_ROWS];
static struct gf_field narrow, wide;

static uint32_t next_random(void)
{
	static uint64_t state = 1;

	state = state * 6364136223846793005U + 1442695040888963407U;
	return state >> 33;
}

/* A page of noise between two that fault. */
static uint8_t *guarded_page(void)
{
	uint8_t *pages = mmap(NULL, 3 * page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (pages == MAP_FAILED || mprotect(pages + page, page, PROT_READ | PROT_WRITE) < 0) {
		perror("cannot map a guarded page");
		exit(2);
	}
	for (size_t i = 0; i < page; i++)
		pages[page + i] = (uint8_t)next_random();
	return pages + page;
}

enum kernel {
	BYTES,
	WORDS,
	SUM,
	SUM_IN_PLACE,
	KERNELS
};

static void call(const struct gf_kernels *kernels, enum kernel kernel, struct gf_tile tile,
		 uint8_t *const pages[], size_t offset)
{
	const uint8_t *in[MAX_COLUMNS];
	uint8_t *out[GF_TILE_ROWS];

	for (size_t c = 0; c < MAX_COLUMNS; c++)
		in[c] = inputs[c] + offset;
	for (size_t r = 0; r < GF_TILE_ROWS; r++)
		out[r] = pages[r] + offset;
	tile.in = in;
	tile.out = out;
	if (kernel == SUM_IN_PLACE)
		in[0] = out[0];
	if (kernel == BYTES)
		kernels->bytes(&tile);
	else if (kernel == WORDS)
		kernels->words(&tile);
	else
		kernels->sum(out[0], in, tile.columns - (kernel == SUM), tile.end);
}

/* The two sets of outputs start equal, so comparing around them also finds stray writes. */
static bool agrees(const struct gf_kernels *kernels, enum kernel kernel, size_t length,
		   size_t placement)
{
	gf_element weights[MAX_COLUMNS * GF_TILE_ROWS];
	size_t offset = placement == AT_END ? page - length : placement;
	struct gf_tile tile = { .maps = narrow.maps,
				.words = wide.words,
				.weights = weights,
				.stride = MAX_COLUMNS,
				.rows = 1 + next_random() % GF_TILE_ROWS,
				.columns = 1 + next_random() % MAX_COLUMNS,
				.end = length,
				.mode = next_random() % 2 ? GF_ADD : GF_SET };

	if (length > MARGIN && next_random() % 4 == 0)
		tile.begin = MARGIN;
	tile.prefetch = next_random() % 2 * GF_PREFETCH;
	tile.stream = offset % GF_ALIGNMENT == 0 && next_random() % 2;
	for (size_t i = 0; i < ARRAY_SIZE(weights); i++)
		weights[i] = next_random() % (kernel == WORDS ? 65536 : 256);
	/* A first row of ones, or one that stops a column short of that. */
	for (size_t c = next_random() % 2 ? 0 : tile.columns - next_random() % 2; c > 0; c--)
		weights[c - 1] = 1;

	call(&gf_portable, kernel, tile, expected, offset);
	call(kernels, kernel, tile, outputs, offset);

	size_t from = offset < MARGIN ? 0 : offset - MARGIN,
	       to = min_u64(page, offset + length + MARGIN);
	for (size_t r = 0; r < GF_TILE_ROWS; r++)
		if (memcmp(outputs[r] + from, expected[r] + from, to - from) != 0)
			return false;
	return true;
}

static bool check(const struct gf_kernels *kernels)
{
	for (size_t length = 0; length < 2048; length += length < SHORT_LENGTHS ? 1 : 217) {
		for (size_t placement = 0; placement <= AT_END; placement++) {
			for (enum kernel kernel = BYTES; kernel < KERNELS; kernel++) {
				if ((kernel == WORDS && length % 2) ||
				    agrees(kernels, kernel, length, placement))
					continue;
				printf("%s: kernel %d differs at length %zu, placement %zu\n",
				       kernels->name, kernel, length, placement);
				return false;
			}
		}
	}
	return true;
}

enum row_operation {
	SCALE,
	SCALE_IN_PLACE,
	ADD,
	BUTTERFLIES,
	ROW_OPERATIONS
};

/* Each bit of `choices` decides one thing. */
static void operate(const struct gf_row_kernels *kernels, const struct gf_field *field,
		    uint8_t *rows, enum row_operation operation, const gf_element *weights,
		    unsigned choices)
{
	size_t width = ROW_UNIT << (choices & 1), count = 1 + (choices >> 1 & 3);
	enum gf_mode mode = choices & 8 ? GF_ADD : GF_SET;
	struct gf_stage stage = {
		rows,         4 * width,    count, weights, choices & 8 ? weights + count : NULL,
		choices & 16, choices & 32, rows
	};

	if (operation == BUTTERFLIES)
		kernels->butterflies(field, &stage);
	else if (operation == ADD)
		kernels->add(rows, rows + width, width, count, 3 * width);
	else
		kernels->scale(field, rows, rows + (operation == SCALE ? count * width : 0), width,
			       count, weights, mode);
}

/* Each set orders the bytes of a row in its own way, so rows are compared once stored. */
static void through_rows(const struct gf_row_kernels *kernels, const struct gf_field *field,
			 uint8_t *to, size_t length, const gf_element *weights, unsigned choices)
{
	static _Alignas(ROW_UNIT) uint8_t rows[ROWS_SIZE];
	size_t offset = choices & 64 ? page - length : 0;

	kernels->load(field, rows, inputs[0], ROWS_SIZE, weights[0]);
	operate(kernels, field, rows, choices / 128, weights + 1, choices);
	kernels->store(field, to, rows, ROWS_SIZE, weights[1]);

	memset(rows, 0, round_up(length, ROW_UNIT));
	kernels->load(field, rows, inputs[1] + offset, length, weights[2]);
	kernels->store(field, rows, rows, round_up(length, ROW_UNIT), 1);
	for (size_t at = 0; at < round_up(length, ROW_UNIT); at++)
		to[at] ^= rows[at];
	kernels->load(field, rows, to, ROWS_SIZE, 1);
	kernels->store(field, to + offset, rows, length, weights[3]);
}

static bool check_rows(const struct gf_kernels *kernels, const struct gf_field *field)
{
	for (unsigned choices = 0; choices < 128 * ROW_OPERATIONS; choices++) {
		size_t length = choices % SHORT_LENGTHS * (field->bits / 8);
		gf_element weights[16];

		for (size_t i = 0; i < ARRAY_SIZE(weights); i++)
			weights[i] = 1 + next_random() % field->order;
		through_rows(gf_portable.rows, field, expected[0], length, weights, choices);
		through_rows(kernels->rows, field, outputs[0], length, weights, choices);
		if (memcmp(outputs[0], expected[0], page) != 0) {
			printf("%s: rows of %u bits differ for choices %u\n", kernels->name,
			       field->bits, choices);
			return false;
		}
	}
	return true;
}

/* Takes a polynomial through every short cut, which the portable kernels do the long way. */
static bool transform(const struct gf_row_kernels *kernels, unsigned levels, enum gf_way way,
		      const uint8_t *noise, uint8_t *rows)
{
	size_t size = (size_t)ROW_UNIT << levels;
	struct gf_fft_product product = { rows, levels - way % 3, (const gf_element *)noise,
					  rows + size, way % 2 ? GF_ADD : GF_SET };
	struct gf_fft fft;

	if (gf_fft_init(&fft, &wide, kernels, levels) < 0)
		return false;
	gf_fft_strip(&fft, 0, ROW_UNIT, ROW_UNIT);
	kernels->load(&wide, rows, noise, 2 * size, 1);
	gf_fft_from_powers(&fft, rows, (size_t)1 << levels, way);
	gf_fft_add_derivative(&fft, rows);
	gf_fft_multiply(&fft, &product);
	kernels->store(&wide, rows, product.sums, size, 1);
	gf_fft_release(&fft);
	return true;
}

static bool check_short_cuts(const struct gf_kernels *kernels)
{
	static _Alignas(ROW_UNIT) uint8_t noise[2 * ROW_UNIT << MOST_LEVELS], right[sizeof(noise)],
		made[sizeof(noise)];

	for (size_t i = 0; i < sizeof(noise); i++)
		noise[i] = (uint8_t)next_random();
	for (unsigned levels = 4; levels <= MOST_LEVELS; levels += 4) {
		for (enum gf_way way = GF_FORWARD; way <= GF_TRANSPOSE; way++) {
			if (transform(gf_portable.rows, levels, way, noise, right) &&
			    transform(kernels->rows, levels, way, noise, made) &&
			    memcmp(made, right, (size_t)ROW_UNIT << levels) == 0)
				continue;
			printf("%s: a transform of %u levels differs in way %d\n", kernels->name,
			       levels, way);
			return false;
		}
	}
	return true;
}

int main(void)
{
	page = (size_t)sysconf(_SC_PAGESIZE);
	if (gf_field_init(&narrow, 8) < 0 || gf_field_init(&wide, 16) < 0)
		return 2;
	for (size_t c = 0; c < MAX_COLUMNS; c++)
		inputs[c] = guarded_page();
	for (size_t r = 0; r < GF_TILE_ROWS; r++) {
		outputs[r] = guarded_page();
		expected[r] = memcpy(guarded_page(), outputs[r], page);
	}

	for (const struct gf_kernels *const *level = gf_levels; *level; level++) {
		if ((*level)->supported() &&
		    !(check(*level) && check_rows(*level, &narrow) && check_rows(*level, &wide) &&
		      check_short_cuts(*level)))
			return 1;
		printf("%s: %s\n", (*level)->name,
		       (*level)->supported() ? "ok" : "not on this CPU");
	}
	printf("chosen: %s\n", gf_chosen_kernels()->name);
	return 0;
}
