#include "fusefs/store/segment.h"

#include "fusefs/member/topology.h"
#include "fusefs/store/internal.h"

#include <inttypes.h>
#include <stdio.h>

static void charge(struct store *store, const struct segment_row *segment, int sign)
{
	for (unsigned i = 0; i < segment->width; i++)
		if (segment_member(store, segment, i))
			store->used[segment->members[i]] += (uint64_t)(sign * segment->size);
}

struct member *segment_member(const struct store *store, const struct segment_row *segment,
			      unsigned index)
{
	return members_at(store->members, segment->members[index]);
}

void segment_put(struct store *store, const struct segment_row *segment)
{
	struct segment_row old = { .id = segment->id };

	if (meta_get(store->meta, TABLE_SEGMENT, &old) == 0)
		charge(store, &old, -1);
	charge(store, segment, 1);
	meta_put(store->meta, TABLE_SEGMENT, segment);
}

void segment_delete(struct store *store, const struct segment_row *segment)
{
	former_note(store, segment);
	charge(store, segment, -1);
	segment_set_damage(store, &(struct damage_row){ .segment = segment->id });
	meta_delete(store->meta, TABLE_CHECKED, &(struct checked_row){ .segment = segment->id });
	meta_delete(store->meta, TABLE_SEGMENT, segment);
}

static void strengthen(struct store *store, int64_t m)
{
	if (m > members_strongest(store->members))
		members_set_strongest(store->members, (unsigned)m);
}

static void count_alike(void *store, const struct segment_row *sum, const struct damage_row *damage,
			uint64_t count)
{
	(void)damage, (void)count;
	charge(store, sum, 1);
	strengthen(store, sum->policy.m);
}

void segments_count(struct store *store)
{
	struct policy_row policy = { 0 };

	memset(store->used, 0, sizeof(store->used));
	members_set_strongest(store->members, 1);
	meta_census(store->meta, count_alike, store);
	while (meta_next_policy(store->meta, policy.inode, &policy) == 0)
		strengthen(store, policy.policy.m);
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

int segment_run_layout_in(struct store *store, const struct segment_row *segment,
			  const struct run_row *run, struct layout *layout)
{
	if (segment->width != segment->policy.k + segment->policy.m)
		return -EIO;

	layout->run = (struct run){ .kind = FRAGMENT_DATA,
				    .code = (enum lacuna_code)segment->policy.code,
				    .k = (unsigned)segment->policy.k,
				    .m = (unsigned)segment->policy.m,
				    .segment = (uint64_t)segment->id,
				    .position = (uint64_t)run->position,
				    .sequence = (uint64_t)run->id,
				    .length = (uint32_t)run->length };
	memcpy(layout->run.owner, store->env->id, sizeof(store->env->id));
	for (unsigned i = 0; i < segment->width; i++)
		layout->members[i] = segment_member(store, segment, i);

	struct file_name name = segment_name(segment->id, 0);
	*(char *)mempcpy(layout->stem, name.text, strlen(name.text) - strlen(".0")) = '\0';

	int rc = stripes_get(&store->stripes, &segment->policy, &layout->stripe);
	if (rc == 0)
		rc = run_shape(&layout->run, layout->stripe);
	return rc == -EINVAL ? -EIO : rc;
}

int segment_run_layout(struct store *store, const struct run_row *run, struct layout *layout)
{
	struct segment_row segment = { .id = run->segment };

	if (meta_get(store->meta, TABLE_SEGMENT, &segment) < 0)
		return -EIO;
	return segment_run_layout_in(store, &segment, run, layout);
}

uint64_t segment_members(const struct segment_row *segment)
{
	uint64_t members = 0;

	for (int64_t i = 0; i < segment->width; i++)
		members |= bit(segment->members[i] % MAX_MEMBERS);
	return members;
}

uint64_t segment_absent(const struct store *store, const struct segment_row *segment)
{
	uint64_t absent = 0;

	for (unsigned i = 0; i < segment->width; i++) {
		const struct member *member = segment_member(store, segment, i);

		absent |= member && member->present ? 0 : bit(i);
	}
	return absent;
}

uint64_t segment_missing(const struct store *store, const struct segment_row *segment)
{
	uint64_t missing = 0;

	for (unsigned i = 0; i < segment->width; i++)
		missing |= member_missing(segment_member(store, segment, i)) ? bit(i) : 0;
	return missing;
}

int64_t segment_parity(const struct store *store, const struct segment_row *segment)
{
	uint64_t members = segment_members(segment);
	int64_t parity = bit_count(members) - segment->policy.k;
	int margin = topology_margin(store->members, members, (unsigned)segment->policy.k);

	return margin < parity && members_keep_apart(store->members, (unsigned)segment->policy.m)
		       ? margin
		       : parity;
}

int segment_margin(struct store *store, const struct segment_row *segment)
{
	return segment_margin_with(store, segment,
				   (uint64_t)segment_damage(store, segment->id).fragments);
}

int segment_margin_with(const struct store *store, const struct segment_row *segment, uint64_t bad)
{
	uint64_t sound = 0;

	for (unsigned i = 0; i < segment->width; i++) {
		const struct member *member = segment_member(store, segment, i);

		if (!(bad & bit(i)) && member && member_reliable(member))
			sound |= bit(segment->members[i]);
	}
	return topology_margin(store->members, sound, (unsigned)segment->policy.k);
}

struct damage_row segment_damage(struct store *store, int64_t segment)
{
	struct damage_row damage = { .segment = segment };

	if (meta_get(store->meta, TABLE_DAMAGE, &damage) < 0)
		damage = (struct damage_row){ .segment = segment };
	return damage;
}

void segment_set_damage(struct store *store, const struct damage_row *damage)
{
	struct damage_row old = segment_damage(store, damage->segment);

	if (memcmp(&old, damage, sizeof(old)) == 0)
		return;
	if (old.lost || damage->lost) {
		store->losses_recorded = false;
		store->dirty_since = store->dirty_since ? store->dirty_since : clock_ms();
	}
	commit_hasten(store);
	if (damage->fragments || damage->lost)
		meta_put(store->meta, TABLE_DAMAGE, damage);
	else
		meta_delete(store->meta, TABLE_DAMAGE, damage);
}

/*
 * Other damage can wait for the next scrub, but a pool that forgot a loss would
 * say it is healthy.
 */
void segments_record_losses(struct store *store)
{
	struct damage_row row = { 0 };

	if (store->losses_recorded)
		return;
	while (meta_next_unrecorded_loss(store->meta, row.segment, &row) == 0)
		meta_put(store->meta, TABLE_LOSS, &row);
	for (row.segment = 0; meta_next_ended_loss(store->meta, row.segment, &row) == 0;)
		meta_delete(store->meta, TABLE_LOSS, &row);
	store->losses_recorded = true;
}

size_t segments_to_heal(const struct store *store)
{
	return store->to_heal.count;
}

int64_t segment_next_to_heal(struct store *store)
{
	size_t cursor = 0;
	int64_t segment;

	if (!map_next(&store->to_heal, &cursor, &segment))
		return 0;
	map_set(&store->to_heal, segment, 0);
	return segment;
}

/* Without memory for this, the damage waits for a repair. */
void segment_ask_healing(struct store *store, int64_t segment)
{
	map_set(&store->to_heal, segment, 1);
}
