/*
 * Any code as k data fragments and m parity fragments, of which any k decode.
 *
 * Data fragments hold `size` bytes of the source each, unchanged. Parity fragments hold
 * lacuna_stripe_parity_size() bytes, which for LDPC is a little more. Buffers need no alignment
 * and must not overlap. Threads may share a handle.
 *
 * Reed-Solomon offers any k and m from 1 up with k+m at most 255, or 256 with Rizzo's matrix. LDPC
 * and RLNC offer k from 2 to 12 and m from 1 to 4, for which every loss has been checked. The
 * bytes of a fragment depend only on the code, k, m and the data, and will never change.
 */
#ifndef LACUNA_STRIPE_H
#define LACUNA_STRIPE_H

#include <lacuna/code.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define LACUNA_STRIPE_MAX_FRAGMENTS 256
#define LACUNA_STRIPE_MAX_OTI 24

struct lacuna_stripe;

/* NULL if the code offers k+m; otherwise a static sentence that gives the reason and a way out. */
const char *lacuna_stripe_refusal(enum lacuna_code code, unsigned k, unsigned m);

/* Returns 0, -EINVAL if lacuna_stripe_refusal() has a reason, or -ENOMEM. */
int lacuna_stripe_new(struct lacuna_stripe **stripe, enum lacuna_code code, unsigned k, unsigned m);

/* The Reed-Solomon codes of other libraries, by their ec_types in liberasurecode. */
enum lacuna_stock_code {
	LACUNA_STOCK_LIBERASURECODE_RS_VAND = 1,
	LACUNA_STOCK_JERASURE_RS_VAND = 2, /* with its default w of 16 */
	LACUNA_STOCK_ISA_L_RS_VAND = 3,
	LACUNA_STOCK_ISA_L_RS_CAUCHY = 4,
	LACUNA_STOCK_ISA_L_RS_VAND_INV = 5,
};

/*
 * Makes a stripe whose parity equals that library's, for the k and m that LACUNA_RS offers. As in
 * those libraries, the first two codes work on 16-bit words in the machine's byte order, and
 * ISA-L's Vandermonde matrix cannot decode some losses when m is above 3. A stock stripe has no
 * OTI. Returns 0, -EINVAL or -ENOMEM.
 */
int lacuna_stripe_new_stock(struct lacuna_stripe **stripe, enum lacuna_stock_code code, unsigned k,
			    unsigned m);

/* Accepts NULL. */
void lacuna_stripe_free(struct lacuna_stripe *stripe);

/* Every `size` must be a multiple of this: a power of two, at most 256. */
size_t lacuna_stripe_granule(const struct lacuna_stripe *stripe);

size_t lacuna_stripe_parity_size(const struct lacuna_stripe *stripe, size_t size);

/* Fills the m parity fragments. Returns 0, -EINVAL or -ENOMEM. */
int lacuna_stripe_encode(struct lacuna_stripe *stripe, const uint8_t *const data[],
			 uint8_t *const parity[], size_t size);

/*
 * Rebuilds fragments, data or parity. Both arrays have k+m entries: present[i] is fragment i, or
 * NULL if it is lost; wanted[i] receives fragment i, or is NULL. Present fragments are only read;
 * one that is also wanted is copied. The handle remembers how it solved the latest 64 losses.
 * Returns 0, -ENODATA if the present fragments are too few, -EINVAL or -ENOMEM.
 */
int lacuna_stripe_decode(struct lacuna_stripe *stripe, const uint8_t *const present[],
			 uint8_t *const wanted[], size_t size);

/*
 * Describes `count` stripes, end to end, as one FEC object whose blocks they are: writes the FEC
 * Encoding ID in one byte and then the EXT_FTI. Returns the bytes written, or -EINVAL if a symbol
 * would be empty or above 65,535 bytes, or the ID cannot number that many blocks.
 *
 * A Reed-Solomon or RLNC fragment is the symbol of that ESI. An LDPC data fragment is 128 sources
 * in order, and parity fragment j holds the 132 repair symbols whose number, modulo m, is j.
 */
int lacuna_stripe_oti(const struct lacuna_stripe *stripe, size_t size, uint32_t count,
		      uint8_t oti[LACUNA_STRIPE_MAX_OTI]);

#ifdef __cplusplus
}
#endif

#endif
