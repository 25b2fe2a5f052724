/* The tables through which liberasurecode calls a backend. Each op's descriptor is a coder. */
#ifndef LACUNA_BACKEND_OPS_H
#define LACUNA_BACKEND_OPS_H

#include <erasurecode_backend.h>

/*
 * For our own ec_types, and for the stock ones. They have no INIT, as instance.c makes the
 * instances. Their EXIT frees the coder.
 */
extern struct ec_backend_op_stubs own_ops, served_ops;

#endif
