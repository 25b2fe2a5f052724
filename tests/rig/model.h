/*
 * What a spinning disk does with a request: whether it answers, when, and what it counts.
 *
 * There is one head, no reordering and no write cache. The model keeps no data, takes no lock and
 * reads no clock: the caller says what time it is. Times are in nanoseconds.
 */
#ifndef LACUNA_TESTS_MODEL_H
#define LACUNA_TESTS_MODEL_H

#include <stdbool.h>
#include <stdint.h>

#define SECTOR 512
#define MILLISECOND INT64_C(1000000)

enum request_kind {
	REQUEST_READ,
	REQUEST_WRITE,
	REQUEST_ZERO,
	REQUEST_FLUSH
};

struct request {
	enum request_kind kind;
	int64_t offset, length;
};

struct counts {
	int64_t reads, writes, bytes_read, bytes_written, seeks, flushes, wakings, errors, busy;
};

struct model {
	int64_t size;
	bool timed; /* Otherwise requests are counted in the same way, but take no time. */
	bool dead;
	int64_t hung_until;

	bool asleep;
	int64_t idle_limit; /* It falls asleep after this long without a request; 0 is never. */
	int64_t spin_up;

	uint8_t *bad; /* A bit for each sector. */
	int64_t bad_sectors;

	int64_t head, idle_from;
	bool unflushed;
	struct counts counts;
};

/* Returns false if there is no memory. */
bool model_init(struct model *model, int64_t size);

/* Whether the range lies on the disk, as every range that is passed below must. */
bool model_holds(const struct model *model, int64_t offset, int64_t length);

/* Makes every sector that the range touches unreadable, until it is written whole. */
void model_spoil(struct model *model, int64_t offset, int64_t length);

bool model_is_asleep(const struct model *model, int64_t now);

/* Returns 0 or EIO, and sets `due` to the time at which the disk says so. */
int model_serve(struct model *model, const struct request *request, int64_t now, int64_t *due);

#endif
