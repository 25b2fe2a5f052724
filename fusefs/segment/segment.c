/* The segments' rows, and what follows from them: names, layouts and each member's use. */
#include "fusefs/member/topology.h"
#include "fusefs/segment/internal.h"
#include "plugin/common/bytes.h"

#include <inttypes.h>
#include <stdio.h>

struct segments *segments_new(struct env *env, struct members *members, struct meta *meta)
{
	struct segments *segments = malloc(sizeof(*segments));

	if (!segments)
		return NULL;
	*segments = (struct segments){ .env = env, .members = members, .meta = meta };
	segments->tables = tables_new();
	if (!segments->tables) {
		free(segments);
		return NULL;
	}
	segments_count(segments);
	damage_load(segments);
	return segments;
}

void segments_free(struct segments *segments)
{
	if (!segments)
		return;
	for (struct superseded *old = segments->superseded, *next; old; old = next) {
		next = old->next;
		free(old);
	}
	tables_free(segments->tables);
	stripes_free(&segments->stripes);
	map_clear(&segments->unjournaled);
	map_clear(&segments->to_heal);
	free(segments);
}

struct member *segment_member(const struct segments *segments, const struct segment_row *segment,
			      unsigned index)
{
	return members_at(segments->members, segment->members[index]);
}

int segment_claims(struct segments *segments, const struct member *member, int64_t id,
		   unsigned index)
{
	struct segment_row segment = { .id = id };
	int rc = meta_get(segments->meta, TABLE_SEGMENT, &segment);

	if (rc < 0)
		return rc == -ENOENT ? 0 : rc;
	return index < segment.width && segment_member(segments, &segment, index) == member;
}

static void charge(struct segments *segments, const struct segment_row *segment, int sign)
{
	for (unsigned i = 0; i < segment->width; i++)
		if (segment_member(segments, segment, i))
			segments->used[segment->members[i]] += (uint64_t)(sign * segment->size);
}

void segment_put(struct segments *segments, const struct segment_row *segment)
{
	struct segment_row old = { .id = segment->id };

	if (meta_get(segments->meta, TABLE_SEGMENT, &old) == 0)
		charge(segments, &old, -1);
	charge(segments, segment, 1);
	meta_put(segments->meta, TABLE_SEGMENT, segment);
}

/* Keeps the segment as a crash would bring it back, and forgets that a scrub has checked it. */
static void supersede(struct segments *segments, int64_t id)
{
	struct superseded *old = malloc(sizeof(*old));

	if (!old) {
		meta_fail(segments->meta, "out of memory");
		return;
	}
	*old = (struct superseded){ .next = segments->superseded,
				    .row.id = id,
				    .damaged = (uint64_t)segment_damage(segments, id).fragments };
	meta_get(segments->meta, TABLE_SEGMENT, &old->row);
	segments->superseded = old;
	meta_delete(segments->meta, TABLE_CHECKED, &(struct checked_row){ .segment = id });
}

void segment_put_rebuilt(struct segments *segments, const struct segment_row *segment,
			 uint64_t rebuilt)
{
	supersede(segments, segment->id);
	segments->rebuilt[segments->rebuilds++ % RECENT_REBUILDS] = segment->id;
	damage_clear(segments, segment->id, rebuilt);
	segment_put(segments, segment);
}

void segment_delete(struct segments *segments, const struct segment_row *segment)
{
	supersede(segments, segment->id);
	charge(segments, segment, -1);
	damage_clear(segments, segment->id, UINT64_MAX);
	meta_delete(segments->meta, TABLE_SEGMENT, segment);
}

void segments_close_epoch(struct segments *segments, uint64_t epoch)
{
	for (struct superseded *old = segments->superseded; old && !old->epoch; old = old->next)
		old->epoch = epoch;
	damage_journal(segments);
}

void segments_epoch_durable(struct segments *segments, uint64_t epoch)
{
	for (struct superseded **link = &segments->superseded, *old; (old = *link);) {
		if (!old->epoch || old->epoch > epoch) {
			link = &old->next;
		} else {
			*link = old->next;
			free(old);
		}
	}
}

static void strengthen(struct segments *segments, int64_t m)
{
	if (m > members_strongest(segments->members))
		members_set_strongest(segments->members, (unsigned)m);
}

static void count_alike(void *segments, const struct segment_row *sum,
			const struct damage_row *damage, uint64_t count)
{
	(void)damage, (void)count;
	charge(segments, sum, 1);
	strengthen(segments, sum->policy.m);
}

void segments_count(struct segments *segments)
{
	struct policy_row policy = { 0 };

	memset(segments->used, 0, sizeof(segments->used));
	members_set_strongest(segments->members, 1);
	meta_census(segments->meta, count_alike, segments);

	int64_t weakest = MAX_MEMBERS;
	while (meta_next_policy(segments->meta, policy.inode, &policy) == 0) {
		strengthen(segments, policy.policy.m);
		weakest = policy.policy.m < weakest ? policy.policy.m : weakest;
	}
	members_set_weakest(
		segments->members,
		(unsigned)min_u64((uint64_t)weakest, members_strongest(segments->members)));
}

uint64_t segments_used(const struct segments *segments, const struct member *member)
{
	return segments->used[member_number(member)];
}

int segments_coder(struct segments *segments, const struct policy *policy,
		   struct lacuna_stripe **stripe)
{
	return stripes_get(&segments->stripes, policy, stripe);
}

struct tables *segments_tables(const struct segments *segments)
{
	return segments->tables;
}

struct file_name segment_name(int64_t segment, unsigned index)
{
	struct file_name name;

	snprintf(name.text, sizeof(name.text), DATA_DIRECTORY "/%016" PRIx64 ".%u",
		 (uint64_t)segment, index);
	return name;
}

bool segment_parse_name(const char *name, int64_t *segment, unsigned *index, bool *draft)
{
	char *dot;

	*segment = (int64_t)strtoull(name, &dot, 16);
	*index = *dot ? (unsigned)(strtoul(dot + 1, NULL, 10) % MAX_MEMBERS) : 0;

	struct file_name again = segment_name(*segment, *index);
	const char *base = again.text + sizeof(DATA_DIRECTORY);
	if (*segment <= 0 || strncmp(name, base, strlen(base)) != 0)
		return false;
	*draft = strcmp(name + strlen(base), DRAFT_SUFFIX) == 0;
	return *draft || name[strlen(base)] == '\0';
}

int segment_run_layout_in(struct segments *segments, const struct segment_row *segment,
			  const struct run_row *run, struct layout *layout)
{
	if (segment->width != segment->policy.k + segment->policy.m)
		return -EIO;

	layout->run = (struct run){ .kind = FRAGMENT_DATA,
				    .frames = run->frames,
				    .code = (enum lacuna_code)segment->policy.code,
				    .k = (unsigned)segment->policy.k,
				    .m = (unsigned)segment->policy.m,
				    .segment = (uint64_t)segment->id,
				    .position = (uint64_t)run->position,
				    .sequence = (uint64_t)run->id,
				    .length = (uint32_t)run->length };
	layout->rebuilds = segments->rebuilds;
	memcpy(layout->run.owner, segments->env->id, sizeof(segments->env->id));
	for (unsigned i = 0; i < segment->width; i++)
		layout->members[i] = segment_member(segments, segment, i);

	struct file_name name = segment_name(segment->id, 0);
	*(char *)mempcpy(layout->stem, name.text, strlen(name.text) - strlen(".0")) = '\0';

	int rc = segments_coder(segments, &segment->policy, &layout->stripe);
	if (rc == 0)
		rc = run_shape(&layout->run, layout->stripe);
	return rc == -EINVAL ? -EIO : rc;
}

int segment_run_layout(struct segments *segments, const struct run_row *run, struct layout *layout)
{
	struct segment_row segment = { .id = run->segment };

	if (meta_get(segments->meta, TABLE_SEGMENT, &segment) < 0)
		return -EIO;
	return segment_run_layout_in(segments, &segment, run, layout);
}

uint64_t segment_members(const struct segment_row *segment)
{
	uint64_t members = 0;

	for (int64_t i = 0; i < segment->width; i++)
		members |= bit(segment->members[i] % MAX_MEMBERS);
	return members;
}

uint64_t segment_absent(const struct segments *segments, const struct segment_row *segment)
{
	uint64_t absent = 0;

	for (unsigned i = 0; i < segment->width; i++) {
		const struct member *member = segment_member(segments, segment, i);

		absent |= member && member_may(member, BE_READ) ? 0 : bit(i);
	}
	return absent;
}

uint64_t segment_missing(const struct segments *segments, const struct segment_row *segment)
{
	uint64_t missing = 0;

	for (unsigned i = 0; i < segment->width; i++)
		missing |= member_missing(segment_member(segments, segment, i)) ? bit(i) : 0;
	return missing;
}

int64_t segment_parity(const struct segments *segments, const struct segment_row *segment)
{
	uint64_t members = segment_members(segment);
	int64_t parity = bit_count(members) - segment->policy.k;
	int margin = topology_margin(segments->members, members, (unsigned)segment->policy.k);

	return margin < parity && members_keep_apart(segments->members, (unsigned)segment->policy.m)
		       ? margin
		       : parity;
}
