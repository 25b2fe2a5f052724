/*
 * Going through a segment's runs, with the next few already asked for, so that no disk idles.
 * Towards its end, those are the first runs of the segment that the job expects to do next.
 */
#include "fusefs/jobs/internal.h"

/* The disks pause at different moments, so each needs enough work to outlast the others' pauses. */
#define MAX_VISITS 32
#define MAX_ASKED (128 << 20) /* which may still be held when the write buffer has filled */

/* The read-ahead while the pool is in use, as users' reads queue behind it, or a rate is set. */
#define MIN_VISITS 3

#define MAX_PASSED_OVER 16 /* segments, in looking for the next */

struct cursor {
	int64_t segment; /* or 0 */
	int64_t position;
	uint64_t wanted;
};

struct walk {
	struct jobs *jobs;
	struct cursor current, expected;
	struct cursor asking; /* the next run to request, in either of those segments */
	struct visit visits[MAX_VISITS];
	unsigned first, count;
	bool lent; /* the caller is using the first visit */
};

static struct walk *walk_of(struct jobs *jobs)
{
	if (!jobs->walk && (jobs->walk = calloc(1, sizeof(*jobs->walk))))
		jobs->walk->jobs = jobs;
	return jobs->walk;
}

static bool first_is_in(const struct walk *walk, int64_t segment)
{
	return walk->count > 0 && walk->visits[walk->first].layout.run.segment == (uint64_t)segment;
}

static void drop_first(struct walk *walk)
{
	gather_free(&walk->visits[walk->first].gather);
	walk->first = (walk->first + 1) % MAX_VISITS;
	walk->count--;
	walk->lent = false;
}

static void start_at(struct walk *walk, struct cursor cursor)
{
	while (walk->count > 0)
		drop_first(walk);
	walk->asking = cursor;
}

void walk_expect(struct jobs *jobs, int64_t after, walk_chooser *choose, const void *context)
{
	struct segment_row segment = { .id = after };
	struct walk *walk = walk_of(jobs);
	uint64_t wanted = 0;

	for (int passed = 0; !wanted && passed < MAX_PASSED_OVER &&
			     meta_next_segment(jobs->meta, segment.id, &segment) == 0;
	     passed++)
		wanted = choose(context, &segment);

	/* An open segment is not read ahead, as it may yet grow or lose runs. */
	if (walk)
		walk->expected = (struct cursor){
			wanted && !io_segment_is_open(jobs->io, segment.id) ? segment.id : 0, 0,
			wanted
		};
}

struct walk *walk_begin(struct jobs *jobs, int64_t segment, uint64_t wanted)
{
	struct walk *walk = walk_of(jobs);
	if (!walk)
		return NULL;

	/* What was read for the last walk is not for this one, even of the same segment. */
	bool begun = walk->asking.segment == segment && walk->current.segment != segment;
	while (begun && first_is_in(walk, walk->current.segment))
		drop_first(walk);

	walk->current = (struct cursor){ segment, 0, wanted };
	if (!begun)
		start_at(walk, walk->current);
	walk->asking.wanted = wanted;
	if (walk->expected.segment == segment)
		walk->expected.segment = 0;
	return walk;
}

static int ask_next(struct walk *walk)
{
	struct visit *visit = &walk->visits[(walk->first + walk->count) % MAX_VISITS];
	struct jobs *jobs = walk->jobs;
	struct run_row run;

	int rc = meta_run_from(jobs->meta, walk->asking.segment, walk->asking.position, &run);
	if (rc == 0)
		rc = segment_run_layout(jobs->segments, &run, &visit->layout);
	if (rc != 0)
		return rc;
	walk->asking.position = run.position + 1;
	walk->count++;
	gather_whole(&visit->gather, &visit->layout);
	return UNLOCKED(jobs->env, gather_begin(&visit->gather, walk->asking.wanted));
}

static bool wants_more(const struct walk *walk)
{
	size_t asked = 0;

	for (unsigned i = 0; i < walk->count; i++) {
		const struct gather *gather = &walk->visits[(walk->first + i) % MAX_VISITS].gather;

		asked += run_size(&gather->layout->run) * bit_count(gather->asked);
	}
	return walk->count < MIN_VISITS ||
	       (walk->count < MAX_VISITS && asked < MAX_ASKED && !walk->jobs->job->rate &&
		!jobs_hold_up_users(walk->jobs));
}

/* Trouble with the expected segment is left for its own walk to meet again. */
static int ask_ahead(struct walk *walk)
{
	while (wants_more(walk)) {
		int rc = ask_next(walk);

		if (rc == 0)
			continue;
		if (walk->asking.segment != walk->current.segment)
			break;
		if (rc != -ENOENT || !walk->expected.segment)
			return rc == -ENOENT ? 0 : rc;
		walk->asking = walk->expected;
	}
	return 0;
}

int walk_next(struct walk *walk, struct visit **visit)
{
	if (walk->lent)
		drop_first(walk);

	int rc = ask_ahead(walk);
	if (rc < 0 || !first_is_in(walk, walk->current.segment))
		return rc < 0 ? rc : -ENOENT;
	*visit = &walk->visits[walk->first];
	walk->lent = true;
	return 0;
}

void walk_repeat(struct walk *walk)
{
	walk->current.position = (int64_t)walk->visits[walk->first].layout.run.position;
	start_at(walk, walk->current);
}

void walk_forget(struct jobs *jobs)
{
	if (jobs->walk)
		start_at(jobs->walk, (struct cursor){ 0 });
	free(jobs->walk);
	jobs->walk = NULL;
}
