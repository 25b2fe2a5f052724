/* Mount options: ours, the kernel's, and those that only mount(8) and systemd read in fstab. */
#include "fusefs/common/text.h"
#include "fusefs/mount/daemon.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <fnmatch.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <unistd.h>

#define MAX_DELAY_MS (INT64_MAX / 2)

static const struct flag_option {
	const char *name;
	unsigned long set, clear;
} flag_options[] = {
	{ "ro", MS_RDONLY, 0 },
	{ "rw", 0, MS_RDONLY },
	{ "remount", MS_REMOUNT, 0 },
	{ "nosuid", MS_NOSUID, 0 },
	{ "suid", 0, MS_NOSUID },
	{ "nodev", MS_NODEV, 0 },
	{ "dev", 0, MS_NODEV },
	{ "noexec", MS_NOEXEC, 0 },
	{ "exec", 0, MS_NOEXEC },
	{ "sync", MS_SYNCHRONOUS, 0 },
	{ "async", 0, MS_SYNCHRONOUS },
	{ "dirsync", MS_DIRSYNC, 0 },
	{ "noatime", MS_NOATIME, MS_RELATIME | MS_STRICTATIME },
	{ "atime", 0, MS_NOATIME },
	{ "relatime", MS_RELATIME, MS_NOATIME | MS_STRICTATIME },
	{ "strictatime", MS_STRICTATIME, MS_NOATIME | MS_RELATIME },
	{ "nostrictatime", MS_RELATIME, MS_STRICTATIME },
	{ "nodiratime", MS_NODIRATIME, 0 },
	{ "diratime", 0, MS_NODIRATIME },
};

/* clang-format off */
static const char *const for_libfuse[] = {
	"allow_other", "allow_root", "auto_unmount", "debug", "context=*",
	"suid", "nosuid", "dev", "nodev", "exec", "noexec", "sync", "async", "dirsync", NULL,
};

/* The last line is what the kernel shows of a mount, and mount(8) hands back for a remount. */
static const char *const for_others[] = {
	"", "defaults", "auto", "noauto", "nofail", "user", "user=*", "users", "nouser", "owner",
	"group", "_netdev", "[xX]-*", "comment=*", "lazytime", "nolazytime", "norelatime",
	"user_id=*", "group_id=*", "default_permissions", "seclabel", NULL,
};
/* clang-format on */

static bool among(const char *option, const char *const patterns[])
{
	while (*patterns && fnmatch(*patterns, option, 0) != 0)
		patterns++;
	return *patterns != NULL;
}

static bool take_flag(struct daemon_options *options, const char *option)
{
	for (size_t i = 0; i < ARRAY_SIZE(flag_options); i++) {
		if (strcmp(option, flag_options[i].name) != 0)
			continue;
		options->flags = (options->flags & ~flag_options[i].clear) | flag_options[i].set;
		return true;
	}
	return false;
}

/* The daemon leaves the working directory, and searches no PATH. */
static int take_program(struct daemon_options *options, const char *path, struct why *why)
{
	char directory[PATH_MAX] = "";

	if (!path[0])
		return why_set(why, -EINVAL, "notify needs the path of a program");
	if (path[0] != '/' && !getcwd(directory, sizeof(directory)))
		return why_set(why, -EINVAL, "cannot find %s: %s", path, strerror(errno));
	if ((size_t)snprintf(options->notify, sizeof(options->notify), "%s%s%s", directory,
			     directory[0] ? "/" : "", path) >= sizeof(options->notify))
		return why_set(why, -EINVAL, "the path for notify is too long");
	return 0;
}

static int take_delay(int64_t *milliseconds, const char *text, struct why *why)
{
	uint64_t delay;

	if (strcasecmp(text, "never") == 0)
		*milliseconds = 0;
	else if (text_quantity(text, QUANTITY_TIME, &delay) && delay <= MAX_DELAY_MS)
		*milliseconds = 1 + (int64_t)delay;
	else
		return why_set(
			why, -EINVAL,
			"repair_after takes a time such as 30s, 15m, 2h or 1d, or never; not '%s'",
			text);
	return 0;
}

static const char *value_of(const char *option, const char *name)
{
	size_t size = strlen(name);

	return strncmp(option, name, size) == 0 && option[size] == '=' ? option + size + 1 : NULL;
}

static int parse_option(struct daemon_options *options, const char *option, struct why *why)
{
	size_t used = strlen(options->kernel), room = sizeof(options->kernel) - used;
	bool is_flag = take_flag(options, option);

	if (value_of(option, "notify"))
		return take_program(options, value_of(option, "notify"), why);
	if (value_of(option, "repair_after"))
		return take_delay(&options->env.repair_after_ms, value_of(option, "repair_after"),
				  why);
	if (strcmp(option, "degraded") == 0) {
		options->env.degraded = true;
	} else if (among(option, for_libfuse)) {
		if ((size_t)snprintf(options->kernel + used, room, ",%s", option) >= room)
			return why_set(why, -EINVAL, "the mount options are too long");
	} else if (!is_flag && !among(option, for_others)) {
		return why_set(why, -EINVAL,
			       "'%s' is not a mount option; see 'lacuna mount --help'", option);
	}
	return 0;
}

int daemon_parse_options(struct daemon_options *options, const char *list, struct why *why)
{
	char *copy = strdup(list), *rest = copy;
	int rc = copy ? 0 : why_set(why, -ENOMEM, "out of memory");

	while (rc == 0 && rest)
		rc = parse_option(options, strsep(&rest, ","), why);
	free(copy);
	return rc;
}
