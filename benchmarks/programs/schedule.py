"""When each fault strikes, in steps. Both the ranks and the table go by it."""

STRUCK_RANK = 1
SLOW, STALL, KERNEL, DIVERGENCE = range(10, 65), 68, range(72, 95), 105
STALL_SECONDS, AUDIT_EVERY = 70, 10
