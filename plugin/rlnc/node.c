/* An RLNC node: a system of equations at an offset in a stream, which speaks representations. */
#include "plugin/common/bytes.h"
#include "plugin/rlnc/system.h"
#include "plugin/wire/representation.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct lacuna_rlnc {
	struct lacuna_rlnc_config config;
	struct gf_field field;
	struct rlnc_system system;
	uint64_t offset;
	uint32_t reach; /* no equation involves this position in the window, or a later one */
};

int lacuna_rlnc_new(struct lacuna_rlnc **node, const struct lacuna_rlnc_config *config)
{
	*node = NULL;
	if (lacuna_rlnc_refusal(config))
		return -EINVAL;

	struct lacuna_rlnc *made = calloc(1, sizeof(*made));
	if (!made || gf_field_init(&made->field, 8) < 0 ||
	    rlnc_system_init(&made->system, &made->field, config->window, config->symbol_size) <
		    0) {
		lacuna_rlnc_free(made);
		return -ENOMEM;
	}
	made->config = *config;
	*node = made;
	return 0;
}

void lacuna_rlnc_free(struct lacuna_rlnc *node)
{
	if (!node)
		return;
	rlnc_system_release(&node->system);
	gf_field_release(&node->field);
	free(node);
}

uint64_t lacuna_rlnc_offset(const struct lacuna_rlnc *node)
{
	return node->offset;
}

uint32_t lacuna_rlnc_rank(const struct lacuna_rlnc *node)
{
	return node->system.rank;
}

void lacuna_rlnc_slide(struct lacuna_rlnc *node, uint64_t offset)
{
	for (; node->offset < offset && node->reach > 0; node->offset++, node->reach--)
		rlnc_system_slide(&node->system);
	node->offset = max_u64(node->offset, offset);
}

static bool in_window(const struct lacuna_rlnc *node, uint64_t index)
{
	return index >= node->offset && index - node->offset < node->config.window;
}

const void *lacuna_rlnc_source(const struct lacuna_rlnc *node, uint64_t index)
{
	return in_window(node, index) ? rlnc_system_source(&node->system, index - node->offset)
				      : NULL;
}

int lacuna_rlnc_add_source(struct lacuna_rlnc *node, uint64_t index, const void *symbol)
{
	if (!in_window(node, index))
		return -ERANGE;
	node->reach = max_u64(node->reach, index - node->offset + 1);
	return rlnc_system_add_source(&node->system, index - node->offset, symbol);
}

static int receive_systematic(struct lacuna_rlnc *node, uint64_t offset,
			      const struct lacuna_rlnc_representation *got)
{
	for (unsigned i = 0; i < got->symbols; i++) {
		uint64_t index = offset + got->rank + i;

		if (index >= node->offset &&
		    lacuna_rlnc_add_source(node, index, got->data + i * node->config.symbol_size) <
			    0)
			return -ENOMEM;
	}
	return 0;
}

/* Fills the system's vector for one symbol. Returns false if that involves a forgotten source. */
static bool load_vector(struct lacuna_rlnc *node, uint64_t offset,
			const struct lacuna_rlnc_representation *got, unsigned symbol,
			struct tinymt *generator)
{
	unsigned bits = node->config.field_bits;
	bool usable = true;

	memset(node->system.vector, 0, node->config.window);
	for (uint32_t i = 0; i < got->rank; i++) {
		uint8_t value = got->type == LACUNA_RLNC_SEEDED
					? rlnc_draw(generator, bits)
					: vector_get(got->coefficients +
							     symbol * vector_size(bits, got->rank),
						     bits, i);

		if (value && offset + i < node->offset) {
			usable = false;
		} else if (value) {
			uint32_t position = offset + i - node->offset;

			node->system.vector[rlnc_slot(&node->system, position)] = value;
			node->reach = max_u64(node->reach, position + 1);
		}
	}
	return usable;
}

static int receive_coded(struct lacuna_rlnc *node, uint64_t offset,
			 const struct lacuna_rlnc_representation *got)
{
	struct tinymt generator = tinymt_seeded(got->seed);

	for (unsigned i = 0; i < got->symbols; i++)
		if (load_vector(node, offset, got, i, &generator) &&
		    rlnc_system_add(&node->system, got->data + i * node->config.symbol_size) < 0)
			return -ENOMEM;
	return 0;
}

int lacuna_rlnc_receive(struct lacuna_rlnc *node, uint64_t offset, const uint8_t *bytes,
			size_t size)
{
	struct lacuna_rlnc_representation got;
	int length = lacuna_rlnc_parse(&node->config, &got, bytes, size);

	if (length < 0 || got.symbols == 0)
		return length;

	bool systematic = got.type == LACUNA_RLNC_SYSTEMATIC;
	uint64_t end;
	if (__builtin_add_overflow(offset, got.rank + (systematic ? got.symbols : 0), &end))
		return -EBADMSG;
	if (end > node->offset && end - node->offset > node->config.window)
		return -ERANGE;

	int rc = systematic ? receive_systematic(node, offset, &got)
			    : receive_coded(node, offset, &got);
	return rc < 0 ? rc : length;
}

/* How many sources are known in a row from a position on, up to `most`. */
static uint32_t count_known(const struct lacuna_rlnc *node, uint32_t position, uint32_t most)
{
	uint32_t count = 0;

	while (count < most && position + count < node->reach &&
	       rlnc_system_source(&node->system, position + count))
		count++;
	return count;
}

bool lacuna_rlnc_seen(const struct lacuna_rlnc *node, uint64_t index)
{
	return in_window(node, index) &&
	       node->system.rows[rlnc_slot(&node->system, index - node->offset)].data;
}

void lacuna_rlnc_report(const struct lacuna_rlnc *node, struct lacuna_rlnc_feedback *feedback)
{
	uint32_t decoded = count_known(node, 0, UINT32_MAX), seen = decoded;

	while (lacuna_rlnc_seen(node, node->offset + seen))
		seen++;
	*feedback = (struct lacuna_rlnc_feedback){ node->offset + decoded, node->offset + seen,
						   node->system.rank - seen };
}

uint32_t lacuna_rlnc_acknowledge(struct lacuna_rlnc *node,
				 const struct lacuna_rlnc_feedback *feedback)
{
	if (feedback->unseen > node->offset)
		lacuna_rlnc_slide(
			node, node->offset + min_u64(feedback->unseen - node->offset, node->reach));

	/* The sources that a late report saw ahead may have been acknowledged since. */
	uint64_t late = node->offset - min_u64(node->offset, feedback->unseen);
	uint64_t ahead = feedback->ahead - min_u64(feedback->ahead, late);
	return node->system.rank - min_u64(node->system.rank, ahead);
}

int lacuna_rlnc_send_systematic(struct lacuna_rlnc *node, unsigned symbols, uint64_t index,
				uint8_t *bytes, size_t capacity)
{
	struct lacuna_rlnc_representation sent = { .type = LACUNA_RLNC_SYSTEMATIC,
						   .symbols = symbols,
						   .rank = index - node->offset };
	struct representation_layout layout;
	size_t size = node->config.symbol_size;

	if (symbols > LACUNA_RLNC_MAX_SYMBOLS)
		return -EINVAL;
	if (!in_window(node, index) || count_known(node, sent.rank, symbols) < symbols)
		return -ENODATA;

	int rc = representation_begin(&node->config, &sent, bytes, capacity, &layout);
	if (rc < 0)
		return rc;
	for (unsigned i = 0; i < symbols; i++)
		memcpy(bytes + layout.data + i * size,
		       node->system.rows[rlnc_slot(&node->system, sent.rank + i)].data, size);
	return (int)layout.size;
}

int lacuna_rlnc_send_seeded(struct lacuna_rlnc *node, unsigned symbols, uint8_t seed,
			    uint8_t *bytes, size_t capacity)
{
	struct lacuna_rlnc_representation sent = { .type = LACUNA_RLNC_SEEDED,
						   .symbols = symbols,
						   .rank = count_known(node, 0, UINT32_MAX),
						   .seed = seed };
	struct representation_layout layout;
	struct tinymt generator = tinymt_seeded(seed);
	int rc = representation_begin(&node->config, &sent, bytes, capacity, &layout);

	if (rc < 0)
		return rc;
	if (symbols > 0 && sent.rank == 0)
		return -ENODATA;
	for (unsigned i = 0; i < symbols; i++)
		rlnc_system_combine(&node->system, sent.rank, &generator, node->config.field_bits,
				    bytes + layout.data + i * node->config.symbol_size);
	return (int)layout.size;
}

int lacuna_rlnc_send_recoded(struct lacuna_rlnc *node, unsigned symbols, uint32_t seed,
			     uint8_t *bytes, size_t capacity)
{
	struct lacuna_rlnc_representation sent = { .type = LACUNA_RLNC_EXPLICIT,
						   .symbols = symbols,
						   .rank = node->reach };
	struct representation_layout layout;
	struct rlnc_system *system = &node->system;
	struct tinymt generator = tinymt_seeded(seed);
	unsigned bits = node->config.field_bits;
	int rc = representation_begin(&node->config, &sent, bytes, capacity, &layout);

	if (rc < 0)
		return rc;
	if (symbols > 0 && system->rank == 0)
		return -ENODATA;
	for (unsigned i = 0; i < symbols; i++) {
		uint8_t *vector = bytes + layout.coefficients + i * layout.vector_size;
		uint8_t *data = bytes + layout.data + i * node->config.symbol_size;

		while (!rlnc_system_combine(system, sent.rank, &generator, bits, data))
			continue;
		memset(vector, 0, layout.vector_size);
		for (uint32_t position = 0; position < sent.rank; position++)
			vector_put(vector, bits, position,
				   system->vector[rlnc_slot(system, position)]);
	}
	return (int)layout.size;
}
