/*
 * Older kernels, 6.1 and 6.12 among them, write a mapped page back from a copy, and call the page
 * clean as soon as the copy is queued. Nothing that the daemon can ask of them waits for the copy.
 *
 * The copy passes through two queues, each first in, first out. The daemon reads from the second,
 * and can put a marker at its end by asking for no bytes of a file. But the kernel moves a
 * background request there from the first only while fewer than MAX_BACKGROUND are unanswered.
 * Read-ahead waits for a free place before it is queued, so what piles up in the first queue is
 * the requests that the kernel forces in: write-backs and releases.
 *
 * So a drain goes in rounds. Each sends a marker, and waits for what was received ahead of it.
 * One of three things shows that the first queue no longer holds what it held at the start:
 *
 * 1. Fewer than MAX_BACKGROUND requests were about during the round, so nothing was held back.
 * 2. The round before freed every place, and few of the places went to forced requests.
 * 3. More pages have been written back than all the copies in the system at the start. This ends
 *    the drain if a program changes pages faster than the pool can take them.
 */
#include "fusefs/mount/backlog.h"

#include "plugin/common/bytes.h"

#include <errno.h>
#include <linux/fuse.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* The kernel's count of copies leaves out up to this many pages for each processor. */
#define UNCOUNTED_PAGES 125

static uint64_t page_size(void)
{
	return (uint64_t)sysconf(_SC_PAGESIZE);
}

static void note_marker(struct backlog *backlog)
{
	pthread_mutex_lock(&backlog->lock);
	backlog->markers_received++;
	pthread_cond_broadcast(&backlog->changed);
	pthread_mutex_unlock(&backlog->lock);
}

bool backlog_received(struct backlog *backlog, struct backlog_entry *entry, const void *request)
{
	const struct fuse_in_header *header = request;
	const struct fuse_write_in *writing = (const void *)(header + 1);

	if (header->opcode == FUSE_NOTIFY_REPLY) {
		note_marker(backlog);
		return false;
	}

	entry->number = 0;
	entry->is_writeback =
		header->opcode == FUSE_WRITE && (writing->write_flags & FUSE_WRITE_CACHE);

	bool forced = entry->is_writeback || header->opcode == FUSE_RELEASE ||
		      header->opcode == FUSE_RELEASEDIR;
	if (!forced && header->opcode != FUSE_READ)
		return true;

	pthread_mutex_lock(&backlog->lock);
	entry->number = ++backlog->counts.received;
	backlog->counts.forced += forced;
	backlog->counts.pages += entry->is_writeback ? div_up(writing->size, page_size()) : 0;
	LIST_INSERT_HEAD(&backlog->serving, entry, link);
	pthread_mutex_unlock(&backlog->lock);
	return true;
}

void backlog_answered(struct backlog *backlog, struct backlog_entry *entry)
{
	if (entry->number == 0)
		return;
	pthread_mutex_lock(&backlog->lock);
	LIST_REMOVE(entry, link);
	backlog->counts.answered++;
	pthread_cond_broadcast(&backlog->changed);
	pthread_mutex_unlock(&backlog->lock);
}

void backlog_end(struct backlog *backlog)
{
	pthread_mutex_lock(&backlog->lock);
	backlog->ended = true;
	pthread_cond_broadcast(&backlog->changed);
	pthread_mutex_unlock(&backlog->lock);
}

/* No fewer than the pages that wait as copies, in all FUSE mounts. A newer kernel has none. */
static uint64_t most_copied_pages(void)
{
	static const char label[] = "WritebackTmp:";
	FILE *file = fopen("/proc/meminfo", "re");
	uint64_t kib = 0;
	char line[128];

	while (file && fgets(line, sizeof(line), file))
		if (strncmp(line, label, strlen(label)) == 0)
			kib = strtoull(line + strlen(label), NULL, 10);
	if (file)
		fclose(file);
	return kib * 1024 / page_size() + UNCOUNTED_PAGES * (uint64_t)sysconf(_SC_NPROCESSORS_CONF);
}

static int await_marker(struct backlog *backlog, int device, int64_t inode)
{
	struct {
		struct fuse_out_header header;
		struct fuse_notify_retrieve_out retrieve;
	} notice = { { .len = sizeof(notice), .error = FUSE_NOTIFY_RETRIEVE },
		     { .nodeid = (uint64_t)inode } };

	if (write(device, &notice, sizeof(notice)) < 0)
		return -errno;

	uint64_t marker = ++backlog->markers_sent;
	while (backlog->markers_received < marker && !backlog->ended)
		pthread_cond_wait(&backlog->changed, &backlog->lock);
	return backlog->markers_received < marker ? -ENOTCONN : 0;
}

static bool is_serving(const struct backlog *backlog, uint64_t last, bool only_writebacks)
{
	for (struct backlog_entry *entry = LIST_FIRST(&backlog->serving); entry;
	     entry = LIST_NEXT(entry, link))
		if (entry->number <= last && (entry->is_writeback || !only_writebacks))
			return true;
	return false;
}

int backlog_drain(struct backlog *backlog, int device, int64_t inode)
{
	uint64_t copies = most_copied_pages();
	bool drained = false;
	int rc = 0;

	pthread_mutex_lock(&backlog->lock);
	struct backlog_counts first = backlog->counts, previous = first;
	for (unsigned round = 1; !drained; round++) {
		uint64_t answered = backlog->counts.answered;

		if ((rc = await_marker(backlog, device, inode)) < 0)
			break;

		struct backlog_counts now = backlog->counts;
		drained = now.received - answered < MAX_BACKGROUND ||
			  (round > 1 && now.forced - previous.forced < MAX_BACKGROUND / 2) ||
			  now.pages - first.pages > copies;
		while (is_serving(backlog, now.received, drained))
			pthread_cond_wait(&backlog->changed, &backlog->lock);
		previous = now;
	}
	pthread_mutex_unlock(&backlog->lock);
	return rc;
}
