/*
 * Has NRL's NORM library send an object, and checks its packets against ours:
 *
 *     norm_peer FEC-ID LENGTH E B PARITY
 *
 * It runs in a network namespace of its own, which has only loopback, and exits 77 if it gets none.
 * NORM's header does not compile as C.
 */
#include <arpa/inet.h>
#include <lacuna/object.h>
#include <net/if.h>
#include <normApi.h>
#include <poll.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define PORT 6003
#define MAX_PACKETS 4096
#define MAX_SIZE 2048

/* RFC 5740 section 4.2.1: the message type of data, and where its fields lie. */
enum {
	NORM_DATA = 2,
	HEADER_WORDS = 1,
	FEC_ID = 13,
	PAYLOAD_ID = 16
};

#define insist(condition) ((condition) ? (void)0 : fail(#condition))

static void fail(const char *condition)
{
	fprintf(stderr, "norm_peer: not true: %s\n", condition);
	exit(1);
}

static struct packet {
	struct lacuna_payload_id id;
	size_t size;
	uint8_t bytes[MAX_SIZE];
} packets[MAX_PACKETS];
static size_t count;
static struct lacuna_oti oti;

static int listen_alone(void)
{
	struct sockaddr_in address = { AF_INET, htons(PORT), { htonl(INADDR_LOOPBACK) }, { 0 } };
	struct ifreq loopback = {};

	strcpy(loopback.ifr_name, "lo");
	loopback.ifr_flags = IFF_UP;
	if (unshare(CLONE_NEWNET) < 0 && unshare(CLONE_NEWUSER | CLONE_NEWNET) < 0)
		exit(77);

	int fd = socket(AF_INET, SOCK_DGRAM, 0);
	insist(fd >= 0 && ioctl(fd, SIOCSIFFLAGS, &loopback) == 0);
	insist(bind(fd, (struct sockaddr *)&address, sizeof(address)) == 0);
	return fd;
}

/* Keeps the payload ID and the symbol, which NORM's header extensions lie between. */
static void take_message(const uint8_t *message, size_t size)
{
	unsigned id = LACUNA_ID_NORM + message[FEC_ID];
	size_t id_size = id == LACUNA_ID_NORM_RS_SMALL_BLOCK ? 8 : 4;
	size_t header = 4 * (size_t)message[HEADER_WORDS], extension = PAYLOAD_ID + id_size;
	struct packet *packet = &packets[count++];
	uint8_t ours[LACUNA_MAX_EXT_FTI];

	insist(count < MAX_PACKETS && extension < header && header <= size);

	int length = lacuna_oti_parse(&oti, id, 0, message + extension, header - extension);
	insist(length > 0 && lacuna_oti_write(&oti, ours, sizeof(ours)) == length);
	insist(memcmp(ours, message + extension, length) == 0);
	memcpy(packet->bytes, message + PAYLOAD_ID, id_size);
	memcpy(packet->bytes + id_size, message + header, size - header);
	packet->size = id_size + size - header;
	insist(lacuna_payload_id_parse(&oti, &packet->id, packet->bytes, packet->size) > 0);
}

static bool has_all(void)
{
	return count > 0 &&
	       count == (oti.length + oti.symbol_size - 1) / oti.symbol_size +
				(uint64_t)lacuna_oti_blocks(&oti) * (oti.max_n - oti.max_k);
}

static void capture(int fd)
{
	struct pollfd waiting = { fd, POLLIN, 0 };
	uint8_t message[MAX_SIZE];

	while (!has_all()) {
		insist(poll(&waiting, 1, 20000) == 1);

		ssize_t size = recv(fd, message, sizeof(message), 0);
		if (size > PAYLOAD_ID && (message[0] & 15) == NORM_DATA)
			take_message(message, size);
	}
}

/* NORM cuts a repair symbol to the length of its longest source. */
static void compare_with_ours(const uint8_t *object)
{
	struct lacuna_object_encoder *encoder;
	uint8_t ours[MAX_SIZE];

	insist(lacuna_object_encoder_new(&encoder, &oti, object) == 0);
	for (const struct packet *packet = packets; packet < packets + count; packet++) {
		int size = lacuna_object_encoder_write(encoder, packet->id.sbn, packet->id.esi,
						       ours, sizeof(ours));

		insist(size == (int)packet->size ||
		       (packet->id.k == 1 && size > (int)packet->size));
		insist(memcmp(ours, packet->bytes, packet->size) == 0);
	}
	lacuna_object_encoder_free(encoder);
}

/* Loses the last `losses` sources of every block. */
static void decode(const uint8_t *object, uint32_t losses)
{
	struct lacuna_object_decoder *decoder;
	uint8_t *got = (uint8_t *)malloc(oti.length);

	insist(got && lacuna_object_decoder_new(&decoder, &oti, 64 << 20) == 0);
	for (const struct packet *packet = packets; packet < packets + count; packet++)
		if (packet->id.esi >= packet->id.k || packet->id.esi + losses < packet->id.k)
			insist(lacuna_object_decoder_add(decoder, packet->bytes, packet->size) ==
			       0);
	insist(lacuna_object_decoder_read(decoder, got) == 0 &&
	       memcmp(got, object, oti.length) == 0);
	lacuna_object_decoder_free(decoder);
	free(got);
}

int main(int argc, char **argv)
{
	insist(argc == 6);

	unsigned long id = strtoul(argv[1], NULL, 10), length = strtoul(argv[2], NULL, 10),
		      size = strtoul(argv[3], NULL, 10), k = strtoul(argv[4], NULL, 10),
		      parity = strtoul(argv[5], NULL, 10);
	uint8_t *object = (uint8_t *)malloc(length);
	int fd = listen_alone();

	insist(object);
	for (size_t i = 0; i < length; i++)
		object[i] = (uint8_t)((i + 1) * (i + 7) * 2654435761U >> 19);

	NormInstanceHandle instance = NormCreateInstance(false);
	NormSessionHandle session = NormCreateSession(instance, "127.0.0.1", PORT, 1);
	insist(session != NORM_SESSION_INVALID &&
	       NormSetTxPort(session, PORT + 1, false, "127.0.0.1"));
	NormSetTxOnly(session, true, false);
	NormSetTxRate(session, 20e6);
	NormSetGrttEstimate(session, 0.001);
	insist(NormStartSender(session, 1, 8 << 20, size, k, parity, id));
	NormSetAutoParity(session, parity);
	insist(NormDataEnqueue(session, (char *)object, length, NULL, 0) != NORM_OBJECT_INVALID);
	capture(fd);
	NormDestroyInstance(instance);
	close(fd);

	insist(oti.encoding_id == LACUNA_ID_NORM + id && oti.length == length &&
	       oti.max_n == k + parity);
	compare_with_ours(object);
	for (uint32_t losses = 0; losses <= parity; losses++)
		decode(object, losses);
	free(object);
	return 0;
}
