/*
 * The loops of every vector kernel that works on rows. It follows loops.h.
 *
 * A row is a run of pairs, each a vector of first bytes and a vector of second bytes. So words are
 * transposed once on their way in and once on their way out, and not at every butterfly.
 */

#define NO_PAIR ((struct pair){ { 0 }, { 0 } })

INLINE struct pair load_pair(const uint8_t *from)
{
	return (struct pair){ load(from, WHOLE), load(from + WHOLE, WHOLE) };
}

INLINE void store_pair(uint8_t *to, struct pair pair)
{
	store(to, pair.first, WHOLE);
	store(to + WHOLE, pair.second, WHOLE);
}

static TARGET void load_row(const struct gf_field *field, uint8_t *row, const uint8_t *from,
			    size_t size, gf_element weight)
{
	struct gf_factor factor;

	gf_factor(&factor, field, weight, FORM);
	for (; size >= PAIR; size -= PAIR, row += PAIR, from += PAIR)
		store_pair(row, add_product(NO_PAIR, &factor, load_words(from, PAIR)));
	if (size > 0)
		store_pair(row, add_product(NO_PAIR, &factor, load_words(from, size)));
}

static TARGET void store_row(const struct gf_field *field, uint8_t *to, const uint8_t *row,
			     size_t size, gf_element weight)
{
	struct gf_factor factor;

	gf_factor(&factor, field, weight, FORM);
	for (; size >= PAIR; size -= PAIR, row += PAIR, to += PAIR)
		store_words(to, add_product(NO_PAIR, &factor, load_pair(row)), PAIR);
	if (size > 0)
		store_words(to, add_product(NO_PAIR, &factor, load_pair(row)), size);
}

static TARGET void scale(const struct gf_field *field, uint8_t *out, const uint8_t *in,
			 size_t width, size_t count, const gf_element *weights, enum gf_mode mode)
{
	for (size_t i = 0, at = 0; i < count; i++) {
		struct gf_factor factor;

		gf_factor(&factor, field, weights[i], FORM);
		for (size_t end = at + width; at < end; at += PAIR) {
			struct pair base = mode == GF_ADD ? load_pair(out + at) : NO_PAIR;

			store_pair(out + at, add_product(base, &factor, load_pair(in + at)));
		}
	}
}

static TARGET void add(uint8_t *out, const uint8_t *in, size_t size, size_t count, size_t stride)
{
	for (size_t run = 0; count > 0; count--, run += stride)
		for (size_t at = run; at < run + size; at += PAIR)
			store_pair(out + at, add_pairs(load_pair(out + at), load_pair(in + at)));
}

INLINE void butterfly(struct pair *a, struct pair *b, const struct gf_factor *twiddle,
		      bool backward)
{
	if (backward)
		*b = add_pairs(*b, *a);
	*a = add_product(*a, twiddle, *b);
	if (!backward)
		*b = add_pairs(*b, *a);
}

INLINE void one_level(const struct gf_field *field, struct gf_stage stage, bool backward)
{
	size_t half = stage.block / 2;

	for (size_t i = 0; i < stage.count; i++) {
		size_t first = (2 * i + stage.mirrored) * half;
		size_t second = (2 * i + !stage.mirrored) * half;
		struct gf_factor twiddle;

		gf_factor(&twiddle, field, stage.outer[i], FORM);
		for (size_t at = 0; at < half; at += PAIR) {
			struct pair a = load_pair(stage.from + first + at);
			struct pair b = load_pair(stage.from + second + at);

			butterfly(&a, &b, &twiddle, backward);
			store_pair(stage.rows + first + at, a);
			store_pair(stage.rows + second + at, b);
		}
	}
}

/* Stores are what limits one level, and this makes two with no more of them. */
INLINE void two_levels(const struct gf_field *field, struct gf_stage stage, bool backward)
{
	size_t quarter = stage.block / 4;
	ptrdiff_t step = stage.mirrored ? -(ptrdiff_t)quarter : (ptrdiff_t)quarter;

	for (size_t i = 0; i < stage.count; i++) {
		uint8_t *at = stage.rows + i * stage.block + (stage.mirrored ? 3 * quarter : 0);
		const uint8_t *from = stage.from + (at - stage.rows);
		struct gf_factor outer, first, second;

		gf_factor(&outer, field, stage.outer[i], FORM);
		gf_factor(&first, field, stage.inner[2 * i + stage.mirrored], FORM);
		gf_factor(&second, field, stage.inner[2 * i + !stage.mirrored], FORM);
		for (const uint8_t *end = at + quarter; at < end; at += PAIR, from += PAIR) {
			struct pair a = load_pair(from), b = load_pair(from + step);
			struct pair c = load_pair(from + 2 * step), d = load_pair(from + 3 * step);

			if (!backward) {
				butterfly(&a, &c, &outer, false);
				butterfly(&b, &d, &outer, false);
			}
			butterfly(&a, &b, &first, backward);
			butterfly(&c, &d, &second, backward);
			if (backward) {
				butterfly(&a, &c, &outer, true);
				butterfly(&b, &d, &outer, true);
			}
			store_pair(at, a);
			store_pair(at + step, b);
			store_pair(at + 2 * step, c);
			store_pair(at + 3 * step, d);
		}
	}
}

/* The field and the stage are copies, so the compiler need not fear that the stores change them. */
static TARGET void butterflies(const struct gf_field *field, const struct gf_stage *stage)
{
	const struct gf_field copy = *field;

	if (stage->inner && stage->backward)
		two_levels(&copy, *stage, true);
	else if (stage->inner)
		two_levels(&copy, *stage, false);
	else if (stage->backward)
		one_level(&copy, *stage, true);
	else
		one_level(&copy, *stage, false);
}

#include "plugin/gf/short_cuts.h"

static const struct gf_row_kernels row_kernels = { PAIR, load_row,    store_row,  scale,
						   add,  butterflies, &short_cuts };
