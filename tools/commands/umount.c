#include "fusefs/mount/control.h"
#include "tools/commands/commands.h"
#include "tools/pool/client.h"
#include "tools/pool/mounts.h"
#include "tools/pool/paths.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#define MAX_REPLY (64 << 10)

/* After so long, a daemon that has not begun to close is probably still serving another mount. */
#define CLOSING_MS 5000

/* Returns a socket on which the daemon will say how its last commit went, or -errno. */
static int await_close(const char *pool)
{
	int socket = control_connect(pool);
	if (socket < 0)
		return socket;

	json_t *request = json_pack("{ss}", "command", CONTROL_AWAIT_CLOSE);
	json_t *receipt =
		control_send(socket, request) == 0 ? control_receive(socket, MAX_REPLY) : NULL;
	if (!receipt) {
		close(socket);
		socket = -ECONNRESET;
	}
	json_decref(receipt);
	json_decref(request);
	return socket;
}

/* A descriptor that becomes readable when the process at the other end has gone, or -1. */
static int watch_peer(int socket)
{
	struct ucred peer;
	socklen_t size = sizeof(peer);

	if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &size) < 0)
		return -1;
	return (int)syscall(SYS_pidfd_open, peer.pid, 0);
}

static enum exit_status hear_farewell(int socket, const char *pool)
{
	if (poll(&(struct pollfd){ socket, POLLIN, 0 }, 1, CLOSING_MS) == 0)
		cli_warn("waiting for the last commit, and for any other mount of %s to go", pool);

	json_t *reply = control_receive(socket, MAX_REPLY);
	if (!reply)
		return cli_fail(
			"the daemon died while closing %s; the last seconds' changes may be lost",
			pool);

	json_t *result = pool_result(reply);
	json_decref(result);
	return result ? EXIT_WELL : EXIT_ERROR;
}

static enum exit_status unmount(char *mountpoint, const char *pool)
{
	int socket = await_close(pool), daemon = socket >= 0 ? watch_peer(socket) : -1;
	bool hung = socket < 0 && mount_examine(pool, mountpoint) == MOUNT_HUNG;
	enum exit_status status = mount_detach(mountpoint, hung ? MNT_FORCE : 0);
	bool detached = status == EXIT_WELL;

	if (detached && socket >= 0)
		status = hear_farewell(socket, pool);
	else if (detached)
		cli_warn("no daemon answered for %s; what it had not committed may be lost", pool);
	if (detached && daemon >= 0)
		TEMP_FAILURE_RETRY(poll(&(struct pollfd){ daemon, POLLIN, 0 }, 1, -1));
	if (daemon >= 0)
		close(daemon);
	if (socket >= 0)
		close(socket);
	return status;
}

/* For a pool that was named by its directory. */
static enum exit_status unmount_unless_covered(char *mountpoint, const char *pool)
{
	char *uppermost = pool_mounted_at(mountpoint);
	bool covered = !uppermost || strcmp(uppermost, pool) != 0;

	free(uppermost);
	return covered ? cli_fail("another mount covers %s; unmount that first", mountpoint)
		       : unmount(mountpoint, pool);
}

static enum exit_status unmount_pool(const struct arguments *arguments)
{
	char *path = path_absolute(arguments->operands[0]);
	char *pool = path ? pool_mounted_at(path) : NULL;
	char *mountpoint = path && !pool ? mountpoint_of(path) : NULL;
	enum exit_status status =
		pool         ? unmount(path, pool)
		: mountpoint ? unmount_unless_covered(mountpoint, path)
			     : cli_fail("no pool is mounted at %s", arguments->operands[0]);

	free(mountpoint);
	free(pool);
	free(path);
	return status;
}

const struct command umount_command = {
	.name = "umount",
	.synopsis = "MOUNTPOINT",
	.summary = "unmount a pool, and wait until all is committed",
	.details = "Returns once every change is on the members and the daemon has gone. It also\n"
		   "clears a mount whose daemon was killed.",
	.example = "lacuna umount /srv/tank",
	.min_operands = 1,
	.max_operands = 1,
	.run = unmount_pool,
};
