/*
 * Disks in memory, under the pool's member I/O layer, that can do all that real ones do wrong.
 *
 * Every file and directory keeps what was last synced apart from the changes made since. At a power
 * cut, each disk on its own keeps all of those changes, none, or a random part in a random order,
 * with writes torn at sector boundaries.
 *
 * Disk N is whatever path ends in "/dN". There is one set of disks in a process.
 */
#ifndef LACUNA_TESTS_SIM_H
#define LACUNA_TESTS_SIM_H

#include "fusefs/member/disk.h"

#include <stdbool.h>

#define SIM_DISKS 48

extern const struct disk sim_disk;

enum sim_state {
	SIM_SOUND,
	SIM_AWAY,      /* its path does not exist; its contents wait */
	SIM_EIO,       /* every read, write and sync fails */
	SIM_DEAD,      /* as that, but the cache goes on serving reads and taking writes */
	SIM_SYNC_EIO,  /* syncs fail, and drop what was written */
	SIM_READ_ONLY, /* every change fails */
	SIM_QUOTA,     /* whatever takes room gives ENOSPC, although there is free space */
	SIM_HUNG,      /* every call waits until the state changes */
};

/* Empties every disk, gives each `size` bytes, and clears every fault. */
void sim_reset(uint64_t size);

void sim_set_state(unsigned disk, enum sim_state state);
void sim_set_size(unsigned disk, uint64_t size);
void sim_refuse_once(unsigned disk, unsigned nth); /* write from now, with ENOSPC */
void sim_erase(unsigned disk);
uint64_t sim_used(unsigned disk);
uint64_t sim_bytes_read(void);
uint64_t sim_bytes_written(void);

/* Has a bit for each disk that is flash when it is next found. A reset makes it the odd ones. */
void sim_set_flash(uint64_t disks);

/* The bytes that have passed the page cache since the reset. */
struct sim_direct {
	uint64_t read, written;
};

struct sim_direct sim_went_direct(void);

/* With its directories. A disk could be unmounted once it has none. */
unsigned sim_open_files(unsigned disk);

struct sim_count {
	uint64_t requests, bytes;
};

/* What has been prefetched since this was last called. */
struct sim_count sim_take_prefetched(void);

/* After so many more calls that change something, every call fails, until sim_restart(). */
void sim_cut_after(uint64_t calls);
bool sim_is_cut(void);

/* Without `power_lost`, only the process died: what is unsynced is still there, and unsynced. */
void sim_restart(bool power_lost, uint64_t *random);

/* As fork(). The child has a copy of the disks, none of them hung, and no other thread. */
pid_t sim_fork(void);

/* Flips a bit of some file in a subdirectory, on the platter. Returns whether there was one. */
bool sim_rot(unsigned disk, const char *directory, uint64_t *random);

/* Reads of files whose names match a shell pattern give EIO. NULL ends it. */
void sim_fail_reads(const char *pattern);

/* Sabotage: syncs of anything whose name matches a shell pattern do nothing. NULL ends it. */
void sim_skip_syncs(const char *pattern);

/* A file's bytes, for a test to damage while nothing else uses them and no power cut follows. */
struct sim_file {
	char name[256];
	uint8_t *bytes;
	size_t size;
};

/* The nth file in a disk's subdirectory, in order of name, among those whose name holds `text`. */
bool sim_find(unsigned disk, const char *directory, const char *text, unsigned nth,
	      struct sim_file *file);
void sim_add(unsigned disk, const char *directory, const char *name);
void sim_truncate(unsigned disk, const char *directory, const char *name, size_t size);
void sim_delete(unsigned disk, const char *directory, const char *name);

#endif
