/*
 * Describes one fragment file, loose or from a pool, and checks every byte of it.
 *
 * A pool leaves zeros where its dead runs were. In a loose fragment, a gap is damage.
 */
#include "tools/files/describe.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/cli/progress.h"
#include "tools/loose/loose.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <uuid/uuid.h>

struct survey {
	const struct input *input;
	struct run model, previous;
	unsigned index;
	json_t *runs;
	uint64_t length, symbols, damaged_symbols;
	uint64_t stray_bytes; /* that are neither in a run nor zeros where zeros belong */
};

static const char *const kinds[] = {
	[FRAGMENT_DATA] = "data",
	[FRAGMENT_LOG] = "log",
	[FRAGMENT_CHECKPOINT] = "checkpoint",
	[FRAGMENT_LOOSE] = "loose",
};

static bool zeros_at(const struct input *input, uint64_t position, size_t size)
{
	uint8_t bytes[RUN_ALIGNMENT];

	return input_read(input, position, bytes, size) && all_zero(bytes, size);
}

static void check_run(struct survey *survey, const struct run *run)
{
	uint8_t symbol[2 * SYMBOL_MAX_SIZE + CHECKSUM_SIZE];
	uint64_t seed = run_seed(run, survey->index);
	size_t end = run_symbol_offset(run, run->stripes), padding = run_size(run) - end;

	for (uint32_t stripe = 0; stripe < run->stripes; stripe++)
		if (!input_read(survey->input, run->position + run_symbol_offset(run, stripe),
				symbol, run->slot_size + CHECKSUM_SIZE) ||
		    !symbol_intact(run, seed, stripe, symbol))
			survey->damaged_symbols++;
	if (!zeros_at(survey->input, run->position + end, padding))
		survey->stray_bytes += padding;
	survey->symbols += run->stripes;
	survey->length += run->length;
}

/* Whether a run is the one that would be expected after another of its length. */
static bool continues(const struct run *previous, const struct run *run)
{
	return run->length == previous->length &&
	       run->position == previous->position + run_size(previous) &&
	       run->sequence ==
		       previous->sequence + (run->kind == FRAGMENT_LOOSE ? run->length : 1);
}

/* Like runs in a row share an entry, so that a fragment of any size has a short description. */
static int list_run(struct survey *survey, const struct run *run)
{
	size_t entries = json_array_size(survey->runs);
	char oti[2 * LACUNA_STRIPE_MAX_OTI + 1];

	if (entries > 0 && continues(&survey->previous, run)) {
		json_t *count = json_object_get(json_array_get(survey->runs, entries - 1), "count");

		return json_integer_set(count, json_integer_value(count) + 1);
	}
	text_hex(oti, run->oti, run->oti_size);
	return json_array_append_new(
		survey->runs,
		json_pack("{sI sI si sI sI sI ss}", "position", (json_int_t)run->position,
			  "sequence", (json_int_t)run->sequence, "count", 1, "length",
			  (json_int_t)run->length, "stripes", (json_int_t)run->stripes,
			  "symbol_size", (json_int_t)run->symbol_size, "oti", oti));
}

static int survey_file(struct survey *survey)
{
	const struct input *input = survey->input;
	bool loose = survey->model.kind == FRAGMENT_LOOSE;

	for (uint64_t position = 0; position < input->size;) {
		size_t size = min_u64(RUN_ALIGNMENT, input->size - position);
		struct run run;
		unsigned index;

		if (header_at(input, position, &run, &index) == 0 && index == survey->index &&
		    same_segment(&run, &survey->model)) {
			check_run(survey, &run);
			if (list_run(survey, &run) < 0)
				return -ENOMEM;
			survey->previous = run;
			size = run_size(&run);
		} else if (loose || !zeros_at(input, position, size)) {
			survey->stray_bytes += size;
		}
		position += size;
		progress_show("inspecting", position, input->size);
	}
	return 0;
}

static json_t *summarize(const struct survey *survey)
{
	const struct run *run = &survey->model;
	bool unfinished = run->kind == FRAGMENT_LOOSE && !survey->previous.last;
	bool damaged = survey->damaged_symbols || survey->stray_bytes || unfinished;
	char owner[UUID_STR_LEN], segment[17];

	uuid_unparse_lower(run->owner, owner);
	snprintf(segment, sizeof(segment), "%016" PRIx64, run->segment);
	return json_pack(
		"{ss ss si ss ss ss ss si si si sI sI sI sI sb sO}", "type", "fragment", "status",
		damaged ? "damaged" : "intact", "version",
		run->format_2 ? JOURNAL_VERSION : FRAGMENT_VERSION, "kind", kinds[run->kind],
		"owner", owner, "segment", segment, "code", lacuna_code_name(run->code), "k",
		run->k, "m", run->m, "index", survey->index, "length", (json_int_t)survey->length,
		"symbols", (json_int_t)survey->symbols, "damaged_symbols",
		(json_int_t)survey->damaged_symbols, "stray_bytes", (json_int_t)survey->stray_bytes,
		"unfinished", unfinished, "runs", survey->runs);
}

int describe_fragment(const struct input *input, json_t **description)
{
	struct survey survey = { .input = input };

	int rc = header_search(input, 0, &survey.model, &survey.index);
	if (rc == -EBADMSG) {
		*description = json_pack("{ss ss}", "type", "fragment", "status", "damaged");
	} else if (rc == 0) {
		survey.runs = json_array();
		*description = survey.runs && survey_file(&survey) == 0 ? summarize(&survey) : NULL;
		json_decref(survey.runs);
	} else {
		return rc;
	}
	return *description ? 0 : -ENOMEM;
}
