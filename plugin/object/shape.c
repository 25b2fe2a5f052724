#include "plugin/object/shape.h"

#include "plugin/common/bytes.h"
#include "plugin/ldpc/ldpc_codec.h"

#include <stdlib.h>

static bool is_shuffled(const struct lacuna_params *params, unsigned group_size)
{
	return code_is_ldpc(params->code) && group_size > 1 && params->n > params->k;
}

uint64_t shape_memory(const struct lacuna_params *params, unsigned group_size)
{
	uint64_t list = heap_size((params->n - params->k) * sizeof(uint32_t));

	return heap_size(sizeof(struct shape)) + (is_shuffled(params, group_size) ? 2 * list : 0);
}

static bool shuffle_repair(struct shape *shape)
{
	uint32_t count = shape->n - shape->k;

	shape->places = calloc(count, sizeof(uint32_t));
	shape->order = calloc(count, sizeof(uint32_t));
	if (!shape->places || !shape->order)
		return false;
	ldpc_group_places(ldpc_codec_matrix(shape->codec), shape->places);
	for (uint32_t i = 0; i < count; i++)
		shape->order[shape->places[i]] = i;
	return true;
}

const struct shape *shape_get(struct shape **list, const struct lacuna_params *params,
			      unsigned group_size)
{
	struct shape *shape = *list;

	while (shape && shape->k != params->k)
		shape = shape->next;
	if (shape)
		return shape;

	shape = malloc(sizeof(*shape));
	if (!shape)
		return NULL;
	*shape = (struct shape){ .k = params->k,
				 .n = params->n,
				 .group_size = group_size,
				 .wraps = code_is_ldpc(params->code) };

	bool shuffled = is_shuffled(params, group_size);
	if (lacuna_codec_new(&shape->codec, params) < 0 || (shuffled && !shuffle_repair(shape))) {
		shape_free_all(shape);
		return NULL;
	}
	shape->next = *list;
	*list = shape;
	return shape;
}

void shape_free_all(struct shape *list)
{
	while (list) {
		struct shape *shape = list;

		list = shape->next;
		lacuna_codec_free(shape->codec);
		free(shape->places);
		free(shape->order);
		free(shape);
	}
}

uint32_t shape_first_esi(const struct shape *shape, uint32_t index)
{
	uint32_t source_packets = div_up(shape->k, shape->group_size);

	if (index < source_packets)
		return index * shape->group_size;

	uint32_t place = (index - source_packets) * shape->group_size;
	return shape->k + (shape->order ? shape->order[place] : place);
}

unsigned shape_group(const struct shape *shape, uint32_t first, uint32_t esis[MAX_GROUP_SIZE])
{
	bool source = first < shape->k, shuffled = !source && shape->order;
	uint32_t base = source ? 0 : shape->k, length = source ? shape->k : shape->n - shape->k;
	uint32_t start = shuffled ? shape->places[first - base] : first - base;
	unsigned count =
		shape->wraps ? shape->group_size : min_u64(shape->group_size, length - start);

	for (unsigned i = 0; i < count; i++) {
		uint32_t place = (start + i) % length;

		esis[i] = base + (shuffled ? shape->order[place] : place);
	}
	return count;
}
