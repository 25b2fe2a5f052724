/* Copying between files: their bytes are shared, except where the copy asks for more parity. */
#include "fusefs/fs/internal.h"

#include <stdlib.h>

/* A call cannot be interrupted, so it ends early. Its caller comes back for the rest. */
#define MAX_STEPS 64

static int clamp(struct fs *fs, struct range *from, int64_t id, int64_t offset)
{
	struct inode source;
	int rc = file_get(fs, from->inode, &source);

	if (rc < 0)
		return rc;
	if (from->length > source.size - from->offset)
		from->length = source.size > from->offset ? source.size - from->offset : 0;
	if (from->inode == id && offset < from->offset + from->length &&
	    from->offset < offset + from->length)
		return -EINVAL;
	return file_check_range(offset, from->length);
}

static int share(struct fs *fs, struct range from, int64_t id, int64_t offset,
		 struct cloned *cloned)
{
	struct inode inode;

	/* The lock is not fair, and the last step has only just let go of it. */
	env_lock(fs->env);
	env_yield(fs->env);
	fs_find_policy(fs, id);
	int rc = fs_frozen(fs, id) ? -EROFS : clamp(fs, &from, id, offset);
	if (rc == 0)
		rc = io_begin_clone(fs->io, (struct range){ id, offset, from.length });

	/* The source may have changed during that wait. */
	if (rc == 0)
		rc = clamp(fs, &from, id, offset);
	if (rc == 0)
		rc = file_get(fs, id, &inode);
	if (rc == 0)
		rc = file_check_flags(&inode, offset < inode.size);
	if (rc == 0)
		rc = map_set(&fs->exposed, id, 1);
	if (rc == 0)
		*cloned = io_clone(fs->io, from, id, offset);
	if (cloned->length > 0) {
		inode.stored += cloned->stored;
		inode.size =
			(int64_t)max_u64((uint64_t)inode.size, (uint64_t)(offset + cloned->length));
		inode_put_modified(fs, &inode);
	}
	return (int)fs_end(fs, rc);
}

static ssize_t copy_bytes(struct fs *fs, struct range from, int64_t id, int64_t offset)
{
	struct reading reading = { 0 };
	size_t size = min_u64((uint64_t)from.length, MAX_WRITE);
	uint8_t *bytes = malloc(size), *end = bytes;
	ssize_t count = bytes ? fs_read(fs, from.inode, from.offset, size, &reading) : -ENOMEM;

	for (unsigned i = 0; count > 0 && i < reading.count; i++)
		end = mempcpy(end, reading.pieces[i].iov_base, reading.pieces[i].iov_len);
	reading_free(&reading);
	if (count > 0)
		count = fs_write(fs, id, offset, bytes, (size_t)count);
	free(bytes);
	return count;
}

/* Returns how far it got, which is 0 only at the end of the source. */
static int64_t take_step(struct fs *fs, struct range from, int64_t id, int64_t offset)
{
	struct cloned cloned = { 0 };
	int rc = share(fs, from, id, offset, &cloned);

	if (rc < 0 || cloned.length > 0 || cloned.to_copy == 0)
		return rc < 0 ? rc : cloned.length;
	from.length = cloned.to_copy;
	return copy_bytes(fs, from, id, offset);
}

int64_t fs_copy(struct fs *fs, struct range from, int64_t id, int64_t offset)
{
	int64_t done = 0, count = 0;

	if (in_snapshot(id))
		return -EROFS;
	if (from.offset < 0 || from.length < 0)
		return -EINVAL;
	for (int steps = 0; steps < MAX_STEPS && from.length > 0; steps++) {
		count = take_step(fs, from, id, offset);
		if (count <= 0)
			break;
		from.offset += count;
		from.length -= count;
		offset += count;
		done += count;
	}
	if (done == 0)
		return count;

	env_lock(fs->env);
	int rc = fs_end_change(fs, 0);
	return rc < 0 ? rc : done;
}
