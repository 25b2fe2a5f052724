/* Chooses the kernels, once: the library's only global state. */
#include "plugin/gf/kernels.h"

#include <lacuna/code.h>
#include <pthread.h>
#include <stdlib.h>
#include <strings.h>

/* A pair of 128-bit registers beats plain C even when it holds one element. */
#define NARROWEST_VECTORS 32

const struct gf_kernels *const gf_levels[] = {
	&gf_portable,
#if defined(__x86_64__)
	&gf_ssse3,    &gf_avx2, &gf_avx512, &gf_gfni256, &gf_gfni512,
#elif defined(GF_NEON)
	&gf_neon,
#endif
	NULL,
};

static const struct gf_kernels *chosen;

static void choose(void)
{
	const char *ceiling = secure_getenv("LACUNA_CPU");

#ifdef __x86_64__
	/* Its answers also cover whether the operating system saves the wide registers. */
	__builtin_cpu_init();
#endif
	for (const struct gf_kernels *const *level = gf_levels; *level; level++) {
		if ((*level)->supported())
			chosen = *level;
		if (ceiling && strcasecmp(ceiling, (*level)->name) == 0)
			break;
	}
}

const struct gf_kernels *gf_chosen_kernels(void)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;

	pthread_once(&once, choose);
	return chosen;
}

const struct gf_kernels *gf_row_kernels_for(const struct gf_kernels *ceiling, size_t size)
{
	const struct gf_kernels *best = ceiling;

	for (const struct gf_kernels *const *level = gf_levels; *level; level++) {
		size_t unit = (*level)->rows->unit;

		if ((*level)->supported() && (unit <= NARROWEST_VECTORS || unit / 2 < size))
			best = *level;
		if (*level == ceiling)
			break;
	}
	return best;
}

const char *lacuna_cpu(void)
{
	return gf_chosen_kernels()->name;
}
