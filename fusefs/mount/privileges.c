/*
 * Hearing the kernel's verdicts on setuid and setgid. libfuse passes on neither of the two, so they
 * are asked for and read here, as the messages go by.
 *
 * HANDLE_KILLPRIV_V2 hands us the clearing of those bits. Without it, the kernel asks for
 * security.capability before every write. With it, the kernel remembers that a file has no
 * privileges to lose. It still removes capabilities itself, and it still announces a write that
 * must clear the mode bits, by a change of no attribute at all.
 *
 * SETXATTR_EXT has the kernel say whether whoever sets an ACL may keep setgid.
 */
#include "fusefs/mount/callbacks.h"

#include <linux/fuse.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

static ssize_t send_reply(int fd, struct iovec *parts, int count, void *mount)
{
	const struct fuse_in_header *request = loop_request();

	if (request && request->opcode == FUSE_INIT && count > 1 &&
	    parts[1].iov_len >= FUSE_COMPAT_22_INIT_OUT_SIZE) {
		const struct fuse_init_in *offer = (const void *)(request + 1);

		((struct fuse_init_out *)parts[1].iov_base)->flags |=
			offer->flags & (FUSE_HANDLE_KILLPRIV_V2 | FUSE_SETXATTR_EXT);
		((struct mount *)mount)->kernel_judges_acls = offer->flags & FUSE_SETXATTR_EXT;
	}
	return writev(fd, parts, count);
}

/* Gives the request the older form, which libfuse expects, with the verdict among its flags. */
static void shorten_setxattr(struct fuse_in_header *request)
{
	struct fuse_setxattr_in *setting = (void *)(request + 1);

	if (setting->setxattr_flags & FUSE_SETXATTR_ACL_KILL_SGID)
		setting->flags |= XATTR_DROP_SETGID;
	memmove((char *)setting + FUSE_COMPAT_SETXATTR_IN_SIZE, setting + 1,
		request->len - sizeof(*request) - sizeof(*setting));
	request->len -= sizeof(*setting) - FUSE_COMPAT_SETXATTR_IN_SIZE;
}

static ssize_t receive_request(int fd, void *bytes, size_t size, void *mount)
{
	struct fuse_in_header *request = bytes;
	ssize_t count = read(fd, bytes, size);

	if (count <= 0 || request->opcode != FUSE_SETXATTR ||
	    !((struct mount *)mount)->kernel_judges_acls)
		return count;
	shorten_setxattr(request);
	return request->len;
}

int privileges_prepare(struct fuse_session *session)
{
	static const struct fuse_custom_io io = { .writev = send_reply, .read = receive_request };

	return fuse_session_custom_io(session, &io, fuse_session_fd(session));
}

/* libfuse passes on only the attributes, and not the flag that goes with chown and truncate. */
bool privileges_to_clear(void)
{
	const struct fuse_in_header *request = loop_request();
	const struct fuse_setattr_in *change = (const void *)(request + 1);
	const struct fuse_write_in *writing = (const void *)(request + 1);

	if (request->opcode == FUSE_WRITE)
		return writing->write_flags & FUSE_WRITE_KILL_SUIDGID;
	return (change->valid & FATTR_KILL_SUIDGID) ||
	       (change->valid & ~(uint32_t)(FATTR_FH | FATTR_LOCKOWNER)) == 0;
}
