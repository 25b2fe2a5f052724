/* Opening and closing the store, and what it does as time passes. */
#include "fusefs/store/internal.h"

#define COMMIT_AFTER_MS 3000 /* leaves two of the promised five seconds for the disks */
#define COMMIT_IDLE_MS 400   /* sync() never reaches a mount, so a pause has to stand in for it */
#define SEAL_AFTER_MS 1000

/* A commit wakes every disk, so lazy updates wait for another change, or for a day. */
#define LAZY_FOR_MS (24 * 3600 * 1000)

struct meta *store_lock(struct store *store)
{
	env_lock(store->env);
	return store->meta;
}

void store_unlock(struct store *store)
{
	env_unlock(store->env);
}

void store_yield(struct store *store)
{
	env_yield(store->env);
}

const struct store_activity *store_activity(const struct store *store)
{
	return &store->activity;
}

struct segments *store_segments(const struct store *store)
{
	return store->segments;
}

void store_on_full(struct store *store, store_reclaimer *reclaim, void *context)
{
	store->reclaim = reclaim;
	store->context = context;
}

static void on_journal_full(void *store)
{
	space_drop_ballast(store);
}

int store_open(struct store **out, struct env *env, struct members *members,
	       struct journal *journal, struct why *why)
{
	struct store *store = malloc(sizeof(*store));
	if (!store)
		return why_set(why, -ENOMEM, "out of memory");

	*store =
		(struct store){ .env = env,
				.members = members,
				.journal = journal,
				.meta = journal_meta(journal),
				.activity = { .changed_at = clock_ms(), .churn = 1 },
				.audit_due = !meta_count(journal_meta(journal), COUNTER_AUDITED, 0),
				.sealed = PTHREAD_COND_INITIALIZER };
	store->segments = segments_new(env, members, store->meta);
	preallocations_count(store);

	store->rotation = (uint64_t)meta_count(store->meta, COUNTER_RUN, 0);
	store->readahead = readahead_new();

	int error = store->segments && store->readahead ? placers_start(store) : ENOMEM;
	if (error) {
		store_free(store);
		return why_set(why, -error, "cannot start a thread: %s", strerror(error));
	}
	if ((error = carry_restore(store)) < 0) {
		store_free(store);
		return why_set(
			why, error, "cannot read the data in the journal of %s: %s", env->directory,
			error == -EIO ? meta_failure(journal_meta(journal)) : strerror(-error));
	}
	journal_on_full(journal, on_journal_full, store);
	*out = store;
	return 0;
}

int store_finish(struct store *store, struct why *why)
{
	store_refresh(store);

	int rc = store_commit_and_reap(store);
	if (rc == 0 && commit_seal(store) == 0 && journal_writable(store->journal))
		space_keep_ballast(store);
	journal_await_save(store->journal);
	store_save(store);
	journal_await_save(store->journal);
	if (rc == 0 || store->activity.durable >= store->owed)
		return 0;
	return why_set(why, rc,
		       "the last changes to %s are lost, as they could not be committed: %s",
		       store->env->directory,
		       meta_error(store->meta) ? meta_failure(store->meta) : strerror(-rc));
}

#define FREE_LIST(list)                                                                            \
	while (list) {                                                                             \
		void *first = (list);                                                              \
		(list) = (list)->next;                                                             \
		free(first);                                                                       \
	}

void store_free(struct store *store)
{
	if (!store)
		return;
	placers_stop(store);
	journal_on_full(store->journal, NULL, NULL);

	FREE_LIST(store->buffers)
	FREE_LIST(store->open_segments)
	FREE_LIST(store->deletions)
	free(store->sort);
	readahead_free(store->readahead);
	segments_free(store->segments);
	map_clear(&store->touched_runs);
	map_clear(&store->touched_segments);
	map_clear(&store->with_gaps);
	map_clear(&store->preallocated);
	map_clear(&store->preallocated_by_policy);
	free(store);
}

void store_probe(struct store *store)
{
	members_probe(store->members, SLOW_MS);
	space_measure(store);
}

static void announce_refusal(struct store *store)
{
	const char *reason = store->env->options.read_only ? NULL : journal_refusal(store->journal);

	if (reason && reason != store->announced)
		env_log(store->env, "the pool is read-only: %s", reason);
	else if (reason != store->announced)
		env_log(store->env, "the pool can be written again");
	store->announced = reason;
}

/* The fragments that were left to missing members are rebuilt once those are back. */
static void fill_gaps(struct store *store)
{
	int64_t segment;

	if (!journal_may_collect(store->journal))
		return;
	for (size_t cursor = 0; map_next(&store->with_gaps, &cursor, &segment);)
		segment_ask_healing(store->segments, segment);
	map_clear(&store->with_gaps);
}

void store_refresh(struct store *store)
{
	struct why why;

	store_probe(store);
	journal_reconsider(store->journal);
	journal_verify_members(store->journal, SLOW_MS, &why);
	members_announce(store->members);
	announce_refusal(store);
	fill_gaps(store);
	FOR_MEMBERS (store->members, member)
		if (space_spare(store, member, FOR_USERS) > 0)
			journal_note_room(store->journal, member);
}

static bool commit_due(struct store *store, bool refreshed)
{
	if (!journal_writable(store->journal) || (store->commit_error && !refreshed))
		return false;
	if (store->lazy_since && clock_ms() - store->lazy_since >= LAZY_FOR_MS)
		return true;
	if (refreshed && segments_have_unjournaled_damage(store->segments))
		return true;
	if (store->dirty_since && clock_ms() - store->dirty_since >= COMMIT_AFTER_MS)
		return true;
	if (store->flushed < store->promised &&
	    clock_ms() - store->activity.changed_at >= COMMIT_IDLE_MS)
		return true;
	return meta_unlogged(store->meta) > COMMIT_BYTES ||
	       (refreshed && (store->commit_error || journal_roll_due(store->journal)));
}

static bool seal_due(const struct store *store)
{
	return journal_writable(store->journal) && journal_needs_record(store->journal, true) &&
	       !store->dirty_since && clock_ms() - store->activity.committed_at >= SEAL_AFTER_MS;
}

static void announce_failure(struct store *store)
{
	int error = meta_error(store->meta) ? -EBADMSG : store->commit_error;

	if (error == store->announced_error)
		return;
	if (error == -EBADMSG)
		env_log(store->env,
			"the pool has stopped at its last commit (%s): unmount it, and mount it "
			"again",
			meta_failure(store->meta));
	else if (error)
		env_log(store->env, "changes cannot be committed: %s", strerror(-error));
	else
		env_log(store->env, "changes are being committed again");
	store->announced_error = error;
}

void store_tick(struct store *store, bool refreshed)
{
	if (commit_due(store, refreshed))
		store_commit(store);
	else if (refreshed && seal_due(store))
		commit_seal(store);
	else if (refreshed && !store->lazy_since && meta_unsaved(store->meta))
		store_save(store);
	announce_failure(store);
}
