/*
 * The codes, and the conventions of the whole library.
 *
 * A function that can fail returns a negative errno value. The library never prints, exits or
 * aborts on input, and its only global state is the choice of CPU kernels. Pointers must be valid
 * unless a function says that it accepts NULL.
 *
 * The codes repair erasures and do not detect errors: a damaged symbol decodes to wrong bytes.
 * Check each symbol, and treat a bad one as lost.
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

/*
 * The kernels in use. From slowest to fastest they are "portable", "ssse3", "avx2", "avx512",
 * "gfni256" and "gfni512", or on 64-bit ARM "portable" and "neon". The library takes the fastest
 * that the CPU supports, but none beyond the one that the environment variable LACUNA_CPU names.
 * All give the same bytes.
 */
const char *lacuna_cpu(void);

#ifdef __cplusplus
}
#endif

#endif
