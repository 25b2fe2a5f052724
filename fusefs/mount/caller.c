/*
 * Who is behind a request. The kernel sends only a thread's id, its user and its group. The rest
 * is in /proc, where it holds still while the thread waits for its answer.
 */
#include "fusefs/mount/callbacks.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define PROC_PATH_MAX 64

static const char *proc_path(char path[PROC_PATH_MAX], fuse_req_t request, const char *name)
{
	snprintf(path, PROC_PATH_MAX, "/proc/%d/%s", fuse_req_ctx(request)->pid, name);
	return path;
}

static FILE *open_proc(fuse_req_t request, const char *name)
{
	return fopen(proc_path((char[PROC_PATH_MAX]){ 0 }, request, name), "re");
}

bool caller_in_group(fuse_req_t request, int64_t group)
{
	gid_t *groups = malloc(NGROUPS_MAX * sizeof(*groups));
	int count = groups ? fuse_req_getgroups(request, NGROUPS_MAX, groups) : 0;
	bool found = fuse_req_ctx(request)->gid == group;

	for (int i = 0; i < count && i < NGROUPS_MAX; i++)
		found |= groups[i] == group;
	free(groups);
	return found;
}

/*
 * Returns false if the capabilities are unknown: the thread is outside our PID namespace, or acts
 * for another user than its own, as it does in the NFS server and under overlayfs.
 */
static bool read_capabilities(fuse_req_t request, uint64_t *effective)
{
	FILE *status = open_proc(request, "status");
	bool same_user = false, found = false;
	char line[256];

	while (status && !found && fgets(line, sizeof(line), status)) {
		const char *last = strrchr(line, '\t');

		if (last && strncmp(line, "Uid:", strlen("Uid:")) == 0)
			same_user = strtoul(last, NULL, 10) == fuse_req_ctx(request)->uid;
		found = last && strncmp(line, "CapEff:", strlen("CapEff:")) == 0;
		if (found)
			*effective = strtoull(last, NULL, 16);
	}
	if (status)
		fclose(status);
	return found && same_user;
}

static bool shares_user_namespace(fuse_req_t request)
{
	char path[PROC_PATH_MAX];
	struct stat ours, theirs;

	return stat("/proc/self/ns/user", &ours) == 0 &&
	       stat(proc_path(path, request, "ns/user"), &theirs) == 0 &&
	       ours.st_ino == theirs.st_ino;
}

/* Each line of a map gives the first id inside, the first id as we know it, and a count. */
static bool maps_id(fuse_req_t request, const char *name, int64_t id)
{
	FILE *map = open_proc(request, name);
	bool found = false;
	char line[64], *rest;

	while (map && !found && fgets(line, sizeof(line), map)) {
		(void)strtoll(line, &rest, 10);

		int64_t first = strtoll(rest, &rest, 10);
		found = id >= first && id - first < strtoll(rest, NULL, 10);
	}
	if (map)
		fclose(map);
	return found;
}

bool caller_is_capable(fuse_req_t request, int capability, const struct inode *inode)
{
	uint64_t effective;

	if (!read_capabilities(request, &effective))
		return fuse_req_ctx(request)->uid == 0;
	if (!(effective >> capability & 1))
		return false;
	return shares_user_namespace(request) ||
	       (inode && maps_id(request, "uid_map", inode->uid) &&
		maps_id(request, "gid_map", inode->gid));
}

/* The kernel's own threads are in no process group, which rules out most callers cheaply. */
bool caller_is_nfs_server(fuse_req_t request)
{
	pid_t thread = fuse_req_ctx(request)->pid;
	char name[32];

	if (thread == 0 || getpgid(thread) != 0)
		return false;

	FILE *file = open_proc(request, "comm");
	if (!file)
		return true;

	bool is_server = fgets(name, sizeof(name), file) && strcmp(name, "nfsd\n") == 0;
	fclose(file);
	return is_server;
}
