/*
 * Lacuna's codes as backends of an unpatched liberasurecode.
 *
 * Link with -llacuna-backend before -lerasurecode, or preload it, and pass one of the ids below to
 * liberasurecode_instance_create(). liberasurecode_decode() and _reconstruct_fragment() then check
 * every fragment, and return the right bytes or an error.
 *
 * A program that loads liberasurecode first bypasses that. It creates its instances with
 * lacuna_backend_create(), and passes fragments through lacuna_backend_sift() before either call.
 *
 * Five stock backends are served in the same way if $LACUNA_SERVE or /etc/swift/swift.conf names
 * them, or if lacuna_backend_create() is given their id: see docs/backend.md.
 *
 * Errors are liberasurecode's codes or ENOMEM, negated. Threads may share an instance.
 */
#ifndef LACUNA_BACKEND_H
#define LACUNA_BACKEND_H

#include <erasurecode.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Fragments record these numbers. */
#define LACUNA_BACKEND_RS ((ec_backend_id_t)0xE0)
#define LACUNA_BACKEND_LDPC_STAIRCASE ((ec_backend_id_t)0xE1)
#define LACUNA_BACKEND_LDPC_TRIANGLE ((ec_backend_id_t)0xE2)
#define LACUNA_BACKEND_RLNC ((ec_backend_id_t)0xE3)

/* The most bytes to encode in one call: liberasurecode counts them in an int. */
#define LACUNA_BACKEND_MAX_LENGTH (1 << 30)

/* NULL if the backend can be created; otherwise a static sentence that gives the reason. */
const char *lacuna_backend_refusal(ec_backend_id_t id, int k, int m);

/*
 * Returns a descriptor for liberasurecode's calls, liberasurecode_instance_destroy() included.
 * Of the arguments, k, m and ct count, and for a stock id w must be its default. Fails with
 * EBACKENDNOTSUPP for an id that Lacuna cannot code, EINVALIDPARAMS for arguments that are refused,
 * and EBACKENDNOTAVAIL if the liberasurecode that is loaded lays out its backends unlike the one
 * that this library was built against.
 */
int lacuna_backend_create(ec_backend_id_t id, const struct ec_args *args);

/*
 * Checks one fragment of `size` bytes. Returns 0, -EBADHEADER or -EBADCHKSUM if it is damaged, or
 * -EBACKENDNOTSUPP if another backend, geometry or byte order, or a later version, made it. A stock
 * backend's fragment that has no checksum is judged by its header alone.
 */
int lacuna_backend_check(int desc, const char *fragment, uint64_t size);

/*
 * Moves to the front of the array one intact fragment for each index of the stripe that most of
 * the fragments belong to. Each is `size` bytes long. Returns their number, which is k or more, or
 * -EINSUFFFRAGS; or -EBADHEADER if two stripes are equally well represented, or if bad headers
 * leave a stock backend with too few.
 */
int lacuna_backend_sift(int desc, char **fragments, int count, uint64_t size);

#ifdef __cplusplus
}
#endif

#endif
