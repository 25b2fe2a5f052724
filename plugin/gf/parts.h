/* Parts of a `vector`, for instruction sets that cannot mask bytes. See loops.h. */
#include <string.h>

static inline TARGET vector load_part(const uint8_t *from, size_t size)
{
	vector value = { 0 };

	memcpy(&value, from, size);
	return value;
}

static inline TARGET void store_part(uint8_t *to, vector value, size_t size)
{
	memcpy(to, &value, size);
}
