/* Mount options: ours, the kernel's, and those that only mount(8) and systemd read in fstab. */
#include "fusefs/mount/daemon.h"

#include <errno.h>
#include <fnmatch.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char *const for_the_kernel[] = {
	"allow_other", "allow_root", "auto_unmount", "debug", "suid",  "nosuid",    "dev",
	"nodev",       "exec",       "noexec",       "sync",  "async", "context=*", NULL,
};

static const char *const for_others[] = {
	"",       "defaults",  "auto",     "noauto",     "nofail", "user",
	"user=*", "users",     "nouser",   "owner",      "group",  "_netdev",
	"[xX]-*", "comment=*", "lazytime", "nodiratime", NULL,
};

static bool among(const char *option, const char *const patterns[])
{
	while (*patterns && fnmatch(*patterns, option, 0) != 0)
		patterns++;
	return *patterns != NULL;
}

static int parse_option(struct daemon_options *options, const char *option, struct why *why)
{
	size_t used = strlen(options->kernel), room = sizeof(options->kernel) - used;

	if (strcmp(option, "degraded") == 0)
		options->env.degraded = true;
	else if (among(option, (const char *const[]){ "ro", "rw", NULL }))
		options->env.read_only = option[1] == 'o';
	else if (among(option, (const char *const[]){ "noatime", "atime", "relatime", NULL }))
		options->fs.no_atime = option[0] == 'n';
	else if (among(option, for_others))
		return 0;
	else if (!among(option, for_the_kernel))
		return why_set(why, -EINVAL,
			       "'%s' is not a mount option; see 'lacuna mount --help'", option);
	else if ((size_t)snprintf(options->kernel + used, room, ",%s", option) >= room)
		return why_set(why, -EINVAL, "the mount options are too long");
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
