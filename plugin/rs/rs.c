#include "plugin/rs/rs.h"

#include <errno.h>
#include <stdlib.h>

/* The logarithm of x_i + x_j. For i = j it is 0, which leaves that factor out of a product. */
static unsigned log_gap(const struct rs_code *code, uint32_t i, uint32_t j)
{
	return code->field->log[code->points[i] ^ code->points[j]];
}

/*
 * The logarithms of P for the points a^0 to a^(n-1), of which the first k are S, in linear time.
 * As a^j + a^t = a^t (1 + a^(j-t)), P(j) is the product of the points of S but a^j, times that of
 * 1 + a^d for the k values of d that end at j: a window that slides.
 */
static void fill_products(const struct gf_field *field, uint32_t k, uint32_t n,
			  gf_element *products)
{
	uint64_t sum = 0;

	for (uint32_t t = 0; t < k; t++)
		sum += t + field->log[1 ^ field->exp[field->order - t]];
	for (uint32_t j = 0; j < n; j++) {
		if (j > 0) {
			sum += field->log[1 ^ field->exp[j]];
			sum -= field->log[1 ^ field->exp[field->order + j - k]];
		}
		products[j] = (sum - (j < k ? j : 0)) % field->order;
	}
}

/* Rizzo's extra point, 0, gives every other P(j) the factor x_j. */
static void fill_rizzo_products(struct rs_code *code, uint32_t n)
{
	const struct gf_field *field = code->field;
	uint64_t sum = 0;

	fill_products(field, code->k - 1, n - 1, code->products + 1);
	for (uint32_t j = 1; j < n; j++) {
		code->products[j] = (code->products[j] + log_gap(code, j, 0)) % field->order;
		sum += j < code->k ? log_gap(code, j, 0) : 0;
	}
	code->products[0] = sum % field->order;
}

int rs_init(struct rs_code *code, const struct gf_field *field, bool rizzo, uint32_t k, uint32_t n)
{
	*code = (struct rs_code){ .field = field, .k = k };
	code->points = calloc(n, sizeof(gf_element));
	code->products = calloc(n, sizeof(gf_element));
	if (!code->points || !code->products) {
		rs_release(code);
		return -ENOMEM;
	}

	for (uint32_t j = rizzo; j < n; j++)
		code->points[j] = field->exp[j - rizzo];
	if (rizzo)
		fill_rizzo_products(code, n);
	else
		fill_products(field, k, n, code->products);
	return 0;
}

void rs_release(struct rs_code *code)
{
	free(code->points);
	free(code->products);
	*code = (struct rs_code){ 0 };
}

/* a / (b * c), from their logarithms. */
static gf_element quotient(const struct gf_field *field, unsigned a, unsigned b, unsigned c)
{
	unsigned divisor = b + c < field->order ? b + c : b + c - field->order;

	return field->exp[a + field->order - divisor];
}

void rs_repair_weights(const struct rs_code *code, uint32_t esi, gf_element *weights)
{
	for (uint32_t i = 0; i < code->k; i++)
		weights[i] = quotient(code->field, code->products[esi], code->products[i],
				      log_gap(code, esi, i));
}

/* P(j) for a basis is that for the sources, with each lost one's factor traded for a stand-in's. */
static gf_element basis_product(const struct rs_code *code, const struct rs_basis *basis,
				uint32_t esi)
{
	unsigned order = code->field->order;
	uint64_t sum = code->products[esi];

	for (uint32_t i = 0; i < basis->lost_count; i++) {
		uint32_t lost = basis->lost[i];

		sum += log_gap(code, esi, basis->esis[lost]) + order - log_gap(code, esi, lost);
	}
	return sum % order;
}

void rs_basis_prepare(const struct rs_code *code, struct rs_basis *basis)
{
	for (uint32_t i = 0; i < code->k; i++)
		basis->products[i] = basis_product(code, basis, basis->esis[i]);
}

void rs_basis_weights(const struct rs_code *code, const struct rs_basis *basis, uint32_t esi,
		      gf_element *weights)
{
	gf_element product = basis_product(code, basis, esi);

	for (uint32_t i = 0; i < code->k; i++)
		weights[i] = quotient(code->field, product, basis->products[i],
				      log_gap(code, esi, basis->esis[i]));
}
