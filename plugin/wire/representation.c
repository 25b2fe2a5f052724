/*
 * RLNC symbol representations (draft-heide-nwcrg-rlnc section 3):
 *
 *     TYPE (2 bits), SYMBOLS (4), ENCODER RANK (10 or 18), SEED (8) or coefficients, data
 */
#include "plugin/wire/representation.h"

#include "plugin/common/bytes.h"

#include <errno.h>
#include <string.h>

const char *lacuna_rlnc_refusal(const struct lacuna_rlnc_config *config)
{
	if (config->field_bits != 1 && config->field_bits != 8)
		return "an RLNC field has 1 or 8 bits";
	if (config->symbol_size < 1 || config->symbol_size > LACUNA_RLNC_MAX_SYMBOL_SIZE)
		return "a symbol must have from 1 byte to 16 MiB";
	if (config->window < 1 || config->window > LACUNA_RLNC_MAX_LARGE_WINDOW)
		return "a window must hold from 1 to 262143 symbols";
	if (!config->large && config->window > LACUNA_RLNC_MAX_SMALL_WINDOW)
		return "a window of more than 1023 symbols needs the large form";
	return NULL;
}

static size_t header_size(const struct lacuna_rlnc_config *config)
{
	return config->large ? 3 : 2;
}

static unsigned rank_bits(const struct lacuna_rlnc_config *config)
{
	return config->large ? 18 : 10;
}

static const char *header_refusal(const struct lacuna_rlnc_config *config,
				  const struct lacuna_rlnc_representation *representation)
{
	enum lacuna_rlnc_type type = representation->type;
	uint64_t reach = representation->rank;

	if (type == LACUNA_RLNC_SYSTEMATIC)
		reach += representation->symbols;
	if (type < LACUNA_RLNC_SYSTEMATIC || type > LACUNA_RLNC_EXPLICIT)
		return "a representation's TYPE must be 1, 2 or 3";
	if (representation->symbols > LACUNA_RLNC_MAX_SYMBOLS)
		return "a representation holds at most 15 symbols";
	return reach > config->window ? "the representation is wider than the window" : NULL;
}

static struct representation_layout
layout_of(const struct lacuna_rlnc_config *config,
	  const struct lacuna_rlnc_representation *representation)
{
	struct representation_layout layout = { 0 };

	layout.coefficients = header_size(config) + (representation->type == LACUNA_RLNC_SEEDED);
	if (representation->type == LACUNA_RLNC_EXPLICIT)
		layout.vector_size = vector_size(config->field_bits, representation->rank);
	layout.data = layout.coefficients + representation->symbols * layout.vector_size;
	layout.size = layout.data + representation->symbols * config->symbol_size;
	return layout;
}

int representation_begin(const struct lacuna_rlnc_config *config,
			 const struct lacuna_rlnc_representation *representation, uint8_t *bytes,
			 size_t capacity, struct representation_layout *layout)
{
	if (lacuna_rlnc_refusal(config) || header_refusal(config, representation))
		return -EINVAL;
	*layout = layout_of(config, representation);
	if (capacity < layout->size)
		return -ENOBUFS;

	uint32_t kind = (uint32_t)representation->type << 4 | representation->symbols;
	store_be(bytes, header_size(config), kind << rank_bits(config) | representation->rank);
	if (representation->type == LACUNA_RLNC_SEEDED)
		bytes[header_size(config)] = representation->seed;
	return 0;
}

int lacuna_rlnc_write(const struct lacuna_rlnc_config *config,
		      const struct lacuna_rlnc_representation *representation, uint8_t *bytes,
		      size_t capacity)
{
	struct representation_layout layout;
	int rc = representation_begin(config, representation, bytes, capacity, &layout);

	if (rc < 0)
		return rc;
	if (layout.data > layout.coefficients)
		memcpy(bytes + layout.coefficients, representation->coefficients,
		       layout.data - layout.coefficients);
	if (layout.size > layout.data)
		memcpy(bytes + layout.data, representation->data, layout.size - layout.data);
	return (int)layout.size;
}

/* Returns NULL if the header is valid and all that it announces is there, or else why not. */
static const char *read_header(const struct lacuna_rlnc_config *config,
			       struct lacuna_rlnc_representation *representation,
			       const uint8_t *bytes, size_t size)
{
	if (size < header_size(config))
		return "the representation ends within its header";

	uint32_t header = (uint32_t)load_be(bytes, header_size(config));
	*representation = (struct lacuna_rlnc_representation){
		.type = (enum lacuna_rlnc_type)(bytes[0] >> 6),
		.symbols = bytes[0] >> 2 & 15,
		.rank = header & ((1U << rank_bits(config)) - 1),
	};

	const char *refusal = header_refusal(config, representation);
	if (!refusal && size < layout_of(config, representation).size)
		return "the representation is shorter than its header says";
	return refusal;
}

const char *lacuna_rlnc_parse_refusal(const struct lacuna_rlnc_config *config, const uint8_t *bytes,
				      size_t size)
{
	struct lacuna_rlnc_representation representation;
	const char *refusal = lacuna_rlnc_refusal(config);

	return refusal ? refusal : read_header(config, &representation, bytes, size);
}

int lacuna_rlnc_parse(const struct lacuna_rlnc_config *config,
		      struct lacuna_rlnc_representation *representation, const uint8_t *bytes,
		      size_t size)
{
	if (lacuna_rlnc_refusal(config))
		return -EINVAL;
	if (read_header(config, representation, bytes, size))
		return -EBADMSG;

	struct representation_layout layout = layout_of(config, representation);
	if (representation->type == LACUNA_RLNC_SEEDED)
		representation->seed = bytes[header_size(config)];
	if (representation->type == LACUNA_RLNC_EXPLICIT)
		representation->coefficients = bytes + layout.coefficients;
	representation->data = bytes + layout.data;
	return (int)layout.size;
}
