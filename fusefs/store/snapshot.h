/* The work that snapshots leave to the store. meta/snapshots.h says what they are. */
#ifndef LACUNA_STORE_SNAPSHOT_H
#define LACUNA_STORE_SNAPSHOT_H

#include "fusefs/store/store.h"

/* Waits. Takes one short step in freeing what deleted snapshots held. False if none was taken. */
bool snapshot_purge(struct store *store);

/* Waits, only to let others in. The bytes that nothing else refers to. Returns 0 or -errno. */
int snapshot_own_bytes(struct store *store, int64_t snapshot, uint64_t *bytes);

/*
 * Waits. Frees what is still to be freed, and then returns -ENOSPC if the rows that a rollback adds
 * would not fit, as one that has begun cannot be called off. Otherwise 0 or another -errno.
 */
int snapshot_check_rollback(struct store *store, const struct snapshot_row *target);

/*
 * Waits. Makes the present equal to the snapshot that COUNTER_ROLLBACK names, if any, and clears
 * that. The newest snapshot must be of the present as it was, and no filesystem may be open. Until
 * this returns 0 the present is a mixture, and the next call starts over.
 */
int snapshot_roll_back(struct store *store);

#endif
