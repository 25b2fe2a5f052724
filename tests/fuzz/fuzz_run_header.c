/* A header that parses must describe a run whose symbols fit the buffers that readers give them. */
#include "fusefs/fragment/frames.h"
#include "plugin/common/checksum.h"
#include "tests/fuzz/codec.h"

/* The input changes a valid header, and the checksum follows, or nothing would get past that. */
static void make_header(const uint8_t *data, size_t size, uint8_t header[RUN_HEADER_SIZE])
{
	static uint8_t image[RUN_ALIGNMENT];
	size_t fields = RUN_HEADER_SIZE - CHECKSUM_SIZE;

	if (image[0] == 0) {
		struct run run = {
			.kind = FRAGMENT_LOOSE, .code = LACUNA_RS, .k = 4, .m = 2, .length = 1000
		};
		struct lacuna_stripe *stripe;

		insist(lacuna_stripe_new(&stripe, run.code, run.k, run.m) == 0);
		insist(run_shape(&run, stripe) == 0 && run_size(&run) == sizeof(image));
		run_outline(&run, 0, image);
		lacuna_stripe_free(stripe);
	}
	memcpy(header, image, RUN_HEADER_SIZE);
	for (size_t i = 0; i + 1 < size; i += 2)
		header[data[i] % fields] = data[i + 1];
	store_be(header + fields, CHECKSUM_SIZE, checksum(header, fields, 0));
}

/* Every symbol and table lies within the run, and a read finds each block's checksum. */
static void check_frames(const struct run *run, unsigned index)
{
	size_t end = RUN_HEADER_SIZE;

	insist(frames_table_size(run) <= TABLE_MAX_SIZE);
	for (uint32_t s = 0; s < run->stripes; s++) {
		if (s % GROUP_STRIPES == 0) {
			insist(frames_table_offset(run, s) >= end);
			end = frames_table_offset(run, s) + frames_table_size(run);
		}
		insist(run_symbol_offset(run, s) >= end);
		insist(run->slot_size % RUN_ALIGNMENT ||
		       run_symbol_offset(run, s) % RUN_ALIGNMENT == 0);
		insist(frames_nearest_table(run, s, s) / SECTION_STRIPES == s / SECTION_STRIPES);
		end = run_symbol_end(run, s);
	}
	insist(end <= run_size(run));

	uint8_t *image = malloc(run_size(run));
	uint32_t last = run->stripes - 1;
	insist(image != NULL);

	uint64_t seed = run_outline(run, index, image);
	struct iovec symbol = { image + run_symbol_offset(run, last), run->slot_size };
	memset(symbol.iov_base, 0x5a, symbol.iov_len);
	symbol_seal(run, index, seed, last, symbol.iov_base);
	insist(run_outline_intact(run, index, image));
	insist(frames_blocks_intact(run, seed, last, image + frames_table_offset(run, last), 0,
				    symbol));
	free(image);
}

/* Few changes to a header leave a shape that fits, so this gives it one, in frames. */
static void check_as_frames(struct run run, unsigned index, const struct lacuna_stripe *stripe,
			    uint32_t length)
{
	uint8_t header[RUN_HEADER_SIZE];
	struct run parsed;

	run.kind = FRAGMENT_DATA;
	run.frames = true;
	run.length = length;
	if (run_shape(&run, stripe) < 0)
		return;
	run_write_header(&run, index, header);
	insist(run_parse_header(header, &parsed, &index) == 0 && parsed.frames &&
	       parsed.block_size == run.block_size && run_fits(&parsed, stripe));
	check_frames(&parsed, index);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	uint8_t header[RUN_HEADER_SIZE];
	struct lacuna_stripe *stripe;
	struct run run;
	unsigned index;

	make_header(data, size, header);
	if (run_parse_header(header, &run, &index) < 0)
		return 0;

	insist(index < run.k + run.m && run.k + run.m <= LACUNA_STRIPE_MAX_FRAGMENTS);
	insist(run.symbol_size <= run.slot_size && run.slot_size <= 2 * SYMBOL_MAX_SIZE);
	insist((uint64_t)run.stripes * run.k * run.symbol_size >= run.length);
	insist(run_size(&run) <= 3 * RUN_MAX_LENGTH);
	insist(run_seed(&run, index) ==
	       load_be(header + sizeof(header) - CHECKSUM_SIZE, CHECKSUM_SIZE));

	insist(lacuna_stripe_new(&stripe, run.code, run.k, run.m) == 0);
	if (run_fits(&run, stripe))
		insist(lacuna_stripe_parity_size(stripe, run.symbol_size) == run.slot_size);
	if (run.frames && run_fits(&run, stripe))
		check_frames(&run, index);
	check_as_frames(run, index, stripe,
			(uint32_t)checksum(data, size, 0) % RUN_MAX_LENGTH >> size % 8);
	lacuna_stripe_free(stripe);
	return 0;
}
