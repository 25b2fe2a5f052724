#include "tools/files/window.h"

#include "plugin/common/bytes.h"
#include "tools/cli/cli.h"
#include "tools/cli/progress.h"

#include <errno.h>
#include <unistd.h>

static bool holds(const struct window *window, uint64_t offset, size_t size)
{
	return offset >= window->start && offset + size <= window->start + window->size;
}

const uint8_t *window_at(struct window *window, uint64_t offset, size_t size)
{
	const struct input *input = window->input;

	if (offset > input->size || size > input->size - offset)
		return NULL;
	if (!holds(window, offset, size)) {
		window->start = offset;
		window->size = min_u64(input->size - offset, window->capacity);
		input_salvage(input, offset, window->bytes, window->size);
	}
	return window->bytes + (offset - window->start);
}

static uint64_t skip_hole(const struct input *input, uint64_t offset)
{
	off_t data = lseek(input_fd(input), (off_t)offset, SEEK_DATA);

	return data >= 0 ? (uint64_t)data : errno == ENXIO ? input->size : offset;
}

const uint8_t *window_find(struct window *window, uint64_t *offset, const char *magic, size_t size)
{
	size_t length = strlen(magic);

	while (!cli_interrupted()) {
		if (!holds(window, *offset, size)) {
			*offset = skip_hole(window->input, *offset);
			progress_show("searching", *offset, window->input->size);
		}

		const uint8_t *from = window_at(window, *offset, size);
		if (!from)
			break;

		/* Only what lies wholly in the window is looked for. */
		size_t places = window->start + window->size - *offset - size + 1;
		const uint8_t *found = memmem(from, places + length - 1, magic, length);

		*offset += found ? (size_t)(found - from) : places;
		if (found)
			return found;
	}
	return NULL;
}
