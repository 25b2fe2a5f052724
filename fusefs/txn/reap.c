/* The work that follows a commit: deleting the fragment files that it no longer refers to. */
#include "fusefs/txn/internal.h"

#define REAP_BATCH 256

/* Without memory for this, the file waits for the next sweep. */
void txn_discard(struct txns *txns, struct member *member, int64_t segment, unsigned index)
{
	struct deletion *deletion = member ? malloc(sizeof(*deletion)) : NULL;

	if (!deletion)
		return;
	*deletion = (struct deletion){ txns->deletions, member, segment, index, txns->open.number };
	txns->deletions = deletion;
}

/*
 * Deletions are queued under the lock, and so ahead of anything that a later job writes under the
 * same name. Nobody waits for the deletions on a slow member.
 */
static unsigned queue_deletions(struct txns *txns, struct batch *prompt, struct batch *slow)
{
	unsigned count = 0;

	for (struct deletion **link = &txns->deletions; *link && count < REAP_BATCH;) {
		struct deletion *deletion = *link;
		struct member *member = deletion->member;

		if (deletion->epoch > txns->durable ||
		    (member_writable(member) && member_stalled(member, HUNG_MS))) {
			link = &deletion->next;
			continue;
		}
		if (member_may(member, BE_WRITTEN) &&
		    segment_claims(txns->segments, member, deletion->segment, deletion->index) ==
			    0) {
			struct batch *batch = member_prompt(member) ? prompt : slow;

			batch->requests[count].type = REQUEST_UNLINK;
			batch->requests[count].name =
				segment_name(deletion->segment, deletion->index);
			batch_submit(batch, count++, member);
		}
		*link = deletion->next;
		free(deletion);
	}
	return count;
}

void txn_reap(struct txns *txns)
{
	unsigned total = 0;

	for (unsigned count = REAP_BATCH; txns->deletions && count == REAP_BATCH; total += count) {
		struct batch *prompt = batch_new(REAP_BATCH), *slow = batch_new(REAP_BATCH);

		count = prompt && slow ? queue_deletions(txns, prompt, slow) : 0;
		env_unlock(txns->env);
		if (count > 0)
			batch_wait(prompt, HUNG_MS);
		batch_detach(prompt);
		batch_detach(slow);
		env_lock(txns->env);
	}

	/* Only a measurement shows the room that has come back. */
	if (total > 0)
		space_measure(txns->space);
}

int txn_commit_and_reap(struct txns *txns)
{
	int rc = txn_commit(txns);

	txn_reap(txns);
	return rc;
}
