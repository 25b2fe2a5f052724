#include "tests/rig/model.h"

#include <errno.h>
#include <stdlib.h>

#define BYTE_TIME 10 /* 100 MB/s */
#define SEEK_TIME (8 * MILLISECOND)
#define FLUSH_TIME (8 * MILLISECOND)

/* The drive's buffer keeps a stream going through a pause of this length between requests. */
#define BUFFER_TIME (5 * MILLISECOND)

bool model_init(struct model *model, int64_t size)
{
	*model = (struct model){ .size = size, .bad = calloc(size / SECTOR / 8 + 1, 1) };
	return model->bad;
}

bool model_holds(const struct model *model, int64_t offset, int64_t length)
{
	return offset >= 0 && length >= 0 && length <= model->size - offset;
}

static bool is_bad(const struct model *model, int64_t sector)
{
	return model->bad[sector / 8] >> sector % 8 & 1;
}

static void set_bad(struct model *model, int64_t sector, bool bad)
{
	if (is_bad(model, sector) == bad)
		return;
	model->bad[sector / 8] ^= 1 << sector % 8;
	model->bad_sectors += bad ? 1 : -1;
}

void model_spoil(struct model *model, int64_t offset, int64_t length)
{
	for (int64_t sector = offset / SECTOR; sector * SECTOR < offset + length; sector++)
		set_bad(model, sector, true);
}

static bool is_readable(const struct model *model, const struct request *request)
{
	int64_t end = request->offset + request->length;

	for (int64_t at = request->offset / SECTOR; model->bad_sectors && at * SECTOR < end; at++)
		if (is_bad(model, at))
			return false;
	return true;
}

static void remap_sectors(struct model *model, const struct request *request)
{
	int64_t first = (request->offset + SECTOR - 1) / SECTOR;
	int64_t end = (request->offset + request->length) / SECTOR;

	for (int64_t sector = first; model->bad_sectors && sector < end; sector++)
		set_bad(model, sector, false);
}

bool model_is_asleep(const struct model *model, int64_t now)
{
	return model->asleep || (model->idle_limit && now - model->idle_from >= model->idle_limit);
}

static void wake(struct model *model, int64_t now)
{
	model->asleep = false;
	model->counts.wakings++;
	model->idle_from = now + model->spin_up;
}

/* Adds work behind what the disk already has, and starts it no sooner than `earliest`. */
static void occupy(struct model *model, int64_t earliest, int64_t duration)
{
	if (model->idle_from < earliest)
		model->idle_from = earliest;
	if (model->timed)
		model->idle_from += duration;
	model->counts.busy += duration;
}

/* The head waits for a short gap to pass beneath it, and seeks to anywhere else. */
static void transfer(struct model *model, const struct request *request, int64_t now)
{
	int64_t passing = (request->offset - model->head) * BYTE_TIME;
	int64_t moving = request->length * BYTE_TIME;

	if (passing < 0 || passing > SEEK_TIME) {
		model->counts.seeks++;
		occupy(model, now, SEEK_TIME + moving);
	} else {
		occupy(model, now - BUFFER_TIME, passing + moving);
	}
	model->head = request->offset + request->length;
}

static bool perform(struct model *model, const struct request *request, int64_t now)
{
	switch (request->kind) {
	case REQUEST_READ:
		transfer(model, request, now);
		if (!is_readable(model, request))
			return false;
		model->counts.reads++;
		model->counts.bytes_read += request->length;
		break;
	case REQUEST_WRITE:
		transfer(model, request, now);
		remap_sectors(model, request);
		model->unflushed = true;
		model->counts.writes++;
		model->counts.bytes_written += request->length;
		break;
	case REQUEST_ZERO:
		/* This is free, so that making a filesystem is quick and its image stays sparse. */
		occupy(model, now, 0);
		remap_sectors(model, request);
		break;
	case REQUEST_FLUSH:
		occupy(model, now, model->unflushed ? FLUSH_TIME : 0);
		model->unflushed = false;
		model->counts.flushes++;
		break;
	}
	return true;
}

int model_serve(struct model *model, const struct request *request, int64_t now, int64_t *due)
{
	bool done = false;

	*due = now;
	if (!model->dead && model_holds(model, request->offset, request->length)) {
		if (model_is_asleep(model, now))
			wake(model, now);
		done = perform(model, request, now);
		*due = model->idle_from;
	}
	model->counts.errors += !done;
	return done ? 0 : EIO;
}
