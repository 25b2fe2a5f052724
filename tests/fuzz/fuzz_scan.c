/* Sound headers among any bytes: the scan finds only what is there, and in order. */
#include "tests/fuzz/fuzz.h"
#include "tools/loose/scan.h"

#include <sys/mman.h>
#include <unistd.h>

/* A byte with these bits set stands for a header, which the fuzzer could not make by itself. */
#define HEADER_BITS 0xf0

static void put_header(int fd, uint8_t choice, struct lacuna_stripe *stripe)
{
	struct run run = { .kind = FRAGMENT_LOOSE,
			   .code = LACUNA_RS,
			   .k = 2,
			   .m = 1,
			   .position = (choice & 3) * RUN_ALIGNMENT,
			   .last = choice & 4,
			   .length = 100 };
	uint8_t image[RUN_ALIGNMENT];

	insist(run_shape(&run, stripe) == 0);
	run_outline(&run, choice >> 3 & 1, image);
	insist(write(fd, image, RUN_HEADER_SIZE) == RUN_HEADER_SIZE);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct input input = { "fuzz", .fd = memfd_create("fuzz", 0) };
	struct pieces pieces = { 0 };
	struct lacuna_stripe *stripe;
	struct run run;
	unsigned index;

	insist(input.fd >= 0 && lacuna_stripe_new(&stripe, LACUNA_RS, 2, 1) == 0);
	for (size_t i = 0; i < size && i < 64; i++) {
		if ((data[i] & HEADER_BITS) == HEADER_BITS)
			put_header(input.fd, data[i], stripe);
		else if (data[i] & 0x80)
			lseek(input.fd, (data[i] & 0x7f) * RUN_HEADER_SIZE, SEEK_CUR);
		else
			insist(write(input.fd, data + i, size - i) >= 0);
	}
	input.size = (uint64_t)lseek(input.fd, 0, SEEK_END);

	insist((pieces_scan(&pieces, &input) == 0) == (pieces.count > 0));
	for (const struct piece *piece = pieces.items; piece && piece < pieces.items + pieces.count;
	     piece++) {
		insist(header_at(&input, piece->last, piece->shift, &run, &index) == 0);
		insist(index == piece->index && piece->last >= piece->run.position);
		insist(piece == pieces.items || piece_offset(piece) > piece_offset(piece - 1));
	}
	free(pieces.items);
	lacuna_stripe_free(stripe);
	close(input.fd);
	return 0;
}
