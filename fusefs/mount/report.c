/* The pool's state as JSON. These fields are `lacuna status --json`, and stay for good. */
#include "fusefs/mount/service.h"

#include <errno.h>
#include <lacuna/code.h>
#include <stdio.h>
#include <stdlib.h>
#include <uuid/uuid.h>

/* Past this, a listing of runs helps nobody. */
#define MAX_RUNS 10000

static json_t *json_count(uint64_t count)
{
	return json_integer((json_int_t)count);
}

static json_t *json_uuid(const uint8_t id[16])
{
	char text[UUID_STR_LEN];

	uuid_unparse(id, text);
	return json_string(text);
}

/* Appends, or on any failure turns the list into NULL. */
static void append(json_t **list, json_t *item)
{
	if (json_array_append_new(*list, item) == 0)
		return;
	json_decref(*list);
	*list = NULL;
}

json_t *report_policy(const struct policy *policy)
{
	return json_pack("{ss? sI sI}", "code", lacuna_code_name((enum lacuna_code)policy->code),
			 "k", (json_int_t)policy->k, "m", (json_int_t)policy->m);
}

static json_t *report_sharer(const struct health *health, const struct member_health *member)
{
	for (const struct member_health *other = health->members;
	     other < health->members + health->member_count; other++)
		if (other != member && member->device && other->device == member->device &&
		    other->state != MEMBER_MISSING && member->state != MEMBER_MISSING)
			return json_text(other->path);
	return json_null();
}

static json_t *report_traffic(const struct traffic *traffic)
{
	return json_pack("{so so so}", "requests", json_count(traffic->requests), "bytes",
			 json_count(traffic->bytes), "microseconds",
			 json_count(traffic->microseconds));
}

static json_t *report_member(const struct health *health, const struct member_health *member)
{
	const char *successor =
		member->successor == NO_MEMBER ? NULL : health->members[member->successor].path;

	/* clang-format off */
	return json_pack("{so so ss ss? sb sb sb so so so so so so so so so so s{sI sI sI}}",
		"path", json_text(member->path),
		"id", json_uuid(member->id),
		"state", member_status_name(member->state),
		"cause", member->cause,
		"leaving", member->leaving,
		"unchecked", member->unchecked,
		"open_to_others", member->open_to_others,
		"successor", json_text(successor),
		"shares_device_with", report_sharer(health, member),
		"used", json_count(member->used),
		"free", json_count(member->free),
		"size", json_count(member->size),
		"damaged_fragments", json_count(member->damaged_fragments),
		"reads", report_traffic(&member->traffic[TRAFFIC_READ]),
		"prefetches", report_traffic(&member->traffic[TRAFFIC_PREFETCH]),
		"writes", report_traffic(&member->traffic[TRAFFIC_WRITE]),
		"syncs", report_traffic(&member->traffic[TRAFFIC_SYNC]),
		"errors",
			"read", (json_int_t)member->errors.read_errors,
			"write", (json_int_t)member->errors.write_errors,
			"checksum", (json_int_t)member->errors.checksum_errors);
	/* clang-format on */
}

static json_t *report_spare(const struct member_health *spare)
{
	return json_pack("{so so ss ss? so so}", "path", json_text(spare->path), "id",
			 json_uuid(spare->id), "state", member_status_name(spare->state), "cause",
			 spare->cause, "free", json_count(spare->free), "size",
			 json_count(spare->size));
}

static json_t *report_data(const struct policy_health *data)
{
	return json_pack("{so so so so}", "policy", report_policy(&data->policy), "live",
			 json_count(data->live), "stored", json_count(data->stored), "segments",
			 json_count(data->segments));
}

static json_t *report_job(const struct health *health)
{
	if (!health->job)
		return json_null();

	uint64_t left = health->job_total - health->job_done, speed = health->job_speed;
	return json_pack("{ss so so so so}", "name", health->job, "done",
			 json_count(health->job_done), "total", json_count(health->job_total),
			 "rate", json_count(speed), "seconds_left",
			 speed ? json_count((left + speed - 1) / speed) : json_null());
}

static json_t *report_scrub(const struct scan_row *scan)
{
	if (!scan->finished)
		return json_null();
	return json_pack("{sI sI}", "finished", (json_int_t)scan->finished, "damaged_fragments",
			 (json_int_t)scan->faults);
}

static json_t *report_snapshots(const struct snapshots_health *snapshots)
{
	return json_pack("{so so sb}", "count", json_count(snapshots->count), "held",
			 json_count(snapshots->held), "fill_pool", snapshots->costly[0] != '\0');
}

static json_t *report_health(const struct service *service, const struct health *health)
{
	static const char *const verdicts[] = { "healthy", "degraded", "data-lost" };
	json_t *members = json_array(), *spares = json_array(), *data = json_array();

	for (unsigned i = 0; i < health->member_count; i++)
		append(&members, report_member(health, &health->members[i]));
	for (unsigned i = 0; i < health->spare_count; i++)
		append(&spares, report_spare(&health->spares[i]));
	for (unsigned i = 0; i < health->policy_count; i++)
		append(&data, report_data(&health->policies[i]));

	/* clang-format off */
	return json_pack("{so so so ss sb so sb ss? ss? ss? sb sb so so so so so so so so so so ss? so so sb so so}",
		"pool", json_text(service->directory),
		"id", json_uuid(health->id),
		"mountpoint", json_text(service->mountpoint),
		"state", verdicts[health->verdict],
		"unavailable", health->unavailable,
		"tolerance", json_count(health->tolerance),
		"one_device", health->one_device,
		"read_only", health->read_only,
		"commit_error", health->commit_error,
		"doubt", health->doubt,
		"below_policy", health->below_policy,
		"directory_full", health->directory_full,
		"policy", report_policy(&health->policy),
		"files", json_count(health->files),
		"size", json_count(health->size),
		"free", json_count(health->free),
		"unusable", json_count(health->stranded),
		"damaged_fragments", json_count(health->damaged_fragments),
		"lost_segments", json_count(health->lost_segments),
		"members", members,
		"spares", spares,
		"data", data,
		"unfinished_job", health->unfinished_job,
		"job", report_job(health),
		"last_scrub", report_scrub(&health->last_scrub),
		"scrub_owed", health->scrub_owed,
		"snapshots", report_snapshots(&health->snapshots),
		"advice", advice_for(health, service));
	/* clang-format on */
}

int report_status(const struct service *service, bool wake, json_t **status)
{
	struct health *health = malloc(sizeof(*health));
	int rc = health ? pool_health(service->pool, wake, health) : -ENOMEM;

	*status = rc == 0 ? report_health(service, health) : NULL;
	free(health);
	return rc == 0 && !*status ? -ENOMEM : rc;
}

static json_t *report_run(const struct run_row *run, const struct segment_row *segment)
{
	char id[17], oti[2 * sizeof(run->oti) + 1];

	snprintf(id, sizeof(id), "%016llx", (unsigned long long)segment->id);
	text_hex(oti, run->oti, (size_t)run->oti_size);
	return json_pack("{sI ss ss? sI sI sI sI sI ss}", "run", (json_int_t)run->id, "segment", id,
			 "code", lacuna_code_name((enum lacuna_code)segment->policy.code), "k",
			 (json_int_t)segment->policy.k, "m", (json_int_t)segment->policy.m,
			 "position", (json_int_t)run->position, "length", (json_int_t)run->length,
			 "live", (json_int_t)run->live, "oti", oti);
}

int report_runs(const struct service *service, json_t **runs)
{
	struct run_row run = { 0 };
	struct segment_row segment;
	json_t *list = json_array();
	int rc;

	while ((rc = pool_next_run(service->pool, run.id, &run, &segment)) == 0 && list &&
	       json_array_size(list) < MAX_RUNS)
		append(&list, report_run(&run, &segment));
	if (rc == -EIO) {
		json_decref(list);
		return rc;
	}
	*runs = json_pack("{so sb}", "runs", list, "more", rc == 0);
	return *runs ? 0 : -ENOMEM;
}
