/*
 * A member's health, and the one place that changes it.
 *
 *	missing    -- its label is found, and its device reads -->  online
 *	online     -- a write fails, and its device still reads ->  read-only, until a retry
 *	online     -- ENOSPC, although it shows free space ------>  full, until a retry
 *	any        -- its label goes, or its device fails ------->  missing
 *
 * Slow and silent are no more than how long a call has taken, so they end by themselves. Only a
 * member that takes writes keeps its directory open: any other can be unmounted and swapped.
 */
#include "fusefs/common/clock.h"
#include "fusefs/member/internal.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <string.h>

/* No disk spins down sooner. */
#define MAY_SLEEP_AFTER_MS 60000

bool queue_stalled(const struct queue *queue, int64_t patience_ms)
{
	const struct member *member = queue->member;
	int64_t since = queue->busy_since;

	if (since == 0)
		return false;
	if (patience_ms == SILENT_MS && since - member->heard_at > MAY_SLEEP_AFTER_MS)
		patience_ms = HUNG_MS;
	if (patience_ms > SLOW_MS)
		patience_ms =
			(int64_t)max_u64((uint64_t)patience_ms / member->disk->haste, SLOW_MS);
	return clock_ms() - since > patience_ms;
}

bool member_stalled(const struct member *member, int64_t patience_ms)
{
	return queue_stalled(&member->reads, patience_ms) ||
	       queue_stalled(&member->ahead, patience_ms) ||
	       queue_stalled(&member->writes, patience_ms);
}

bool member_silent(const struct member *member)
{
	return queue_stalled(&member->reads, SILENT_MS) || member_stalled(member, HUNG_MS);
}

bool member_slow(const struct member *member)
{
	return clock_ms() < member->slow_until || queue_stalled(&member->reads, SLOW_MS) ||
	       member_silent(member);
}

bool member_writable(const struct member *member)
{
	return member->kept && !member->write_error && !member->mounted_read_only;
}

bool member_reliable(const struct member *member)
{
	return member->present && !member_silent(member) &&
	       (member_writable(member) || member->proven == member->faults + 1);
}

bool member_missing(const struct member *member)
{
	return !member || (!member->present && (member->arrival != 0 || !member_silent(member)));
}

const char *member_absence(struct member *member)
{
	pthread_mutex_lock(&member->lock);
	const char *absence = member->absence;
	pthread_mutex_unlock(&member->lock);
	return absence;
}

void member_occupant(struct member *member, uint8_t id[16])
{
	pthread_mutex_lock(&member->lock);
	memcpy(id, member->occupant, sizeof(member->occupant));
	pthread_mutex_unlock(&member->lock);
}

struct errors_row member_errors(const struct member *member)
{
	return (struct errors_row){ member->row.number, member->read_errors, member->write_errors,
				    member->checksum_errors };
}

unsigned member_faults(struct member *const members[], unsigned count)
{
	unsigned faults = 0;

	for (unsigned i = 0; i < count; i++)
		faults += members[i] ? members[i]->faults : 0;
	return faults;
}

const char *member_state_name(enum member_state state)
{
	static const char *const names[] = {
		[MEMBER_ONLINE] = "online",       [MEMBER_SLOW] = "slow",
		[MEMBER_FULL] = "read-only",      [MEMBER_SILENT] = "slow",
		[MEMBER_READ_ONLY] = "read-only", [MEMBER_MISSING] = "missing",
	};

	return names[state];
}

static enum member_state because(const char **cause, const char *phrase, enum member_state state)
{
	*cause = phrase;
	return state;
}

enum member_state member_state(struct member *member, const char **cause)
{
	if (member_missing(member))
		return because(cause, member_absence(member), MEMBER_MISSING);
	if (member->mounted_read_only)
		return because(cause, "is on a read-only filesystem", MEMBER_READ_ONLY);
	if (member->write_error)
		return because(cause, "failed a write", MEMBER_READ_ONLY);
	if (member_silent(member))
		return because(cause, "does not answer", MEMBER_SILENT);
	if (member->refusing_since)
		return because(cause, "has reached a quota, or is out of inodes", MEMBER_FULL);
	if (member_slow(member))
		return because(cause, "answers slowly", MEMBER_SLOW);
	return because(cause, NULL, MEMBER_ONLINE);
}

void member_let_go(struct member *member)
{
	pthread_mutex_lock(&member->lock);
	struct root *root = member->root;
	member->root = NULL;
	member->kept = false;
	member->faults += root != NULL;
	pthread_cond_signal(&member->writes.wake);
	pthread_mutex_unlock(&member->lock);
	root_release(member, root);
}

void member_lose(struct member *member, const char *reason)
{
	pthread_mutex_lock(&member->lock);
	member->absence = reason;
	member->present = member->kept = false;
	pthread_mutex_unlock(&member->lock);
	member_let_go(member);
}

bool member_survives(struct member *member, struct root *root)
{
	int rc = root_labelled(member, root);

	if (rc == 0)
		rc = root_ask_device(member, root);
	if (rc == 0 || is_shortage(rc))
		return true;
	member_lose(member, label_problem(rc));
	return false;
}

void member_note_write_error(struct member *member, struct root *root, int rc)
{
	member->write_errors++;
	member->faults++;

	/* What a read-only filesystem explains ends when it is mounted for writing again. */
	root_try_writing(member, root);
	if (!member->mounted_read_only)
		member->write_error = -rc;
	member_let_go(member);
}

void member_note_no_room(struct member *member, size_t size)
{
	if (member->free > 2 * (uint64_t)size + PLAINLY_FULL)
		member->refusing_since = clock_ms();
	member->free = 0;
}
