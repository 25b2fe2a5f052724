/*
 * The roster: the file in the pool directory that names the pool and where to look for members.
 * It is all that opening needs, as the database can be rebuilt from the members.
 *
 *	lacuna-pool 1 POOL-UUID
 *	/an/escaped/path, one a line
 */
#include "fusefs/common/text.h"
#include "fusefs/pool/internal.h"

#include <stdio.h>
#include <unistd.h>
#include <uuid/uuid.h>

#define ROSTER_MAGIC "lacuna-pool "
#define ROSTER_VERSION 1
#define MAX_ROSTER_SIZE ((size_t)(MAX_MEMBERS + 2) * 4 * PATH_MAX)

#define NAME_THE_POOL "; name the pool directory, which was the first path given to 'lacuna create'"

/* Returns the next line, without its end however an editor has spelled that, or NULL. */
static char *next_line(char **text)
{
	char *line = strsep(text, "\n");

	if (line)
		line[strcspn(line, "\r")] = '\0';
	return line;
}

static int parse_heading(const char *line, uint8_t id[16])
{
	char *end;

	if (strncmp(line, ROSTER_MAGIC, strlen(ROSTER_MAGIC)) != 0)
		return -EBADMSG;

	unsigned long version = strtoul(line + strlen(ROSTER_MAGIC), &end, 10);
	if (version > ROSTER_VERSION)
		return -EPROTONOSUPPORT;
	return version == ROSTER_VERSION && *end == ' ' && uuid_parse(end + 1, id) == 0 ? 0
											: -EBADMSG;
}

/* A recovery is advised only where a pool directory may have been, as it would make a second. */
static int explain_absence(const char *path, struct why *why)
{
	if (pooldir_has(path, LABEL_NAME, NULL))
		return why_set(why, -ENOENT, "%s is a member of a pool" NAME_THE_POOL, path);
	if (pooldir_has(path, DATABASE_NAME, NULL))
		return why_set(why, -ENOENT,
			       "%s has lost its list of members; run 'lacuna recover'", path);
	if (access(path, F_OK) == 0)
		return why_set(
			why, -ENOENT,
			"%s is not a pool directory, and no pool is mounted there" NAME_THE_POOL,
			path);
	return why_set(why, -ENOENT,
		       "%s is not a pool, as it does not exist; check the path, and only if the "
		       "pool directory was there and is lost, run 'lacuna recover'",
		       path);
}

static int explain(const char *path, int rc, struct why *why)
{
	if (rc == -ENOENT || rc == -ENOTDIR)
		return explain_absence(path, why);
	if (rc == -EPROTONOSUPPORT)
		return why_set(why, rc, "a later version of Lacuna made %s; upgrade", path);
	if (rc == -EBADMSG)
		return why_set(why, rc, "%s/" ROSTER_NAME " is damaged; run 'lacuna recover'",
			       path);
	return why_set(why, rc, "cannot read %s/" ROSTER_NAME ": %s", path, strerror(-rc));
}

/* Reads the heading. The caller frees *text, in which *rest points at the paths. */
static int load(const char *path, uint8_t id[16], char **text, char **rest)
{
	char name[PATH_MAX + sizeof(ROSTER_NAME) + 1];

	*rest = *text = malloc(MAX_ROSTER_SIZE + 1);
	if (!*text)
		return -ENOMEM;
	snprintf(name, sizeof(name), "%s/" ROSTER_NAME, path);

	ssize_t size = disk_load(&system_disk, AT_FDCWD, name, *text, MAX_ROSTER_SIZE);
	if (size < 0)
		return (int)size;
	(*text)[size] = '\0';
	return parse_heading(next_line(rest), id);
}

int roster_read_id(const char *path, uint8_t id[16], struct why *why)
{
	char *text, *rest;
	int rc = load(path, id, &text, &rest);

	free(text);
	return rc < 0 ? explain(path, rc, why) : 0;
}

int roster_read(struct pool *pool, struct why *why)
{
	char *text, *rest, *line;
	int rc = load(pool->env.directory, pool->env.id, &text, &rest);

	while (rc == 0 && (line = next_line(&rest))) {
		text_unescape(line);
		if (line[0] == '/' && strlen(line) < PATH_MAX)
			rc = members_look_at(pool->members, line);
		else if (line[0])
			rc = -EBADMSG;
	}
	free(text);
	return rc < 0 ? explain(pool->env.directory, rc == -E2BIG ? -EBADMSG : rc, why) : 0;
}

static bool print_path(FILE *stream, const struct member *member)
{
	char *path = text_escape(member_path(member));
	bool printed = path && fprintf(stream, "%s\n", path) > 0;

	free(path);
	return printed;
}

static int compose(struct pool *pool, const struct member *joining, char **text, size_t *size)
{
	FILE *stream = open_memstream(text, size);
	char id[UUID_STR_LEN];
	bool whole = true;

	if (!stream)
		return -ENOMEM;
	uuid_unparse(pool->env.id, id);
	fprintf(stream, ROSTER_MAGIC "%d %s\n", ROSTER_VERSION, id);
	FOR_MEMBERS (pool->members, member)
		whole &= print_path(stream, member);
	whole &= !joining || print_path(stream, joining);
	return fclose(stream) == 0 && whole ? 0 : -ENOMEM;
}

/* An unchanged roster is left alone, so that a pool opens although this disk is full. */
static int replace_if_changed(const char *path, const char *text, size_t size)
{
	int directory = disk_open_directory(&system_disk, AT_FDCWD, path);
	if (directory < 0)
		return directory;

	char *old = malloc(size + 1);
	bool same =
		old &&
		disk_load(&system_disk, directory, ROSTER_NAME, old, size + 1) == (ssize_t)size &&
		memcmp(old, text, size) == 0;
	int rc = same ? 0 : disk_replace(&system_disk, directory, ROSTER_NAME, text, size);
	free(old);
	close(directory);
	return rc;
}

int roster_write(void *context, const struct member *joining, struct why *why)
{
	struct pool *pool = context;
	char *text = NULL;
	size_t size;
	int rc = compose(pool, joining, &text, &size);

	if (rc == 0)
		rc = UNLOCKED(&pool->env, replace_if_changed(pool->env.directory, text, size));
	free(text);
	return rc < 0 ? why_set(why, rc, "cannot write %s/" ROSTER_NAME ": %s", pool->env.directory,
				strerror(-rc))
		      : 0;
}
