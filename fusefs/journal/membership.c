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
		    file == JOURNAL_MARKER && held.number >= member_row(member)->generation &&
		    held.id != member_row(member)->generation_id &&
		    meta_get(journal->meta, TABLE_ABANDONED, &(struct abandoned_row){ held.id }) !=
			    0)
			diverges = true;
	}
	free(files);
	return count < 0 ? (int)count : diverges;
}

/* A member that has just arrived is written only once its history is known to be ours. */
int journal_verify_members(struct journal *journal, int64_t patience_ms, struct why *why)
{
	int rc = 0;

	FOR_MEMBERS (journal->members, member) {
		unsigned arrival = member_arrival(member);

		if (journal->doubt || !member_may(member, BE_READ) || member_trusted(member))
			continue;

		int diverges = diverges_from(journal, member, patience_ms);
		if (diverges == 0)
			member_trust(member, arrival);
		if (diverges > 0) {
			member_retire(member, "holds a history that has diverged from the pool's");
			rc = why_set(why, -ESTALE, "%s and the other members " DIVERGED,
				     member_path(member));
		}
	}
	plan_watch(journal);
	return rc;
}

bool journal_may_collect(const struct journal *journal)
{
	FOR_MEMBERS (journal->members, member)
		if (!member_may(member, BE_READ) || !member_trusted(member))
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

	memcpy(row.id, member_row(member)->id, sizeof(row.id));
	snprintf(row.path, sizeof(row.path), "%s", member_path(member));
	(spare ? meta_put : meta_delete)(journal->meta, TABLE_SPARE, &row);
	member_set_spare(member, spare);
}

int journal_add_member(struct journal *journal, struct member *member)
{
	int rc = members_add(journal->members, member);
	if (rc < 0)
		return rc;

	struct errors_row errors = member_errors(member);
	if (member_is_spare(member))
		journal_mark_spare(journal, member, false);
	journal_note_room(journal, member);
	journal->attendance[member_number(member)] = (struct attendance){ 0 };
	meta_put(journal->meta, TABLE_MEMBER, member_row(member));
	meta_put(journal->meta, TABLE_ERRORS, &errors);
	return meta_error(journal->meta);
}

void membership_put_row(struct journal *journal, struct member *member,
			const struct member_row *row)
{
	member_set_row(member, row);
	meta_put(journal->meta, TABLE_MEMBER, row);
}

void journal_mark_leaving(struct journal *journal, struct member *member,
			  const struct member *successor)
{
	struct member_row row = *member_row(member);

	row.leaving = true;
	row.successor = successor ? member_number(successor) : NO_MEMBER;
	membership_put_row(journal, member, &row);
}

bool journal_mark_staying(struct journal *journal, struct member *member)
{
	struct member_row leaving = *member_row(member), staying = leaving;

	staying.leaving = false;
	staying.successor = NO_MEMBER;
	member_set_row(member, &staying);

	bool allowed = members_allow_commit(journal->members);
	membership_put_row(journal, member, allowed ? &staying : &leaving);
	return allowed;
}

/* If the dropped member was replacing another, its own successor takes that over. */
int journal_drop_member(struct journal *journal, struct member *member)
{
	if (!members_drop(journal->members, member))
		return -EROFS;
	FOR_MEMBERS (journal->members, other)
		if (member_row(other)->successor == member_number(member))
			journal_mark_leaving(
				journal, other,
				members_at(journal->members, member_row(member)->successor));
	chain_forget_member(journal, member_number(member));
	meta_delete(journal->meta, TABLE_MEMBER, member_row(member));
	return meta_error(journal->meta);
}

void journal_note_paths(struct journal *journal)
{
	FOR_MEMBERS (journal->members, member) {
		if (strcmp(member_row(member)->path, member_path(member)) == 0)
			continue;

		struct member_row row = *member_row(member);
		snprintf(row.path, sizeof(row.path), "%s", member_path(member));
		membership_put_row(journal, member, &row);
	}
}

void membership_save_errors(struct journal *journal)
{
	FOR_MEMBERS (journal->members, member) {
		struct errors_row saved = { .member = member_number(member) },
				  now = member_errors(member);

		if (meta_get(journal->meta, TABLE_ERRORS, &saved) != -EIO &&
		    memcmp(&saved, &now, sizeof(now)) != 0)
			meta_put(journal->meta, TABLE_ERRORS, &now);
	}
}
