/* The work that snapshots leave to the store. meta/snapshots.h says what they are. */
#ifndef LACUNA_STORE_SNAPSHOT_H
#define LACUNA_STORE_SNAPSHOT_H

#include "fusefs/store/store.h"

/* Waits. Takes one short step in freeing what deleted snapshots held. False if none was taken. */
bool snapshot_purge(struct store *store);

/* Waits, only to let others in. The bytes that nothing else refers to. Returns 0 or -errno. */
int snapshot_own_bytes(struct store *store, int64_t snapshot, uint64_t *bytes);

/*
 * Waits. Makes the present equal to the snapshot that COUNTER_ROLLBACK names, if any, and clears
 * that. The newest snapshot must be of the present as it was, and no filesystem may be open. Until
 * this returns 0 the present is a mixture, and the next call starts over.
 */
int snapshot_roll_back(struct store *store);

#endif
