"""When each fault strikes, in steps. Both the ranks and the table go by it."""

STRUCK_RANK = 1
SLOW, STALL, KERNEL, DIVERGENCE = range(10, 65), 68, range(72, 95), 105
STALL_SECONDS, AUDIT_EVERY = 70, 10
# Under the plain prefix a stall is due after half of the groups' time-out.
TIME_OUT_SECONDS, SHORT_STALL_SECONDS = 20, 15
FATAL = range(12, 25)  # the steps among which a fatal fault's is drawn
