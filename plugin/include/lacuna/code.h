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

/*
 * The version of these headers, as in: #if LACUNA_VERSION >= LACUNA_MAKE_VERSION(1, 1, 0). Those of
 * 1.0 define none. A program runs on any later library of the same major version: functions and
 * constants may be added, but a structure that callers allocate never changes.
 */
#define LACUNA_VERSION_MAJOR 1
#define LACUNA_VERSION_MINOR 2
#define LACUNA_VERSION_PATCH 0
#define LACUNA_MAKE_VERSION(major, minor, patch) (10000 * (major) + 100 * (minor) + (patch))
#define LACUNA_VERSION                                                                             \
	LACUNA_MAKE_VERSION(LACUNA_VERSION_MAJOR, LACUNA_VERSION_MINOR, LACUNA_VERSION_PATCH)

/* The LACUNA_VERSION of the library that is running. */
unsigned lacuna_version(void);

/* Stored formats record these numbers. */
enum lacuna_code {
	LACUNA_RS = 1,             /* Reed-Solomon, the matrix of RFC 5510 */
	LACUNA_LDPC_STAIRCASE = 2, /* RFC 5170 */
	LACUNA_LDPC_TRIANGLE = 3,  /* RFC 5170 */
	LACUNA_RLNC = 4,           /* systematic random linear network coding */
	LACUNA_RS_RIZZO = 5,       /* Reed-Solomon as zfec and OpenFEC compute it */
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
