#include "fusefs/fragment/reading.h"

#include "fusefs/fragment/gather.h"
#include "plugin/common/bytes.h"

#include <stdlib.h>

void reading_free(struct reading *reading)
{
	while (reading->kept_count > 0)
		aligned_release(reading->kept[--reading->kept_count]);
	free(reading->copies);
}

uint8_t *reading_extend(struct reading *reading, size_t size)
{
	struct iovec *last = reading->count > 0 ? &reading->pieces[reading->count - 1] : NULL;
	uint8_t *place = reading->copies + reading->size;

	if (last && (uint8_t *)last->iov_base + last->iov_len == place)
		last->iov_len += size;
	else
		reading->pieces[reading->count++] = (struct iovec){ place, size };
	reading->size += size;
	return place;
}

/* One piece always stays free: copies that follow one another need no more. */
void reading_take(struct reading *reading, struct gather *gather, uint32_t skip, size_t size)
{
	const struct run *run = &gather->layout->run;
	uint32_t first = skip / run->symbol_size;
	uint32_t symbols = (uint32_t)div_up(skip + size, run->symbol_size) - first;

	if (reading->count + symbols >= MAX_PIECES) {
		gather_copy(gather, skip, size, reading_extend(reading, size));
		return;
	}
	for (size_t done = 0; done < size;) {
		struct iovec piece = gather_piece(gather, (uint32_t)(skip + done), size - done);

		reading->pieces[reading->count++] = piece;
		done += piece.iov_len;
	}
	reading->size += size;

	for (uint32_t symbol = first; symbol < first + min_u64(symbols, run->k); symbol++) {
		reading->kept[reading->kept_count++] = gather->bytes[symbol % run->k];
		gather->bytes[symbol % run->k] = NULL;
	}
}
