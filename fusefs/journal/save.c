/*
 * Saving the database. The journal already holds every change, so nothing is lost if a save is
 * late, and nobody but the thread that writes it should wait for the pool directory's disk.
 *
 * A save begins under the lock, where SQLite commits into memory. That is then written without the
 * lock, while others go on reading and changing rows. One save is under way at a time.
 */
#include "fusefs/journal/internal.h"

/* Waits. */
static void write_database(struct journal *journal)
{
	struct saver *saver = &journal->saver;

	saver->state = SAVE_WRITING;

	int written = UNLOCKED(journal->env, meta_write(journal->meta));
	bool full = meta_end_save(journal->meta, written) == -ENOSPC;
	if (full != saver->disk_full)
		env_log(journal->env,
			full ? "the disk of %s is full: files can only be deleted"
			     : "the disk of %s has room again",
			journal->env->directory);
	saver->disk_full = full;
	saver->state = SAVE_NONE;
	env_wake(journal->env);
}

static void *run_saver(void *argument)
{
	struct journal *journal = argument;
	struct saver *saver = &journal->saver;

	env_lock(journal->env);
	while (saver->running) {
		if (saver->state == SAVE_BEGUN)
			write_database(journal);
		else
			pthread_cond_wait(&saver->wake, &journal->env->lock);
	}
	env_unlock(journal->env);
	return NULL;
}

static int wake_saver(struct journal *journal)
{
	struct saver *saver = &journal->saver;
	int error = saver->running ? 0 : pthread_create(&saver->thread, NULL, run_saver, journal);

	if (error)
		return meta_fail(journal->meta, strerror(error));
	saver->running = true;
	pthread_cond_signal(&saver->wake);
	return 0;
}

void saver_stop(struct journal *journal)
{
	struct saver *saver = &journal->saver;

	if (!saver->running)
		return;
	saver->running = false;
	pthread_cond_signal(&saver->wake);
	UNLOCKED(journal->env, pthread_join(saver->thread, NULL));
}

int journal_begin_save(struct journal *journal)
{
	if (journal_saving(journal) ||
	    (meta_unlogged(journal->meta) > 0 && !meta_only_provisional(journal->meta)))
		return 0;
	membership_save_errors(journal);

	int rc = meta_begin_save(journal->meta, &journal->head);
	if (rc < 0)
		return rc;
	journal->saver.state = SAVE_BEGUN;
	journal->saver.begun_at = clock_ms();
	return journal->env->options.background ? wake_saver(journal) : 0;
}

int journal_await_save(struct journal *journal)
{
	if (journal->saver.state == SAVE_BEGUN)
		write_database(journal);
	while (journal_saving(journal))
		env_wait(journal->env);
	return meta_error(journal->meta);
}

bool journal_saving(const struct journal *journal)
{
	return journal->saver.state != SAVE_NONE;
}

int64_t journal_saved_at(const struct journal *journal)
{
	return journal->saver.begun_at;
}

bool journal_database_full(const struct journal *journal)
{
	return journal->saver.disk_full;
}
