/*
 * Reading the journal when a pool is opened: bringing the database up to the last commit, from a
 * checkpoint if need be. It waits for the members without letting the lock go.
 *
 * Where the members show signs of a commit that cannot be read, the pool is in doubt: it opens at
 * the last commit that can be, read-only, so that members which return find nothing changed.
 */
#include "fusefs/journal/catalog.h"
#include "fusefs/journal/internal.h"

#define NEW_DATABASE_NAME DATABASE_NAME ".new"

struct replay {
	struct journal *journal;
	struct catalog *catalog;

	/* The database that is being brought forward: the journal's own, or a new one. */
	struct meta *meta;
	struct head head;

	/* The generation whose checkpoint was restored, until that is known to be valid; or 0. */
	int64_t unvouched;

	/* The kernel may have cached its rows. Whatever would change one gives -EBUSY. */
	bool in_use;
};

/* Generations that follow one another, the newest first, and the commit that begins each. */
struct path {
	unsigned count;
	const struct catalog_entry *entries[MAX_GENERATIONS];
	int64_t firsts[MAX_GENERATIONS];
};

static void stand_at(struct replay *replay, const struct generation *generation,
		     const struct record_header *header, uint64_t start, uint64_t end)
{
	replay->head = (struct head){ .generation = generation->number,
				      .generation_id = generation->id,
				      .commit = header->commit,
				      .hash = header->hash,
				      .start = (int64_t)start,
				      .end = (int64_t)end };
	memcpy(replay->head.pool, replay->journal->env->id, sizeof(replay->head.pool));
}

static bool lacks_feature(const struct meta *meta)
{
	return meta_unknown_feature(meta) && !meta_unknown_feature(meta)->readable;
}

static void drop_new_database(struct replay *replay)
{
	if (replay->meta != replay->journal->meta) {
		meta_close(replay->meta);
		meta_unlink(env_file(replay->journal->env, NEW_DATABASE_NAME).text);
	}
	replay->meta = replay->journal->meta;
	replay->head = replay->journal->head;
	replay->unvouched = replay->journal->restored_from = 0;
}

/*
 * A restored checkpoint is valid once its generation's row says so. Format 1 has no such rows, and
 * its checkpoints are always valid.
 */
static void seek_voucher(struct replay *replay)
{
	struct generation_row row = { .number = replay->unvouched };

	if (replay->unvouched &&
	    (meta_get(replay->meta, TABLE_GENERATION, &row) == -ENOENT || row.has_checkpoint))
		replay->unvouched = 0;
}

/* The new database has no head until it is whole, so one that is cut short is never used. */
static int apply_checkpoint(struct replay *replay, struct meta *meta, struct layout *layout,
			    struct record_header *header)
{
	uint64_t position = 0;
	int rc;

	do {
		size_t size = 0, skip = position == 0 ? RECORD_HEADER_SIZE : 0;
		uint8_t *bytes = NULL;

		rc = generation_read_run(replay->journal, layout, &position, &bytes, &size);
		if (rc == 0 && size < skip)
			rc = -ENODATA;
		if (rc == 0 && skip > 0)
			record_header_read(header, bytes);
		if (rc == 0)
			rc = meta_apply(meta, bytes + skip, size - skip);
		if (rc == 0 && meta_save(meta, NULL) == -EIO)
			rc = -EIO;
		free(bytes);
	} while (rc == 0 && !layout->run.last);
	return rc == 0 && (header->commit < 1 || header->commit > INT64_MAX / 4) ? -ENODATA : rc;
}

static int restore_checkpoint(struct replay *replay, const struct generation *generation)
{
	struct record_header header = { 0 };
	struct layout layout;
	struct meta *meta;

	int rc = meta_create(&meta, env_file(replay->journal->env, NEW_DATABASE_NAME).text);
	if (rc < 0)
		return rc;
	replay->meta = meta;

	generation_layout(replay->journal, generation, JOURNAL_CHECKPOINT, &layout);
	rc = apply_checkpoint(replay, meta, &layout, &header);
	if (rc < 0)
		return rc == -EIO && !lacks_feature(meta) ? -ENODATA : rc;
	stand_at(replay, generation, &header, 0, 0);
	replay->journal->restored_from = generation->id;
	replay->unvouched = generation->number;
	seek_voucher(replay);
	return 0;
}

/* A log may begin with commits that the head has passed, and those need not decode. */
static uint64_t skip_known_records(struct replay *replay, struct layout *layout)
{
	struct head *head = &replay->head;
	bool within = (uint64_t)head->generation_id == layout->run.segment;
	uint64_t end = within ? (uint64_t)head->end : 0;

	while (generation_find_run(replay->journal, layout, end) == 0 &&
	       layout->run.sequence <= (uint64_t)head->commit) {
		end += run_size(&layout->run);
		if (within && layout->run.sequence < (uint64_t)head->commit)
			head->start = (int64_t)end;
		if (within)
			head->end = (int64_t)end;
	}
	return end;
}

/* Applies the records that follow the head and come before commit `limit`, as far as they go. */
static int replay_log(struct replay *replay, const struct generation *generation, int64_t limit)
{
	struct head *head = &replay->head;
	struct layout layout;
	int rc = 0;

	generation_layout(replay->journal, generation, JOURNAL_LOG, &layout);
	for (uint64_t end = skip_known_records(replay, &layout);
	     rc == 0 && head->commit + 1 < limit;) {
		uint64_t start = end;
		struct record record;

		rc = generation_read_record(replay->journal, &layout, &end, &record);
		if (rc == 0 && (record.header.commit != head->commit + 1 ||
				record.header.parent != head->hash))
			rc = -ENODATA;
		if (rc == 0 && replay->in_use && record.size > RECORD_HEADER_SIZE)
			rc = -EBUSY;
		if (rc == 0)
			rc = meta_apply(replay->meta, record.bytes + RECORD_HEADER_SIZE,
					record.size - RECORD_HEADER_SIZE);
		if (rc == 0) {
			stand_at(replay, generation, &record.header, start, end);
			seek_voucher(replay);
		}

		/*
		 * A database that is in use is not saved: it may have changes that the journal
		 * lacks.
		 */
		if (rc == 0 && !replay->in_use && meta_retained(replay->meta) > COMMIT_BYTES &&
		    meta_save(replay->meta, head) == -EIO)
			rc = -EIO;
		free(record.bytes);
	}
	return rc == -ENODATA ? 0 : rc;
}

static int read_header_at(struct journal *journal, const struct generation *generation,
			  uint64_t position, struct record_header *header)
{
	struct record record;
	int rc = generation_record_at(journal, generation, position, &record);

	*header = record.header;
	free(record.bytes);
	return rc;
}

/* Follows the links back from the path's oldest generation, as far as one with the id `goal`. */
static int extend_path(struct replay *replay, struct path *path, int64_t goal)
{
	for (;;) {
		const struct generation *oldest = &path->entries[path->count - 1]->generation;
		struct record_header first;

		if (oldest->id == goal)
			return 0;

		int rc = read_header_at(replay->journal, oldest, 0, &first);
		if (rc < 0)
			return rc == -ENODATA ? 0 : rc;

		const struct catalog_entry *before =
			catalog_find(replay->catalog, first.predecessor);
		if (!before || before->generation.number >= oldest->number)
			return 0;
		path->firsts[path->count - 1] = first.commit;
		path->entries[path->count++] = before;
	}
}

static int follow_path(struct replay *replay, const struct path *path, unsigned from)
{
	int rc = 0;

	for (unsigned i = from + 1; rc == 0 && i-- > 0;)
		rc = replay_log(replay, &path->entries[i]->generation,
				i ? path->firsts[i - 1] : INT64_MAX);
	return rc;
}

/* Returns 0 if the journal's own database has reached the path's end, -ENODATA, or -errno. */
static int catch_up(struct replay *replay, struct path *path)
{
	int rc = extend_path(replay, path, replay->head.generation_id);

	if (rc == 0 && path->entries[path->count - 1]->generation.id == replay->head.generation_id)
		rc = follow_path(replay, path, path->count - 1);
	replay->journal->head = replay->head;
	return rc == 0 && replay->head.generation_id != path->entries[0]->generation.id ? -ENODATA
											: rc;
}

/* Starts from the newest checkpoint that will do. An older one would need the same logs. */
static int rebuild(struct replay *replay, struct path *path)
{
	int rc = extend_path(replay, path, 0);

	for (unsigned i = 0; rc == 0 && i < path->count; i++) {
		if (!path->entries[i]->holders[JOURNAL_CHECKPOINT])
			continue;
		rc = restore_checkpoint(replay, &path->entries[i]->generation);
		if (rc == 0)
			rc = follow_path(replay, path, i);
		if (rc != -ENODATA && (rc < 0 || !replay->unvouched))
			return rc;
		drop_new_database(replay);
		rc = 0;
	}
	return rc < 0 ? rc : -ENODATA;
}

/*
 * Whether an acknowledged commit may follow the head. Such a commit was synced on the whole set,
 * and the next one was begun only after that. So a record that nothing follows is merely torn if a
 * member of the set lacks it, or if it fails to decode although at most m members are away.
 * Witnesses know nothing of records, so without any member of the set, the answer must be yes.
 */
static bool may_continue(const struct replay *replay, const struct catalog_entry *entry)
{
	const struct generation *generation = &entry->generation;
	uint64_t end = (uint64_t)replay->head.end;
	unsigned heard = 0, longer = 0;
	struct layout layout;

	generation_layout(replay->journal, generation, JOURNAL_LOG, &layout);
	if (generation->size[JOURNAL_LOG] > end &&
	    generation_continues(&layout, end, replay->head.commit + 1))
		return true;

	/* What a member failed to read may be intact, so it counts as away. */
	for (unsigned i = 0; i < MAX_MEMBERS; i++) {
		const struct member *member = generation->members[i];
		bool has_more = catalog_log_goes_on(entry, i, end);

		if (!(entry->holders[JOURNAL_LOG] & bit(i)) ||
		    (has_more && (!member_may(member, BE_READ) ||
				  member_errors(member).read_errors !=
					  replay->catalog->read_errors[member_number(member)])))
			continue;
		heard++;
		longer += has_more;
	}
	return longer == heard && (heard < generation->k || generation->k == 0);
}

/* Whether the database stands at a commit of another history, or at one the members never had. */
static int contradicts(const struct replay *replay, const struct catalog_entry *own)
{
	struct record_header header;
	int rc = read_header_at(replay->journal, &own->generation, (uint64_t)replay->head.start,
				&header);

	if (rc == -ENODATA)
		return 0;
	return rc < 0 ? rc
		      : header.commit != replay->head.commit || header.hash != replay->head.hash;
}

/* The database may be one commit ahead, if it took in a record that a power cut then tore. */
static bool database_ahead(const struct replay *replay, const struct catalog_entry *newest)
{
	const struct head *head = &replay->head;

	if (!newest || head->generation > newest->generation.number)
		return true;
	return head->generation_id == newest->generation.id &&
	       (uint64_t)head->start > newest->generation.size[JOURNAL_LOG];
}

/* Reaches the newest generation or, with no database to fall back on, the newest that it can. */
static int advance(struct replay *replay, const struct catalog_entry *newest, bool trusted)
{
	int rc = -ENODATA;

	for (const struct catalog_entry *at = newest; at && rc == -ENODATA;) {
		struct path path = { .count = 1, .entries = { at } };

		if (trusted)
			rc = catch_up(replay, &path);
		if (rc == -ENODATA)
			rc = replay->in_use ? -EBUSY : rebuild(replay, &path);
		if (rc == -ENODATA && replay->meta)
			return 0;
		at = catalog_next_marked(replay->catalog, path.entries[path.count - 1]);
	}
	return rc;
}

/* Each database may know of damage that the other does not. */
static void merge_damage(struct meta *meta, const struct damage_row *seen)
{
	struct damage_row damage = { .segment = seen->segment };

	if (seen->segment != JOURNAL_SEGMENT &&
	    meta_get(meta, TABLE_SEGMENT, &(struct segment_row){ .id = seen->segment }) < 0)
		return;
	meta_get(meta, TABLE_DAMAGE, &damage);
	damage.fragments |= seen->fragments;
	damage.gone |= seen->gone;
	damage.lost |= seen->lost;
	meta_put(meta, TABLE_DAMAGE, &damage);
}

/*
 * The journal lacks the error counts, the scrubs, the unfinished jobs, and any damage that was seen
 * while the pool could not be written. A source that fails part-way only gives less.
 */
static void carry_notes(struct meta *from, struct meta *to)
{
	struct damage_row damage = { .segment = -1 };

	while (meta_next_damage(from, damage.segment, &damage) == 0)
		merge_damage(to, &damage);
	for (int id = 0; id < MAX_MEMBERS; id++) {
		struct errors_row errors = { .member = id };
		struct scan_row scan = { .id = id };
		struct job_row job;

		if (meta_job_at(from, id, &job) == 0)
			meta_put(to, TABLE_JOB, &job);
		if (meta_get(from, TABLE_ERRORS, &errors) == 0)
			meta_put(to, TABLE_ERRORS, &errors);
		if (meta_get(from, TABLE_SCAN, &scan) == 0)
			meta_put(to, TABLE_SCAN, &scan);
	}
}

static void salvage_notes(const struct env *env, struct meta *to)
{
	struct head head = { 0 };
	struct meta *damaged;

	if (meta_open_damaged(&damaged, env_file(env, DATABASE_NAME).text) < 0)
		return;
	if (meta_get(damaged, TABLE_HEAD, &head) == 0 &&
	    memcmp(head.pool, env->id, sizeof(head.pool)) == 0)
		carry_notes(damaged, to);
	meta_fail(damaged, "it is being replaced");
	meta_close(damaged);
}

static int install_new_database(struct replay *replay)
{
	struct journal *journal = replay->journal;
	struct env_path path = env_file(journal->env, DATABASE_NAME);

	if (journal->meta)
		carry_notes(journal->meta, replay->meta);
	else
		salvage_notes(journal->env, replay->meta);
	if (!journal->meta || meta_error(journal->meta))
		meta_put(replay->meta, TABLE_SCAN, &(struct scan_row){ .id = SCAN_OWED });

	if (meta_save(replay->meta, &replay->head) == -EIO)
		return -EIO;
	meta_close(journal->meta);
	journal->meta = replay->meta;
	return meta_move(journal->meta, path.text);
}

static int refuse_diverged(const struct catalog_entry *a, const struct catalog_entry *b,
			   struct why *why)
{
	const char *paths[2] = { "the database", "the database" };

	for (unsigned i = 0; i < MAX_MEMBERS; i++) {
		if (a->marked_on[i])
			paths[0] = member_path(a->marked_on[i]);
		if (b && b->marked_on[i])
			paths[1] = member_path(b->marked_on[i]);
	}
	return why_set(why, -ESTALE, "%s and %s " DIVERGED, paths[0], paths[1]);
}

static int follow_members(struct replay *replay, bool distrust_database, struct why *why)
{
	struct journal *journal = replay->journal;
	struct catalog_entry *own =
		replay->meta ? catalog_find(replay->catalog, replay->head.generation_id) : NULL;

	/* The database saw its marker, on a member that may have gone since. */
	if (own)
		own->marked = true;

	const struct catalog_entry *newest = catalog_next_marked(replay->catalog, NULL);
	const struct catalog_entry *rival =
		newest ? catalog_next_marked(replay->catalog, newest) : NULL;
	if (rival && rival->generation.number == newest->generation.number)
		return refuse_diverged(newest, rival, why);

	if (replay->meta && !distrust_database && database_ahead(replay, newest)) {
		journal->doubt = "the database is ahead of the members that are present";
		return 0;
	}
	if (replay->meta && !distrust_database && !own &&
	    replay->head.generation == newest->generation.number)
		return refuse_diverged(newest, NULL, why);

	int rc = own ? contradicts(replay, own) : 0;
	if (rc < 0)
		return rc;
	rc = advance(replay, newest, replay->meta && rc == 0 && !distrust_database);
	if (rc < 0)
		return rc;

	struct catalog_entry *current = catalog_find(replay->catalog, replay->head.generation_id);
	if (current)
		generation_learn_shape(journal, &current->generation, (uint64_t)replay->head.start);
	if (!current || current != newest || may_continue(replay, current))
		journal->doubt =
			"the newest metadata cannot be read from the members that are present";
	else if (current->generation.size[JOURNAL_LOG] > (uint64_t)replay->head.end)
		env_log(journal->env, "passing over a commit that a crash cut short");
	return 0;
}

static int explain(const struct replay *replay, int rc, struct why *why)
{
	const char *path = replay->journal->env->directory;

	if (rc == -ENODATA)
		return why_set(
			why, rc,
			"the metadata of %s cannot be read from the members that are present; "
			"attach more of them, and run 'lacuna recover'",
			path);
	if (rc == -EPROTONOSUPPORT)
		return why_set(why, rc,
			       "a later version of Lacuna wrote the journal of %s; upgrade", path);
	if (rc == -EIO && replay->meta && lacks_feature(replay->meta))
		return why_set(why, -EPROTONOSUPPORT,
			       "%s uses the feature '%s' of a later version of Lacuna; upgrade",
			       path, meta_unknown_feature(replay->meta)->name);
	if (rc == -EIO && replay->meta)
		return why_set(why, rc, "cannot replay the journal of %s: %s", path,
			       meta_failure(replay->meta));
	return why_set(why, rc, "cannot replay the journal of %s: %s", path, strerror(-rc));
}

int journal_replay(struct journal *journal, struct catalog *catalog, bool distrust_database,
		   struct why *why)
{
	struct replay replay = {
		.journal = journal, .catalog = catalog, .meta = journal->meta, .head = journal->head
	};
	int rc = catalog_make(journal, catalog, why);

	journal->doubt = NULL;
	if (rc == 0)
		rc = follow_members(&replay, distrust_database, why);

	/* A database that knows more than the members can show is kept. */
	if (rc == 0 && replay.meta != journal->meta && journal->meta && journal->doubt &&
	    journal->head.commit > replay.head.commit)
		drop_new_database(&replay);
	if (rc == 0 && replay.meta != journal->meta)
		rc = install_new_database(&replay);

	if (rc == 0) {
		journal->head = replay.head;
		catalog_note_abandoned(replay.catalog, journal);
	} else {
		if (rc != -ESTALE)
			rc = explain(&replay, rc, why);
		drop_new_database(&replay);
	}
	return rc;
}

int journal_replay_in_use(struct journal *journal, struct catalog *catalog)
{
	struct replay replay = { .journal = journal,
				 .catalog = catalog,
				 .meta = journal->meta,
				 .head = journal->head,
				 .in_use = true };
	const char *doubt = journal->doubt;
	struct why why;
	int rc = catalog_make(journal, catalog, &why);

	journal->doubt = NULL;
	if (rc == 0)
		rc = follow_members(&replay, false, &why);
	if (rc < 0)
		journal->doubt = doubt;
	catalog_note_abandoned(catalog, journal);
	return rc;
}
