/*
 * Which members fail together, because they lie on one device. Sets of members are masks by number.
 *
 * A member that is absent counts as a device of its own. So does each member of a trial pool, which
 * lies wholly on one device, so that it behaves as a real pool would.
 */
#ifndef LACUNA_MEMBER_TOPOLOGY_H
#define LACUNA_MEMBER_TOPOLOGY_H

#include "fusefs/member/members.h"

/* Whether more than one member is present, and all of those lie on one device. */
bool topology_is_trial(const struct members *members);

/* Whether some members share a device, in a pool that is not a trial. */
bool topology_is_uneven(const struct members *members);

/* Splits a set into the members of each device. Returns the number of devices. */
unsigned topology_split(const struct members *members, uint64_t set, uint64_t devices[MAX_MEMBERS]);
unsigned topology_count(const struct members *members, uint64_t set);

/* The set, and every member that shares a device with one in it. */
uint64_t topology_widen(const struct members *members, uint64_t set);

/* The most members of the set that are lost when so many devices fail. */
unsigned topology_worst_loss(const struct members *members, uint64_t set, unsigned failures);

/*
 * How many devices may fail, whichever they are, and leave `needed` members of the set. If the set
 * is too small already, the result is negative: minus the number of members that it lacks.
 */
int topology_margin(const struct members *members, uint64_t set, unsigned needed);

#endif
