/* Going through a segment's runs, with the next few already asked for, so that no disk idles. */
#include "fusefs/jobs/internal.h"

/* The disks pause at different moments, so each needs enough work to outlast the others' pauses. */
#define MAX_VISITS 32
#define MAX_ASKED (96 << 20)

/* While the pool is in use, as users' reads queue behind these. */
#define MIN_VISITS 3

struct walk {
	struct jobs *jobs;
	int64_t segment, position; /* of the next run to ask for */
	uint64_t wanted;
	struct visit visits[MAX_VISITS];
	unsigned first, count;
	bool lent; /* the first, to the caller */
};

struct walk *walk_new(struct jobs *jobs, int64_t segment, uint64_t wanted)
{
	struct walk *walk = calloc(1, sizeof(*walk));

	if (walk) {
		walk->jobs = jobs;
		walk->segment = segment;
		walk->wanted = wanted;
	}
	return walk;
}

static void drop_first(struct walk *walk)
{
	gather_free(&walk->visits[walk->first].gather);
	walk->first = (walk->first + 1) % MAX_VISITS;
	walk->count--;
	walk->lent = false;
}

static int ask_next(struct walk *walk)
{
	struct visit *visit = &walk->visits[(walk->first + walk->count) % MAX_VISITS];
	struct jobs *jobs = walk->jobs;
	struct run_row run;

	int rc = meta_run_from(jobs->meta, walk->segment, walk->position, &run);
	if (rc == 0)
		rc = segment_run_layout(jobs->store, &run, &visit->layout);
	if (rc != 0)
		return rc;
	walk->position = run.position + 1;
	walk->count++;
	visit->deletions = jobs->activity->deletions;
	gather_whole(&visit->gather, &visit->layout);
	return UNLOCKED(jobs->env, gather_begin(&visit->gather, walk->wanted));
}

static bool wants_more(const struct walk *walk)
{
	size_t asked = 0;

	for (unsigned i = 0; i < walk->count; i++) {
		const struct gather *gather = &walk->visits[(walk->first + i) % MAX_VISITS].gather;

		asked += run_size(&gather->layout->run) * bit_count(gather->asked);
	}
	return walk->count < MIN_VISITS ||
	       (walk->count < MAX_VISITS && asked < MAX_ASKED && !jobs_hold_up_users(walk->jobs));
}

int walk_next(struct walk *walk, struct visit **visit)
{
	int rc = 0;

	if (walk->lent)
		drop_first(walk);
	while (rc == 0 && wants_more(walk))
		rc = ask_next(walk);
	if (rc < 0 && (rc != -ENOENT || walk->count == 0))
		return rc;
	*visit = &walk->visits[walk->first];
	walk->lent = true;
	return 0;
}

void walk_repeat(struct walk *walk)
{
	walk->position = (int64_t)walk->visits[walk->first].layout.run.position;
	while (walk->count > 0)
		drop_first(walk);
}

void walk_free(struct walk *walk)
{
	while (walk && walk->count > 0)
		drop_first(walk);
	free(walk);
}
