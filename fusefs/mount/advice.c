/* What to type next. Commands are quoted so that they can be pasted into a shell. */
#include "fusefs/common/text.h"
#include "fusefs/mount/service.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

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

static void advise_on_member(json_t *list, const struct health *health,
			     const struct member_health *member, const char *pool)
{
	if (member->successor != NO_MEMBER &&
	    health->members[member->successor].state != MEMBER_MISSING)
		ADVISE(list, "finish the replacement", "replace", pool, member->path,
		       health->members[member->successor].path);
	else if (member->leaving && member->state != MEMBER_MISSING)
		ADVISE(list, "finish the removal", "remove", pool, member->path);
	else if (member->state == MEMBER_MISSING)
		ADVISE(list, "bring the disk back, or put an empty one in its place and run",
		       "replace", pool, member->path, member->path);
	else if (member->state != MEMBER_ONLINE)
		ADVISE(list, "check the disk, and if it is failing, run", "replace", pool,
		       member->path, "NEW-DIRECTORY");
}

json_t *advice_for(const struct health *health, const char *pool)
{
	json_t *list = json_array();
	bool write_failed = false;

	if (health->job)
		return list;
	if (health->doubt) {
		ADVISE(list,
		       "bring members back; if they are gone for good, copy out what is left with",
		       "mount", pool, "MOUNTPOINT");
		return list;
	}
	if (health->lost_segments)
		ADVISE(list, "list the files that are beyond repair", "scrub", pool);

	/* Missing members first: until they are replaced, data may have nowhere to go. */
	for (int missing = 1; missing >= 0; missing--)
		for (unsigned i = 0; i < health->member_count; i++)
			if ((health->members[i].state == MEMBER_MISSING) == missing)
				advise_on_member(list, health, &health->members[i], pool);
	for (unsigned i = 0; i < health->member_count; i++)
		write_failed |= health->members[i].state == MEMBER_READ_ONLY;
	if (health->damaged_fragments)
		ADVISE(list, "rebuild the damaged fragments", "repair", pool);
	else if (write_failed)
		ADVISE(list, "if the disk is sound again, put it back to work with", "repair",
		       pool);
	if (health->below_policy && health->verdict == POOL_HEALTHY)
		ADVISE(list, "give all data the protection of its policy", "rebalance", pool);
	return list;
}
