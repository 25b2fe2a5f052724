#include "fusefs/member/members.h"

#include "fusefs/common/bits.h"
#include "fusefs/common/clock.h"
#include "fusefs/member/topology.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <uuid/uuid.h>

#define RETRY_FULL_MS 10000

struct members {
	struct env *env;
	struct member *seats[MAX_MEMBERS]; /* by number */
	struct member *owned;              /* those, and any that have left */
	unsigned strongest;
	bool forced;
};

struct members *members_new(struct env *env)
{
	struct members *members = calloc(1, sizeof(*members));

	if (members)
		members->env = env;
	return members;
}

void members_free(struct members *members)
{
	for (struct member *member = members ? members->owned : NULL, *next; member;
	     member = next) {
		next = member->next_owned;
		member_free(member);
	}
	free(members);
}

struct member *members_at(const struct members *members, int64_t number)
{
	return number >= 0 && number < MAX_MEMBERS ? members->seats[number] : NULL;
}

struct member *members_next(const struct members *members, const struct member *after)
{
	for (int64_t i = after ? after->row.number + 1 : 0; i < MAX_MEMBERS; i++)
		if (members->seats[i])
			return members->seats[i];
	return NULL;
}

struct member *members_next_in(const struct members *members, uint64_t set,
			       const struct member *after)
{
	set &= ~bits_below(after ? (unsigned)after->row.number + 1 : 0);
	return set ? members->seats[bit_lowest(set)] : NULL;
}

struct member *members_next_spare(const struct members *members, const struct member *after)
{
	struct member *member = after ? after->next_owned : members->owned;

	while (member && !member->spare)
		member = member->next_owned;
	return member;
}

struct member *members_find(const struct members *members, const uint8_t id[16])
{
	FOR_MEMBERS (members, member)
		if (uuid_compare(member->row.id, id) == 0)
			return member;
	return NULL;
}

struct member *members_enrol(struct members *members, const char *path, const uint8_t id[16])
{
	struct member *member = member_new(members->env->options.disk, path, members->env->id, id);

	if (!member)
		return NULL;
	member->only_read = members->env->options.read_only;
	member->row.number = member->row.successor = NO_MEMBER;
	member->next_owned = members->owned;
	members->owned = member;
	return member;
}

int members_seat(struct members *members, struct member *member)
{
	for (int i = 0; i < MAX_MEMBERS; i++) {
		if (!members->seats[i]) {
			members->seats[i] = member;
			member->row.number = i;
			return 0;
		}
	}
	return -E2BIG;
}

bool members_unseat(struct members *members, struct member *member)
{
	members->seats[member->row.number] = NULL;
	if (members_allow_commit(members))
		return true;
	members->seats[member->row.number] = member;
	return false;
}

int members_look_at(struct members *members, const char *path)
{
	FOR_MEMBERS (members, member)
		if (strcmp(member->path, path) == 0)
			return 0;

	struct member *member = members_enrol(members, path, NULL);
	return member ? members_seat(members, member) : -ENOMEM;
}

unsigned members_strongest(const struct members *members)
{
	return members->strongest;
}

void members_set_strongest(struct members *members, unsigned m)
{
	members->strongest = m;
}

/* A missing member that is being replaced has been given up, and has no vote. */
static bool majority(const struct members *members, unsigned count)
{
	unsigned voters = 0;

	FOR_MEMBERS (members, member)
		voters += !member->row.leaving || member->present;
	return 2 * count > voters;
}

bool members_suffice(const struct members *members, unsigned count)
{
	return majority(members, count) && count > members->strongest;
}

const char *members_refusal(const struct members *members)
{
	unsigned usable = 0;

	FOR_MEMBERS (members, member)
		usable += member_usable(member);
	if (usable == 0)
		return "no member can be written";
	if (members->env->options.degraded || members_suffice(members, usable))
		return NULL;
	return majority(members, usable) ? "too few members are left for new writes to keep m"
					 : "no majority of the members can be written";
}

void members_force(struct members *members, bool forced)
{
	members->forced = forced;
}

bool members_allow_commit(const struct members *members)
{
	FOR_MEMBERS (members, member)
		if (members->forced && member_usable(member))
			return true;
	return !members_refusal(members);
}

bool members_paused(const struct members *members)
{
	unsigned hoped_for = 0;

	if (members_allow_commit(members))
		return false;
	FOR_MEMBERS (members, member)
		hoped_for += member_writable(member) && member->vetted == member->arrival &&
			     !member_stalled(member, PAUSE_MS);
	return members->env->options.degraded ? hoped_for > 0 : members_suffice(members, hoped_for);
}

static bool staying(const struct member *member)
{
	return member_usable(member) && !member->row.leaving && !member->refusing_since;
}

static bool suits_data(const struct member *member)
{
	return staying(member) && !member_slow(member);
}

static unsigned choose(const struct members *members, bool (*fit)(const struct member *),
		       struct member *chosen[MAX_MEMBERS])
{
	unsigned count = 0;

	FOR_MEMBERS (members, member)
		if (fit(member))
			chosen[count++] = member;
	return count;
}

unsigned members_for_journal(const struct members *members, uint64_t full,
			     struct member *chosen[MAX_MEMBERS])
{
	unsigned count = 0;

	FOR_MEMBERS (members, member)
		if (member_usable(member) && !member_slow(member) && !member->refusing_since &&
		    !(full & bit(member->row.number)))
			chosen[count++] = member;
	return members_suffice(members, count) ? count : choose(members, member_usable, chosen);
}

static uint64_t set_of(const struct members *members, bool (*fit)(const struct member *))
{
	uint64_t set = 0;

	FOR_MEMBERS (members, member)
		set |= fit(member) ? bit(member->row.number) : 0;
	return set;
}

bool members_keep_apart(const struct members *members, unsigned m)
{
	return topology_count(members, set_of(members, staying)) > m;
}

/*
 * Slow members, then leaving and full ones, take new data only if it could not
 * keep m without them.
 */
unsigned members_for_data(const struct members *members, unsigned m, uint64_t groups[MAX_MEMBERS])
{
	uint64_t set = set_of(members, suits_data);
	unsigned count = topology_split(members, set, groups);

	if (count <= m)
		count = topology_split(members, set_of(members, staying), groups);
	if (count > m)
		return count;

	if (bit_count(set) <= m)
		set = set_of(members, staying);
	return bit_split(bit_count(set) > m ? set : set_of(members, member_usable), groups);
}

static void submit_and_wait(struct members *members, enum request_type type,
			    bool (*due)(struct member *member), int64_t patience_ms)
{
	struct batch *batch = batch_new(MAX_MEMBERS + MAX_SPARES);
	unsigned count = 0;

	for (struct member *member = members->owned; batch && member; member = member->next_owned) {
		if ((member->spare || members_at(members, member->row.number) == member) &&
		    due(member)) {
			batch->requests[count].type = type;
			batch_submit(batch, count++, member);
		}
	}
	if (count > 0) {
		env_unlock(members->env);
		batch_wait(batch, patience_ms);
		env_lock(members->env);
	}
	batch_detach(batch);
}

/* Requests do not pile up behind one that is stuck. */
static bool probe_due(struct member *member)
{
	return !atomic_exchange(&member->probing, true) || !member_slow(member);
}

static bool check_due(struct member *member)
{
	return !member_silent(member);
}

static bool retry_due(struct member *member)
{
	int64_t since = member->refusing_since;

	return since && clock_ms() - since > RETRY_FULL_MS && member_usable(member) &&
	       !member_slow(member) &&
	       atomic_compare_exchange_strong(&member->refusing_since, &since, clock_ms());
}

int members_claim(struct members *members, struct why *why)
{
	for (struct member *member = members->owned; member; member = member->next_owned)
		if (!UNLOCKED(members->env, member_claim(member)))
			return why_set(
				why, -EBUSY,
				"%s is in use through another pool directory; unmount that first",
				member->path);
	return 0;
}

void members_probe(struct members *members, int64_t patience_ms)
{
	submit_and_wait(members, REQUEST_RETRY, retry_due, patience_ms);
	submit_and_wait(members, REQUEST_PROBE, probe_due, patience_ms);
}

void members_check(struct members *members)
{
	submit_and_wait(members, REQUEST_CHECK, check_due, SILENT_MS);
}

static bool refuses(struct member *member)
{
	return member->refusing_since && member_usable(member) && !member_silent(member);
}

void members_retry_full(struct members *members)
{
	submit_and_wait(members, REQUEST_RETRY, refuses, HUNG_MS);
}

static bool has_failed(struct member *member)
{
	return member->present && !member_silent(member) &&
	       (member->write_error || member->refusing_since);
}

void members_retry(struct members *members)
{
	submit_and_wait(members, REQUEST_RETRY, has_failed, HUNG_MS);
}

void members_furnish(struct members *members, bool all)
{
	FOR_MEMBERS (members, member)
		if (member_usable(member) && !member_silent(member) && (all || member->label_fault))
			UNLOCKED(members->env, member_call(member, REQUEST_FURNISH, "", 0));
}

void members_announce(struct members *members)
{
	FOR_MEMBERS (members, member) {
		const char *cause;
		enum member_state state = member_state(member, &cause);
		bool news = state != member->announced && !members->env->options.hush_members;

		if (news && cause)
			env_log(members->env, "member %s is %s: it %s", member->path,
				member_state_name(state), cause);
		else if (news)
			env_log(members->env, "member %s is online", member->path);
		member->announced = state;
	}
}

static struct member *find_present(const struct members *members, const uint8_t id[16])
{
	for (struct member *member = members->owned; member; member = member->next_owned)
		if (member->present && uuid_compare(member->id, id) == 0)
			return member;
	return NULL;
}

int members_check_labels(struct members *members, struct why *why)
{
	FOR_MEMBERS (members, member) {
		const struct member *twin =
			member->present ? find_present(members, member->id) : member;

		if (member->from_the_future)
			return why_set(why, -EPROTONOSUPPORT, "%s %s; upgrade", member->path,
				       label_problem(-EPROTONOSUPPORT));
		if (member->contested)
			return why_set(why, -EADDRINUSE, "%s %s; unmount that first", member->path,
				       member_absence(member));
		if (twin && twin != member)
			return why_set(why, -EEXIST,
				       "%s and %s are copies of one member; take the copy away",
				       member->path, twin->path);
	}
	return 0;
}

void members_unseat_all(struct members *members)
{
	for (struct member *member = members->owned; member; member = member->next_owned)
		member->row.number = NO_MEMBER;
	memset(members->seats, 0, sizeof(members->seats));
}

struct member *members_seat_row(struct members *members, const struct member_row *row)
{
	struct member *member = find_present(members, row->id);

	if (!member || member->row.number != NO_MEMBER)
		member = members_enrol(members, row->path, row->id);
	if (member)
		member->row = *row;
	return members->seats[row->number] = member;
}

int members_keep_spare(struct members *members, const struct spare_row *row)
{
	struct member *spare = find_present(members, row->id);

	if (!spare || spare->row.number != NO_MEMBER)
		spare = members_enrol(members, row->path, row->id);
	if (!spare)
		return -ENOMEM;
	uuid_copy(spare->row.id, row->id);
	memcpy(spare->row.path, row->path, sizeof(row->path));
	spare->spare = true;
	return 0;
}

void members_dismiss_strangers(struct members *members)
{
	for (struct member *member = members->owned; member; member = member->next_owned) {
		if (member->row.number != NO_MEMBER || member->spare)
			continue;
		if (member->present)
			env_log(members->env,
				"%s is no longer a member of this pool, and is ignored",
				member->path);
		member_refuse(member, "is no longer a member");
	}
}

/* Members on one filesystem split its space between them. */
static unsigned sharers(const struct members *members, const struct member *member)
{
	unsigned count = 1;

	FOR_MEMBERS (members, other)
		count += other != member && other->present &&
			 other->filesystem == member->filesystem;
	return count;
}

uint64_t members_free_space(const struct members *members, const struct member *member)
{
	return member->free / sharers(members, member);
}

uint64_t members_least_size(const struct members *members)
{
	uint64_t least = UINT64_MAX;

	FOR_MEMBERS (members, member)
		if (member->present)
			least = min_u64(least, member->size / sharers(members, member));
	return least;
}
