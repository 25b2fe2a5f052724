/* The pool's members as a set: which are fit for what, and whether they are enough. */
#include "fusefs/store/internal.h"

struct member *members_next(const struct store *store, const struct member *after)
{
	for (int64_t i = after ? after->row.number + 1 : 0; i < MAX_MEMBERS; i++)
		if (store->members[i])
			return store->members[i];
	return NULL;
}

/* Makes a member that has no number yet. */
struct member *members_enrol(struct store *store, const char *path, const uint8_t id[16])
{
	struct member *member = member_new(store->disk, path, store->id, id);

	if (!member)
		return NULL;
	member->only_read = store->options.read_only;
	member->row.number = member->row.successor = NO_MEMBER;
	member->next_owned = store->owned;
	store->owned = member;
	return member;
}

/* Gives it the first free number. */
int members_seat(struct store *store, struct member *member)
{
	for (int i = 0; i < MAX_MEMBERS; i++) {
		if (!store->members[i]) {
			store->members[i] = member;
			member->row.number = i;
			return 0;
		}
	}
	return -E2BIG;
}

/* While opening: adds whichever member the path holds, under a number for the time being. */
int members_look_at(struct store *store, const char *path)
{
	FOR_MEMBERS (store, member)
		if (strcmp(member->path, path) == 0)
			return 0;

	struct member *member = members_enrol(store, path, NULL);
	return member ? members_seat(store, member) : -ENOMEM;
}

bool member_usable(const struct member *member)
{
	return member && member->present && member->vetted == member->arrivals &&
	       !member->write_error;
}

const char *member_state_name(enum member_state state)
{
	static const char *const names[MEMBER_STATES] = { "online", "slow", "read-only",
							  "missing" };

	return names[state];
}

enum member_state member_state(struct member *member, const char **cause)
{
	int error = member->write_error;

	*cause = NULL;
	if (!member->present) {
		*cause = member_absence(member);
		return MEMBER_MISSING;
	}
	if (error) {
		*cause = error == EROFS       ? "is on a read-only filesystem"
			 : error == ETIMEDOUT ? "did not finish a write"
					      : "failed a write";
		return MEMBER_READ_ONLY;
	}
	if (member_slow(member)) {
		*cause = "answers slowly";
		return MEMBER_SLOW;
	}
	return MEMBER_ONLINE;
}

/* A missing member that is being replaced has been given up, and has no vote. */
static bool majority(const struct store *store, unsigned count)
{
	unsigned voters = 0;

	FOR_MEMBERS (store, member)
		voters += !member->row.leaving || member->present;
	return 2 * count > voters;
}

bool members_suffice(const struct store *store, unsigned count)
{
	return majority(store, count) && count > store->strongest;
}

/* NULL, or why the members allow no writing. */
const char *members_read_only(const struct store *store)
{
	unsigned usable = 0;

	if (store->doubt)
		return store->doubt;
	FOR_MEMBERS (store, member)
		usable += member_usable(member);
	if (usable == 0)
		return "no member can be written";
	if (store->options.degraded || members_suffice(store, usable))
		return NULL;
	return majority(store, usable) ? "too few members are left for new writes to keep m"
				       : "no majority of the members can be written";
}

static bool suits_journal(const struct member *member)
{
	return member_usable(member) && !member_slow(member) && !member->full;
}

static bool staying(const struct member *member)
{
	return member_usable(member) && !member->row.leaving;
}

static bool suits_data(const struct member *member)
{
	return staying(member) && !member_slow(member);
}

static unsigned choose(const struct store *store, bool (*fit)(const struct member *),
		       struct member *chosen[MAX_MEMBERS])
{
	unsigned count = 0;

	FOR_MEMBERS (store, member)
		if (fit(member))
			chosen[count++] = member;
	return count;
}

unsigned members_for_journal(const struct store *store, struct member *chosen[MAX_MEMBERS])
{
	unsigned count = choose(store, suits_journal, chosen);

	return members_suffice(store, count) ? count : choose(store, member_usable, chosen);
}

/* Slow members, and then leaving ones, take new data only if it could not keep m without them. */
unsigned members_for_data(const struct store *store, unsigned m, struct member *chosen[MAX_MEMBERS])
{
	unsigned count = choose(store, suits_data, chosen);

	if (count <= m)
		count = choose(store, staying, chosen);
	return count > m ? count : choose(store, member_usable, chosen);
}

void members_probe(struct store *store, int64_t patience_ms)
{
	struct batch *batch = batch_new(MAX_MEMBERS);

	if (!batch)
		return;

	/* Probes do not pile up behind one that is stuck. */
	store_lock(store);
	FOR_MEMBERS (store, member)
		if (!member->probing || !member_slow(member)) {
			member->probing = true;
			batch_submit(batch, (unsigned)member->row.number, member);
		}
	store_unlock(store);
	batch_wait(batch, patience_ms);
	batch_detach(batch);

	store_lock(store);
	store->measured_at = clock_ms();
	store->cramped = space_cramped(store);
	store_unlock(store);
}

static struct member *next_to_vet(struct store *store, const struct member *after)
{
	store_lock(store);
	struct member *member = members_next(store, after);
	while (member && (store->doubt || !member->present || member->vetted == member->arrivals))
		member = members_next(store, member);
	store_unlock(store);
	return member;
}

/* A member that has just arrived is written only once its history is known to be ours. */
int members_vet(struct store *store, int64_t patience_ms, struct why *why)
{
	int rc = 0;

	for (struct member *member = NULL; (member = next_to_vet(store, member));) {
		unsigned arrival = member->arrivals;
		int diverges = journal_diverges(store, member, patience_ms);

		store_lock(store);
		if (diverges == 0)
			member->vetted = arrival;
		store_unlock(store);
		if (diverges > 0) {
			member_refuse(member, "holds a history that has diverged from the pool's");
			rc = why_set(why, -ESTALE, "%s and the other members " DIVERGED,
				     member->path);
		}
	}
	return rc;
}

static void announce(struct store *store)
{
	FOR_MEMBERS (store, member) {
		const char *cause;
		enum member_state state = member_state(member, &cause);
		bool news = state != member->announced && !store->options.hush_members;

		if (news && cause)
			store_log(store, "member %s is %s: it %s", member->path,
				  member_state_name(state), cause);
		else if (news)
			store_log(store, "member %s is online", member->path);
		member->announced = state;
		if (space_spare(store, member, PURSE_USERS) > 0)
			member->full = false;
	}

	const char *reason = store->options.read_only ? NULL : members_read_only(store);
	if (reason && reason != store->announced)
		store_log(store, "the pool is read-only: %s", reason);
	else if (reason != store->announced)
		store_log(store, "the pool can be written again");
	store->announced = reason;
}

void members_refresh(struct store *store)
{
	struct why why;

	members_probe(store, SLOW_MS);
	members_vet(store, SLOW_MS, &why);
	store_lock(store);
	announce(store);
	store_unlock(store);
}

struct tally_row member_tally(const struct member *member)
{
	return (struct tally_row){ member->row.number, member->read_errors, member->write_errors,
				   member->checksum_errors };
}

void members_save_tallies(struct store *store)
{
	FOR_MEMBERS (store, member) {
		struct tally_row saved = { .member = member->row.number },
				 now = member_tally(member);

		if (meta_get(store->meta, TABLE_TALLY, &saved) != -EIO &&
		    memcmp(&saved, &now, sizeof(now)) != 0)
			meta_put(store->meta, TABLE_TALLY, &now);
	}
}
