/* What to type next. Commands are quoted so that they can be pasted into a shell. */
#include "fusefs/common/bits.h"
#include "fusefs/common/text.h"
#include "fusefs/mount/service.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <uuid/uuid.h>

#define PLAIN "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._-+,:@%="

/* Within $'...', a shell undoes the same escapes that text_escape() makes. */
static bool print_word(FILE *stream, const char *word)
{
	char *text = text_escape(word);
	if (!text)
		return false;

	bool quoted = text[strspn(text, PLAIN)] != '\0';
	fputs(!quoted ? " " : strpbrk(text, "\\'") ? " $'" : " '", stream);
	for (const char *at = text; *at; at++)
		fprintf(stream, *at == '\'' ? "\\%c" : "%c", *at);
	fputs(quoted ? "'" : "", stream);
	free(text);
	return true;
}

/* `words` ends with NULL. Advice that cannot be allocated is left out. */
static void advise(json_t *list, const char *reason, const char *const words[])
{
	char *command = NULL;
	size_t size;
	FILE *stream = open_memstream(&command, &size);
	bool whole = stream && fputs("lacuna", stream) != EOF;

	while (whole && *words)
		whole = print_word(stream, *words++);
	if (stream && fclose(stream) == 0 && whole)
		json_array_append_new(list,
				      json_pack("{ss ss}", "reason", reason, "command", command));
	free(command);
}

#define ADVISE(list, reason, ...) advise(list, reason, (const char *const[]){ __VA_ARGS__, NULL })

static void advise_on_leaver(json_t *list, const struct health *health,
			     const struct member_health *member, const char *pool)
{
	const struct member_health *successor =
		member->successor == NO_MEMBER ? NULL : &health->members[member->successor];

	if (!successor) {
		ADVISE(list, "finish the removal", "remove", pool, member->path);
		ADVISE(list, "only if the others have no room, keep the disk with", "remove", pool,
		       member->path, "--cancel");
	} else if (successor->state < MEMBER_FULL) {
		ADVISE(list, "finish the replacement", "replace", pool, member->path,
		       successor->path);
	} else {
		ADVISE(list, "unless its replacement works again, keep the old disk with", "remove",
		       pool, member->path, "--cancel");
	}
}

/* Whether another member is at its path, so that no empty disk can be put there. */
static bool is_displaced(const struct health *health, const struct member_health *member)
{
	for (const struct member_health *other = health->members;
	     other < health->members + health->member_count; other++)
		if (other != member && strcmp(other->path, member->path) == 0 &&
		    other->state != MEMBER_MISSING)
			return true;
	return false;
}

static unsigned count_staying(const struct health *health)
{
	unsigned count = 0;

	for (unsigned i = 0; i < health->member_count; i++)
		count += !health->members[i].leaving;
	return count;
}

static void advise_on_missing(json_t *list, const struct health *health,
			      const struct member_health *member, const char *pool)
{
	char id[UUID_STR_LEN];

	uuid_unparse(member->id, id);
	if (!is_displaced(health, member))
		ADVISE(list,
		       "mount the disk again, or give its new path to 'lacuna recover'; if it has "
		       "died, mount an empty one in its place and run",
		       "replace", pool, member->path, member->path);
	else if (count_staying(health) - !member->leaving >= health->widest)
		ADVISE(list, "give up the missing disk whose place another has taken, with",
		       "remove", pool, id);
	else
		ADVISE(list, "replace the missing disk whose place another has taken, with",
		       "replace", pool, id, "NEW-DIRECTORY");
}

static void advise_on_member(json_t *list, const struct health *health,
			     const struct member_health *member, const char *pool)
{
	bool replaceable = member->successor != NO_MEMBER &&
			   health->members[member->successor].state != MEMBER_MISSING;

	if (member->leaving && (member->state != MEMBER_MISSING || replaceable))
		advise_on_leaver(list, health, member, pool);
	else if (member->state == MEMBER_MISSING)
		advise_on_missing(list, health, member, pool);
	else if (member->state == MEMBER_SILENT)
		ADVISE(list, "wait for the disk to answer; if it never does, run", "replace", pool,
		       member->path, "NEW-DIRECTORY");
	else if (member->state == MEMBER_SLOW || member->state == MEMBER_READ_ONLY)
		ADVISE(list, "check the disk, and if it is failing, run", "replace", pool,
		       member->path, "NEW-DIRECTORY");
}

static unsigned count_missing(const struct health *health)
{
	unsigned count = 0;

	for (unsigned i = 0; i < health->member_count; i++)
		count += health->members[i].state == MEMBER_MISSING;
	return count;
}

/* Many disks go at once more often by being unmounted or renamed than by dying. */
static void advise_on_absence(json_t *list, const struct service *service)
{
	static const char reason[] =
		"mount the missing disks, or if their paths have changed, name "
		"every member anew, which loses nothing";

	if (service->mountpoint)
		ADVISE(list, reason, "umount", service->mountpoint);
	ADVISE(list, reason, "recover", service->directory, "MEMBER...");
}

static void advise_on_doubt(json_t *list, const struct service *service)
{
	const char *pool = service->directory,
		   *mountpoint = service->mountpoint ? service->mountpoint : "MOUNTPOINT";

	if (service->mountpoint)
		ADVISE(list, "bring members back, and have their metadata read with", "umount",
		       mountpoint);
	ADVISE(list,
	       service->mountpoint ? "mount it again"
				   : "bring members back, or copy out what is left with",
	       "mount", pool, mountpoint);
	ADVISE(list, "only if they are gone for good, give up the newest changes and go on with",
	       "repair", pool, "--accept-loss");
}

/* Only an opening looks for each member at every path. Returns whether there was need. */
static bool advise_on_moves(json_t *list, const struct health *health,
			    const struct service *service)
{
	bool moved = false;

	for (unsigned i = 0; i < health->member_count; i++)
		moved |= health->members[i].moved;
	if (!moved || !service->mountpoint)
		return false;
	ADVISE(list, "disks have changed places; put them back, or have them found with", "umount",
	       service->mountpoint);
	ADVISE(list, "mount it again", "mount", service->directory, service->mountpoint);
	return true;
}

/* One repair does for all of these, so only the weightiest is named. */
static const char *reason_to_repair(const struct health *health, const struct service *service)
{
	uint64_t states = 0;

	for (unsigned i = 0; i < health->member_count; i++)
		states |= bit(health->members[i].state);
	if (health->lost_segments && service->lost_files_named && !(states & bit(MEMBER_MISSING)))
		return "delete the files that are beyond repair, or restore them from a backup, "
		       "and run";
	if (health->damaged_fragments)
		return "rebuild the damaged fragments";
	if (states & bit(MEMBER_READ_ONLY))
		return "if the disk is sound again, put it back to work with";
	if (states & bit(MEMBER_FULL))
		return "raise the member's quota or free some inodes, and put it back to work with";
	return health->below_policy ? "give all data the protection of its policy" : NULL;
}

static void advise_on_rollback(json_t *list, const struct service *service)
{
	static const char reason[] = "finish the rollback with";

	if (service->mountpoint)
		ADVISE(list, reason, "umount", service->mountpoint);
	ADVISE(list, reason, "mount", service->directory,
	       service->mountpoint ? service->mountpoint : "MOUNTPOINT");
}

static void advise_on_snapshots(json_t *list, const char *costly, const char *pool)
{
	static const char reason[] = "if you can spare them, delete snapshots, beginning with";

	ADVISE(list, "see what each snapshot holds with", "snapshot", "list", pool);
	if (costly[0] == '-')
		ADVISE(list, reason, "snapshot", "delete", pool, "--", costly);
	else
		ADVISE(list, reason, "snapshot", "delete", pool, costly);
}

json_t *advice_for(const struct health *health, const struct service *service)
{
	const char *pool = service->directory;
	json_t *list = json_array();
	bool unchecked = false;

	if (health->job || advise_on_moves(list, health, service))
		return list;
	if (count_missing(health) > health->policy.m &&
	    (health->verdict == POOL_DATA_LOST || count_missing(health) == health->member_count))
		advise_on_absence(list, service);
	if (count_missing(health) == health->member_count)
		return list;
	if (health->doubt) {
		advise_on_doubt(list, service);
		return list;
	}
	if (health->directory_full)
		ADVISE(list, "make room on the pool directory's disk, and check with", "status",
		       pool);
	if (health->lost_segments && !service->lost_files_named)
		ADVISE(list, "list the files that are beyond repair", "scrub", pool);

	/* Missing members first: until they are replaced, data may have nowhere to go. */
	for (int missing = 1; missing >= 0; missing--)
		for (unsigned i = 0; i < health->member_count; i++)
			if ((health->members[i].state == MEMBER_MISSING) == missing)
				advise_on_member(list, health, &health->members[i], pool);
	for (unsigned i = 0; i < health->member_count; i++)
		unchecked |= health->members[i].unchecked;

	if (reason_to_repair(health, service))
		ADVISE(list, reason_to_repair(health, service), "repair", pool);
	else if (unchecked)
		ADVISE(list, "once the disks answer, check what they hold with", "scrub", pool);
	else if (health->scrub_owed && !health->lost_segments && count_missing(health) == 0)
		ADVISE(list, "confirm how many members can be lost, with", "scrub", pool);

	/* A file or a directory that its filesystem cannot replace defeats every repair. */
	for (const struct member_health *member = health->members;
	     member < health->members + health->member_count; member++)
		if (member->state == MEMBER_ONLINE && member->damaged_fragments &&
		    member->errors.write_errors)
			ADVISE(list, "if the damage stays, check the disk's filesystem, or run",
			       "replace", pool, member->path, "NEW-DIRECTORY");
	if (health->commit_error && service->mountpoint)
		ADVISE(list,
		       "if changes still cannot be committed, give them up and start again with",
		       "umount", service->mountpoint);
	if (health->snapshots.rolling_back)
		advise_on_rollback(list, service);
	if (health->snapshots.costly[0])
		advise_on_snapshots(list, health->snapshots.costly, pool);
	return list;
}
