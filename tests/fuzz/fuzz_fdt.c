/* Input: an OTI, and edits to its FDT attributes: which, a new name or none, and a new value. */
#include "tests/fuzz/codec.h"

static const char *const other_names[] = {
	"FEC-OTI-Transfer-length",
	"FEC-OTI-FEC-Instance-ID",
	"FEC-OTI-PRNG-seed",
	"FEC-OTI-Number-Encoding-Symbols-per-Group",
	"FEC-OTI-Scheme-Specific-Info",
	"TOI",
	"Content-Length",
	"Content-Encoding",
};

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct input input = { data, size };
	struct lacuna_oti oti = take_oti(&input, 1);
	char *values[LACUNA_MAX_FDT_ATTRIBUTES] = { NULL };
	struct lacuna_fdt fdt;

	if (lacuna_oti_write_fdt(&oti, &fdt) < 0)
		return 0;
	while (input.size > 0) {
		size_t which = take(&input, 1) % fdt.count, name = take(&input, 1) % 16;
		struct input text = take_bytes(&input, take(&input, 1) % 32);

		free(values[which]);
		values[which] = strndup((const char *)text.data, text.size);
		insist(values[which]);
		fdt.attributes[which].value = values[which];
		if (name < ARRAY_SIZE(other_names))
			/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): `values` has them all */
			fdt.attributes[which].name = other_names[name];
	}

	const char *refusal =
		lacuna_oti_parse_fdt_refusal(oti.encoding_id, 1, fdt.attributes, fdt.count);
	insist((lacuna_oti_parse_fdt(&oti, oti.encoding_id, 1, fdt.attributes, fdt.count) == 0) ==
	       !refusal);
	if (!refusal)
		insist_on_round_trips(oti);
	for (size_t i = 0; i < ARRAY_SIZE(values); i++)
		free(values[i]);
	return 0;
}
