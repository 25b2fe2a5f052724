/*
 * The codes, and the conventions of the whole library.
 *
 * A function that can fail returns a negative errno value. The library never prints, exits or
 * aborts on input, and its only global state is the choice of CPU kernels.
 */
#ifndef LACUNA_CODE_H
#define LACUNA_CODE_H

#ifdef __cplusplus
extern "C" {
#endif

/* Stored formats record these numbers. */
enum lacuna_code {
	LACUNA_RS = 1,             /* Reed-Solomon, the matrix of RFC 5510 */
	LACUNA_LDPC_STAIRCASE = 2, /* RFC 5170 */
	LACUNA_LDPC_TRIANGLE = 3,  /* RFC 5170 */
	LACUNA_RLNC = 4,           /* systematic random linear network coding */
	LACUNA_RS_RIZZO = 5,       /* Reed-Solomon as zfec, OpenFEC and NORM compute it */
};

/* The code's name, such as "ldpc-staircase", or NULL if there is no such code. */
const char *lacuna_code_name(enum lacuna_code code);

/* Finds a code by name, in any letter case and with '-' or '_'. Returns 0 or -EINVAL. */
int lacuna_code_from_name(const char *name, enum lacuna_code *code);

#ifdef __cplusplus
}
#endif

#endif
