/* The members' rows: who belongs to the pool, who is leaving, and whose history is ours. */
#include "fusefs/journal/internal.h"

#include <stdio.h>

/* Waits. 1 if the member holds commits that this history lacks, 0 if not, or -errno. */
static int diverges_from(struct journal *journal, struct member *member, int64_t patience_ms)
{
	struct listed *files;
	int64_t count =
		UNLOCKED(journal->env, member_list(member, JOURNAL_DIRECTORY, patience_ms, &files));
	bool diverges = false;

	for (int64_t i = 0; i < count; i++) {
		struct generation held;
		enum journal_file file;
		unsigned index;

		if (generation_parse_name(files[i].name.text, &held, &file, &index) &&
		    file == JOURNAL_MARKER && held.number >= member->row.generation &&
		    held.id != member->row.generation_id &&
		    meta_get(journal->meta, TABLE_ABANDONED, &(struct abandoned_row){ held.id }) !=
			    0)
			diverges = true;
	}
	free(files);
	return count < 0 ? (int)count : diverges;
}

/* A member that has just arrived is written only once its history is known to be ours. */
int journal_vet(struct journal *journal, int64_t patience_ms, struct why *why)
{
	int rc = 0;

	FOR_MEMBERS (journal->members, member) {
		unsigned arrival = member->arrival;

		if (journal->doubt || !member->present || member->vetted == arrival)
			continue;

		int diverges = diverges_from(journal, member, patience_ms);
		if (diverges == 0)
			member->vetted = arrival;
		if (diverges > 0) {
			member_refuse(member, "holds a history that has diverged from the pool's");
			rc = why_set(why, -ESTALE, "%s and the other members " DIVERGED,
				     member->path);
		}
	}
	plan_watch(journal);
	return rc;
}

bool journal_may_collect(const struct journal *journal)
{
	FOR_MEMBERS (journal->members, member)
		if (!member->present || member->vetted != member->arrival)
			return false;
	return journal_writable(journal);
}

int membership_find_spares(struct journal *journal)
{
	struct spare_row row;
	int rc = 0;

	for (int i = 0; rc == 0 && i < MAX_SPARES && meta_spare_at(journal->meta, i, &row) == 0;
	     i++)
		rc = members_keep_spare(journal->members, &row);
	return rc;
}

void journal_mark_spare(struct journal *journal, struct member *member, bool spare)
{
	struct spare_row row;

	memcpy(row.id, member->row.id, sizeof(row.id));
	snprintf(row.path, sizeof(row.path), "%s", member->path);
	(spare ? meta_put : meta_delete)(journal->meta, TABLE_SPARE, &row);
	member->spare = spare;
}

int journal_seat(struct journal *journal, struct member *member)
{
	int rc = members_seat(journal->members, member);
	if (rc < 0)
		return rc;

	struct errors_row errors = member_errors(member);
	if (member->spare)
		journal_mark_spare(journal, member, false);
	journal_note_room(journal, member);
	journal->attendance[member->row.number] = (struct attendance){ 0 };
	meta_put(journal->meta, TABLE_MEMBER, &member->row);
	meta_put(journal->meta, TABLE_ERRORS, &errors);
	return meta_error(journal->meta);
}

void journal_mark_leaving(struct journal *journal, struct member *member,
			  const struct member *successor)
{
	member->row.leaving = true;
	member->row.successor = successor ? successor->row.number : NO_MEMBER;
	meta_put(journal->meta, TABLE_MEMBER, &member->row);
}

bool journal_mark_staying(struct journal *journal, struct member *member)
{
	member->row.leaving = false;
	if (!members_allow_commit(journal->members)) {
		member->row.leaving = true;
		return false;
	}
	member->row.successor = NO_MEMBER;
	meta_put(journal->meta, TABLE_MEMBER, &member->row);
	return true;
}

/* A successor that is itself replaced hands its duty on. */
int journal_unseat(struct journal *journal, struct member *member)
{
	if (!members_unseat(journal->members, member))
		return -EROFS;
	FOR_MEMBERS (journal->members, other)
		if (other->row.successor == member->row.number)
			journal_mark_leaving(journal, other,
					     members_at(journal->members, member->row.successor));
	chain_forget_member(journal, member->row.number);
	meta_delete(journal->meta, TABLE_MEMBER, &member->row);
	return meta_error(journal->meta);
}

void journal_note_paths(struct journal *journal)
{
	FOR_MEMBERS (journal->members, member) {
		if (strcmp(member->row.path, member->path) == 0)
			continue;
		snprintf(member->row.path, PATH_MAX, "%s", member->path);
		meta_put(journal->meta, TABLE_MEMBER, &member->row);
	}
}

void membership_save_errors(struct journal *journal)
{
	FOR_MEMBERS (journal->members, member) {
		struct errors_row saved = { .member = member->row.number },
				  now = member_errors(member);

		if (meta_get(journal->meta, TABLE_ERRORS, &saved) != -EIO &&
		    memcmp(&saved, &now, sizeof(now)) != 0)
			meta_put(journal->meta, TABLE_ERRORS, &now);
	}
}
