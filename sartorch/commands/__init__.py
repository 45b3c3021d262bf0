"""The commands, their options and the console. Nothing here is public: use the ``sartorch`` command.

Each command is a function of its name, which returns whether all of its input could be used.
"""

# Exit statuses.
SUCCESS = 0
USER_FAULT = 2  # as argparse has it
INTERRUPTED = 130  # as shells have it: 128 + SIGINT
TERMINATED = 143  # 128 + SIGTERM
