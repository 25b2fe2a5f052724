/* The daemon is forked before it opens the pool, and keeps standard error until it serves. */
#include "fusefs/common/clock.h"
#include "fusefs/common/text.h"
#include "fusefs/mount/daemon.h"
#include "tools/commands/commands.h"
#include "tools/pool/client.h"
#include "tools/pool/mounts.h"
#include "tools/pool/paths.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/wait.h>
#include <syslog.h>
#include <unistd.h>

#define RETRY_MS 50

/* How long the pool's holder may answer its socket, and stay silent, and yet be on its way out. */
#define ANSWERING_RETRIES 30
#define SILENT_RETRIES 1200

struct launch {
	int parent; /* a pipe to the process that waits for the mount, or -1 in the foreground */
	atomic_bool detached;
};

static void log_line(void *context, const char *line)
{
	const struct launch *launch = context;

	if (!launch->detached) {
		cli_warn("%s", line);
		return;
	}

	char *text = text_escape(line);
	syslog(LOG_WARNING, "%s", text ? text : "out of memory");
	free(text);
}

/*
 * The daemon leaves its caller's process group only now. Until an automount is done, the kernel
 * holds up everyone at the mount point who is outside the automounter's group.
 */
static void on_serving(void *context)
{
	struct launch *launch = context;

	if (launch->parent < 0)
		return;

	setsid();

	int null = open("/dev/null", O_RDWR | O_CLOEXEC);
	openlog("lacuna", LOG_PID, LOG_DAEMON);
	launch->detached = true;
	for (int fd = STDIN_FILENO; null >= 0 && fd <= STDERR_FILENO; fd++)
		dup2(null, fd);
	if (null > STDERR_FILENO)
		close(null);
	if (write(launch->parent, "", 1) != 1)
		log_line(launch, "the command that made the mount has gone");
	close(launch->parent);
}

/* After a plain umount, the daemon before this one may still be making its last commit. */
static enum exit_status serve(struct daemon_options options, int parent)
{
	struct launch launch = { .parent = parent };
	unsigned answering = 0, silent = 0;
	struct why why;
	int rc;

	options.env.log = log_line;
	options.env.context = &launch;
	options.serving = on_serving;
	options.unmount = mount_withdraw;
	if (chdir("/") < 0)
		return cli_fail("cannot change to /: %s", strerror(errno));

	while ((rc = daemon_run(&options, &why)) == -EBUSY &&
	       (holder_of(options.pool) == HOLDER_STAYING ? ++answering < ANSWERING_RETRIES
							  : ++silent < SILENT_RETRIES))
		clock_sleep(RETRY_MS);
	if (rc < 0)
		log_line(&launch, why.text);
	return rc == 0 ? EXIT_WELL : rc == -ENODATA ? EXIT_LOST : EXIT_ERROR;
}

static enum exit_status serve_in_background(const struct daemon_options *options)
{
	int ends[2], status;
	char byte;

	if (pipe2(ends, O_CLOEXEC) < 0)
		return cli_fail("cannot make a pipe: %s", strerror(errno));

	pid_t daemon = fork();
	if (daemon == 0) {
		close(ends[0]);
		signal(SIGTERM, SIG_DFL);
		return serve(*options, ends[1]);
	}

	int error = errno;
	close(ends[1]);
	ssize_t count = daemon > 0 ? TEMP_FAILURE_RETRY(read(ends[0], &byte, 1)) : 0;
	close(ends[0]);
	if (daemon < 0)
		return cli_fail("cannot start the daemon: %s", strerror(error));
	if (count == 1)
		return EXIT_WELL;
	if (waitpid(daemon, &status, 0) < 0 || !WIFEXITED(status))
		return cli_fail("the daemon died before the mount served");
	return WEXITSTATUS(status) == EXIT_LOST ? EXIT_LOST : EXIT_ERROR;
}

static enum exit_status mount_anew(const struct daemon_options *options, char *mountpoint,
				   bool foreground)
{
	struct stat directory;

	if (mount_make_way(options->pool, mountpoint) != EXIT_WELL)
		return EXIT_ERROR;
	if (stat(mountpoint, &directory) < 0)
		return cli_fail("cannot mount at %s: %s", mountpoint, strerror(errno));
	if (!S_ISDIR(directory.st_mode))
		return cli_fail("cannot mount at %s: it is not a directory", mountpoint);
	return foreground ? serve(*options, -1) : serve_in_background(options);
}

static enum exit_status mount_pool(const struct arguments *arguments)
{
	struct daemon_options options = { .env = pool_options() };
	const char *list = cli_value(arguments, "options");
	struct why why;

	options.env.repair_after_ms = DEFAULT_REPAIR_AFTER_MS;
	if (list && daemon_parse_options(&options, list, &why) < 0)
		return cli_fail("%s", why.text);

	char *pool = pool_named(arguments->operands[0]);
	char *mountpoint = path_absolute(arguments->operands[1]);
	enum exit_status status;

	options.pool = pool;
	options.mountpoint = mountpoint;
	if (!pool || !mountpoint)
		status = cli_fail("out of memory");
	else if (options.flags & MS_REMOUNT)
		status = mount_change(pool, mountpoint, options.flags);
	else
		status = mount_anew(&options, mountpoint, cli_value(arguments, "foreground"));
	free(pool);
	free(mountpoint);
	return status;
}

const struct command mount_command = {
	.name = "mount",
	.synopsis = "POOL MOUNTPOINT [-f] [-o OPTS]",
	.summary = "mount a pool",
	.details =
		"Returns once the mount serves; the daemon then logs to syslog. OPTS are\n"
		"separated by commas: ro, noatime, strictatime, allow_other, nosuid, nodev,\n"
		"noexec, sync, dirsync, remount, notify=PROGRAM, repair_after=TIME, and degraded.\n"
		"Without a majority of its members a pool is read-only unless it is mounted with\n"
		"degraded; the members left out must then never be written on their own. A mount\n"
		"whose daemon was killed is cleared first.\n"
		"\n"
		"PROGRAM is run for each event, and reads it as JSON. TIME is how long a member\n"
		"may be missing before it is rebuilt on a spare, or on the other members: as in\n"
		"30s, 2h or never. The default is 15m.",
	.example = "lacuna mount /var/lib/lacuna/tank /srv/tank -o allow_other,noatime",
	.options = { { 'f', "foreground", NULL,
		       "stay in the foreground, and log to standard error" },
		     { 'o', "options", "OPTS", "mount options" } },
	.list_option = "options",
	.min_operands = 2,
	.max_operands = 2,
	.run = mount_pool,
};
