/*
 * Describes one fragment file, loose or from a pool, and checks every byte of it.
 *
 * A pool leaves zeros where its dead runs were. In a loose fragment, a gap is damage. So are bytes
 * that have moved; the description then says which fragments lie where.
 */
#include "tools/files/describe.h"

#include "fusefs/fragment/frames.h"
#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/cli/progress.h"
#include "tools/loose/scan.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <uuid/uuid.h>

struct survey {
	const struct input *input;
	struct pieces pieces;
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

static bool symbol_is_sound(const struct survey *survey, const struct run *run, uint32_t stripe,
			    int64_t shift)
{
	uint8_t symbol[SYMBOL_ROOM], table[TABLE_MAX_SIZE];
	uint64_t seed = run_seed(run, survey->index);

	if (!symbol_read(survey->input, run, stripe, shift, symbol))
		return false;
	if (!run->frames)
		return symbol_intact(run, seed, stripe, symbol);

	int64_t offset = (int64_t)(run->position + frames_table_offset(run, stripe)) + shift;
	return offset >= 0 && frames_table_size(run) <= sizeof(table) &&
	       input_read(survey->input, (uint64_t)offset, table, frames_table_size(run)) &&
	       frames_blocks_intact(run, seed, stripe, table, 0,
				    (struct iovec){ symbol, run->slot_size });
}

static void check_run(struct survey *survey, const struct run *run, int64_t shift)
{
	size_t end = run_symbol_end(run, run->stripes - 1), padding = run_size(run) - end;

	for (uint32_t stripe = 0; stripe < run->stripes; stripe++)
		survey->damaged_symbols += !symbol_is_sound(survey, run, stripe, shift);
	if (!zeros_at(survey->input, run->position + end + (uint64_t)shift, padding))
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

static void check_gap(struct survey *survey, uint64_t from, uint64_t to)
{
	if (survey->model.kind == FRAGMENT_LOOSE && from < to) {
		survey->stray_bytes += to - from;
		return;
	}
	for (uint64_t size; from < to; from += size) {
		size = min_u64(RUN_ALIGNMENT, to - from);
		if (!zeros_at(survey->input, from, size))
			survey->stray_bytes += size;
		progress_show("inspecting", from, survey->input->size);
	}
}

/* `checked` is the offset up to which the file has been accounted for. */
static int check_piece(struct survey *survey, const struct piece *piece, uint64_t *checked)
{
	for (uint64_t position = piece->run.position, size; position <= piece->last;
	     position += size) {
		int64_t offset = (int64_t)position + piece->shift;
		struct run run;
		unsigned index;

		size = RUN_ALIGNMENT;
		if (header_at(survey->input, position, piece->shift, &run, &index) < 0 ||
		    index != survey->index || !same_segment(&run, &survey->model))
			continue;
		check_gap(survey, *checked, offset > 0 ? (uint64_t)offset : 0);
		check_run(survey, &run, piece->shift);
		if (list_run(survey, &run) < 0)
			return -ENOMEM;
		survey->previous = run;
		size = run_size(&run);
		*checked = (uint64_t)(offset + (int64_t)size);
		progress_show("inspecting", *checked, survey->input->size);
	}
	return 0;
}

static int survey_file(struct survey *survey)
{
	uint64_t checked = 0;

	for (size_t i = 0; i < survey->pieces.count; i++) {
		const struct piece *piece = &survey->pieces.items[i];

		if (piece->index == survey->index && same_segment(&piece->run, &survey->model) &&
		    check_piece(survey, piece, &checked) < 0)
			return -ENOMEM;
	}
	check_gap(survey, checked, survey->input->size);
	return 0;
}

static bool has_moved(const struct pieces *pieces)
{
	return pieces->count > 1 || pieces->items[0].shift != 0;
}

static json_t *list_pieces(const struct pieces *pieces)
{
	json_t *list = json_array();

	for (size_t i = 0; list && i < pieces->count; i++) {
		const struct piece *piece = &pieces->items[i];
		char owner[UUID_STR_LEN];

		uuid_unparse_lower(piece->run.owner, owner);
		if (json_array_append_new(
			    list,
			    json_pack("{sI ss si sI sI}", "offset", (json_int_t)piece_offset(piece),
				      "owner", owner, "index", piece->index, "position",
				      (json_int_t)piece->run.position, "size",
				      (json_int_t)(piece->end - piece->run.position))) < 0) {
			json_decref(list);
			return NULL;
		}
	}
	return list;
}

static json_t *summarize(const struct survey *survey)
{
	const struct run *run = &survey->model;
	bool unfinished = run->kind == FRAGMENT_LOOSE && !survey->previous.last;
	bool damaged = survey->damaged_symbols || survey->stray_bytes || unfinished ||
		       has_moved(&survey->pieces);
	char owner[UUID_STR_LEN], segment[17];

	uuid_unparse_lower(run->owner, owner);
	snprintf(segment, sizeof(segment), "%016" PRIx64, run->segment);
	return json_pack(
		"{ss ss si ss ss ss ss si si si sI sI sI sI sb sO}", "type", "fragment", "status",
		damaged ? "damaged" : "intact", "version", run_version(run), "kind",
		kinds[run->kind], "owner", owner, "segment", segment, "code",
		lacuna_code_name(run->code), "k", run->k, "m", run->m, "index", survey->index,
		"length", (json_int_t)survey->length, "symbols", (json_int_t)survey->symbols,
		"damaged_symbols", (json_int_t)survey->damaged_symbols, "stray_bytes",
		(json_int_t)survey->stray_bytes, "unfinished", unfinished, "runs", survey->runs);
}

static json_t *describe_pieces(struct survey *survey)
{
	survey->model = survey->pieces.items[0].run;
	survey->index = survey->pieces.items[0].index;
	survey->runs = json_array();

	json_t *description = survey->runs && survey_file(survey) == 0 ? summarize(survey) : NULL;
	json_decref(survey->runs);
	if (description && has_moved(&survey->pieces) &&
	    json_object_set_new(description, "pieces", list_pieces(&survey->pieces)) < 0) {
		json_decref(description);
		return NULL;
	}
	return description;
}

int describe_fragment(const struct input *input, json_t **description)
{
	struct input scanned = *input;
	struct survey survey = { .input = input };

	int rc = pieces_scan(&survey.pieces, &scanned);
	if (rc == 0 || rc == -EBADMSG) {
		*description =
			rc == 0 ? describe_pieces(&survey)
				: json_pack("{ss ss}", "type", "fragment", "status", "damaged");
		rc = *description ? 0 : -ENOMEM;
	}
	free(survey.pieces.items);
	return rc;
}
