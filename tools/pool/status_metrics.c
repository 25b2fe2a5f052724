/* A pool's status in Prometheus's text format, as node_exporter's textfile collector reads it. */
#include "plugin/common/bytes.h"
#include "tools/pool/status_text.h"

#include <string.h>

enum scope {
	OF_POOL,
	OF_MEMBER,
	OF_SPARE,
	OF_DATA,
};

static const struct metric {
	enum scope scope;
	const char *object, *field; /* the object within the scope's, if any */
	const char *label;          /* for a field that is a word: 1 is reported under this label */
	const char *name, *help;
} metrics[] = {
	{ OF_POOL, NULL, "state", "state", "pool_state",
	  "The state: healthy, degraded or data-lost" },
	{ OF_POOL, NULL, "tolerance", NULL, "pool_tolerance_members",
	  "Members that can still be lost" },
	{ OF_POOL, NULL, "mountpoint", NULL, "pool_mounted", "Whether the pool is mounted" },
	{ OF_POOL, NULL, "read_only", NULL, "pool_read_only",
	  "Whether the members allow no writing" },
	{ OF_POOL, NULL, "commit_error", NULL, "pool_commit_failing",
	  "Whether the last commit failed" },
	{ OF_POOL, NULL, "below_policy", NULL, "pool_below_policy",
	  "Whether anything has less parity than its policy asks for" },
	{ OF_POOL, NULL, "directory_full", NULL, "pool_directory_full",
	  "Whether the pool directory's disk is full" },
	{ OF_POOL, "policy", "code", "code", "pool_policy_code", "The code of the root's policy" },
	{ OF_POOL, "policy", "k", NULL, "pool_policy_data_fragments",
	  "Data fragments in the root's policy" },
	{ OF_POOL, "policy", "m", NULL, "pool_policy_parity_fragments",
	  "Parity fragments in the root's policy" },
	{ OF_POOL, NULL, "files", NULL, "pool_files", "Inodes in use" },
	{ OF_POOL, NULL, "size", NULL, "pool_size_bytes", "Usable size under the root's policy" },
	{ OF_POOL, NULL, "free", NULL, "pool_free_bytes",
	  "Usable space left under the root's policy" },
	{ OF_POOL, NULL, "unusable", NULL, "pool_unusable_bytes",
	  "Space on the largest members that no stripe can use" },
	{ OF_POOL, NULL, "damaged_fragments", NULL, "pool_damaged_fragments",
	  "Fragments known to be damaged" },
	{ OF_POOL, NULL, "lost_segments", NULL, "pool_lost_segments",
	  "Segments with unreadable data" },
	{ OF_POOL, "snapshots", "count", NULL, "pool_snapshots", "Snapshots that are kept" },
	{ OF_POOL, "snapshots", "held", NULL, "pool_snapshots_held_bytes",
	  "File data that only snapshots hold" },
	{ OF_POOL, "snapshots", "fill_pool", NULL, "pool_filled_by_snapshots",
	  "Whether the pool is nearly full because of snapshots" },
	{ OF_POOL, "job", "name", "name", "job_running", "The job that is running" },
	{ OF_POOL, "job", "done", NULL, "job_done_bytes", "Work that the running job has done" },
	{ OF_POOL, "job", "total", NULL, "job_size_bytes", "Work that the running job has in all" },
	{ OF_POOL, "job", "rate", NULL, "job_bytes_per_second", "The running job's rate so far" },
	{ OF_POOL, "job", "seconds_left", NULL, "job_remaining_seconds",
	  "Time that the running job needs at that rate, or 0" },
	{ OF_POOL, NULL, "unfinished_job", "name", "job_unfinished",
	  "The job that waits to be resumed" },
	{ OF_POOL, "last_scrub", "finished", NULL, "last_scrub_timestamp_seconds",
	  "When the last scrub ended, or 0" },
	{ OF_POOL, "last_scrub", "damaged_fragments", NULL, "last_scrub_damaged_fragments",
	  "What the last scrub found" },
	{ OF_MEMBER, NULL, "state", "state", "member_state",
	  "The state: online, slow, read-only or missing" },
	{ OF_MEMBER, NULL, "leaving", NULL, "member_leaving",
	  "Whether it is being removed or replaced" },
	{ OF_MEMBER, NULL, "unchecked", NULL, "member_unchecked",
	  "Whether it did not answer, now or in the last scrub" },
	{ OF_MEMBER, NULL, "shares_device_with", NULL, "member_shares_device",
	  "Whether another member is on its device" },
	{ OF_MEMBER, NULL, "used", NULL, "member_used_bytes", "Data fragments on the member" },
	{ OF_MEMBER, NULL, "free", NULL, "member_free_bytes",
	  "Free space on the member's filesystem" },
	{ OF_MEMBER, NULL, "size", NULL, "member_size_bytes", "Size of the member's filesystem" },
	{ OF_MEMBER, NULL, "damaged_fragments", NULL, "member_damaged_fragments",
	  "Fragments known to be damaged" },
	{ OF_MEMBER, "errors", "read", NULL, "member_read_errors_total", "Reads that failed" },
	{ OF_MEMBER, "errors", "write", NULL, "member_write_errors_total", "Writes that failed" },
	{ OF_MEMBER, "errors", "checksum", NULL, "member_checksum_errors_total",
	  "Fragments found damaged" },
	{ OF_MEMBER, "reads", "requests", NULL, "member_reads_total", "Reads that have ended" },
	{ OF_MEMBER, "reads", "bytes", NULL, "member_read_bytes_total", "Bytes in those reads" },
	{ OF_MEMBER, "reads", "microseconds", NULL, "member_read_seconds_total",
	  "Time that those reads took" },
	{ OF_MEMBER, "prefetches", "requests", NULL, "member_prefetches_total",
	  "Prefetches that have ended" },
	{ OF_MEMBER, "prefetches", "bytes", NULL, "member_prefetch_bytes_total",
	  "Bytes in those prefetches" },
	{ OF_MEMBER, "prefetches", "microseconds", NULL, "member_prefetch_seconds_total",
	  "Time that those prefetches took" },
	{ OF_MEMBER, "writes", "requests", NULL, "member_writes_total", "Writes that have ended" },
	{ OF_MEMBER, "writes", "bytes", NULL, "member_write_bytes_total", "Bytes in those writes" },
	{ OF_MEMBER, "writes", "microseconds", NULL, "member_write_seconds_total",
	  "Time that those writes took" },
	{ OF_MEMBER, "syncs", "requests", NULL, "member_syncs_total", "Syncs that have ended" },
	{ OF_MEMBER, "syncs", "microseconds", NULL, "member_sync_seconds_total",
	  "Time that those syncs took" },
	{ OF_POOL, NULL, "spares", NULL, "pool_spares", "Spares, in any state" },
	{ OF_SPARE, NULL, "state", "state", "spare_state",
	  "The state: online, slow, read-only or missing" },
	{ OF_SPARE, NULL, "free", NULL, "spare_free_bytes",
	  "Free space on the spare's filesystem" },
	{ OF_DATA, NULL, "live", NULL, "data_live_bytes", "File data under a policy" },
	{ OF_DATA, NULL, "stored", NULL, "data_stored_bytes",
	  "What that data takes on the members" },
	{ OF_DATA, NULL, "segments", NULL, "data_segments", "Segments under a policy" },
};

static void print_label(const char *separator, const char *name, const char *value)
{
	printf("%s%s=\"", separator, name);
	for (; *value; value++)
		printf(strchr("\\\"", *value) ? "\\%c" : "%c", *value);
	putchar('"');
}

static void print_sample(const struct metric *metric, const json_t *status, const json_t *subject)
{
	const json_t *object = metric->object ? json_object_get(subject, metric->object) : subject;
	const json_t *value = json_object_get(object, metric->field);

	if (metric->label && !json_is_string(value))
		return;
	printf("lacuna_%s", metric->name);
	print_label("{", "pool", text_at(status, "pool"));
	if (metric->scope == OF_MEMBER || metric->scope == OF_SPARE) {
		print_label(",", metric->scope == OF_SPARE ? "spare" : "member",
			    text_at(subject, "path"));
		print_label(",", "id", text_at(subject, "id"));
	}
	if (metric->scope == OF_DATA)
		print_label(",", "policy", policy_text(json_object_get(subject, "policy")).text);
	if (metric->label)
		print_label(",", metric->label, json_string_value(value));
	if (strcmp(metric->field, "microseconds") == 0) {
		printf("} %llu.%06llu\n", count_at(object, metric->field) / 1000000,
		       count_at(object, metric->field) % 1000000);
		return;
	}
	printf("} %llu\n", json_is_string(value) || json_is_true(value) ? 1
			   : json_is_array(value)                       ? json_array_size(value)
						  : count_at(object, metric->field));
}

void status_print_metrics(const json_t *status)
{
	static const char *const lists[] = {
		[OF_POOL] = "", [OF_MEMBER] = "members", [OF_SPARE] = "spares", [OF_DATA] = "data"
	};

	for (const struct metric *metric = metrics; metric < metrics + ARRAY_SIZE(metrics);
	     metric++) {
		const json_t *list = json_object_get(status, lists[metric->scope]);

		printf("# HELP lacuna_%s %s.\n# TYPE lacuna_%s %s\n", metric->name, metric->help,
		       metric->name, strstr(metric->name, "_total") ? "counter" : "gauge");
		if (metric->scope == OF_POOL)
			print_sample(metric, status, status);
		for (size_t i = 0; metric->scope != OF_POOL && i < json_array_size(list); i++)
			print_sample(metric, status, json_array_get(list, i));
	}
}
