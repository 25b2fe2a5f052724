/*
 * Finds out what is left of the protected files, trying harder as long as something is not found:
 * each piece in its place, then anywhere in its file, and then in files that have other names.
 */
#include "plugin/common/bytes.h"
#include "tools/parity/state.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#define ENTRIES_PER_TASK 64

static bool same_target(const struct parity *parity, uint64_t number)
{
	const struct fileset *fileset = &parity->fileset;
	char target[MAX_NAME_LENGTH + 1] = "";

	int fd = open_beneath(parity->base, name_of(parity, number), O_PATH);
	bool known = fd >= 0 && readlinkat(fd, "", target, MAX_NAME_LENGTH) > 0;

	if (fd >= 0)
		close(fd);
	return known && strcmp(target, entry_target(fileset, entry_of(fileset, number))) == 0;
}

static void examine(const struct parity *parity, uint64_t number)
{
	const struct entry *entry = entry_of(&parity->fileset, number);
	struct finding *finding = finding_of(parity, number);
	struct stat status;

	int rc = stat_beneath(parity->base, name_of(parity, number), &status);
	if (rc < 0) {
		finding->condition = rc == -ENOENT                    ? MISSING
				     : rc == -ENOTDIR || rc == -ELOOP ? BLOCKED
								      : DENIED;
		finding->error = finding->condition == DENIED ? -rc : 0;
	} else if ((status.st_mode ^ entry->mode) & S_IFMT) {
		finding->condition = BLOCKED;
	} else {
		finding->mtime = status.st_mtim;
		finding->same_time = entry_same_time(entry, &status);
		finding->has_source = S_ISREG(entry->mode);
		finding->source = entry->name;
		finding->source_size = (uint64_t)status.st_size;
		if (S_ISLNK(entry->mode) && !same_target(parity, number))
			finding->condition = finding->same_time ? DAMAGED : CHANGED;
	}
	finding->pending = S_ISREG(entry->mode);
}

static bool examine_some(struct worker *worker, void *context, uint64_t task)
{
	const struct parity *parity = context;
	uint64_t end = min_u64((task + 1) * ENTRIES_PER_TASK, parity->fileset.count);

	(void)worker;
	for (uint64_t i = task * ENTRIES_PER_TASK; i < end; i++)
		examine(parity, i);
	return true;
}

/* Checks the pieces of a file from `first` up to `end`, in their own places. */
static void check_pieces(const struct parity *parity, struct worker *worker, uint64_t number,
			 uint64_t first, uint64_t end)
{
	const struct fileset *fileset = &parity->fileset;
	const struct entry *entry = entry_of(fileset, number);
	struct finding *finding = finding_of(parity, number);
	uint64_t size = fileset->block_size, from = first * size, to = from;

	int rc = finding->has_source ? source_open(parity, worker, number) : -ENOENT;
	if (rc == 0)
		to = min_u64(min_u64(end * size, entry->size), worker->input.size);
	else if (finding->has_source && first == 0)
		finding->error = -rc;
	if (to > from && !input_salvage(&worker->input, from, worker->buffer, to - from))
		finding->faulty = true;

	for (uint64_t piece = first; piece < end; piece++) {
		bool found =
			piece * size + piece_size(fileset, entry, piece) <= to &&
			piece_matches(fileset, entry, piece, worker->buffer + piece * size - from);

		/* The table's pages are left untouched while all is well. */
		if (!found || finding->stray)
			shifts_of(parity, entry)[piece] = found ? 0 : PIECE_LOST;
	}
	meter_add(min_u64(end * size, entry->size) - from);
}

static bool check_chunk(struct worker *worker, void *context, uint64_t task)
{
	const struct parity *parity = context;
	const struct fileset *fileset = &parity->fileset;
	uint64_t first = task * chunk_blocks(parity), end = first + chunk_blocks(parity);

	for (uint64_t i = fileset_at_piece(fileset, first); i < fileset->count; i++) {
		const struct entry *entry = entry_of(fileset, i);

		if (entry->first_piece >= end)
			break;
		if (entry->size > 0 && finding_of(parity, i)->pending)
			check_pieces(
				parity, worker, i, first - min_u64(first, entry->first_piece),
				min_u64(end - entry->first_piece, entry_pieces(fileset, entry)));
	}
	return true;
}

static uint64_t count_lost(const struct parity *parity, const struct entry *entry)
{
	const int64_t *shifts = shifts_of(parity, entry);
	uint64_t lost = 0;

	for (uint64_t piece = entry_pieces(&parity->fileset, entry); piece-- > 0;)
		lost += shifts[piece] == PIECE_LOST;
	return lost;
}

/* Forgets a stray, so that the file is checked under its own name once more. */
static void disown_stray(struct parity *parity, uint64_t number)
{
	const struct entry *entry = entry_of(&parity->fileset, number);

	memset(shifts_of(parity, entry), 0,
	       entry_pieces(&parity->fileset, entry) * sizeof(int64_t));
	*finding_of(parity, number) = (struct finding){ 0 };
	examine(parity, number);
}

static bool conclude(struct parity *parity, uint64_t number)
{
	const struct entry *entry = entry_of(&parity->fileset, number);
	struct finding *finding = finding_of(parity, number);
	uint64_t pieces = entry_pieces(&parity->fileset, entry), lost_before = finding->lost_pieces;

	finding->pending = false;
	finding->lost_pieces = count_lost(parity, entry);
	if (finding->has_source && finding->error) {
		finding->has_source = false;
		if (!finding->stray && finding->error != EIO)
			finding->condition = DENIED;
	}
	finding->exact = finding->has_source && finding->lost_pieces == 0 && !finding->faulty &&
			 finding->source_size == entry->size;
	if (finding->condition == INTACT && !finding->exact)
		finding->condition = finding->same_time ? DAMAGED : CHANGED;
	if (finding->has_source && finding->lost_pieces > 0) {
		if (!search_source(parity, number))
			return false;
		finding->lost_pieces = count_lost(parity, entry);
	}
	if (finding->stray && lost_before < pieces && finding->lost_pieces >= lost_before)
		disown_stray(parity, number);
	else if (pieces > 0 && finding->lost_pieces == pieces)
		finding->has_source = finding->stray = false;
	return true;
}

static bool check_pending(struct parity *parity)
{
	const struct fileset *fileset = &parity->fileset;
	uint64_t bytes = 0, files = 0;

	for (uint64_t i = 0; i < fileset->count; i++) {
		files += finding_of(parity, i)->pending;
		bytes += finding_of(parity, i)->pending ? entry_of(fileset, i)->size : 0;
	}
	if (files == 0)
		return true;
	meter_begin("checking", bytes);

	bool well = workers_run(&(struct tasks){
		.count = div_up(fileset->pieces, chunk_blocks(parity)),
		.buffer_size = chunk_blocks(parity) * fileset->block_size,
		.run = check_chunk,
		.context = parity,
	});
	for (uint64_t i = 0; well && i < fileset->count; i++)
		well = !finding_of(parity, i)->pending || conclude(parity, i);
	return well;
}

static void lose_block(struct parity *parity, uint64_t block, struct finding *finding)
{
	(void)finding;
	if (*loss_of(parity, block))
		return;
	*loss_of(parity, block) = ++parity->lost_blocks;
	group_of(parity, block % parity->header.codings[STREAM].groups)->lost++;
}

static void need_block(struct parity *parity, uint64_t block, struct finding *finding)
{
	const struct group *group = group_of(parity, block % parity->header.codings[STREAM].groups);

	finding->recoverable &= group->lost <= group->repair;
}

/* Visits the one or two blocks that each lost piece touches. */
static void visit_lost_blocks(struct parity *parity,
			      void (*visit)(struct parity *, uint64_t block, struct finding *))
{
	const struct fileset *fileset = &parity->fileset;

	for (uint64_t i = 0; i < fileset->count; i++) {
		const struct entry *entry = entry_of(fileset, i);
		struct finding *finding = finding_of(parity, i);
		uint64_t pieces = finding->lost_pieces ? entry_pieces(fileset, entry) : 0;

		finding->recoverable = true;
		for (uint64_t piece = 0; piece < pieces; piece++) {
			uint64_t from = entry->start + piece * fileset->block_size;
			uint64_t last = from + piece_size(fileset, entry, piece) - 1;

			if (shifts_of(parity, entry)[piece] != PIECE_LOST)
				continue;
			visit(parity, from / fileset->block_size, finding);
			visit(parity, last / fileset->block_size, finding);
		}
	}
}

static bool renew(struct spill *table, uint64_t count, size_t size)
{
	spill_free(table);
	return spill_reserve(table, count * size);
}

static bool weigh_losses(struct parity *parity)
{
	const struct coding *coding = &parity->header.codings[STREAM];

	parity->lost_blocks = parity->shortfall = 0;
	if (!renew(&parity->losses, source_blocks(coding), sizeof(uint64_t)) ||
	    !renew(&parity->groups, coding->groups, sizeof(struct group)))
		return false;
	for (uint64_t block = 0; block < coding->groups * (coding->n - coding->k); block++)
		group_of(parity, block % coding->groups)->repair +=
			repair_block_found(parity, block);
	visit_lost_blocks(parity, lose_block);
	visit_lost_blocks(parity, need_block);
	for (uint64_t i = 0; i < coding->groups; i++) {
		const struct group *group = group_of(parity, i);

		parity->shortfall += group->lost - min_u64(group->lost, group->repair);
	}
	return true;
}

/* The second check is of the files whose strays proved no better than they are themselves. */
static bool try_strays(struct parity *parity)
{
	bool well = strays_adopt(parity) && check_pending(parity);

	return well && check_pending(parity) && weigh_losses(parity);
}

enum exit_status parity_survey(struct parity *parity)
{
	const struct fileset *fileset = &parity->fileset;

	meter_begin("checking", fileset->bytes);

	bool well = renew(&parity->findings, fileset->count, sizeof(struct finding)) &&
		    renew(&parity->shifts, fileset->pieces, sizeof(int64_t)) &&
		    workers_run(&(struct tasks){ .count = div_up(fileset->count, ENTRIES_PER_TASK),
						 .run = examine_some,
						 .context = parity }) &&
		    check_pending(parity) && weigh_losses(parity) &&
		    (parity->lost_blocks == 0 || try_strays(parity));
	return well ? EXIT_WELL : EXIT_ERROR;
}
