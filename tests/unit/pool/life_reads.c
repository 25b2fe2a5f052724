/*
 * Watches every read of fragments, whoever makes it, and holds the status to what those reads met.
 * The linker sends the pool's calls of gather_fetch() and gather_check() through here.
 */
#include "fusefs/segment/damage.h"
#include "tests/unit/pool/life.h"

#include <inttypes.h>

#define MAX_MET 256

static struct {
	pthread_mutex_t lock;
	struct met {
		int64_t run;
		uint64_t damaged;
	} list[MAX_MET];
	unsigned count;
} met = { .lock = PTHREAD_MUTEX_INITIALIZER };

/* NOLINTBEGIN(*-reserved-identifier,cert-dcl*): the linker chooses these names */
int __real_gather_fetch(struct gather *gather, uint64_t wanted);
int __wrap_gather_fetch(struct gather *gather, uint64_t wanted);
int __real_gather_check(struct gather *gather);
int __wrap_gather_check(struct gather *gather);

static int note(const struct gather *gather, int rc)
{
	const struct run *run = &gather->layout->run;

	pthread_mutex_lock(&met.lock);
	if (gather->damaged && run->kind == FRAGMENT_DATA && met.count < MAX_MET)
		met.list[met.count++] = (struct met){ (int64_t)run->sequence, gather->damaged };
	pthread_mutex_unlock(&met.lock);
	return rc;
}

int __wrap_gather_fetch(struct gather *gather, uint64_t wanted)
{
	return note(gather, __real_gather_fetch(gather, wanted));
}

int __wrap_gather_check(struct gather *gather)
{
	return note(gather, __real_gather_check(gather));
}

/* The fragments of a run that are damaged on the disks right now. */
static uint64_t damaged_on_disks(const struct rooms *rooms, const struct run_row *run)
{
	struct layout layout;
	struct gather gather;

	REQUIRE(segment_run_layout(rooms->segments, run, &layout) == 0);
	gather_whole(&gather, &layout);
	REQUIRE(__real_gather_check(&gather) == 0);
	gather_free(&gather);
	return gather.damaged & layout_reachable(&layout);
}
/* NOLINTEND(*-reserved-identifier,cert-dcl*) */

void life_watch_reads(void)
{
	met.count = 0;
}

void life_check_reads(struct life *life)
{
	const struct health *health = &life->rig->health;

	/* A pool that has stopped can record nothing. */
	if (met.count == 0 || pool_health(life->rig->pool, true, &life->rig->health) < 0)
		return;

	const struct rooms *rooms = pool_rooms(life->rig->pool);
	struct meta *meta = rooms_lock(rooms);
	for (unsigned i = 0; i < met.count && !life->failed; i++) {
		struct run_row run = { .id = met.list[i].run };
		uint64_t left = meta_get(meta, TABLE_RUN, &run) == 0
					? met.list[i].damaged & damaged_on_disks(rooms, &run)
					: 0;
		uint64_t known =
			left ? (uint64_t)segment_damage(rooms->segments, run.segment).fragments : 0;

		if (left && ((left & ~known) || !health->damaged_fragments))
			life_fail(life,
				  "a read met damage in run %" PRId64
				  ", and status does not show it",
				  run.id);
	}
	rooms_unlock(rooms);
}
