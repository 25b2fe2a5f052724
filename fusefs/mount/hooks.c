#include "fusefs/mount/hooks.h"

#include "fusefs/common/clock.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define IN_ORDER_MS 2000
#define OVERDUE_MS 60000
#define POLL_MS 10
#define MAX_OUTPUT (1 << 20)
#define MAX_COMPLAINT 200

static void complain(const struct hooks *hooks, const char *what, const char *detail)
{
	struct why line;

	why_set(&line, 0, "notify: %s %s%s%s", hooks->program, what, detail[0] ? ": " : "", detail);
	if (hooks->options->log)
		hooks->options->log(hooks->options->context, line.text);
}

static void report_failure(const struct hooks *hooks, const struct hook *hook, int status)
{
	char what[40], said[MAX_COMPLAINT + 1] = "";

	if (WIFEXITED(status))
		snprintf(what, sizeof(what), "failed with status %d", WEXITSTATUS(status));
	else
		snprintf(what, sizeof(what), "was killed by signal %d", WTERMSIG(status));
	if (pread(hook->output, said, MAX_COMPLAINT, 0) > 0)
		said[strcspn(said, "\n")] = '\0';
	complain(hooks, what, said);
}

void hooks_tend(struct hooks *hooks)
{
	unsigned kept = 0;

	for (const struct hook *hook = hooks->running; hook < hooks->running + hooks->count;
	     hook++) {
		int status;
		pid_t ended = waitpid(hook->process, &status, WNOHANG);

		if (ended == 0 && clock_ms() - hook->began > OVERDUE_MS)
			kill(-hook->process, SIGKILL);
		if (ended > 0 && status != 0)
			report_failure(hooks, hook, status);
		if (ended == 0)
			hooks->running[kept++] = *hook;
		else
			close(hook->output);
	}
	hooks->count = kept;
}

/* The program starts with none of the daemon's descriptors or signal settings. Returns an errno. */
static int spawn_with(struct hook *hook, const char *program, int input,
		      posix_spawn_file_actions_t *actions)
{
	char *const arguments[] = { (char *)program, NULL };
	posix_spawnattr_t attributes;
	sigset_t none, all;

	int error = posix_spawnattr_init(&attributes);
	if (error)
		return error;
	sigemptyset(&none);
	sigfillset(&all);
	if (posix_spawnattr_setsigmask(&attributes, &none) ||
	    posix_spawnattr_setsigdefault(&attributes, &all) ||
	    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF |
							  POSIX_SPAWN_SETPGROUP) ||
	    posix_spawn_file_actions_adddup2(actions, input, STDIN_FILENO) ||
	    posix_spawn_file_actions_adddup2(actions, hook->output, STDOUT_FILENO) ||
	    posix_spawn_file_actions_adddup2(actions, hook->output, STDERR_FILENO) ||
	    posix_spawn_file_actions_addclosefrom_np(actions, STDERR_FILENO + 1))
		error = ENOMEM;
	else
		error = posix_spawn(&hook->process, program, actions, &attributes, arguments,
				    environ);
	posix_spawnattr_destroy(&attributes);
	return error;
}

/* Unlike a pipe, a file in memory keeps neither side waiting. Its size is fixed. */
static int memory_file(const char *line, off_t size)
{
	int fd = memfd_create("lacuna-notify", MFD_CLOEXEC | MFD_ALLOW_SEALING);

	if (fd < 0 || ((line ? dprintf(fd, "%s\n", line) : ftruncate(fd, size)) >= 0 &&
		       lseek(fd, 0, SEEK_SET) == 0 && fcntl(fd, F_ADD_SEALS, F_SEAL_GROW) == 0))
		return fd;

	int error = errno;
	close(fd);
	errno = error;
	return -1;
}

static int spawn(struct hook *hook, const char *program, const char *message)
{
	posix_spawn_file_actions_t actions;
	int input = memory_file(message, 0);
	if (input < 0)
		return errno;

	*hook = (struct hook){ .output = memory_file(NULL, MAX_OUTPUT), .began = clock_ms() };
	int error = hook->output < 0 ? errno : posix_spawn_file_actions_init(&actions);
	if (!error) {
		error = spawn_with(hook, program, input, &actions);
		posix_spawn_file_actions_destroy(&actions);
	}
	if (error && hook->output >= 0)
		close(hook->output);
	close(input);
	return error;
}

void hooks_check(const struct hooks *hooks)
{
	if (access(hooks->program, X_OK) < 0)
		complain(hooks, "cannot be run", strerror(errno));
}

void hooks_run(struct hooks *hooks, const char *message)
{
	hooks_tend(hooks);

	struct hook *hook = &hooks->running[hooks->count];
	int error = hooks->count < MAX_HOOKS ? spawn(hook, hooks->program, message) : EAGAIN;
	if (error) {
		complain(hooks, "cannot be run", strerror(error));
		return;
	}

	/* Behind one that is late already, there is no order left to keep. */
	if (hooks->count++ > 0)
		return;
	for (int64_t until = hook->began + IN_ORDER_MS; hooks->count > 0 && clock_ms() < until;) {
		clock_sleep(POLL_MS);
		hooks_tend(hooks);
	}
	if (hooks->count > 0)
		complain(hooks, "is slow, and will be killed if it takes a minute", "");
}

void hooks_abandon(struct hooks *hooks)
{
	hooks_tend(hooks);
	if (hooks->count > 0)
		complain(hooks, "has not finished, and is left running", "");
	while (hooks->count > 0)
		close(hooks->running[--hooks->count].output);
}
