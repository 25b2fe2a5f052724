/* Ids of segments and generations. */
#ifndef LACUNA_COMMON_ID_H
#define LACUNA_COMMON_ID_H

#include "fusefs/common/bits.h"
#include "plugin/common/bytes.h"

#include <uuid/uuid.h>

/* Positive, and 62 random bits: the part of a UUID that its version leaves free. */
static inline int64_t random_id(void)
{
	uuid_t uuid;

	uuid_generate_random(uuid);
	return (int64_t)(load_be(uuid + 8, 8) & bits_below(62)) + 1;
}

#endif
