/* lacuna verify: whether protected files, or sets of fragments, are sound. It writes nothing. */
#include "tools/commands/commands.h"
#include "tools/files/reader.h"
#include "tools/files/sets.h"
#include "tools/parity/parity.h"

static enum exit_status verify_files(const char *path, const struct arguments *arguments)
{
	struct parity *parity = parity_begin(path, arguments, false);
	enum exit_status status = parity ? parity_load(parity) : EXIT_ERROR;

	if (status == EXIT_WELL)
		status = parity_survey(parity);
	if (status == EXIT_WELL)
		status = parity_report(parity);
	parity_end(parity);
	return status;
}

static bool note_verdict(const struct verdict *verdict, void *judged)
{
	*(bool *)judged = true;
	return verdict_print(verdict, NULL);
}

/* Where no set is found at all, nothing is known to be lost: the path is more likely wrong. */
static enum exit_status verify_fragments(const struct arguments *arguments)
{
	bool judged = false;

	enum exit_status status = sets_judge(
		&(struct judging){ arguments, .tell = note_verdict, .context = &judged });
	if (status == EXIT_LOST && !judged)
		return cli_fail(
			"nothing could be verified; a parity file must be named itself, and "
			"must have a header left");
	return status;
}

static enum exit_status verify(const struct arguments *arguments)
{
	enum exit_status worst = EXIT_WELL;
	struct arguments fragments = *arguments;

	/* Each parity file is a job of its own, and the other operands are one together. */
	fragments.count = 0;
	for (int i = 0; i < arguments->count; i++) {
		char *path = arguments->operands[i];
		enum exit_status status = EXIT_WELL;

		if (parity_recognized(path))
			status = verify_files(path, arguments);
		else
			fragments.operands[fragments.count++] = path;
		worst = status > worst ? status : worst;
	}
	if (fragments.count == 0)
		return worst;

	enum exit_status status = verify_fragments(&fragments);
	return status > worst ? status : worst;
}

const struct command verify_command = {
	.name = "verify",
	.synopsis = "FILE | FRAGMENT...",
	.summary = "check protected files against their parity file, or a set of fragments",
	.details =
		"Reads everything and writes nothing. For a parity file from 'lacuna protect', it\n"
		"names each file that is damaged, missing or changed. Fragments are taken as\n"
		"decode takes them, and each set among them is judged as a whole.\n\n"
		"The exit status is 0 if all is intact, 1 if repair or rebuild can mend what is\n"
		"not, and 3 if something is lost.",
	.example = "lacuna verify photos.parity",
	.options = { MEMORY_OPTION, READER_OPTIONS },
	.min_operands = 1,
	.max_operands = ANY_NUMBER,
	.run = verify,
};
