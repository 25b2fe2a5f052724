/* Objects: sending interleaved and in order, and what receiving costs beside its limits. */
#include "tests/bench/race.h"

#include <lacuna/object.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

struct sender {
	struct lacuna_oti oti;
	const uint8_t *object;
	bool interleaved;
};

static uint8_t packet[2048];

static void send_all(void *context)
{
	const struct sender *sender = context;
	struct lacuna_object_encoder *encoder;

	insist(lacuna_object_encoder_new(&encoder, &sender->oti, sender->object) == 0,
	       "no encoder");

	uint32_t blocks = lacuna_oti_blocks(&sender->oti);
	uint32_t most = lacuna_object_encoder_packets(encoder, 0);
	for (uint32_t i = 0; i < blocks * most; i++) {
		uint32_t sbn = sender->interleaved ? i % blocks : i / most;
		uint32_t index = sender->interleaved ? i / blocks : i % most;

		insist(index >= lacuna_object_encoder_packets(encoder, sbn) ||
			       lacuna_object_encoder_write(encoder, sbn, index, packet,
							   sizeof(packet)) > 0,
		       "cannot encode");
	}
	lacuna_object_encoder_free(encoder);
}

static void race_senders(const char *label, struct lacuna_oti oti)
{
	uint8_t *object = new_noise(oti.length);
	struct sender mixed = { oti, object, true }, plain = { oti, object, false };

	race(label, (struct contender){ send_all, &mixed, oti.length },
	     (struct contender){ send_all, &plain, oti.length });
	free(object);
}

static double seconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
	return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

/* Of an object of zeros, whose packets need no encoder. Returns how many it took. */
static uint32_t receive_block(struct lacuna_object_decoder *decoder, const struct lacuna_oti *oti,
			      uint32_t sbn)
{
	struct lacuna_progress block = { 0 };
	struct lacuna_params params;
	uint64_t offset;
	uint32_t sent = 0;

	lacuna_oti_block(oti, sbn, &params, &offset);

	uint32_t *esis = calloc(params.n, sizeof(*esis));
	insist(esis, "out of memory");
	for (uint32_t i = 0; i < params.n; i++) {
		uint32_t other = random_below(i + 1);

		esis[i] = esis[other];
		esis[other] = i;
	}
	while (!block.decoded) {
		static uint8_t zeros[sizeof(packet)];
		struct lacuna_payload_id id = { sbn, esis[sent++], params.k };
		int header = lacuna_payload_id_write(oti, &id, zeros, sizeof(zeros));

		insist(lacuna_object_decoder_add(decoder, zeros, header + oti->symbol_size) == 0 &&
			       lacuna_object_decoder_block(decoder, sbn, &block) == 0,
		       "cannot decode");
	}
	free(esis);
	return sent;
}

/* The limit on work is `times` the least, or none if that is 0. */
static void receive(const char *label, struct lacuna_oti oti, unsigned times)
{
	uint64_t memory = lacuna_object_decoder_memory(&oti),
		 work = lacuna_object_decoder_work(&oti);
	struct lacuna_object_decoder *decoder;
	double start = seconds(), packets = 0;

	insist(lacuna_object_decoder_new_limited(&decoder, &oti, memory,
						 times ? times * work : UINT64_MAX) == 0,
	       "no decoder");
	for (uint32_t sbn = 0; sbn < lacuna_oti_blocks(&oti); sbn++)
		packets += receive_block(decoder, &oti, sbn);
	lacuna_object_decoder_free(decoder);
	printf("| %s | %.1f | %.2f | %.2f | %.3f |\n", label, (double)memory / 1e6,
	       (double)(times * work) / 1e9, seconds() - start,
	       packets * oti.symbol_size / (double)oti.length);
}

int main(void)
{
	struct lacuna_oti ldpc = { 3, 16000000, 64, 524288, 786432, 1, 0, 5, 1, false };

	race_begin("Sending 20 MB in symbols of 1,400 bytes", "Interleaved", "In order");
	race_senders("RS 170+85",
		     (struct lacuna_oti){ 5, 20000000, 1400, 170, 255, 1, 8, 0, 0, false });
	race_senders("RS 20+10",
		     (struct lacuna_oti){ 5, 20000000, 1400, 20, 30, 1, 8, 0, 0, false });
	race_senders("RS 64+8",
		     (struct lacuna_oti){ 5, 20000000, 1400, 64, 72, 1, 8, 0, 0, false });
	race_senders("RS 8+2", (struct lacuna_oti){ 5, 20000000, 1400, 8, 10, 1, 8, 0, 0, false });
	race_senders("LDPC 5000+2500",
		     (struct lacuna_oti){ 3, 20000000, 1400, 5000, 7500, 1, 0, 5, 1, false });
	race_senders("LDPC 500+250",
		     (struct lacuna_oti){ 3, 20000000, 1400, 500, 750, 1, 0, 5, 1, false });
	race_end();

	puts("\nReceiving packets in random order, with the least memory. A work limit of 0 is "
	     "none.\n");
	puts("| Object | Memory, MB | Work limit, 10^9 | Seconds | Packets / k "
	     "|\n|---|---|---|---|---|");
	receive("RS GF(2^8), 50 MB, E=1400",
		(struct lacuna_oti){ 5, 50000000, 1400, 170, 255, 1, 8, 0, 0, false }, 1);
	receive("RS GF(2^16), 64 KiB, E=2",
		(struct lacuna_oti){ 2, 65534, 2, 32767, 65534, 1, 16, 0, 0, false }, 1);
	receive("RLNC, 2.8 MB, E=1400",
		(struct lacuna_oti){ 255, 2800000, 1400, 2000, 3000, 1, 8, 0, 1, false }, 1);
	receive("LDPC, 16 MB, E=64", ldpc, 1);
	receive("LDPC, 16 MB, E=64", ldpc, 20);
	receive("LDPC, 16 MB, E=64", ldpc, 0);
	return 0;
}
