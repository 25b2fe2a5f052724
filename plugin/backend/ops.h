/* The table through which liberasurecode calls a backend. Each op's descriptor is a coder. */
#ifndef LACUNA_BACKEND_OPS_H
#define LACUNA_BACKEND_OPS_H

#include <erasurecode_backend.h>

/* Has no INIT: instances are made by instance.c. Its EXIT frees the coder. */
extern struct ec_backend_op_stubs backend_ops;

#endif
