/* Protects four fragments with two more, loses two, and rebuilds them. */
#include <lacuna/stripe.h>
#include <stdio.h>
#include <string.h>

enum {
	K = 4,
	M = 2,
	SIZE = 8
};

int main(void)
{
	uint8_t fragments[K + M][SIZE] = { "any", "four", "will", "do" }, rebuilt[2][SIZE];
	const uint8_t *present[K + M];
	uint8_t *parity[M] = { fragments[K], fragments[K + 1] };
	uint8_t *wanted[K + M] = { [1] = rebuilt[0], [3] = rebuilt[1] };
	struct lacuna_stripe *stripe;

	for (int i = 0; i < K + M; i++)
		present[i] = fragments[i];

	int rc = lacuna_stripe_new(&stripe, LACUNA_RS, K, M);
	if (rc == 0)
		rc = lacuna_stripe_encode(stripe, present, parity, SIZE);
	present[1] = present[3] = NULL;
	if (rc == 0)
		rc = lacuna_stripe_decode(stripe, present, wanted, SIZE);
	lacuna_stripe_free(stripe);
	if (rc < 0) {
		fprintf(stderr, "stripe: %s\n", strerror(-rc));
		return 1;
	}
	printf("%s %s %s %s\n", fragments[0], rebuilt[0], fragments[2], rebuilt[1]);
	return 0;
}
