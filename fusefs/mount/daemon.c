/* The loop's threads serve the mount, while the calling thread waits for a signal or its end. */
#include "fusefs/mount/daemon.h"

#include "fusefs/mount/control.h"
#include "fusefs/mount/loop.h"
#include "fusefs/mount/notify.h"
#include "fusefs/mount/operations.h"
#include "fusefs/pool/guard.h"
#include "plugin/common/bytes.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define ORPHANS_EVERY_SECONDS 1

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
	unsigned long flags; /* as the last remount left them */
	uint64_t mount_id;   /* these two tell our mount from any other at its path */
	dev_t device;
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

/*
 * Every later thread inherits the mask, so that only await_end() sees these. It would see one that
 * is ignored as well, as SIGHUP is under nohup, so such a signal is left out.
 */
static void take_signals(sigset_t *signals)
{
	static const int endings[] = { SIGTERM, SIGINT, SIGHUP };
	struct sigaction action;

	sigemptyset(signals);
	for (size_t i = 0; i < ARRAY_SIZE(endings); i++)
		if (sigaction(endings[i], NULL, &action) < 0 || action.sa_handler != SIG_IGN)
			sigaddset(signals, endings[i]);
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

	/* The kernel's flag would outlast the reason, so the pool refuses the writes itself. */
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

/* libfuse cannot pass these on, and a remount keeps only what the kernel's table shows. */
static void show_atime_flags(const struct daemon *daemon)
{
	const struct daemon_options *options = daemon->options;

	if (geteuid() == 0 && (options->flags & (MS_STRICTATIME | MS_NODIRATIME)) &&
	    mount(NULL, options->mountpoint, NULL, options->flags | MS_REMOUNT | MS_BIND, NULL) < 0)
		say(daemon, "a remount will forget strictatime and nodiratime: ", strerror(errno));
}

/* It asks for no attribute, as the mount is not served yet. Returns 0 or -errno. */
static int identify_mount(struct daemon *daemon)
{
	struct statx root;

	if (statx(AT_FDCWD, daemon->options->mountpoint, AT_STATX_DONT_SYNC, 0, &root) < 0)
		return -errno;
	daemon->mount_id = root.stx_mnt_id;
	daemon->device = makedev(root.stx_dev_major, root.stx_dev_minor);
	return 0;
}

/*
 * libfuse would unmount whatever is at the old path by now, unless its descriptor reports an error.
 * So it is left with one that does: a pipe that nobody reads.
 */
static void end_session(struct fuse_session *session)
{
	int ends[2];

	if (pipe2(ends, O_CLOEXEC) < 0)
		return;
	close(ends[0]);
	if (dup3(ends[1], fuse_session_fd(session), O_CLOEXEC) >= 0)
		fuse_session_unmount(session);
	close(ends[1]);
}

/* Once the kernel has ended the session, the mount's id and device may be another's. */
static void unmount(struct daemon *daemon)
{
	struct pollfd device = { .fd = fuse_session_fd(daemon->mount.session) };
	bool connected = poll(&device, 1, 0) == 0;

	end_session(daemon->mount.session);
	if (connected)
		daemon->options->unmount(daemon->mount_id, daemon->device);
}

/* Returns 0, once the mount has gone or a signal has come, or -errno. */
static int await_end(struct daemon *daemon)
{
	const struct daemon_options *options = daemon->options;
	const struct timespec pause = { .tv_sec = ORPHANS_EVERY_SECONDS };

	/* This waits until the mount answers, unless someone has already used it and moved it. */
	if (stat(options->mountpoint, &(struct stat){ 0 }) < 0 && errno != ENOENT)
		return -errno;
	widen_read_ahead(daemon->device);

	int rc = notifier_start(daemon->notifier, &daemon->service);
	if (rc < 0)
		return rc;
	options->serving(options->env.context);
	while (!daemon->loop_ended) {
		int number = sigtimedwait(&daemon->signals, NULL, &pause);

		if (number > 0 && number != SIGNAL_LOOP_ENDED) {
			rc = cache_flush_mappings(&daemon->mount);
			break;
		}
		fs_retry_orphans(daemon->mount.fs);
	}
	return daemon->loop_ended ? 0 : rc;
}

/* A snapshot follows this, and should not hold what only waits to be deleted. */
static int flush_mappings(void *context)
{
	struct daemon *daemon = context;

	fs_retry_orphans(daemon->mount.fs);
	return cache_flush_mappings(&daemon->mount);
}

static int serve(struct daemon *daemon, struct why *why)
{
	struct mount *mount = &daemon->mount;
	int rc = identify_mount(daemon);

	if (rc == 0) {
		show_atime_flags(daemon);
		rc = privileges_prepare(mount->session);
	}
	if (rc == 0) {
		cache_open(&mount->cache);
		rc = loop_start(&mount->loop, mount->session, &mount->backlog, on_loop_ended,
				daemon);
		if (rc < 0)
			cache_close(&mount->cache);
	}
	if (rc == 0) {
		rc = await_end(daemon);
		cache_close(&mount->cache);

		int stopped = loop_stop(mount->loop);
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
		unmount(daemon);
	} else {
		rc = why_set(why, -EIO,
			     "cannot mount at %s; is fuse3 installed, and /dev/fuse open to you?",
			     options->mountpoint);
	}
	if (daemon->mount.session)
		fuse_session_destroy(daemon->mount.session);
	openings_clear(&daemon->mount.openings);
	bypasses_clear(&daemon->mount.bypasses);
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
	if (!(daemon->options->flags & MS_RDONLY) && pool_close_members(daemon->pool, why) < 0)
		return -ENOTSUP;
	if (fs_open(&daemon->mount.fs, pool_rooms(daemon->pool), &(struct fs_options){ 0 }) < 0)
		return why_set(why, -ENOMEM, "out of memory");
	pool_guard(daemon->pool, daemon->mount.fs);
	follow_flags(&daemon->mount, daemon->options->flags);
	return 0;
}

/* No option undoes dirsync, and the kernel's table does not show it if a remount added it. */
static int remount(void *context, unsigned long flags, struct why *why)
{
	struct daemon *daemon = context;
	int rc = flags & MS_RDONLY ? cache_flush_mappings(&daemon->mount) : 0;

	if (!(flags & MS_RDONLY) && pool_close_members(daemon->pool, why) < 0)
		return -ENOTSUP;
	if (rc < 0)
		return why_set(why, rc, "cannot write out the mapped files: %s", strerror(-rc));

	pthread_mutex_lock(&daemon->remounting);
	rc = pool_set_read_only(daemon->pool, flags & MS_RDONLY, why);
	if (rc == 0) {
		daemon->flags = flags | (daemon->flags & MS_DIRSYNC);
		follow_flags(&daemon->mount, daemon->flags);
	}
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
	daemon->service.fs = daemon->mount.fs;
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
				 .mount.backlog = BACKLOG_INITIALIZER,
				 .mount.cache = CACHE_INITIALIZER,
				 .mount.bypasses = BYPASSES_INITIALIZER,
				 .mount.openings.lock = PTHREAD_MUTEX_INITIALIZER,
				 .mount.listings.lock = PTHREAD_MUTEX_INITIALIZER,
				 .remounting = PTHREAD_MUTEX_INITIALIZER,
				 .flags = options->flags,
				 .waiter = pthread_self() };

	take_signals(&daemon.signals);
	if (options->notify[0] && !(daemon.notifier = notifier_new(options->notify, &options->env)))
		return why_set(why, -ENOMEM, "out of memory");

	int rc = run_pool(&daemon, why);
	notifier_free(daemon.notifier);
	return rc;
}
