#include "tools/cli/progress.h"

#include "fusefs/common/text.h"
#include "plugin/common/bytes.h"

#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#define BAR_SECONDS 0.2
#define LINE_SECONDS 5.0
#define MAX_BAR 40

static struct {
	char work[32];
	double began, shown;
	uint64_t first; /* resumed work starts above zero, which must not count towards its rate */
	bool on_terminal, drawn;
} progress;

static double seconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static struct size_text count_text(uint64_t count)
{
	struct size_text text;

	snprintf(text.text, sizeof(text.text), "%.0f", (double)count);
	return text;
}

static void describe(char *text, size_t size, uint64_t done, uint64_t total, double rate,
		     struct size_text (*spell)(uint64_t))
{
	if (total == 0 || done > total || rate < 1) {
		snprintf(text, size, "%s, %s/s", spell(done).text, spell((uint64_t)rate).text);
		return;
	}

	unsigned long left = (unsigned long)((double)(total - done) / rate + 0.5);
	snprintf(text, size, "%3.0f%% of %s, %s/s, %lu:%02lu:%02lu left",
		 100.0 * (double)done / (double)total, spell(total).text,
		 spell((uint64_t)rate).text, left / 3600, left / 60 % 60, left % 60);
}

static void draw_bar(const char *figures, uint64_t done, uint64_t total)
{
	struct winsize window;
	size_t columns = ioctl(STDERR_FILENO, TIOCGWINSZ, &window) == 0 && window.ws_col
				 ? window.ws_col
				 : 80;
	size_t words = strlen(progress.work) + strlen(figures) + sizeof(" [] ");
	char line[256];

	if (total > 0 && done <= total && columns >= words + 5) {
		size_t width = min_u64(columns - words, MAX_BAR);
		char bar[MAX_BAR + 1] = "";

		memset(bar, '-', width);
		memset(bar, '#', (size_t)((double)width * (double)done / (double)total));
		snprintf(line, sizeof(line), "%s [%s] %s", progress.work, bar, figures);
	} else {
		snprintf(line, sizeof(line), "%s %s", progress.work, figures);
	}
	fprintf(stderr, "\r%.*s\033[K", (int)columns - 1, line);
	progress.drawn = true;
}

static void show(const char *work, uint64_t done, uint64_t total,
		 struct size_text (*spell)(uint64_t))
{
	double now = seconds();
	char figures[128];

	if (strncmp(work, progress.work, sizeof(progress.work) - 1) != 0 || done < progress.first) {
		snprintf(progress.work, sizeof(progress.work), "%s", work);
		progress.began = progress.shown = now;
		progress.first = done;
		progress.on_terminal = isatty(STDERR_FILENO);
	}
	if (now - progress.shown < (progress.on_terminal ? BAR_SECONDS : LINE_SECONDS))
		return;

	progress.shown = now;
	describe(figures, sizeof(figures), done, total,
		 (double)(done - progress.first) / (now - progress.began), spell);
	if (progress.on_terminal)
		draw_bar(figures, done, total);
	else
		fprintf(stderr, "%s: %s\n", progress.work, figures);
}

void progress_show(const char *work, uint64_t done, uint64_t total)
{
	show(work, done, total, size_text);
}

void progress_count(const char *work, uint64_t done, uint64_t total)
{
	show(work, done, total, count_text);
}

void progress_clear(void)
{
	if (progress.drawn)
		fputs("\r\033[K", stderr);
	progress.drawn = false;
}
