#include "fusefs/member/members.h"

#include "fusefs/common/bits.h"
#include "fusefs/common/clock.h"
#include "fusefs/member/internal.h"
#include "fusefs/member/topology.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <uuid/uuid.h>

/* A device that has not been heard for this long is asked whether it lives. */
#define CHECK_IDLE_MS ((int64_t)20 * 60 * 60 * 1000)

struct members {
	struct env *env;
	struct member *numbered[MAX_MEMBERS]; /* by number */
	struct member *owned;                 /* those, and any that have left */
	unsigned weakest, strongest;
	bool forced;
	bool met_all_policies; /* at the last review */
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
	return number >= 0 && number < MAX_MEMBERS ? members->numbered[number] : NULL;
}

struct member *members_next(const struct members *members, const struct member *after)
{
	for (int64_t i = after ? after->row.number + 1 : 0; i < MAX_MEMBERS; i++)
		if (members->numbered[i])
			return members->numbered[i];
	return NULL;
}

struct member *members_next_in(const struct members *members, uint64_t set,
			       const struct member *after)
{
	set &= ~bits_below(after ? (unsigned)after->row.number + 1 : 0);
	return set ? members->numbered[bit_lowest(set)] : NULL;
}

struct member *members_next_spare(const struct members *members, const struct member *after)
{
	struct member *member = after ? after->next_owned : members->owned;

	while (member && !member->spare)
		member = member->next_owned;
	return member;
}

uint64_t members_numbers(const struct members *members)
{
	uint64_t numbers = 0;

	FOR_MEMBERS (members, member)
		numbers |= bit(member->row.number);
	return numbers;
}

struct member *members_find(const struct members *members, const uint8_t id[16])
{
	FOR_MEMBERS (members, member)
		if (uuid_compare(member->row.id, id) == 0)
			return member;
	return NULL;
}

struct member *members_new_member(struct members *members, const char *path, const uint8_t id[16])
{
	struct member *member = member_new(members->env->options.disk, path, members->env->id, id);

	if (!member)
		return NULL;
	member->shared_lock = members->env->options.read_only;
	member->row.number = member->row.successor = NO_MEMBER;
	member->next_owned = members->owned;
	members->owned = member;
	return member;
}

int members_add(struct members *members, struct member *member)
{
	for (int i = 0; i < MAX_MEMBERS; i++) {
		if (!members->numbered[i]) {
			members->numbered[i] = member;
			member->row.number = i;
			return 0;
		}
	}
	return -E2BIG;
}

bool members_drop(struct members *members, struct member *member)
{
	members->numbered[member->row.number] = NULL;
	if (members_allow_commit(members))
		return true;
	members->numbered[member->row.number] = member;
	return false;
}

int members_look_at(struct members *members, const char *path)
{
	FOR_MEMBERS (members, member)
		if (strcmp(member->path, path) == 0)
			return 0;

	struct member *member = members_new_member(members, path, NULL);
	return member ? members_add(members, member) : -ENOMEM;
}

unsigned members_strongest(const struct members *members)
{
	return members->strongest;
}

void members_set_strongest(struct members *members, unsigned m)
{
	members->strongest = m;
	members->met_all_policies = false;
}

void members_set_weakest(struct members *members, unsigned m)
{
	members->weakest = m;
}

/* A missing member that is being replaced has been given up, and has no vote. */
static bool majority(const struct members *members, unsigned count)
{
	unsigned voters = 0;

	FOR_MEMBERS (members, member)
		voters += !member->row.leaving || member_may(member, BE_READ);
	return 2 * count > voters;
}

bool members_make_quorum(const struct members *members, unsigned count)
{
	return majority(members, count) && count > members->strongest;
}

static bool can_keep(const struct members *members, unsigned count, unsigned m)
{
	if (members->env->options.degraded)
		return count > 0;
	return majority(members, count) && count > m && count > members->weakest;
}

const char *members_refusal_of(const struct members *members, unsigned m)
{
	unsigned usable = 0;

	FOR_MEMBERS (members, member)
		usable += member_may(member, BE_WRITTEN);
	if (usable == 0)
		return "no member can be written";
	if (can_keep(members, usable, m))
		return NULL;
	return majority(members, usable) ? "too few members are left for new writes to keep m"
					 : "no majority of the members can be written";
}

const char *members_refusal(const struct members *members)
{
	return members_refusal_of(members, 0);
}

void members_review(struct members *members)
{
	members->met_all_policies = !members_refusal_of(members, members->strongest);
}

bool members_met_all_policies(const struct members *members)
{
	return members->met_all_policies;
}

void members_force(struct members *members, bool forced)
{
	members->forced = forced;
}

bool members_allow_commit(const struct members *members)
{
	FOR_MEMBERS (members, member)
		if (members->forced && member_may(member, BE_WRITTEN))
			return true;
	return !members_refusal(members);
}

bool members_paused(const struct members *members, unsigned m)
{
	unsigned hoped_for = 0;

	if (members_allow_commit(members) && (members->forced || !members_refusal_of(members, m)))
		return false;
	FOR_MEMBERS (members, member)
		hoped_for += member_writable(member) && member_trusted(member) &&
			     !member_stalled(member, PAUSE_MS);
	return can_keep(members, hoped_for, m);
}

static bool writable(const struct member *member)
{
	return member_may(member, BE_WRITTEN);
}

static bool staying(const struct member *member)
{
	return member_may(member, TAKE_FILES) && !member->row.leaving;
}

static bool suits_data(const struct member *member)
{
	return member_may(member, TAKE_DATA);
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
		if (member_may(member, TAKE_JOURNAL) && !(full & bit(member->row.number)))
			chosen[count++] = member;
	return members_make_quorum(members, count) ? count : choose(members, writable, chosen);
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
	return bit_split(bit_count(set) > m ? set : set_of(members, writable), groups);
}

static void submit_and_wait(struct members *members, enum request_type type,
			    bool (*due)(const struct members *members, struct member *member),
			    int64_t patience_ms)
{
	struct member *chosen[MAX_MEMBERS + MAX_SPARES];
	unsigned count = 0;

	for (struct member *member = members->owned; member && count < ARRAY_SIZE(chosen);
	     member = member->next_owned)
		if ((member->spare || members_at(members, member->row.number) == member) &&
		    due(members, member))
			chosen[count++] = member;

	struct batch *batch = count ? batch_new(count) : NULL;
	if (!batch)
		return;
	for (unsigned i = 0; i < count; i++) {
		batch->requests[i].type = type;
		batch_submit(batch, i, chosen[i]);
	}
	env_unlock(members->env);
	batch_wait(batch, patience_ms);
	env_lock(members->env);
	batch_detach(batch);
}

/* Requests do not pile up behind one that is stuck. */
static bool probe_due(const struct members *members, struct member *member)
{
	(void)members;
	return !atomic_exchange(&member->probing, true) || member_prompt(member);
}

static bool idle_check_due(const struct members *members, struct member *member)
{
	int64_t limit = members->env->options.check_idle_ms;

	return member_may(member, BE_READ) &&
	       clock_ms() - member->timing.heard_at > (limit ? limit : CHECK_IDLE_MS) &&
	       !atomic_exchange(&member->probing, true);
}

static bool check_due(const struct members *members, struct member *member)
{
	(void)members;
	return !member_silent(member);
}

static bool is_full(const struct members *members, struct member *member)
{
	return member->health.state == STATE_FULL && (member->spare || member_trusted(member)) &&
	       check_due(members, member);
}

static bool retry_due(const struct members *members, struct member *member)
{
	int64_t due = member->retry_full_at;

	return is_full(members, member) && clock_ms() > due && member_prompt(member) &&
	       atomic_compare_exchange_strong(&member->retry_full_at, &due,
					      clock_ms() + RETRY_FULL_MS);
}

static bool is_full_or_failed(const struct members *members, struct member *member)
{
	return (member->health.state == STATE_FULL || member->health.state == STATE_FAILED) &&
	       check_due(members, member);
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
	submit_and_wait(members, REQUEST_CHECK, idle_check_due, patience_ms);
	submit_and_wait(members, REQUEST_PROBE, probe_due, patience_ms);
}

void members_check(struct members *members)
{
	submit_and_wait(members, REQUEST_CHECK, check_due, SILENT_MS);
}

void members_retry_full(struct members *members)
{
	submit_and_wait(members, REQUEST_RETRY, is_full, HUNG_MS);
}

void members_retry(struct members *members)
{
	submit_and_wait(members, REQUEST_RETRY, is_full_or_failed, HUNG_MS);
}

void members_retry_one(struct members *members, struct member *member)
{
	if (is_full_or_failed(members, member))
		UNLOCKED(members->env, member_call(member, REQUEST_RETRY, "", 0));
}

void members_restore_files(struct members *members, bool all)
{
	FOR_MEMBERS (members, member)
		if (member_may(member, BE_WRITTEN) && !member_silent(member) &&
		    (all || member->label_error))
			UNLOCKED(members->env, member_call(member, REQUEST_RESTORE, "", 0));
}

static void announce(const struct env *env, const char *role, struct member *member)
{
	const char *cause;
	enum member_status status = member_status(member, &cause);
	bool news = status != member->announced && !env->options.hush_members;

	if (news && cause)
		env_log(env, "%s %s is %s: it %s", role, member->path, member_status_name(status),
			cause);
	else if (news)
		env_log(env, "%s %s is online", role, member->path);
	member->announced = status;
}

void members_announce(struct members *members)
{
	FOR_MEMBERS (members, member)
		announce(members->env, "member", member);
	FOR_SPARES (members, spare)
		announce(members->env, "spare", spare);
}

static struct member *find_present(const struct members *members, const uint8_t id[16])
{
	for (struct member *member = members->owned; member; member = member->next_owned)
		if (member_may(member, BE_READ) && uuid_compare(member->id, id) == 0)
			return member;
	return NULL;
}

int members_check_labels(struct members *members, struct why *why)
{
	FOR_MEMBERS (members, member) {
		const struct member *twin =
			member_may(member, BE_READ) ? find_present(members, member->id) : member;
		int error = member_may(member, BE_READ) ? 0 : member->health.absence_error;

		if (error == -EPROTONOSUPPORT)
			return why_set(why, -EPROTONOSUPPORT, "%s %s; upgrade", member->path,
				       label_problem(-EPROTONOSUPPORT));
		if (error == -EADDRINUSE)
			return why_set(why, -EADDRINUSE, "%s %s; unmount that first", member->path,
				       member->health.absence);
		if (twin && twin != member)
			return why_set(why, -EEXIST,
				       "%s and %s are copies of one member; take the copy away",
				       member->path, twin->path);
	}
	return 0;
}

void members_drop_all(struct members *members)
{
	for (struct member *member = members->owned; member; member = member->next_owned)
		member->row.number = NO_MEMBER;
	memset(members->numbered, 0, sizeof(members->numbered));
}

struct member *members_add_row(struct members *members, const struct member_row *row)
{
	struct member *member = find_present(members, row->id);

	if (!member || member->row.number != NO_MEMBER)
		member = members_new_member(members, row->path, row->id);
	if (member)
		member->row = *row;
	return members->numbered[row->number] = member;
}

int members_keep_spare(struct members *members, const struct spare_row *row)
{
	struct member *spare = find_present(members, row->id);

	if (!spare || spare->row.number != NO_MEMBER)
		spare = members_new_member(members, row->path, row->id);
	if (!spare)
		return -ENOMEM;
	uuid_copy(spare->row.id, row->id);
	memcpy(spare->row.path, row->path, sizeof(row->path));
	spare->spare = true;
	return 0;
}

void members_retire_unlisted(struct members *members)
{
	for (struct member *member = members->owned; member; member = member->next_owned) {
		if (member->row.number != NO_MEMBER || member->spare)
			continue;
		if (member_may(member, BE_READ))
			env_log(members->env,
				"%s is no longer a member of this pool, and is ignored",
				member->path);
		member_retire(member, "is no longer a member");
	}
}

/* Members on one filesystem split its space between them. */
static unsigned sharers(const struct members *members, const struct member *member)
{
	unsigned count = 1;

	FOR_MEMBERS (members, other)
		count += other != member && member_may(other, BE_READ) &&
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
		if (member_may(member, BE_READ))
			least = min_u64(least, member->size / sharers(members, member));
	return least;
}
