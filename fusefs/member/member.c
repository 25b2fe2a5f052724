/* Making and freeing a member, and the facts about it that need no judging. */
#include "fusefs/common/clock.h"
#include "fusefs/member/internal.h"

#include <stdlib.h>
#include <string.h>

struct member *member_new(const struct disk *disk, const char *path, const uint8_t pool[16],
			  const uint8_t id[16])
{
	struct member *member = malloc(sizeof(*member));
	if (!member)
		return NULL;

	*member =
		(struct member){ .disk = disk,
				 .path = strdup(path),
				 .health = { .state = STATE_ABSENT, .absence = "does not answer" },
				 .lock = PTHREAD_MUTEX_INITIALIZER,
				 .stopped = PTHREAD_COND_INITIALIZER };
	memcpy(member->pool, pool, sizeof(member->pool));
	if (id)
		memcpy(member->id, id, sizeof(member->id));
	if (!member->path || !queues_start(member)) {
		member_free(member);
		return NULL;
	}
	return member;
}

void member_destroy(struct member *member)
{
	root_release(member, member->root);
	member_close_files(member);
	free(member->path);
	free(member);
}

void member_free(struct member *member)
{
	if (queues_stop(member))
		member_destroy(member);
}

const char *member_path(const struct member *member)
{
	return member->path;
}

int64_t member_number(const struct member *member)
{
	return member->row.number;
}

const struct member_row *member_row(const struct member *member)
{
	return &member->row;
}

void member_set_row(struct member *member, const struct member_row *row)
{
	member->row = *row;
}

bool member_is_spare(const struct member *member)
{
	return member->spare;
}

void member_set_spare(struct member *member, bool spare)
{
	member->spare = spare;
}

void member_occupant(struct member *member, uint8_t id[16])
{
	pthread_mutex_lock(&member->lock);
	memcpy(id, member->occupant, sizeof(member->occupant));
	pthread_mutex_unlock(&member->lock);
}

unsigned member_arrival(const struct member *member)
{
	return member->health.arrival;
}

unsigned member_fault_count(const struct member *member)
{
	return member->health.faults;
}

unsigned member_faults(struct member *const members[], unsigned count)
{
	unsigned faults = 0;

	for (unsigned i = 0; i < count; i++)
		faults += members[i] ? member_fault_count(members[i]) : 0;
	return faults;
}

unsigned member_timeouts(const struct member *member)
{
	return (unsigned)member->errors[ERROR_TIMEOUT];
}

void member_count_error(struct member *member, enum member_error error)
{
	member->errors[error]++;
}

struct errors_row member_errors(const struct member *member)
{
	return (struct errors_row){ member->row.number, member->errors[ERROR_READ],
				    member->errors[ERROR_WRITE], member->errors[ERROR_CHECKSUM] };
}

void member_restore_errors(struct member *member, const struct errors_row *errors)
{
	member->errors[ERROR_READ] = errors->read_errors;
	member->errors[ERROR_WRITE] = errors->write_errors;
	member->errors[ERROR_CHECKSUM] = errors->checksum_errors;
}

bool member_label_damaged(const struct member *member)
{
	return member->label_error == -EBADMSG;
}

bool member_open_to_others(const struct member *member)
{
	return member->open_to_others;
}

uint64_t member_size(const struct member *member)
{
	return member->size;
}

uint64_t member_free_bytes(const struct member *member)
{
	return member->free;
}

uint64_t member_device(const struct member *member)
{
	return member->device;
}

bool member_seeks(const struct member *member)
{
	return !member->in_memory && !member->flash;
}

uint64_t member_filesystem(const struct member *member)
{
	return member->filesystem;
}

static enum traffic_kind traffic_kind_of(enum request_type type)
{
	switch (type) {
	case REQUEST_READ:
		return TRAFFIC_READ;
	case REQUEST_PREFETCH:
	case REQUEST_READ_AHEAD:
		return TRAFFIC_PREFETCH;
	case REQUEST_CREATE:
	case REQUEST_WRITE:
		return TRAFFIC_WRITE;
	case REQUEST_SYNC:
	case REQUEST_INSTALL:
		return TRAFFIC_SYNC;
	default:
		return TRAFFIC_KINDS;
	}
}

void member_count_request(const struct request *request, int64_t result, int64_t began)
{
	enum traffic_kind kind = traffic_kind_of(request->type);
	struct member *member = request->member;

	if (kind == TRAFFIC_KINDS || result == -ECANCELED)
		return;
	member->traffic[kind].requests++;
	member->traffic[kind].microseconds += (uint64_t)(clock_us() - began);
	if (result >= 0 && kind != TRAFFIC_SYNC)
		member->traffic[kind].bytes +=
			kind == TRAFFIC_READ ? (uint64_t)result : request->size;
}

struct traffic member_traffic(const struct member *member, enum traffic_kind kind)
{
	return (struct traffic){ member->traffic[kind].requests, member->traffic[kind].bytes,
				 member->traffic[kind].microseconds };
}
