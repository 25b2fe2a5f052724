/* What is done as time passes: looking at the members again, and committing unasked. */
#include "fusefs/txn/internal.h"

#define COMMIT_IDLE_MS 400 /* sync() never reaches a mount, so a pause has to stand in for it */
#define SEAL_AFTER_MS 1000

static void log_refusal(struct txns *txns)
{
	const char *reason = txns->env->options.read_only ? NULL : journal_refusal(txns->journal);

	if (reason && reason != txns->logged_refusal)
		env_log(txns->env, "the pool is read-only: %s", reason);
	else if (reason != txns->logged_refusal)
		env_log(txns->env, "the pool can be written again");
	txns->logged_refusal = reason;
}

void txn_refresh(struct txns *txns)
{
	struct why why;

	space_measure(txns->space);
	journal_reconsider(txns->journal);
	journal_verify_members(txns->journal, SLOW_MS, &why);
	space_recount(txns->space);
	members_announce(txns->members);
	log_refusal(txns);
	FOR_MEMBERS (txns->members, member)
		if (space_spare(txns->space, member, WATERMARK_USERS) > 0)
			journal_note_room(txns->journal, member);
}

/* After a failure, the clock tries again only once it has looked at the members. */
static bool commit_due(struct txns *txns, bool refreshed)
{
	const struct epoch *open = &txns->open;

	if (!journal_writable(txns->journal) || (txns->error && !refreshed))
		return false;
	if (open->contents && clock_ms() >= open->due_at)
		return true;
	if ((open->contents & (HOLDS_USERS | HOLDS_CARRIED)) &&
	    clock_ms() - txns->activity.changed_at >= COMMIT_IDLE_MS)
		return true;
	return meta_unlogged(txns->meta) > COMMIT_BYTES ||
	       (refreshed && (txns->error || journal_roll_due(txns->journal)));
}

/*
 * Damage to the very last record would pass for a torn write, and the record be dropped. So when
 * commits pause, an empty one follows them.
 */
static bool seal_due(const struct txns *txns)
{
	return journal_writable(txns->journal) && journal_needs_record(txns->journal, true) &&
	       !(txns->open.contents & ~(unsigned)HOLDS_LAZY) &&
	       clock_ms() - txns->activity.committed_at >= SEAL_AFTER_MS;
}

static void log_failure(struct txns *txns)
{
	int error = meta_error(txns->meta) ? -EBADMSG : txn_error(txns);

	if (error == txns->logged_error)
		return;
	if (error == -EBADMSG)
		env_log(txns->env,
			"the pool has stopped at its last commit (%s): unmount it, and mount it "
			"again",
			meta_failure(txns->meta));
	else if (error)
		env_log(txns->env, "changes cannot be committed: %s", strerror(-error));
	else
		env_log(txns->env, "changes are being committed again");
	txns->logged_error = error;
}

void txn_tick(struct txns *txns, bool refreshed)
{
	if (segments_have_unjournaled_damage(txns->segments))
		txn_ask_commit(txns);

	if (commit_due(txns, refreshed))
		txn_commit(txns);
	else if (refreshed && seal_due(txns))
		txn_commit_for(txns, COMMIT_SEAL);
	else if (refreshed && !(txns->open.contents & HOLDS_LAZY) && meta_unsaved(txns->meta))
		txn_save(txns);
	log_failure(txns);
}
