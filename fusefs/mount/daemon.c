/* The loop's threads serve the mount, while the calling thread waits for a signal or its end. */
#include "fusefs/mount/daemon.h"

#include "fusefs/mount/control.h"
#include "fusefs/mount/loop.h"
#include "fusefs/mount/notify.h"
#include "fusefs/mount/operations.h"

#include <errno.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>
#include <unistd.h>

/* Long enough to keep every member busy, and to cover whole stripes. */
#define READ_AHEAD_KIB 4096

#define SIGNAL_LOOP_ENDED SIGUSR1

struct daemon {
	const struct daemon_options *options;
	sigset_t signals;
	struct pool *pool;
	struct service service;
	struct notifier *notifier; /* or NULL */
	struct mount mount;
	pthread_t waiter;
	atomic_bool loop_ended;
	pthread_mutex_t remounting;
	pthread_mutex_t flushing; /* keeps `serving` as it is */
	bool serving;
};

static void say(const struct daemon *daemon, const char *what, const char *detail)
{
	const struct env_options *options = &daemon->options->env;
	struct why line;

	why_set(&line, 0, "%s%s", what, detail);
	if (options->log)
		options->log(options->context, line.text);
}

static void on_log(void *context, const char *line)
{
	const struct daemon *daemon = context;

	say(daemon, line, "");
	notifier_prompt(daemon->notifier);
}

static void on_job_ended(void *daemon, const char *name, const char *error)
{
	notifier_job_ended(((struct daemon *)daemon)->notifier, name, error);
}

/* Every later thread inherits the mask, so that only sigwait() sees these. */
static void take_signals(sigset_t *signals)
{
	sigemptyset(signals);
	sigaddset(signals, SIGTERM);
	sigaddset(signals, SIGINT);
	sigaddset(signals, SIGHUP);
	sigaddset(signals, SIGNAL_LOOP_ENDED);
	pthread_sigmask(SIG_BLOCK, signals, NULL);
	sigaction(SIGPIPE, &(struct sigaction){ .sa_handler = SIG_IGN }, NULL);
}

static struct fuse_session *new_session(struct daemon *daemon)
{
	const struct daemon_options *options = daemon->options;
	const char *reason = pool_read_only(daemon->pool);
	char common[sizeof(options->kernel) + 80], name[PATH_MAX + 8], *list = NULL;
	struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
	struct fuse_session *session = NULL;

	/* The kernel's flag would outlast the reason, so the store refuses the writes itself. */
	if (reason && !(options->flags & MS_RDONLY))
		say(daemon, "read-only for now, as ", reason);

	/* Root's mounts honour setuid bits and devices unless told not to, as on any filesystem. */
	snprintf(common, sizeof(common), "-osubtype=lacuna,default_permissions%s%s%s%s",
		 geteuid() == 0 ? ",suid,dev" : "", options->flags & MS_RDONLY ? ",ro" : "",
		 options->flags & MS_NOATIME ? ",noatime" : "", options->kernel);
	snprintf(name, sizeof(name), "fsname=%s", options->pool);
	if (fuse_opt_add_opt(&list, common) == 0 && fuse_opt_add_opt_escaped(&list, name) == 0 &&
	    fuse_opt_add_arg(&arguments, "lacuna") == 0 && fuse_opt_add_arg(&arguments, list) == 0)
		session = fuse_session_new(&arguments, &mount_operations, sizeof(mount_operations),
					   &daemon->mount);
	fuse_opt_free_args(&arguments);
	free(list);
	return session;
}

static void on_loop_ended(void *context)
{
	struct daemon *daemon = context;

	daemon->loop_ended = true;
	pthread_kill(daemon->waiter, SIGNAL_LOOP_ENDED);
}

/* FUSE can only lower the kernel's 128 KiB. Root may raise it; others do without. */
static void widen_read_ahead(dev_t device)
{
	char path[64];

	snprintf(path, sizeof(path), "/sys/class/bdi/%u:%u/read_ahead_kb", major(device),
		 minor(device));

	int fd = open(path, O_WRONLY | O_CLOEXEC);
	if (fd >= 0) {
		dprintf(fd, "%d\n", READ_AHEAD_KIB);
		close(fd);
	}
}

/* Returns 0, once the mount has gone or a signal has come, or -errno. */
static int await_end(struct daemon *daemon)
{
	const struct daemon_options *options = daemon->options;
	int number = SIGNAL_LOOP_ENDED;
	struct stat root;

	if (stat(options->mountpoint, &root) < 0)
		return -errno;
	widen_read_ahead(root.st_dev);

	int rc = notifier_start(daemon->notifier, &daemon->service);
	if (rc < 0)
		return rc;
	options->serving(options->env.context);
	while (number == SIGNAL_LOOP_ENDED && !daemon->loop_ended)
		sigwait(&daemon->signals, &number);
	return daemon->loop_ended
		       ? 0
		       : openings_flush_mappings(&daemon->mount.openings, daemon->mount.session);
}

static void set_serving(struct daemon *daemon, bool serving)
{
	pthread_mutex_lock(&daemon->flushing);
	daemon->serving = serving;
	pthread_mutex_unlock(&daemon->flushing);
}

static int flush_mappings(void *context)
{
	struct daemon *daemon = context;
	int rc = 0;

	pthread_mutex_lock(&daemon->flushing);
	if (daemon->serving)
		rc = openings_flush_mappings(&daemon->mount.openings, daemon->mount.session);
	pthread_mutex_unlock(&daemon->flushing);
	return rc;
}

static int serve(struct daemon *daemon, struct why *why)
{
	int rc = privileges_prepare(daemon->mount.session);

	if (rc == 0)
		rc = loop_start(&daemon->mount.loop, daemon->mount.session, on_loop_ended, daemon);
	if (rc == 0) {
		set_serving(daemon, true);
		rc = await_end(daemon);
		set_serving(daemon, false);

		int stopped = loop_stop(daemon->mount.loop);
		rc = rc < 0 ? rc : stopped;
	}
	if (rc < 0)
		why_set(why, rc, "cannot serve %s: %s", daemon->options->mountpoint, strerror(-rc));
	return rc;
}

static int mount_and_serve(struct daemon *daemon, struct why *why)
{
	const struct daemon_options *options = daemon->options;
	const char *hidden = pool_path_under(daemon->pool, options->mountpoint);
	int rc;

	if (hidden)
		return why_set(why, -EINVAL,
			       "a mount at %s would hide %s; choose another mount point",
			       options->mountpoint, hidden);

	daemon->mount.session = new_session(daemon);
	if (daemon->mount.session &&
	    fuse_session_mount(daemon->mount.session, options->mountpoint) == 0) {
		rc = serve(daemon, why);
		fuse_session_unmount(daemon->mount.session);
	} else {
		rc = why_set(why, -EIO,
			     "cannot mount at %s; is fuse3 installed, and /dev/fuse open to you?",
			     options->mountpoint);
	}
	if (daemon->mount.session)
		fuse_session_destroy(daemon->mount.session);
	openings_clear(&daemon->mount.openings);
	map_clear(&daemon->mount.listings.ends);
	return rc;
}

static void follow_flags(struct mount *mount, unsigned long flags)
{
	fs_configure(mount->fs,
		     &(struct fs_options){ .no_atime = flags & (MS_NOATIME | MS_RDONLY),
					   .strict_atime = flags & MS_STRICTATIME,
					   .no_directory_atime = flags & MS_NODIRATIME,
					   .sync_names = flags & (MS_SYNCHRONOUS | MS_DIRSYNC),
					   .sync_inodes = flags & MS_SYNCHRONOUS });
	mount->strict_atime = flags & MS_STRICTATIME;
}

static int open_filesystem(struct daemon *daemon, struct why *why)
{
	if (fs_open(&daemon->mount.fs, pool_store(daemon->pool), &(struct fs_options){ 0 }) < 0)
		return why_set(why, -ENOMEM, "out of memory");
	follow_flags(&daemon->mount, daemon->options->flags);
	return 0;
}

static int remount(void *context, unsigned long flags, struct why *why)
{
	struct daemon *daemon = context;

	pthread_mutex_lock(&daemon->remounting);
	int rc = pool_set_read_only(daemon->pool, flags & MS_RDONLY, why);
	if (rc == 0)
		follow_flags(&daemon->mount, flags);
	pthread_mutex_unlock(&daemon->remounting);
	return rc;
}

static int run_pool(struct daemon *daemon, struct why *why)
{
	const struct daemon_options *options = daemon->options;
	struct env_options env_options = options->env;
	struct control *control = NULL;
	struct why closing;

	env_options.background = true;
	env_options.read_only = options->flags & MS_RDONLY;
	env_options.log = on_log;
	env_options.job_ended = on_job_ended;
	env_options.context = daemon;
	int rc = pool_open(&daemon->pool, options->pool, &env_options, why);
	if (rc < 0)
		return rc;

	daemon->service = (struct service){ .pool = daemon->pool,
					    .directory = options->pool,
					    .mountpoint = options->mountpoint,
					    .flush_mappings = flush_mappings,
					    .context = daemon };
	rc = open_filesystem(daemon, why);
	if (rc == 0)
		rc = control_start(&control, &daemon->service,
				   &(struct remounter){ remount, daemon }, why);
	if (rc == 0)
		rc = mount_and_serve(daemon, why);
	control_stop(control);
	notifier_stop(daemon->notifier);
	if (daemon->mount.fs)
		fs_close(daemon->mount.fs);

	int closed = pool_close(daemon->pool, &closing);
	if (closed < 0)
		*why = closing;
	control_free(control, closed < 0 ? closing.text : NULL);
	return closed < 0 ? closed : rc;
}

int daemon_run(const struct daemon_options *options, struct why *why)
{
	struct daemon daemon = { .options = options,
				 .mount.openings.lock = PTHREAD_MUTEX_INITIALIZER,
				 .mount.listings.lock = PTHREAD_MUTEX_INITIALIZER,
				 .remounting = PTHREAD_MUTEX_INITIALIZER,
				 .flushing = PTHREAD_MUTEX_INITIALIZER,
				 .waiter = pthread_self() };

	take_signals(&daemon.signals);
	if (options->notify[0] && !(daemon.notifier = notifier_new(options->notify, &options->env)))
		return why_set(why, -ENOMEM, "out of memory");

	int rc = run_pool(&daemon, why);
	notifier_free(daemon.notifier);
	return rc;
}
