/*
 * The parity matrices of liberasurecode's stock backends, each from its definition.
 *
 * Three of them start from a Vandermonde matrix and make its first k rows the identity. That is
 * interpolation: every fragment has a point, and holds the value there of the one polynomial of
 * degree below k that passes through the data. They differ in their points, and in how they then
 * scale the columns and rows of the parity.
 */
#include "plugin/stripe/stripe.h"

struct parity_matrix {
	const struct gf_field *field;
	unsigned k, m;
	gf_element *weights;
};

static gf_element power_of_two(const struct gf_field *field, unsigned exponent)
{
	return field->exp[exponent % field->order];
}

static gf_element quotient(const struct gf_field *field, gf_element a, gf_element b)
{
	return gf_times(field, a, gf_inverse(field, b));
}

/* The product of x - point, over the points of all data fragments but one. */
static gf_element product_without(const struct parity_matrix *matrix, const gf_element points[],
				  unsigned column, gf_element x)
{
	gf_element product = 1;

	for (unsigned i = 0; i < matrix->k; i++)
		if (i != column)
			product = gf_times(matrix->field, product, x ^ points[i]);
	return product;
}

/* Lagrange's formula. A polynomial's value at infinity is its coefficient of degree k - 1. */
static void interpolate(const struct parity_matrix *matrix, const gf_element points[],
			bool last_at_infinity)
{
	for (unsigned c = 0; c < matrix->k; c++) {
		gf_element divisor = product_without(matrix, points, c, points[c]);

		for (unsigned r = 0; r < matrix->m; r++) {
			gf_element value = 1;

			if (r + 1 < matrix->m || !last_at_infinity)
				value = product_without(matrix, points, c, points[matrix->k + r]);
			matrix->weights[r * matrix->k + c] =
				quotient(matrix->field, value, divisor);
		}
	}
}

/* Divides `count` weights that lie `stride` apart by the first of them. */
static void normalize(const struct gf_field *field, gf_element *weights, unsigned count,
		      unsigned stride)
{
	gf_element first = weights[0];

	for (unsigned i = 0; i < count; i++)
		weights[i * stride] = quotient(field, weights[i * stride], first);
}

/*
 * Fragment i has the point i, and the first row is scaled to ones. Jerasure puts the last point at
 * infinity instead, and scales the first column to ones as well.
 */
static void fill_at_integers(const struct parity_matrix *matrix, bool jerasure)
{
	gf_element points[LACUNA_STRIPE_MAX_FRAGMENTS];

	for (unsigned i = 0; i < LACUNA_STRIPE_MAX_FRAGMENTS; i++)
		points[i] = (gf_element)i;
	interpolate(matrix, points, jerasure);
	for (unsigned c = 0; c < matrix->k; c++)
		normalize(matrix->field, matrix->weights + c, matrix->m, matrix->k);
	for (unsigned r = 0; jerasure && r < matrix->m; r++)
		normalize(matrix->field, matrix->weights + r * matrix->k, matrix->k, 1);
}

/* Fragment i has the point 2^(i+1). */
static void fill_at_powers(const struct parity_matrix *matrix)
{
	gf_element points[LACUNA_STRIPE_MAX_FRAGMENTS];

	for (unsigned i = 0; i < LACUNA_STRIPE_MAX_FRAGMENTS; i++)
		points[i] = power_of_two(matrix->field, i + 1);
	interpolate(matrix, points, false);
}

void stock_weights(const struct stripe_shape *shape, const struct gf_field *field,
		   gf_element *weights)
{
	struct parity_matrix matrix = { field, shape->k, shape->m, weights };
	unsigned k = shape->k;

	switch (shape->stock) {
	case LACUNA_STOCK_LIBERASURECODE_RS_VAND:
	case LACUNA_STOCK_JERASURE_RS_VAND:
		fill_at_integers(&matrix, shape->stock == LACUNA_STOCK_JERASURE_RS_VAND);
		break;
	case LACUNA_STOCK_ISA_L_RS_VAND_INV:
		fill_at_powers(&matrix);
		break;
	case LACUNA_STOCK_ISA_L_RS_VAND:
		/* Vandermonde rows right under the identity, which some losses leave singular. */
		for (unsigned i = 0; i < shape->m * k; i++)
			weights[i] = power_of_two(field, i / k * (i % k));
		break;
	case LACUNA_STOCK_ISA_L_RS_CAUCHY:
		for (unsigned i = 0; i < shape->m * k; i++)
			weights[i] = gf_inverse(field, (gf_element)((k + i / k) ^ i % k));
		break;
	}
}
