/* Says what is wrong with the files and with the parity file, and how much parity that takes. */
#include "fusefs/common/text.h"
#include "plugin/common/bytes.h"
#include "tools/parity/state.h"

#include <inttypes.h>

struct tally {
	uint64_t repairable, changed, blocked, denied, lost;
};

static const char *const condition_words[] = {
	[DAMAGED] = "damaged",
	[CHANGED] = "changed, with a new mtime",
	[MISSING] = "missing",
	[BLOCKED] = "missing, and something else is in its way",
};

static void report_entry(const struct parity *parity, uint64_t number, struct tally *tally)
{
	const struct finding *finding = finding_of(parity, number);
	const struct entry *entry = entry_of(&parity->fileset, number);
	const char *name = name_of(parity, number);
	char extent[64] = "";

	if (finding->condition == DENIED) {
		cli_fail("%s: cannot check it: %s", name, strerror(finding->error));
		tally->denied++;
		return;
	}
	if (finding->has_source && finding->lost_pieces > 0)
		snprintf(extent, sizeof(extent), ", in %" PRIu64 " of %" PRIu64 " blocks",
			 finding->lost_pieces, entry_pieces(&parity->fileset, entry));
	cli_print("%s: %s%s%s%s%s%s", name, condition_words[finding->condition],
		  finding->stray ? "; found as " : "",
		  finding->stray ? fileset_string(&parity->fileset, finding->source) : "",
		  finding->stray && !finding->exact ? ", damaged" : "", extent,
		  finding->recoverable ? "" : "; lost, for lack of parity");

	if (!finding->recoverable)
		tally->lost++;
	else if (finding->condition == CHANGED)
		tally->changed++;
	else if (finding->condition == BLOCKED)
		tally->blocked++;
	else
		tally->repairable++;
}

static void report_parity_file(const struct parity *parity)
{
	uint64_t records = record_count(&parity->header);

	if (parity->records_found < records)
		cli_print("%s: damaged, in %" PRIu64 " of %" PRIu64 " records", parity->path,
			  records - parity->records_found, records);
	else
		cli_print("%s: damaged, though all its records were found", parity->path);
}

/* The group that has lost the most decides what redundancy would have been enough. */
static void report_shortfall(const struct parity *parity, uint64_t lost)
{
	const struct coding *coding = &parity->header.codings[STREAM];
	uint64_t worst = 0;

	for (uint64_t i = 0; i < coding->groups; i++) {
		const struct group *group = group_of(parity, i);

		worst = max_u64(worst, group->lost + (coding->n - coding->k - group->repair));
	}
	cli_print("%" PRIu64 " file%s cannot be recovered: that needs %" PRIu64 " more block%s of "
		  "parity (%s), or a redundancy of %" PRIu64 "%%",
		  lost, lost == 1 ? "" : "s", parity->shortfall, parity->shortfall == 1 ? "" : "s",
		  size_text(parity->shortfall * coding->block_size).text,
		  div_up(100 * worst, coding->k));
	cli_print("any copy of a missing or changed file may be enough: put it back and try again");
}

static void advise(const struct parity *parity, const struct tally *tally)
{
	bool rewrites = parity->damaged && parity->shortfall == 0;

	if (tally->repairable > 0)
		cli_print("%" PRIu64 " damaged or missing%s; 'lacuna repair' can mend that",
			  tally->repairable, rewrites ? ", besides the parity file" : "");
	else if (rewrites)
		cli_print("'lacuna repair' can mend the parity file");
	if (tally->changed > 0)
		cli_print("%" PRIu64 " changed, perhaps on purpose: 'lacuna repair --force' undoes "
			  "that, and 'lacuna protect --force' accepts it",
			  tally->changed);
	if (tally->blocked > 0)
		cli_print("%" PRIu64 " can be restored once what is in the way has been moved",
			  tally->blocked);
	if (tally->lost > 0)
		report_shortfall(parity, tally->lost);
}

enum exit_status parity_report(const struct parity *parity)
{
	const struct fileset *fileset = &parity->fileset;
	struct tally tally = { 0 };
	bool well = !parity->damaged;

	for (uint64_t i = 0; i < fileset->count; i++) {
		if (finding_of(parity, i)->condition == INTACT)
			continue;
		report_entry(parity, i, &tally);
		well = false;
	}
	if (parity->damaged)
		report_parity_file(parity);
	if (well) {
		cli_print("%s: all is intact%s: %" PRIu64 " file%s of %s, and the parity",
			  parity->path, parity->mended ? " now" : "", fileset->files,
			  fileset->files == 1 ? "" : "s", size_text(fileset->bytes).text);
		return EXIT_WELL;
	}
	advise(parity, &tally);
	return tally.denied ? EXIT_ERROR : tally.lost ? EXIT_LOST : EXIT_DAMAGE;
}
