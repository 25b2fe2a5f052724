/* A header that parses must describe a run whose symbols fit the buffers that readers give them. */
#include "fusefs/fragment/fragment.h"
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
		run_frame(&run, 0, image);
		lacuna_stripe_free(stripe);
	}
	memcpy(header, image, RUN_HEADER_SIZE);
	for (size_t i = 0; i + 1 < size; i += 2)
		header[data[i] % fields] = data[i + 1];
	store_be(header + fields, CHECKSUM_SIZE, checksum(header, fields, 0));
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
	lacuna_stripe_free(stripe);
	return 0;
}
