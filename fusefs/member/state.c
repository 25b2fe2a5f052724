/*
 * A member's health, and the one function that changes it.
 *
 * Disks fail in ways that last and in ways that pass. What lasts is the member's state, which only
 * an event changes. What passes is its pace, which is read off the clock, so that no timer has to
 * run and nothing can latch. Everything else asks member_may(), which looks at both.
 *
 * Only a member that takes writes keeps its directory open, so any other can be unmounted and
 * swapped. Losing the directory counts as a fault, as unsynced writes may be lost with it.
 */
#include "fusefs/common/clock.h"
#include "fusefs/member/internal.h"
#include "plugin/common/bytes.h"

/* How long a member counts as slow after a slow read. */
#define SLOW_FOR_MS 30000

/* No disk spins down sooner than this after it has been used. */
#define MAY_SLEEP_AFTER_MS 60000

/* A device that has answered within this time is certainly spinning. */
#define AWAKE_FOR_MS 2000

/* The state that an event leads to. Where there is no entry, the event changes nothing. */
/* clang-format off */
static const enum state transitions[STATE_COUNT][EVENT_COUNT] = {
	[STATE_ABSENT] = {
		[EVENT_FOUND] = STATE_ONLINE,
		[EVENT_FOUND_READ_ONLY] = STATE_READ_ONLY,
	},
	[STATE_ONLINE] = {
		[EVENT_NO_ROOM] = STATE_FULL,
		[EVENT_TURNED_READ_ONLY] = STATE_READ_ONLY,
		[EVENT_WRITE_FAILED] = STATE_FAILED,
	},
	[STATE_FULL] = {
		[EVENT_TOOK_WRITE] = STATE_ONLINE,
		[EVENT_TURNED_READ_ONLY] = STATE_READ_ONLY,
		[EVENT_WRITE_FAILED] = STATE_FAILED,
	},
	/* Its directory was not locked meanwhile, so it comes back only by being found anew. */
	[STATE_READ_ONLY] = {
		[EVENT_FOUND] = STATE_ONLINE,
		[EVENT_FOUND_READ_ONLY] = STATE_READ_ONLY,
		[EVENT_WRITE_FAILED] = STATE_FAILED,
	},
	[STATE_FAILED] = {
		[EVENT_TOOK_WRITE] = STATE_READ_ONLY,
		[EVENT_RETRY_FOUND_NO_ROOM] = STATE_READ_ONLY,
	},
};
/* clang-format on */

static enum state next_state(enum state state, enum event_type event)
{
	if (state == STATE_RETIRED || event == EVENT_RETIRED)
		return STATE_RETIRED;
	return event == EVENT_LOST ? STATE_ABSENT : transitions[state][event];
}

static bool is_present(enum state state)
{
	return state != STATE_ABSENT && state != STATE_RETIRED;
}

static bool takes_writes(enum state state)
{
	return state == STATE_ONLINE || state == STATE_FULL;
}

/* With the member locked. Returns whether the event had any effect. */
static bool apply(struct member *member, const struct event *event)
{
	static atomic_uint arrivals;
	struct health *health = &member->health;
	enum state next = next_state(health->state, event->type);

	if (next == STATE_UNCHANGED || health->state == STATE_RETIRED)
		return false;
	if (event->cause) {
		health->absence = event->cause;
		health->absence_error = event->error;
	}
	if (event->type == EVENT_FOUND || event->type == EVENT_FOUND_READ_ONLY)
		health->arrival = ++arrivals;
	if (event->type == EVENT_FOUND) {
		event->root->kept = true;
		event->root->users++;
		member->root = event->root;
	}
	if (next == STATE_FULL)
		member->retry_full_at = clock_ms() + RETRY_FULL_MS;
	health->state = next;
	return true;
}

bool member_event(struct member *member, struct event event)
{
	struct root *given_up = NULL;

	pthread_mutex_lock(&member->lock);
	bool applied = apply(member, &event);
	if (member->root && !takes_writes(member->health.state)) {
		given_up = member->root;
		member->root = NULL;
		member->health.faults++;
		pthread_cond_signal(&member->writes.wake); /* to close its files */
	}
	pthread_mutex_unlock(&member->lock);
	root_release(member, given_up);
	return applied;
}

void member_retire_in_place(struct member *member)
{
	apply(member, &(struct event){ EVENT_RETIRED, .cause = "is closed" });
}

void member_retire(struct member *member, const char *cause)
{
	member_event(member, (struct event){ EVENT_RETIRED, .cause = cause });
}

void member_trust(struct member *member, unsigned arrival)
{
	member->health.trusted_arrival = arrival;
}

void member_note_fault(struct member *member)
{
	member->health.faults++;
}

void member_note_scrubbed(struct member *member, unsigned faults)
{
	member->health.scrubbed = faults + 1;
}

void member_note_heard(struct member *member)
{
	member->timing.heard_at = clock_ms();
}

/* A disk cannot spin up twice in a minute, so one that seems to is slow. */
void queue_begin_call(struct queue *queue)
{
	const struct timing *timing = &queue->member->timing;
	int64_t now = clock_ms();

	queue->may_be_waking = now - timing->heard_at > AWAKE_FOR_MS &&
			       (!timing->woke_at || now - timing->woke_at > MAY_SLEEP_AFTER_MS);
	queue->busy_since = now;
}

void queue_end_call(struct queue *queue, bool timed)
{
	struct timing *timing = &queue->member->timing;
	int64_t now = clock_ms();

	if (timed && now - queue->busy_since > SLOW_MS) {
		if (queue->may_be_waking && !queue_stalled(queue, HUNG_MS))
			timing->woke_at = now;
		else
			timing->slow_until = now + SLOW_FOR_MS;
	}
	queue->busy_since = 0;
}

bool queue_stalled(const struct queue *queue, int64_t patience_ms)
{
	const struct member *member = queue->member;
	int64_t since = queue->busy_since;

	if (since == 0)
		return false;
	if (patience_ms == SILENT_MS && since - member->timing.heard_at > MAY_SLEEP_AFTER_MS)
		patience_ms = HUNG_MS;
	if (patience_ms > SLOW_MS)
		patience_ms =
			(int64_t)max_u64((uint64_t)patience_ms / member->disk->haste, SLOW_MS);
	return clock_ms() - since > patience_ms;
}

/* The queue whose read has lasted longest. */
static const struct queue *slowest_reads(const struct member *member)
{
	const struct queue *slowest = &member->reads;

	for (unsigned i = 0; i < MORE_READS; i++) {
		int64_t since = member->more_reads[i].busy_since, longest = slowest->busy_since;

		if (since && (!longest || since < longest))
			slowest = &member->more_reads[i];
	}
	return slowest;
}

bool member_stalled(const struct member *member, int64_t patience_ms)
{
	return queue_stalled(slowest_reads(member), patience_ms) ||
	       queue_stalled(&member->ahead, patience_ms) ||
	       queue_stalled(&member->writes, patience_ms);
}

/* How the member's calls are going, from the best to the worst. */
enum pace {
	PACE_PROMPT,
	PACE_WAKING, /* a read is late, but the disk may be spinning up: only reads go around it */
	PACE_SLOW,   /* a read is late, or lately was, on a disk that was awake */
	PACE_SILENT, /* a read has lasted SILENT_MS: its fragments no longer count */
	PACE_HUNG,   /* a call has lasted HUNG_MS: commits go on without it */
};

static enum pace pace_of(const struct member *member)
{
	const struct queue *reads = slowest_reads(member);
	bool late = queue_stalled(reads, SLOW_MS);

	if (member_stalled(member, HUNG_MS))
		return PACE_HUNG;
	if (late && queue_stalled(reads, SILENT_MS))
		return PACE_SILENT;
	if ((late && !reads->may_be_waking) ||
	    (member->timing.slow_until && clock_ms() < member->timing.slow_until))
		return PACE_SLOW;
	return late ? PACE_WAKING : PACE_PROMPT;
}

bool member_prompt(const struct member *member)
{
	return pace_of(member) == PACE_PROMPT;
}

bool member_silent(const struct member *member)
{
	return pace_of(member) >= PACE_SILENT;
}

bool member_writable(const struct member *member)
{
	return takes_writes(member->health.state);
}

bool member_trusted(const struct member *member)
{
	return member->health.trusted_arrival == member->health.arrival;
}

/* One that takes no writes may have lost some, unless a scrub has read it since its last fault. */
static bool holds_what_it_was_given(const struct member *member)
{
	return member_writable(member) || member->health.scrubbed == member->health.faults + 1;
}

bool member_may(const struct member *member, enum member_use use)
{
	enum state state = member ? member->health.state : STATE_ABSENT;

	if (!member || !is_present(state))
		return false;
	if (use == BE_READ)
		return true;

	enum pace pace = pace_of(member);
	bool takes_files = state == STATE_ONLINE && member_trusted(member);
	switch (use) {
	case BE_WRITTEN:
		return takes_writes(state) && member_trusted(member) && pace < PACE_HUNG;
	case TAKE_FILES:
		return takes_files && pace < PACE_HUNG;
	case TAKE_JOURNAL:
		return takes_files && pace < PACE_SLOW;
	case TAKE_DATA:
		return takes_files && pace < PACE_SLOW && !member->row.leaving;
	case COUNT_AS_COPY:
		return holds_what_it_was_given(member) && pace < PACE_SILENT;
	default:
		return false;
	}
}

bool member_missing(const struct member *member)
{
	return !member || (!is_present(member->health.state) &&
			   (member->health.arrival != 0 || !member_silent(member)));
}

static enum member_status because(const char **cause, const char *phrase, enum member_status status)
{
	*cause = phrase;
	return status;
}

enum member_status member_status(const struct member *member, const char **cause)
{
	enum state state = member->health.state;
	enum pace pace = pace_of(member);

	if (member_missing(member))
		return because(cause, member->health.absence, MEMBER_MISSING);
	if (state == STATE_READ_ONLY)
		return because(cause, "is on a read-only filesystem", MEMBER_READ_ONLY);
	if (state == STATE_FAILED)
		return because(cause, "failed a write", MEMBER_READ_ONLY);
	if (pace >= PACE_SILENT)
		return because(cause, "does not answer", MEMBER_SILENT);
	if (state == STATE_FULL)
		return because(cause, "has reached a quota, or is out of inodes", MEMBER_FULL);
	if (pace == PACE_SLOW)
		return because(cause, "answers slowly", MEMBER_SLOW);
	return because(cause, NULL, MEMBER_ONLINE);
}

const char *member_status_name(enum member_status status)
{
	static const char *const names[] = {
		[MEMBER_ONLINE] = "online",       [MEMBER_SLOW] = "slow",
		[MEMBER_FULL] = "read-only",      [MEMBER_SILENT] = "slow",
		[MEMBER_READ_ONLY] = "read-only", [MEMBER_MISSING] = "missing",
	};

	return names[status];
}
