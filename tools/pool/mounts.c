#include "tools/pool/mounts.h"

#include "fusefs/common/clock.h"
#include "fusefs/mount/control.h"
#include "tools/pool/client.h"
#include "tools/pool/paths.h"

#include <errno.h>
#include <signal.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/statvfs.h>
#include <sys/wait.h>
#include <unistd.h>

#define MAX_REPLY (64 << 10)
#define RETRY_MS 20
#define ANSWER_MS 2000

/* Even a look at a mount's root makes it busy for a moment. */
#define BUSY_RETRIES 5

/* An unmount that began just before may not have reached the daemon yet. */
#define STAYING_MS 1500
#define LEAVING_MS 60000

static enum exit_status detach_as_user(char *mountpoint, bool lazily)
{
	char *helper[] = { "fusermount3", lazily ? "-uz" : "-u", "--", mountpoint, NULL };
	pid_t child;
	int status;

	int error = posix_spawnp(&child, helper[0], NULL, NULL, helper, environ);
	if (error)
		return cli_fail("cannot run fusermount3: %s; install fuse3", strerror(error));
	if (TEMP_FAILURE_RETRY(waitpid(child, &status, 0)) < 0 || status != 0)
		return cli_fail("cannot unmount %s; if another user mounted it, run this with sudo",
				mountpoint);
	return EXIT_WELL;
}

enum exit_status mount_detach(char *mountpoint, int flags)
{
	for (int tries = 0; umount2(mountpoint, UMOUNT_NOFOLLOW | flags) < 0; tries++) {
		if (errno == EPERM)
			return detach_as_user(mountpoint, flags & MNT_DETACH);
		if (errno != EBUSY)
			return cli_fail("cannot unmount %s: %s", mountpoint, strerror(errno));
		if (tries == BUSY_RETRIES)
			return cli_fail("%s is in use; close what is open there, and try again",
					mountpoint);
		clock_sleep(RETRY_MS);
	}
	return EXIT_WELL;
}

void mount_withdraw(uint64_t id, dev_t device)
{
	char *mountpoint = mountpoint_by_id(id, device);

	if (mountpoint)
		mount_detach(mountpoint, MNT_DETACH);
	free(mountpoint);
}

/* Releases the request. Returns the reply, or NULL if nobody answers. */
static json_t *ask_daemon(const char *pool, json_t *request)
{
	int socket = control_connect(pool);
	json_t *reply = socket >= 0 && control_send(socket, request) == 0
				? control_receive(socket, MAX_REPLY)
				: NULL;

	if (socket >= 0)
		close(socket);
	json_decref(request);
	return reply;
}

enum holder holder_of(const char *pool)
{
	json_t *reply = ask_daemon(pool, json_pack("{ss}", "command", CONTROL_IS_CLOSING));
	enum holder holder = !reply                                           ? HOLDER_SILENT
			     : json_is_true(json_object_get(reply, "result")) ? HOLDER_LEAVING
									      : HOLDER_STAYING;

	json_decref(reply);
	return holder;
}

/* The kernel answers stat() from its cache, but always asks the daemon for this. */
static bool is_dead(const char *mountpoint)
{
	struct statvfs status;

	return statvfs(mountpoint, &status) < 0 && (errno == ENOTCONN || errno == ECONNABORTED);
}

static bool ends_soon(pid_t child, int *status)
{
	for (int64_t until = clock_ms() + ANSWER_MS; waitpid(child, status, WNOHANG) == 0;) {
		if (clock_ms() > until)
			return false;
		clock_sleep(1);
	}
	return true;
}

/* A child asks, as only a fatal signal ends the wait for an answer. */
enum mount_state mount_examine(const char *pool, const char *mountpoint)
{
	pid_t child = fork();
	int status = 0;

	if (child == 0)
		_exit(is_dead(mountpoint));
	if (child < 0 || ends_soon(child, &status))
		return WIFEXITED(status) && WEXITSTATUS(status) ? MOUNT_DEAD : MOUNT_ALIVE;
	kill(child, SIGKILL);
	ends_soon(child, &status);
	return pool_is_unclaimed(pool) ? MOUNT_HUNG : MOUNT_ALIVE;
}

/* Clears a mount that is in the way, or waits a little for it to go, or gives up. */
static enum exit_status outwait(const char *pool, char *mountpoint, int64_t waited)
{
	enum holder holder = holder_of(pool);
	enum mount_state state =
		holder == HOLDER_SILENT ? mount_examine(pool, mountpoint) : MOUNT_ALIVE;

	if (state != MOUNT_ALIVE) {
		cli_warn("clearing the dead mount of %s at %s", pool, mountpoint);
		return mount_detach(mountpoint, MNT_DETACH | (state == MOUNT_HUNG ? MNT_FORCE : 0));
	}
	if (waited >= (holder == HOLDER_LEAVING ? LEAVING_MS : STAYING_MS))
		return cli_fail("%s is already mounted at %s; run 'lacuna umount' first", pool,
				mountpoint);
	clock_sleep(RETRY_MS);
	return EXIT_WELL;
}

enum exit_status mount_make_way(const char *pool, char *mountpoint)
{
	enum exit_status status = EXIT_WELL;
	int64_t began = clock_ms();

	for (bool taken = true; taken && status == EXIT_WELL;) {
		char *occupant = pool_mounted_at(mountpoint), *elsewhere = mountpoint_of(pool);

		taken = occupant || (elsewhere && holder_of(pool) != HOLDER_SILENT);
		if (taken)
			status = outwait(occupant ? occupant : pool,
					 occupant ? mountpoint : elsewhere, clock_ms() - began);
		free(occupant);
		free(elsewhere);
	}
	return status;
}

static enum exit_status tell_daemon(const char *pool, unsigned long flags)
{
	json_t *reply = ask_daemon(
		pool, json_pack("{ss sI}", "command", CONTROL_REMOUNT, "flags", (json_int_t)flags));
	if (!reply)
		return cli_fail("no daemon answers for %s; mount it again", pool);

	json_t *result = pool_result(reply);
	json_decref(result);
	return result ? EXIT_WELL : EXIT_ERROR;
}

/* Without one of the flags for atime, the kernel would keep those that the mount has. */
static enum exit_status tell_kernel(const char *mountpoint, unsigned long flags)
{
	if (mount(NULL, mountpoint, NULL, flags | MS_REMOUNT | MS_RELATIME, NULL) == 0)
		return EXIT_WELL;
	if (errno == EBUSY)
		return cli_fail("%s is in use; close what is open there for writing, and try again",
				mountpoint);
	return cli_fail("cannot remount %s: %s", mountpoint, strerror(errno));
}

static bool has_strict_atime(const char *mountpoint)
{
	struct statvfs status;

	return statvfs(mountpoint, &status) == 0 && !(status.f_flag & (ST_RELATIME | ST_NOATIME));
}

/* The daemon takes writes for as long as the kernel may send any. */
enum exit_status mount_change(const char *pool, const char *mountpoint, unsigned long flags)
{
	char *occupant = pool_mounted_at(mountpoint);
	bool there = occupant && strcmp(occupant, pool) == 0;

	free(occupant);
	if (!there)
		return cli_fail("%s is not mounted at %s", pool, mountpoint);
	if (geteuid() != 0)
		return cli_fail(
			"only root can remount %s; use sudo, or unmount it and mount it again",
			mountpoint);
	if (!(flags & (MS_RELATIME | MS_NOATIME)) && has_strict_atime(mountpoint))
		flags |= MS_STRICTATIME;
	if (flags & MS_RDONLY)
		return tell_kernel(mountpoint, flags) == EXIT_WELL ? tell_daemon(pool, flags)
								   : EXIT_ERROR;
	return tell_daemon(pool, flags) == EXIT_WELL ? tell_kernel(mountpoint, flags) : EXIT_ERROR;
}
