/* Finds headers in fragment files, however damaged, and sorts the files by what they hold. */
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/loose/loose.h"

#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>

#define HEADER_FIELDS (RUN_HEADER_SIZE - CHECKSUM_SIZE)

/* The first header in a file. */
struct probe {
	int rc;
	struct run run;
	unsigned index;
};

int header_at(const struct input *input, uint64_t position, struct run *run, unsigned *index)
{
	uint8_t header[RUN_HEADER_SIZE];

	if (!input_read(input, position, header, sizeof(header)))
		return -ENOMSG;

	int rc = run_parse_header(header, run, index);
	return rc == 0 && run->position != position ? -EBADMSG : rc;
}

bool loose_recognized(const struct input *input)
{
	struct run run;
	unsigned index;

	return header_at(input, 0, &run, &index) != -ENOMSG;
}

int header_search(const struct input *input, uint64_t position, struct run *run, unsigned *index)
{
	int failure = -ENOMSG;

	for (; position < input->size && !cli_interrupted(); position += RUN_ALIGNMENT) {
		int rc = header_at(input, position, run, index);

		if (rc == 0 || rc == -EPROTONOSUPPORT)
			return rc;
		if (rc == -EBADMSG)
			failure = rc;
	}
	return failure;
}

static bool read_ballot(const struct input *input, uint64_t position, uint8_t *header)
{
	return !input->foreign && input_read(input, position, header, RUN_HEADER_SIZE);
}

bool header_vote(const struct reader *reader, uint64_t position, struct run *run)
{
	uint16_t votes[HEADER_FIELDS][UCHAR_MAX + 1] = { { 0 } };
	uint8_t header[RUN_HEADER_SIZE];
	unsigned index;

	for (size_t i = 0; i < reader->count; i++)
		if (read_ballot(&reader->inputs[i], position, header))
			for (size_t at = 0; at < HEADER_FIELDS; at++)
				votes[at][header[at]]++;

	/* Each header in turn is corrected where it is outvoted. Its index never is. */
	for (size_t i = 0; i < reader->count; i++) {
		if (!read_ballot(&reader->inputs[i], position, header))
			continue;
		for (size_t at = 0; at < HEADER_FIELDS; at++)
			for (unsigned value = 0; value <= UCHAR_MAX; value++)
				if (votes[at][value] > votes[at][header[at]])
					header[at] = (uint8_t)value;
		store_be(header + HEADER_FIELDS, CHECKSUM_SIZE, checksum(header, HEADER_FIELDS, 0));
		if (run_parse_header(header, run, &index) == 0 && run->position == position)
			return true;
	}
	return false;
}

bool same_segment(const struct run *a, const struct run *b)
{
	return a->kind == b->kind && a->segment == b->segment && a->code == b->code &&
	       a->k == b->k && a->m == b->m && memcmp(a->owner, b->owner, sizeof(a->owner)) == 0;
}

static void probe_input(struct input *input, struct probe *probe)
{
	probe->rc = header_search(input, 0, &probe->run, &probe->index);
	if (probe->rc == -EPROTONOSUPPORT)
		input_disown(input, "a later version of Lacuna wrote it; upgrade to read it");
	else if (probe->rc == 0 && probe->run.kind != FRAGMENT_LOOSE)
		input_disown(input, "it is part of a pool; 'lacuna recover' reads those");
	if (input->foreign)
		probe->rc = -EPROTONOSUPPORT;
}

#define DECODABLE (LACUNA_STRIPE_MAX_FRAGMENTS + 1)

/* The number of a file's fragments that are at hand, plus DECODABLE if they are enough. */
static unsigned standing(const struct probe probes[], size_t count, const struct run *run)
{
	bool seen[LACUNA_STRIPE_MAX_FRAGMENTS] = { false };
	unsigned indexes = 0;

	for (size_t i = 0; i < count; i++) {
		if (probes[i].rc == 0 && same_segment(&probes[i].run, run) &&
		    !seen[probes[i].index]) {
			seen[probes[i].index] = true;
			indexes++;
		}
	}
	return indexes + (indexes >= run->k ? DECODABLE : 0);
}

static enum exit_status elect(const struct reader *reader, const struct probe probes[],
			      struct run *model)
{
	const char *leader = NULL, *rival = NULL;
	bool refused = false;
	unsigned best = 0;

	for (size_t i = 0; i < reader->count; i++) {
		refused |= reader->inputs[i].foreign;
		if (probes[i].rc < 0 || (leader && same_segment(&probes[i].run, model)))
			continue;

		unsigned score = standing(probes, reader->count, &probes[i].run);
		if (score > best) {
			best = score;
			*model = probes[i].run;
			leader = reader->inputs[i].path;
			rival = NULL;
		} else if (score == best && score > DECODABLE) {
			rival = reader->inputs[i].path;
		}
	}
	if (rival)
		return cli_fail(
			"%s and %s are fragments of different files, and either file could be "
			"meant; name the fragments of one",
			leader, rival);
	if (leader || (header_vote(reader, 0, model) && model->kind == FRAGMENT_LOOSE))
		return EXIT_WELL;
	if (refused)
		return cli_fail("none of the files is a loose fragment that this version can read");
	cli_fail("nothing of a fragment or a Swift archive can be found in %s%s",
		 reader->inputs[0].path, reader->count > 1 ? " or the other files" : "");
	return EXIT_LOST;
}

enum exit_status loose_identify(struct reader *reader, struct run *model)
{
	struct probe *probes = calloc(reader->count, sizeof(*probes));
	if (!probes)
		return cli_fail("out of memory");

	for (size_t i = 0; i < reader->count; i++)
		probe_input(&reader->inputs[i], &probes[i]);

	enum exit_status status =
		cli_interrupted() ? cli_fail("interrupted") : elect(reader, probes, model);
	for (size_t i = 0; i < reader->count && status == EXIT_WELL; i++) {
		struct input *input = &reader->inputs[i];

		if (probes[i].rc < 0)
			continue;
		if (!same_segment(&probes[i].run, model)) {
			input_disown(input, "it is a fragment of another file or another encoding");
			continue;
		}
		input->index = (int)probes[i].index;
		if (probes[i].run.position > 0)
			input_damaged(input, 0);
	}
	free(probes);
	return status;
}
