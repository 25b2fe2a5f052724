/* Reads the protected files' bytes into the blocks of a slab, in order and on every core. */
#include "plugin/common/bytes.h"
#include "tools/parity/state.h"

#include <errno.h>
#include <fcntl.h>

struct reading {
	struct parity *parity;
	struct slab *slab;
	bool decoded;
};

static bool is_surveyed(const struct parity *parity)
{
	return parity->findings.bytes;
}

static const char *source_name(const struct parity *parity, uint64_t number)
{
	return is_surveyed(parity)
		       ? fileset_string(&parity->fileset, finding_of(parity, number)->source)
		       : name_of(parity, number);
}

int source_open(const struct parity *parity, struct worker *worker, uint64_t number)
{
	if (worker->input.fd >= 0 && worker->file == number)
		return 0;
	input_close(&worker->input);
	worker->file = number;
	return input_beneath(&worker->input, parity->base, source_name(parity, number));
}

static int64_t shift_of(const struct parity *parity, const struct entry *entry, uint64_t piece)
{
	return is_surveyed(parity) ? shifts_of(parity, entry)[piece] : 0;
}

bool pieces_read(const struct parity *parity, const struct input *source, const struct entry *entry,
		 uint64_t first, uint64_t end, uint8_t *bytes)
{
	uint64_t block_size = parity->fileset.block_size;
	bool whole = true;

	for (uint64_t piece = first, next; piece < end; piece = next) {
		int64_t shift = shift_of(parity, entry, piece);

		for (next = piece + 1; next < end && shift_of(parity, entry, next) == shift;)
			next++;

		uint64_t from = piece * block_size, to = min_u64(next * block_size, entry->size);
		if (shift != PIECE_LOST)
			whole &= input_salvage(source, from + (uint64_t)shift,
					       bytes + (piece - first) * block_size, to - from);
	}
	return whole;
}

static bool fail_changed(struct worker *worker)
{
	return worker_fail(
		worker,
		"%s changed while it was read; nothing was written. Try again when it is "
		"at rest",
		worker->input.path);
}

/* Parity of a file that changed as it was read would fit no version of it. */
static bool check_at_rest(struct worker *worker, const struct entry *entry, bool whole)
{
	struct stat now;

	if (fstat(worker->input.fd, &now) == 0 &&
	    ((uint64_t)now.st_size != entry->size || !entry_same_time(entry, &now)))
		return fail_changed(worker);
	return whole ||
	       worker_fail(worker, "%s: cannot read it: %s", worker->input.path, strerror(EIO));
}

/*
 * Reads the pieces of a file that touch the stream between two offsets, where `bytes` stands for
 * the first. Small files' pieces straddle blocks, so up to a block more is read on either side.
 */
static bool read_file(const struct reading *reading, struct worker *worker, uint64_t number,
		      uint64_t from, uint64_t to, uint8_t *bytes)
{
	struct parity *parity = reading->parity;
	struct fileset *fileset = &parity->fileset;
	const struct entry *entry = entry_of(fileset, number);
	uint64_t size = fileset->block_size, first = (from - min_u64(from, entry->start)) / size;
	uint64_t end = div_up(min_u64(to - entry->start, entry->size), size);
	bool was_open = worker->input.fd >= 0 && worker->file == number;

	int rc = source_open(parity, worker, number);
	if (rc < 0)
		return worker_fail(worker, "%s: cannot read it: %s", worker->input.path,
				   strerror(-rc));

	/* Reading ahead would fetch the blocks of other passes, and so all the input in each. */
	if (!was_open && reading->slab->count < reading->slab->coding->groups)
		(void)posix_fadvise(worker->input.fd, 0, 0, POSIX_FADV_RANDOM);

	bytes += (int64_t)(entry->start + first * size - from);

	bool whole = pieces_read(parity, &worker->input, entry, first, end, bytes);
	for (uint64_t piece = first; piece < end; piece++, bytes += size) {
		if (!is_surveyed(parity) && entry->start + piece * size >= from)
			piece_record(fileset, entry, piece, bytes);
		if (is_surveyed(parity) && shift_of(parity, entry, piece) != PIECE_LOST &&
		    !piece_matches(fileset, entry, piece, bytes))
			return fail_changed(worker);
	}
	return is_surveyed(parity) || check_at_rest(worker, entry, whole);
}

/* Reads neighbouring blocks. What lies between the files, and after the last, is zeros. */
static bool read_blocks(const struct reading *reading, struct worker *worker, uint64_t first,
			uint64_t count, uint8_t *bytes)
{
	const struct parity *parity = reading->parity;
	const struct fileset *fileset = &parity->fileset;
	uint64_t from = first * fileset->block_size, to = from + count * fileset->block_size;
	uint64_t filled = from;

	for (uint64_t i = fileset_at_byte(fileset, from); i < fileset->count; i++) {
		const struct entry *entry = entry_of(fileset, i);

		if (entry->start >= to)
			break;
		if (entry->size == 0 || (is_surveyed(parity) && !finding_of(parity, i)->has_source))
			continue;
		if (entry->start > filled)
			memset(bytes + (filled - from), 0, entry->start - filled);
		if (!read_file(reading, worker, i, from, to, bytes))
			return false;
		filled = min_u64(entry->start + entry->size, to);
	}
	memset(bytes + (filled - from), 0, to - filled);
	return true;
}

static bool read_chunk(struct worker *worker, void *context, uint64_t task)
{
	const struct reading *reading = context;
	const struct parity *parity = reading->parity;
	struct slab *slab = reading->slab;
	size_t size = slab->coding->block_size;
	uint64_t cell = slab_part_first(slab) + task * chunk_blocks(parity);
	uint64_t end = min_u64(cell + chunk_blocks(parity), slab_part_end(slab));
	uint8_t *bytes = worker->buffer + size;

	for (uint64_t count; cell < end; cell += count) {
		uint64_t block = slab_block(slab, cell);

		for (count = 1;
		     cell + count < end && slab_block(slab, cell + count) == block + count;)
			count++;
		if (!read_blocks(reading, worker, block, count, bytes))
			return false;
		for (uint64_t i = 0; i < count; i++)
			if (!parity->lost_blocks || !*loss_of(parity, block + i))
				slab_put(slab, cell + i, bytes + i * size);
			else if (reading->decoded)
				slab_put(slab, cell + i, decoded_block(parity, block + i));
		meter_add(count * size);
	}
	return true;
}

static bool read_part(struct parity *parity, struct slab *slab, bool decoded)
{
	return workers_run(&(struct tasks){
		.count = div_up(slab_part_end(slab) - slab_part_first(slab), chunk_blocks(parity)),
		.buffer_size = (chunk_blocks(parity) + 2) * slab->coding->block_size,
		.run = read_chunk,
		.context = &(struct reading){ parity, slab, decoded },
	});
}

bool stream_absorb(struct parity *parity, struct slab *slab, bool decoded)
{
	do {
		if (!read_part(parity, slab, decoded) || !slab_absorb(slab))
			return false;
	} while (slab_next_part(slab));
	return true;
}
