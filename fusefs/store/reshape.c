/*
 * Adding, removing and replacing members.
 *
 * To leave, a member is marked in the metadata, so that it gets no new data and the work can be
 * taken up again. Its fragments are then rebuilt elsewhere, a segment a commit, and it is dropped
 * only when no segment names it. Replacing is adding a successor, which gets the fragments.
 */
#include "fusefs/store/internal.h"

#include <inttypes.h>
#include <uuid/uuid.h>

static void warn_of_shared_device(struct job *job, const struct member *member)
{
	const struct member *sharer = NULL;

	store_lock(job->store);
	FOR_MEMBERS (job->store, other)
		if (other != member && other->present && !other->row.leaving &&
		    other->device == member->device)
			sharer = other;
	store_unlock(job->store);
	if (sharer)
		job_say(job, "warning: %s shares a device with %s, so one failure takes both",
			member->path, sharer->path);
}

static int check_vacancies(struct job *job, unsigned count)
{
	store_lock(job->store);
	FOR_MEMBERS (job->store, member)
		count++;
	store_unlock(job->store);
	return count > MAX_MEMBERS
		       ? why_set(&job->why, -E2BIG,
				 "a pool has at most %d members, one being replaced included",
				 MAX_MEMBERS)
		       : 0;
}

static void mark_leaving(struct store *store, struct member *member, const struct member *successor)
{
	member->row.leaving = true;
	member->row.successor = successor ? successor->row.number : NO_MEMBER;
	meta_put(store->meta, TABLE_MEMBER, &member->row);
}

/* The roster must name the member before the journal can come to depend on it. */
static int join(struct job *job, const char *path, struct member *predecessor)
{
	struct store *store = job->store;
	struct member *member;

	int rc = enlist(store, path, &member, &job->why);
	if (rc == 0)
		rc = roster_write(store, member, &job->why);
	if (rc < 0)
		return rc;

	store_lock(store);
	rc = commit_begin_change(store);
	if (rc == 0)
		rc = enlist_seat(store, member);
	if (rc == 0 && predecessor)
		mark_leaving(store, predecessor, member);
	store_unlock(store);
	if (rc < 0)
		return rc;
	warn_of_shared_device(job, member);
	return store_commit(store);
}

/* Whether the directory is a member already, as after a run of `add` that was cut short. */
static bool has_joined(struct store *store, const char *path)
{
	bool joined = false;

	store_lock(store);
	FOR_MEMBERS (store, member)
		joined |= member->present && strcmp(member->path, path) == 0;
	store_unlock(store);
	return joined;
}

static int add(struct job *job, const struct paths *paths)
{
	unsigned fresh = 0;
	int rc = 0;

	for (unsigned i = 0; rc == 0 && i < paths->count; i++) {
		if (has_joined(job->store, paths->path[i]))
			continue;
		rc = enlist_check(job->store, paths->path[i], &job->why);
		fresh++;
	}
	if (rc == 0 && fresh == 0)
		rc = why_set(&job->why, -EEXIST, "%s is already a member of this pool",
			     paths->path[0]);
	if (rc == 0)
		rc = check_vacancies(job, fresh);
	if (rc == 0)
		rc = job_require_writable(job);

	for (unsigned i = 0; rc == 0 && i < paths->count; i++) {
		if (!has_joined(job->store, paths->path[i]))
			rc = join(job, paths->path[i], NULL);
		if (rc == 0)
			job_say(job, "added %s", paths->path[i]);
	}
	return rc;
}

int store_add(struct store *store, struct job *job, char *const directories[], unsigned count)
{
	struct paths paths;
	int rc = job_begin(store, job, "add");

	if (rc < 0)
		return rc;
	rc = paths_resolve(&paths, directories, count, &job->why);
	if (rc == 0)
		rc = add(job, &paths);
	paths_free(&paths);
	return job_end(job, rc);
}

/* A dead member and its successor may have one path. The name then means the one that is to go. */
static struct member *find_member(struct store *store, const char *name)
{
	struct member *best = NULL;
	uuid_t id;

	if (uuid_parse(name, id) == 0)
		return enlist_find(store, id);
	store_lock(store);
	FOR_MEMBERS (store, member)
		if (strcmp(member->path, name) == 0 &&
		    (!best || member->row.leaving > best->row.leaving ||
		     (member->row.leaving == best->row.leaving && !member->present)))
			best = member;
	store_unlock(store);
	return best;
}

static uint64_t leaving_fragments(struct store *store, const struct segment_row *segment)
{
	uint64_t fragments = 0;

	for (unsigned i = 0; i < segment->width; i++)
		fragments |= segment_member(store, segment, i) == store->draining ? bit(i) : 0;
	return fragments;
}

/* A segment that is as wide as the pool has nowhere to put the fragment, and is recoded. */
static int drain_segment(struct job *job, int64_t id)
{
	struct store *store = job->store;
	struct segment_row segment = { .id = id };
	struct member *targets[MAX_MEMBERS] = { 0 };
	bool placed = meta_get(store_lock(store), TABLE_SEGMENT, &segment) == 0;
	uint64_t taken = segment_members(&segment), leaving = leaving_fragments(store, &segment);

	for (unsigned i = 0; placed && i < segment.width; i++) {
		if (!(leaving & bit(i)))
			continue;
		targets[i] = rebuild_target(store, &segment, taken, store->draining);
		placed = targets[i] != NULL;
		taken |= placed ? bit(targets[i]->row.number) : 0;
	}
	store_unlock(store);

	int rc = placed ? rebuild_fragments(job, id, targets) : -ENODATA;
	return rc == -ENODATA ? repair_salvage(job, id) : rc;
}

/* Locked. Returns 0, or -EAGAIN if some segment, finished or being written, still names it. */
static int drop(struct store *store, struct member *member)
{
	int rc = commit_begin_change(store);
	if (rc < 0)
		return rc;

	for (const struct open_segment *open = store->open_segments; open; open = open->next)
		if (segment_members(&open->row) & bit(member->row.number))
			return -EAGAIN;
	if (member->used > 0)
		return -EAGAIN;

	segments_count(store);
	store->members[member->row.number] = NULL;
	if (members_read_only(store)) {
		store->members[member->row.number] = member;
		return -EROFS;
	}

	FOR_MEMBERS (store, other) {
		if (other->row.successor == member->row.number)
			mark_leaving(store, other, NULL);
	}
	meta_delete(store->meta, TABLE_MEMBER, &member->row);
	return meta_error(store->meta);
}

static int evacuate(struct job *job, struct member *member)
{
	static const struct mender mender = { leaving_fragments, drain_segment };
	struct store *store = job->store;

	store_lock(store);
	store->draining = member;
	for (struct open_segment *open = store->open_segments; open; open = open->next)
		open->closed |= (segment_members(&open->row) & bit(member->row.number)) != 0;
	store_unlock(store);

	int rc = store_commit(store);
	if (rc == 0)
		rc = repair_by_margin(job, &mender);
	if (rc >= 0)
		rc = commit_and_reap(store);
	if (rc < 0)
		return rc;

	store_lock(store);
	rc = drop(store, member);
	store_unlock(store);
	return rc;
}

/* The label goes last, after two rolls have left no part of the journal on the member. */
static int drain(struct job *job, struct member *member)
{
	int rc = -EAGAIN;

	for (int round = 0; rc == -EAGAIN && round < 3; round++)
		rc = evacuate(job, member);
	if (rc == -EAGAIN) {
		job_say(job,
			"%s stays listed, as some of its data cannot be rebuilt or has nowhere "
			"to go; bring back or replace the missing members, delete what "
			"'lacuna scrub' names, and run this again",
			member->path);
		return 0;
	}
	if (rc == 0)
		rc = repair_journal(job->store, true);
	if (rc < 0)
		return rc;

	if (member->present && member_call(member, REQUEST_ERASE, "", 0) < 0)
		job_say(job, "%s could not be emptied; its files are of no more use", member->path);
	member_refuse(member, "is no longer a member");
	return roster_write(job->store, NULL, &job->why);
}

/* Locked. Whether the pool's data and its widest policy fit without `member`, and with `extra`. */
static int check_fit(struct job *job, const struct member *member, const uint64_t *extra)
{
	struct store *store = job->store;
	struct policy_row policy = { 0 }, widest = { 0 };
	uint64_t sizes[MAX_MEMBERS + 1], needed = 0;
	unsigned count = 0, staying = extra != NULL, usable = 0;
	int64_t strongest = 0;

	while (meta_next_policy(store->meta, policy.inode, &policy) == 0) {
		if (policy.policy.k + policy.policy.m > widest.policy.k + widest.policy.m)
			widest = policy;
		strongest = policy.policy.m > strongest ? policy.policy.m : strongest;
	}
	FOR_MEMBERS (store, other) {
		needed += other->used;
		if (other == member || other->row.leaving)
			continue;
		staying++;
		usable += member_usable(other);
		sizes[count++] =
			other->used +
			(member_usable(other) ? space_spare(store, other, PURSE_USERS) : 0);
	}
	if (extra)
		sizes[count++] = *extra;

	unsigned width = (unsigned)(widest.policy.k + widest.policy.m);
	if (staying < width)
		return why_set(&job->why, -EINVAL,
			       "without %s there would be %u members, and a policy of %" PRId64
			       "+%" PRId64
			       " needs %u; add a member, or narrow it with 'lacuna policy'",
			       member->path, staying, widest.policy.k, widest.policy.m, width);

	if (!extra && (2 * usable <= staying || usable <= strongest))
		return why_set(
			&job->why, -EINVAL,
			"without %s only %u of %u members could be written, and the pool would be "
			"read-only; replace the missing ones first",
			member->path, usable, staying);

	uint64_t room = space_depth(sizes, count, width) * width;
	if (room < needed && !(extra && *extra >= member->used))
		return why_set(&job->why, -ENOSPC,
			       "without %s the members could hold %s, and they must hold %s; add a "
			       "member, or delete files",
			       member->path, size_text(room).text, size_text(needed).text);
	return meta_error(store->meta);
}

/* Finishes a removal that was cut short after the member had been dropped. */
static int erase_former_member(struct job *job, const char *name)
{
	struct label label;

	if (enlist_read_label(job->store, name, &label) < 0 ||
	    uuid_compare(label.pool, job->store->id) != 0 || enlist_find(job->store, label.member))
		return why_set(&job->why, -ENOENT,
			       "%s is not a member of this pool; 'lacuna status' lists them", name);

	int rc = job_require_writable(job);
	if (rc == 0)
		rc = repair_journal(job->store, true);
	return rc < 0 ? rc : enlist_erase(job->store, name);
}

static int remove_member(struct job *job, const char *name)
{
	struct store *store = job->store;
	struct member *member = find_member(store, name);

	if (!member)
		return erase_former_member(job, name);

	int rc = job_require_writable(job);
	store_lock(store);
	if (rc == 0)
		rc = commit_begin_change(store);
	if (rc == 0)
		rc = check_fit(job, member, NULL);
	if (rc == 0 && !member->row.leaving)
		mark_leaving(store, member, NULL);
	store_unlock(store);
	return rc < 0 ? rc : drain(job, member);
}

int store_remove(struct store *store, struct job *job, const char *member)
{
	int rc = job_begin(store, job, "remove");

	return rc < 0 ? rc : job_end(job, remove_member(job, member));
}

static int check_successor(struct job *job, const struct member *member, const char *path)
{
	struct store *store = job->store;
	struct disk_space space = { 0 };

	int rc = enlist_check(store, path, &job->why);
	if (rc == 0)
		rc = check_vacancies(job, 1);
	if (rc < 0)
		return rc;

	int directory = disk_open_directory(store->disk, AT_FDCWD, path);
	if (directory < 0)
		return directory;
	rc = store->disk->space(directory, &space);
	store->disk->close(directory);

	store_lock(store);
	if (rc == 0)
		rc = check_fit(job, member, &space.free);
	store_unlock(store);
	return rc;
}

static bool has_successor_at(struct store *store, const struct member *member, const char *path)
{
	store_lock(store);
	const struct member *successor =
		member->row.successor == NO_MEMBER ? NULL : store->members[member->row.successor];
	store_unlock(store);
	return successor && successor->present && strcmp(successor->path, path) == 0;
}

static int replace(struct job *job, const char *name, const char *path)
{
	struct member *member = find_member(job->store, name);

	if (!member)
		return erase_former_member(job, name);

	bool resuming = has_successor_at(job->store, member, path);
	int rc = resuming ? 0 : check_successor(job, member, path);
	if (rc == 0 && (resuming || store_read_only(job->store)))
		rc = job_require_writable(job);
	if (rc == 0 && !resuming)
		rc = join(job, path, member);
	if (rc == 0)
		rc = commit_and_reap(job->store);
	return rc < 0 ? rc : drain(job, member);
}

static bool swap_degraded(struct store *store, bool degraded)
{
	store_lock(store);
	bool old = store->options.degraded;
	store->options.degraded = degraded;
	store_unlock(store);
	return old;
}

/* Replacing is how a pool without a majority gets one again, so it cannot wait for one. */
int store_replace(struct store *store, struct job *job, const char *member, const char *directory)
{
	struct paths paths;
	int rc = job_begin(store, job, "replace");

	if (rc < 0)
		return rc;
	rc = paths_resolve(&paths, (char *const[]){ (char *)directory }, 1, &job->why);
	if (rc == 0) {
		bool degraded = swap_degraded(store, true);

		rc = replace(job, member, paths.path[0]);
		swap_degraded(store, degraded);
	}
	paths_free(&paths);
	return job_end(job, rc);
}
