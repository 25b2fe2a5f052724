#include "fusefs/mount/control.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#define MAX_CLIENTS 32
#define MAX_REQUEST ((size_t)2 << 20)

/* A client that says nothing, or takes nothing, for this long is dropped. */
#define CLIENT_SECONDS 30

struct client {
	struct control *control;
	int socket; /* -1: the slot is free */
	pthread_t thread;
	_Atomic bool finished;
	_Atomic bool awaits_close;
	bool close_awaited; /* by another, when this one came */
	bool deaf;
	enum departure departure;
};

struct control {
	const struct service *service;
	struct remounter remounter;
	int directory, listener;
	bool at_spare_address;
	pthread_t thread;
	struct client clients[MAX_CLIENTS]; /* the listening thread's, until it has ended */
};

/* Through the open directory, as the pool's path may be longer than a socket's can be. */
static struct sockaddr_un address_in(int directory)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };

	snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d/" SOCKET_NAME,
		 directory);
	return address;
}

/* For when the directory's disk has no room for even a socket: an abstract name needs none. */
static struct sockaddr_un spare_address(int directory)
{
	struct sockaddr_un address = { .sun_family = AF_UNIX };
	struct stat status = { 0 };

	fstat(directory, &status);
	snprintf(address.sun_path + 1, sizeof(address.sun_path) - 1, "lacuna/%jx/%jx",
		 (uintmax_t)status.st_dev, (uintmax_t)status.st_ino);
	return address;
}

/* No mode guards an abstract name, so each end checks who is at the other. */
static bool peer_is_trusted(int socket, int directory)
{
	struct ucred peer;
	struct stat status;

	return getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){ sizeof(peer) }) ==
		       0 &&
	       fstat(directory, &status) == 0 &&
	       (peer.uid == 0 || peer.uid == geteuid() || peer.uid == status.st_uid);
}

static int connect_to(struct sockaddr_un address)
{
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	int rc = fd >= 0 && connect(fd, (struct sockaddr *)&address, sizeof(address)) == 0 ? fd
											   : -errno;

	if (rc < 0 && fd >= 0)
		close(fd);
	return rc;
}

static int connect_to_spare(int directory)
{
	int fd = connect_to(spare_address(directory));

	if (fd < 0 || peer_is_trusted(fd, directory))
		return fd;
	close(fd);
	return -ECONNREFUSED;
}

int control_connect(const char *pool)
{
	int directory = open(pool, O_PATH | O_DIRECTORY | O_CLOEXEC);
	if (directory < 0)
		return -errno;

	int rc = connect_to(address_in(directory));
	if (rc == -ENOENT || rc == -ECONNREFUSED)
		rc = connect_to_spare(directory);
	close(directory);
	return rc;
}

static int send_all(int socket, const char *bytes, size_t size)
{
	while (size > 0) {
		ssize_t count = TEMP_FAILURE_RETRY(send(socket, bytes, size, MSG_NOSIGNAL));

		if (count < 0)
			return -errno;
		bytes += count;
		size -= (size_t)count;
	}
	return 0;
}

int control_send(int socket, const json_t *message)
{
	char *line = message ? json_dumps(message, JSON_COMPACT) : NULL;
	if (!line)
		return -ENOMEM;

	size_t size = strlen(line);
	line[size] = '\n';
	int rc = send_all(socket, line, size + 1);
	free(line);
	return rc;
}

struct line_reader {
	int socket;
	size_t left;
	bool ended;
};

/* Peeks first, so as to take nothing past the end of the line. */
static size_t read_line(void *buffer, size_t size, void *context)
{
	struct line_reader *reader = context;

	if (reader->ended)
		return 0;

	ssize_t count = TEMP_FAILURE_RETRY(recv(reader->socket, buffer, size, MSG_PEEK));
	if (count <= 0 || (size_t)count > reader->left)
		return (size_t)-1;

	const char *end = memchr(buffer, '\n', (size_t)count);
	size = end ? (size_t)(end + 1 - (char *)buffer) : (size_t)count;
	reader->ended = end != NULL;
	reader->left -= size;
	return (size_t)TEMP_FAILURE_RETRY(recv(reader->socket, buffer, size, MSG_WAITALL));
}

json_t *control_receive(int socket, size_t limit)
{
	return json_load_callback(read_line, &(struct line_reader){ socket, limit, false }, 0,
				  NULL);
}

static void tell_client(void *context, const json_t *event)
{
	struct client *client = context;

	client->deaf = client->deaf || control_send(client->socket, event) < 0;
}

static bool client_gone(void *context)
{
	const struct client *client = context;

	return client->deaf || poll(&(struct pollfd){ client->socket, POLLRDHUP, 0 }, 1, 0) > 0;
}

static enum departure client_departure(void *context)
{
	struct client *client = context;

	if (client->departure != CLIENT_STAYS || !client_gone(client))
		return client->departure;

	bool spoke = poll(&(struct pollfd){ client->socket, POLLIN, 0 }, 1, 0) > 0;
	json_t *message = spoke ? control_receive(client->socket, MAX_REQUEST) : NULL;
	const json_t *for_good = json_object_get(message, CONTROL_FOR_GOOD);

	client->departure = !for_good                ? CLIENT_HUNG_UP
			    : json_is_true(for_good) ? CLIENT_STOPPED
						     : CLIENT_PAUSED;
	json_decref(message);
	return client->departure;
}

static json_t *remount(const struct remounter *remounter, const json_t *request)
{
	json_int_t flags = json_integer_value(json_object_get(request, "flags"));
	struct why why;

	if (remounter->remount(remounter->context, (unsigned long)flags, &why) < 0)
		return json_pack("{so}", "error", json_text(why.text));
	return json_pack("{sb}", "result", true);
}

static json_t *serve(struct client *client, const json_t *request)
{
	if (json_is_true(json_object_get(request, CONTROL_RECEIPT))) {
		json_t *receipt = json_object();

		tell_client(client, receipt);
		json_decref(receipt);
	}
	return service_answer(client->control->service, request,
			      &(struct audience){ tell_client, client_departure, client });
}

/* A command that holds the pool for one job closes it after that job, so it takes on no other. */
/* An unmount drops the mapped pages that an older kernel has queued and not yet sent. */
static json_t *prepare_for_unmount(const struct service *service)
{
	if (service->flush_mappings)
		service->flush_mappings(service->context);
	return json_object();
}

static json_t *answer(struct client *client, const json_t *request)
{
	const struct service *service = client->control->service;
	const char *command = json_string_value(json_object_get(request, "command"));
	struct why why;

	if (!command)
		return NULL;
	client->awaits_close = strcmp(command, CONTROL_AWAIT_CLOSE) == 0;
	if (client->awaits_close)
		return prepare_for_unmount(service);
	if (strcmp(command, CONTROL_IS_CLOSING) == 0)
		return json_pack("{sb}", "result", client->close_awaited);
	if (strcmp(command, CONTROL_REMOUNT) == 0 && client->control->remounter.remount)
		return remount(&client->control->remounter, request);
	if (!service->sole_job || service_kind(command) == SERVICE_QUESTION)
		return serve(client, request);

	/* With no answer the client tries again, until it can open the pool itself. */
	if (strcmp(command, replace_job.name) == 0 &&
	    strcmp(service->sole_job, scrub_job.name) == 0) {
		pool_order_job(service->pool, ORDER_PAUSE);
		return NULL;
	}
	why_set(&why, -EBUSY, JOB_CONFLICT, command, service->sole_job);
	return json_pack("{so}", "error", json_text(why.text));
}

static void *serve_client(void *argument)
{
	struct client *client = argument;
	json_t *request = control_receive(client->socket, MAX_REQUEST);
	json_t *reply = answer(client, request);

	tell_client(client, reply);
	json_decref(reply);
	json_decref(request);
	if (!client->awaits_close)
		shutdown(client->socket, SHUT_RDWR);
	client->finished = true;
	return NULL;
}

static struct client *free_slot(struct control *control)
{
	struct client *slot = NULL;

	for (struct client *client = control->clients; client < control->clients + MAX_CLIENTS;
	     client++) {
		if (client->socket >= 0 && client->finished &&
		    (!client->awaits_close || client_gone(client))) {
			pthread_join(client->thread, NULL);
			close(client->socket);
			client->socket = -1;
		}
		slot = client->socket < 0 ? client : slot;
	}
	return slot;
}

static bool close_awaited(const struct control *control)
{
	for (int i = 0; i < MAX_CLIENTS; i++)
		if (control->clients[i].socket >= 0 && control->clients[i].awaits_close)
			return true;
	return false;
}

static void admit(struct control *control, int socket)
{
	struct timeval patience = { .tv_sec = CLIENT_SECONDS };
	struct client *client = free_slot(control);

	if (client && (!control->at_spare_address || peer_is_trusted(socket, control->directory))) {
		*client = (struct client){ .control = control,
					   .socket = socket,
					   .close_awaited = close_awaited(control) };
		if (setsockopt(socket, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)) == 0 &&
		    setsockopt(socket, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)) == 0 &&
		    pthread_create(&client->thread, NULL, serve_client, client) == 0)
			return;
		client->socket = -1;
	}
	close(socket);
}

/* Ends when the listener is shut down, which accept() reports as EINVAL. */
static void *listen_for_clients(void *argument)
{
	struct control *control = argument;

	for (;;) {
		int socket = accept4(control->listener, NULL, NULL, SOCK_CLOEXEC);

		if (socket >= 0)
			admit(control, socket);
		else if (errno == EINVAL)
			return NULL;
		else
			poll(NULL, 0, 100);
	}
}

static int take_address(struct control *control)
{
	struct sockaddr_un address = address_in(control->directory);

	unlinkat(control->directory, SOCKET_NAME, 0);
	if (bind(control->listener, (struct sockaddr *)&address, sizeof(address)) == 0)
		return fchmodat(control->directory, SOCKET_NAME, 0600, 0);
	if (errno != ENOSPC && errno != EDQUOT)
		return -1;
	control->at_spare_address = true;
	address = spare_address(control->directory);
	return bind(control->listener, (struct sockaddr *)&address, sizeof(address));
}

static int listen_in(struct control *control, const char *pool)
{
	control->directory = open(pool, O_PATH | O_DIRECTORY | O_CLOEXEC);
	if (control->directory < 0)
		return -errno;

	control->listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	if (control->listener < 0 || take_address(control) < 0 ||
	    listen(control->listener, MAX_CLIENTS) < 0)
		return -errno;
	return -pthread_create(&control->thread, NULL, listen_for_clients, control);
}

int control_start(struct control **out, const struct service *service,
		  const struct remounter *remounter, struct why *why)
{
	struct control *control = malloc(sizeof(*control));

	*out = NULL;
	if (!control)
		return why_set(why, -ENOMEM, "out of memory");
	*control = (struct control){ .service = service, .listener = -1 };
	if (remounter)
		control->remounter = *remounter;
	for (int i = 0; i < MAX_CLIENTS; i++)
		control->clients[i].socket = -1;

	int rc = listen_in(control, service->directory);
	if (rc < 0) {
		control_free(control, NULL);
		return why_set(why, rc, "cannot listen at %s/" SOCKET_NAME ": %s",
			       service->directory, strerror(-rc));
	}
	*out = control;
	return 0;
}

void control_stop(struct control *control)
{
	if (!control)
		return;
	unlinkat(control->directory, SOCKET_NAME, 0);
	shutdown(control->listener, SHUT_RDWR);
	pthread_join(control->thread, NULL);
	pool_stop_jobs(control->service->pool);
	for (int i = 0; i < MAX_CLIENTS; i++) {
		if (control->clients[i].socket < 0)
			continue;
		shutdown(control->clients[i].socket, SHUT_RD);
		pthread_join(control->clients[i].thread, NULL);
	}
}

void control_free(struct control *control, const char *error)
{
	if (!control)
		return;

	json_t *reply = json_pack("{so}", error ? "error" : "result", json_text(error));
	for (int i = 0; i < MAX_CLIENTS; i++) {
		if (control->clients[i].awaits_close && control->clients[i].socket >= 0)
			tell_client(&control->clients[i], reply);
		if (control->clients[i].socket >= 0)
			close(control->clients[i].socket);
	}
	json_decref(reply);
	if (control->listener >= 0)
		close(control->listener);
	if (control->directory >= 0)
		close(control->directory);
	free(control);
}
