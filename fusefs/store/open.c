/*
 * Opening and closing a pool.
 *
 * Opening starts from paths. Their labels say which members they are, the journal on those says
 * which members the pool has, and only then does each get its number.
 */
#include "fusefs/store/internal.h"

#include <stdio.h>
#include <unistd.h>
#include <uuid/uuid.h>

struct store *store_new(const struct store_options *options)
{
	struct store *store = malloc(sizeof(*store));

	if (store)
		*store = (struct store){ .options = *options,
					 .disk = options->disk ? options->disk : &system_disk,
					 .lock_file = -1,
					 .lock = PTHREAD_MUTEX_INITIALIZER,
					 .compacting = PTHREAD_MUTEX_INITIALIZER,
					 .changed = PTHREAD_COND_INITIALIZER,
					 .sealed = PTHREAD_COND_INITIALIZER,
					 .tick = PTHREAD_COND_INITIALIZER,
					 .churn = 1,
					 .saved_at = clock_ms(),
					 .changed_at = clock_ms() };
	return store;
}

static void stop_upkeep(struct store *store)
{
	store_lock(store);
	store->upkeep_stopped = store->jobs_stopped = true;
	pthread_cond_broadcast(&store->tick);
	store_unlock(store);
	while (store->thread_count > 1)
		pthread_join(store->threads[--store->thread_count], NULL);
}

#define FREE_LIST(list)                                                                            \
	while (list) {                                                                             \
		void *first = (list);                                                              \
		(list) = (list)->next;                                                             \
		free(first);                                                                       \
	}

void store_free(struct store *store)
{
	stop_upkeep(store);
	store_lock(store);
	store->stopping = true;
	pthread_cond_signal(&store->sealed);
	store_unlock(store);
	if (store->thread_count > 0)
		pthread_join(store->threads[0], NULL);

	for (struct member *member = store->owned, *next; member; member = next) {
		next = member->next_owned;
		member_free(member);
	}
	for (const struct known_stripe *known = store->stripes; known; known = known->next)
		lacuna_stripe_free(known->stripe);

	struct known_stripe *stripes = store->stripes;
	FREE_LIST(stripes)
	FREE_LIST(store->buffers)
	FREE_LIST(store->open_segments)
	FREE_LIST(store->doomed)

	map_clear(&store->touched_runs);
	map_clear(&store->touched_segments);
	map_clear(&store->to_heal);
	meta_close(store->meta);
	if (store->lock_file >= 0)
		close(store->lock_file);
	free(store->path);
	free(store);
}

/* A database that is missing, damaged or another pool's is as good as none. */
static int open_database(struct store *store, struct why *why)
{
	struct pooldir_path path = pooldir_file(store, DATABASE_NAME);
	struct head *head = &store->journal.head;

	int rc = meta_open(&store->meta, path.text);
	if (rc == -EPROTONOSUPPORT)
		return why_set(why, rc, "a later version of Lacuna wrote %s; upgrade", path.text);
	if (rc < 0 && rc != -ENOENT && rc != -EBADMSG)
		return why_set(why, rc, "cannot open %s: %s", path.text, strerror(-rc));
	if (rc == 0 && meta_get(store->meta, TABLE_HEAD, head) == 0 &&
	    uuid_compare(head->pool, store->id) == 0)
		return 0;

	if (rc != -ENOENT)
		store_log(store, "%s is damaged; rebuilding it from the members", path.text);
	meta_close(store->meta);
	store->meta = NULL;
	*head = (struct head){ 0 };
	return 0;
}

static struct member *find_present(const struct store *store, const uint8_t id[16])
{
	for (struct member *member = store->owned; member; member = member->next_owned)
		if (member->present && uuid_compare(member->id, id) == 0)
			return member;
	return NULL;
}

static int check_labels(struct store *store, struct why *why)
{
	FOR_MEMBERS (store, member) {
		const struct member *twin =
			member->present ? find_present(store, member->id) : member;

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

static struct member *member_for(struct store *store, const struct member_row *row)
{
	struct member *member = find_present(store, row->id);
	struct tally_row tally = { .member = row->number };

	if (!member || member->row.number != NO_MEMBER)
		member = members_enrol(store, row->path, row->id);
	if (!member)
		return NULL;

	member->row = *row;
	if (meta_get(store->meta, TABLE_TALLY, &tally) == 0) {
		member->read_errors = tally.read_errors;
		member->write_errors = tally.write_errors;
		member->checksum_errors = tally.checksum_errors;
	}
	return member;
}

static unsigned count_present(const struct store *store)
{
	unsigned count = 0;

	FOR_MEMBERS (store, member)
		count += member->present;
	return count;
}

/*
 * Numbers the members as the metadata does, and looks for the rest where they were last seen.
 * Returns 1 if that found any, whose journal has not been read yet; otherwise 0 or -errno.
 */
static int seat_members(struct store *store)
{
	for (struct member *member = store->owned; member; member = member->next_owned)
		member->row.number = NO_MEMBER;
	memset(store->members, 0, sizeof(store->members));

	for (int number = 0; number < MAX_MEMBERS; number++) {
		struct member_row row = { .number = number };
		int rc = meta_get(store->meta, TABLE_MEMBER, &row);

		if (rc == -ENOENT)
			continue;
		if (rc < 0)
			return rc;
		store->members[number] = member_for(store, &row);
		if (!store->members[number])
			return -ENOMEM;
	}

	unsigned known = count_present(store);
	members_probe(store, SLOW_MS);
	return count_present(store) > known;
}

static void dismiss_strangers(struct store *store)
{
	for (struct member *member = store->owned; member; member = member->next_owned) {
		if (member->row.number != NO_MEMBER)
			continue;
		if (member->present)
			store_log(store, "%s is no longer a member of this pool, and is ignored",
				  member->path);
		member_refuse(member, "is no longer a member");
	}
}

static int find_state(struct store *store, bool distrust_database, struct why *why)
{
	int rc;

	members_probe(store, HUNG_MS);
	do {
		rc = check_labels(store, why);
		if (rc == 0)
			rc = journal_replay(store, distrust_database, why);
		if (rc < 0)
			return rc;
		distrust_database = false;
		rc = seat_members(store);
	} while (rc > 0);
	if (rc == 0 && (rc = check_labels(store, why)) < 0)
		return rc;

	if (rc == 0) {
		dismiss_strangers(store);
		segments_count(store);
		rc = journal_review(store);
	}
	if (meta_error(store->meta))
		return why_set(why, -EIO,
			       "the database of %s has failed (%s); try again to rebuild it",
			       store->path, meta_failure(store->meta));
	return rc < 0 ? why_set(why, rc, "cannot open %s: %s", store->path, strerror(-rc)) : 0;
}

int store_load(struct store *store, bool distrust_database, struct why *why)
{
	int rc = open_database(store, why);

	if (rc == 0)
		rc = find_state(store, distrust_database, why);
	if (rc == 0)
		rc = members_vet(store, HUNG_MS, why);
	if (rc == 0)
		rc = roster_write(store, NULL, why);
	return rc;
}

static int start_thread(struct store *store, void *(*run)(void *), struct why *why)
{
	int error = pthread_create(&store->threads[store->thread_count], NULL, run, store);

	if (error)
		return why_set(why, -error, "cannot start a thread: %s", strerror(error));
	store->thread_count++;
	return 0;
}

static void note_new_paths(struct store *store)
{
	FOR_MEMBERS (store, member) {
		if (strcmp(member->row.path, member->path) == 0)
			continue;
		snprintf(member->row.path, PATH_MAX, "%s", member->path);
		meta_put(store->meta, TABLE_MEMBER, &member->row);
	}
}

/* The first commit makes durable all that replay accepted, before anything depends on it. */
int store_start(struct store *store, struct why *why)
{
	int rc = start_thread(store, placer_run, why);
	if (rc < 0)
		return rc;

	members_refresh(store);
	bool writable = !store_read_only(store);
	store_lock(store);
	commit_save(store);
	if (writable)
		note_new_paths(store);
	store_unlock(store);

	/* If this fails, the pool can still be read, and says why it cannot be written. */
	if (writable && repair_journal(store, false) == 0)
		space_keep_ballast(store);
	if (store->options.background)
		rc = start_thread(store, upkeep_run_clock, why);
	if (store->options.background && rc == 0)
		rc = start_thread(store, upkeep_run_janitor, why);
	return rc;
}

int store_open(struct store **out, const char *path, const struct store_options *options,
	       struct why *why)
{
	struct store *store = store_new(options);
	if (!store)
		return why_set(why, -ENOMEM, "out of memory");

	/* The roster is looked for first, so that a mistyped path gains no lock file. */
	int rc = roster_read_id(path, store->id, why);
	if (rc == 0)
		rc = pooldir_claim(store, path, why);
	if (rc == 0)
		rc = roster_read(store, why);
	if (rc == 0)
		rc = store_load(store, false, why);
	if (rc == 0)
		rc = store_start(store, why);
	if (rc < 0)
		store_free(store);
	*out = rc < 0 ? NULL : store;
	return rc;
}

int store_close(struct store *store, struct why *why)
{
	stop_upkeep(store);
	members_refresh(store);

	int rc = commit_and_reap(store);
	if (rc == 0 && commit_seal(store) == 0 && !store_read_only(store))
		space_keep_ballast(store);

	store_lock(store);
	commit_save(store);
	rc = store->durable < store->owed ? rc : 0;
	if (rc < 0)
		why_set(why, rc,
			"the last changes to %s are lost, as they could not be committed: %s",
			store->path,
			meta_error(store->meta) ? meta_failure(store->meta) : strerror(-rc));
	store_unlock(store);
	store_free(store);
	return rc;
}
