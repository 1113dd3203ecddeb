"""Bounds on messages and on what is kept. docs/limits.md lists them for users.

Unless its comment says otherwise, each is a judgement. A larger value admits more, or keeps a
longer history, and costs memory and storage.
"""

# What one message may hold.
MAX_MESSAGE_BYTES = 65_536
MAX_NAME_CHARACTERS = 128  # of a fleet, a device or a boot
MAX_LATENCY_SAMPLES = 1_000  # in one report
MAX_CONFIG_KEYS = 32  # in one reported configuration
MAX_FOLLOWED_VERSION = 2**31  # of a device's configuration; agents count in 32 bits
MAX_RECEPTIONS = 8  # of one frame, and gateways of one device; the best are kept

# What one deployment may hold. The stages keep the state of every device in memory.
MAX_FLEETS = 100
MAX_DEVICES_PER_FLEET = 100_000

MAX_READER_LEAD = 1_000_000  # SQLite keeps this many records for a slow reader, such as the sink

# How many of the newest items are kept.
KEPT_WINDOWS = 1_000  # for each fleet
KEPT_DECISIONS = 1_000  # for each fleet
KEPT_ROLLOUTS = 200
KEPT_JOBS = 100
KEPT_DEAD_LETTERS = 10_000  # in all
