/*
 * The damaged fragments and the lost files that a job has met.
 *
 * A job meets them in the order of the segments, and meets a large file again in each of its
 * segments. So they are collected, and reported together at the end, sorted and without repeats.
 */
#include "fusefs/jobs/internal.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

__attribute__((format(printf, 2, 3))) static int add_line(struct lines *lines, const char *format,
							  ...)
{
	va_list list;

	if (lines->count == lines->capacity) {
		size_t capacity = 2 * lines->capacity + 16;
		char **longer = reallocarray(lines->text, capacity, sizeof(*longer));

		if (!longer)
			return -ENOMEM;
		lines->text = longer;
		lines->capacity = capacity;
	}
	va_start(list, format);
	int size = vasprintf(&lines->text[lines->count], format, list);
	va_end(list);
	lines->count += size >= 0;
	return size < 0 ? -ENOMEM : 0;
}

int findings_add_damage(struct jobs *jobs, const struct segment_row *segment, uint64_t fragments)
{
	struct findings *findings = &jobs->findings;
	uint64_t known = (uint64_t)map_get(&findings->fragments, segment->id);
	int rc = map_set(&findings->fragments, segment->id, (int64_t)(known | fragments));

	for (unsigned i = 0; rc == 0 && i < segment->width; i++) {
		const struct member *member = segment_member(jobs->segments, segment, i);

		if (!member || !(fragments & ~known & bit(i)))
			continue;
		findings->damaged_count++;
		rc = add_line(&findings->damaged, "damaged: member %s, fragment %s",
			      member_path(member), segment_name(segment->id, i).text);
	}
	return rc;
}

int findings_add_metadata(struct jobs *jobs, const struct member *member, const char *what)
{
	jobs->findings.damaged_count++;
	return add_line(&jobs->findings.damaged, "damaged: member %s, its %s", member_path(member),
			what);
}

int findings_add_loss(struct jobs *jobs, int64_t inode)
{
	struct findings *findings = &jobs->findings;
	char path[PATH_MAX];

	if (map_get(&findings->inodes, inode))
		return 0;
	if (map_set(&findings->inodes, inode, 1) < 0)
		return -ENOMEM;
	if (meta_path_of(jobs->meta, inode, path) == 0)
		return add_line(&findings->lost, "beyond repair: %s", path);
	return add_line(&findings->lost, "beyond repair: deleted file, inode %" PRId64,
			bare_inode(inode));
}

static int in_order(const void *a, const void *b)
{
	return strcmp(*(char *const *)a, *(char *const *)b);
}

static void say_lines(struct job *job, struct lines *lines)
{
	if (lines->count == 0)
		return;
	env_unlock(job->jobs->env);
	qsort(lines->text, lines->count, sizeof(*lines->text), in_order);
	env_lock(job->jobs->env);
	for (size_t i = 0; i < lines->count; i++) {
		job_say(job, "%s", lines->text[i]);
		free(lines->text[i]);
	}
	lines->count = 0;
}

void findings_say(struct job *job)
{
	say_lines(job, &job->jobs->findings.damaged);
	say_lines(job, &job->jobs->findings.lost);
}

void findings_end(struct job *job)
{
	struct findings *findings = &job->jobs->findings;

	findings_say(job);
	free(findings->damaged.text);
	free(findings->lost.text);
	map_clear(&findings->fragments);
	map_clear(&findings->inodes);
	*findings = (struct findings){ 0 };
}
