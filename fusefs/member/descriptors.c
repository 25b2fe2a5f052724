/*
 * Files that stay open between reads of flash.
 *
 * They belong to the member's root and are closed with it, so a disk that has failed or left can be
 * unmounted. They are also closed when the pool deletes or replaces a file, which frees its room;
 * and at each probe, in case someone else has.
 */
#include "fusefs/member/internal.h"

#include <fcntl.h>
#include <string.h>

/*
 * Small reads that follow one another, as of a tree of small files, go through the page cache, so
 * that the kernel fetches many of them at once.
 */
#define SMALL_READ (64 << 10)
#define NEARBY (128 << 10)

static bool suits_direct(const struct descriptor *descriptor, const struct request *request)
{
	return request->size > SMALL_READ || request->offset < descriptor->last_read ||
	       request->offset > descriptor->last_read + NEARBY;
}

static struct descriptor take_out(struct root *root, unsigned i)
{
	struct descriptor taken = root->descriptors[i];

	memmove(&root->descriptors[i], &root->descriptors[i + 1],
		(--root->descriptor_count - i) * sizeof(taken));
	return taken;
}

/* The newest descriptor of the request's file, or one that is not open. */
static struct descriptor find(struct root *root, const struct request *request, bool only_suitable)
{
	for (unsigned i = root->descriptor_count; i-- > 0;) {
		const struct descriptor *known = &root->descriptors[i];

		if (strcmp(known->name.text, request->name.text) != 0)
			continue;
		if (only_suitable && known->direct != suits_direct(known, request))
			break;
		return take_out(root, i);
	}
	return (struct descriptor){ request->name, -1, true, UINT64_MAX, root->epoch };
}

bool descriptor_take(struct root *root, const struct request *request, bool may_open,
		     struct descriptor *descriptor)
{
	struct member *member = request->member;

	pthread_mutex_lock(&member->lock);
	*descriptor = find(root, request, !may_open);
	pthread_mutex_unlock(&member->lock);

	bool direct = suits_direct(descriptor, request);
	if (descriptor->fd >= 0 && descriptor->direct != direct) {
		member->disk->close(descriptor->fd);
		descriptor->fd = -1;
	}
	if (descriptor->fd < 0 && may_open)
		descriptor->fd = member->disk->open(root->fd, request->name.text,
						    O_RDONLY | (direct ? O_DIRECT : 0));
	descriptor->direct = direct;
	descriptor->last_read = request->offset;
	return descriptor->fd >= 0;
}

void descriptor_return(struct member *member, struct root *root,
		       const struct descriptor *descriptor)
{
	int surplus = descriptor->fd;

	pthread_mutex_lock(&member->lock);
	if (descriptor->epoch == root->epoch) {
		surplus = root->descriptor_count == MAX_DESCRIPTORS ? take_out(root, 0).fd : -1;
		root->descriptors[root->descriptor_count++] = *descriptor;
	}
	pthread_mutex_unlock(&member->lock);
	if (surplus >= 0)
		member->disk->close(surplus);
}

/* Closing may hang with the disk, so it is done without the lock. */
void descriptors_close(struct member *member, struct root *root)
{
	int fds[MAX_DESCRIPTORS];
	unsigned count = 0;

	pthread_mutex_lock(&member->lock);
	root->epoch++;
	while (root->descriptor_count > 0)
		fds[count++] = root->descriptors[--root->descriptor_count].fd;
	pthread_mutex_unlock(&member->lock);
	while (count > 0)
		member->disk->close(fds[--count]);
}
