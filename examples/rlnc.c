/* Sends a generation through a relay that recodes what it has, over two lossy links. */
#include <lacuna/rlnc.h>
#include <stdio.h>
#include <string.h>

enum {
	SENDER,
	RELAY,
	RECEIVER,
	NODES
};
enum {
	GENERATION = 4,
	SIZE = 8
};

static const char words[GENERATION][SIZE] = { "relays", "need", "not", "decode" };

/* One coded symbol from a node to the next, unless the link drops it. */
static int hop(struct lacuna_rlnc *from, struct lacuna_rlnc *to, uint32_t turn)
{
	uint8_t packet[64];

	if (lacuna_rlnc_rank(from) == 0 || turn % 3 == 0)
		return 0;

	int size = lacuna_rlnc_send_recoded(from, 1, turn, packet, sizeof(packet));
	return size < 0 ? size
			: lacuna_rlnc_receive(to, lacuna_rlnc_offset(from), packet, (size_t)size);
}

int main(void)
{
	struct lacuna_rlnc_config config = { .field_bits = 8,
					     .symbol_size = SIZE,
					     .window = GENERATION };
	struct lacuna_rlnc *nodes[NODES] = { NULL };
	int rc = 0;

	for (int i = 0; rc >= 0 && i < NODES; i++)
		rc = lacuna_rlnc_new(&nodes[i], &config);
	for (int i = 0; rc >= 0 && i < GENERATION; i++)
		rc = lacuna_rlnc_add_source(nodes[SENDER], i, words[i]);
	for (uint32_t turn = 0; rc >= 0 && lacuna_rlnc_rank(nodes[RECEIVER]) < GENERATION; turn++)
		rc = hop(nodes[turn % 2], nodes[turn % 2 + 1], turn);
	for (int i = 0; rc >= 0 && i < GENERATION; i++)
		printf("%s%c", (const char *)lacuna_rlnc_source(nodes[RECEIVER], i),
		       i + 1 < GENERATION ? ' ' : '\n');

	for (int i = 0; i < NODES; i++)
		lacuna_rlnc_free(nodes[i]);
	if (rc < 0)
		fprintf(stderr, "rlnc: %s\n", strerror(-rc));
	return rc < 0;
}
