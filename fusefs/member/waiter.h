#ifndef LACUNA_MEMBER_WAITER_H
#define LACUNA_MEMBER_WAITER_H

/* Told, without the pool's lock, that the calling thread is about to wait for a disk. */
struct waiter {
	void (*warn)(void *context); /* may be NULL */
	void *context;
};

#endif
