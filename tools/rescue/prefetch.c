#include "tools/rescue/prefetch.h"

#include "plugin/common/bytes.h"
#include "plugin/common/checksum.h"
#include "tools/archive/archive.h"
#include "tools/rescue/encoding.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

/* A tour runs so many bytes ahead for each disk, and counts a place's metadata as PLACE_COST. */
#define LEAD_PER_DISK (32U << 20)
#define MAX_LEAD (512U << 20)
#define PLACE_COST (256U << 10)

/* A request that finds the queue full is dropped. */
#define QUEUE_SIZE 1024

/* One thread, and what it has been asked to fetch. */
struct lane {
	pthread_mutex_t lock;
	pthread_cond_t changed;
	pthread_t thread;
	bool started, stopping;
	size_t taken, added;
	struct request {
		char *directory;
		bool archives, replicas; /* whether to fetch the start of those */
	} queue[QUEUE_SIZE];
};

struct prefetcher {
	uint64_t max_lead;
	size_t count;
	struct lane lanes[];
};

/* open_untouched() is for the main thread, as it may close that thread's other descriptors. */
static int open_quietly(int parent, const char *name, int flags)
{
	flags |= O_RDONLY | O_NONBLOCK | O_NOCTTY | O_CLOEXEC;

	int fd = openat(parent, name, flags | O_NOATIME);
	return fd < 0 && errno == EPERM ? openat(parent, name, flags) : fd;
}

static void fetch_file(int parent, const char *name, const struct request *request)
{
	struct filename parsed;
	struct stat status;

	if (!filename_parse(name, &parsed) || fstatat(parent, name, &status, 0) < 0 ||
	    !S_ISREG(status.st_mode))
		return;

	int fd = open_quietly(parent, name, 0);
	if (fd < 0)
		return;
	metadata_prefetch(fd);
	if (parsed.index == NO_INDEX ? request->replicas : request->archives)
		archive_prefetch(fd, 0, min_u64((uint64_t)status.st_size, ARCHIVE_READ_AHEAD));
	close(fd);
}

static void fetch(const struct request *request)
{
	int fd = open_quietly(AT_FDCWD, request->directory, O_DIRECTORY);
	DIR *stream = fd < 0 ? NULL : fdopendir(fd);

	for (const struct dirent *entry; stream && (entry = readdir(stream));)
		fetch_file(fd, entry->d_name, request);
	if (stream)
		closedir(stream);
	else if (fd >= 0)
		close(fd);
}

static void *serve(void *context)
{
	struct lane *lane = context;

	pthread_mutex_lock(&lane->lock);
	while (!lane->stopping) {
		if (lane->taken == lane->added) {
			pthread_cond_wait(&lane->changed, &lane->lock);
			continue;
		}

		struct request request = lane->queue[lane->taken++ % QUEUE_SIZE];
		pthread_mutex_unlock(&lane->lock);
		fetch(&request);
		free(request.directory);
		pthread_mutex_lock(&lane->lock);
	}
	pthread_mutex_unlock(&lane->lock);
	return NULL;
}

/* Takes the request's directory, which is NULL for lack of memory. */
static void submit(struct lane *lane, struct request request)
{
	if (!lane->started)
		lane->started = pthread_create(&lane->thread, NULL, serve, lane) == 0;

	pthread_mutex_lock(&lane->lock);
	if (request.directory && lane->added - lane->taken < QUEUE_SIZE)
		lane->queue[lane->added++ % QUEUE_SIZE] = request;
	else
		free(request.directory);
	pthread_mutex_unlock(&lane->lock);
	pthread_cond_signal(&lane->changed);
}

struct prefetcher *prefetcher_create(size_t disks)
{
	size_t count = disks_threads(disks);

	struct prefetcher *prefetcher =
		calloc(1, sizeof(*prefetcher) + count * sizeof(struct lane));
	if (!prefetcher)
		return NULL;
	prefetcher->count = count;
	prefetcher->max_lead = min_u64((uint64_t)count * LEAD_PER_DISK, MAX_LEAD);
	for (size_t i = 0; i < count; i++) {
		prefetcher->lanes[i].lock = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
		prefetcher->lanes[i].changed = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
	}
	return prefetcher;
}

void prefetcher_destroy(struct prefetcher *prefetcher)
{
	for (size_t i = 0; prefetcher && i < prefetcher->count; i++) {
		struct lane *lane = &prefetcher->lanes[i];

		pthread_mutex_lock(&lane->lock);
		lane->stopping = true;
		pthread_mutex_unlock(&lane->lock);
		pthread_cond_signal(&lane->changed);
		if (lane->started)
			pthread_join(lane->thread, NULL);
		while (lane->taken < lane->added)
			free(lane->queue[lane->taken++ % QUEUE_SIZE].directory);
	}
	free(prefetcher);
}

static uint64_t cost_of(const struct place *place)
{
	return PLACE_COST + min_u64(place->size, ARCHIVE_READ_AHEAD);
}

bool tour_covers(const struct tour *tour, const char *key)
{
	return key &&
	       (tour->exact ? strcmp(key, tour->prefix) == 0 : has_prefix(key, tour->prefix));
}

static void request_place(struct tour *tour, const struct place *place)
{
	struct prefetcher *prefetcher = tour->prefetcher;
	enum foresight foresight = tour->foresight;
	uint64_t key = checksum(tour->ahead.key, strlen(tour->ahead.key), 0);

	tour->rank = key == tour->last_key ? tour->rank + 1 : 0;
	tour->last_key = key;
	if (foresight == FETCH_NOTHING || (foresight == FETCH_NAMES && tour->rank >= 2))
		return;
	submit(&prefetcher->lanes[place->disk % prefetcher->count],
	       (struct request){
		       strdup(place->path),
		       .archives = foresight >= FETCH_CONTENT,
		       .replicas = foresight >= (tour->rank == 0 ? FETCH_CONTENT : FETCH_ALL),
	       });
}

static int run_ahead(struct tour *tour)
{
	int rc = 0;

	while (rc == 0 && tour->lead < tour->prefetcher->max_lead &&
	       tour_covers(tour, tour->ahead.key)) {
		struct place place = place_parse(tour->ahead.value);

		request_place(tour, &place);
		tour->lead += cost_of(&place);
		rc = cursor_next(&tour->ahead);
	}
	return rc;
}

int tour_begin(struct tour *tour, struct prefetcher *prefetcher, const struct table *places,
	       const char *prefix, bool exact, enum foresight foresight)
{
	tour->foresight = foresight;
	tour->prefetcher = prefetcher;
	tour->prefix = prefix;
	tour->exact = exact;
	tour->lead = tour->last_key = tour->rank = 0;
	tour->ahead.key = NULL;

	int rc = table_seek(places, &tour->cursor, prefix);
	if (rc == 0 && foresight != FETCH_NOTHING)
		rc = table_seek(places, &tour->ahead, prefix);
	return rc ? rc : run_ahead(tour);
}

int tour_next(struct tour *tour)
{
	struct place place = place_parse(tour->cursor.value);

	tour->lead -= min_u64(tour->lead, cost_of(&place));

	/* Waking a thread costs more than most requests do, so they go out in batches. */
	int rc = tour->lead < tour->prefetcher->max_lead / 4 * 3 ? run_ahead(tour) : 0;
	return rc ? rc : cursor_next(&tour->cursor);
}
