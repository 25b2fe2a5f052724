#include "tools/parity/spill.h"

#include "plugin/common/bytes.h"
#include "tools/cli/cli.h"
#include "tools/files/input.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

/* In this time, no thread touches more than some tens of MiB of a table. */
#define RELEASE_INTERVAL_US 10000
#define LEAST_CAPACITY 4096

struct mapping {
	void *bytes;
	size_t size;
	pthread_t releaser;
	atomic_bool ending;
};

static struct {
	size_t allowance, in_memory;
	int directory;
} spills = { .allowance = 48U << 20, .directory = -1 };

void spills_configure(size_t allowance, int directory)
{
	spills.allowance = allowance;
	spills.directory = directory;
}

/* The mapping is shared, so its pages keep their contents, and others may be using them. */
static void *release_pages(void *context)
{
	struct mapping *mapping = context;

	while (!mapping->ending) {
		usleep(RELEASE_INTERVAL_US);
		(void)madvise(mapping->bytes, mapping->size, MADV_DONTNEED);
	}
	return NULL;
}

/* The room is taken now, as a full disk would otherwise end the process with SIGBUS. */
static int map_scratch_file(struct mapping *mapping)
{
	int fd = openat(spills.directory, ".", O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);

	if (fd < 0)
		fd = scratch_open();
	if (fd < 0)
		return fd;

	int rc = -posix_fallocate(fd, 0, (off_t)mapping->size);
	if (rc == 0) {
		mapping->bytes =
			mmap(NULL, mapping->size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
		rc = mapping->bytes == MAP_FAILED ? -errno : 0;
	}
	close(fd);
	if (rc == 0 && (rc = -pthread_create(&mapping->releaser, NULL, release_pages, mapping)) < 0)
		munmap(mapping->bytes, mapping->size);
	return rc;
}

static bool allocate(struct spill *spill, uint64_t capacity)
{
	int rc = -ENOMEM;

	if (spills.in_memory + capacity <= spills.allowance) {
		*spill = (struct spill){ calloc(1, capacity), capacity, NULL };
		if (spill->bytes) {
			spills.in_memory += capacity;
			return true;
		}
	}

	struct mapping *mapping = capacity <= PTRDIFF_MAX ? calloc(1, sizeof(*mapping)) : NULL;
	if (mapping) {
		mapping->size = capacity;
		rc = map_scratch_file(mapping);
	}
	if (rc < 0 || !mapping->bytes) {
		free(mapping);
		cli_fail("cannot make a scratch file beside the parity file or in %s (TMPDIR): %s",
			 scratch_directory(), strerror(-rc));
		return false;
	}
	*spill = (struct spill){ mapping->bytes, capacity, mapping };
	return true;
}

bool spill_reserve(struct spill *spill, uint64_t size)
{
	struct spill larger;

	if (spill->bytes && size <= spill->capacity)
		return true;
	if (!allocate(&larger, max_u64(max_u64(size, LEAST_CAPACITY), 2ULL * spill->capacity)))
		return false;
	if (spill->bytes)
		memcpy(larger.bytes, spill->bytes, spill->capacity);
	spill_free(spill);
	*spill = larger;
	return true;
}

void spill_free(struct spill *spill)
{
	if (spill->mapping) {
		spill->mapping->ending = true;
		pthread_join(spill->mapping->releaser, NULL);
		munmap(spill->bytes, spill->capacity);
		free(spill->mapping);
	} else {
		spills.in_memory -= spill->capacity;
		free(spill->bytes);
	}
	*spill = (struct spill){ 0 };
}
