/*
 * What takes the place of liberasurecode's front end when a coder decodes: the same arguments and
 * errors, but with every fragment checked before it is trusted.
 */
#ifndef LACUNA_BACKEND_FRONT_H
#define LACUNA_BACKEND_FRONT_H

#include "plugin/backend/coder.h"

/* Fragments as liberasurecode's callers pass them. */
struct fragment_list {
	char **fragments;
	int count;
	uint64_t size; /* of each */
};

/* As lacuna_backend_sift(). */
int front_sift(const struct coder *coder, struct fragment_list list);

/* As liberasurecode_decode(). The segment is for liberasurecode_decode_cleanup() to free. */
int front_decode(const struct coder *coder, struct fragment_list list, char **segment,
		 uint64_t *length);

/* As liberasurecode_reconstruct_fragment(). */
int front_reconstruct(const struct coder *coder, struct fragment_list list, int index,
		      char *fragment);

#endif
