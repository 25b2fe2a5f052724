/* Begins and ends a command on a parity file, and makes a new one. */
#include "fusefs/common/text.h"
#include "tools/parity/collect.h"
#include "tools/parity/plan.h"
#include "tools/parity/state.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <unistd.h>

#define DEFAULT_MEMORY (512U << 20)
#define LEAST_MEMORY (32U << 20)

struct parity *parity_begin(const char *path, const struct arguments *arguments, bool writes)
{
	uint64_t memory = DEFAULT_MEMORY;

	if (!cli_size(arguments, "memory", LEAST_MEMORY, PTRDIFF_MAX, &memory))
		return NULL;

	struct parity *parity = calloc(1, sizeof(*parity));
	if (!parity) {
		cli_fail("out of memory");
		return NULL;
	}
	parity->path = path;
	parity->input.fd = -1;
	parity->directory = parent_of(path);
	parity->base =
		parity->directory ? open(parity->directory, O_PATH | O_DIRECTORY | O_CLOEXEC) : -1;
	if (parity->base < 0) {
		cli_fail("%s: cannot open its directory: %s", path, strerror(errno));
		parity_end(parity);
		return NULL;
	}

	/* The last eighth is for the program itself, and for the pages of tables that have spilt.
	 */
	parity->slab_memory = memory / 8 * 5;
	workers_configure(memory / 32 * 5);
	spills_configure(memory / 32 * 3, writes ? parity->base : -1);
	cli_catch_interrupts();
	return parity;
}

static void unload(struct parity *parity)
{
	fileset_free(&parity->fileset);
	spill_free(&parity->places);
	spill_free(&parity->findings);
	spill_free(&parity->shifts);
	spill_free(&parity->losses);
	spill_free(&parity->groups);
	spill_free(&parity->decoded);
	input_close(&parity->input);
}

void parity_end(struct parity *parity)
{
	if (!parity)
		return;
	unload(parity);
	if (parity->base >= 0)
		close(parity->base);
	free(parity->directory);
	free(parity);
}

static bool may_create(const struct parity *parity, bool replace)
{
	struct stat status;

	if (stat(parity->path, &status) < 0)
		return true;
	if (!S_ISREG(status.st_mode))
		cli_fail("%s is in the way; -o takes the name of a file", parity->path);
	else if (!replace)
		cli_fail("%s exists; choose another name, or replace it with --force",
			 parity->path);
	else
		return true;
	return false;
}

bool parity_write(struct parity *parity, struct output *output)
{
	struct slab slab;

	meter_begin("protecting", parity->fileset.stream_size);

	bool well = slab_open_in_parts(&slab, &parity->header.codings[STREAM], parity->slab_memory);
	while (well && slab_next(&slab, NULL))
		well = stream_absorb(parity, &slab, true) && records_write(parity, &slab, output);
	slab_close(&slab);
	return well && tables_write(parity, output);
}

/* Whether a file that is in both sets differs, though it has its old mtime. */
static bool has_rotted(const struct parity *old, uint64_t number, const struct fileset *new)
{
	uint64_t namesake = fileset_find(new, name_of(old, number));
	const struct entry *was = entry_of(&old->fileset, number);

	if (namesake == NO_ENTRY || !S_ISREG(was->mode))
		return false;
	if (old->findings.bytes)
		return finding_of(old, number)->condition == DAMAGED;

	const struct entry *is = entry_of(new, namesake);
	struct stat status = { .st_mtim = { (time_t)is->seconds, is->nanoseconds } };

	return S_ISREG(is->mode) && entry_same_time(was, &status) &&
	       entry_checksum(&old->fileset, was) != entry_checksum(new, is);
}

/* With the same block size, the two sets of sums tell, and the files need not be read again. */
static bool none_has_rotted(struct parity *old, const struct fileset *new)
{
	uint64_t rotted = 0;

	if (old->fileset.block_size != new->block_size && parity_survey(old) != EXIT_WELL)
		return false;
	for (uint64_t i = 0; i < old->fileset.count; i++) {
		if (!has_rotted(old, i, new))
			continue;
		cli_warn("%s: damaged, as it differs and has its old mtime", name_of(old, i));
		rotted++;
	}
	if (rotted > 0)
		cli_fail("%s is left as it is, since new parity would make that damage permanent. "
			 "Run 'lacuna repair' first, or touch the files to accept them as they are",
			 old->path);
	return rotted == 0;
}

/* An old parity file may be all that can mend a file. One that cannot be used is no obstacle. */
static bool may_supersede(const struct parity *parity)
{
	struct parity old = { parity->path, parity->directory, parity->base, parity->slab_memory,
			      .input.fd = -1 };
	struct spill list = { 0 };

	if (!parity_recognized(parity->path))
		return true;

	int rc = input_open(&old.input, old.path) < 0 ? -ECANCELED : parity_load_list(&old, &list);
	if (rc == 0)
		rc = sums_load(&old, &list);
	spill_free(&list);

	bool may = rc == 0 ? none_has_rotted(&old, &parity->fileset) : rc != -ECANCELED;
	unload(&old);
	return may;
}

enum exit_status parity_create(struct parity *parity, const struct protection *protection)
{
	struct fileset *fileset = &parity->fileset;
	const struct coding *coding = &parity->header.codings[STREAM];
	struct output output = { 0 };
	mode_t mode;

	bool well = may_create(parity, protection->replace) &&
		    collect_files(fileset, protection, parity->path, &mode) &&
		    plan_parity(&parity->header, fileset, protection, parity->slab_memory) &&
		    table_reserve(&fileset->sums, &parity->header.codings[SUMS]) &&
		    output_create(&output, parity->path, mode, protection->replace) &&
		    parity_write(parity, &output) && may_supersede(parity) &&
		    outputs_commit(&output, 1);
	output_close(&output);
	if (!well)
		return EXIT_ERROR;

	cli_print("%s: %s protects %" PRIu64 " file%s of %s, in blocks of %s", parity->path,
		  size_text(parity_file_size(&parity->header)).text, fileset->files,
		  fileset->files == 1 ? "" : "s", size_text(fileset->bytes).text,
		  size_text(coding->block_size).text);
	if (coding->groups == 1)
		cli_print("any %u of the %u blocks may be lost", coding->n - coding->k, coding->n);
	else
		cli_print("any %u of the %u blocks may be lost in each of %" PRIu64
			  " interleaved groups",
			  coding->n - coding->k, coding->n, coding->groups);
	return EXIT_WELL;
}
