/*
 * Whether all data has the m that its files' policies ask for.
 *
 * Finding out means a walk, so it is done only after something that could have opened a gap, and
 * stops at the first weak segment, which then answers the question for as long as it stays weak.
 */
#include "fusefs/io/internal.h"
#include "fusefs/member/topology.h"

/* A large size, so that the ratio of what is stored to what is held comes out exact enough. */
#define SAMPLE_SIZE ((uint64_t)1 << 30)

static void add_demand(struct io *io, const struct policy *policy, int64_t bytes,
		       struct demand *demand)
{
	double ratio =
		(double)SAMPLE_SIZE / (double)(space_payload(io->space, policy, SAMPLE_SIZE) + 1);

	demand->m = policy->m > demand->m ? policy->m : demand->m;
	demand->stored += (uint64_t)((double)bytes * ratio * (double)(policy->k + policy->m));
}

static void add_run(struct io *io, int64_t run, const struct pause *pause, struct demand *demand)
{
	struct stretch stretch = { .run = run };
	struct policy policy;

	while (meta_next_stretch(io->meta, &stretch, &policy, pause) == 0)
		add_demand(io, &policy, stretch.length, demand);
}

int io_demand(struct io *io, const struct segment_row *segment, struct demand *demand)
{
	struct run_row run = { .position = -1 };
	struct policy policy;

	*demand = (struct demand){ 0 };
	if (meta_sole_policy(io->meta, &policy) == 0) {
		add_demand(io, &policy, segment->live, demand);
		return 0;
	}
	while (meta_run_from(io->meta, segment->id, run.position + 1, &run) == 0) {
		add_run(io, run.id, &(struct pause){ env_pause, io->env }, demand);
		env_yield(io->env);
	}
	return meta_error(io->meta);
}

static bool is_weak(struct io *io, const struct segment_row *segment)
{
	struct demand demand;

	return segment_parity(io->segments, segment) < members_strongest(io->members) &&
	       io_demand(io, segment, &demand) == 0 &&
	       segment_parity(io->segments, segment) < demand.m;
}

struct parity_search {
	const struct io *io;
	int64_t least;
};

static void note_least_parity(void *context, const struct segment_row *sum,
			      const struct damage_row *damage, uint64_t count)
{
	struct parity_search *search = context;
	int64_t parity = segment_parity(search->io->segments, sum);

	(void)damage, (void)count;
	search->least = parity < search->least ? parity : search->least;
}

static bool any_below_strongest(struct io *io)
{
	struct parity_search search = { io, MAX_MEMBERS };

	meta_census(io->meta, note_least_parity, &search);
	return search.least < members_strongest(io->members);
}

/* A buffer's policy may be older than its files', or that of the segment that its bytes left. */
static bool any_weak_buffer(struct io *io)
{
	for (const struct buffer *buffer = io->buffers; buffer; buffer = buffer->next) {
		struct demand demand = { 0 };

		if (buffer->placement.policy.m < members_strongest(io->members))
			add_run(io, buffer->run, NULL, &demand);
		if (buffer->placement.policy.m < demand.m)
			return true;
	}
	return false;
}

bool io_below_policy(struct io *io)
{
	struct segment_row segment = { .id = io->audit.weak_segment };
	uint64_t due = io->audit.due;

	/* Members can come to share a device without any change to the pool. */
	if (io->audit.done == due && !topology_is_uneven(io->members))
		return false;
	if (!any_below_strongest(io))
		return any_weak_buffer(io);
	if (meta_get(io->meta, TABLE_SEGMENT, &segment) == 0 && is_weak(io, &segment))
		return true;
	for (segment.id = 0; meta_next_segment(io->meta, segment.id, &segment) == 0;
	     env_yield(io->env)) {
		if (is_weak(io, &segment)) {
			io->audit.weak_segment = segment.id;
			return true;
		}
	}
	if (any_weak_buffer(io))
		return true;
	io->audit.done = due;
	return false;
}

void audit_note_move(struct io *io)
{
	io->audit.due += io->audit.done != io->audit.due;
}

void audit_note_placed(struct io *io, const struct buffer *buffer, const struct segment_row *in)
{
	if (buffer->policy_changes != io->audit.policy_changes ||
	    segment_parity(io->segments, in) < buffer->placement.policy.m)
		io->audit.due++;
}

void audit_recount_promises(struct io *io)
{
	if (io->audit.promises_moved)
		extents_recount_promises(io->extents);
	io->audit.promises_moved = false;
}

void audit_record(struct io *io)
{
	int64_t recorded = meta_count(io->meta, COUNTER_AUDITED, 0);

	audit_recount_promises(io);
	meta_count(io->meta, COUNTER_AUDITED, (io->audit.done == io->audit.due) - recorded);
}

void io_note_policies(struct io *io)
{
	io->audit.policy_changes++;
	io->audit.promises_moved = true;
	io->audit.due++;
}

void io_note_link(struct io *io, int64_t inode, int64_t parent)
{
	struct policy_row own, offered;

	if (meta_next_policy(io->meta, ROOT_INODE, &own) < 0 ||
	    meta_policy_of(io->meta, inode, &own) < 0 ||
	    meta_policy_of(io->meta, parent, &offered) < 0)
		return;
	io->audit.promises_moved |= !policy_equal(&own.policy, &offered.policy);
	if (offered.policy.m > own.policy.m)
		io_note_policies(io);
}
