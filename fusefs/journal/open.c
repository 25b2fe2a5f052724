/*
 * Opening the journal and its database.
 *
 * Opening starts from paths. Their labels say which members they are, the journal on those says
 * which members the pool has, and only then does each get its number.
 */
#include "fusefs/journal/catalog.h"
#include "fusefs/journal/internal.h"

#include <uuid/uuid.h>

static struct journal *journal_new(struct env *env, struct members *members)
{
	struct journal *journal = calloc(1, sizeof(*journal));

	if (journal) {
		journal->env = env;
		journal->members = members;
		journal->saver =
			(struct saver){ .begun_at = clock_ms(), .wake = PTHREAD_COND_INITIALIZER };
		journal->chain.count = 1;
	}
	return journal;
}

void journal_free(struct journal *journal)
{
	if (!journal)
		return;
	saver_stop(journal);
	roll_free(journal);
	checkpoint_free(journal->checkpoint);
	free(journal->tail.bytes);
	stripes_free(&journal->stripes);
	meta_close(journal->meta);
	free(journal);
}

int journal_create(struct journal **out, struct env *env, struct members *members, struct why *why)
{
	struct journal *journal = journal_new(env, members);
	int rc = journal ? meta_create(&journal->meta, env_file(env, DATABASE_NAME).text) : -ENOMEM;

	if (rc < 0) {
		journal_free(journal);
		return why_set(why, rc, "cannot make the database in %s: %s", env->directory,
			       strerror(-rc));
	}
	uuid_copy(journal->head.pool, env->id);
	journal->broken = true;
	*out = journal;
	return 0;
}

/* A database that is missing, damaged or another pool's is as good as none. */
static int open_database(struct journal *journal, struct why *why)
{
	struct env_path path = env_file(journal->env, DATABASE_NAME);
	struct head *head = &journal->head;

	int rc = meta_open(&journal->meta, path.text);
	if (rc == -EPROTONOSUPPORT)
		return why_set(why, rc, "a later version of Lacuna wrote %s; upgrade", path.text);
	if (rc < 0 && rc != -ENOENT && rc != -EBADMSG)
		return why_set(why, rc, "cannot open %s: %s", path.text, strerror(-rc));
	if (rc == 0 && meta_get(journal->meta, TABLE_HEAD, head) == 0 &&
	    uuid_compare(head->pool, journal->env->id) == 0)
		return 0;

	if (rc != -ENOENT)
		env_log(journal->env, "%s is damaged; rebuilding it from the members", path.text);
	meta_close(journal->meta);
	journal->meta = NULL;
	*head = (struct head){ 0 };
	return 0;
}

static unsigned count_present(const struct journal *journal)
{
	unsigned count = 0;

	FOR_MEMBERS (journal->members, member)
		count += member_may(member, BE_READ);
	return count;
}

static int load_member(struct journal *journal, const struct member_row *row)
{
	struct member *member = members_add_row(journal->members, row);
	struct errors_row errors = { .member = row->number };

	if (member && meta_get(journal->meta, TABLE_ERRORS, &errors) == 0)
		member_restore_errors(member, &errors);
	return member ? 0 : -ENOMEM;
}

/*
 * Numbers the members as the metadata does, and looks for the rest where they were last seen.
 * Returns 1 if that found any, whose journal has not been read yet; otherwise 0 or -errno.
 */
static int load_members(struct journal *journal)
{
	struct member_row row;

	/* The members keep their places until all rows are known to be readable. */
	for (row.number = 0; row.number < MAX_MEMBERS; row.number++)
		if (meta_get(journal->meta, TABLE_MEMBER, &row) == -EIO)
			return -EIO;

	members_drop_all(journal->members);
	for (row.number = 0; row.number < MAX_MEMBERS; row.number++) {
		int rc = meta_get(journal->meta, TABLE_MEMBER, &row);

		if (rc == 0)
			rc = load_member(journal, &row);
		if (rc < 0 && rc != -ENOENT)
			return rc;
	}

	unsigned known = count_present(journal);
	members_probe(journal->members, SLOW_MS);
	return count_present(journal) > known;
}

static int find_state(struct journal *journal, struct catalog *catalog, bool distrust_database,
		      struct why *why)
{
	int rc;

	members_probe(journal->members, HUNG_MS);
	do {
		rc = members_check_labels(journal->members, why);
		if (rc == 0)
			rc = journal_replay(journal, catalog, distrust_database, why);
		if (rc < 0)
			return rc;
		distrust_database = false;
		rc = load_members(journal);
	} while (rc > 0);
	if (rc == 0 && (rc = members_check_labels(journal->members, why)) < 0)
		return rc;

	if (rc == 0)
		rc = membership_find_spares(journal);
	if (rc == 0) {
		members_retire_unlisted(journal->members);
		rc = journal_review(journal, catalog);
	}
	if (meta_error(journal->meta))
		return why_set(why, -EIO,
			       "the database of %s has failed (%s); try again to rebuild it",
			       journal->env->directory, meta_failure(journal->meta));
	return rc < 0 ? why_set(why, rc, "cannot open %s: %s", journal->env->directory,
				strerror(-rc))
		      : 0;
}

static int load(struct journal *journal, bool distrust_database, struct why *why)
{
	struct catalog *catalog = malloc(sizeof(*catalog));
	int rc = catalog ? open_database(journal, why) : why_set(why, -ENOMEM, "out of memory");

	if (rc == 0)
		rc = find_state(journal, catalog, distrust_database, why);
	free(catalog);
	return rc < 0 ? rc : journal_verify_members(journal, HUNG_MS, why);
}

int journal_open(struct journal **out, struct env *env, struct members *members,
		 bool distrust_database, struct why *why)
{
	struct journal *journal = journal_new(env, members);
	int rc = journal ? load(journal, distrust_database, why)
			 : why_set(why, -ENOMEM, "out of memory");

	/* A damaged page may come to light only now. The next opening checks them all. */
	if (rc == -EIO && journal->meta && meta_error(journal->meta)) {
		journal_free(journal);
		journal = journal_new(env, members);
		rc = journal ? load(journal, distrust_database, why) : rc;
	}
	if (rc == 0 && meta_unknown_feature(journal->meta))
		env_log(env,
			"%s uses the feature '%s' of a later version of Lacuna, and can only be "
			"read",
			env->directory, meta_unknown_feature(journal->meta)->name);
	if (rc < 0)
		journal_free(journal);
	else
		*out = journal;
	return rc;
}

struct meta *journal_meta(const struct journal *journal)
{
	return journal->meta;
}

const char *journal_doubt(const struct journal *journal)
{
	return journal->doubt;
}

const char *journal_refusal(const struct journal *journal)
{
	if (meta_unknown_feature(journal->meta))
		return "it uses a feature of a later version of Lacuna";
	return journal->doubt ? journal->doubt : members_refusal(journal->members);
}

bool journal_open_to_jobs(const struct journal *journal)
{
	return !journal->env->options.read_only && !journal->doubt &&
	       !meta_unknown_feature(journal->meta) && !meta_error(journal->meta);
}

bool journal_writable(const struct journal *journal)
{
	return journal_open_to_jobs(journal) && !members_refusal(journal->members);
}

void journal_reconsider(struct journal *journal)
{
	unsigned arrivals = 0;

	/* The members are read with the lock held, so none of them may be slow. */
	FOR_MEMBERS (journal->members, member) {
		if (!journal->doubt || (member_may(member, BE_READ) && !member_prompt(member)))
			return;
		arrivals += member_arrival(member);
	}

	struct catalog *catalog = arrivals != journal->arrivals ? malloc(sizeof(*catalog)) : NULL;
	if (!catalog)
		return;
	journal->arrivals = arrivals;
	if (journal_replay_in_use(journal, catalog) == 0 && journal_review(journal, catalog) < 0)
		meta_fail(journal->meta,
			  "the journal of the members that have arrived cannot be read");
	free(catalog);
}

/* Whatever later generations the present members hold are among the abandoned already. */
void journal_accept_loss(struct journal *journal)
{
	journal->doubt = NULL;
	journal->roll_due = journal->broken = true;
	journal_ask_checkpoints(journal);
	FOR_MEMBERS (journal->members, member)
		if (member_may(member, BE_READ))
			member_trust(member, member_arrival(member));
}
