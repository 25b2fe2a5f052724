/* Reed-Solomon behind the block interface: encoding and decoding each become a job to plan. */
#include "plugin/block/codec.h"
#include "plugin/common/bytes.h"
#include "plugin/common/pages.h"
#include "plugin/rs/recover.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct rs_codec {
	struct lacuna_codec base;
	struct gf_field field;
	struct rs_code code;
	/* The most that a solve takes, as cost() states it. */
	size_t method_memory;
	uint64_t solve_work;
};

struct rs_decoder {
	struct lacuna_decoder base;
	uint8_t *repair; /* symbols in the order of their arrival */
	uint32_t *esis;  /* of each of them */
	uint32_t kept;
};

/* No block needs more than k repair symbols. */
static uint32_t most_lost(const struct lacuna_params *params)
{
	return min_u64(params->k, params->n - params->k);
}

/* One more is kept as a spare. */
static uint32_t most_kept(const struct lacuna_params *params)
{
	return min_u64(params->k + 1, params->n - params->k);
}

/* A decoding whose inputs lie among the first `span` ESIs. */
static struct rs_shape decoding(const struct lacuna_params *params, uint32_t lost, uint32_t span)
{
	return (struct rs_shape){ .bits = params->field_bits,
				  .size = params->symbol_size,
				  .inputs = params->k,
				  .outputs = lost,
				  .in_span = span,
				  .out_span = params->k };
}

/* What the greatest loss takes, if its stand-ins span so many ESIs from the first repair symbol. */
static size_t recovery_memory(const struct lacuna_params *params, uint32_t span)
{
	struct rs_shape shape = decoding(params, most_lost(params), params->k + span);
	struct rs_recovery recovery = rs_plan_recovery(shape, span, gf_chosen_kernels(), SIZE_MAX);

	return max_u64(recovery.first.memory, recovery.last.memory);
}

/* What a solve may allocate: enough for the greatest loss, from the nearest or farthest ESIs. */
static size_t method_memory(const struct lacuna_params *params)
{
	return max_u64(recovery_memory(params, most_lost(params)),
		       recovery_memory(params, params->n - params->k));
}

static uint64_t solve_work(const struct lacuna_params *params, uint32_t lost)
{
	struct rs_shape shape = decoding(params, lost, params->n);

	return rs_trade_work(shape) + rs_work(shape);
}

static int init(struct lacuna_codec *base)
{
	struct rs_codec *codec = (struct rs_codec *)base;
	const struct lacuna_params *params = &base->params;

	codec->method_memory = method_memory(params);
	codec->solve_work = solve_work(params, most_lost(params));
	if (gf_field_init(&codec->field, params->field_bits) < 0)
		return -ENOMEM;
	return rs_init(&codec->code, &codec->field, params->code == LACUNA_RS_RIZZO, params->k,
		       params->n);
}

static void release(struct lacuna_codec *base)
{
	struct rs_codec *codec = (struct rs_codec *)base;

	rs_release(&codec->code);
	gf_field_release(&codec->field);
}

/* Lists `count` symbols that lie end to end, with their P for the sources. */
static void list_run(const struct rs_code *code, struct rs_symbol *list, uint32_t first,
		     uint32_t count, uint8_t *bytes, size_t size)
{
	for (uint32_t i = 0; i < count; i++)
		list[i] = (struct rs_symbol){ bytes + i * size, first + i,
					      code->products[first + i] };
}

/* Symbols that lie end to end, from the ESI `first` on. */
struct symbols {
	uint8_t *bytes;
	uint32_t first, count;
};

/* Each source has its own term in the sum of rs.h, so those that are left out count as zero. */
static int encode_symbols(const struct lacuna_codec *base, struct symbols in, struct symbols out)
{
	const struct rs_code *code = &((const struct rs_codec *)base)->code;
	size_t size = base->params.symbol_size;
	struct rs_symbol *list = reallocarray(NULL, in.count + out.count, sizeof(*list));

	if (!list)
		return -ENOMEM;

	struct rs_job job = { code, size, list, list + in.count, in.count, out.count };

	list_run(code, job.in, in.first, in.count, in.bytes, size);
	list_run(code, job.out, out.first, out.count, out.bytes, size);

	int rc = rs_run(&job, rs_plan(rs_shape_of(&job), code->field->kernels, SIZE_MAX));
	free(list);
	return rc;
}

static int encode(const struct lacuna_codec *base, const uint8_t *source, uint32_t first,
		  uint32_t count, uint8_t *repair)
{
	return encode_symbols(base, (struct symbols){ (uint8_t *)source, 0, base->params.k },
			      (struct symbols){ repair, first, count });
}

static int encode_part(const struct lacuna_codec *base, const uint8_t *source, uint32_t first,
		       uint32_t count, uint8_t *repair, uint32_t wanted)
{
	return encode_symbols(base, (struct symbols){ (uint8_t *)source, first, count },
			      (struct symbols){ repair, base->params.k, wanted });
}

/* This is the second of the two jobs of recover.h. */
static int decode_part(const struct lacuna_codec *base, uint32_t count,
		       const uint32_t repair_esis[], const uint8_t *repair,
		       const uint32_t source_esis[], uint8_t *source)
{
	const struct rs_code *code = &((const struct rs_codec *)base)->code;
	size_t size = base->params.symbol_size;
	struct rs_symbol *list = reallocarray(NULL, count, 2 * sizeof(*list));

	if (!list)
		return -ENOMEM;

	struct rs_job job = { code, size, list, list + count, count, count };

	for (uint32_t i = 0; i < count; i++) {
		list_run(code, job.in + i, repair_esis[i], 1, (uint8_t *)repair + i * size, size);
		list_run(code, job.out + i, source_esis[i], 1, source + i * size, size);
	}

	int rc = rs_trade(&job);
	if (rc == 0)
		rc = rs_run(&job, rs_plan(rs_shape_of(&job), code->field->kernels, SIZE_MAX));
	free(list);
	return rc;
}

static int init_decoder(struct lacuna_decoder *base)
{
	struct rs_decoder *decoder = (struct rs_decoder *)base;
	const struct lacuna_params *params = &base->codec->params;
	size_t size = most_kept(params) * params->symbol_size + 1;

	decoder->repair = with_huge_pages(malloc(size), size);
	decoder->esis = calloc(most_kept(params) + 1, sizeof(*decoder->esis));
	return decoder->repair && decoder->esis ? 0 : -ENOMEM;
}

static void release_decoder(struct lacuna_decoder *base)
{
	struct rs_decoder *decoder = (struct rs_decoder *)base;

	free(decoder->repair);
	free(decoder->esis);
}

static int add(struct lacuna_decoder *base, uint32_t esi, const uint8_t *symbol)
{
	struct rs_decoder *decoder = (struct rs_decoder *)base;
	const struct lacuna_params *params = &base->codec->params;

	if (esi >= params->k && base->sources + decoder->kept <= params->k) {
		memcpy(decoder->repair + decoder->kept * params->symbol_size, symbol,
		       params->symbol_size);
		decoder->esis[decoder->kept++] = esi;
	}
	return 0;
}

static int by_esi(const void *a, const void *b)
{
	const struct rs_symbol *left = a, *right = b;

	return (left->esi > right->esi) - (left->esi < right->esi);
}

/* The inputs are the sources that came, and then the first repair symbols that did. */
static void list_symbols(const struct rs_decoder *decoder, struct rs_job *job)
{
	struct rs_symbol *in = job->in, *out = job->out;

	for (uint32_t esi = 0; esi < job->inputs; esi++)
		list_run(job->code, decoder->base.known[esi] ? in++ : out++, esi, 1,
			 decoder->base.source + esi * job->size, job->size);
	for (uint32_t i = 0; i < job->outputs; i++)
		list_run(job->code, in + i, decoder->esis[i], 1, decoder->repair + i * job->size,
			 job->size);
	qsort(in, job->outputs, sizeof(*in), by_esi);
}

static int solve(struct lacuna_decoder *base, struct budget *budget)
{
	const struct rs_codec *codec = (const struct rs_codec *)base->codec;
	const struct lacuna_params *params = &base->codec->params;
	uint32_t k = params->k, lost = k - base->sources;

	/* A loss too small to be planned may be estimated just above one that is. */
	if (!budget_spend(budget, min_u64(solve_work(params, lost), codec->solve_work)))
		return -EDQUOT;

	struct rs_symbol *list = reallocarray(NULL, k + lost, sizeof(*list));
	if (!list)
		return -ENOMEM;

	struct rs_job job = { &codec->code, params->symbol_size, list, list + k, k, lost };

	list_symbols((const struct rs_decoder *)base, &job);

	struct rs_recovery recovery =
		rs_plan_recovery(rs_shape_of(&job), list[k - 1].esi - list[k - lost].esi + 1,
				 codec->field.kernels, codec->method_memory);
	int rc = rs_recover(&job, &recovery);

	free(list);
	return rc;
}

static const uint8_t *spare(const struct lacuna_decoder *base, uint32_t *esi)
{
	const struct rs_decoder *decoder = (const struct rs_decoder *)base;
	const struct lacuna_params *params = &base->codec->params;

	if (base->count <= params->k)
		return NULL;
	*esi = decoder->esis[decoder->kept - 1];
	return decoder->repair + (decoder->kept - 1) * params->symbol_size;
}

static struct block_cost cost(const struct lacuna_params *params)
{
	uint64_t k = params->k, lost = most_lost(params), kept = most_kept(params);
	uint64_t field = gf_field_memory(params->field_bits);
	/* These follow one another. The first is for qsort(), which may take a copy. */
	uint64_t steps = max_u64(
		heap_size(lost * sizeof(struct rs_symbol)),
		max_u64(rs_trade_memory(decoding(params, lost, params->n)), method_memory(params)));

	return (struct block_cost){
		/* The field's tables are three allocations, one of them aligned. */
		.codec_memory =
			field + 3 * (heap_overhead(field) + 64) + heap_size(rs_memory(params->n)),
		.decoder_memory = heap_size(kept * params->symbol_size + 1) +
				  heap_size((kept + 1) * sizeof(uint32_t)),
		.scratch_memory = heap_size((k + lost) * sizeof(struct rs_symbol)) + steps,
		.codec_work = field + 12 * params->n,
		.solve_work = solve_work(params, lost),
	};
}

const struct family rs_family = {
	.codec_size = sizeof(struct rs_codec),
	.decoder_size = sizeof(struct rs_decoder),
	.init = init,
	.release = release,
	.encode = encode,
	.encode_part = encode_part,
	.decode_part = decode_part,
	.init_decoder = init_decoder,
	.release_decoder = release_decoder,
	.add = add,
	.solve = solve,
	.spare = spare,
	.cost = cost,
};
