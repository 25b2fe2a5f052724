/*
 * What all the blocks of an object that have the same k share: a codec, and the way that symbols
 * are grouped into packets.
 *
 * A group is G symbols with consecutive ESIs; the last group of the sources and of the repair
 * symbols may be short. LDPC differs (RFC 5170 section 5.6): its last groups wrap round, and its
 * repair symbols are consecutive in a shuffled order.
 */
#ifndef LACUNA_OBJECT_SHAPE_H
#define LACUNA_OBJECT_SHAPE_H

#include <lacuna/wire.h>

#define MAX_GROUP_SIZE 255

struct shape {
	struct shape *next;
	struct lacuna_codec *codec;
	uint32_t k, n;
	unsigned group_size;
	bool wraps;
	uint32_t *places; /* of each repair symbol in the shuffled order, if there is one */
	uint32_t *order;  /* the repair symbol at each place */
};

/* Finds the shape for params->k in a list, or adds it. Returns NULL if memory runs out. */
const struct shape *shape_get(struct shape **list, const struct lacuna_params *params,
			      unsigned group_size);
void shape_free_all(struct shape *list);

/* What a shape holds besides its codec. */
uint64_t shape_memory(const struct lacuna_params *params, unsigned group_size);

/* The first ESI in a block's packet number `index`. */
uint32_t shape_first_esi(const struct shape *shape, uint32_t index);

/* A packet's first ESI in the code, which for NORM may have more sources than the block. */
static inline uint32_t shape_esi(const struct shape *shape, const struct lacuna_payload_id *id)
{
	return id->esi < id->k ? id->esi : id->esi + shape->k - id->k;
}

/* Lists the symbols of the group that starts with `first`, and returns how many there are. */
unsigned shape_group(const struct shape *shape, uint32_t first, uint32_t esis[MAX_GROUP_SIZE]);

#endif
