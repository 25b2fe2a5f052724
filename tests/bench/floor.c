/*
 * The least that FUSE costs: a filesystem that keeps names and attributes in memory, discards what
 * is written, and reads as zeros. It runs on the pool's own loop, with the pool's sizes of request.
 *
 *     floor MOUNTPOINT cached|direct
 *
 * Each line of input mounts it afresh, with the same files, and is answered with a line.
 */
#include "fusefs/mount/loop.h"
#include "plugin/common/bytes.h"

#include <err.h>
#include <errno.h>
#include <search.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>

#define MAX_NODES (1 << 20)
#define CACHE_SECONDS 86400.0
#define LARGE_READ (128 << 10)
#define LARGEST_WRITE (1 << 20)

/* A node is never freed. Once removed, it has no links, and stays in its directory's list. */
struct node {
	struct stat status;
	fuse_ino_t parent, first_child, next_sibling;
	const char *name, *target;
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER; /* of these three */
static struct node nodes[MAX_NODES];
static fuse_ino_t node_count = FUSE_ROOT_ID + 1;
static void *by_name;

static struct loop *loop;
static bool direct;
static char zeros[2 * LARGEST_WRITE];

static void *must_have(void *memory)
{
	if (!memory)
		errx(1, "out of memory");
	return memory;
}

static int compare_names(const void *first, const void *second)
{
	const struct node *a = first, *b = second;

	return a->parent != b->parent ? (a->parent < b->parent ? -1 : 1) : strcmp(a->name, b->name);
}

static struct node *find(fuse_ino_t parent, const char *name)
{
	struct node **found =
		tfind(&(struct node){ .parent = parent, .name = name }, &by_name, compare_names);

	return found ? *found : NULL;
}

static struct fuse_entry_param entry_of(const struct node *node)
{
	return (struct fuse_entry_param){ .ino = node ? node->status.st_ino : 0,
					  .attr = node ? node->status : (struct stat){ 0 },
					  .attr_timeout = CACHE_SECONDS,
					  .entry_timeout = CACHE_SECONDS };
}

static void on_init(void *context, struct fuse_conn_info *connection)
{
	(void)context;
	connection->want = connection->capable &
			   (FUSE_CAP_ASYNC_READ | FUSE_CAP_READDIRPLUS | FUSE_CAP_PARALLEL_DIROPS);
	connection->max_write = LARGEST_WRITE;
	connection->max_background = connection->congestion_threshold = MAX_BACKGROUND;
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	pthread_mutex_lock(&lock);
	struct fuse_entry_param entry = entry_of(find(parent, name));
	pthread_mutex_unlock(&lock);
	fuse_reply_entry(request, &entry);
}

static void on_setattr(fuse_req_t request, fuse_ino_t id, struct stat *wanted, int chosen,
		       struct fuse_file_info *file)
{
	(void)file;
	pthread_mutex_lock(&lock);
	if (chosen & FUSE_SET_ATTR_SIZE)
		nodes[id].status.st_size = wanted->st_size;
	if (chosen & FUSE_SET_ATTR_MODE)
		nodes[id].status.st_mode = wanted->st_mode;
	struct stat status = nodes[id].status;
	pthread_mutex_unlock(&lock);
	fuse_reply_attr(request, &status, CACHE_SECONDS);
}

static void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	on_setattr(request, id, NULL, 0, file);
}

static struct fuse_entry_param make(fuse_ino_t parent, const char *name, mode_t mode,
				    const char *target)
{
	pthread_mutex_lock(&lock);
	if (node_count == MAX_NODES)
		errx(1, "too many files");

	fuse_ino_t id = node_count++;
	nodes[id] = (struct node){ .status = { .st_ino = id,
					       .st_mode = mode,
					       .st_nlink = 1,
					       .st_size = (off_t)strlen(target) },
				   .parent = parent,
				   .next_sibling = nodes[parent].first_child,
				   .name = must_have(strdup(name)),
				   .target = must_have(strdup(target)) };
	nodes[parent].first_child = id;
	must_have(tsearch(&nodes[id], &by_name, compare_names));

	struct fuse_entry_param entry = entry_of(&nodes[id]);
	pthread_mutex_unlock(&lock);
	return entry;
}

static void on_mkdir(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode)
{
	struct fuse_entry_param entry = make(parent, name, S_IFDIR | mode, "");

	fuse_reply_entry(request, &entry);
}

static void on_symlink(fuse_req_t request, const char *target, fuse_ino_t parent, const char *name)
{
	struct fuse_entry_param entry = make(parent, name, S_IFLNK | ACCESSPERMS, target);

	fuse_reply_entry(request, &entry);
}

static void on_readlink(fuse_req_t request, fuse_ino_t id)
{
	fuse_reply_readlink(request, nodes[id].target);
}

static void on_create(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
		      struct fuse_file_info *file)
{
	struct fuse_entry_param entry = make(parent, name, S_IFREG | mode, "");

	file->direct_io = direct;
	fuse_reply_create(request, &entry, file);
}

static void on_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
	(void)id;
	file->direct_io = direct;
	fuse_reply_open(request, file);
}

static void on_remove(fuse_req_t request, fuse_ino_t parent, const char *name)
{
	pthread_mutex_lock(&lock);
	struct node *node = find(parent, name);
	if (node) {
		node->status.st_nlink = 0;
		tdelete(node, &by_name, compare_names);
	}
	pthread_mutex_unlock(&lock);
	fuse_reply_err(request, node ? 0 : ENOENT);
}

static void on_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
		    struct fuse_file_info *file)
{
	(void)file;
	if (size >= LARGE_READ)
		loop_step_aside(loop);
	pthread_mutex_lock(&lock);
	off_t rest = nodes[id].status.st_size - offset;
	pthread_mutex_unlock(&lock);
	if (size > sizeof(zeros))
		fuse_reply_err(request, EINVAL);
	else
		fuse_reply_buf(request, zeros, rest > 0 ? min_u64(size, (uint64_t)rest) : 0);
}

static void on_write(fuse_req_t request, fuse_ino_t id, const char *bytes, size_t size,
		     off_t offset, struct fuse_file_info *file)
{
	(void)bytes, (void)file;
	pthread_mutex_lock(&lock);
	if (nodes[id].status.st_size < offset + (off_t)size)
		nodes[id].status.st_size = offset + (off_t)size;
	pthread_mutex_unlock(&lock);
	fuse_reply_write(request, size);
}

/* An entry's cookie is its node. */
static void on_readdirplus(fuse_req_t request, fuse_ino_t id, size_t size, off_t cookie,
			   struct fuse_file_info *file)
{
	char *bytes = must_have(malloc(size));
	size_t used = 0;

	(void)file;
	pthread_mutex_lock(&lock);
	for (id = cookie ? nodes[cookie].next_sibling : nodes[id].first_child; id != 0;
	     id = nodes[id].next_sibling) {
		struct fuse_entry_param entry = entry_of(&nodes[id]);

		if (entry.attr.st_nlink == 0)
			continue;

		size_t more = fuse_add_direntry_plus(request, bytes + used, size - used,
						     nodes[id].name, &entry, (off_t)id);
		if (more > size - used)
			break;
		used += more;
	}
	pthread_mutex_unlock(&lock);
	fuse_reply_buf(request, bytes, used);
	free(bytes);
}

/* The kernel stops asking for what is left out, such as flushes, syncs and xattrs. */
static const struct fuse_lowlevel_ops operations = {
	.init = on_init,
	.lookup = on_lookup,
	.getattr = on_getattr,
	.setattr = on_setattr,
	.mkdir = on_mkdir,
	.symlink = on_symlink,
	.readlink = on_readlink,
	.create = on_create,
	.open = on_open,
	.unlink = on_remove,
	.rmdir = on_remove,
	.read = on_read,
	.write = on_write,
	.readdirplus = on_readdirplus,
};

static void widen_read_ahead(const char *mountpoint)
{
	struct stat status;
	char path[64];

	if (stat(mountpoint, &status) < 0)
		err(1, "%s", mountpoint);
	snprintf(path, sizeof(path), "/sys/class/bdi/%u:%u/read_ahead_kb", major(status.st_dev),
		 minor(status.st_dev));

	FILE *file = fopen(path, "we");
	if (!file || fprintf(file, "%d\n", READ_AHEAD_KIB) < 0 || fclose(file) != 0)
		warn("%s", path);
}

static void on_loop_ended(void *context)
{
	(void)context;
}

/* Returns whether another mount is asked for. */
static bool serve_until_next_line(const char *mountpoint)
{
	char *words[] = { "floor", "-odefault_permissions,noatime", NULL };
	struct fuse_args arguments = FUSE_ARGS_INIT(2, words);
	struct fuse_session *session =
		fuse_session_new(&arguments, &operations, sizeof(operations), NULL);
	struct backlog backlog = BACKLOG_INITIALIZER;

	if (!session || fuse_session_mount(session, mountpoint) != 0 ||
	    loop_start(&loop, session, &backlog, on_loop_ended, NULL) < 0)
		errx(1, "cannot mount at %s", mountpoint);
	widen_read_ahead(mountpoint);
	puts("mounted");
	fflush(stdout);

	bool again = getchar() != EOF;
	loop_stop(loop);
	fuse_session_unmount(session);
	fuse_session_destroy(session);
	fuse_opt_free_args(&arguments);
	return again;
}

int main(int count, char **arguments)
{
	if (count != 3)
		errx(2, "usage: floor MOUNTPOINT cached|direct");
	direct = strcmp(arguments[2], "direct") == 0;
	nodes[FUSE_ROOT_ID].status = (struct stat){ .st_ino = FUSE_ROOT_ID,
						    .st_mode = S_IFDIR | ACCESSPERMS,
						    .st_nlink = 1 };
	for (bool again = getchar() != EOF; again;)
		again = serve_until_next_line(arguments[1]);
	return 0;
}
