/* The vector kernels that make several passes over rows in one. It is part of row_loops.h. */

#define SHORT_TERMS (1 << GF_SHORT_LEVELS)

INLINE void weigh_blocks(const struct gf_field *field, struct gf_stage stage,
			 const gf_element *weights, enum gf_mode mode)
{
	size_t width = stage.block / 4;

	for (size_t i = 0; i < stage.count; i++) {
		struct gf_factor outer, first, second, factors[4];

		gf_factor(&outer, field, stage.outer[i], FORM);
		gf_factor(&first, field, stage.inner[2 * i], FORM);
		gf_factor(&second, field, stage.inner[2 * i + 1], FORM);
#pragma GCC unroll 4
		for (size_t r = 0; r < 4; r++)
			gf_factor(&factors[r], field, weights[4 * i + r], FORM);

		for (size_t at = i * stage.block, end = at + width; at < end; at += PAIR) {
			struct pair rows[4];

#pragma GCC unroll 4
			for (size_t r = 0; r < 4; r++)
				rows[r] = load_pair(stage.from + at + r * width);
			butterfly(&rows[0], &rows[2], &outer, false);
			butterfly(&rows[1], &rows[3], &outer, false);
			butterfly(&rows[0], &rows[1], &first, false);
			butterfly(&rows[2], &rows[3], &second, false);
#pragma GCC unroll 4
			for (size_t r = 0; r < 4; r++) {
				uint8_t *sum = stage.rows + at + r * width;
				struct pair base = mode == GF_ADD ? load_pair(sum) : NO_PAIR;

				store_pair(sum, add_product(base, &factors[r], rows[r]));
			}
		}
	}
}

static TARGET void weigh(const struct gf_field *field, const struct gf_stage *stage,
			 const gf_element *weights, enum gf_mode mode)
{
	const struct gf_field copy = *field;

	if (mode == GF_ADD)
		weigh_blocks(&copy, *stage, weights, GF_ADD);
	else
		weigh_blocks(&copy, *stage, weights, GF_SET);
}

INLINE void add_term(vector *lower, vector *upper, vector mask, enum gf_way way)
{
	if (way & GF_MIRRORED)
		*upper ^= *lower & mask;
	else
		*lower ^= *upper & mask;
}

INLINE void load_terms(vector *terms, const uint8_t *from, size_t stride, size_t count)
{
#pragma GCC unroll 16
	for (size_t i = 0; i < count; i++)
		terms[i] = load(from + i * stride, WHOLE);
}

/* Last first: the terms may all share one set of the cache, which then holds only the later ones.
 */
INLINE void store_terms(uint8_t *to, const vector *terms, size_t stride, size_t count)
{
#pragma GCC unroll 16
	for (size_t i = count; i > 0; i--)
		store(to + (i - 1) * stride, terms[i - 1], WHOLE);
}

/*
 * Divides by x^8 + x^2, x^4 + x, y^2 + y where y = x^4 + x, and x^2 + x. In a division, each term
 * whose index has some bit is added to one a fixed way below, from the top down. Term 0 takes no
 * part.
 */
INLINE void short_from_powers(uint8_t *rows, size_t size, size_t count, enum gf_way way)
{
	static const uint8_t bits[] = { 8, 4, 8, 2 }, shifts[] = { 6, 3, 4, 1 };

	for (; count > 0; count--, rows += SHORT_TERMS * size) {
		for (uint8_t *at = rows + size; at < rows + 2 * size; at += WHOLE) {
			vector terms[SHORT_TERMS];

			load_terms(terms + 1, at, size, SHORT_TERMS - 1);
#pragma GCC unroll 64
			for (size_t turn = 0; turn < 4 * SHORT_TERMS; turn++) {
				size_t step = way & GF_BACKWARD ? 4 * SHORT_TERMS - 1 - turn : turn;
				size_t division = step / SHORT_TERMS;
				size_t i = SHORT_TERMS - 1 - step % SHORT_TERMS;

				if (i & bits[division])
					add_term(&terms[i - shifts[division]], &terms[i],
						 ~(vector){ 0 }, way);
			}
			store_terms(at, terms + 1, size, SHORT_TERMS - 1);
		}
	}
}

/*
 * An expansion in W_j moves coefficients by multiples of 2^j - 1, so each chain c, c + 2^j - 1, ...
 * keeps to itself. A division adds the terms in every sixteenth of the polynomial whose number has
 * its bit. Term i lies in sixteenth i up to i = c, and then in i - 1; so a chain that begins below
 * 16 has one term more.
 */
INLINE void expand_chain(uint8_t *rows, size_t size, size_t stride, size_t c, enum gf_way way)
{
	vector late[SHORT_TERMS + 1]; /* all ones where term i is in sixteenth i - 1 */

#pragma GCC unroll 16
	for (size_t i = 1; i <= SHORT_TERMS; i++)
		late[i] = i > c ? ~(vector){ 0 } : (vector){ 0 };
	for (uint8_t *at = rows; at < rows + size; at += WHOLE) {
		vector terms[SHORT_TERMS + 1];

		load_terms(terms, at, stride, SHORT_TERMS);
		terms[SHORT_TERMS] =
			c < SHORT_TERMS ? load(at + SHORT_TERMS * stride, WHOLE) : (vector){ 0 };
#pragma GCC unroll 64
		for (size_t turn = 0; turn < 4 * SHORT_TERMS; turn++) {
			size_t step = way & GF_BACKWARD ? 4 * SHORT_TERMS - 1 - turn : turn;
			size_t bit = 8 >> step / SHORT_TERMS, i = SHORT_TERMS - step % SHORT_TERMS;

			if (i & (i - 1) & bit)
				add_term(&terms[i - bit], &terms[i], ~(vector){ 0 }, way);
			else if ((i | (i - 1)) & bit)
				add_term(&terms[i - bit], &terms[i], i & bit ? ~late[i] : late[i],
					 way);
		}
		if (c < SHORT_TERMS)
			store(at + SHORT_TERMS * stride, terms[SHORT_TERMS], WHOLE);
		store_terms(at, terms, stride, SHORT_TERMS);
	}
}

/* The chains from 16 on are all alike, and are done as one. */
INLINE void short_expand(uint8_t *rows, size_t size, unsigned j, enum gf_way way)
{
	size_t stride = (size << j) - size;

	for (size_t c = 1; c <= SHORT_TERMS; c++) {
		size_t chains = c < SHORT_TERMS ? 1 : ((size_t)1 << j) - SHORT_TERMS;

		expand_chain(rows + c * size, chains * size, stride, c, way);
	}
}

/* Term i gains each term whose index has one bit more. Those are higher, and so still unchanged. */
static TARGET void add_derivative(uint8_t *rows, size_t width, size_t count)
{
	for (size_t first = 0; first < count; first += SHORT_TERMS) {
		for (uint8_t *at = rows + first * width, *end = at + width; at < end; at += WHOLE) {
			vector terms[SHORT_TERMS], higher[SHORT_TERMS];

			load_terms(terms, at, width, SHORT_TERMS);
#pragma GCC unroll 64
			for (size_t step = 0; step < 4 * SHORT_TERMS; step++) {
				size_t i = step / 4, bit = 1 << step % 4;

				if (!(i & bit))
					terms[i] ^= terms[i + bit];
			}
			for (size_t bits = count - SHORT_TERMS - first; bits; bits &= bits - 1) {
				load_terms(higher, at + (bits & -bits) * width, width, SHORT_TERMS);
#pragma GCC unroll 16
				for (size_t i = 0; i < SHORT_TERMS; i++)
					terms[i] ^= higher[i];
			}
			store_terms(at, terms, width, SHORT_TERMS);
		}
	}
}

/* Inlines a loop once for each way. */
#define FOR_WAY(way, loop, ...)                                                                    \
	do {                                                                                       \
		if ((way) == GF_FORWARD)                                                           \
			loop(__VA_ARGS__, GF_FORWARD);                                             \
		else if ((way) == GF_INVERSE)                                                      \
			loop(__VA_ARGS__, GF_INVERSE);                                             \
		else if ((way) == GF_TRANSPOSE)                                                    \
			loop(__VA_ARGS__, GF_TRANSPOSE);                                           \
		else                                                                               \
			loop(__VA_ARGS__, GF_INVERSE_TRANSPOSE);                                   \
	} while (0)

static TARGET void from_powers(uint8_t *rows, size_t size, size_t count, enum gf_way way)
{
	FOR_WAY(way, short_from_powers, rows, size, count);
}

static TARGET void expand(uint8_t *rows, size_t size, unsigned j, enum gf_way way)
{
	FOR_WAY(way, short_expand, rows, size, j);
}

static const struct gf_short_cuts short_cuts = { weigh, from_powers, expand, add_derivative };
