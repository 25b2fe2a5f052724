/*
 * Three ways to make some symbols from k others. They give the same bytes.
 *
 * With u_i = s_i / P(i) for each symbol i of S, the formula of rs.h says that symbol j is
 *
 *     P(j) * the sum over i of u_i / (x_j + x_i).
 *
 * Direct. Multiply by that matrix: k products for each output.
 *
 * Toeplitz. The points are powers of a, so 1 / (x_j + x_i) is h(j - i) / x_j, where h(d) is
 * 1 / (1 + a^-d). Each diagonal of that matrix is constant, so the sum is a convolution with h. It
 * takes two transforms (see gf/fft.h) as long as the spans of the inputs and the outputs together;
 * or, with the longer side cut into groups, one for each group, twice as long as the shorter side.
 *
 * Whole field. Let g be the polynomial that is u_i at each x_i, and 0 on the rest of the field's q
 * elements: the sum of u_i (x^q + x) / (x + x_i). As x^q + x is 0 everywhere and its derivative is
 * 1, g'(x_j) is the sum that is wanted. So interpolate, differentiate and evaluate (Didier). That
 * takes two transforms as long as the field, whatever k is, and is the cheaper for the largest n.
 *
 * An example, in GF(2^2), where a = 2, a^2 = 3 and a^3 = 1. Let k = 2 and the sources be (3, 1).
 * P(0) = P(1) = 3 and P(2) = 2, so u = (1, 2). Symbol 2, at the point 3, is 2 times the sum:
 *
 *     direct       1 / (3 + 1) + 2 / (3 + 2) = 3 + 2 = 1
 *     Toeplitz     h(2) = 2 and h(1) = 3, and (2 * 1 + 3 * 2) / 3 = 1
 *     whole field  g = (x^3 + x^2 + x) + 2 (x^3 + 2 x^2 + 3 x) = 3 x^3 + 2 x^2, and g'(3) = 3^3 = 1
 */
#ifndef LACUNA_RS_METHODS_H
#define LACUNA_RS_METHODS_H

#include "plugin/common/cost.h"
#include "plugin/common/pages.h"
#include "plugin/gf/fft.h"
#include "plugin/rs/rs.h"

#include <stdlib.h>

struct rs_symbol {
	uint8_t *bytes;
	uint32_t esi;
	gf_element product; /* the logarithm of its P, where S is the job's inputs */
};

/* Symbols to make, and those to make them from. Each list is in order of ESI, and not empty. */
struct rs_job {
	const struct rs_code *code;
	size_t size; /* of a symbol */
	struct rs_symbol *in, *out;
	uint32_t inputs, outputs;
};

/* What the cost of a job depends on. A span counts ESIs, from a list's first to its last. */
struct rs_shape {
	unsigned bits;
	size_t size;
	uint32_t inputs, outputs;
	uint32_t in_span, out_span;
};

static inline struct rs_shape rs_shape_of(const struct rs_job *job)
{
	return (struct rs_shape){ job->code->field->bits,
				  job->size,
				  job->inputs,
				  job->outputs,
				  job->in[job->inputs - 1].esi - job->in[0].esi + 1,
				  job->out[job->outputs - 1].esi - job->out[0].esi + 1 };
}

/* How a method lays out its transforms. */
struct rs_layout {
	const struct gf_row_kernels *kernels;
	unsigned levels;
	size_t width; /* the most of a row */
	/* Toeplitz: the most that one transform spans. Their sum is at most 2^levels + 1. */
	uint32_t in_span, out_span;
	bool spreads; /* one transform spans all the inputs, and is shared by groups of outputs */
};

/* Whether the direct method does without the kernels. */
static inline bool rs_is_few_words(unsigned bits, size_t size)
{
	return bits == 16 && size <= 4;
}

/* Allocates nothing. */
void rs_direct(const struct rs_job *job, enum gf_mode mode);

/* These return 0 or -ENOMEM, and then have written nothing. The first needs a Cantor basis. */
int rs_toeplitz(const struct rs_job *job, const struct rs_layout *layout);
int rs_whole_field(const struct rs_job *job, const struct rs_layout *layout);

/* The most that each takes of the heap. */
size_t rs_toeplitz_memory(struct rs_shape shape, const struct rs_layout *layout);
size_t rs_whole_field_memory(const struct rs_layout *layout);

/*
 * For a decoding, whose outputs are the lost sources and whose last inputs stand in for them:
 * turns each symbol's P for the sources into its P for the symbols that arrived. The sources among
 * those need not be listed. Returns 0 or -ENOMEM.
 */
int rs_trade(struct rs_job *job);

/* The two ways between which that chooses. */
void rs_trade_by_windows(struct rs_job *job);
int rs_trade_by_transform(struct rs_job *job);

/* What it takes of the heap, and its steps of work. Neither falls as a shape grows. */
size_t rs_trade_memory(struct rs_shape shape);
uint64_t rs_trade_work(struct rs_shape shape);

/* Room for rows, or NULL; and what that takes of the heap. */
static inline uint8_t *rs_new_rows(size_t size)
{
	return with_huge_pages(aligned_alloc(GF_STRIP_UNIT, round_up(size, GF_STRIP_UNIT)), size);
}

static inline size_t rs_rows_memory(size_t size)
{
	return heap_size(size + 3 * GF_STRIP_UNIT);
}

#endif
