/* The tables through which liberasurecode calls a backend. Each op's descriptor is a shared coder.
 */
#ifndef LACUNA_BACKEND_OPS_H
#define LACUNA_BACKEND_OPS_H

#include "plugin/backend/coder.h"

#include <erasurecode_backend.h>
#include <stdatomic.h>

/* An instance's coder, which outlives the instance until the calls that use it have ended. */
struct shared_coder {
	struct coder coder;
	atomic_uint holders; /* the instance is one */
};

/* Frees the coder if this was its last holder. */
void shared_coder_let_go(struct shared_coder *shared);

/*
 * For our own ec_types, and for the stock ones. They have no INIT, as instance.c makes the
 * instances. Their EXIT lets the coder go.
 */
extern struct ec_backend_op_stubs own_ops, served_ops;

#endif
