/* Progress of long work, on standard error: a bar on a terminal, plain lines elsewhere. */
#ifndef LACUNA_TOOLS_PROGRESS_H
#define LACUNA_TOOLS_PROGRESS_H

#include <stdint.h>

/*
 * Reports that `done` of `total` bytes are through; `total` is 0 if unknown. Call it as often as
 * is convenient: it limits its own output, and quick work shows nothing.
 */
void progress_show(const char *work, uint64_t done, uint64_t total);

/* The same for work that is counted in things, and not in bytes. */
void progress_count(const char *work, uint64_t done, uint64_t total);

/* Takes the bar off the screen, so that other output starts on a clean line. */
void progress_clear(void);

#endif
