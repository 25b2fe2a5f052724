/*
 * Reading the journal when a pool is opened: bringing the database up to the last commit, from a
 * checkpoint if need be. No other thread runs yet.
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
	if (rc == 0)
		stand_at(replay, generation, &header, 0, 0);
	else if (lacks_feature(meta))
		return rc;
	else
		drop_new_database(replay);
	return rc == -EIO ? -ENODATA : rc;
}

/* Applies the records that follow the head and come before commit `limit`, as far as they go. */
static int replay_log(struct replay *replay, const struct generation *generation, int64_t limit)
{
	struct head *head = &replay->head;
	uint64_t end = head->generation_id == generation->id ? (uint64_t)head->end : 0;
	struct layout layout;
	int rc = 0;

	generation_layout(replay->journal, generation, JOURNAL_LOG, &layout);

	/* The first record repeats the checkpoint's commit, and need not decode. */
	while (head->generation_id == generation->id &&
	       generation_find_run(replay->journal, &layout, end) == 0 &&
	       layout.run.sequence == (uint64_t)head->commit)
		head->end = (int64_t)(end += run_size(&layout.run));

	while (rc == 0 && head->commit + 1 < limit) {
		struct record_header header;
		uint64_t start = end;
		uint8_t *bytes;
		size_t size;

		rc = generation_read_record(replay->journal, &layout, &end, &header, &bytes, &size);
		if (rc == 0 && (header.commit != head->commit + 1 || header.parent != head->hash))
			rc = -ENODATA;
		if (rc == 0)
			rc = meta_apply(replay->meta, bytes + RECORD_HEADER_SIZE,
					size - RECORD_HEADER_SIZE);
		if (rc == 0)
			stand_at(replay, generation, &header, start, end);
		if (rc == 0 && meta_retained(replay->meta) > COMMIT_BYTES &&
		    meta_save(replay->meta, head) == -EIO)
			rc = -EIO;
		free(bytes);
	}
	return rc == -ENODATA ? 0 : rc;
}

static int read_header_at(struct journal *journal, const struct generation *generation,
			  uint64_t position, struct record_header *header)
{
	struct layout layout;
	uint8_t *bytes;
	size_t size;

	generation_layout(journal, generation, JOURNAL_LOG, &layout);
	int rc = generation_read_record(journal, &layout, &position, header, &bytes, &size);
	free(bytes);
	return rc;
}

/* Gets to some commit within a generation, if the database or its checkpoint allows. */
static int enter(struct replay *replay, const struct generation *generation)
{
	if (replay->meta && replay->head.generation_id == generation->id)
		return 0;
	return restore_checkpoint(replay, generation);
}

/* With its checkpoint beyond repair, a generation is reached through the one before. */
static int enter_from_predecessor(struct replay *replay, const struct generation *generation)
{
	struct record_header first;

	int rc = read_header_at(replay->journal, generation, 0, &first);
	if (rc < 0)
		return rc;

	const struct catalog_entry *before = catalog_find(replay->catalog, first.predecessor);
	rc = before ? enter(replay, &before->generation) : -ENODATA;
	if (rc == 0)
		rc = replay_log(replay, &before->generation, first.commit);
	replay->journal->rolls_due = 2;
	return rc;
}

static int catch_up(struct replay *replay, const struct generation *generation)
{
	int rc = enter(replay, generation);

	if (rc == -ENODATA)
		rc = enter_from_predecessor(replay, generation);
	return rc < 0 ? rc : replay_log(replay, generation, INT64_MAX);
}

/* Learns k and m from whichever header can be read. */
static void learn_shape(struct journal *journal, struct generation *generation, uint64_t position)
{
	struct layout layout;

	generation_layout(journal, generation, JOURNAL_LOG, &layout);
	if (generation_find_run(journal, &layout, position) < 0) {
		generation_layout(journal, generation, JOURNAL_CHECKPOINT, &layout);
		if (generation_find_run(journal, &layout, 0) < 0)
			return;
	}
	generation->k = layout.run.k;
	generation->m = layout.run.m;
	generation->format_2 = layout.run.format_2;
}

/*
 * Whether an acknowledged commit may follow the head. It was synced on every member, and the next
 * was begun only then. So a record that some member lacks, or that fails to decode although no
 * more than m are away, is a torn one, provided that nothing follows it.
 */
static bool may_continue(const struct replay *replay, const struct catalog_entry *entry)
{
	const struct generation *generation = &entry->generation;
	uint64_t end = (uint64_t)replay->head.end;
	unsigned witnesses = 0, longer = 0;
	struct layout layout;

	generation_layout(replay->journal, generation, JOURNAL_LOG, &layout);
	if (generation->size[JOURNAL_LOG] > end &&
	    generation_continues(&layout, end, replay->head.commit + 1))
		return true;

	/* What a member failed to read may be intact, so it counts as away. */
	for (unsigned i = 0; i < MAX_MEMBERS; i++) {
		const struct member *member = generation->members[i];
		bool has_more = entry->sizes[JOURNAL_LOG][i] > end;

		if (!(entry->holders[JOURNAL_LOG] & bit(i)) ||
		    (has_more &&
		     (!member->present ||
		      member->read_errors != replay->catalog->read_errors[member->row.number])))
			continue;
		witnesses++;
		longer += has_more;
	}
	return longer == witnesses && (witnesses < generation->k || generation->k == 0);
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
static int advance(struct replay *replay, const struct catalog_entry *newest)
{
	int rc = -ENODATA;

	for (const struct catalog_entry *at = newest; at && rc == -ENODATA;
	     at = catalog_next_marked(replay->catalog, at)) {
		rc = catch_up(replay, &at->generation);
		if (rc == -ENODATA && replay->meta)
			return 0;
	}
	return rc;
}

/* The journal does not hold what this machine has observed. A failing source only says less. */
static void carry_notes(struct meta *from, struct meta *to)
{
	struct damage_row damage = { .segment = JOURNAL_SEGMENT };

	while (meta_next_damage(from, damage.segment, &damage) == 0)
		if (meta_get(to, TABLE_SEGMENT, &(struct segment_row){ .id = damage.segment }) == 0)
			meta_put(to, TABLE_DAMAGE, &damage);
	for (int id = 0; id < MAX_MEMBERS; id++) {
		struct errors_row errors = { .member = id };
		struct scan_row scan = { .id = id };

		if (meta_get(from, TABLE_ERRORS, &errors) == 0)
			meta_put(to, TABLE_ERRORS, &errors);
		if (meta_get(from, TABLE_SCAN, &scan) == 0)
			meta_put(to, TABLE_SCAN, &scan);
	}
}

static int install_new_database(struct replay *replay)
{
	struct journal *journal = replay->journal;
	struct env_path path = env_file(journal->env, DATABASE_NAME);

	if (journal->meta)
		carry_notes(journal->meta, replay->meta);

	if (meta_save(replay->meta, &replay->head) == -EIO)
		return -EIO;
	meta_close(journal->meta);
	journal->meta = replay->meta;
	return meta_move(journal->meta, path.text);
}

/* Sets the journal's state from what was found, and notes the members that lack part of it. */
static void conclude(struct replay *replay, struct catalog_entry *current)
{
	struct journal *journal = replay->journal;
	struct generation *generation = &current->generation;
	struct record_header first;

	journal->lacking = 0;
	for (unsigned i = 0; i < MAX_MEMBERS; i++) {
		if (!generation->members[i])
			continue;
		if (current->sizes[JOURNAL_CHECKPOINT][i] != generation->size[JOURNAL_CHECKPOINT] ||
		    current->sizes[JOURNAL_LOG][i] < (uint64_t)replay->head.end)
			journal->lacking |= bit(i);
		if (current->sizes[JOURNAL_LOG][i] != (uint64_t)replay->head.end ||
		    !(current->holders[JOURNAL_MARKER] & bit(i)))
			journal->rolls_due = 2;
	}
	journal->current = *generation;
	journal->current.size[JOURNAL_LOG] = (uint64_t)replay->head.end;

	const struct catalog_entry *before =
		read_header_at(replay->journal, generation, 0, &first) == 0
			? catalog_find(replay->catalog, first.predecessor)
			: NULL;
	journal->previous = before ? before->generation : (struct generation){ 0 };
}

static int refuse_diverged(const struct catalog_entry *a, const struct catalog_entry *b,
			   struct why *why)
{
	const char *paths[2] = { "the database", "the database" };

	for (unsigned i = 0; i < MAX_MEMBERS; i++) {
		if (a->generation.members[i])
			paths[0] = a->generation.members[i]->path;
		if (b && b->generation.members[i])
			paths[1] = b->generation.members[i]->path;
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
	if (rc > 0 || distrust_database)
		replay->meta = NULL;
	rc = advance(replay, newest);
	if (rc < 0)
		return rc;

	struct catalog_entry *current = catalog_find(replay->catalog, replay->head.generation_id);
	if (current) {
		learn_shape(journal, &current->generation, (uint64_t)replay->head.start);
		conclude(replay, current);
	}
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

int journal_replay(struct journal *journal, bool distrust_database, struct why *why)
{
	struct replay replay = { .journal = journal,
				 .catalog = calloc(1, sizeof(struct catalog)),
				 .meta = journal->meta,
				 .head = journal->head };
	int rc = replay.catalog ? catalog_make(journal, replay.catalog, why) : -ENOMEM;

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
	free(replay.catalog);
	return rc;
}
