/*
 * Taking over the clearing of setuid and setgid, which the kernel calls HANDLE_KILLPRIV_V2.
 *
 * Without it, the kernel asks for security.capability before every write. With it, the kernel
 * remembers that a file has no privileges to lose. It still removes capabilities itself, and it
 * still announces a write that must clear the mode bits, by a change of no attribute at all.
 */
#include "fusefs/mount/callbacks.h"

#include <errno.h>
#include <linux/fuse.h>
#include <sys/uio.h>
#include <unistd.h>

#if defined(FUSE_CAP_HANDLE_KILLPRIV_V2) || FUSE_VERSION < FUSE_MAKE_VERSION(3, 14)

int privileges_prepare(struct fuse_session *session)
{
	(void)session;
	return 0;
}

#else

/* This libfuse does not know the flag, so it is added to the reply on its way to the kernel. */
static ssize_t send_reply(int fd, struct iovec *parts, int count, void *mount)
{
	const struct fuse_in_header *request = loop_request();

	(void)mount;
	if (request && request->opcode == FUSE_INIT && count > 1 &&
	    parts[1].iov_len >= FUSE_COMPAT_22_INIT_OUT_SIZE) {
		const struct fuse_init_in *offer = (const void *)(request + 1);

		((struct fuse_init_out *)parts[1].iov_base)->flags |=
			offer->flags & FUSE_HANDLE_KILLPRIV_V2;
	}
	return writev(fd, parts, count);
}

static ssize_t receive_request(int fd, void *bytes, size_t size, void *mount)
{
	(void)mount;
	return read(fd, bytes, size);
}

int privileges_prepare(struct fuse_session *session)
{
	static const struct fuse_custom_io io = { .writev = send_reply, .read = receive_request };

	return fuse_session_custom_io(session, &io, fuse_session_fd(session));
}

#endif

void privileges_negotiate(struct fuse_conn_info *connection)
{
#ifdef FUSE_CAP_HANDLE_KILLPRIV_V2
	connection->want |= connection->capable & FUSE_CAP_HANDLE_KILLPRIV_V2;
#else
	(void)connection;
#endif
}

/* libfuse passes on only the attributes, and not the flag that goes with chown and truncate. */
bool privileges_to_clear(void)
{
	const struct fuse_in_header *request = loop_request();
	const struct fuse_setattr_in *change = (const void *)(request + 1);

	return (change->valid & FATTR_KILL_SUIDGID) ||
	       (change->valid & ~(uint32_t)(FATTR_FH | FATTR_LOCKOWNER)) == 0;
}
