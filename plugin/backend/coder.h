/*
 * Codes one of Swift's segments as k+m backend fragments, and back. liberasurecode's ops and the
 * Python driver both work through here, which is why their fragments are the same.
 *
 * Nothing is returned unless the digests of the k data blocks match the stripe's tag, and every
 * payload that the result rests on has matched its digest or is proved right by that. Errors are
 * liberasurecode's codes or ENOMEM, negated. Threads may share a coder.
 */
#ifndef LACUNA_BACKEND_CODER_H
#define LACUNA_BACKEND_CODER_H

#include "plugin/backend/format.h"

#include <lacuna/stripe.h>

struct backend_type {
	ec_backend_id_t id;
	enum lacuna_code code;
	const char *name; /* the ec_type */
};

struct coder {
	const struct backend_type *type;
	unsigned k, m;
	ec_checksum_type_t checksum_type; /* of liberasurecode's own, in the header */
	struct lacuna_stripe *stripe;
};

/* The sizes that follow from a segment's length. */
struct sizes {
	size_t length;
	size_t block;    /* the segment's share in each data fragment */
	size_t payload;  /* a block and its spare parity */
	size_t fragment; /* all of one */
};

/* A fragment offered for decoding. The caller sets the first two fields. */
struct candidate {
	const uint8_t *bytes;
	size_t size;
	enum {
		REJECTED,
		PLAUSIBLE, /* its payload has not been read yet */
		INTACT,
	} state;
	size_t length;
	struct trailer trailer;
};

/* The stripe that a set of candidates stands for. */
struct election {
	struct candidate *candidates;
	size_t count;
	struct sizes sizes;
	uint64_t tag;
};

/* NULL if the id is not one of ours. */
const struct backend_type *backend_type(ec_backend_id_t id);

/* NULL, or the reason why coder_open() would fail with EBACKENDNOTSUPP or EINVALIDPARAMS. */
const char *coder_refusal(ec_backend_id_t id, int k, int m);

int coder_open(struct coder *coder, ec_backend_id_t id, int k, int m, ec_checksum_type_t type);
void coder_close(struct coder *coder);

struct sizes coder_sizes(const struct coder *coder, size_t length);

/* Fills k+m buffers of sizes->fragment bytes. With no source, the data blocks are in place. */
int coder_encode(const struct coder *coder, const struct sizes *sizes, const uint8_t *source,
		 uint8_t *const fragments[]);

/* As lacuna_backend_check(). */
int coder_check(const struct coder *coder, const uint8_t *fragment, size_t size);

/* The same for the first fragment of an archive, or for a header with nothing after it. */
int coder_check_first(const struct coder *coder, const uint8_t *archive, size_t size);

/*
 * Finds the stripe with the most indexes among the candidates, and rejects all others. Fails with
 * EINSUFFFRAGS if that is fewer than k, and with EBADHEADER in a tie.
 */
int coder_elect(const struct coder *coder, struct candidate *candidates, size_t count,
		struct election *election);

/* An intact fragment of the elected stripe with that index, or NULL. */
const struct candidate *coder_pick(const struct election *election, unsigned index);

/* Writes the segment, padded to k whole blocks. */
int coder_decode(const struct coder *coder, const struct election *election, uint8_t *segment);

/* Writes the whole of fragment i wherever wanted[i], of k+m entries, is not NULL. */
int coder_rebuild(const struct coder *coder, const struct election *election,
		  uint8_t *const wanted[]);

#endif
