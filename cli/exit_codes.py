"""The exit codes of the command."""

ANSWERED = 0
BAD_INPUT = 2
NO_ANSWER = 3  # also a check that missed, or an unexpected fault
STOPPED = 130  # by Ctrl-C: 128 + SIGINT, as a shell reports it
