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

static void fill_ratios(struct rs_code *code)
{
	const struct gf_field *field = code->field;
	unsigned exponent = code->n % field->order;

	for (size_t at = 0; at <= 2 * code->n + RS_WINDOW; at++) {
		code->ratios[at] = field->log[1 ^ field->exp[exponent]];
		exponent = (exponent ? exponent : field->order) - 1;
	}
}

size_t rs_memory(uint32_t n)
{
	return (4 * (size_t)n + RS_WINDOW + 1) * sizeof(gf_element);
}

int rs_init(struct rs_code *code, const struct gf_field *field, bool rizzo, uint32_t k, uint32_t n)
{
	*code = (struct rs_code){ field, rizzo, k, n, .points = calloc(1, rs_memory(n)) };
	if (!code->points)
		return -ENOMEM;
	code->products = code->points + n;
	code->ratios = code->products + n;

	fill_ratios(code);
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
	*code = (struct rs_code){ 0 };
}

void rs_repair_weights(const struct rs_code *code, uint32_t esi, gf_element *weights)
{
	for (uint32_t i = 0; i < code->k; i++)
		weights[i] = code->field->exp[rs_log_weight(code, esi, code->products[esi], i,
							    code->products[i])];
}
