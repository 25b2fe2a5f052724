"""Real filesystems on modelled disks, and scratch space with a limit. See docs/testing.md."""
