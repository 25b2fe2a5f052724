/*
 * Codes one of Swift's segments as k+m backend fragments, and back, for our own ec_types and for
 * five stock ones. liberasurecode's calls, the Python driver and the lacuna command all work
 * through here, which is why their fragments are the same.
 *
 * Every fragment that a coder encodes has a stamp (see format.h). If any of the fragments that it
 * is offered has one, the result is right or an error. Those that a stock backend wrote have none.
 * From such fragments alone, the result is checked against all the spare ones that are offered;
 * with exactly k, it is not checked.
 *
 * Errors are liberasurecode's codes or ENOMEM, negated. Threads may share a coder.
 */
#ifndef LACUNA_BACKEND_CODER_H
#define LACUNA_BACKEND_CODER_H

#include "plugin/backend/format.h"

#include <lacuna/stripe.h>

struct backend_type {
	const char *name; /* the ec_type */
	ec_backend_id_t id;
	uint32_t version; /* the header's backend_version */
	enum lacuna_code code;
	enum lacuna_stock_code stock; /* 0 for our own ec_types */
};

/* Every ec_type that a coder takes. The last entry has no name. */
extern const struct backend_type backend_types[];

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
struct offer {
	const uint8_t *bytes;
	size_t size;
	enum {
		OFFER_REJECTED,
		OFFER_PLAUSIBLE, /* its payload has not been read yet */
		OFFER_INTACT,    /* its payload matches its checksum, or it has none */
	} state;
	bool stamped;
	size_t length;      /* of its segment */
	struct stamp stamp; /* without one, only the index is set */
};

/* The stripe that a set of offers stands for. */
struct election {
	struct offer *offers;
	size_t count;
	struct sizes sizes;
	bool tagged; /* whether any of its fragments has a stamp, and so gives the tag */
	uint64_t tag;
};

/* NULL if a coder does not take the id. */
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

/*
 * The same for the first fragment of an archive, or for a header with nothing after it. Of a
 * fragment with no checksum it asks only an intact header. Like liberasurecode's own check, it
 * takes the other byte order, since an object server may keep fragments that it could not decode.
 */
int coder_check_first(const struct coder *coder, const uint8_t *archive, size_t size);

/*
 * Finds the stripe with the most indexes among the offers, and rejects all others. A fragment
 * without a stamp counts for every stripe of its length. Fails with EINSUFFFRAGS if the most is
 * fewer than k, and with EBADHEADER in a tie.
 */
int coder_elect(const struct coder *coder, struct offer *offers, size_t count,
		struct election *election);

/* An intact fragment of the elected stripe with that index, or NULL. One with a stamp goes first.
 */
const struct offer *coder_pick(const struct coder *coder, const struct election *election,
			       unsigned index);

/*
 * Writes the segment, padded to k whole blocks. Fails with EINSUFFFRAGS if the intact fragments do
 * not determine it, and with EBADCHKSUM if it does not match the tag or the spare fragments.
 */
int coder_decode(const struct coder *coder, const struct election *election, uint8_t *segment);

/*
 * Writes the whole of fragment i wherever wanted[i], of k+m entries, is not NULL, and fails in the
 * same ways. The fragments get stamps only if the election is tagged, since a stamp on unchecked
 * bytes would vouch for any damage in them.
 */
int coder_rebuild(const struct coder *coder, const struct election *election,
		  uint8_t *const wanted[]);

#endif
