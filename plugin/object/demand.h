/* The most that decoding an object can cost, whichever packets come. */
#ifndef LACUNA_OBJECT_DEMAND_H
#define LACUNA_OBJECT_DEMAND_H

#include <lacuna/wire.h>

/* In the units of cost.h. Sums stop at UINT64_MAX. */
struct demand {
	uint64_t memory;
	uint64_t work;
};

/* Of the codecs and the blocks, for a valid OTI. */
struct demand demand_of(const struct lacuna_oti *oti);

#endif
