/* Puts one file's bytes together on every core, and checks each piece, however it was come by. */
#include "plugin/common/bytes.h"
#include "tools/parity/state.h"

#include <errno.h>
#include <pthread.h>
#include <unistd.h>

struct assembly {
	const struct parity *parity;
	uint64_t number;
	int fd;
	pthread_mutex_t writing; /* The kernel takes one write at a time, and others would spin. */
};

static void copy_decoded(const struct parity *parity, uint64_t offset, size_t size, uint8_t *to)
{
	size_t block_size = parity->fileset.block_size;

	for (size_t done = 0, part; done < size; done += part, offset += part) {
		part = min_u64(size - done, block_size - offset % block_size);
		memcpy(to + done, decoded_block(parity, offset / block_size) + offset % block_size,
		       part);
	}
}

static bool assemble(const struct parity *parity, struct worker *worker, const struct entry *entry,
		     uint64_t first, uint64_t end)
{
	const struct fileset *fileset = &parity->fileset;
	uint8_t *bytes = worker->buffer;

	pieces_read(parity, &worker->input, entry, first, end, bytes);
	for (uint64_t piece = first; piece < end; piece++, bytes += fileset->block_size) {
		if (shifts_of(parity, entry)[piece] == PIECE_LOST)
			copy_decoded(parity, entry->start + piece * fileset->block_size,
				     piece_size(fileset, entry, piece), bytes);
		if (!piece_matches(fileset, entry, piece, bytes))
			return false;
	}
	return true;
}

static int write_at(struct assembly *assembly, const uint8_t *bytes, size_t size, uint64_t offset)
{
	pthread_mutex_lock(&assembly->writing);

	int rc = lseek(assembly->fd, (off_t)offset, SEEK_SET) < 0
			 ? -errno
			 : write_fully(assembly->fd, bytes, size);
	pthread_mutex_unlock(&assembly->writing);
	return rc;
}

/* A chunk of zeros becomes a hole, so that a sparse file needs no more room than it had. */
static bool write_chunk(struct worker *worker, void *context, uint64_t task)
{
	struct assembly *assembly = context;
	const struct parity *parity = assembly->parity;
	const struct entry *entry = entry_of(&parity->fileset, assembly->number);
	const char *name = name_of(parity, assembly->number);
	uint64_t pieces = entry_pieces(&parity->fileset, entry), size = parity->fileset.block_size;
	uint64_t first = task * chunk_blocks(parity);
	uint64_t end = min_u64(first + chunk_blocks(parity), pieces);
	size_t length = min_u64(end * size, entry->size) - first * size;

	int rc = finding_of(parity, assembly->number)->has_source
			 ? source_open(parity, worker, assembly->number)
			 : 0;
	if (rc == 0 && !assemble(parity, worker, entry, first, end))
		return worker_fail(
			worker,
			"%s: the repaired bytes fail their checksum, so it is left as it "
			"is. Has some file changed meanwhile?",
			name);
	if (rc == 0 && (end == pieces || !all_zero(worker->buffer, length)))
		rc = write_at(assembly, worker->buffer, length, first * size);
	meter_add(length);
	return rc == 0 || worker_fail(worker, "%s: cannot repair it: %s", name, strerror(-rc));
}

bool contents_write(const struct parity *parity, uint64_t number, struct output *output)
{
	const struct fileset *fileset = &parity->fileset;

	return workers_run(&(struct tasks){
		.count = div_up(entry_pieces(fileset, entry_of(fileset, number)),
				chunk_blocks(parity)),
		.buffer_size = chunk_blocks(parity) * fileset->block_size,
		.run = write_chunk,
		.context =
			&(struct assembly){ parity, number, output->fd, PTHREAD_MUTEX_INITIALIZER },
	});
}
